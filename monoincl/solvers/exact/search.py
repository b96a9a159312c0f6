"""The plan for an exact model: first-order steps and Newton steps, in turns of equal work.

Work is counted and never timed, so that a solve repeats bit for bit.
"""

import collections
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
from monoincl.solvers.exact.linearization import linearized_steps
from monoincl.solvers.exact.momentum import DualMomentum
from monoincl.solvers.exact.semismooth import Semismooth
from monoincl.solvers.exact.standing import POLISH, Standing
from monoincl.solvers.exact.steps import DouglasRachford, ForwardBackwardForward
from monoincl.solvers.gauge import Candidate, Exact, Gauge
from monoincl.solvers.pieces import Auto
from monoincl.solvers.start import finite_start

_LARGEST_FOR_NEWTON = 400_000
_CHEAP = 3e6  # nominal nanoseconds, as all costs

Progress = Iterator[tuple[Array, float]]
Running = tuple[FirstOrder | DualMomentum, Iterator[Array]]


class _Finished(Exception):
    pass


class Search(Standing):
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
        super().__init__(Gauge(model, finite_start(model.V, model.T, start)), tol)
        self.pieces, self.warm, self.latest, self.status = pieces, warm, self.best, ""
        self.refutation: Evidence | None = None
        self.used: dict[str, None] = {}
        linear = np.full(model.size, model.affine) if linear is None else linear
        self._existence = Existence(self.gauge, linear)
        self._step_cost = 2 * model.evaluation_cost() + 30 * model.size + 30_000
        self._step_cost += 0 if model.T.closed_form else 1e6
        self._spent, self._patience, self._settled = 0.0, np.inf, self.is_exact
        self._extents: list[float] = []

    def __iter__(self) -> Progress:
        with contextlib.suppress(_Finished):
            yield from self._turns()

    def evidence(self) -> str:
        """Why there is no solution, or may be none."""
        if self.refutation is not None:
            return self.refutation.told()
        rising = len(self._extents) > 3 and (np.diff(np.log(self._extents[-4:])) > 0.01).all()
        if rising and self.best.residual > self.tol > 0:
            return "The point keeps growing, so there may be no solution, or no multiplier."
        return ""

    def _turns(self) -> Progress:
        if self.warm and not self._settled and self._newton_cost < 100 * _CHEAP:
            yield from self._from_warm_start()
        if self._settled:
            yield from self._finish_if_solved()
        # Merely planning a large sparse factorization costs as much as many steps.
        jacobian = self.gauge.jacobian
        stored = 0 if jacobian is None or mx.is_dense(jacobian) else mx.stored(jacobian)
        work, running = 0.0 if stored < 50_000 else 100.0 * stored, None
        for turn in itertools.count():
            earlier = self.best.residual
            for share in filter(None, self._shares(work, turn)):
                if running is None or self._has_new_scaling():
                    running = self._first_order(factorize=turn > 0)
                yield from self._first_order_turn(running, share)
            before, spent = self.best.residual, self._spent
            if self._newton_cost < np.inf:
                yield from self._newton_turn(turn)
            self._extents.append(self._extent(self.latest))
            if self.best.residual > earlier / 2:
                self._refute(self._existence.by_contradiction(self._allowance))
            if self.best.residual < before or turn == 0 and self._factorizer is not None:
                running = None
            work = max(2 * work, self._spent - spent, 200 * self._step_cost)

    def _from_warm_start(self) -> Progress:
        """The active set is often right already, and the Jacobian nearly so."""
        assert self._factorizer is not None
        if self.model.affine or self.model.evaluation_cost() < 2e5 + self._factorizer.cost:
            yield from self._semismooth(12, 1e-9, patience=3)
            return

        def solve(model: Exact, start: Candidate) -> Candidate:
            inner = Search(model, start.point, start.residual / 100, self.pieces, warm=True)
            collections.deque(itertools.islice(inner, 60), maxlen=0)
            return inner.best

        steps = linearized_steps(self.gauge, self.best, solve)
        priced = ((found, self._newton_cost) for found in steps)
        # Each step solves its model outright, so a short one bounds the error with no more digits.
        yield from self._newton(priced, patience=3, grace=1, polish=0.5)

    def _shares(self, work: float, turn: int) -> Iterator[float]:
        """First-order work, with a head start on costly Newton steps."""
        yield work
        if turn or self._newton_cost == np.inf:
            return
        if self.model.T.polyhedron is not None:
            yield self._newton_cost * (self._newton_cost > 10 * _CHEAP)
        elif self._newton_cost > _CHEAP:
            yield from (count * self._newton_cost for count in (3, 7, 20))

    @property
    def _allowance(self) -> float:
        """The work that a check on the side may take."""
        return 300 * _CHEAP + self._spent

    @property
    def _suffices(self) -> bool:
        """While it is cheap to go on, an excess keeps the search going even within `tol`."""
        clean = self.best.excess <= max(100 * self.tol, 1e-10)
        return self.within_tol and (clean or self._spent > 30 * _CHEAP)

    def _offer(self, candidate: Candidate) -> float:
        residual = self.offer(candidate)
        if residual > 1e-9:
            self._refute(self._existence.by_ray(candidate, self._allowance))
        return residual

    def _refute(self, evidence: Evidence | None) -> None:
        if evidence is not None:
            self.refutation, self.status = evidence, "no_solution"
            raise _Finished

    def _finish_if_solved(self) -> Progress:
        if self._suffices and not self._settled and self._newton_cost < self._allowance:
            yield from self._semismooth(12, 1e-3 * self.best.residual)
        if self._suffices and self.confirmed().residual <= self.tol:
            if self.is_doubtful:
                self._refute(self._existence.by_contradiction(_CHEAP + self._spent / 2, self.tol))
            # So far out, a residual is zero only because it has underflowed.
            first = self._existence.gauge
            is_lost = self._extent(self.best) > 1e50 * first.scaling.largest
            self.status = "diverged" if is_lost else "solved"
            raise _Finished

    def _extent(self, candidate: Candidate) -> float:
        return float(np.abs(candidate.point / self._existence.gauge.units).max() + 1e-300)

    def _has_new_scaling(self) -> bool:
        if self.model.affine:
            return False
        old = self.gauge.units
        self.recenter(self.latest.point)
        return bool(np.ptp(np.log(self.gauge.units / old)) > 1.5)

    def _first_order(self, *, factorize: bool) -> Running:
        model, gauge, pieces = self.model, self.gauge, self.pieces
        start = self.best if self.best.residual < 1e-2 else self.latest
        metric = gauge.units**2 if pieces.scaling else np.full(model.size, gauge.units.min() ** 2)
        stepper: Stepper | None = None
        if factorize and model.affine and pieces.factorization and self._factorizer is not None:
            factorizer = Factorizer(gauge.jacobian)
            if factorizer.fill < 3 * self._step_cost and factorizer.cost < 300 * self._step_cost:
                stepper = DouglasRachford(model, metric, gauge.jacobian, factorizer)
                self._use("factorization")
        wanted = stepper is None and pieces.momentum and pieces.scaling
        if wanted and (momentum := DualMomentum.of(gauge, start.point, pieces.restarts)):
            self._use("scaling", "restarts", "momentum")
            return momentum, iter(momentum)
        self._use("scaling", "primal_dual_weight", "step_growth", "restarts", "anderson")
        method = FirstOrder(stepper or ForwardBackwardForward(model, metric), metric, start, pieces)
        return method, iter(method)

    def _use(self, *names: str) -> None:
        self.used.update({name: None for name in names if getattr(self.pieces, name)})

    def _first_order_turn(self, running: Running, work: float) -> Progress:
        (method, steps), first, limit = running, self.latest, self._spent + work
        cost = self._step_cost / (4 if isinstance(method, DualMomentum) else 1)
        while self._spent < limit:
            # Judging costs several steps, so a long run does it less often.
            strides = np.clip(
                self._spent / cost / 12 / STRIDE, 1 if self.model.size < 2000 else 4, 30
            )
            for count in range(STRIDE * int(strides)):
                if count:
                    yield self.latest.point, np.nan
                self._spent += cost
                if (state := next(steps, None)) is None:
                    break
            if state is None or not np.abs(state).max() < 1e150:
                self._refute(self._existence.by_contradiction(self._allowance))
                self.status = "diverged"
                raise _Finished
            previous, candidate = self.latest, method.candidate()
            residual = self._offer(candidate)
            self.latest = candidate if residual < np.inf else previous
            yield self.latest.point, residual
            if residual <= self.tol and self._may_stop(previous):
                yield from self._finish_if_solved()
        if self.best.residual > max(self.tol, first.residual / 10):
            self._refute(self._existence.by_drift(first, self.latest, self._allowance))

    def _may_stop(self, previous: Candidate) -> bool:
        """Within `tol`, first-order steps go on for a while if the error looks far larger."""
        if self._newton_cost < 10 * _CHEAP + self._spent / 9:
            self._settled = False
            return True
        self._settled = self.secant_has_settled(previous, self.latest)
        self._patience = min(self._patience, 1.5 * self._spent + 200 * self._step_cost)
        return (
            self._settled or self._newton_cost < self._allowance / 5 or self._spent > self._patience
        )

    @cached_property
    def _factorizer(self) -> Factorizer | None:
        jacobian, polyhedral = self.gauge.jacobian, self.model.T.polyhedron is not None
        if jacobian is None or self.model.size > _LARGEST_FOR_NEWTON:
            return None
        if not self.model.affine and not mx.is_dense(jacobian):
            # The start may have zeros that other points do not.
            point = self.latest.point
            nearby = point + self.gauge.reach(point) * np.random.default_rng(0).random(point.size)
            nearby = np.minimum(nearby, (point + self.model.T.domain[1]) / 2)
            jacobian = mx.add([abs(jacobian), abs(mx.finite_part(self.model.jacobian(nearby)))])
        return Factorizer(BoxForm(self.gauge).pattern(jacobian) if polyhedral else jacobian)

    @cached_property
    def _newton_cost(self) -> float:
        if not self.pieces.newton or self._factorizer is None:
            return np.inf
        cost = self._factorizer.cost + (3 if self.model.affine else 10) * self._step_cost + 3e5
        if self.model.T.polyhedron is None:
            # The derivative of the resolvent fills each group's block.
            sizes = np.concatenate([part.groups for _, part in self.model.T.others]).astype(float)
            cost += 100 * sizes @ sizes + 0.05 * (sizes**3).sum()
        return cost if cost < 3e10 else np.inf

    def _newton_turn(self, turn: int) -> Progress:
        if turn or self._spent and self.model.T.polyhedron is None:
            self._has_new_scaling()
        if self.model.T.polyhedron is not None:
            if turn < 3 and not self._suffices:
                yield from self._interior_points((1.0, 1e4, 1e2)[turn])
            yield from self._finish_if_solved()
            self._refute(self._existence.by_contradiction(self._allowance))
        yield from self._semismooth(40 * (turn + 1), min(0.1 * self.best.residual, 1e-2))
        yield from self._finish_if_solved()

    def _interior_points(self, caution: float) -> Progress:
        assert self._factorizer is not None
        start = np.zeros(self.model.size) if self.model.affine else self.latest.point
        points = InteriorPoint(BoxForm(self.gauge), self._factorizer, start, caution)
        priced = ((self.stepped(point), self._newton_cost) for point in points)
        polish = POLISH if self._newton_cost < 10 * _CHEAP else 0.1
        yield from self._newton(priced, patience=25, grace=3, polish=polish)
        if points.outgrown and caution == 1 and self.model.affine and not self.within_tol:
            self._refute(self._existence.by_contradiction(self._allowance))
            yield from self._interior_points(1e6)

    def _semismooth(self, count: int, damping: float, patience: int = 30) -> Progress:
        allowance = 10 * self._newton_cost + 100 * _CHEAP
        start = self.best if self.best.residual < 1e-2 else self.latest
        steps = Semismooth(self.gauge, start, allowance, max(damping, 1e-14))
        priced = ((found, max(steps.cost, self._newton_cost)) for found in steps)
        yield from self._newton(itertools.islice(priced, count), patience, grace=1)

    def _newton(
        self,
        steps: Iterator[tuple[Candidate, float]],
        patience: int,
        grace: int,
        polish: float = POLISH,
    ) -> Progress:
        """Ends after `patience` steps without progress, or within `tol` after `grace` of them."""
        self._use("newton")
        least, idle, previous, self._settled = np.inf, 0, self.best.point, False
        with contextlib.suppress(mx.TooDense):
            for candidate, cost in steps:
                self._spent += cost
                residual, rank = self._offer(candidate), self.rank(candidate)
                least, idle = (rank, 0) if rank < 0.7 * least else (least, idle + 1)
                yield candidate.point, residual
                self._settled = self.newton_has_settled(previous, candidate, polish)
                if self._settled or idle > (grace if self._suffices else patience):
                    break
                previous = candidate.point
