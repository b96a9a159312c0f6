"""``L`` and ``μ``: from structure where they can be proved, and from probes otherwise."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, svds

from monoincl.graph.external import BlackBox, MatrixFree
from monoincl.graph.products import Product
from monoincl.graph.tape import Tape
from monoincl.graph.wiring import Wiring
from monoincl.numerics import matrices as mx
from monoincl.numerics import spectra
from monoincl.numerics.matrices import Array
from monoincl.program.interior import interior_point
from monoincl.program.program import Program

_DRAWS = 4096
_SIMULATIONS = 64
_LARGEST_PROBED = 400
# Lanczos and probes approach a norm from below.
_MARGIN = 1.02


class Constant(float):
    """A number with its `origin`: "proved", "estimated" or "declared"."""

    origin: str

    def __new__(cls, value: float, origin: str = "estimated") -> Constant:
        constant = super().__new__(cls, value)
        constant.origin = origin
        return constant


class Constants:
    """`draws` counts the draws that their estimation has taken."""

    def __init__(self, program: Program) -> None:
        self.program, self.draws = program, 0
        self._probed: tuple[float, float] | None = None

    def lipschitz(self) -> Constant:
        program, random = self.program, self.program.random
        bound, origin = _tape_bound(program.certain.tape)
        if random is not None:
            declared = [simulator.oracle.lipschitz for simulator in random.simulators]
            if random.tape.inputs().any() or None in declared:
                bound = np.inf
            elif declared:
                bound, origin = bound + sum(filter(None, declared)), "declared"
        return Constant(bound, origin) if bound < np.inf else Constant(_MARGIN * self._probe()[0])

    def strong_monotonicity(self) -> Constant:
        program, tape = self.program, self.program.certain.tape
        in_resolvent = program.certain.T.strong_monotonicity
        origin = "declared" if in_resolvent and not program.convex_but_for_linear else "proved"
        noise_only = program.random is None or not program.random.inputs().any()
        try:
            if noise_only and tape.affine:
                linear = program.certain.jacobian(np.zeros(program.size))
            elif noise_only and program.convex_but_for_linear:
                link = tape.output.links.get(0)
                linear = link.matrix if link else np.zeros((1, 1))
            else:
                raise mx.TooDense
        except mx.TooDense:
            return Constant(max(self._probe()[1], 0.0) + in_resolvent)
        least = spectra.least_symmetric_bound(linear)
        return Constant(max(least + in_resolvent, 0.0), origin)

    def _probe(self) -> tuple[float, float]:
        """The largest and least slopes near an interior point, on common draws."""
        if self._probed is None:
            rng = np.random.default_rng(0)
            function = self._fixed_sample(rng)
            count = 1 if self.program.affine else 4
            with np.errstate(all="ignore"):
                points = [interior_point(self.program.certain.T, s, rng) for s in (1, 0.01, 0.1, 3)]
                found = [_slopes(function, point, rng) for point in points[:count]]
            finite = [pair for pair in found if np.isfinite(pair).all()] or [(np.inf, 0.0)]
            self._probed = max(pair[0] for pair in finite), min(pair[1] for pair in finite)
        return self._probed

    def _fixed_sample(self, rng: np.random.Generator) -> Callable[[Array], Array]:
        certain, random = self.program.certain, self.program.random
        if random is None:
            return certain.V
        count = _SIMULATIONS if random.simulators else min(_DRAWS, 8 * random.chunk)
        draws = random.draw(rng, count)
        self.draws += 0 if random.simulators else count

        def sampled(point: Array) -> Array:
            self.draws += count if random.simulators else 0
            return (
                certain.V(point) + random.mean(point, draws, np.random.default_rng(1), count)[:-1]
            )

        return sampled


def _slopes(
    function: Callable[[Array], Array], point: Array, rng: np.random.Generator
) -> tuple[float, float]:
    # Wide enough to see the slope of a mean of kinks, and inside the domain all the same.
    width, center = 0.1 * np.abs(point).min(), function(point)

    def along(direction: Array) -> Array:
        return (function(point + width * direction) - center) / width

    if point.size <= _LARGEST_PROBED:
        jacobian = np.column_stack([along(unit) for unit in np.eye(point.size)])
        if not np.isfinite(jacobian).all():
            return np.nan, np.nan
        return spectra.norm_bound(jacobian), spectra.least_symmetric_bound(jacobian)
    # The norm of the Jacobian on a Krylov space, which needs no transpose.
    basis, images = [rng.standard_normal(point.size)], []
    for _ in range(60):
        basis[-1] /= np.linalg.norm(basis[-1])
        images.append(along(basis[-1]))
        following = images[-1] + 1e-8 * np.abs(images[-1]).max() * rng.standard_normal(point.size)
        if not np.isfinite(following).all() or not following.any():
            return (0.0, 0.0) if not following.any() else (np.nan, np.nan)
        for _ in range(2):
            following = following - (np.array(basis) @ following) @ np.array(basis)
        basis.append(following)
    return spectra.norm_bound(np.array(images)), 0.0


def _tape_bound(tape: Tape) -> tuple[float, str]:
    """A Lipschitz bound travels up the stages. It is infinite where a stage has none."""
    if tape.affine:
        try:
            return spectra.norm_bound(tape.jacobian(np.zeros(tape.width))), "proved"
        except mx.TooDense:
            pass
    bounds, origin = [1.0], "proved"

    def through(wiring: Wiring) -> float:
        links = wiring.links.items()
        return sum(spectra.norm_bound(link.matrix) * bounds[slot] for slot, link in links)

    for stage in tape.stages:
        slope = stage.kernel.slope
        if isinstance(stage.kernel, MatrixFree):
            slope, origin = _operator_norm(stage.kernel.operator), "estimated"
        elif isinstance(stage.kernel, BlackBox) and slope < np.inf:
            origin = "declared"
        if slope == np.inf or isinstance(stage.kernel, Product):
            return np.inf, origin
        bounds.append(slope * sum(through(wiring) for wiring in stage.inputs))
    return through(tape.output), origin


def _operator_norm(operator: LinearOperator) -> float:
    if min(operator.shape) < 3:
        return np.inf
    try:
        largest = svds(operator, 1, tol=1e-2, return_singular_vectors=False, random_state=0)
    except (NotImplementedError, TypeError, RuntimeError):
        return np.inf
    return _MARGIN * float(largest[0])
