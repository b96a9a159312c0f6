"""The check of a model with adaptive variables, written out over its table or over fresh draws.

The result supplies the choices in each draw. CVXPY then looks for better ones, in both stages.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms import pieces
from monoincl.atoms.model import Model
from monoincl.bridge import trees
from monoincl.bridge.adaptive import Reach
from monoincl.bridge.extensions import Adaptive, TailMean
from monoincl.bridge.reference.scenarios import Scenarios
from monoincl.bridge.reference.values import NoReference
from monoincl.diagnostics.verification import wording
from monoincl.diagnostics.verification.instance import Instance
from monoincl.diagnostics.verification.lengths import Values, size_of
from monoincl.diagnostics.verification.report import Check, Report
from monoincl.diagnostics.verification.responses import Responses
from monoincl.diagnostics.verification.scales import Scales
from monoincl.graph.laws import TableLaw
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array

_REPLICATES, _DRAWS, _CLOSELY_CHECKED = 8, 1000, 50
_MOST_ENTRIES = 50_000  # of the adaptive variables in one CVXPY problem
_STANDARD_ERRORS = 4.5  # with 8 replicates, a right answer passes 997 times in 1000
_HIDDEN = 0.1  # noise that allows a relative step this long leaves the verdict open
_EXACT_TOL = 1e-6

Verifier = Callable[..., Report]


def check(
    model: Model,
    result: Any,
    answer: Values,
    tol: float,
    samples: int | None,
    rng: np.random.Generator,
    verify: Verifier,
) -> Report:
    """`verify` checks a model without adaptive variables. Raises `NoReference`."""
    if getattr(result, "_choices", None) is None or result.status == "no_solution":
        raise NoReference("adaptive variables are read from a fresh Result that has an answer")
    most = max(_MOST_ENTRIES // sum(variable.size for variable in model.adaptive), 10)
    case, route = _Case(model, result, answer), wording.route(model)
    each = case.sampled(min(_CLOSELY_CHECKED, most), rng)
    reports = (
        [verify(*case.written(*each, alone=True), tol=_EXACT_TOL)]
        if _draws_stand_alone(model)
        else []
    )
    checks = {f"{name}, in a draw": it for one in reports for name, it in one.checks.items()}
    if (table := case.table(most)) is not None:
        reports.append(verify(*case.written(*table), tol=tol or _EXACT_TOL))
        route += f", over all {table[1].size:,} scenarios"
    else:
        count = min(samples // _REPLICATES if samples else _DRAWS, most)
        reports.append(_by_steps(case, count, tol, rng))
        route += f", on {_REPLICATES} fresh samples of {count:,} draws"
    notes = list(dict.fromkeys(note for report in reports for note in report.notes))
    refuted = any(report.conclusive and not report.ok for report in reports)
    conclusive = refuted or all(report.conclusive for report in reports)
    ok = all(report.ok for report in reports)
    return Report(ok, route, reports[-1].checks | checks, notes, conclusive=conclusive)


def _by_steps(case: "_Case", count: int, tol: float, rng: np.random.Generator) -> Report:
    """Each sample takes a proximal step. Their mean is set against their spread."""
    moves = []
    for _ in range(_REPLICATES):
        problem, values = case.written(*case.sampled(count, rng))
        answer = {variable.id: value for variable, value in values.items()}
        instance = Instance(problem._model, count, rng)
        scales = Scales.at(instance, answer, rng)
        if (step := Responses(instance, answer, scales).step()) is None:
            return Report(False, "", notes=[wording.INFEASIBLE])
        parts = []
        for key, value in answer.items():
            move = np.ravel((step[key] - value) / scales.reach[key])
            parts.append(move if key in case.answer else move.reshape(count, -1).mean(axis=0))
        moves.append(np.concatenate(parts))
    noise = _STANDARD_ERRORS * size_of(np.std(moves, axis=0, ddof=1) / np.sqrt(_REPLICATES))
    found = Check(size_of(np.mean(moves, axis=0)), 2 * tol + noise)
    notes = [f"{noise:.2g} of that allowance is this check's own noise"]
    clear = not found.ok or noise < _HIDDEN
    return Report(found.ok and clear, "", {wording.STEP: found}, notes, conclusive=clear)


def _draws_stand_alone(model: Model) -> bool:
    """Whether, given the first stage, each draw is a problem of its own with plain losses."""
    for piece in model.pieces:
        for root in piece.roots():
            averages = Reach(trees.bottom_up([root])).averages
            inner = [node.args[0] for node in averages]
            if (
                not averages
                or isinstance(piece, pieces.ExpressionField)
                and _is_first(piece.target)
            ):
                continue
            if not isinstance(piece, pieces.Function) or Reach(trees.bottom_up(inner)).averages:
                return False
            stand_ins = {id(node): cp.Variable(node.shape) for node in averages}
            stand_ins |= {id(v): cp.Parameter(v.shape) for v in model.variables}
            generic = trees.rebuild(root, partial(_generic, stand_ins))
            if not generic.is_affine():
                return False
            if any(isinstance(n, TailMean) for n in averages) and len(set(map(str, inner))) > 1:
                return False
    return True


def _generic(stand_ins: dict[int, Any], node: Any, args: list[Any]) -> Any:
    """The CVaR of data is data."""
    return stand_ins.get(id(node), args[0] if isinstance(node, TailMean) else None)


def _is_first(target: Any) -> bool:
    return not isinstance(trees.variables([target])[0], Adaptive)


class _Case:
    def __init__(self, model: Model, result: Any, answer: Values) -> None:
        self.model, self.answer = model, answer
        self._laws = list(dict.fromkeys(leaf.draw.law for leaf in model.drawn))
        readings = {v.id: result._choices.within(v) for v in model.adaptive}
        if any(isinstance(reading, Adaptive) for reading in readings.values()):
            raise NoReference("the result is that of a model with other adaptive variables")
        self._readings = readings

    def sampled(self, count: int, rng: np.random.Generator) -> tuple[dict[Any, Any], Array]:
        draws = {law: [array.copy() for array in law.draw(rng, count)] for law in self._laws}
        return draws, np.full(count, 1 / count)

    def table(self, most: int) -> tuple[dict[Any, Any], Array] | None:
        tables = [law for law in self._laws if isinstance(law, TableLaw)]
        drawn = [np.flatnonzero(law.weights) for law in tables]
        if len(tables) < len(self._laws) or math.prod(map(len, drawn)) > most:
            return None
        picks = list(zip(tables, (grid.ravel() for grid in np.meshgrid(*drawn)), strict=True))
        draws = {law: [mx.dense(table[rows]) for table in law.tables] for law, rows in picks}
        return draws, np.prod([law.weights[rows] for law, rows in picks], axis=0)

    def written(
        self, draws: dict[Any, Any], weights: Array, *, alone: bool = False
    ) -> tuple[Any, dict[cp.Variable, Array]]:
        """A problem with no adaptive variable, and its answer. `alone` fixes the first stage."""
        model = self.model
        rows = {leaf: draws[leaf.draw.law][leaf.draw.position] for leaf in model.drawn}
        fixed = {id(v): cp.Constant(self.answer[v.id]) for v in model.variables if alone}
        scenarios = Scenarios(model.adaptive, rows, weights, fixed, neutral=alone)
        parts = [new for piece in model.pieces for new in self._piece(piece, scenarios, alone)]
        plain = Model(model.kind, [*parts, pieces.Region(scenarios.attributes())], model.sense)
        values = dict(self.answer)
        for key, reading in self._readings.items():
            data = np.hstack([draws[leaf.draw.law][leaf.draw.position] for leaf in reading.args])
            values[scenarios.copies[key].id] = reading.make_kernel().value(data).ravel()
        problem = SimpleNamespace(_model=plain, compile=lambda: None)
        return problem, {variable: values[variable.id] for variable in plain.variables}

    def _piece(self, piece: pieces.Piece, scenarios: Scenarios, alone: bool) -> list[pieces.Piece]:
        owned = getattr(piece, "owned", None)
        if owned is not None:
            later = [scenarios.each(target) for target in owned if not _is_first(target)]
            if not (owned := later + [t for t in owned if _is_first(t) and not alone]):
                return []
        if isinstance(piece, pieces.Function):
            return [replace(piece, cost=scenarios.averaged(piece.cost), owned=owned)]
        if isinstance(piece, pieces.Region):
            later = [c for c in piece.constraints if any(c is each for each in self.model.later)]
            now = [c for c in piece.constraints if not alone and all(c is not e for e in later)]
            written = [*map(scenarios.each_constraint, later), *map(scenarios.averaged, now)]
            return [replace(piece, constraints=written, owned=owned)]
        if isinstance(piece, pieces.ExpressionField):
            if _is_first(piece.target):
                return [] if alone else [replace(piece, value=scenarios.averaged(piece.value))]
            weights = np.repeat(scenarios.weights, piece.target.size)
            value = cp.multiply(weights, scenarios.each(piece.value))
            return [replace(piece, target=scenarios.each(piece.target), value=value)]
        if Reach(trees.bottom_up(piece.roots())).holders:
            raise NoReference("only expressions can be written out draw by draw")
        return [] if alone else [piece]
