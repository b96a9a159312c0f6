"""The residual of a method's output, by the stopping rules of ``"auto"``.

Those rules judge a point together with an element of ``T`` there. An average, or a point outside
the constraints, comes with none. So the rule is put to its image under a forward-backward step,
and the way from the point to that image counts as well.
"""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.program.program import Deterministic
from monoincl.solvers.driver import Answer
from monoincl.solvers.gauge import Gauge, backward
from monoincl.solvers.sampled import statistics
from monoincl.solvers.sampled.averaging import sample_gauge
from monoincl.solvers.sampled.batches import Sampler
from monoincl.solvers.sampled.yardstick import Yardstick, probed_sizes

_PROBES = 32


def unmeasured(point: Array) -> Answer:
    return Answer(point, np.zeros(point.size), sampled_value=np.nan, value_error=np.nan)


def _displacement(gauge: Gauge, point: Array, image: Array, visited: list[Array]) -> Array:
    """Relative to each entry's size. Near zero, to that of the data or of `visited`, if less."""
    met = max(np.sqrt(np.mean((other / gauge.units) ** 2)) for other in [point, image, *visited])
    floor = 0.01 * min(gauge.size(image), met) * gauge.units
    return np.abs(point - image) / np.maximum(np.abs(image) + floor, 1e-300)


def _summary(relative: Array) -> float:
    return float(np.max([np.sqrt(np.mean(relative**2)), relative.max() / 100]))


def _largest(*measures: float) -> float:
    return max(measures) if np.isfinite(measures).all() else np.inf


class ExactJudge:
    """`visited` are points that show on what scale the method moves."""

    def __init__(self, certain: Deterministic, visited: list[Array]) -> None:
        self._certain, self._visited = certain, visited
        self.first = Gauge(certain, visited[0])

    def __call__(self, point: Array) -> Answer:
        certain, gauge = self._certain, self.first
        if not certain.affine or gauge.jacobian is None:
            gauge = Gauge(certain, point, gauge)
        steps = gauge.units**2
        image = backward(certain, point - steps * certain.V(point), steps)
        moved = _displacement(gauge, point, image.point, self._visited)
        residual = _largest(gauge.judge(image), _summary(moved))
        return Answer(point, image.element, residual)


def judge_sampled(
    sampler: Sampler, point: Array, count: int, visited: list[Array]
) -> tuple[Answer, float]:
    """On `count` fresh draws, and a few more for the scales. Also the noise of a single draw."""
    certain = sampler.run.program.certain
    batch = sampler.fresh(point, count, _PROBES)
    value = certain.V(point) + batch.mean[:-1]
    if not np.isfinite(value).all():
        return unmeasured(point), 0.0
    steps = sample_gauge(sampler, point, _PROBES)[0].units ** 2
    image = certain.T(point - steps * value, steps)
    residual = (point - image) / steps
    element = residual - value

    parts = sampler.kept(_PROBES, 8)
    sizes = probed_sizes(sampler, parts, point)
    yardstick = Yardstick(sizes, point, element, batch.deviations)
    # The way to the image is noisy. It matters where T's element, taken there, bears the row.
    borne = np.abs(element) / yardstick.rows
    moved = borne * np.minimum(_displacement(sizes.gauge, point, image, visited), 1.0)
    rounding = 4e-16 * np.abs(point) / steps
    known = _largest(yardstick.known(np.abs(residual) + rounding), _summary(moved))
    noise = yardstick.noise(1)
    bound = _largest(known + noise / np.sqrt(count), statistics.unseen_events(count))
    error = statistics.spread(batch.deviations)[-1] / np.sqrt(count)
    return Answer(point, element, bound, batch.mean[-1], error), noise
