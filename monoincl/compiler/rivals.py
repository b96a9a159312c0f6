"""A player's constraint, which need only be convex once the rivals' decisions are given."""

import dataclasses

from monoincl.compiler import balls, epigraphs
from monoincl.compiler.scope import Scope
from monoincl.graph import algebra
from monoincl.graph.derivative import dependents, ownership
from monoincl.graph.nodes import Affine, Atom, Given, Node, reachable
from monoincl.program.terms import Composite


def smoothed(term: Composite, scope: Scope, *, sets: bool) -> Composite:
    """The constraint without kinks in what its owner moves. The rest is held as data meanwhile.

    `sets` allows it to become a set that has a projection.
    """
    if scope.own is None:
        return _smoothed(term, scope, sets)
    live, originals = dependents(reachable([term.expr]), scope.own), dict[Node, Affine]()

    def held(part: Affine) -> Affine:
        given = Given(part.size)
        originals[given] = part
        return Affine.of(given)

    def hold(node: Node, args: tuple[Affine, ...]) -> Affine | None:
        if not isinstance(node, Atom) or not node.varies or node.laws or node.averaged:
            return None
        if node not in live:
            return held(Affine.of(node))
        args = tuple(
            held(old) if old.varies and not ownership(old, scope.own)[0] else new
            for old, new in zip(node.args, args, strict=True)
        )
        return algebra.apply(node.kernel, *args, dcp=True)

    first, (expr,) = len(scope.constraints), algebra.rewrite([term.expr], hold)
    terms = [
        _smoothed(dataclasses.replace(term, expr=expr), scope, sets),
        *scope.constraints[first:],
    ]
    exprs = algebra.replace([each.expr for each in terms], originals)
    term, *scope.constraints[first:] = (
        dataclasses.replace(each, expr=new) for each, new in zip(terms, exprs, strict=True)
    )
    return term


def _smoothed(term: Composite, scope: Scope, sets: bool) -> Composite:
    if term.expr.affine:
        return term
    return (balls.as_set(term) if sets else None) or dataclasses.replace(
        term, expr=epigraphs.smoothed([term.expr], scope)[0]
    )
