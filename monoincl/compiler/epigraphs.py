"""Lifting: a kinked or restricted atom inside a DCP expression becomes a variable above it."""

import numpy as np

from monoincl.bridge import cones
from monoincl.compiler import functions
from monoincl.compiler.extensive import extensive_form
from monoincl.compiler.scope import Scope
from monoincl.errors import ModelError
from monoincl.graph import algebra, elementwise, patterns, rowwise
from monoincl.graph.elementwise import Elementwise, Pos, Power, entrywise
from monoincl.graph.external import BlackBox
from monoincl.graph.nodes import Affine, Atom, Kernel, Node
from monoincl.program.second_stage import SecondStage
from monoincl.program.terms import at_most_zero
from monoincl.resolvents.epigraph import Epigraphs
from monoincl.resolvents.second_order import SecondOrderCones

_THROUGH_CVXPY = (
    BlackBox,
    patterns.PNorm,
    patterns.XExp,
    patterns.RelativeEntropy,
    elementwise.Entropy,
)


def smoothed(exprs: list[Affine], scope: Scope) -> list[Affine]:
    """The expressions with only smooth or random atoms left."""

    def rule(node: Node, args: tuple[Affine, ...]) -> Affine | None:
        if not isinstance(node, Atom) or node.kernel.smooth or not node.varies:
            return None
        if node.laws:
            # No constraint can hold for every draw, but an odd power must not pass for convex.
            power = node.kernel.p if isinstance(node.kernel, Power) else 0
            return (
                entrywise(Power(power, one_branch=True), args[0], dcp=True)
                if power % 2 == 1
                else None
            )
        scope.attend(node)
        if isinstance(node.kernel, SecondStage) and not node.kernel.jointly_convex:
            # Nothing says which way the cost presses its inputs, so no bound can stand for them.
            return extensive_form(node.kernel, node.args[0], scope)
        return _lift(node.kernel, list(args), scope)

    return algebra.rewrite(exprs, rule)


def linearized(expr: Affine, scope: Scope) -> Affine:
    """An expression of smooth atoms with a variable for each, which makes it affine."""
    images: dict[Node, Affine] = {}
    for node in expr.terms:
        if node.affine:
            continue
        assert isinstance(node, Atom)
        if isinstance(node.kernel, algebra.Factor):
            images[node] = algebra.apply(node.kernel, linearized(node.args[0], scope), dcp=True)
        else:
            _require_curvature(node.kernel, scope)
            images[node] = scope.unknown(node.size, f"bound on {node.kernel.name}")
            _at_most_zero((Affine.of(node) - images[node]) * float(node.kernel.curvature), scope)
    return algebra.substitute(expr, images)


def bound_above(kernel: Kernel, arg: Affine, scope: Scope) -> Affine:
    """A variable above a norm or an increasing kink, whose argument stays as it is."""
    bound = scope.unknown(kernel.size([arg.size]), f"bound on {kernel.name}")
    if not _lift_monotone(kernel, arg, bound, scope):
        _lift_affine(kernel, [arg], bound, scope)
    return bound


def _require_curvature(kernel: Kernel, scope: Scope) -> None:
    if not kernel.curvature:
        raise ModelError(
            f"In `{scope.label}`, the curvature of `{kernel.name}` is unknown. Rewrite that part "
            "with CVXPY's convex atoms."
        )


def _at_most_zero(expr: Affine, scope: Scope) -> None:
    scope.require(expr, at_most_zero(expr.size))


def _lift(kernel: Kernel, args: list[Affine], scope: Scope) -> Affine:
    if isinstance(kernel, SecondStage):
        return extensive_form(kernel, linearized(args[0], scope), scope)
    if isinstance(kernel, Power) and kernel.p > 1:
        args = [linearized(args[0], scope)]
        _at_most_zero(-args[0], scope)
        return entrywise(Pos(kernel.p), args[0], dcp=True)
    bound = scope.unknown(kernel.size([arg.size for arg in args]), f"bound on {kernel.name}")
    if not _lift_monotone(kernel, args[0], bound, scope):
        _lift_affine(kernel, [linearized(arg, scope) for arg in args], bound, scope)
    return bound


def _lift_monotone(kernel: Kernel, arg: Affine, bound: Affine, scope: Scope) -> bool:
    """Increasing kernels, whose constraints stay convex for a nonlinear argument."""
    if isinstance(kernel, Pos):
        _at_most_zero(-bound, scope)
        _at_most_zero(arg - bound, scope)
    elif isinstance(kernel, rowwise.SumLargest) and kernel.count == 1:
        _at_most_zero(arg - algebra.repeat(bound, kernel.width), scope)
    elif isinstance(kernel, rowwise.SumLargest):
        level, excess = scope.unknown(bound.size, "level"), scope.unknown(arg.size, "excess")
        _lift_monotone(Pos(), arg - algebra.repeat(level, kernel.width), excess, scope)
        _at_most_zero(level * kernel.count + algebra.row_sums(excess, kernel.width) - bound, scope)
    elif isinstance(kernel, elementwise.Log):
        _at_most_zero(entrywise(elementwise.Exp(), bound) - arg, scope)
    elif isinstance(kernel, Power) and kernel.p > 0:
        _at_most_zero(-bound, scope)
        _at_most_zero(entrywise(Pos(1 / kernel.p), bound) - arg, scope)
    else:
        return False
    return True


def _lift_affine(kernel: Kernel, args: list[Affine], bound: Affine, scope: Scope) -> None:
    arg, count = args[0], bound.size
    if isinstance(kernel, elementwise.Abs | rowwise.NormInf):
        above = algebra.repeat(bound, arg.size // count)
        _at_most_zero(algebra.stack([arg - above, -arg - above]), scope)
    elif isinstance(kernel, rowwise.Norm2):
        cones_of_rows = SecondOrderCones(np.full(count, kernel.width + 1))
        scope.require(algebra.interleave([bound, arg], count), cones_of_rows)
    elif isinstance(kernel, patterns.SquaresOver):
        rotated = algebra.interleave([bound + args[1], bound - args[1], arg * 2.0], count)
        scope.require(rotated, SecondOrderCones(np.full(count, kernel.width + 2)))
    elif isinstance(kernel, (*_THROUGH_CVXPY, Power)):
        _require_curvature(kernel, scope)
        sizes = [arg.size for arg in args]
        # The rows of a table repeat one kernel, which is canonicalized once.
        key = kernel, *sizes
        if key not in scope.programs:
            scope.programs[key] = cones.epigraph_program(kernel, sizes)
        scope.require_program(algebra.stack([*args, bound]), scope.programs[key], kernel.name)
    else:
        assert isinstance(kernel, Elementwise)
        sign = float(kernel.curvature)
        value, slopes = (functions.scaled(f, sign) for f in (kernel.value, kernel.slopes))
        region = Epigraphs(np.full(count, 2), kernel.name, value, slopes, kernel.domain)
        scope.require(algebra.interleave([arg, bound * sign], count), region)
