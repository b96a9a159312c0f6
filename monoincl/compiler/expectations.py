"""Expectations inside nonlinear functions. A batch mean there would bias every estimate."""

from monoincl.compiler.scope import Scope
from monoincl.errors import ModelError
from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Atom, Node
from monoincl.program.terms import at_most_zero, zero


def make_linear(expr: Affine, scope: Scope, *, may_lift: bool) -> Affine:
    """Give each such expectation a variable, tied to it by a constraint that is linear in it."""
    if not expr.averaged:
        return expr
    stand_ins: dict[Node, Affine] = {}

    def stand_in(mean: Node) -> Affine:
        assert isinstance(mean, Atom)
        if mean not in stand_ins:
            stand_ins[mean] = scope.unknown(mean.size, "expectation")
            sign = 0 if mean.affine else mean.kernel.curvature
            region = at_most_zero(mean.size) if sign else zero(mean.size)
            scope.require((Affine.of(mean) - stand_ins[mean]) * (sign or 1.0), region)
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
        if not (may_lift and node.dcp and node.varies):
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
