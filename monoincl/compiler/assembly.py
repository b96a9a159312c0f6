"""The last pass: the conditions become one ``V`` and one ``T``."""

from itertools import zip_longest

import numpy as np

from monoincl.compiler import owners
from monoincl.compiler.conditions import Conditions
from monoincl.compiler.memory import Memory
from monoincl.compiler.objective import Costs
from monoincl.compiler.parts import Split
from monoincl.graph import algebra, derivative
from monoincl.graph.nodes import Affine, Atom, reachable
from monoincl.graph.tape import Tape
from monoincl.numerics.matrices import Array
from monoincl.program.program import Deterministic, Program
from monoincl.program.random_part import RandomPart, Simulator
from monoincl.program.statement import Crowd
from monoincl.resolvents.product import BlockResolvent


class Assembly(Conditions):
    """A program, and the way back from its answer to multipliers and the objective."""

    def __init__(self, parts: Split, memory: Memory) -> None:
        super().__init__(parts, memory)
        self._parts, self.reduction = parts, parts.reduction
        layout, placer, places = self.layout, self.placer, owners.places(parts.players)
        players = owners.of_players(parts.players, parts.added, layout) if parts.players else []
        self._objective = Costs(parts.values[:1], layout) if parts.has_objective else None
        owned = any(cost.own for cost in parts.costs) or any(term.own for term in parts.composites)
        convex = not owned and not parts.oracles and all(cost.convex for cost in parts.costs)
        certain = [(at, e.part(lambda node: not node.laws, offset=True)) for at, e in self.rows]
        resolvent = BlockResolvent(self.blocks, layout.size)
        is_dual = np.arange(layout.size) >= placer.layout.size
        self.program = Program(
            layout,
            Deterministic(memory(Tape, certain, layout.size, layout), resolvent, is_dual),
            self._random_part(),
            [*parts.notes, *self.notes, *placer.notes],
            monotone=convex and all(field.monotone for field in parts.fields),
            convex_but_for_linear=convex and all(field.value.affine for field in parts.fields),
            unproved_costs=self._unproved(players),
            unpaired=self._unpaired(),
            kind=parts.kind,
            players=players,
            objective=self._objective.first if self._objective else None,
            costs_at=Costs(parts.values, layout, places) if parts.players else None,
        )

    def _unproved(self, players: list[Array]) -> list[tuple[object, Array]]:
        """The costs that are not proved convex, each with the entries that minimize it."""
        found: list[tuple[object, Array]] = []
        for cost, stated in zip_longest(self._parts.costs, self._parts.players):
            if isinstance(stated, Crowd) and not cost.convex:
                found += zip(stated.labels, (players[i] for i in stated.places), strict=True)
            elif not cost.convex:
                found.append((cost.label, self._indices(cost.own)))
        return found

    def _unpaired(self) -> Array:
        added = (dual for dual in self.duals if not dual.term.stated)
        duals = [dual.unknown for dual in added if dual.term.own or self._is_held(dual.term.expr)]
        blocks = [*duals, *self._parts.private] if duals else []
        return np.concatenate([np.zeros(0, dtype=np.int64), *map(self.layout.indices, blocks)])

    def _is_held(self, expr: Affine) -> bool:
        nodes = reachable([expr]) if self.reduction else []
        return any(isinstance(node, Atom) and node.kernel == algebra.Held() for node in nodes)

    def _indices(self, own: derivative.Entries | None) -> Array:
        if own is None:
            return np.arange(self.placer.layout.size)
        return owners.indices(own, self.layout)

    def _random_part(self) -> RandomPart | None:
        size, objective = self.layout.size, self._objective.stated[0] if self._objective else None
        rows = [(at, expr.part(lambda node: node.laws)) for at, expr in self.rows if expr.laws]
        if objective is not None and objective.averaged:
            rows.append((np.array([size]), algebra.integrand(objective).part(lambda n: n.laws)))
        if not rows and not self._parts.oracles:
            return None
        simulators = [
            Simulator(oracle, Tape.of(oracle.target, self.layout).jacobian(np.zeros(size)))
            for oracle in self._parts.oracles
        ]
        return RandomPart(Tape(rows, size + 1, self.layout), simulators)

    def multipliers(self, point: Array, element: Array) -> dict[object, Array]:
        """By the key of each constraint, given an element of ``T(point)``."""
        shares = self.placer.multipliers(point, element)
        for dual in self.duals:
            shares[dual.term][dual.rows] = point[self.layout.indices(dual.unknown)]
        found: dict[object, Array] = {}
        for term, share in shares.items():
            if term.key is not None:
                reported = term.report(share) if term.report else share
                found[term.key] = found.get(term.key, 0.0) + reported
        # A crowd's constraint has the keys of all its members.
        for keys in [key for key in found if isinstance(key, tuple)]:
            found.update(zip(keys, found.pop(keys).reshape(len(keys), -1), strict=True))
        return found

    def certain_objective(self, point: Array) -> float | None:
        """The first cost's value, without the terms that are sampled."""
        return None if self._objective is None else self._objective.first(point)
