"""The switches of the automatic method."""

import math
from dataclasses import dataclass

from monoincl.errors import ModelError, checked_number


@dataclass(frozen=True, kw_only=True)
class Auto:
    """``method="auto"``, with a switch for each of its pieces. The stopping rule stays the same.

    `step`, `inertia` and `relaxation` are chosen for you unless they are given. A given `step`
    selects the explicit splitting, and multiplies its metric. `stratify` draws SciPy's laws from
    scrambled Sobol points.
    """

    step: float | None = None
    inertia: float | None = None
    relaxation: float | None = None
    stratify: bool = True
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
        for switch in ("stratify", *DESCRIPTIONS):
            if not isinstance(getattr(self, switch), bool):
                raise ModelError(f"`{switch}` must be True or False.")
        for name in ("step", "inertia", "relaxation"):
            if (value := getattr(self, name)) is not None:
                high = 1.0 if name == "inertia" else math.inf
                vars(self)[name] = checked_number(name, value, 0, high, strict=name != "inertia")

    def _on(self, *switches: str) -> tuple[str, ...]:
        return tuple(switch for switch in switches if getattr(self, switch))


DESCRIPTIONS = {
    "scaling": "a step for each coordinate, from diagonal scaling",
    "primal_dual_weight": "a bounded balance of primal and dual steps",
    "step_growth": "steps that grow again after backtracking",
    "restarts": "restarts from the running average",
    "anderson": "safeguarded Anderson acceleration",
    "momentum": "Nesterov's momentum on the dual, where the cost is a plain sum of squares",
    "factorization": "Douglas-Rachford on a factorized affine V, where that is cheap",
    "newton": "Clarabel, an interior-point method or semismooth Newton, where that is cheap",
    "local_model": "Newton steps on a model of the sampled terms that all draws refine",
}
