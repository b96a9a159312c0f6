"""The compiled inclusion ``0 ∈ V(x) + T(x)``."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from monoincl.errors import ModelError, checked_number
from monoincl.graph.tape import Layout, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.random_part import RandomPart
from monoincl.resolvents.product import BlockResolvent


@dataclass(frozen=True)
class Placement:
    """Where a term went, for ``explain()``."""

    label: object
    place: str  # "V", "T", "dual", or "lift" for a term that CVXPY canonicalized
    how: str
    dual: str = ""
    closed_form: bool = True


class Deterministic:
    """An inclusion whose ``V`` can be evaluated exactly."""

    def __init__(self, tape: Tape, resolvent: BlockResolvent, is_dual: Array) -> None:
        self.tape, self.T, self.is_dual = tape, resolvent, is_dual
        self.size, self.affine = resolvent.size, tape.affine
        self.V: Callable[[Array], Array] = tape if tape.stages else tape.affine_function()
        self.offset = tape.output.offset

    def jacobian(self, point: Array) -> Matrix:
        """Raises `TooDense` where there is none to be had."""
        return self.tape.jacobian(point)

    def magnitude(self, point: Array) -> Array:
        """For each row of ``V``, the size of its terms other than the linear ones."""
        if not self.tape.stages:
            return np.abs(self.offset)
        return np.abs(self.offset) + self.tape.nonlinear_magnitude(point)

    def evaluation_cost(self) -> float:
        """Roughly the stored numbers that one evaluation reads."""
        wirings = [self.tape.output, *(w for stage in self.tape.stages for w in stage.inputs)]
        links = [link for wiring in wirings for link in wiring.links.values()]
        stored = sum(mx.stored(link.rest) + sum(b.size for *_, b in link.large) for link in links)
        return stored + 5000.0 * len(links)


@dataclass
class Program:
    """What solvers work on."""

    layout: Layout
    certain: Deterministic
    random: RandomPart | None
    placements: list[Placement] = field(default_factory=list)
    monotone: bool = False  # proved so
    convex_but_for_linear: bool = False  # V less its linear terms is proved monotone
    unproved_costs: list[tuple[object, Array]] = field(default_factory=list)
    # Entries that a pass added for one player's kink in several players' variables. Their rows
    # are not skew, so they are no evidence against the monotonicity of the game itself.
    unpaired: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    kind: str = "inclusion"  # of the formulation: "program", "saddle", "game" and so on
    # For a game or a saddle, the entries that each player moves, auxiliary ones too but no duals.
    players: list[Array] = field(default_factory=list)
    # The cost that is minimized, and each player's cost, less their sampled terms.
    objective: Callable[[Array], float] | None = None
    costs_at: Callable[[Array], Array] | None = None

    @property
    def size(self) -> int:
        return self.layout.size

    def V(self, point: Array, rng: Any = None, n: int = 1) -> Array:
        """``V(point)``; for a sampled model, its mean over `n` draws from `rng`."""
        value = self.certain.V(point)
        if self.random is None:
            return value.copy()
        count = int(checked_number("n", n, 1, whole=True))
        return value + self.random.estimate(point, np.random.default_rng(rng), count)[:-1]

    def resolvent(self, point: Array, step: float) -> Array:
        return self.certain.T(point, np.full(self.size, checked_number("step", step, strict=True)))

    @cached_property
    def affine(self) -> bool:
        return self.certain.affine and (self.random is None or self.random.affine)

    def checked(self, point: Any) -> Array:
        array = np.array(point, dtype=float)
        if array.shape != (self.size,):
            raise ModelError(
                f"The point has shape {array.shape}, but the program has {self.size} coordinates, "
                "duals included. Make one with `pack`."
            )
        return array
