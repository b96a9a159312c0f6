"""Feasibility cuts: what a draw without a second stage says about the first.

A first stage must serve every draw that can occur, and a sample stops short of the extremes. So a
failing draw is first moved to where its certificate of infeasibility is most violated.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from monoincl.errors import SecondStageFailure
from monoincl.graph.laws import Law, TableLaw
from monoincl.graph.tape import Draws
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.stages.decomposition import Decomposition, Stage
from monoincl.program.stages.solutions import Status
from monoincl.solvers.splittings.cuts.master import Planes
from monoincl.solvers.splittings.cuts.sample import Infeasible, StageSolvers, by_draw, plane, taken

_MOST_CUTS = 64  # from one pass
_MOST_ROWS = 10_000  # of a table, that are tried for each cut
# An unbounded entry is tried this many times its own size away.
_FAR = 1e6
_UNSERVED = "No first stage serves every draw. Add a penalized slack, or loosen the constraints"
_UNBOUNDED = "Its law is unbounded, so no first stage serves every draw. Add a penalized slack"


class Feasibility:
    """`cuts` hold for the whole solve. `more_draws` gives a large sample to look through."""

    def __init__(
        self, parts: Decomposition, solvers: StageSolvers, more_draws: Callable[[], Draws | None]
    ) -> None:
        self.parts, self.solvers, self._more_draws = parts, solvers, more_draws
        self.cuts = Planes.none(parts.reads.size)
        self._causes: list[tuple[Stage, Array]] = []

    def learn(self, point: Array, failures: list[Infeasible]) -> Planes:
        """The new cuts."""
        new = Planes.none(self.parts.reads.size)
        for failure in map(_deepest, failures):
            worst = self._worst(point, failure)
            near, cuts = self._cuts(point, failure), self._cuts(point, worst)
            # A distance that grows without end, while its slope in the first stage does not.
            slopes = [np.abs(each.slopes).max(axis=1, initial=0.0) for each in (near, cuts)]
            growth = worst.distances - failure.distances - np.sqrt(_FAR) * (1 + failure.distances)
            for row in np.flatnonzero((growth > 0) & (slopes[1] <= 2 * slopes[0]))[:1]:
                fix = _UNBOUNDED
                raise failure.stage.kernel.program.failure(
                    "is infeasible", failure.thetas[row], fix
                )
            new += cuts
            self._causes += [(failure.stage, theta) for theta in worst.thetas]
        self.cuts += new
        return new

    def error(self, involved: Array | None) -> SecondStageFailure:
        """For cuts that leave no first stage. `involved` marks those that are to blame."""
        blamed = [] if involved is None else np.flatnonzero(involved).tolist()
        stage, theta = self._causes[max(blamed, default=-1)]
        return stage.kernel.program.failure("is infeasible", theta, _UNSERVED)

    def _cuts(self, point: Array, found: Infeasible) -> Planes:
        draws = {
            **found.draws,
            found.stage.plane: plane(found.thetas, found.distances, found.slopes),
        }
        rows = by_draw(found.stage.cut, point, draws, found.distances.size)
        slopes = rows[:, :-1]
        return Planes(
            np.full(len(rows), -1), slopes, rows[:, -1] - slopes @ point[self.parts.reads]
        )

    def _worst(self, point: Array, failure: Infeasible) -> Infeasible:
        stage, count = failure.stage, failure.distances.size
        draws = {law: [a.copy() for a in failure.draws[law]] for law in stage.inputs.laws}
        unknown = [law for law in draws if not _is_listed(law) and law not in self.parts.supports]
        if unknown and (more := self._more_draws()) is not None:
            pool = {
                law: list(map(np.vstack, zip(draws[law], more[law], strict=True))) for law in draws
            }
            rows = (stage.inputs(point, pool) @ failure.slopes.T).argmax(axis=0)
            draws = {law: [array[rows] for array in arrays] for law, arrays in pool.items()}
        for row, slope in enumerate(failure.slopes):
            one = taken(draws, slice(row, row + 1))  # views, which the moves write to
            for law, arrays in one.items():
                violation = partial(_violation, stage, point, slope, one, law)
                if isinstance(law, TableLaw) and _is_listed(law):
                    tables = list(map(mx.dense, law.tables))
                    best = violation(tables).argmax()
                    for array, table in zip(arrays, tables, strict=True):
                        array[0] = table[best]
                elif law in self.parts.supports:
                    arrays[0][0] = _corner(arrays[0][0], self.parts.supports[law], violation)
        thetas = by_draw(stage.inputs, point, draws, count)
        finite = np.all(np.isfinite(thetas), axis=1)
        thetas = np.where(finite[:, None], thetas, failure.thetas)
        found = self.solvers.solve(stage, thetas, sizes=failure.sizes)
        deeper = finite & (found.status == Status.INFEASIBLE) & (found.values > failure.distances)

        def either(new: Array, old: Array) -> Array:
            return np.where(deeper.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        return Infeasible(
            stage,
            {law: list(map(either, arrays, failure.draws[law])) for law, arrays in draws.items()},
            either(thetas, failure.thetas),
            either(found.values, failure.distances),
            either(found.slopes, failure.slopes),
            failure.sizes,
        )


def _is_listed(law: Law) -> bool:
    return isinstance(law, TableLaw) and law.weights.size <= _MOST_ROWS


def _deepest(failure: Infeasible) -> Infeasible:
    """The farthest draw for each certificate."""
    order = np.argsort(-failure.distances, kind="stable")
    firsts = np.unique(failure.slopes[order].astype(np.float32), axis=0, return_index=True)[1]
    rows = order[np.sort(firsts)[:_MOST_CUTS]]
    figures = failure.thetas[rows], failure.distances[rows], failure.slopes[rows]
    return Infeasible(failure.stage, taken(failure.draws, rows), *figures, failure.sizes)


def _violation(
    stage: Stage, point: Array, slope: Array, draw: Draws, law: Law, variants: list[Array]
) -> Array:
    """Up to a constant, for one draw with these variants of one law."""
    draws = {**taken(draw, np.zeros(len(variants[0]), dtype=int)), law: variants}
    return np.nan_to_num(stage.inputs(point, draws) @ slope, nan=-np.inf)


def _corner(draw: Array, support: tuple[Array, Array], violation: Callable[..., Array]) -> Array:
    """Each entry at the end of its support that is worse than where it is, if there is one."""
    far = _FAR * np.where(draw != 0, np.abs(draw), 1.0)
    choices = np.array([draw, *support])
    choices = np.where(np.isfinite(choices), choices, [draw, draw - far, draw + far])
    alone = np.eye(draw.size, dtype=bool)
    found = np.array([violation([np.where(alone, choice, draw)]) for choice in choices])
    # Rounding must not move an entry that has no effect.
    found[0] += 1e-9 * np.abs(found[0])
    return choices[found.argmax(axis=0), np.arange(draw.size)]
