"""Refusing what CVXPY cannot prove convex, with the smallest part that is to blame."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp

from monoincl.bridge import trees
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError


def require_convex(expr: Expression, subject: str, wanted: str = "convex") -> None:
    """`wanted` is "convex", "concave" or "affine"."""
    trees.bottom_up([expr])
    if getattr(expr, f"is_{wanted}")():
        return
    for node in trees.bottom_up([expr]):
        if not (node.is_convex() or node.is_concave()) and "AddExpression" not in trees.kinds(node):
            raise ModelError(
                f"{subject} is not DCP: the curvature of `{Label(node)}` is unknown. {_fix(node)}."
            )
    while "AddExpression" in trees.kinds(expr):
        expr = next(arg for arg in expr.args if not getattr(arg, f"is_{wanted}")())
    found = "convex" if expr.is_convex() else "concave" if expr.is_concave() else "not DCP"
    raise ModelError(
        f"{subject} must be {wanted}, but `{Label(expr)}` is {found}. Check that term's sign."
    )


def rising_in(expr: Expression) -> list[Expression]:
    """The nodes in which CVXPY's rules prove `expr` nondecreasing."""
    trends: dict[int, set[int]] = {id(expr): {1}}
    nodes = trees.bottom_up([expr])
    for node in reversed(nodes):
        for index, arg in enumerate(trees.children(node)):
            known = not trees.is_sealed(node)
            local = {sign for sign in (1, -1) if not known or not _never(node, index, sign)}
            trends.setdefault(id(arg), set()).update(a * b for a in trends[id(node)] for b in local)
    return [node for node in nodes if -1 not in trends[id(node)]]


def _never(node: Expression, index: int, sign: int) -> bool:
    """Whether the node cannot move in the direction `sign` as that argument rises."""
    return bool(node.is_decr(index) if sign > 0 else node.is_incr(index))


def _fix(node: Expression) -> str:
    kinds = trees.kinds(node)
    if "Formula" in kinds and not node.kernel.curvature:
        return "Give mi.symbolic a `domain` on which the formula is convex or concave"
    if "DivExpression" in kinds and not node.args[1].is_constant():
        return "For a positive denominator, use cp.inv_pos or cp.quad_over_lin"
    for factor in filter(lambda arg: arg.is_constant(), node.args):
        for leaf in trees.bottom_up([factor]):
            if isinstance(leaf, cp.Parameter) and not (leaf.is_nonneg() or leaf.is_nonpos()):
                return f"If `{leaf.name()}` is never negative, declare it with nonneg=True"
    return "Rewrite that part with CVXPY's atoms, and declare the signs that it relies on"


def _as_data(is_given: Callable[[Expression], bool], node: Any, args: list[Any]) -> Any:
    if isinstance(node, cp.Constraint) or node.is_constant() or not is_given(node):
        return None
    sign = {"nonneg": node.is_nonneg(), "nonpos": node.is_nonpos() and not node.is_nonneg()}
    return cp.Parameter(node.shape, name=str(Label(node)), **sign)


def require_convex_constraint(
    constraint: Any, is_given: Callable[[Expression], bool] | None = None
) -> None:
    """The parts for which `is_given` holds, such as a rival's decision, count as data."""
    trees.bottom_up(constraint.args)
    if constraint.is_dcp():
        return
    if is_given is not None:
        require_convex_constraint(trees.rebuild(constraint, partial(_as_data, is_given)))
        return
    wanted = {"Inequality": ["convex", "concave"], "NonPos": ["convex"], "NonNeg": ["concave"]}
    needs = wanted.get(type(constraint).__name__, ["affine"] * len(constraint.args))
    for arg, need in zip(constraint.args, needs, strict=True):
        require_convex(arg, f"A side of the constraint `{Label(constraint)}`", need)
    raise ModelError(f"The constraint `{Label(constraint)}` is not DCP. Rewrite it.")
