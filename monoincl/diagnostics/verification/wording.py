"""What a report calls its routes and figures."""

from monoincl.atoms.model import Model

STEP = "relative step"
FAR = "gain from a long move"
MISS = "relative miss of a sampled constraint"
DISTANCE = "relative distance to the constraints"
MULTIPLIERS = "error of the multipliers"
INFEASIBLE = "no point meets the constraints"
BY_SLOPES = "CVXPY cannot state every term: it took their slopes"

_BY_KIND = {
    "program": ("a CVXPY solve", "excess cost"),
    "game": ("each player's best response", "gain from deviating"),
    "saddle": ("each side's best response", "duality gap"),
}
_OTHERWISE = ("the gap function", "gap")


def route(model: Model) -> str:
    return _BY_KIND.get(model.kind, _OTHERWISE)[0]


def loss(model: Model) -> str:
    return _BY_KIND.get(model.kind, _OTHERWISE)[1]
