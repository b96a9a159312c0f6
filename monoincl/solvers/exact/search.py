"""The plan for an exact model: first-order steps and Newton steps, in turns of equal work.

Work is counted and never timed, so that a solve repeats bit for bit.
"""

import contextlib
import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.factorization import Factorizer
from monoincl.numerics.matrices import Array
from monoincl.solvers.exact.box_form import BoxForm
from monoincl.solvers.exact.existence import Evidence, Existence
from monoincl.solvers.exact.first_order import STRIDE, FirstOrder, Stepper
from monoincl.solvers.exact.interior_point import InteriorPoint
from monoincl.solvers.exact.semismooth import Semismooth
from monoincl.solvers.exact.steps import DouglasRachford, ForwardBackwardForward
from monoincl.solvers.gauge import Candidate, Exact, Gauge, backward
from monoincl.solvers.pieces import Auto
from monoincl.solvers.start import finite_start

_LARGEST_FOR_NEWTON = 200_000
_CHEAP = 3e6  # nominal nanoseconds, as all costs
_NEWTON_STEPS = 8  # a first-order turn gets the work of this many
# Newton's last steps are cheap, and buy the digits that ill-conditioning takes from the answer.
_POLISH = 1e-3
_ROUNDING = 1e-15

Progress = Iterator[tuple[Array, float]]


class _Finished(Exception):
    pass


class Search:
    """Iterating yields a point and its residual, or NaN, for each step. Then `status` is set."""

    def __init__(
        self,
        model: Exact,
        start: Array,
        tol: float,
        pieces: Auto,
        warm: bool,
        linear: Array | None = None,
    ) -> None:
        """`linear` marks the rows of ``V`` that are known to be affine."""
        self.model, self.tol, self.pieces, self.warm = model, tol, pieces, warm
        point = finite_start(model.V, model.T, start)
        self.gauge = Gauge(model, point)
        linear = np.full(model.size, model.affine) if linear is None else linear
        self._existence = Existence(self.gauge, linear)
        self.latest = self.best = self._stepped(point)
        self.gauge.judge(self.best)
        self.status, self._spent, self._settled = "", 0.0, False
        self._patience = np.inf
        self._extents: list[float] = []
        self.refutation: Evidence | None = None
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

    @property
    def keeps_growing(self) -> bool:
        """Whether an unsolved search has gone farther out in each of its last turns."""
        rising = len(self._extents) > 3 and (np.diff(np.log(self._extents[-4:])) > 0.01).all()
        return bool(rising and self.best.residual > self.tol > 0)

    def _turns(self) -> Progress:
        first_units = self.gauge.units
        stored = 0 if self.gauge.jacobian is None else mx.stored(self.gauge.jacobian)
        work, first_order = 0.0 if stored < 50_000 else 100.0 * stored, None
        if self.best.residual <= _ROUNDING and not self.best.excess:
            self._settled = True
        elif self.warm and self._newton_cost < 100 * _CHEAP:
            # From a warm start, the active set is often right already.
            yield from self._semismooth(6, 1e-9)
        if self._settled:
            yield from self._finish_if_solved()
        for turn in itertools.count():
            earlier = self.best.residual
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
            self._extents.append(np.abs(self.latest.point / first_units).max() + 1e-300)
            if self.best.residual > earlier / 2:
                self._refute(self._existence.by_contradiction(self._allowance))
            if self.best.residual < before or turn == 0 and self._factorizer is not None:
                first_order = None
            newton = 5 * _NEWTON_STEPS * self._newton_cost if self._newton_cost < np.inf else 0.0
            work = max(2 * work, newton, 200 * self._step_cost)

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
        if self._rank(candidate) < self._rank(self.best):
            self.best = candidate
        if residual > 1e-9:
            self._refute(self._existence.by_ray(candidate, self._allowance))
        return residual

    def _rank(self, candidate: Candidate) -> float:
        """Beside very large entries, only the excess shows that a small one is off."""
        return candidate.residual + _POLISH * self.tol * candidate.excess

    @property
    def _allowance(self) -> float:
        """The work that a check on the side may take."""
        return 300 * _CHEAP + self._spent

    def _refute(self, evidence: Evidence | None) -> None:
        if evidence is not None:
            self.refutation, self.status = evidence, "no_solution"
            raise _Finished

    def _finish_if_solved(self) -> Progress:
        """A small residual may hide a large error, which Newton's step shows and removes."""
        if not (self.tol and self.best.residual <= self.tol):
            return
        if not self._settled and self._newton_cost < self._allowance:
            yield from self._polish()
        if self.confirmed().residual <= self.tol:
            if self._is_doubtful(self.best):
                self._refute(self._existence.by_contradiction(_CHEAP + self._spent / 2, self.tol))
            self.status = "solved"
            raise _Finished

    def _is_doubtful(self, candidate: Candidate) -> bool:
        """Whether large entries may be hiding a conflict among small data."""
        misses = np.abs(candidate.value + candidate.element) * self.gauge.units
        return (
            candidate.excess > np.sqrt(self.tol) or misses.max() > 0.1 * self.gauge.scaling.smallest
        )

    def _polish(self) -> Progress:
        yield from self._semismooth(12, 1e-3 * self.best.residual)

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
        first, period = self.latest, STRIDE * (1 if self.model.size < 2000 else 4)
        for count in range(1, period * int(work / self._step_cost / period + 1) + 1):
            state = next(steps, None)
            self._spent += self._step_cost
            if state is None or count % period == 0 and np.abs(state).max() > 1e150:
                self._refute(self._existence.by_contradiction(self._allowance))
                self.status = "diverged"
                raise _Finished
            residual, previous = np.nan, self.latest
            if count % period == 0:
                candidate = method.stepper.candidate()
                residual = self._offer(candidate)
                self.latest = candidate if residual < np.inf else self.latest
            yield self.latest.point, residual
            if residual <= self.tol and self._may_stop(previous, self.latest):
                yield from self._finish_if_solved()
        if self.best.residual > self.tol:
            self._refute(self._existence.by_drift(first, self.latest, self._allowance))

    def _may_stop(self, previous: Candidate, latest: Candidate) -> bool:
        """Within `tol`, first-order steps go on for a while if the error looks far larger."""
        units, primal = self.gauge.units, ~self.model.is_dual
        now, before = ((c.value + c.element) * units for c in (latest, previous))
        moved = np.linalg.norm(((latest.point - previous.point) / units)[primal])
        scale = np.linalg.norm((self.gauge.reach(latest.point) / units)[primal])
        # The secant carries the last move on to where the residual would vanish.
        near = moved * np.linalg.norm(now) <= 100 * self.tol * scale * np.linalg.norm(now - before)
        self._settled = bool(near) and latest.excess <= np.sqrt(self.tol)
        if self._newton_cost < 10 * _CHEAP + self._spent / 9:
            self._settled = False
        self._patience = min(self._patience, 2 * self._spent + 200 * self._step_cost)
        return self._settled or self._newton_cost < self._allowance or self._spent > self._patience

    @cached_property
    def _factorizer(self) -> Factorizer | None:
        jacobian = self.gauge.jacobian
        if jacobian is None or self.model.size > _LARGEST_FOR_NEWTON:
            return None
        if not self.model.affine and not mx.is_dense(jacobian):
            # The start may have zeros that other points do not.
            reach = self.gauge.reach(self.latest.point)
            nearby = self.latest.point + reach * np.random.default_rng(0).random(reach.size)
            nearby = np.minimum(nearby, (self.latest.point + self.model.T.domain[1]) / 2)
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
        if self.model.T.polyhedron is not None and turn < 3 and self.best.residual > self.tol:
            assert self._factorizer is not None
            start = np.zeros(self.model.size) if self.model.affine else self.latest.point
            caution = (1.0, 1e4, 1e2)[turn]
            points = InteriorPoint(BoxForm(self.gauge), self._factorizer, start, caution)
            yield from self._newton(map(self._stepped, points), 150, 25, 3)
            if points.outgrown and not turn and self.model.affine and self.best.residual > self.tol:
                self._refute(self._existence.by_contradiction(self._allowance))
                points = InteriorPoint(points.form, self._factorizer, start, 1e6)
                yield from self._newton(map(self._stepped, points), 150, 25, 3)
        yield from self._finish_if_solved()
        if self.model.T.polyhedron is not None:
            self._refute(self._existence.by_contradiction(self._allowance))
        yield from self._semismooth(40 * (turn + 1), min(0.1 * self.best.residual, 1e-2))
        yield from self._finish_if_solved()

    def _semismooth(self, count: int, damping: float) -> Progress:
        allowance = 10 * self._newton_cost + 100 * _CHEAP
        start = self.best if self.best.residual < 1e-2 else self.latest
        steps = Semismooth(self.gauge, start, allowance, max(damping, 1e-14))
        yield from self._newton(iter(steps), count, 30, 1)

    def _newton(
        self, candidates: Iterator[Candidate], count: int, patience: int, grace: int
    ) -> Progress:
        self.used["newton"], self._settled = None, False
        least, idle, previous = np.inf, 0, self.best.point
        with contextlib.suppress(mx.TooDense):
            for candidate in itertools.islice(candidates, count):
                self._spent += self._newton_cost
                residual, rank = self._offer(candidate), self._rank(candidate)
                least, idle = (rank, 0) if rank < 0.7 * least else (least, idle + 1)
                yield candidate.point, residual
                self._settled = self._has_settled(previous, candidate)
                if self._settled or idle > (grace if self.best.residual <= self.tol else patience):
                    break
                previous = candidate.point

    def _has_settled(self, previous: Array, candidate: Candidate) -> bool:
        if candidate.residual > max(_POLISH * self.tol, _ROUNDING):
            return False
        if candidate.excess > max(self.tol, 1e-12):
            return False
        move = np.abs(candidate.point - previous) / self.gauge.reach(candidate.point)
        small = move[~self.model.is_dual].max() <= np.sqrt(self.tol)
        return bool(small or candidate.residual <= _ROUNDING)

    def evidence(self) -> str:
        """Why there is no solution."""
        return "" if self.refutation is None else self.refutation.told()
