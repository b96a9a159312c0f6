"""The residual of a method's output, by the stopping rules of ``"auto"``.

Those rules judge a point together with an element of ``T`` there. An average, or a point outside
the constraints, comes with none. So the rule is put to its image under a forward-backward step,
and the way from the point to that image counts as well.
"""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers import settings
from monoincl.solvers.answer import Answer
from monoincl.solvers.costs import Costs
from monoincl.solvers.driver import Run
from monoincl.solvers.sampling import statistics
from monoincl.solvers.sampling.batches import Sampler
from monoincl.solvers.splittings.averaging import sample_scale
from monoincl.solvers.stopping.first_order_regret import assessed
from monoincl.solvers.stopping.regret import exact_regret
from monoincl.solvers.stopping.residual import LocalScale, backward
from monoincl.solvers.stopping.sampled_residual import SampledResidual, probed_sizes

_PROBES = 32


def unmeasured(point: Array) -> Answer:
    return Answer(point, np.zeros(point.size), sampled_value=np.nan, value_error=np.nan)


def _displacement(local: LocalScale, point: Array, image: Array, visited: list[Array]) -> Array:
    """Relative to each entry's size. Near zero, to that of the data or of `visited`, if less."""
    met = max(np.sqrt(np.mean((other / local.units) ** 2)) for other in [point, image, *visited])
    floor = 0.01 * min(local.size(image), met) * local.units
    return np.abs(point - image) / np.maximum(np.abs(image) + floor, 1e-300)


def _summary(relative: Array) -> float:
    return float(np.max([np.sqrt(np.mean(relative**2)), relative.max() / 100]))


def _largest(*measures: float) -> float:
    return max(measures) if np.isfinite(measures).all() else np.inf


class ExactJudge:
    """`visited` are points that show on what scale the method moves."""

    def __init__(self, run: Run, visited: list[Array]) -> None:
        self._run, self._certain, self._visited = run, run.program.certain, visited
        self.first = LocalScale(self._certain, visited[0])
        self._costs = Costs(self.first, newton=True)

    def __call__(self, point: Array) -> Answer:
        certain, local = self._certain, self.first
        if not certain.affine or local.jacobian is None:
            local = LocalScale(certain, point, local)
        steps = local.units**2
        image = backward(certain, point - steps * certain.V(point), steps)
        moved = _displacement(local, point, image.point, self._visited)
        residual = _largest(local.judge(image), _summary(moved))
        if not (self._run.has_regret and residual < settings.NEAR):
            return Answer(point, image.element, residual)
        objective = self._run.program.objective
        newton = residual <= self._run.tol and self._costs.newton < settings.SIDE_CHECK
        regret, size = exact_regret(local, image, objective, newton=newton)
        if objective is not None:
            regret += abs(np.nan_to_num(objective(point) - objective(image.point), nan=np.inf))
        return Answer(point, image.element, residual, regret=regret, value_size=size)


def judge_sampled(
    sampler: Sampler, point: Array, count: int, visited: list[Array]
) -> tuple[Answer, float]:
    """On `count` fresh draws, and a few more for the scales. Also the noise of a single draw."""
    certain = sampler.run.program.certain
    batch = sampler.fresh(point, count, _PROBES)
    value = certain.V(point) + batch.mean[:-1]
    if not np.isfinite(value).all():
        return unmeasured(point), 0.0
    steps = sample_scale(sampler, point, _PROBES)[0].units ** 2
    image = certain.T(point - steps * value, steps)
    residual = (point - image) / steps
    element = residual - value

    parts = sampler.kept(_PROBES, 8)
    sizes = probed_sizes(sampler, parts, point)
    measure = SampledResidual(sizes, point, element, batch.deviations)
    # The way to the image is noisy. It matters where T's element, taken there, bears the row.
    borne = np.abs(element) / measure.rows
    moved = borne * np.minimum(_displacement(sizes.local, point, image, visited), 1.0)
    rounding = 4e-16 * np.abs(point) / steps
    known = _largest(measure.known(np.abs(residual) + rounding), _summary(moved))
    noise = measure.noise(1)
    bound = _largest(known + noise / np.sqrt(count), statistics.unseen_events(count))
    error = statistics.spread(batch.deviations)[-1] / np.sqrt(count)
    answer = Answer(point, element, bound, batch.mean[-1], error)
    if bound <= sampler.run.tol:
        answer = assessed(sampler, answer, residual, measure, count)
    return answer, noise
