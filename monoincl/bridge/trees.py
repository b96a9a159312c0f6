"""Walking, copying and naming CVXPY trees, without recursion."""

from collections.abc import Callable, Container, Iterable
from functools import cache
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import cvxpy as cp

from monoincl.bridge.spelling import spell
from monoincl.errors import ModelError
from monoincl.graph.laws import real_matrix

Expression: TypeAlias = Any
DEEPEST = 10_000

# These keep their variables somewhere other than in `args`.
_SEALED = {"perspective", "indicator", "PartialProblem", "SuppFuncAtom"}
_asked: WeakValueDictionary[int, Any] = WeakValueDictionary()


def kinds(node: Any) -> tuple[str, ...]:
    """The names of its classes, which are steadier than the modules that hold them."""
    return _names(node.__class__)


@cache
def _names(kind: type) -> tuple[str, ...]:
    return tuple(base.__name__ for base in kind.__mro__)


def is_sealed(node: Any) -> bool:
    return type(node).__name__ in _SEALED


def is_dcp(node: Expression) -> bool:
    return bool(node.is_convex() or node.is_concave())


def children(node: Any) -> list[Any]:
    if not is_sealed(node):
        return node.args
    inner = node.f if type(node).__name__ == "perspective" else node
    return node.variables() + inner.parameters()


def settings(node: Any) -> list[Any]:
    """Exponents and thresholds, which may be parameters although they are not arguments."""
    if is_sealed(node):
        return [setting for part in _inside(node) for setting in _own_settings(part)]
    return _own_settings(node)


def _own_settings(node: Any) -> list[Any]:
    fields = vars(node)
    setting = fields.get("p", fields.get("M", fields.get("alpha")))
    fixed = setting is None or isinstance(setting, cp.Constant)
    return [] if fixed or not isinstance(setting, cp.Expression) else [setting]


def _inside(sealed: Any) -> list[Any]:
    """Every expression and constraint that a sealed node holds."""
    found: dict[int, Any] = {}
    pending = [sealed]
    while pending:
        node = pending.pop()
        if isinstance(node, cp.Problem):
            pending += [node.objective.expr, *node.constraints]
        elif id(node) not in found:
            found[id(node)] = node
            pending += [*node.args, node.f] if type(node).__name__ == "perspective" else node.args
    return list(found.values())


def bottom_up(roots: Iterable[Any], known: Container[int] = ()) -> list[Any]:
    """Each node once, after its children. Nodes whose `id` is `known` are not entered."""
    heights: dict[int, int] = {}
    order = []
    pending: list[tuple[Any, list[Any] | None]] = [(root, None) for root in reversed(list(roots))]
    while pending:
        node, below = pending.pop()
        key = id(node)
        if below is None:
            if key in heights or key in known:
                continue
            if below := children(node):
                pending.append((node, below))
                pending += [(child, None) for child in reversed(below)]
                continue
        heights[key] = 1 + max([heights.get(id(child), 0) for child in below] or [0])
        order.append(node)
    tallest = max(heights.values(), default=0)
    if tallest > DEEPEST:
        raise ModelError(
            f"An expression is nested {tallest:,} deep, and the limit is {DEEPEST:,}. Write the "
            "loop that built it as one vector operation, or give its stages variables of their own."
        )
    if tallest > 20:
        _fill_caches(order)
    return order


def _fill_caches(nodes: list[Any]) -> None:
    """CVXPY answers these by recursion, but remembers the answers."""
    for node in nodes:
        if isinstance(node, cp.Expression) and id(node) not in _asked:
            _asked[id(node)] = node
            node.is_nonneg(), node.is_nonpos(), node.is_constant()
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
    return rebuild_all([root], rule)[id(root)]


def rebuild_all(roots: Iterable[Any], rule: Callable[[Any, list[Any]], Any]) -> dict[int, Any]:
    """As `rebuild`, by the `id` of every node. What the roots share stays shared."""
    images: dict[int, Any] = {}
    for node in bottom_up(roots):
        if is_sealed(node):
            images[id(node)] = node
            continue
        args = [images[id(arg)] for arg in node.args]
        image = rule(node, args)
        images[id(node)] = copy_with(node, args) if image is None else image
    return images


def substitute(root: Any, images: dict[int, Any]) -> Any:
    """Replace the nodes whose `id` is a key."""
    return rebuild(root, lambda node, args: images.get(id(node)))


def as_expression(value: Any, subject: str) -> Expression:
    if isinstance(value, cp.Expression):
        return value
    if isinstance(value, list | tuple) and any(isinstance(v, cp.Expression) for v in value):
        return cp.hstack(value)
    if value is None or isinstance(value, str | dict | cp.Constraint) or callable(value):
        raise ModelError(
            f"{subject} must be a CVXPY expression, but it is of type {type(value).__name__}."
        )
    return cp.Constant(real_matrix(value, subject))


class Label:
    """A short text for an expression or constraint, made only when it is read."""

    def __init__(self, node: Any) -> None:
        self.node = node

    def __str__(self) -> str:
        return spell(self.node)
