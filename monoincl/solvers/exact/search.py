"""The plan for an exact model: first-order steps and Newton steps, in turns of equal work.

Work is counted and never timed, so that a solve repeats bit for bit.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.factorization import Factorizer
from monoincl.numerics.matrices import Array
from monoincl.solvers.exact.first_order import STRIDE, FirstOrder, Stepper
from monoincl.solvers.exact.interior_point import BoxForm, InteriorPoint
from monoincl.solvers.exact.semismooth import Semismooth
from monoincl.solvers.exact.steps import DouglasRachford, ForwardBackwardForward
from monoincl.solvers.gauge import OUT_OF_REACH, Candidate, Exact, Gauge, backward
from monoincl.solvers.pieces import Auto
from monoincl.solvers.start import finite_start

_LARGEST_FOR_NEWTON = 200_000
_CHEAP = 3e6  # nominal nanoseconds, as all costs
_NEWTON_STEPS = 8  # a first-order turn gets the work of this many
# Newton's last steps are cheap, and buy the digits that ill-conditioning takes from the answer.
_POLISH = 1e-3

Progress = Iterator[tuple[Array, float]]


class _Finished(Exception):
    pass


class Search:
    """Iterating yields a point and its residual, or NaN, for each step. Then `status` is set."""

    def __init__(self, model: Exact, start: Array, tol: float, pieces: Auto, warm: bool) -> None:
        self.model, self.tol, self.pieces, self.warm = model, tol, pieces, warm
        point = finite_start(model.V, model.T, start)
        self.gauge = self._first_gauge = Gauge(model, point)
        self.latest = self.best = self._stepped(point)
        self.gauge.judge(self.best)
        self.status, self.distance = "", 0.0
        self.used: dict[str, None] = {}
        self._step_cost = 2 * model.evaluation_cost() + 30 * model.size + 30_000
        self._step_cost += 0 if model.T.closed_form else 1e6

    def __iter__(self) -> Progress:
        try:
            yield from self._turns()
        except _Finished:
            return

    def confirmed(self) -> Candidate:
        """The best candidate, judged by the model's derivative at that very point."""
        if self.best.point is not self.gauge.center and np.isfinite(self.best.residual):
            if not self.model.affine or self.gauge.jacobian is None:
                self.gauge = Gauge(self.model, self.best.point, self.gauge)
                self.gauge.judge(self.best)
        return self.best

    def _turns(self) -> Progress:
        stored = 0 if self.gauge.jacobian is None else mx.stored(self.gauge.jacobian)
        work, first_order = 0.0 if stored < 50_000 else 100.0 * stored, None
        yield from self._polish_start()
        for turn in itertools.count():
            if work:
                if first_order is None or self._has_new_scaling():
                    first_order = self._first_order(factorize=turn > 0)
                yield from self._first_order_turn(first_order, work)
            if turn == 0 and self._newton_cost > 10 * _CHEAP:
                if first_order is None:
                    first_order = self._first_order(factorize=False)
                extra = _NEWTON_STEPS * self._newton_cost if self._newton_cost < np.inf else 0.0
                yield from self._first_order_turn(first_order, extra / 2)
            before = self.best.residual
            if self._newton_cost < np.inf:
                yield from self._newton_turn(turn)
            if self.best.residual < before or turn == 0 and self._factorizer is not None:
                first_order = None
            newton = 5 * _NEWTON_STEPS * self._newton_cost if self._newton_cost < np.inf else 0.0
            work = max(2 * work, newton, 200 * self._step_cost)

    def _polish_start(self) -> Progress:
        """From a warm start, the active set is often right already."""
        if self.warm and self._newton_cost < 100 * _CHEAP:
            yield from self._semismooth(6, 1e-9)
        self._finish_if_solved()

    def _stepped(self, point: Array) -> Candidate:
        """The image of a forward-backward step, made short enough to stay where V is finite."""
        value, steps = self.model.V(point), self.gauge.units**2
        for shrink in (1.0, 1e-2, 1e-4, 1e-8):
            candidate = backward(self.model, point - shrink * steps * value, shrink * steps)
            change = np.linalg.norm(shrink * (candidate.value - value) * self.gauge.units)
            if change <= 4 * np.linalg.norm((candidate.point - point) / self.gauge.units):
                break
        return candidate

    def _offer(self, candidate: Candidate) -> float:
        residual = self.gauge.judge(candidate)
        if residual < self.best.residual:
            self.best = candidate
        self._check_existence(candidate)
        return residual

    def _check_existence(self, candidate: Candidate) -> None:
        self.distance = self._first_gauge.distance_to_solutions(candidate)
        if self.distance > OUT_OF_REACH and candidate.residual > 1e-9:
            self.latest, self.status = candidate, "no_solution"
            raise _Finished

    def _finish_if_solved(self) -> None:
        if self.tol and self.best.residual <= self.tol and self.confirmed().residual <= self.tol:
            self.status = "solved"
            raise _Finished

    def _has_new_scaling(self) -> bool:
        if self.model.affine:
            return False
        old, self.gauge = self.gauge, Gauge(self.model, self.latest.point, self.gauge)
        self.gauge.judge(self.best)
        return bool(np.ptp(np.log(self.gauge.units / old.units)) > 1.5)

    def _first_order(self, *, factorize: bool) -> tuple[FirstOrder, Iterator[Array]]:
        model, gauge, pieces = self.model, self.gauge, self.pieces
        metric = gauge.units**2 if pieces.scaling else np.full(model.size, gauge.units.min() ** 2)
        stepper: Stepper = ForwardBackwardForward(model, metric)
        if factorize and model.affine and pieces.factorization and self._factorizer is not None:
            factorizer = Factorizer(gauge.jacobian)
            if factorizer.fill < 3 * self._step_cost and factorizer.cost < 300 * self._step_cost:
                stepper = DouglasRachford(model, metric, gauge.jacobian, factorizer)
                self.used["factorization"] = None
        names = ["scaling", "primal_dual_weight", "step_growth", "restarts", "anderson"]
        self.used.update({name: None for name in names if getattr(pieces, name)})
        method = FirstOrder(
            stepper, metric, self.best if self.best.residual < 1e-2 else self.latest, pieces
        )
        return method, iter(method)

    def _first_order_turn(
        self, running: tuple[FirstOrder, Iterator[Array]], work: float
    ) -> Progress:
        method, steps = running
        first, period = self.latest.point, STRIDE * (1 if self.model.size < 2000 else 4)
        for count in range(1, period * int(work / self._step_cost / period + 1) + 1):
            state = next(steps, None)
            if state is None or count % period == 0 and np.abs(state).max() > 1e150:
                self.status = "diverged"
                raise _Finished
            residual = np.nan
            if count % period == 0:
                candidate = method.stepper.candidate()
                residual = self._offer(candidate)
                self.latest = candidate if residual < np.inf else self.latest
            yield self.latest.point, residual
            if residual <= self.tol:
                if vars(self).get("_newton_cost", np.inf) < _CHEAP:
                    yield from self._semismooth(4, 1e-9)
                self._finish_if_solved()
        if self.model.affine:
            # Where there is no solution the iterates drift, and the evidence lies far along.
            far = self._stepped(
                self.latest.point + 1e3 * OUT_OF_REACH * (self.latest.point - first)
            )
            far.residual = self.best.residual
            self._check_existence(far)

    @cached_property
    def _factorizer(self) -> Factorizer | None:
        jacobian = self.gauge.jacobian
        if jacobian is None or self.model.size > _LARGEST_FOR_NEWTON:
            return None
        if not self.model.affine and not mx.is_dense(jacobian):
            # The start may have zeros that other points do not.
            reach = self.gauge.reach(self.latest.point)
            nearby = self.latest.point + reach * np.random.default_rng(0).random(reach.size)
            jacobian = mx.add([abs(jacobian), abs(mx.finite_part(self.model.jacobian(nearby)))])
        polyhedral = self.model.T.polyhedron is not None
        return Factorizer(BoxForm(self.gauge).pattern(jacobian) if polyhedral else jacobian)

    @cached_property
    def _newton_cost(self) -> float:
        if not self.pieces.newton or self._factorizer is None or self._factorizer.cost > 2e10:
            return np.inf
        return self._factorizer.cost + (3 if self.model.affine else 10) * self._step_cost + 3e5

    def _newton_turn(self, turn: int) -> Progress:
        if turn:
            self._has_new_scaling()
        if self.model.T.polyhedron is not None and turn < 3:
            assert self._factorizer is not None
            start = np.zeros(self.model.size) if self.model.affine else self.latest.point
            points = InteriorPoint(BoxForm(self.gauge), self._factorizer, start, (1.0, 1e4, 1e2)[turn])
            yield from self._newton(map(self._stepped, points), 150, 25)
        yield from self._semismooth(40 * (turn + 1), min(0.1 * self.best.residual, 1e-2))

    def _semismooth(self, count: int, damping: float) -> Progress:
        allowance = 10 * self._newton_cost + 100 * _CHEAP
        start = self.best if self.best.residual < 1e-2 else self.latest
        yield from self._newton(
            iter(Semismooth(self.gauge, start, allowance, max(damping, 1e-12))), count, 30
        )

    def _newton(self, candidates: Iterator[Candidate], count: int, patience: int) -> Progress:
        self.used["newton"] = None
        least, idle = np.inf, 0
        try:
            for candidate in itertools.islice(candidates, count):
                residual = self._offer(candidate)
                least, idle = (residual, 0) if residual < 0.7 * least else (least, idle + 1)
                yield candidate.point, residual
                reached = self.best.residual <= self.tol
                if self.best.residual <= max(_POLISH * self.tol, 1e-15) or idle > (
                    1 if reached else patience
                ):
                    break
        except mx.TooDense:
            pass
        self._finish_if_solved()

    def evidence(self) -> str:
        """Why there is no solution."""
        squares = (self.latest.point / self._first_gauge.units) ** 2
        primal, dual = np.bincount(self.model.is_dual, squares, 2)
        reading = "multipliers" if dual > primal else "variables"
        meaning = "the constraints are infeasible" if dual > primal else "the problem is unbounded"
        return (
            f"The {reading} run off along a ray, so {meaning}: by monotonicity, any solution "
            f"would be more than {self.distance:.0e} times the size of the data."
        )
