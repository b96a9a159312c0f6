"""One draw's equilibrium, for a batch of draws, as a kernel of the first stage and the draw."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from monoincl.errors import SecondStageFailure
from monoincl.graph.nodes import Kernel
from monoincl.graph.tape import Tape
from monoincl.numerics import complementarity
from monoincl.numerics import matrices as mx
from monoincl.numerics.balancing import balanced_logarithms
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.base import Interval

_FLOATS = 2_000_000  # in the Jacobians that are held at once
_DIFFERENCE, _WIDTH = 1e-7, 1e-6  # relative widths of differences: of the rows, and of a solution
# Newton's steps converge so fast that after one this short, only rounding is left.
_LAST_STEP = 1e-7
_NEWTON_STEPS, _HALVINGS = 100, 8
_ROUNDING = 1e-13
_SLIGHT = 1e-8  # of an entry's unit: as good as zero
_SIZING_PASSES, _MINOR = 3, 0.1
_DIP = 1e-6  # of the largest slope: a negative eigenvalue that is no rounding
_FAILURES = {
    complementarity.UNBOUNDED: "does not exist",
    complementarity.STALLED: "was not found",
}


class Regularization(NamedTuple):
    """Tikhonov's term ``weight z / units²``, which gives every draw a single equilibrium."""

    weight: float
    units: Array


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """``0 ∈ rows(x, z, ξ) + N(z)`` on the box `bounds`, for the first stage x and the draw ξ.

    A vector holds x, z and ξ in this order, and z begins at `start`. θ is that vector without z.
    """

    rows: Tape
    start: int
    bounds: Interval
    is_dual: Array
    is_affine: bool  # in z
    names: list[tuple[str, int]]  # the pieces of θ, with their sizes
    regularization: Regularization | None = None

    @property
    def size(self) -> int:
        return self.is_dual.size

    @property
    def width(self) -> int:
        return self.rows.width - self.size

    @property
    def cost(self) -> float:
        """The work of one solve, counted in numbers read."""
        once = sum(block.size**2 * (1 + block.size / 30) for block in self._blocks)
        return float(once + self._curved.size * self.rows.floats_per_draw) * (
            1 if self.is_affine else 5
        )

    @cached_property
    def is_linear_program(self) -> bool:
        """Whether nothing has curvature, so that the solution jumps as θ moves."""
        return not self._curved.size and not (self._linear + self._linear.T).any()

    @cached_property
    def _z(self) -> slice:
        return slice(self.start, self.start + self.size)

    @cached_property
    def _curved(self) -> Array:
        """The entries of z that some atom reads."""
        read = np.zeros(self.rows.width, dtype=bool)
        for wiring in (wiring for stage in self.rows.stages for wiring in stage.inputs):
            if 0 in wiring.links:
                read |= wiring.links[0].absolute.sum(axis=0) > 0
        return np.flatnonzero(read[self._z])

    @cached_property
    def _linear(self) -> Array:
        link = self.rows.output.links.get(0)
        linear = mx.dense(link.matrix[:, self._z]) if link else np.zeros((self.size, self.size))
        return linear + np.diag(self._shrinkage)

    @cached_property
    def _shrinkage(self) -> Array:
        weight, units = self.regularization or (0.0, np.ones(self.size))
        return weight / units**2

    @cached_property
    def _blocks(self) -> list[Array]:
        """Parts that do not read each other, such as the hours of a day, are far cheaper apart."""
        if self._curved.size:
            return [np.arange(self.size)]
        count, labels = connected_components(sp.csr_array(self._linear), directed=False)
        return [np.flatnonzero(labels == label) for label in range(count)]

    def solved(self, thetas: Array) -> Array:
        """The whole vectors. Raises `SecondStageFailure` unless every θ has an equilibrium."""
        vectors = np.empty((len(thetas), self.rows.width))
        vectors[:, : self.start], vectors[:, self._z.stop :] = np.hsplit(thetas, [self.start])
        lower, upper = self.bounds
        inset = 0.0 if self.is_affine else np.minimum(1.0, (upper - lower) / 2)
        vectors[:, self._z] = np.clip(0.0, lower + inset, upper - inset)
        if not self.is_affine:
            # The other draws start from the first one's equilibrium.
            self._solve(vectors[:1])
            vectors[:, self._z] = vectors[0, self._z]
        chunk = max(_FLOATS // self.size**2, 1) if self._curved.size else len(vectors)
        for first in range(0, len(vectors), chunk):
            self._solve(vectors[first : first + chunk])
        return vectors

    def natural_units(self, thetas: Array) -> Array:
        """The root of each entry's size over that of its row's terms, at these draws' equilibria.

        A regularization in them changes every row by about the same share.
        """
        vectors = self.solved(thetas)
        z, values = vectors[:, self._z], self._values(vectors)
        slopes = self._slopes(vectors, values, np.ones(self.size))
        offsets = np.abs(values - (slopes @ z[:, :, None])[:, :, 0]).mean(axis=0)
        links = np.abs(slopes - np.diag(self._shrinkage)).mean(axis=0)
        sizes = np.abs(z).mean(axis=0)
        for _ in range(_SIZING_PASSES):
            # An entry that is small or zero gets the size at which it would first sway a row.
            rows = (offsets + links @ sizes)[:, None]
            sways = np.where((links > 0) & (rows > 0), rows / (links + 1e-300), np.inf).min(axis=0)
            sizes = np.where(sizes < _MINOR * sways, mx.finite_part(sways), sizes)
        rows = offsets + links @ sizes
        return np.sqrt(np.where(sizes * rows > 0, sizes / (rows + 1e-300), 1.0))

    def bends_down(self, theta: Array) -> bool:
        """Whether an affine draw's Jacobian shows that it is not monotone.

        Multipliers are left out, since a constraint on a rival's choice has no skew counterpart.
        """
        moving = ~self.is_dual & (self.bounds[0] < self.bounds[1])
        if not self.is_affine or not moving.any():
            return False
        scaled = self._scaled_slopes(theta)[np.ix_(moving, moving)]
        return bool(np.linalg.eigvalsh(scaled + scaled.T)[0] < -_DIP * np.abs(scaled).max())

    def is_singular(self, theta: Array) -> bool:
        """Whether some entries of an affine draw can move together with no effect on any row, as a
        price and the rents on capacity can under a fixed demand."""
        return self.is_affine and np.linalg.matrix_rank(self._scaled_slopes(theta)) < self.size

    def _scaled_slopes(self, theta: Array) -> Array:
        vector = np.insert(theta, self.start, np.clip(0.0, *self.bounds))[None]
        slopes = mx.finite_part(self._slopes(vector, self._values(vector), np.ones(self.size)))
        units = self._balanced(slopes)[1]
        return slopes[0] * np.outer(units, units)

    def batch_units(self, thetas: Array) -> Array:
        """Those in which this batch of affine draws takes its equilibria of least norm."""
        vectors = np.insert(thetas, [self.start] * self.size, 0.0, axis=1)
        values = self._values(vectors)
        return self._units(self._slopes(vectors, values, np.ones(self.size)), values)

    def _solve(self, vectors: Array) -> None:
        """Josephy's Newton method, in place. An affine problem needs one step."""
        left, units = np.arange(len(vectors)), np.ones(self.size)
        for _ in range(_NEWTON_STEPS):
            now = vectors[left]
            z, values = now[:, self._z], self._values(now)
            slopes = self._slopes(now, values, units)
            offsets = values - (z @ slopes[0].T if len(slopes) == 1 else _times(slopes, z))
            self._require(np.isfinite(offsets).all(axis=1), complementarity.STALLED, now)
            units = self._units(slopes, offsets)
            goal, statuses = self._linearized(slopes, offsets, units)
            if self.is_affine:
                self._require(statuses == complementarity.SOLVED, statuses.max(), now)
                vectors[:, self._z] = goal
                return
            step = np.abs((goal - z) / units).max(axis=1)
            done = (statuses == 0) & (step <= _LAST_STEP * np.abs(goal / units).max(axis=1))
            # Without a solution, the linear problem still shows the way.
            reach = 10 * (np.abs(z / units).max(axis=1) + 1) / np.maximum(step, 1e-300)
            moves = (goal - z) * np.where(statuses, np.minimum(reach, 1), 1)[:, None]
            vectors[left, self._z] = z + self._damped(now, values, moves, units, done)
            if not (left := left[~done]).size:
                return
        self._require(np.zeros(left.size, dtype=bool), complementarity.STALLED, vectors[left])

    def _values(self, vectors: Array) -> Array:
        values = np.broadcast_to(self.rows(vectors), (len(vectors), self.size))
        return values + self._shrinkage * vectors[:, self._z] if self.regularization else values

    def _slopes(self, vectors: Array, values: Array, units: Array) -> Array:
        """One Jacobian for each draw, or a single one for all."""
        if not self._curved.size:
            return self._linear[None]
        slopes, moved = np.repeat(self._linear[None], len(vectors), axis=0), vectors.copy()
        for entry in self._curved:
            column = self.start + entry
            z = vectors[:, column]
            if self.is_affine:
                # Any width is exact, and a wide one keeps the other terms' rounding out.
                width = 1 + np.abs(values).max(axis=1)
            else:
                width = _DIFFERENCE * (np.abs(z) + units[entry] / 100)
                width = np.where(z + width > self.bounds[1][entry], -width, width)
            moved[:, column] = z + width
            slopes[:, :, entry] = (self._values(moved) - values) / width[:, None]
            moved[:, column] = z
        return slopes

    def _balanced(self, slopes: Array) -> tuple[Array, Array]:
        sizes, nothing = np.abs(slopes).mean(axis=0), np.zeros(self.size)
        sizes = np.maximum(sizes, sizes.T)
        return sizes, np.exp(balanced_logarithms(sizes, nothing, nothing, self.is_dual)[0])

    @cached_property
    def _constant_units(self) -> tuple[Array, Array]:
        return self._balanced(self._linear[None])

    def _units(self, slopes: Array, offsets: Array) -> Array:
        """In which the matrix and the offsets are about one."""
        if self.regularization:
            # Units that went by the batch would make a draw's choice depend on the other draws.
            return self.regularization.units
        sizes, units = self._balanced(slopes) if self._curved.size else self._constant_units
        forces, hints = (
            np.abs(offsets).mean(axis=0),
            mx.finite_part(np.abs(self.bounds)).max(axis=0),
        )
        # Rounding leaves traces in the data, so the balance of the two sides goes by their largest.
        primal, dual = (
            max((forces * units)[side].max(initial=0), (hints / units)[~side].max(initial=0))
            for side in (self.is_dual, ~self.is_dual)
        )
        flat = not sizes[~self.is_dual][:, ~self.is_dual].any()
        if flat and primal > _SLIGHT * dual > _SLIGHT**2 * primal:
            units = units * np.where(self.is_dual, dual / primal, primal / dual) ** 0.5
        largest = (sizes * units * units[:, None]).max(axis=1)
        return units / np.sqrt(np.where(largest > 0, largest, 1.0))

    def _linearized(self, slopes: Array, offsets: Array, units: Array) -> tuple[Array, Array]:
        goal, statuses = np.empty(offsets.shape), np.zeros(len(offsets), dtype=np.int64)
        for at in self._blocks:
            block = slopes if at.size == self.size else slopes[:, at[:, None], at]
            matrices = np.ascontiguousarray(block * np.outer(units[at], units[at]))
            sides = np.ascontiguousarray(offsets[:, at] * units[at])
            lower, upper = (side[at] / units[at] for side in self.bounds)
            z, found = complementarity.solve_batch(matrices, sides, lower, upper)
            goal[:, at], statuses = z * units[at], np.maximum(statuses, found)
        return np.clip(goal, *self.bounds), statuses

    def _damped(
        self, vectors: Array, values: Array, moves: Array, units: Array, done: Array
    ) -> Array:
        """The moves, each halved until the natural residual falls, or at least is finite."""

        def residuals(z: Array, values: Array) -> Array:
            misses = (z - np.clip(z - units**2 * values, *self.bounds)) / units
            return np.where(np.isfinite(values).all(axis=1), np.linalg.norm(misses, axis=1), np.inf)

        before, left = residuals(vectors[:, self._z], values), np.flatnonzero(~done)
        for _ in range(_HALVINGS):
            if not left.size:
                break
            trial = vectors[left]
            trial[:, self._z] += moves[left]
            left = left[~(residuals(trial[:, self._z], self._values(trial)) < before[left])]
            moves[left] /= 2
        return moves

    def _require(self, solved: Array, status: int, vectors: Array) -> None:
        if solved.all():
            return
        theta = np.delete(vectors[np.argmin(solved)], self._z)
        values = np.split(theta, np.cumsum([size for _, size in self.names])[:-1])
        draw = ", ".join(
            f"`{name}` = {np.array2string(value, precision=6, threshold=20)}"
            for (name, _), value in zip(self.names, values, strict=True)
        )
        raise SecondStageFailure(
            f"The equilibrium {_FAILURES[status]} for the draw with {draw}. Every draw needs one "
            "at every first stage: add a penalized slack or a cap on the price, bound the adaptive "
            "variables, and check that each draw's game is monotone."
        )


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kij,kj->ki", matrices, vectors)


@dataclass(frozen=True, eq=False)
class Outcome(Kernel):
    """`read` at each draw's equilibrium. With `first`, the argument holds only the draws."""

    has_draw_jacobians: ClassVar[bool] = True
    name = "equilibrium of a draw"
    stage: Equilibrium
    read: Tape
    first: Array | None = None

    @property
    def jumps(self) -> bool:  # type: ignore[override]
        return self.stage.is_linear_program and self._moving.size > 0

    def regularized(self, regularization: Regularization | None) -> "Outcome":
        return replace(self, stage=replace(self.stage, regularization=regularization))

    @cached_property
    def _moving(self) -> Array:
        """The entries of the first stage that it depends on."""
        return np.flatnonzero((self.stage.rows.inputs() | self.read.inputs())[: self.stage.start])

    @property
    def _width(self) -> int:
        return self.stage.width - (0 if self.first is None else self.first.size)

    def size(self, sizes: list[int]) -> int:
        return sizes[0] // self._width * self.read.size

    def value(self, *args: Array) -> Array:
        thetas = args[0].reshape(-1, self._width)
        if self.first is not None:
            thetas = np.hstack([np.tile(self.first, (len(thetas), 1)), thetas])
        values = np.full((len(thetas), self.read.size), np.nan)
        if np.isfinite(thetas).all():
            with np.errstate(all="ignore"):
                values[:] = self.read(self.stage.solved(thetas))
        return values.reshape(*args[0].shape[:-1], -1)

    def draw_jacobians(self, batch: Array) -> tuple[Array, Array]:
        """In the first stage, by differences. A moved draw mostly keeps its active set."""
        thetas, columns = batch.reshape(-1, self._width), self._moving
        sizes = np.abs(thetas[0, columns])
        widths = _WIDTH * (sizes + (np.median(sizes[sizes > 0]) / 100 if sizes.any() else 1.0))
        moves = np.zeros((columns.size + 1, self._width))
        moves[1 + np.arange(columns.size), columns] = widths
        slopes = np.empty((len(thetas), self.read.size, columns.size))
        chunk = max(_FLOATS // (10 * len(moves) * self.stage.rows.width), 1)
        for first in range(0, len(thetas), chunk):
            some = slice(first, first + chunk)
            try:
                slopes[some] = self._changes(thetas[some], moves) / widths
            except SecondStageFailure:
                slopes[some] = self._changes(thetas[some], -moves) / -widths
        return columns, slopes.reshape(len(thetas), -1)

    def _changes(self, thetas: Array, moves: Array) -> Array:
        values = self.value(thetas[:, None] + moves)
        changes = values[:, 1:] - values[:, :1]
        changes *= np.abs(changes) > _ROUNDING * np.abs(values[:, 0]).max(axis=0)
        return changes.transpose(0, 2, 1)

    def jacobian(self, position: int, *args: Array) -> Matrix:
        """Of all the scenarios of a table, whose draws are constants."""
        columns, slopes = self.draw_jacobians(args[0])
        rows = np.repeat(np.arange(len(slopes) * self.read.size), columns.size)
        within = rows // self.read.size * self._width + np.resize(columns, rows.size)
        shape = len(slopes) * self.read.size, args[0].size
        return mx.from_entries([(rows, within, slopes.ravel())], shape)
