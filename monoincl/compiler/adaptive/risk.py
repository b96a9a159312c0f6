"""A cost that holds the CVaR of a loss, and perhaps its mean. Each draw minimizes that loss.

The CVaR alone would leave the choice open in every draw outside the tail. Those choices move other
players' losses, so they must be the best ones too.
"""

from dataclasses import dataclass

import numpy as np

from monoincl.compiler.adaptive.reduction import adaptive_nodes
from monoincl.graph import algebra
from monoincl.graph.elementwise import Abs, Pos
from monoincl.graph.expansion import is_finite_sum
from monoincl.graph.nodes import Affine, Atom, Node, Unknown, total, unknowns
from monoincl.graph.tape import Layout, Tape
from monoincl.numerics import matrices as mx

_PROBES, _ROUNDING = 4, 1e-9


@dataclass(frozen=True)
class Attitude:
    """``share loss + sum(weight pos(factor loss + rest) for weight, factor, rest in tails)``."""

    loss: Affine
    share: float
    tails: list[tuple[float, float, Affine]]

    def of(self, loss: Affine) -> Affine:
        hinges = [_hinge(loss * factor + rest) * weight for weight, factor, rest in self.tails]
        return total([loss * self.share, *hinges])


def _hinge(excess: Affine) -> Affine:
    """Over a table the kink gets duals, which start at zero. As ``(u + |u|) / 2`` it then weighs
    all scenarios alike, which gives the first stage its scale. ``pos(u)`` would weigh none."""
    if is_finite_sum(excess.laws):
        return (excess + algebra.apply(Abs(), excess)) * 0.5
    return algebra.apply(Pos(), excess)


def tails_in(expr: Affine, levels: set[Unknown]) -> list[Atom]:
    """The hinges of CVaRs at the top of `expr`, whose thresholds are among `levels`."""
    atoms = (node for node in expr.terms if isinstance(node, Atom) and node.kernel == Pos())
    return [atom for atom in atoms if not levels.isdisjoint(atom.args[0].terms)]


def attitude(outcome: Affine, levels: set[Unknown]) -> Attitude | None:
    """None unless the scalar `outcome` holds a CVaR, and reads decisions through a single loss."""
    hinges, adaptive = tails_in(outcome, levels), adaptive_nodes([outcome])
    weights: list[float] = []
    args: list[Affine] = []
    for hinge in hinges:
        _, entries, values = mx.entries(outcome.terms[hinge])
        weights += list(values)
        args += [algebra.take(hinge.args[0], entries[[i]]) for i in range(entries.size)]
    if not args or min(weights) < 0:
        return None
    losses = [arg.part(adaptive.__contains__) for arg in args]
    factors = _multiples([*losses, outcome.part(lambda node: node not in hinges)])
    if factors is None or factors.min() < 0:
        return None
    rests = [arg.part(lambda node: node not in adaptive, offset=True) for arg in args]
    return Attitude(losses[0], factors[-1], list(zip(weights, factors[:-1], rests, strict=True)))


def _multiples(exprs: list[Affine]) -> mx.Array | None:
    """Each scalar as a multiple of the first. A loss may be written twice, so values decide."""
    stacked, rng = algebra.stack(exprs), np.random.default_rng(0)
    plain: dict[Node, Unknown] = {n: Unknown(n.size, n.name) for n in unknowns([stacked])}
    (stacked,) = algebra.replace([stacked], {old: Affine.of(new) for old, new in plain.items()})
    layout = Layout(list(plain.values()))
    tape, rows = Tape.of(stacked, layout), []
    # Points of many sizes and both signs, so that a kink has a say wherever it lies.
    for size in 10.0 ** np.arange(-3, 7):
        for least in (-1.0, 0.0):
            draws = {law: law.draw(rng, _PROBES) for law in tape.laws}
            rows.append(np.atleast_2d(tape(size * rng.uniform(least, 1, layout.size), draws)))
    values = np.vstack(rows)
    values = values[np.isfinite(values).all(axis=1) & values.any(axis=1)]
    if not values.size or not values[:, 0].all():
        return None
    ratios = values / values[:, :1]
    factors = np.median(ratios, axis=0)
    return factors if np.abs(ratios - factors).max() <= _ROUNDING * np.abs(factors).max() else None
