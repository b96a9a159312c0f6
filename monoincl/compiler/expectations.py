"""Expectations inside nonlinear functions. A batch mean there would bias every estimate."""

from monoincl.compiler import epigraphs
from monoincl.compiler.scope import Scope
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Atom, Node, reachable
from monoincl.program.terms import Cost, Field, Term, at_most_zero, zero


def make_linear(term: Term, expr: Affine, scope: Scope) -> Affine:
    """Give each such expectation a variable, tied to it by a constraint that is linear in it."""
    if not expr.averaged:
        return expr
    stand_ins: dict[Node, Affine] = {}
    doubtful = isinstance(term, Cost) and not term.convex
    pushed_either_way = _outside_convex_terms(expr) if doubtful else set()

    def stand_in(mean: Node) -> Affine:
        assert isinstance(mean, Atom)
        if mean not in stand_ins:
            stand_ins[mean] = scope.unknown(mean.size, "expectation")
            gap = Affine.of(mean) - stand_ins[mean]
            if mean.affine or mean in pushed_either_way or not mean.kernel.curvature:
                scope.require(gap, zero(mean.size))
            else:
                (gap,) = epigraphs.smoothed([gap * float(mean.kernel.curvature)], scope)
                scope.require(gap, at_most_zero(mean.size))
        return stand_ins[mean]

    def freed(arg: Affine) -> Affine:
        images = {node: stand_in(node) for node in arg.terms if algebra.is_mean(node)}
        for node in arg.terms:
            if node.averaged and node not in images:
                assert isinstance(node, Atom)
                images[node] = algebra.apply(node.kernel, *map(freed, node.args), dcp=True)
        return algebra.substitute(arg, images)

    def rule(node: Node, args: tuple[Affine, ...]) -> Affine | None:
        if not isinstance(node, Atom) or not any(arg.averaged for arg in args):
            return None
        if isinstance(node.kernel, algebra.Factor):
            return None
        scope.attend(node)
        if isinstance(term, Field) or not (node.dcp and node.varies):
            raise ModelError(
                f"In `{scope.label}`, `{node.kernel.name}` is a nonlinear function of an "
                "expectation, and sampling it would be biased. Give the expectation a variable of "
                "its own, move the function inside it, or use mi.empirical."
            )
        return algebra.apply(node.kernel, *map(freed, args), dcp=True)

    images: dict[Node, Affine] = {}
    (expr,) = algebra.rewrite([expr], rule, images)
    scope.sources.follow(images)
    return expr


def _outside_convex_terms(cost: Affine) -> set[Node]:
    """Only inside a convex summand does the cost itself press a bound onto its expectation."""

    def is_convex(node: Node) -> bool:
        if not isinstance(node, Atom) or not node.dcp or not node.kernel.curvature:
            return False
        return bool((cost.terms[node] * node.kernel.curvature).min() >= 0)

    others = [node for node in cost.terms if node.averaged and not is_convex(node)]
    return set(reachable(arg for node in others for arg in node.args))
