"""The facts from which a route is chosen, and from which its splitting is built."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from monoincl.numerics.matrices import Array
from monoincl.program.program import Program
from monoincl.solvers.driver import Run
from monoincl.solvers.monotonicity import Inspector
from monoincl.solvers.pieces import Auto
from monoincl.solvers.stopping.existence import Evidence
from monoincl.solvers.stopping.incumbent import Incumbent
from monoincl.solvers.stopping.residual import Candidate, Exact


class Solved(NamedTuple):
    """The best point of an inner model, and the evidence if it has no solution."""

    best: Candidate
    evidence: Evidence | None = None


class InnerSolver(Protocol):
    def __call__(
        self, model: Exact, start: Array, tol: float, *, warm: bool = True, max_iters: int = 3000
    ) -> Solved:
        """Solve an exact model by the table of routes, within the time limit."""


@dataclass(frozen=True)
class Situation:
    """`program` is the user's, and None for a model inside a backward step.

    `start` is the user's start, the first point, or the best answer of the legs so far.
    """

    run: Run
    program: Program | None
    model: Exact  # of a sampled program, the certain part
    start: Array
    warm: bool
    solve_inner: InnerSolver
    inspector: Inspector
    _incumbent: Callable[[], Incumbent]
    taken: tuple[str, ...] = ()  # the names of the legs so far

    @property
    def method(self) -> Auto:
        return self.run.method

    @property
    def incumbent(self) -> Incumbent:
        """Of an exact model. It scales the model, so only the routes that need it ask for it."""
        return self._incumbent()

    @property
    def last(self) -> str | None:
        return self.taken[-1] if self.taken else None
