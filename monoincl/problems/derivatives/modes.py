"""One factorization, used forward or in reverse as the shapes favour."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge import trees
from monoincl.bridge.extensions import Expectation, RandomLeaf, TailMean
from monoincl.bridge.reference.values import NoReference
from monoincl.bridge.trees import Label
from monoincl.errors import ModelError, warn
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.problems.derivatives import outputs, parameters, shortcuts
from monoincl.problems.derivatives.linearization import Linearization, NoLinearization
from monoincl.problems.derivatives.outputs import Slopes
from monoincl.problems.derivatives.resolving import by_solves
from monoincl.problems.derivatives.smoothing import MeanJumps

# Up to these entries, a compilation for each costs no more than the shortcuts do.
_FEW_ENTRIES = 4
# The Lagrangian costs two gradients for each output, which is worth it for few of them.
_FEW_OUTPUTS = 3
# An output that takes this share of a move among the solutions is not unique itself.
_AFFECTED = 1e-4


def derivative(result: Any, of: Any, wrt: Any) -> Any:
    given, of = of, _checked_output(result, of)
    parameters.check(wrt)
    if wrt.id not in result._parameters and not any(n is wrt for n in trees.bottom_up([of])):
        raise ModelError(f"`{wrt.name()}` is not a Parameter of this model.")
    if result.status != "solved":
        warn(f'The solve ended as "{result.status}", so the derivative is not that of a solution.')
    shape = (of.expr if isinstance(of, cp.Constraint) else of).shape
    leaves = list(result._compiled._lowering.parameters.values())
    with parameters.holding(leaves, result._parameters), np.errstate(all="ignore"):
        if wrt.value is None:
            raise ModelError(f"The Parameter `{wrt.name()}` has no value. Set its `.value` first.")
        varied = parameters.Varied(wrt)
        try:
            found = _by_linearization(result, of, varied)
        except MeanJumps:
            found = by_solves(result, given, int(np.prod(shape)), varied, stepwise=True)
        except (NoLinearization, NoReference, mx.TooDense):
            found = by_solves(result, given, int(np.prod(shape)), varied)
    return (np.reshape(found, shape + wrt.shape) + 0.0)[()]


def _checked_output(result: Any, of: Any) -> Any:
    if not hasattr(result, "_compiled"):
        raise ModelError("A pickled result has left its model behind. Solve with `start=result`.")
    if result.status == "no_solution":
        raise ModelError('The solve ended as "no_solution", so there is nothing to differentiate.')
    if isinstance(of, cp.Constraint):
        if isinstance(result[of], list):
            raise ModelError(f"The multiplier of `{Label(of)}` is in parts. State it with <=.")
        return of
    expr, random = result._resolved(of), set[int]()
    for node in trees.bottom_up([expr]):
        below = not random.isdisjoint(map(id, trees.children(node)))
        if isinstance(node, RandomLeaf) or below and not isinstance(node, Expectation | TailMean):
            random.add(id(node))
    if id(expr) in random:
        raise ModelError(f"`{Label(of)}` is random. Wrap it in mi.expectation(...).")
    return expr


def _by_linearization(result: Any, of: Any, varied: parameters.Varied) -> Array:
    constraint = of if isinstance(of, cp.Constraint) else None
    linear = Linearization(result, varied, constraint)
    if constraint is None:
        size = linear.point.size
        slopes = outputs.of_expression(of, varied.leaf, result._compiled, result._values, size)
    else:
        point = outputs.of_multiplier(linear.assembly, of, linear.point, linear.element)
        slopes = Slopes(point, sp.csr_array((point.shape[0], varied.value.size)))
    probe = shortcuts.Probe(linear)
    found = _through_the_solution(linear, slopes, probe, result)
    _warn_of_corners(linear, slopes, probe)
    return found + np.array([varied.symmetrized(row) for row in slopes.parameter.toarray()])


def _through_the_solution(
    linear: Linearization, slopes: Slopes, probe: shortcuts.Probe, result: Any
) -> Array:
    count, entries = slopes.parameter.shape
    # Wide differences of a sampled mean are not linear in the direction, as the shortcuts need.
    exact = linear.random is None
    if entries > _FEW_ENTRIES and (exact or linear.kinks is not None):
        few = exact and count <= _FEW_OUTPUTS
        if few and (found := _by_lagrangian(linear, slopes, probe, result)) is not None:
            return found
        if (changes := shortcuts.separable_changes(linear, probe)) is not None:
            if count < entries:
                return _in_reverse(linear, slopes, changes)
            return _forward(
                linear, slopes, (changes[:, [k]].toarray()[:, 0] for k in range(entries))
            )
        some = exact and not few and count < entries
        if some and (found := _by_lagrangian(linear, slopes, probe, result)) is not None:
            return found
    signs = np.sign(linear.varied.sizes)
    units = (np.eye(1, entries, k)[0] for k in range(entries))
    return _forward(linear, slopes, (linear.change(signs * unit) for unit in units)) * signs


def _forward(linear: Linearization, slopes: Slopes, changes: Iterable[Array]) -> Array:
    size, columns = linear.point.size, []
    for change in changes:
        direct = change[2 * size :]
        columns.append(slopes.point @ linear.move(change) + (direct if direct.size else 0))
    return np.transpose(columns)


def _in_reverse(linear: Linearization, slopes: Slopes, changes: Any) -> Array:
    rows, direct = [], changes.shape[0] - 2 * linear.point.size
    for index in range(slopes.point.shape[0]):
        weights = slopes.point[[index]].toarray()[0]
        own = np.arange(direct) == index
        rows.append(np.concatenate([*linear.pulled_back(weights), own]) @ changes)
    return np.array(rows)


def _by_lagrangian(
    linear: Linearization, slopes: Slopes, probe: shortcuts.Probe, result: Any
) -> Array | None:
    model = result._compiled._model
    if model.adaptive or probe.change[2 * linear.point.size :].any():
        return None
    try:
        lagrangian, rows = shortcuts.Lagrangian(linear, result._compiled), []
    except (NoReference, ValueError):
        return None  # CVXPY does not let this parameter be a variable
    for index in range(slopes.point.shape[0]):
        weights, direct = (each[[index]].toarray()[0] for each in slopes)
        if (row := lagrangian.gradient(weights, direct, probe)) is None:
            return None
        rows.append(row)
    return np.array(rows)


def _warn_of_corners(linear: Linearization, slopes: Slopes, probe: shortcuts.Probe) -> None:
    if linear.turns_a_corner(lambda: probe.change):
        warn(
            "The solution has a corner here: a constraint or a kink holds with no force. This is "
            "the derivative on the side where whatever holds exactly goes on holding."
        )
    if linear.kinks is not None and linear.kinks.spans_atoms:
        warn(
            "A discrete law moves the solution in small steps here. This is the slope of their "
            "trend, as if the law had a density."
        )
    if linear.singular:
        whole = np.abs(linear.slack / linear.units).max() * (abs(slopes.point) @ linear.units)
        if not (np.abs(slopes.point @ linear.slack) <= _AFFECTED * whole).all():
            warn(
                "The solution is not unique here. This is the derivative along the shortest move "
                "that keeps it one, and it is huge where the solution jumps."
            )
