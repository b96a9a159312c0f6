"""Looking for evidence against monotonicity, and against the convexity of a player's cost."""

import warnings

import numpy as np

from monoincl.errors import ModelError, MonotonicityWarning
from monoincl.numerics import factored, spectra
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.interior import interior_point
from monoincl.program.program import Program
from monoincl.solvers.stopping.residual import LocalScale

_ROUNDING = 1e-7


class Inspector:
    """`refuted` is set, with one warning, by the first evidence."""

    def __init__(self, program: Program) -> None:
        self.program, self.refuted = program, False

    def survey(self, local: LocalScale) -> None:
        """Look at a few points of the domain."""
        if self.program.monotone:
            return
        model, rng = local.model, np.random.default_rng(0)
        if model.affine:
            self.inspect(local)
            return
        lower, upper = model.T.domain
        nearest = np.clip(0.0, lower, upper)
        reach = np.abs(local.center) + local.scaling.typical * local.units
        far, near = (interior_point(model.T, size * reach, rng) for size in (1.0, 0.3))
        # Each end of a range gets a look, and so does the other side of zero.
        low = np.where(
            lower < nearest, np.maximum(2 * nearest - far, 0.1 * nearest + 0.9 * lower), near
        )
        high = np.where(
            (nearest < upper) & (upper < nearest + 100 * reach), 0.1 * far + 0.9 * upper, far
        )
        for wish in (high, low):
            point = model.T(wish, 1e-6 * local.units**2)
            if not np.isfinite(model.V(point)).all():
                point = model.T(near, 1e-6 * local.units**2)
            if np.isfinite(model.V(point)).all():
                self.inspect(LocalScale(model, point, local))

    def inspect(self, local: LocalScale, noise: Matrix | None = None) -> None:
        """Look at the local's center. `noise` is as large as the error of its Jacobian."""
        if self.program.monotone:
            return
        if local.jacobian is None:
            self._inspect_pairs(local)
            return
        lower, upper = local.model.T.domain
        units = local.units * (lower < upper)
        units[self.program.unpaired] = 0.0
        scaled = mx.scale_both(local.jacobian, units, units)
        margin = _ROUNDING
        if noise is not None:
            margin += 4 * np.sqrt((mx.scale_both(noise, units, units) ** 2).sum())
        if not spectra.dips_below(scaled, margin):
            return
        if (label := _concave_cost(scaled, margin, self.program.unproved_costs)) is not None:
            raise ModelError(
                f"The cost `{label}` is not convex in its own variables: it is concave along "
                "some direction. Check its signs, or bound the variables to where it is convex."
            )
        self._warn("the symmetric part of its Jacobian has a negative eigenvalue")

    def _inspect_pairs(self, local: LocalScale) -> None:
        """Without a Jacobian: test the directions that repeated steps of ``V`` amplify."""
        model, center, units = local.model, local.center, local.units
        base, width = model.V(center), 1e-3 * local.size(center)
        direction: Array = np.random.default_rng(0).standard_normal(center.size)
        for _ in range(20):
            direction[self.program.unpaired] = 0.0
            direction *= np.sqrt(center.size) / np.linalg.norm(direction)
            moved = np.clip(center + width * units * direction, *model.T.domain)
            move, change = (moved - center) / units, (model.V(moved) - base) * units
            if move @ change < -1e-5 * np.linalg.norm(move) * np.linalg.norm(change):
                self._warn("two points give ⟨V(x) - V(y), x - y⟩ < 0")
                return
            direction -= 0.5 * change / width

    def _warn(self, evidence: str) -> None:
        if not self.refuted:
            self.refuted = True
            warnings.warn(
                f"V is not monotone: {evidence}. The solve goes on, but it may not converge, and "
                "there may be other solutions.",
                MonotonicityWarning,
                stacklevel=2,
            )


def _concave_cost(jacobian: Matrix, margin: float, costs: list[tuple[object, Array]]) -> object:
    """The label of the first cost that bends down in its own entries, or None.

    Players are tested together, and halved while one of them is to blame.
    """
    entries = np.concatenate([np.zeros(0, dtype=np.int64), *(own for _, own in costs)])
    if not entries.size:
        return None
    owners = np.repeat(np.arange(len(costs)), [own.size for _, own in costs])
    blocks = factored.diagonal_blocks(jacobian[entries][:, entries], owners)
    if not spectra.dips_below(blocks, margin):
        return None
    if len(costs) == 1:
        return costs[0][0]
    first = _concave_cost(jacobian, margin, costs[: len(costs) // 2])
    return _concave_cost(jacobian, margin, costs[len(costs) // 2 :]) if first is None else first
