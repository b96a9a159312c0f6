"""Checking a model that holds a hull, which CVXPY cannot state.

One call of the minimizer gives a half-space around the set, and a segment inside it. An answer that
lies in the set and passes over the half-space is right. One that fails over the segment is wrong.
The solver only suggests the cost to ask for and the points to mix. Any others would be as valid.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.atoms.pieces import Region
from monoincl.bridge.hulls import ConvexHull
from monoincl.bridge.reference.values import Point
from monoincl.diagnostics.verification.lengths import Values
from monoincl.diagnostics.verification.report import Check, Report
from monoincl.numerics.matrices import Array
from monoincl.resolvents.hull import Hull, hulls_in

_ROUTE = "the minimizer"
_DISTANCE = "distance to the set"
_DRAWS = 1000  # for the cost, where a sampled model's answer comes without multipliers


class _Probe(NamedTuple):
    """The minimizer returns `cheapest` for `cost`. The distances are relative to the set's size."""

    x: Array
    cost: Array
    cheapest: Array
    least_distance: float
    most_distance: float


def holds_hulls(model: Model) -> bool:
    return any(isinstance(node, ConvexHull) for node in model.nodes)


def check(
    problem: Any, result: Any, answer: Values, tol: float, verify: Callable[..., Report]
) -> Report:
    """`verify` checks a problem without hulls, at a dict ``{variable: value}``."""
    if getattr(result, "status", None) == "no_solution":
        note = "CVXPY cannot show that a set known by its minimizer leaves no solution"
        return Report(False, _ROUTE, notes=[note], conclusive=False)
    if problem._model.adaptive:
        note = "adaptive variables cannot be checked beside a set that is known by its minimizer"
        return Report(False, _ROUTE, notes=[note], conclusive=False)
    model, probes = problem._model, _probes(problem, result, answer)
    values = {variable: answer[variable.id] for variable in model.variables}
    allowed = max(np.sqrt(tol) / 10, 2 * tol)
    if (outside := max(probe.least_distance for probe in probes.values())) > allowed:
        return Report(False, _ROUTE, {_DISTANCE: Check(outside, allowed)})

    def over(restated: Callable[[Any, _Probe], list[Any]], name: str) -> Report:
        def plain(constraint: Any) -> list[Any]:
            if constraint.id not in probes:
                return [constraint]
            return restated(cp.vec(constraint.expr, order="C"), probes[constraint.id])

        pieces = [
            dataclasses.replace(
                piece, constraints=[new for c in piece.constraints for new in plain(c)]
            )
            if isinstance(piece, Region)
            else piece
            for piece in model.pieces
        ]
        report = verify(type(problem)(Model(model.kind, pieces, model.sense)), values)
        return dataclasses.replace(report, route=f"{report.route}, over {name} from {_ROUTE}")

    distance = Check(max(probe.most_distance for probe in probes.values()), allowed)
    if distance.ok and (outer := over(_half_space, "a half-space")).ok:
        return dataclasses.replace(outer, checks={**outer.checks, _DISTANCE: distance})
    inner = over(_segment, "a segment")
    if inner.conclusive and not inner.ok:
        return dataclasses.replace(inner, notes=[])  # those are of the segment, not of the set
    note = "the points that it returned neither prove the answer right nor show a better one"
    return Report(False, _ROUTE, notes=[note], conclusive=False)


def _probes(problem: Any, result: Any, answer: Values) -> dict[int, _Probe]:
    compiled = getattr(result, "_compiled", None)
    if compiled is None or compiled._model is not problem._model:
        compiled = problem.compile()
    blocks = {hull.minimizer: (at, hull) for at, hull in hulls_in(compiled._program.certain.T)}
    probes, duals = {}, getattr(result, "_duals", {})
    for constraint in problem._model.constraints:
        if isinstance(constraint, ConvexHull):
            at, hull = blocks[constraint.minimizer]
            if duals.get(constraint.id) is not None:
                cost = -np.ravel(duals[constraint.id])
            else:
                point = compiled.pack({v: answer[v.id] for v in problem._model.variables})
                cost = np.nan_to_num(compiled.V(point, 0, _DRAWS)[at], posinf=0, neginf=0)
            probes[constraint.id] = _probe(hull, np.ravel(Point(answer)(constraint.expr)), cost)
    return probes


def _probe(hull: Hull, x: Array, cost: Array) -> _Probe:
    minimizer, mixture = hull.minimizer, hull.at(x)
    shares = np.maximum(mixture.weights, 0.0)
    shares /= np.bincount(mixture.owners, shares)[mixture.owners]
    miss, size = shares @ mixture.points - x, np.ptp([x, *hull.ends], axis=0).max() or 1.0
    normal, cost = minimizer.admitted(miss), minimizer.admitted(cost)
    least = (
        normal @ (minimizer(normal).sum(axis=0) - x) / np.abs(normal).sum() if normal.any() else 0
    )
    cheapest = minimizer(cost).sum(axis=0) if cost.any() else x
    return _Probe(x, cost, cheapest, float(least / size), float(np.abs(miss).max() / size))


def _half_space(entries: Any, probe: _Probe) -> list[Any]:
    return [probe.cost @ entries >= probe.cost @ probe.cheapest]


def _segment(entries: Any, probe: _Probe) -> list[Any]:
    move = probe.cheapest - probe.x
    if not move.any():
        return [entries == probe.x]
    longest = np.abs(move).argmax()
    share = (entries[longest] - probe.x[longest]) / move[longest]
    return [entries == probe.x + share * move, share >= 0, share <= 1]
