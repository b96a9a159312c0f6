"""Over a table, each adaptive variable has one copy for each scenario."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from monoincl.compiler.adaptive.reduction import Reduction, Solution
from monoincl.compiler.memory import Memory
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.derivative import Entries
from monoincl.graph.expansion import Expansion, Scenarios
from monoincl.graph.laws import Law
from monoincl.graph.nodes import Affine, Decision, Draw, Kernel, Node, Unknown
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Composite, Conic, Cost, Field, Summand, Term
from monoincl.resolvents.calculus import join
from monoincl.resolvents.hull import Hull
from monoincl.resolvents.minimizer import repeated


def written_out(
    terms: list[Term], decisions: list[Decision], draws: list[Draw], memory: Memory
) -> Reduction:
    writer = _Writer(decisions, draws, memory)
    written = [new for term in terms for new in writer.written(term)]
    how = f"written out over {writer.scenarios(decisions[0].laws).count:,} scenarios"
    return Reduction(written, list(writer.copies.values()), draws, writer.reader, how)


class _WithDecisions(Scenarios):
    def assign(self, decision: Decision, copies: Unknown) -> None:
        self._copies[decision] = Affine.of(copies)


class _Writer(Expansion):
    def __init__(self, decisions: list[Decision], draws: list[Draw], memory: Memory) -> None:
        super().__init__()
        self._laws, self._draws = decisions[0].laws, draws
        self._all = _WithDecisions(self._laws)
        self.copies: dict[Node, Unknown] = {}
        for decision in decisions:
            self.copies[decision] = memory(Unknown, self._all.count * decision.size, decision.name)
            self._all.assign(decision, self.copies[decision])

    def scenarios(self, laws: frozenset[Law]) -> Scenarios:
        return self._all if laws == self._laws else super().scenarios(laws)

    def written(self, term: Term) -> list[Term]:
        if isinstance(term, Cost):
            summands = [Summand(label, self(part)) for label, part in term.summands]
            own = self._own(term.own)
            return [dataclasses.replace(term, expr=self(term.expr), own=own, summands=summands)]
        if isinstance(term, Field):
            target, value = term.target, self(term.value)
            if target.laws:
                # With the scenarios' weights, the fields of both stages are monotone together.
                value = self._all.copies(value) * np.repeat(self._all.weights, value.size)
                target = self._all.copies(target)
            return [dataclasses.replace(term, target=target, value=value)]
        if not isinstance(term, Composite | Conic):
            return [term]
        term = dataclasses.replace(term, expr=self(term.expr), own=self._own(term.own))
        if not term.expr.laws:
            return [term]
        if isinstance(term, Composite) and isinstance(term.resolvent, Hull):
            hull = Hull(repeated(term.resolvent.minimizer, self._all.count))
            return [dataclasses.replace(term, expr=self._all.copies(term.expr), resolvent=hull)]
        if isinstance(term, Conic) or not term.resolvent.joins or not term.is_set:
            raise ModelError(
                f"`{term.label}` cannot apply draw by draw. Write it with <=, >= or ==."
            )
        region = join([term.resolvent] * self._all.count)
        return [dataclasses.replace(term, expr=self._all.copies(term.expr), resolvent=region)]

    def _own(self, own: Entries | None) -> Entries | None:
        if own is None:
            return None
        starts = np.arange(self._all.count)[:, None]
        return {
            self.copies.get(node, node): (
                (starts * node.size + at).ravel() if at is not None and node in self.copies else at
            )
            for node, at in own.items()
        }

    def reader(self, solution: Solution, subject: Affine | object) -> Kernel:
        count, weights = self._all.count, self._all.weights[:, None]
        if isinstance(subject, Affine):
            parts = subject.terms.items()
            rows = sum(solution.values[self.copies[n]].reshape(count, -1) @ m.T for n, m in parts)
        else:
            rows = solution.multipliers[subject].reshape(count, -1) / np.where(weights, weights, 1)
        data = self._all.copies(algebra.stack([Affine.of(draw) for draw in self._draws]))
        drawn = weights[:, 0] > 0
        return _Lookup(KDTree(data.offset.reshape(count, -1)[drawn]), np.asarray(rows)[drawn])


@dataclass(frozen=True, eq=False)
class _Lookup(Kernel):
    """The row of the scenario that has these data."""

    name = "scenario's value"
    scenarios: KDTree
    rows: Array

    def size(self, sizes: list[int]) -> int:
        return int(sizes[0] // self.scenarios.m * self.rows.shape[1])

    def value(self, *args: Array) -> Array:
        found = self.scenarios.query(args[0].reshape(-1, self.scenarios.m))[1]
        return self.rows[found].reshape(*args[0].shape[:-1], -1)
