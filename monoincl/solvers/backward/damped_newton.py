"""One proximal Newton step on a model of the sampled terms, with a line search on its draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.program import Program
from monoincl.solvers.backward.active_set import ActiveSet
from monoincl.solvers.backward.surrogate import Surrogate
from monoincl.solvers.situation import InnerSolver

_SHARES = np.cumprod([1, 0.5, 0.5, 0.3, 0.3, 0.1, 0.1, 0.1, 0.01, 0.01])
# What the model fails to predict may cost this share of the step's gain, or of its residual.
_ALLOWED_ERROR, _ALLOWED_RESIDUAL = 0.6, 0.7
_FAINT, _LEADING = 1e-3, 0.1  # shares of the step's energy that the damping takes
_PINNING = 1e6  # the damping of an entry that is held


class Move(NamedTuple):
    """`table` is the model at `point`. Only after a whole step is `element` in ``T`` there."""

    point: Array
    element: Array
    table: Array
    share: float  # of the way to `target`
    target: Array
    is_damped: bool


class DampedNewton:
    """The damping is ``1 / λ`` in the metric of `units`. It falls where it holds the steps back."""

    def __init__(
        self, program: Program, solve_inner: InnerSolver, damping: float, *, steady: bool
    ) -> None:
        """It rises only slowly if `steady`, where kinks have a damping of their own."""
        self._least_share = 0.3 if steady else 0.01
        self._certain, self._is_program = program.certain, program.kind == "program"
        self.damping, self.inner = damping, ActiveSet(solve_inner)
        # The constraints that are not sampled are met exactly, as a second stage may need.
        assert program.random is not None
        self._damped = ~program.certain.is_dual | program.random.touched
        self.pinned = np.zeros(program.size, dtype=bool)  # entries that are held where they are
        self._built: tuple[Matrix, float, Matrix] | None = None

    def __call__(
        self,
        z: Array,
        point: Array,
        table: Array,
        slope: Matrix,
        units: Array,
        model_at: Callable[[Array], Array],
        negligible: Callable[[Array], bool],
    ) -> Move:
        """From `point`, where the model is `table`, with the proximal term centered at `z`."""
        weights, is_dual = self.damping * self._damped / units**2, self._certain.is_dual
        weights = np.where(self.pinned, _PINNING / units**2, weights)
        if (
            self.pinned.any()
            or self._built is None
            or self._built[0] is not slope
            or self._built[1] != self.damping
        ):
            self._built = slope, self.damping, mx.add_diagonal(slope, weights)
        value = table[0, :-1]
        model = Surrogate(self._certain, point, value + weights * (point - z), self._built[2])
        found = self.inner.solve(model, point, units)
        way = found.point - point
        predicted, certain = slope @ way, self._certain.V(found.point) - self._certain.V(point)
        force, pull = predicted + certain + weights * way, float(way @ (weights * way))
        energy = max(force @ way, pull) + abs((force * is_dual) @ way)
        is_damped, stiffness = pull > _LEADING * energy, 0.0
        for share in _SHARES:
            trial = found.point if share == 1 else point + share * way
            reached = model_at(trial)
            surprise = (reached[0, :-1] - value) / share - predicted
            work = surprise * way
            error = (
                max(work @ ~is_dual, 0.0) + abs(work @ is_dual)
                if np.isfinite(work).all()
                else np.inf
            )
            small = np.linalg.norm(surprise * units) <= _ALLOWED_RESIDUAL * np.linalg.norm(
                force * units
            )
            gains = error <= (1 - share + _ALLOWED_ERROR) * energy
            if gains or small and not self._is_program or negligible(share * surprise):
                break
            stiffness = error / share / np.sum((way * self._damped / units) ** 2)
        else:
            share, trial, reached = 0.0, point, table
        if share == 1 and pull > _FAINT * energy:
            self.damping /= 10
        elif share < 1 and (is_damped or share < _LEADING):
            ceiling = self.damping / max(share, self._least_share)
            self.damping = float(
                np.clip(np.nan_to_num(stiffness) / 10, min(2 * self.damping, ceiling), ceiling)
            )
        return Move(trial, found.element, reached, float(share), found.point, is_damped)
