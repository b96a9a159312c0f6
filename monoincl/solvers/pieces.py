"""The switches of the automatic method."""

from dataclasses import dataclass, fields

from monoincl.errors import ModelError


@dataclass(frozen=True, kw_only=True)
class Auto:
    """``method="auto"``, with a switch for each of its pieces. The stopping rule stays the same."""

    scaling: bool = True
    primal_dual_weight: bool = True
    step_growth: bool = True
    restarts: bool = True
    anderson: bool = True
    momentum: bool = True
    factorization: bool = True
    newton: bool = True
    local_model: bool = True

    def __post_init__(self) -> None:
        for switch in fields(self):
            if not isinstance(getattr(self, switch.name), bool):
                raise ModelError(f"`{switch.name}` must be True or False.")


DESCRIPTIONS = {
    "scaling": "a step for each coordinate, from diagonal scaling",
    "primal_dual_weight": "a bounded balance of primal and dual steps",
    "step_growth": "steps that grow again after backtracking",
    "restarts": "restarts from the running average",
    "anderson": "safeguarded Anderson acceleration",
    "momentum": "Nesterov's momentum on the dual, where the cost is a plain sum of squares",
    "factorization": "Douglas-Rachford on a factorized affine V, where that is cheap",
    "newton": "an interior-point or semismooth Newton finish, where that is cheap",
    "local_model": "sampled terms replaced by an affine model that all draws refine",
}
