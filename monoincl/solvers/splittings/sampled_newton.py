"""``M`` is the certain part plus a model of the sampled mean, which every draw refines.

First the model is the mean of a buffer of draws, and Newton steps solve it while the buffer grows.
Then a fresh batch B is drawn at each Y. It joins the model, and the forward correction is the
response to what the model failed to predict. So the answer is as accurate as the exact solution of
all draws, whatever the conditioning, for about the cost of making them.
"""

import numpy as np

from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Array
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.backward.damped_newton import DampedNewton, Move
from monoincl.solvers.driver import Stop
from monoincl.solvers.risfbf import Splitting, Step
from monoincl.solvers.rules.batch_sizes import next_batch, whole_blocks
from monoincl.solvers.sampling import statistics
from monoincl.solvers.sampling.batches import Sampler, require_finite
from monoincl.solvers.sampling.bias import CALLS, Bias
from monoincl.solvers.sampling.local_model import LocalModel
from monoincl.solvers.sampling.start import sampled_start
from monoincl.solvers.situation import Situation
from monoincl.solvers.stopping import runaway, sampled_monotonicity
from monoincl.solvers.stopping.existence import Refuted
from monoincl.solvers.stopping.stream import StreamJudge

_FIRST_DAMPING, _SLIGHT_DAMPING = 1e-3, 1e-9
# The model is fitted once its residual is this share of its noise: on the way, and at the end.
_ROUGH_FIT, _CLOSE_FIT = 0.5, 0.1
_FAST = 0.3  # a Jacobian is kept while each step shrinks the residual by this factor
_MOST_STEPS, _MOST_SETBACKS = 100, 12  # for one fit
_PATIENCE = 8  # steps without a fit, after which bands narrow all the same
_REVISITS = 100  # the buffer is evaluated with its kinks until it is one in this many draws
_RECEDING = 1.5  # a point that grows by this factor in one step is still on its way
_GROWTH = 4  # of the buffer
_PUSHES = 6  # on the way to a solution that is merely far, the push turns


class SampledNewton(Splitting):
    pieces = ("local_model",)

    def __init__(self, situation: Situation) -> None:
        self._run, self._program = run, program = situation.run, situation.run.program
        self._inspector = situation.inspector
        self._sampler = sampler = Sampler(run, stratify=situation.method.stratify)
        if names := [law.name for law in sampler.design.stratified]:
            self.remark = f"stratified: {', '.join(dict.fromkeys(names))}"
        self.start = sampled_start(situation, Sampler(run))
        run.best = Answer(self.start, 0 * self.start, sampled_value=np.nan)
        self._model, self._bias = LocalModel(sampler, self.start), Bias(sampler)
        damping = _SLIGHT_DAMPING if sampler.random.affine else _FIRST_DAMPING
        self._newton = DampedNewton(
            program, situation.solve_inner, damping, steady=bool(self._model.buffer.kinks)
        )
        self._judge, self._answer, self._ended = StreamJudge(self._model), run.best, ""
        self._revisits, self._is_streaming = 0, False
        self._seen_bias: Array | float = np.inf
        self.start = self._model.point
        self._begin_fit()
        self._grow(settings.FIRST_DRAWS_PER_ENTRY * self._model.buffer.coupling)

    def step(self, z: Array) -> Step | None:
        if self._ended == "sample_limit":
            raise Stop("sample_limit")
        if self._ended:
            return None
        model = self._model
        move = self._newton(
            z, model.point, model.table, model.slope, model.units, model.at, self._is_negligible
        )
        self.length, self.batch = 1 / self._newton.damping, 0
        model.move(move.point, move.table)
        residual = self._program.certain.V(move.point) + move.table[0, :-1] + move.element
        model.measure_rows(move.element)
        misfit = self._misfit(residual) if move.share == 1 else np.inf
        if not self._is_streaming:
            size = (
                self._model.relative(residual) + self._noise_size() if move.share == 1 else np.inf
            )
            self._answer = Answer(move.point, move.element, size, move.table[0, -1], settled=False)
        corrected = move.point
        if model.buffer.is_predicting:
            model.linearize(residual)
        elif self._is_fitted(move, misfit) and not self._newton.pinned.any():
            corrected = self._after_fit(move, residual)
        else:
            self._go_on(move, residual, misfit)
        return Step(move.point, model.point if corrected is move.point else corrected, self._answer)

    def finish(self, interrupted: bool) -> Answer:
        return self._judge.completed(self._answer)

    # --- Fitting the model

    def _begin_fit(self) -> None:
        self._steps = self._setbacks = self._pushes = 0
        self._misfits, self._distance = [np.inf], np.inf

    def _noise_size(self) -> float:
        """A buffer need not be fitted more closely than independent draws would be."""
        model = self._model
        measured = self._model.relative(statistics.spread(model.table[1:, :-1]))
        alone = self._model.relative(model.draws[:-1]) / np.sqrt(model.count)
        return max(measured, alone * (model.pooled is None), 1e-2 * self._run.tol, 1e-11)

    def _is_negligible(self, surprise: Array) -> bool:
        return (
            not self._model.buffer.is_analytic
            and self._model.relative(surprise) < self._noise_size() / 2
            or self._model.relative(surprise) < 1e-12
        )

    def _misfit(self, residual: Array) -> float:
        """The residual over the noise: row by row, and along the Newton step that each would cause.
        In a narrow valley only the second shows that the point is far off."""
        model, response = self._model, self._newton.inner.response
        misfit = self._model.relative(residual) / self._noise_size()
        if (
            response is None
            or not misfit < 1
            or not model.buffer.is_analytic
            or isinstance(model.slope, Factored)
        ):
            return misfit
        errors = model.table[1:4, :-1]
        noise = np.mean([abs(error @ response(error)) for error in errors])
        noise *= (
            self._noise_size() / max(self._model.relative(statistics.spread(errors)), 1e-100)
        ) ** 2
        floor = 1e-18 * (model.rows @ model.reach)
        return max(misfit, float(np.sqrt(abs(residual @ response(residual)) / (noise + floor))))

    def _is_fitted(self, move: Move, misfit: float) -> bool:
        model, buffer = self._model, self._model.buffer
        # Between two atoms that nearly tie, a closer fit takes many steps and gains little.
        is_final = model.pooled is not None and not buffer.bands_for_draws()
        aim = _CLOSE_FIT if is_final else _ROUGH_FIT
        if not buffer.is_analytic and model.pooled is None and self._setbacks > 2:
            # The mean of a few jumps is a staircase, on which no residual vanishes.
            aim = 2.0
        still = (np.abs(move.point - model.linearized_at) <= 1e-9 * model.reach).all()
        return misfit <= aim and (
            not move.is_damped or misfit <= 1e-3 * aim or still or self._steps > 10
        )

    def _go_on(self, move: Move, residual: Array, misfit: float) -> None:
        model, before = self._model, self._misfits[-1]
        self._steps += 1
        distance, earlier = runaway.distance(model), self._distance
        self._distance, is_growing = distance, distance > _RECEDING * earlier
        if is_growing and not (self._is_streaming or model.buffer.kinks or self._bias):
            # The last fit was none, and the noise that was measured there does not hold here.
            model.forget_draws()
        is_travelling = move.is_damped or is_growing
        self._setbacks += not (misfit < 0.9 * min(self._misfits) or is_travelling)
        self._setbacks -= misfit < 0.5 * min(self._misfits) and self._setbacks > 0
        self._misfits.append(misfit)
        far = distance > 1
        evidence = runaway.ray_evidence(model, residual) if move.share == 1 else None
        self._pushes += evidence is not None
        # Multipliers that have run off are held, so that the point can go where it misses least.
        self._newton.pinned = model.priced & far & (runaway.sizes(model) > 1)
        if (
            self._newton.pinned.any()
            and move.share == 1
            and residual @ (move.point * model.priced) > 0
        ):
            self._restart()
            return
        limit = _MOST_SETBACKS * (3 if model.buffer.kinks else 1)
        if self._pushes >= _PUSHES or self._steps > _MOST_STEPS or self._setbacks > limit:
            # A rare draw may close a ray, and a larger sample is smoother.
            if self._grow(
                max(_GROWTH * model.buffer.count, settings.LEAST_DRAWS * far),
                far=far,
                most=2 * settings.LEAST_DRAWS,
            ):
                return
            self._inspect()
            if evidence is not None:
                raise Refuted(evidence)
            self._ended = "stalled" if self._run.draws_left else "sample_limit"
            if far or not self._is_streaming and not self._answer.residual < settings.NEAR * 10:
                self._answer = Answer(self.start, 0 * self.start, sampled_value=np.nan)
            return
        is_frozen = model.pooled is not None and not model.buffer.is_analytic
        if misfit < _FAST * before or self._sampler.random.affine or is_frozen:
            return
        model.buffer.observe(move.target)
        if self._steps % _PATIENCE == 0 and model.pooled is None:
            # A wide band can make a constraint look infeasible.
            model.buffer.measure_bands(move.point, frozen=False)
            if model.buffer.narrow(to_vertex=model.has_prices):
                model.center_thresholds()
                model.linearize(None, choose=False)
                return
        model.center_thresholds()
        model.linearize(residual if move.share == 1 else None)

    def _restart(self) -> None:
        self._return_to_start()
        self._newton.pinned = self._newton.pinned & False
        self._model.forget_draws()
        self._model.linearize(None)

    def _return_to_start(self) -> None:
        model, self._newton.damping = self._model, _FIRST_DAMPING
        assert model.first is not None
        model.point, model.units = self.start, model.first.units

    def _grow(self, count: float, *, far: bool = False, most: float = np.inf) -> bool:
        model, buffer = self._model, self._model.buffer
        if self._sampler.random.simulators:
            most = buffer.wanted(1)
        room = min(buffer.largest, buffer.count + self._run.draws_left, most)
        count = whole_blocks(self._sampler, count, room)
        if (
            count <= 1.2 * buffer.count
            and count < buffer.count + self._run.draws_left
            or count <= buffer.count
        ):
            return False
        buffer.grow(count)
        model.forget_draws()
        if far and not self._newton.pinned.any():
            self._return_to_start()
        model.buffer.measure_bands(model.point, frozen=False)
        model.linearize(None, choose=False)
        self._begin_fit()
        return True

    def _after_fit(self, move: Move, residual: Array) -> Array:
        """Refine the model, by narrower bands, a larger buffer or a fresh batch. Returns X."""
        model, buffer, point = self._model, self._model.buffer, move.point
        self._begin_fit()
        if model.pooled is None or buffer.bands_for_draws():
            buffer.measure_bands(point, frozen=model.pooled is not None, fitted=True)
        if model.pooled is None:
            if buffer.narrow(to_vertex=False):
                model.linearize(residual, choose=False)
                return point
            moving = (move.element == 0) | ~self._program.certain.T.in_box & (point != 0)
            wanted = buffer.wanted(max(int(moving.sum()), 1))
            steady = self._sampler.random.affine or wanted < 2 * _GROWTH**2 * buffer.count
            if self._grow(wanted if steady else _GROWTH * buffer.count):
                return point
        if buffer.narrow(to_vertex=True):
            model.linearize(residual, choose=False)
            return point
        if model.pooled is None and not self._sampler.random.affine:
            # The error bars need the Jacobian at the answer.
            model.linearize(residual, choose=False)
        if model.pooled is None:
            self._newton.damping = min(self._newton.damping, _SLIGHT_DAMPING)
            model.add_buffer()
            self._bias.measure(point)
            if not self._bias:
                return point
        if buffer.kinks and model.count < _REVISITS * buffer.count:
            # The buffer's own draws show how well the smoothed model has carried them here.
            before = model.table[0, :-1]
            model.add_buffer()
            residual = residual + model.table[0, :-1] - before
            self._revisits += 1
            if self._model.relative(residual) > 3 * self._noise_size() and self._revisits % 6:
                return point
        self._conclude(move, residual)
        return point if self._run.would_solve(self._answer) else self._draw(point)

    # --- Streaming fresh draws

    def _conclude(self, move: Move, residual: Array) -> None:
        count, self._is_streaming = self._model.count, True
        bias = np.minimum(self._bias.of_batch(count), self._seen_bias) if self._bias else 0.0
        self._answer = self._judge.answer(move.point, move.element, residual, bias)
        if self._run.would_solve(self._answer) or not self._run.draws_left:
            self._inspect()

    def _draw(self, point: Array) -> Array:
        model, shortfall = self._model, self._judge.shortfall(self._answer)
        self.batch = next_batch(self._sampler, model.count, shortfall, doubling=bool(self._bias))
        if not self.batch:
            self._ended = "sample_limit"
            return point
        before = model.table[0, :-1]
        if self._bias:
            # Earlier batches are more biased than the latest, so each replaces those before it.
            batch = require_finite(self._sampler.fresh(point, self.batch, CALLS))
            model.replace_draws(batch)
            # A bias that shrinks faster than assumed shows in how little the batches differ.
            change = np.abs(batch.mean[:-1] - before) + model.draws[:-1] / np.sqrt(self.batch)
            self._seen_bias = change / (np.sqrt(2) - 1)
        else:
            bands = model.buffer.bands_for_draws()
            batch = require_finite(self._sampler.fresh(point, self.batch, bands=bands))
            model.add_batch(batch)
        response = self._newton.inner.response
        return point if response is None else point + response(model.table[0, :-1] - before)

    def _inspect(self) -> None:
        sampled_monotonicity.inspect(self._inspector, self._model)
