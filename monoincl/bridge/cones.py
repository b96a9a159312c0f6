"""The fallback: CVXPY canonicalizes a term once, and we keep its cone program."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.trees import Expression
from monoincl.errors import ModelError
from monoincl.graph import elementwise, patterns
from monoincl.graph.external import BlackBox
from monoincl.graph.nodes import Kernel
from monoincl.numerics import matrices as mx
from monoincl.program.terms import zero
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.conic import ConeProgram, nonnegative, semidefinite_cones
from monoincl.resolvents.exponential_cone import ExponentialCones
from monoincl.resolvents.power_cone import PowerCones
from monoincl.resolvents.second_order import SecondOrderCones


def canonical(problem: cp.Problem, *, quadratic: bool = False) -> tuple[dict[str, Any], float]:
    """The data in SCS's convention, ``b - A z`` in the cones, and the objective's constant."""
    data, _, inverses = problem.get_problem_data(cp.SCS, solver_opts={"use_quad_obj": quadratic})
    if getattr(data["dims"], "pnd", None):
        # Inside an indicator or a partial problem, CVXPY leaves these cones as they are.
        raise ModelError(
            "CVXPY cannot reduce a PowConeND that stands inside another atom. State it as a "
            "constraint of the model, or use PowCone3D."
        )
    return data, float(inverses[-1][cp.settings.OFFSET])


def cones_of(dims: Any) -> list[Resolvent]:
    cones: list[Resolvent] = [zero(dims.zero), nonnegative(dims.nonneg)]
    cones.append(SecondOrderCones(np.array(dims.soc, dtype=np.int64)))
    cones += [semidefinite_cones(order) for order in dims.psd]
    cones.append(ExponentialCones(np.full(dims.exp, 3)))
    cones.append(PowerCones(np.array(dims.p3d, dtype=float)))
    return [cone for cone in cones if cone.size]


def cone_program(inputs: cp.Variable, cost: Expression, constraints: list[Any]) -> ConeProgram:
    # The zero term keeps inputs that nothing else reads.
    problem = cp.Problem(cp.Minimize(cost + 0 * cp.sum(inputs)), constraints)
    try:
        data, constant = canonical(problem)
    except (cp.SolverError, cp.DCPError, NotImplementedError) as error:
        shown = trees.Label(constraints[0] if constraints else cost)
        raise ModelError(
            f"CVXPY cannot reduce `{shown}` to cones. Write it with other atoms."
        ) from error
    first = data["param_prob"].var_id_to_col[inputs.id] + np.arange(inputs.size)
    order = np.concatenate([first, np.setdiff1d(np.arange(data["c"].size), first)])
    matrix = mx.sparse(-data["A"][:, order])
    return ConeProgram(matrix, data["b"], cones_of(data["dims"]), data["c"][order], constant)


def term_program(
    variables: Sequence[cp.Variable], cost: Expression, constraints: Sequence[Any]
) -> ConeProgram:
    """A term of a model, whose inputs are the entries of `variables`."""
    inputs = cp.Variable(sum(variable.size for variable in variables))
    pieces = _split(inputs, [variable.size for variable in variables])
    ties = [cp.reshape(p, v.shape, order="C") for p, v in zip(pieces, variables, strict=True)]
    images, tied = {}, []
    sealed = any(map(trees.is_sealed, trees.bottom_up([cost, *constraints])))
    for variable, tie in zip(variables, ties, strict=True):
        images[id(variable)] = tie
        if sealed or variable.is_nonneg() or variable.is_nonpos():
            # Curvature may rest on the sign. A copy has no value for CVXPY to trip over.
            sign = {"nonneg" if variable.is_nonneg() else "nonpos": True}
            images[id(variable)] = variable if sealed else cp.Variable(variable.shape, **sign)
            tied.append(images[id(variable)] == tie)
    rebuilt = [trees.substitute(constraint, images) for constraint in constraints]
    return cone_program(inputs, trees.substitute(cost, images), [*rebuilt, *tied])


def epigraph_program(kernel: Kernel, sizes: list[int]) -> ConeProgram:
    """The epigraph of a convex kernel or the hypograph of a concave one.

    The inputs are the arguments, and then the bound.
    """
    sizes = [*sizes, kernel.size(sizes)]
    inputs = cp.Variable(sum(sizes))
    *args, bound = _split(inputs, sizes)
    value, ties = _spelled(kernel, args)
    flat = cp.reshape(value, (value.size,), order="C")
    return cone_program(
        inputs, 0.0, [flat <= bound if kernel.curvature > 0 else flat >= bound, *ties]
    )


def _split(vector: Expression, sizes: list[int]) -> list[Expression]:
    return [vector[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def _spelled(kernel: Kernel, args: list[Expression]) -> tuple[Expression, list[Any]]:
    if isinstance(kernel, BlackBox):
        return kernel.origin.spell(args)
    if isinstance(kernel, elementwise.Power):
        return cp.power(args[0], kernel.p, approx=False), []
    if isinstance(kernel, patterns.PNorm):
        rows = _split(args[0], [kernel.width] * (args[0].size // kernel.width))
        return cp.hstack([cp.pnorm(row, kernel.p) for row in rows]), []
    plain = {elementwise.Entropy: cp.entr, patterns.RelativeEntropy: cp.rel_entr}
    if isinstance(kernel, patterns.XExp):
        positive = cp.Variable(args[0].size, nonneg=True)
        return cp.xexp(positive), [positive == args[0]]
    return plain[type(kernel)](*args), []
