"""``M`` is the mean over kept draws whose equilibria are regularized by a vanishing ``ε z``.

Where many draws have several equilibria at once, as when capacity equals a fixed demand, their mean
force jumps. Tikhonov's term turns the jump into a ramp of width ε, and the place on that ramp picks
one equilibrium in each draw. So a solution of the regularized model has prices that support its
first stage. Newton steps follow these solutions as ε falls, and the answer keeps the last ε.
"""

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.numerics import complementarity
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.equilibrium import Regularization
from monoincl.program.program import Program
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.driver import Run
from monoincl.solvers.risfbf import Splitting, Step
from monoincl.solvers.rules.batch_sizes import whole_blocks
from monoincl.solvers.sampling import statistics
from monoincl.solvers.sampling.batches import Estimate, Sampler, joined, rows_of
from monoincl.solvers.sampling.equilibria import DrawEquilibria
from monoincl.solvers.situation import Situation

_FALL = 10  # of ε from one level to the next
_FIRST_LEVEL, _LAST_LEVEL = 1, 7  # a narrower ramp would be lost in the rounding of a draw
# Here the ramps of single draws still overlap, so the slope is that of the true mean.
_SMOOTH_LEVEL = 3
_FIRST_DRAWS, _GROWTH, _MOST_ENTRIES = 1024, 4, 300
_MOST_STEPS, _MOST_TRIALS = 60, 40  # for one level, and along one line
_CLOSE_FIT, _ROUGH_FIT, _PATIENCE = 0.02, 0.25, 4  # shares of `tol`, before and after some steps
_WIDTH = 1e-2  # of a difference, as a share of the ramp
_SLOPE_ROUNDING = 1e-12  # over ε²: a damping that hides the rounding of those differences
_OVERSHOOT = 0.2  # of the first slope along a line: the slope at which a search ends
_ON_RAMP = 0.02  # of a row: the change in a draw's force that halving ε makes there
_LEAST_DAMPING = _SLIGHT = 1e-8
_PROGRESS = 0.8  # of the residual, in a step that has no safeguard
_STILL = 0.1  # of a ramp's width
_BAND = 10  # times ε: the share of a CVaR's losses over which its step is rounded off
_SMALL = 1e-2  # of the largest entry's work: the least that counts as an entry's size


def can_regularize(run: Run) -> bool:
    program, wanted = run.program, run.method.local_model and run.method.step is None
    assert program.random is not None
    if not (wanted and run.tol) or program.random.simulators or program.size > _MOST_ENTRIES:
        return False
    return program.certain.T.polyhedron is not None and run.draws_left >= 4 * _FIRST_DRAWS


def has_equilibria(program: Program) -> bool:
    return DrawEquilibria.of(program) is not None


def may_lie_on_a_jump(situation: Situation) -> bool:
    """A likely jump is looked for first, since the other routes are slow to settle on one."""
    run = situation.run
    if situation.taken or (equilibria := DrawEquilibria.of(run.program)) is None:
        return False
    stage = equilibria.outcome.stage
    is_likely = stage.is_linear_program or stage.is_singular(equilibria.some_theta(run.start))
    return is_likely and can_regularize(run)


def search_for_a_jump(situation: Situation) -> Splitting:
    equilibria = DrawEquilibria.of(situation.run.program)
    assert equilibria is not None
    return RegularizedDraws(situation.run, equilibria, situation.start, only_kinks=True)


class RegularizedDraws(Splitting):
    """With `only_kinks`, the leg ends as soon as the solution proves to lie on no jump.

    Its own vector `w` holds the point and then the multipliers of the rows of ``T``.
    """

    def __init__(
        self, run: Run, equilibria: DrawEquilibria, start: Array, *, only_kinks: bool = False
    ) -> None:
        self._run, self._equilibria, self._only_kinks = run, equilibria, only_kinks
        self._certain, self._size, self._before = run.program.certain, start.size, run.best
        shape = self._certain.T.polyhedron
        assert shape is not None
        self._links, self._offset = mx.dense(shape.rows), shape.offset
        self._lower, self._upper = map(
            np.concatenate, zip(shape.bounds, shape.dual_bounds, strict=True)
        )
        self._w = np.clip(np.append(start, 0 * shape.offset), self._lower, self._upper)
        self.start = self._w[: self._size]
        self._read = np.append(equilibria.random.inputs(), np.zeros(shape.offset.size, bool))
        self._deciding = np.append(equilibria.deciding(), np.zeros(shape.offset.size, bool))
        self._sampler = Sampler(run, stratify=run.method.stratify)
        self._parts = self._sampler.packed(self._sampler.kept(_FIRST_DRAWS))
        self._few = rows_of(
            joined([d for p in self._parts for d in p.draws or ()]), 0, _FIRST_DRAWS
        )
        self._count, self._level, self._steps, self._damping = _FIRST_DRAWS, _FIRST_LEVEL, 0, 1.0
        self._path: dict[int, Array] = {}  # the solution at each level
        self._earlier: dict[int, Array] = {}  # likewise, for fewer draws
        self._reach, self._is_resized = np.ones(self._w.size), False
        self._units: Array | None = None
        self._answer: Answer | None = None

    @property
    def _weight(self) -> float:
        return float(_FALL) ** -self._level

    @property
    def _regularization(self) -> Regularization | None:
        return None if self._units is None else Regularization(self._weight, self._units)

    def step(self, z: Array) -> Step | None:
        try:
            if self._units is None:
                self._measure_units()
                self._enter(_FIRST_LEVEL, self._w)
            goes_on = self._advance()
        except (SecondStageFailure, mx.TooDense, np.linalg.LinAlgError):
            return None
        point = self._w[: self._size]
        return Step(point, point, self._answer) if goes_on else None

    def finish(self, interrupted: bool) -> Answer:
        if not interrupted:
            return self._before
        point = self._w[: self._size]
        so_far = Answer(point, 0 * point, sampled_value=np.nan, selection=self._regularization)
        return self._answer or so_far

    # --- The path

    def _advance(self) -> bool:
        """One Newton step, or else the move to the next level. False gives up."""
        if not self._misfit() <= (_CLOSE_FIT if self._steps < _PATIENCE else _ROUGH_FIT):
            self._steps += 1
            if self._steps > _MOST_STEPS or not self._misfit() < np.inf:
                return False
            self._newton_step()
            return True
        self._steps, self._path[self._level] = 0, self._w
        if not self._is_resized:
            # The start's prices may be at their caps, and so of another size.
            self._is_resized = True
            self._measure_units()
            self._enter(self._level, self._w)
        elif self._level == _LAST_LEVEL:
            return self._conclude_or_grow()
        elif self._only_kinks and not self._earlier and not self._is_on_kink():
            self.remark = "it does not"
            return False
        else:
            self._enter(self._level + 1, self._predicted(self._level + 1))
        return True

    def _misfit(self) -> float:
        return float(np.abs(self._residual() / self._rows).max() / self._run.tol)

    def _predicted(self, level: int) -> Array:
        """On a ramp the solution is affine in ε. A path with fewer draws shows its first slope."""
        if level - 2 in self._path:
            return self._w + (self._w - self._path[level - 2]) / _FALL
        if self._earlier:
            return self._w + self._earlier[level] - self._earlier[level - 1]
        return self._w

    def _enter(self, level: int, w: Array) -> None:
        self._level, w = level, np.clip(w, self._lower, self._upper)
        if level <= _SMOOTH_LEVEL and not self._earlier:
            assert self._regularization is not None
            share = _BAND * self._weight
            self._equilibria.round_off_steps(
                w[: self._size], self._few, self._regularization, share
            )
        self._go_to(w)

    def _measure_units(self) -> None:
        stage = self._equilibria.outcome.regularized(self._regularization).stage
        self._units = stage.natural_units(self._equilibria.thetas(self._w[: self._size], self._few))

    def _is_on_kink(self) -> bool:
        """A vertex of the sample has a draw on a ramp for each entry. A jump has more."""
        assert self._units is not None
        point, halved = self._w[: self._size], Regularization(self._weight / 2, self._units)
        changes = self._equilibria.each(point, self._few, halved) - self._each
        on_ramp = (np.abs(changes) > _ON_RAMP * self._rows[: self._size]).any(axis=1)
        return self._level < _SMOOTH_LEVEL or bool(on_ramp.sum() > 2 * self._read.sum())

    def _conclude_or_grow(self) -> bool:
        if self._earlier:
            self._answer = self._conclusion()
            if self._run.would_solve(self._answer):
                return True
        least = settings.LEAST_DRAWS if self._run.options.tol is None else 0
        random, wanted = self._equilibria.random, max(_GROWTH * self._count, least)
        room = min(self._count + self._run.draws_left, settings.MOST_FLOATS / random.floats)
        if (count := whole_blocks(self._sampler, wanted, room)) <= self._count:
            return False
        self._parts = self._sampler.packed(self._parts + self._sampler.kept(count - self._count))
        self._count, self._earlier, self._path = count, self._earlier | self._path, {}
        self._enter(_SMOOTH_LEVEL, self._earlier[_SMOOTH_LEVEL])
        self._smooth_slopes = self._slopes()
        # Where kinks fix every entry, more draws change only the place on the last ramp.
        is_fixed = self._stays_on_ramps()
        level = _LAST_LEVEL if is_fixed else _SMOOTH_LEVEL + 1
        self._enter(level, self._earlier[level])
        return True

    def _stays_on_ramps(self) -> bool:
        """Whether the new draws move the solution by much less than a ramp's width."""
        (move,) = self._moves(self._smooth_slopes, self._value[None], _LEAST_DAMPING)
        return bool((np.abs(move) <= _STILL * self._weight * self._reach)[self._deciding].all())

    # --- The model at one level

    def _values(self, w: Array) -> tuple[Array, Estimate]:
        point, multipliers = w[: self._size], w[self._size :]
        kernels = self._equilibria.kernels(self._regularization)
        (estimate,) = self._sampler.again(self._parts, [point], bands=kernels)
        forces = self._certain.V(point) + estimate.mean[:-1] + multipliers @ self._links
        return np.append(forces, self._offset - self._links @ point), estimate

    def _go_to(self, w: Array, known: tuple[Array, Estimate] | None = None) -> None:
        self._w, (self._value, self._estimate) = w, known or self._values(w)
        point, links = w[: self._size], np.abs(self._links)
        self._each = self._equilibria.each(point, self._few, self._regularization)
        sizes = np.maximum(np.abs(w), _SMALL * self._reach)
        reach, multipliers = sizes[: self._size], sizes[self._size :]
        forces = self._equilibria.row_sizes(point, self._each, reach) + multipliers @ links
        rows = np.append(forces, np.abs(self._offset) + links @ reach)
        work = (np.abs(w) * rows).max()
        self._rows = np.where(rows > 0, rows, (work or 1.0) / self._reach)
        if work > 0:
            self._reach = np.maximum(np.abs(w), _SMALL * work / self._rows)

    def _residual(self) -> Array:
        return self._projected(self._w, self._value)

    def _projected(self, w: Array, value: Array) -> Array:
        return value * ~((w <= self._lower) & (value > 0) | (w >= self._upper) & (value < 0))

    def _slopes(self) -> Array:
        size, point = self._size, self._w[: self._size]
        slopes = np.zeros((self._w.size, self._w.size))
        slopes[:size, :size] = mx.dense(mx.finite_part(self._certain.jacobian(point)))
        slopes[:size, size:], slopes[size:, :size] = self._links.T, -self._links
        for entry in np.flatnonzero(self._read):
            ramp = self._weight if self._deciding[entry] else _FALL**-_SMOOTH_LEVEL
            moved, width = self._w.copy(), _WIDTH * ramp * self._reach[entry]
            moved[entry] += width if moved[entry] + width <= self._upper[entry] else -width
            change = (self._values(moved)[0] - self._value) / (moved[entry] - self._w[entry])
            slopes[:, entry] = change
        return slopes

    def _moves(
        self, slopes: Array, values: Array, damping: Array | float, *, monotone: bool = False
    ) -> Array:
        """For each row of `values`, the solution of the damped linear model within the bounds."""
        units = np.sqrt(self._reach / self._rows)
        matrix = slopes * np.outer(units, units) + np.diag(damping + 0 * units)
        if monotone:
            matrix -= min(np.linalg.eigvalsh(matrix + matrix.T)[0], 0.0) * np.eye(units.size)
        lower, upper = ((side - self._w) / units for side in (self._lower, self._upper))
        moves, _ = complementarity.solve_batch(matrix[None], values * units, lower, upper)
        exact = np.where(moves <= lower, self._lower, self._upper) - self._w
        return np.where((lower < moves) & (moves < upper), moves * units, exact)

    def _newton_step(self) -> None:
        slopes, floor = self._slopes(), _SLOPE_ROUNDING / self._weight**2 * self._deciding
        damping = self._damping + floor
        (plain,) = self._moves(slopes, self._value[None], damping)
        (move,) = self._moves(slopes, self._value[None], damping, monotone=True)
        # With a CVaR the slopes are not monotone, and the safe step converges slowly.
        if not np.allclose(plain, move, rtol=_OVERSHOOT, atol=0) and self._improves(plain):
            self._damping = max(self._damping / _FALL, _LEAST_DAMPING)
            return
        element = -(self._value + slopes @ move + damping * self._rows / self._reach * move)
        is_held = (move == self._lower - self._w) | (move == self._upper - self._w)
        length = self._search(move, element * is_held)
        if length == 1:
            self._damping = max(self._damping / _FALL, _LEAST_DAMPING)
        else:
            self._damping = min(2 * self._damping, 1.0)

    def _improves(self, move: Array) -> bool:
        """Make the move if it shrinks the residual."""
        w = np.clip(self._w + move, self._lower, self._upper)
        found = self._values(w)
        before, after = self._residual(), self._projected(w, found[0])
        if np.linalg.norm(after / self._rows) <= _PROGRESS * np.linalg.norm(before / self._rows):
            self._go_to(w, found)
            return True
        return False

    def _search(self, move: Array, element: Array) -> float:
        """Go to where ``⟨V + element, move⟩`` turns positive, which is on the first ramp that is
        steep enough. It rises along the line, since V is monotone."""
        first = abs((self._value + element) @ move)
        short, long, length = 0.0, 1.0, 1.0
        for trial in range(_MOST_TRIALS):
            w = np.clip(self._w + length * move, self._lower, self._upper)
            found = self._values(w)
            slope = (found[0] + element) @ move
            # Past a high ramp the slope may be slight beside the first, and yet far from zero.
            forces = np.abs(found[1].mean[:-1]) @ np.abs(move[: self._size])
            is_far_enough = length == 1 or slope >= (_OVERSHOOT - 1) * first
            if is_far_enough and slope <= _OVERSHOOT * min(first, forces + _SLIGHT * first):
                break
            short, long = (length, long) if slope < 0 else (short, length)
            if trial + 1 < _MOST_TRIALS:
                length = (short + long) / 2 if short else long / _FALL
        self._go_to(w, found)
        return length

    def _conclusion(self) -> Answer:
        size, estimate, residual = self._size, self._estimate, self._residual()
        # Stratified replicates may all agree by chance, where one draw in each could differ.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], estimate.errors[:, :-1].shape)
        noise = estimate.errors[:, :-1] + signs * self._each.std(axis=0) / self._count
        errors = np.pad(noise, ((0, 0), (0, self._offset.size)))
        noisy = max(int(noise.any(axis=0).sum()), 1)
        relative = statistics.norm_quantile(errors / self._rows) / np.sqrt(noisy)
        held = self._value - residual
        pushes = np.vstack([errors, residual])
        moves = self._moves(self._smooth_slopes, held + pushes, _LEAST_DAMPING)
        regret = statistics.quadratic_quantile(errors @ moves[:-1].T) + abs(residual @ moves[-1])
        changes = -(errors + moves[:-1] @ self._smooth_slopes.T) * (held != 0)
        return Answer(
            self._w[:size],
            self._w[size:] @ self._links - held[:size],
            relative + np.abs(residual / self._rows).max(),
            sampled_value=estimate.mean[-1],
            value_error=float(statistics.spread(estimate.errors[:, -1])),
            errors=lambda: (moves[:-1] + moves[-1])[:, :size],
            regret=regret,
            value_size=float(self._rows @ np.abs(self._w)),
            settled=self._run.options.tol is not None or self._count >= settings.LEAST_DRAWS,
            element_errors=moves[:-1, size:] @ self._links + changes[:, :size],
            selection=self._regularization,
        )
