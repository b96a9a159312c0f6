"""Each draw's equilibrium is solved by itself, and the first stage sees only its outcome.

This is Rockafellar and Wets's two-stage variational inequality, with the second stage eliminated.
The terms are parted into a model of one draw and a model of the first stage. The former also gives
the forces on the first stage, and their mean is a field of the latter.
"""

import dataclasses

import numpy as np

from monoincl.compiler.adaptive import risk
from monoincl.compiler.adaptive.one_draw import OneDraw, Splitter
from monoincl.compiler.adaptive.reduction import Reduction, adaptive_nodes
from monoincl.compiler.memory import Memory
from monoincl.graph import algebra, products
from monoincl.graph.algebra import Held
from monoincl.graph.derivative import Entries
from monoincl.graph.nodes import Affine, Atom, Decision, Draw, Node, Unknown, unknowns
from monoincl.numerics import matrices as mx
from monoincl.program.terms import (
    Composite,
    Conic,
    Cost,
    Field,
    Oracle,
    Summand,
    Term,
    at_most_zero,
)

_EACH_DRAW = "each draw's equilibrium"


def eliminated(
    terms: list[Term],
    first: list[Unknown],
    levels: list[Unknown],
    decisions: list[Decision],
    draws: list[Draw],
    split: Splitter,
    memory: Memory,
) -> Reduction:
    """`first` are the user's first-stage unknowns, and `levels` the thresholds of CVaRs."""
    stages = _Stages(terms, memory)
    if not (first or levels or stages.added):
        # A solve needs an entry, even where each draw decides everything.
        idle = Affine.of(stages.unknown(1, "first stage"))
        stages.now.append(Field(idle, idle - 1.0, _EACH_DRAW, monotone=True))
    first = [*first, *levels, *stages.added]
    attitudes = {
        index: stages.attitude(stages.now[index], outcome, set(levels))
        for index, outcome in stages.outcomes.items()
    }
    losses = [stages.outcomes[i] if a is None else a.loss for i, a in attitudes.items()]
    costs = [
        dataclasses.replace(stages.cost(index), expr=loss, summands=())
        for index, loss in zip(attitudes, losses, strict=True)
    ]
    draw = OneDraw([*costs, *stages.later], first, decisions, draws, losses, split)
    whole = algebra.stack([Affine.of(unknown) for unknown in first])
    forces, values = draw.outcome(whole)
    pushed, now = draw.pushed.copy(), stages.now
    for position, (index, attitude) in enumerate(attitudes.items()):
        term, value = stages.cost(index), algebra.take(values, np.array([position]))
        value = algebra.apply(Held(), value)
        if attitude is not None:
            own = np.flatnonzero(pushed & draw.mask(term.own))
            pushed[own] = False
            value = attitude.of(value + _tangent(algebra.take(forces, own), whole, own))
        mean = algebra.mean(value)
        summands = [*term.summands, Summand(_EACH_DRAW, mean)]
        convex = term.convex and attitude is None
        now[index] = dataclasses.replace(
            term, expr=term.expr + mean, convex=convex, summands=summands
        )
    if pushed.any():
        at = np.flatnonzero(pushed)
        force = algebra.mean(algebra.take(forces, at))
        now.append(Field(algebra.take(whole, at), force, _EACH_DRAW))
    how = f"solved for in each draw, as a complementarity problem of {draw.size:,} entries"
    return Reduction([*map(_of_first_stage, now)], stages.added, draws, draw.reader, how)


def _tangent(slopes: Affine, whole: Affine, own: mx.Array) -> Affine:
    """Zero, with these slopes in the entries `own`: the envelope theorem's part of a loss."""
    if not own.size:
        return Affine.constant(0.0)
    entries = algebra.take(whole, own)
    move = entries - algebra.apply(Held(), entries)
    return algebra.row_sums(products.multiply(algebra.apply(Held(), slopes), move), own.size)


def _of_first_stage(term: Term) -> Term:
    if isinstance(term, Field | Oracle) or term.own is None:
        return term
    own = {node: at for node, at in term.own.items() if not isinstance(node, Decision)}
    return dataclasses.replace(term, own=own)


class _Stages:
    """The terms of the first stage, `now`, and those that apply draw by draw, `later`.

    By its place in `now`, a cost's adaptive part is the mean of its entry in `outcomes`.
    """

    def __init__(self, terms: list[Term], memory: Memory) -> None:
        self.now: list[Term] = []
        self.later: list[Term] = []
        self.outcomes: dict[int, Affine] = {}
        self.added: list[Unknown] = []
        self._memory, self._ties = memory, list[Term]()
        self._priced: list[Entries | None] = []
        for term in terms:
            self._add(term)
        self.now += self._ties

    def cost(self, index: int) -> Cost:
        term = self.now[index]
        assert isinstance(term, Cost)
        return term

    def attitude(self, term: Term, outcome: Affine, levels: set[Unknown]) -> risk.Attitude | None:
        """A price on an expectation is in the units of the cost, and not in those of the loss."""
        assert isinstance(term, Cost)
        if any(_overlap(own, term.own) for own in self._priced):
            return None
        return risk.attitude(outcome, levels)

    def _add(self, term: Term) -> None:
        if isinstance(term, Oracle):
            self.now.append(term)
            return
        if not isinstance(term, Field) and term.own is not None:
            term = dataclasses.replace(term, own=dict(term.own))  # Stand-ins will join it.
        expr = term.value if isinstance(term, Field) else term.expr
        if expr.laws or isinstance(term, Field) and term.target.laws:
            expr = self._with_stand_ins(expr, term, every=True)
            self.later.append(_with(term, expr))
            return
        adaptive = adaptive_nodes([expr])
        if not adaptive or not isinstance(term, Cost | Field):
            expr = self._with_stand_ins(expr, term) if adaptive else expr
            self.now.append(_with(term, expr))
            return
        # What is linear in a mean is the mean of what it is in each draw.
        means = expr.part(lambda node: node in adaptive and algebra.is_mean(node))
        drawn = algebra.integrand(means)
        outcome = self._with_stand_ins(drawn.part(adaptive.__contains__), term, every=True)
        rest = expr.part(lambda node: node not in means.terms, offset=True)
        rest += algebra.mean(drawn.part(lambda node: node not in adaptive, offset=True))
        rest = self._with_stand_ins(rest, term)
        if isinstance(term, Field):
            self.later.append(dataclasses.replace(term, value=outcome))
            self.now.append(dataclasses.replace(term, value=rest, monotone=False))
            return
        if outcome.terms:
            self.outcomes[len(self.now)] = outcome
        summands = [each for each in term.summands if not adaptive_nodes([each.expr])]
        self.now.append(dataclasses.replace(term, expr=rest, summands=summands))

    def _with_stand_ins(self, expr: Affine, term: Term, *, every: bool = False) -> Affine:
        """A first-stage unknown takes the place of each adaptive mean, or of every mean."""

        def rule(node: Node, args: tuple[Affine, ...]) -> Affine | None:
            if not algebra.is_mean(node) or not (every or adaptive_nodes(list(args))):
                return None
            assert isinstance(node, Atom)
            return self._stand_in(node, args[0], term)

        return algebra.rewrite([expr], rule)[0] if expr.averaged else expr

    def _stand_in(self, mean: Atom, inner: Affine, term: Term) -> Affine:
        """It is tied to the mean by a price, which the term's owner then pays in each draw."""
        assert not isinstance(term, Oracle)
        unknown = self.unknown(mean.size, "expectation")
        value = Affine.of(unknown)
        if isinstance(term, Field):
            self._ties.append(Field(value, value, term.label))
            self.later.append(Field(value, -inner, term.label))
            return value
        price = Affine.of(self.unknown(mean.size, "price of an expectation"))
        self._ties += [Field(value, -price, term.label), Field(price, value, term.label)]
        own = dict.fromkeys(unknowns([inner])) if term.own is None else dict(term.own)
        if isinstance(term.own, dict):
            term.own[unknown] = None
        self._priced.append(term.own)
        paid = algebra.row_sums(products.multiply(price, inner), mean.size)
        self.later += [Field(price, -inner, term.label), Cost(paid, term.label, own, convex=False)]
        convex = term.convex if isinstance(term, Cost) else True
        if convex and mean.kernel.curvature and not inner.affine:
            sign = price * -float(mean.kernel.curvature)
            bound = Composite(sign, at_most_zero(mean.size), term.label)
            self._ties.append(bound)
            self.later.append(bound)
        return value

    def unknown(self, size: int, name: str) -> Unknown:
        self.added.append(self._memory(Unknown, size, name))
        return self.added[-1]


def _overlap(first: Entries | None, second: Entries | None) -> bool:
    if first is None or second is None:
        return True
    pairs = ((at, second[node]) for node, at in first.items() if node in second)
    return any(a is None or b is None or np.intersect1d(a, b).size for a, b in pairs)


def _with(term: Cost | Composite | Conic | Field, expr: Affine) -> Term:
    if isinstance(term, Field):
        return dataclasses.replace(term, value=expr)
    return dataclasses.replace(term, expr=expr)
