"""Walking, copying and naming CVXPY trees, without recursion."""

from collections.abc import Callable, Container, Iterable
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from monoincl.errors import ModelError

Expression: TypeAlias = Any
DEEPEST = 500

# These keep their variables somewhere other than in `args`.
_SEALED = {"perspective", "indicator", "PartialProblem", "SuppFuncAtom"}


def kinds(node: Any) -> list[str]:
    """The names of its classes, which are steadier than the modules that hold them."""
    return [kind.__name__ for kind in type(node).__mro__]


def is_sealed(node: Any) -> bool:
    return type(node).__name__ in _SEALED


def children(node: Any) -> list[Any]:
    return node.variables() + node.parameters() if is_sealed(node) else node.args


def bottom_up(roots: Iterable[Any], known: Container[int] = ()) -> list[Any]:
    """Each node once, after its children. Nodes whose `id` is `known` are not entered."""
    heights: dict[int, int] = {}
    order = []
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, entered = pending.pop()
        if id(node) in heights or id(node) in known:
            continue
        below = children(node)
        if below and not entered:
            pending.append((node, True))
            pending += [(child, False) for child in reversed(below)]
            continue
        heights[id(node)] = 1 + max((heights.get(id(child), 0) for child in below), default=0)
        order.append(node)
    tallest = max(heights.values(), default=0)
    if tallest > DEEPEST:
        raise ModelError(
            f"An expression is nested {tallest} deep, and the limit is {DEEPEST}. Write the loop "
            "that built it as one vector operation, or give its stages variables of their own."
        )
    if tallest > 20:
        _fill_caches(order)
    return order


def _fill_caches(nodes: list[Any]) -> None:
    """CVXPY answers these by recursion, but remembers the answers."""
    for node in nodes:
        if isinstance(node, cp.Expression):
            for ask in ("variables", "parameters", "is_nonneg", "is_nonpos", "is_constant"):
                getattr(node, ask)()
            node.is_convex(), node.is_concave(), node.is_affine()


def variables(roots: Iterable[Any]) -> list[cp.Variable]:
    return [node for node in bottom_up(roots) if isinstance(node, cp.Variable)]


def copy_with(node: Any, args: list[Any]) -> Any:
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if type(node).__name__ in ("norm1", "norm_inf"):
        return type(node)(args[0], axis=node.axis, keepdims=node.keepdims)
    return node.copy(args)


def rebuild(root: Any, rule: Callable[[Any, list[Any]], Any]) -> Any:
    """A copy of an expression or constraint. `rule` gets a node and its new arguments, and
    returns the node's replacement, or None to keep its kind."""
    images: dict[int, Any] = {}
    for node in bottom_up([root]):
        if is_sealed(node):
            images[id(node)] = node
            continue
        args = [images[id(arg)] for arg in node.args]
        image = rule(node, args)
        images[id(node)] = copy_with(node, args) if image is None else image
    return images[id(root)]


def substitute(root: Any, images: dict[int, Any]) -> Any:
    """Replace the nodes whose `id` is a key."""
    return rebuild(root, lambda node, args: images.get(id(node)))


def as_expression(value: Any, subject: str) -> Expression:
    if isinstance(value, cp.Expression):
        return value
    if isinstance(value, list | tuple) and any(isinstance(v, cp.Expression) for v in value):
        return cp.hstack(value)
    try:
        return cp.Constant(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise ModelError(
            f"{subject} must be a CVXPY expression, but it is of type {type(value).__name__}."
        ) from None


class Label:
    """A short text for an expression or constraint, made only when it is read."""

    def __init__(self, node: Any) -> None:
        self.node = node

    def __str__(self) -> str:
        try:
            text = " ".join(str(_abridged(self.node, 6)).split())
        except Exception:
            # An atom may reject the placeholders; a message must not fail for that.
            text = f"{type(self.node).__name__}(...)"
        return text if len(text) <= 110 else text[:107] + "..."


def _abridged(node: Any, levels: int) -> Any:
    if not node.args:
        if isinstance(node, cp.Constant) and node.size > 3:
            return cp.Parameter(node.shape, name=f"<{'x'.join(map(str, node.shape))} array>")
        return node
    if levels == 0 or is_sealed(node):
        return cp.Parameter(node.shape, name="...")
    if type(node).__name__ == "Promote":
        return cp.Parameter(node.shape, name=str(_abridged(node.args[0], levels)))
    if type(node).__name__ == "QuadForm":
        return cp.Parameter(name=f"quad_form({_abridged(node.args[0], levels - 1)}, ...)")
    if type(node).__name__ == "AddExpression" and len(node.args) > 4:
        shown = [_abridged(arg, levels - 1) for arg in node.args[:2]]
        return sum(shown[1:], shown[0]) + cp.Parameter(node.shape, name="...")
    return copy_with(node, [_abridged(arg, levels - 1) for arg in node.args])
