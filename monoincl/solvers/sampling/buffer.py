"""Retained draws. Their mean is a model of the sampled terms, and gives its Jacobian."""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy.sparse as sp

from monoincl.graph import smoothing
from monoincl.graph.mean_jacobian import TooManyDraws, has_rule, mean_jacobian
from monoincl.graph.products import MatMul
from monoincl.graph.smoothing import Band
from monoincl.graph.tape import Draws
from monoincl.numerics import matrices as mx
from monoincl.numerics.factored import Factored
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.random_part import RandomPart
from monoincl.solvers import settings
from monoincl.solvers.rules.bandwidths import Bandwidths
from monoincl.solvers.rules.batch_sizes import whole_blocks
from monoincl.solvers.rules.thresholds import Thresholds, thresholds_of
from monoincl.solvers.sampling.batches import Estimate, Sampler, joined, rows_of
from monoincl.solvers.sampling.differences import Differences, Slopes
from monoincl.solvers.sampling.parts import Part

_FLOATS_PER_PRODUCT = 8_000_000
_FLOATS_FOR_SPREAD, _DRAWS_FOR_SPREAD = 300_000, (32, 4096)
_PER_NONZERO = 12  # numbers: its index, and the copies in the Jacobian's factors
_IDENTICAL_DRAWS = 16  # stand for the argument of a kink that is not random


def graph_has_jacobian(random: RandomPart) -> bool:
    stages = random.without_objective.tape.active_stages()
    kernels = [stage.kernel for _, stage in stages if stage.varies]
    return not random.simulators and all(has_rule(k) or smoothing.choices(k) for k in kernels)


def fits_in_memory(random: RandomPart) -> bool:
    """Whether a buffer can hold several draws for each feature of a linear model."""
    kernels = [
        stage.kernel for _, stage in random.without_objective.tape.active_stages() if stage.varies
    ]
    features = max((k.inner for k in kernels if isinstance(k, MatMul) and k.rows == 1), default=1)
    floats = random.floats * (_PER_NONZERO / 2 if random.floats < features else 1)
    return settings.LEAST_DRAWS_PER_ENTRY * features * floats <= settings.MOST_FLOATS


class Buffer:
    """Without a Jacobian from the graph, it takes differences on its common draws."""

    def __init__(self, sampler: Sampler, point: Array) -> None:
        self.sampler, self.random = sampler, sampler.random
        self.parts: list[Part] = []
        self.count, self.coupling = 0, 1
        self.kinks: dict[int, Bandwidths] = {}
        self._tape = self.random.without_objective.tape
        self._differences = None if graph_has_jacobian(self.random) else Differences(sampler)
        self._most_at_once = max(_FLOATS_PER_PRODUCT // max(self.random.floats, 1), 1)
        first = settings.FIRST_SIMULATIONS if self.random.simulators else settings.FIRST_BUFFER
        self.grow(int(min(first, sampler.run.draws_left)))
        self._thresholds: list[Thresholds] = []
        if self._differences is None:
            self._thresholds = thresholds_of(
                sampler.run.program, self._tape, point, next(self._batches(1))
            )
            if self._thresholds:
                rarest = min(each.tails.min() for each in self._thresholds)
                room = min(self.largest, self.count + sampler.run.draws_left)
                self.grow(
                    max(whole_blocks(sampler, settings.FIRST_TAIL / rarest, room), self.count)
                )
            for slot, stage in self._tape.active_stages():
                if stage.varies and (contenders := smoothing.choices(stage.kernel)):
                    self.kinks[slot] = Bandwidths(
                        stage.kernel, contenders, self._arguments(slot, point)
                    )
        for each in self._thresholds:
            self.kinks[each.slot].forget(each.rows)
        self._jumps = [kinks for kinks in self.kinks.values() if kinks.kernel.jumps]
        self._rows = sum(kinks.for_model().widths.size for kinks in self._jumps)

    @property
    def is_analytic(self) -> bool:
        return self._differences is None

    def grow(self, count: int) -> None:
        if count > self.count:
            self.parts = self.sampler.packed(self.parts + self.sampler.kept(count - self.count))
        self.count = count

    def wanted(self, free: int) -> int:
        """Enough draws for a Jacobian of `free` entries, and to see both sides of typical kinks."""
        if self.random.simulators:
            return int(np.clip(self.sampler.run.draws_left / 100, 64, settings.MOST_SIMULATIONS))
        cost, needed = self.random.cost, settings.DRAWS_PER_ENTRY * min(self.coupling, free)
        wanted = max(min(settings.USUAL_BUFFER, settings.USUAL_FLOATS / cost), needed)
        if self._differences is not None:
            wanted = min(4 * wanted, settings.DIFFERENCE_WORK / cost / (self.coupling + 10))
        # Kinks inside a CVaR count only in its tail.
        tails = [self.kinks[each.slot] for each in self._thresholds]
        if held := sum(kinks.held for kinks in self._jumps if kinks in tails or not tails):
            minorities = np.concatenate([kinks.minority for kinks in self._jumps])
            typical = np.median(minorities[minorities > 0])
            wanted = max(wanted, self.count * max(needed / held, settings.RARER_SIDE / typical))
        return int(max(min(wanted, self.largest), settings.FIRST_BUFFER))

    @property
    def largest(self) -> int:
        """The draws that memory allows."""
        (draws, *_), count = self.parts[0].draws or [{}], self.parts[0].count
        stored = sum(
            a.size * (_PER_NONZERO if sp.issparse(a) else 1) for v in draws.values() for a in v
        )
        floats = max(stored / min(count, self.random.chunk), self.random.cost / 8, 1)
        return int(min(settings.MOST_FLOATS / floats, settings.MOST_BUFFER))

    def model_at(self, point: Array) -> Estimate | None:
        """None where a second stage has no solution."""
        return self.sampler.if_feasible(self.parts, point, self._bands())

    def bands_for_draws(self) -> dict[int, Band]:
        return {slot: kinks.for_draws() for slot, kinks in self.kinks.items() if kinks.has_atoms}

    def observe(self, trial: Array) -> None:
        for slot, arguments in self._all_arguments(trial).items():
            self.kinks[slot].observe(arguments)

    def centered(self, point: Array) -> Array:
        """With the thresholds of CVaRs near their quantiles."""
        for each in self._thresholds:
            if (kinks := self.kinks[each.slot]).kernel.jumps:
                shifts = each.shifts(self._arguments(each.slot, point), kinks.for_model().widths)
                point = point + np.bincount(each.entries, shifts, point.size)
        return point

    def measure_bands(self, point: Array, *, frozen: bool, fitted: bool = False) -> None:
        wanted = settings.DRAWS_PER_ENTRY * self.coupling / max(self._rows, 1)
        for slot, arguments in self._all_arguments(point).items():
            self.kinks[slot].measure(arguments, wanted, frozen=frozen, fitted=fitted)

    def narrow(self, *, to_vertex: bool) -> bool:
        return sum(kinks.narrow(to_vertex=to_vertex) for kinks in self.kinks.values()) > 0

    @property
    def smoothing(self) -> float:
        """What rounding off the kinks at atoms may cost, in standard deviations of one draw."""
        return sum(kinks.smoothing for kinks in self.kinks.values())

    @property
    def is_predicting(self) -> bool:
        return any(kinks.is_predicting for kinks in self.kinks.values())

    def _bands(self) -> dict[int, Band]:
        return {slot: kinks.for_model() for slot, kinks in self.kinks.items()}

    def _all_arguments(self, point: Array) -> dict[int, Array]:
        return {slot: self._arguments(slot, point) for slot in self.kinks}

    def slopes(self, point: Array, reach: Array, residual: Array) -> Slopes:
        """For a Newton step. Differences span about the way that it takes to cancel `residual`."""
        if self._differences is not None:
            self.coupling = max(self._differences.active.size, 1)
            return self._differences(self.parts, point, reach, residual)
        slopes = self._from_graph(point, {s: kinks.for_steps() for s, kinks in self.kinks.items()})
        primal = ~self.sampler.run.program.certain.is_dual
        if isinstance(slopes.matrix, Factored):
            reads = np.array([np.count_nonzero(self.random.inputs())])
        elif mx.is_dense(slopes.matrix):
            reads = np.count_nonzero(slopes.matrix[primal], axis=1)
        else:
            reads = np.diff(mx.sparse(slopes.matrix).indptr)[primal]
        self.coupling = max(self.coupling, int(reads.max(initial=1)))
        return slopes

    def slopes_for_errors(self, point: Array) -> Slopes:
        return self._from_graph(point, {s: kinks.for_errors() for s, kinks in self.kinks.items()})

    def spread(self, point: Array, estimate: Estimate) -> Array:
        """Deviations of single draws from the mean. Stratified replicates do not show them."""
        if not self.sampler.design.stratified or self.random.simulators:
            return estimate.deviations
        count = int(np.clip(_FLOATS_FOR_SPREAD // self.random.tape.size, *_DRAWS_FOR_SPREAD))
        few = rows_of(next(self._batches(count)), 0, count)
        return np.atleast_2d(self.random.tape(point, few)) - estimate.mean

    def _from_graph(self, point: Array, bands: Mapping[int, Band]) -> Slopes:
        """The two halves of the buffer show its error, which only a check of monotonicity needs."""
        halves = 1 if self.sampler.run.program.monotone else 2
        while True:
            sums: list[Matrix] = []
            try:
                most = min(self._most_at_once, -(-self.count // halves))
                for index, draws in enumerate(self._batches(most, split=True)):
                    share = next(iter(draws.values()))[0].shape[0] / self.count
                    part = (
                        mean_jacobian(self.random.tape, point, draws, self._bands(), bands) * share
                    )
                    if index < halves:
                        sums.append(part)
                    else:
                        sums[index % halves] = mx.add([sums[index % halves], part])
                    self.sampler.run.check_time()
            except TooManyDraws as error:
                self._most_at_once = max(min(error.most, self._most_at_once // 2), 1)
                continue
            noise = mx.add([sums[0], -sums[-1]]) if len(sums) > 1 else None
            return Slopes(mx.add(sums), noise)

    def _batches(self, most: int, *, split: bool = False) -> Iterator[Draws]:
        """The draws in batches of about `most`. Only if `split` is none of them larger."""
        group: list[Draws] = []
        count = 0
        for draws in (draws for part in self.parts for draws in part.draws or ()):
            size = next(iter(draws.values()))[0].shape[0]
            if group and count + size > most:
                yield joined(group)
                group, count = [], 0
            if split and size > most:
                for at in range(0, size, most):
                    yield rows_of(draws, at, most)
            else:
                group.append(draws)
                count += size
        if group:
            yield joined(group)

    def _arguments(self, slot: int, point: Array) -> Array:
        batches = self._batches(4 * self.random.chunk)
        rows = [self._tape.argument(slot, point, draws, self._bands()) for draws in batches]
        return np.vstack(rows) if rows[0].ndim == 2 else np.tile(rows[0], (_IDENTICAL_DRAWS, 1))
