"""A modeling language for monotone inclusions ``0 ∈ V(x) + T(x)`` under uncertainty."""

from monoincl import formats, theory
from monoincl.atoms.formulas import symbolic
from monoincl.atoms.hulls import convex_hull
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
from monoincl.bridge.extensions import Adaptive
from monoincl.diagnostics.merit import gap
from monoincl.diagnostics.verification import verify
from monoincl.errors import ConvergenceWarning, ModelError, MonotonicityWarning
from monoincl.problems.comparison import compare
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
from monoincl.solvers.methods.rifb import RIFB
from monoincl.solvers.methods.risfbf import RISFBF
from monoincl.solvers.methods.sa import SA
from monoincl.solvers.methods.seg import SEG
from monoincl.solvers.methods.sfbf import SFBF
from monoincl.solvers.pieces import Auto

__all__ = [
    "RISFBF",
    "Adaptive",
    "Auto",
    "RIFB",
    "SA",
    "SEG",
    "SFBF",
    "symbolic",
    "compare",
    "gap",
    "verify",
    "ConvergenceWarning",
    "Inclusion",
    "ModelError",
    "MonotonicityWarning",
    "Player",
    "Random",
    "Result",
    "complementarity",
    "convex_hull",
    "cvar",
    "empirical",
    "expectation",
    "field",
    "formats",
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
    "theory",
    "variational_inequality",
]
