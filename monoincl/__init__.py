"""A modeling language for monotone inclusions ``0 ∈ V(x) + T(x)`` under uncertainty."""

from monoincl.atoms.operators import (
    field,
    from_resolvent,
    gradient,
    linear,
    normal_cone,
    oracle,
    skew,
    subdifferential,
)
from monoincl.atoms.randomness import Random, empirical, joint
from monoincl.atoms.risk import cvar, expectation, recourse
from monoincl.errors import ConvergenceWarning, ModelError, MonotonicityWarning
from monoincl.problems.equilibria import (
    Player,
    complementarity,
    game,
    saddle,
    variational_inequality,
)
from monoincl.problems.inclusion import Inclusion
from monoincl.problems.programs import from_cvxpy, maximize, minimize
from monoincl.problems.result import Result
from monoincl.solvers.methods.risfbf import RISFBF
from monoincl.solvers.pieces import Auto

__all__ = [
    "RISFBF",
    "Auto",
    "ConvergenceWarning",
    "Inclusion",
    "ModelError",
    "MonotonicityWarning",
    "Player",
    "Random",
    "Result",
    "complementarity",
    "cvar",
    "empirical",
    "expectation",
    "field",
    "from_cvxpy",
    "from_resolvent",
    "game",
    "gradient",
    "joint",
    "linear",
    "maximize",
    "minimize",
    "normal_cone",
    "oracle",
    "recourse",
    "saddle",
    "skew",
    "subdifferential",
    "variational_inequality",
]
