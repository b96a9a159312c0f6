"""Who minimizes a CVaR's threshold.

Rockafellar and Uryasev's formula is the CVaR only at its best threshold. A term that rises with
the CVaR finds that by itself. A player who only reads the value needs it found for them.
"""

import dataclasses

from monoincl.compiler.memory import Memory
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.derivative import ownership
from monoincl.graph.nodes import Affine, Node, Unknown, unknowns
from monoincl.program.statement import Crowd, Statement
from monoincl.program.terms import Composite, Conic, Cost, Field, Oracle, Summand, Term


def assigned(statement: Statement, memory: Memory) -> tuple[list[Term], list[Unknown]]:
    """The terms, each owning the thresholds that it minimizes, and all thresholds that are read."""
    if not statement.tails:
        return statement.terms, []
    assigner = _Assigner(statement, memory)
    terms = [assigner.assign(term) for term in statement.terms]
    for threshold, minimized in assigner.read.items():
        if not minimized:
            label, _, value = statement.tails[threshold]
            terms.append(Cost(value, label, {threshold: None}, convex=False))
    return terms, list(assigner.read)


class _Assigner:
    def __init__(self, statement: Statement, memory: Memory) -> None:
        self.statement, self.memory = statement, memory
        self.read: dict[Unknown, bool] = {}
        self.has_owners = any(isinstance(term, Cost) and term.own for term in statement.terms)

    def assign(self, term: Term) -> Term:
        if isinstance(term, Oracle):
            return term
        expr = term.value if isinstance(term, Field) else term.expr
        read = [unknown for unknown in unknowns([expr]) if unknown in self.statement.tails]
        if not read:
            return term
        if isinstance(term, Field):
            raise ModelError(
                f"`{term.label}` holds a CVaR, which belongs in a cost or a constraint."
            )
        mine = [threshold for threshold in read if self._minimizes(term, threshold)]
        for threshold in read:
            if threshold not in mine:
                self.read.setdefault(threshold, False)
        if self.has_owners and not (self.statement.zero_sum and isinstance(term, Cost)):
            # Each player's conditions in the threshold must hold by themselves, not just in sum.
            copies = {u: self.memory(Unknown, u.size, u.name) for u in mine}
            term, mine = _renamed(term, copies), list(copies.values())
        self.read |= dict.fromkeys(mine, True)
        own = None if term.own is None else {**term.own, **dict.fromkeys(mine)}
        return dataclasses.replace(term, own=own)

    def _minimizes(self, term: Cost | Composite | Conic, threshold: Unknown) -> bool:
        label, loss, _ = self.statement.tails[threshold]
        if not isinstance(term, Cost):
            return True
        if term.own is not None and not ownership(loss, term.own)[0]:
            return False
        if threshold not in term.rising:
            raise ModelError(
                f"A cost must rise with `{label}` to be convex in it, and `{term.label}` may not. "
                "Check that term's sign, and declare the signs of its factors."
            )
        return True


def _renamed(
    term: Cost | Composite | Conic, copies: dict[Unknown, Unknown]
) -> Cost | Composite | Conic:
    images: dict[Node, Affine] = {old: Affine.of(new) for old, new in copies.items()}
    (expr,) = algebra.rewrite([term.expr], lambda node, args: None, images)
    if not isinstance(term, Cost):
        return dataclasses.replace(term, expr=expr)
    summands = [Summand(label, algebra.substitute(part, images)) for label, part in term.summands]
    if isinstance(term, Crowd):
        term = dataclasses.replace(term, each=algebra.replace([term.each], images)[0])
    return dataclasses.replace(term, expr=expr, summands=summands)
