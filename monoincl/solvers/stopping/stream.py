"""What the draws so far say of a point, and how many more it would take to call it solved."""

from dataclasses import replace

import numpy as np

from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Array, Matrix
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.sampling import statistics
from monoincl.solvers.sampling.local_model import LocalModel
from monoincl.solvers.stopping.sampled_regret import Noise, with_regret
from monoincl.solvers.stopping.verdict import allowed_regret

_WORST_ROW = 10  # one row may be off by this many times what all may be
_FEWEST_REPLICATES = 4
_KRYLOV_REPLICATES = 10  # each costs a Krylov solve
_MOST_FITTED = 0.5  # entries for each draw, beyond which the draws' noise tells nothing
_SLOPE_LIFE = 4  # a Jacobian of kinks serves the error bars until the draws have grown so much
# In many dimensions the bound is close to the loss itself, so we aim at this share of the promise.
_AIM = 0.5


class StreamJudge:
    def __init__(self, model: LocalModel) -> None:
        self._model, self._run = model, model.sampler.run
        self._noise: Noise | None = None
        self._slope: tuple[int, Matrix] | None = None

    def answer(self, point: Array, element: Array, residual: Array, bias: Array | float) -> Answer:
        """With its regret, if that is cheap or could end the solve."""
        run, model, count = self._run, self._model, self._model.count
        errors = model.errors()
        if isinstance(model.slope, Factored):
            errors = errors[:_KRYLOV_REPLICATES]
        noise = statistics.norm_quantile(errors[:, :-1] / model.rows) / np.sqrt(model.noisy_rows)
        worst = np.abs(residual / model.rows).max() / _WORST_ROW
        known = max(model.relative(residual), worst) + model.relative(bias)
        bound = max(known + noise, statistics.unseen_events(count))
        if self._slope is None or (count >= _SLOPE_LIFE * self._slope[0] and model.buffer.kinks):
            self._slope = count, model.slope_for_errors(point)
        answer = Answer(
            point, element, bound, model.value(), settled=self._has_enough, slope=self._slope[1]
        )
        answer = replace(answer, atom_bands=model.buffer.bands_for_draws())
        self._noise, fitted = None, model.buffer.coupling / count
        if len(errors) < _FEWEST_REPLICATES or fitted > _MOST_FITTED:
            return answer
        draws = np.maximum(model.draws, statistics.spread(errors) * np.sqrt(count))
        self._noise = Noise(
            residual, errors, draws, model.units, model.reach, model.rows, 1 / (1 - fitted)
        )
        if bound > run.tol and point.size > settings.ALWAYS_ASSESSED:
            return answer
        answer = self.completed(answer)
        if run.draws_left and (answer.value_bias or 0) > _AIM * self._allowed(answer):
            return replace(answer, settled=False)
        return answer

    def completed(self, answer: Answer) -> Answer:
        """The latest answer, with its regret and its error bars."""
        if self._noise is None or answer.slope is None:
            return answer
        if answer.errors is None:
            answer = with_regret(self._run.program, answer, self._noise)
            smoothing = self._model.buffer.smoothing * float(self._noise.draws[-1])
            answer = replace(answer, regret=answer.regret + smoothing)
        return replace(answer, settled=self._has_enough)

    def shortfall(self, answer: Answer) -> float:
        """By what factor independent draws would have to grow."""
        if not (tol := self._run.tol):
            return np.inf
        miss = max(answer.residual / tol, answer.miss / (settings.SAMPLED_MISS * tol))
        losses = np.array([answer.regret, (answer.value_bias or 0) / _AIM]) / self._allowed(answer)
        draws = 0.0 if self._has_enough else settings.LEAST_DRAWS / self._model.count
        return float(np.nanmax([miss**2, *losses, draws]))

    @property
    def _has_enough(self) -> bool:
        """A few draws may miss a rare event, so they serve only a `tol` that was asked for."""
        model = self._model
        is_asked = bool(self._run.options.tol and model.draws.any())
        return model.count >= settings.LEAST_DRAWS or bool(model.random.simulators) or is_asked

    def _allowed(self, answer: Answer) -> float:
        return allowed_regret(answer.value_size, self._run.tol, sampled=True)
