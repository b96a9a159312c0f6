"""What the parts of a solve hand each other."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from monoincl.graph.smoothing import Band
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.equilibrium import Regularization


@dataclass(frozen=True)
class Answer:
    """A point, an element of ``T`` there, and what is known of their accuracy."""

    point: Array
    element: Array
    residual: float = math.inf  # relative to the terms of each row
    sampled_value: float = 0.0  # the random part of the objective
    value_error: float = 0.0  # the standard error of the value
    errors: Callable[[], Array] | None = None  # draws of the point's sampling error
    regret: float = math.nan  # a 95% bound on the loss, in the objective's units
    value_size: float = math.nan  # what the regret is a share of
    value_bias: float | None = None  # the regret less what `value_error` covers already
    miss: float = 0.0  # a 95% bound on the worst miss of a sampled constraint, over its limit
    # False while the splitting knows a reason to distrust these figures, such as too few draws.
    settled: bool = True
    element_errors: Array | None = None  # those that go with `errors`
    slope: Matrix | None = None  # the Jacobian of the sampled mean
    # By slot of the sampled tape: the ramps around atoms, of whose mean the point is a root.
    atom_bands: Mapping[int, Band] | None = None
    selection: Regularization | None = None  # picks among a draw's several equilibria


class Record(NamedTuple):
    """A row of the history."""

    iteration: int
    samples: int
    seconds: float
    residual: float
    step: float = math.nan
    inertia: float = math.nan
    relaxation: float = math.nan
    batch: int = 0
    value: float = math.nan
    regret: float = math.nan


@dataclass(frozen=True)
class Leg:
    """A stretch of a solve on one route. `solver` names the outside solver that it used."""

    name: str
    reason: str
    iterations: int
    samples: int
    seconds: float
    solver: str | None = None


class Legs(tuple[Leg, ...]):
    """The legs of a solve, in order. They print as a table."""

    def __repr__(self) -> str:
        rows = [("leg", "iterations", "draws", "seconds", "reason")]
        for leg in self:
            name = f"{leg.name} ({leg.solver})" if leg.solver else leg.name
            counts = f"{leg.iterations:,}", f"{leg.samples:,}", f"{leg.seconds:.3f}"
            rows.append((name, *counts, leg.reason))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, counts, widths[1:]), reason])
            for name, *counts, reason in rows
        )
