"""Evaluation. Atoms of one kind at one depth are a single kernel call, for a whole batch."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.laws import Law
from monoincl.graph.nodes import Affine, Atom, Draw, Kernel, Node, Unknown, reachable
from monoincl.graph.products import Bilinear, MatMul
from monoincl.graph.wiring import Rows, Wiring, one_after_another
from monoincl.numerics import factored
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix

Draws = Mapping[Law, Sequence[Array]]
# Functions that stand in for the kernels of some slots.
Kernels = Mapping[int, Callable[[Array], Array]]

_NARROW = 8


class Layout:
    """Where each unknown lies in the flat vector."""

    def __init__(self, blocks: Sequence[Unknown]) -> None:
        self.starts: dict[Unknown, int] = {}
        self.size = 0
        for block in blocks:
            self.starts[block] = self.size
            self.size += block.size

    def indices(self, block: Unknown) -> Array:
        return np.arange(block.size) + self.starts[block]


@dataclass
class Stage:
    kernel: Kernel
    inputs: list[Wiring]
    random: bool
    varies: bool
    contracts: bool  # a product of two random factors that only the output reads

    def arguments(self, values: Sequence[Array]) -> list[Array]:
        """A product of vectors, or of a number and a vector, takes sparse draws as they are."""
        kernel = self.kernel
        sparse = (
            isinstance(kernel, MatMul) and kernel.rows == 1 and 1 in (kernel.inner, kernel.columns)
        )
        return [wiring(values, sparse=sparse) for wiring in self.inputs]


class Tape:
    """A vector function of the flat point and of a batch of draws."""

    def __init__(self, parts: Rows, size: int, layout: Layout) -> None:
        exprs = algebra.inline([expr for _, expr in parts])
        nodes = reachable(exprs)
        atoms = [node for node in nodes if isinstance(node, Atom)]
        leaves = [node for node in nodes if isinstance(node, Draw)]
        self.size, self.width = size, layout.size
        self.affine = all(expr.affine for expr in exprs)
        self.leaves = [[(leaf.law, leaf.position) for leaf in slot] for slot in _slots(leaves)]
        self.laws = sorted({leaf.law for leaf in leaves}, key=lambda law: law.serial)

        places: dict[Node, tuple[int, int]] = {
            node: (0, layout.starts[node]) for node in nodes if isinstance(node, Unknown)
        }
        widths = [layout.size]
        for slot in _slots(leaves):
            widths.append(_place(slot, len(widths), places))
        self.stages: list[Stage] = []
        self._latest: tuple[Array, Matrix] | None = None
        self._curved: set[int] = set()
        self.floats_per_draw = sum(widths[1:])
        for contracts, group in _alike(atoms):
            first = group[0]
            inputs = [
                Wiring(*one_after_another([atom.args[i] for atom in group]), places, widths)
                for i in range(len(first.args))
            ]
            width = _place(group, len(widths), places)
            if not all(atom.affine for atom in group):
                self._curved.add(len(widths))
            widths.append(width)
            self.floats_per_draw += width if first.laws and not contracts else 0
            self.stages.append(
                Stage(first.kernel, inputs, bool(first.laws), first.varies, contracts)
            )
        placed = [(rows, expr) for (rows, _), expr in zip(parts, exprs, strict=True)]
        self.output = Wiring(placed, size, places, widths)
        self._widths, self._idle = widths, set[int]()

    def for_rows(self, rows: slice) -> "Tape":
        """A tape that skips the stages that these rows do not need. Its other rows mean nothing."""
        needed = {slot for slot, link in self.output.links.items() if link.absolute[rows].sum()}
        slots = range(len(self._widths) - len(self.stages), len(self._widths))
        for slot, stage in zip(reversed(slots), reversed(self.stages), strict=True):
            if slot in needed:
                needed.update(read for wiring in stage.inputs for read in wiring.links)
        tape = copy.copy(self)
        tape._idle, tape.affine = set(slots) - needed, not needed & self._curved
        return tape

    @staticmethod
    def of(expr: Affine, layout: Layout) -> "Tape":
        return Tape(*one_after_another([expr]), layout)

    def __call__(self, point: Array, draws: Draws | None = None) -> Array:
        """The value: one row for each draw, if it is random."""
        return self.output(self.values(point, draws, contract=False))

    def affine_function(self) -> Callable[[Array], Array]:
        """The same function with less overhead, for a tape with no stage and no draw."""
        link, offset = self.output.links.get(0), self.output.offset
        if link is None or link.large or link.columns is not None:
            return self
        product = link.rest.dot if mx.is_dense(link.rest) else link.rest.__matmul__

        def function(point: Array) -> Array:
            value = product(point)
            value += offset
            return value

        return function

    def mean(self, point: Array, draws: Draws, kernels: Kernels | None = None) -> Array:
        """The mean value over the batch."""
        values = self.values(point, draws, True, kernels)
        for slot in self.output.links:
            if values[slot].ndim == 2:
                count = values[slot].shape[0]
                values[slot] = np.full(count, 1 / count) @ values[slot]
        return self.output(values)

    def group_means(
        self, point: Array, draws: Draws, kernels: Kernels | None, groups: int
    ) -> Array:
        """The mean of each of several equal runs of the batch, for one call's overhead."""
        values = self.values(point, draws, True, kernels, groups=groups)
        for slot in self.output.links:
            if values[slot].ndim == 2:
                runs = values[slot].reshape(groups, -1, values[slot].shape[1])
                values[slot] = np.full(runs.shape[1], 1 / runs.shape[1]) @ runs
        return np.broadcast_to(self.output(values), (groups, self.size))

    def nonlinear_magnitude(self, point: Array) -> Array:
        """For each row, the sum of the absolute values of its nonlinear terms."""
        values = self.values(point, None, contract=False)
        links = [(slot, link) for slot, link in self.output.links.items() if slot in self._curved]
        return sum((link.absolute @ np.abs(values[s]) for s, link in links), np.zeros(self.size))

    def jacobian(self, point: Array) -> Matrix:
        """Raises `TooDense` where it would be too large, or where a kernel has none.

        The latest one is kept, and must not be written to.
        """
        latest = self._latest
        if latest is None or not (self.affine or np.array_equal(latest[0], point)):
            latest = self._latest = point.copy(), self._jacobian(point)
        return latest[1]

    def _jacobian(self, point: Array) -> Matrix:
        values = [point]
        chains: list[Matrix] = [None]
        for stage in self.stages:
            args = [wiring(values) for wiring in stage.inputs]
            values.append(stage.kernel.value(*args))
            chains.append(
                mx.add(
                    [
                        factored.product(
                            mx.finite_part(stage.kernel.jacobian(position, *args)),
                            self._differentiate(wiring, chains),
                        )
                        for position, wiring in enumerate(stage.inputs)
                        if wiring.links
                    ]
                )
            )
        return self._differentiate(self.output, chains)

    def inputs(self) -> Array:
        """A mask of the entries of the point that are read."""
        read = np.zeros(self.width, dtype=bool)
        for wiring in [self.output, *(wiring for stage in self.stages for wiring in stage.inputs)]:
            if 0 in wiring.links:
                read |= wiring.links[0].absolute.sum(axis=0) > 0
        return read

    def outputs(self) -> Array:
        """A mask of the rows that are written."""
        sums = (link.absolute.sum(axis=1) for link in self.output.links.values())
        return sum(sums, np.abs(self.output.offset)) > 0

    def active_stages(self) -> list[tuple[int, Stage]]:
        """Each stage that the rows need, with its slot."""
        slots = enumerate(self.stages, len(self._widths) - len(self.stages))
        return [(slot, stage) for slot, stage in slots if slot not in self._idle]

    def argument(self, slot: int, point: Array, draws: Draws, kernels: Kernels) -> Array:
        """The first argument of the stage in that slot."""
        stage = self.stages[slot - len(self._widths)]
        return stage.inputs[0](self.values(point, draws, True, kernels, until=slot))

    def values(
        self,
        point: Array,
        draws: Draws | None,
        contract: bool,
        kernels: Kernels | None = None,
        until: int | None = None,
        groups: int = 1,
    ) -> list[Array]:
        """Of each slot before `until`."""
        values = [point]
        if draws is not None:
            for slot in self.leaves:
                arrays = [draws[law][position] for law, position in slot]
                values.append(
                    arrays[0] if len(arrays) == 1 else np.hstack([*map(mx.dense, arrays)])
                )
        for stage in self.stages:
            if len(values) == until:
                break
            if len(values) in self._idle:
                values.append(np.zeros(self._widths[len(values)]))
                continue
            args = stage.arguments(values)
            if kernels and len(values) in kernels:
                values.append(kernels[len(values)](*args))
            elif contract and stage.contracts:
                assert isinstance(stage.kernel, Bilinear)
                if groups == 1:
                    values.append(stage.kernel.mean(*args))
                else:
                    runs = zip(*(a.reshape(groups, -1, a.shape[1]) for a in args), strict=True)
                    values.append(np.array([stage.kernel.mean(*run) for run in runs]))
            else:
                values.append(stage.kernel.value(*args))
        return values

    def _differentiate(self, wiring: Wiring, chains: list[Matrix]) -> Matrix:
        parts = [
            factored.product(link.matrix, chains[slot]) if slot else link.matrix
            for slot, link in wiring.links.items()
        ]
        return mx.add(parts) if parts else mx.from_entries([], (wiring.offset.size, self.width))


def _slots(leaves: list[Draw]) -> list[list[Draw]]:
    """Many narrow draws share one array, so that a single product reads them all."""
    narrow = [leaf for leaf in leaves if leaf.size <= _NARROW]
    if len(narrow) < 4:
        return [[leaf] for leaf in leaves]
    return [narrow, *([leaf] for leaf in leaves if leaf.size > _NARROW)]


def _place(nodes: Sequence[Node], slot: int, places: dict[Node, tuple[int, int]]) -> int:
    """Puts the nodes side by side in a slot, and gives its width."""
    width = 0
    for node in nodes:
        places[node] = slot, width
        width += node.size
    return width


def _alike(atoms: list[Atom]) -> list[tuple[bool, list[Atom]]]:
    """Groups of atoms that one kernel call can serve, inputs first."""
    read = {node for atom in atoms for arg in atom.args for node in arg.terms}
    groups: dict[tuple[object, ...], tuple[bool, list[Atom]]] = {}
    for atom in sorted(atoms, key=lambda atom: atom.depth):
        random = tuple(bool(arg.laws) for arg in atom.args)
        contracts = isinstance(atom.kernel, Bilinear) and all(random) and atom not in read
        kind = atom.kernel if atom.kernel.tiles else atom
        key = (atom.depth, kind, random, atom.varies, contracts)
        groups.setdefault(key, (contracts, []))[1].append(atom)
    return list(groups.values())
