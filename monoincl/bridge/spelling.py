"""Expressions and constraints as users write them, where CVXPY would print its own classes."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

_LEVELS, _ARGUMENTS, _WIDTH = 7, 4, 110
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_UNSEEN = {"Promote", "broadcast_to", "psd_wrap", "symmetric_wrap", "nonneg_wrap", "nonpos_wrap"}
_INFIX = {"MulExpression": "@", "multiply": "*", "DivExpression": "/"}
_RENAMED = {
    "OptimalValue": "recourse",
    "PartialProblem": "partial_optimize",
    "SuppFuncAtom": "suppfunc",
    "normNuc": "normNuc",
    "diag_vec": "diag",
    "diag_mat": "diag",
}
_RELATIONS = {"Zero": "== 0", "NonNeg": ">= 0", "NonPos": "<= 0", "PSD": ">> 0"}


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM

    def inside(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def spell(node: Any) -> str:
    """One short line. Deep parts and long sums are cut, so the cost does not grow with the tree."""
    for levels in range(_LEVELS, 1, -1):
        text = _spelled(node, levels).text
        if len(text) <= _WIDTH:
            return text
    return text[: _WIDTH - 3] + "..."


def _spelled(node: Any, levels: int) -> _Text:
    kind = type(node).__name__
    if isinstance(node, cp.Constant):
        return _constant(node)
    if isinstance(node, cp.Variable | cp.Parameter) or kind == "_Reading":
        return _Text(node.name())
    if kind in _UNSEEN or kind == "reshape" and node.size == 1:
        return _spelled(node.args[0], levels)
    if not levels:
        return _Text("...")
    # A subtraction is one level to its writer, and two to CVXPY.
    below = levels - (kind != "NegExpression" or type(node.args[0]).__name__ == kind)
    args = [_spelled(arg, below) for arg in node.args[:_ARGUMENTS]]
    if len(node.args) > _ARGUMENTS:
        args[2:] = [_Text("...")]
    if kind in _INFIX:
        return _Text(
            f"{args[0].inside(_PRODUCT)} {_INFIX[kind]} {args[1].inside(_POWER)}", _PRODUCT
        )
    if kind in _RELATIONS:
        return _Text(f"{args[0].text} {_RELATIONS[kind]}")
    return _RULES.get(kind.removesuffix("Approx"), _call)(node, args)


def _constant(node: Any) -> _Text:
    if (
        node.size > 3
        or node.ndim > 1
        or not isinstance(node.value, np.ndarray | np.generic | float)
    ):
        return _Text(f"<{'x'.join(map(str, node.shape))} array>")
    text = ", ".join(f"{entry:g}" for entry in np.ravel(node.value))
    return _Text(f"[{text}]") if node.ndim else _Text(text, _PRODUCT if text[0] == "-" else _ATOM)


def _call(node: Any, args: list[_Text], name: str | None = None) -> _Text:
    kind = type(node).__name__.removesuffix("Approx")
    texts = [arg.text for arg in args]
    if getattr(node, "axis", None) is not None:
        texts.append(f"axis={node.axis}")
    name = name or _RENAMED.get(kind) or re.sub("(?<=.)(?=[A-Z])", "_", kind).lower()
    listed = ", ".join(texts)
    return _Text(f"{name}([{listed}])" if name in ("hstack", "vstack") else f"{name}({listed})")


def _sum(node: Any, args: list[_Text]) -> _Text:
    text = args[0].text
    for arg in args[1:]:
        text += f" - {arg.text[1:]}" if arg.text.startswith("-") else f" + {arg.text}"
    # Python's `sum` starts from zero, and CVXPY moves the zero of `X >> 0` to the left.
    return _Text(text.removeprefix("0 + ").removesuffix(" - 0"), _SUM)


def _key(part: Any, length: int) -> str:
    if not isinstance(part, slice):
        return str(np.asarray(part).tolist()) if np.size(part) <= 4 else "..."
    start, stop, step = part.indices(length)
    if stop == start + 1 and step == 1:
        return str(start)
    ends = f"{start or ''}:{stop if 0 <= stop < length else ''}"
    return ends if step == 1 else f"{ends}:{step}"


def _index(node: Any, args: list[_Text]) -> _Text:
    key = node.key if isinstance(node.key, tuple) else (node.key,)
    parts = map(_key, key, node.args[0].shape)
    return _Text(f"{args[0].inside(_ATOM)}[{', '.join(parts)}]")


def _power(node: Any, args: list[_Text]) -> _Text:
    exponent = _spelled(node.p, 1).text if isinstance(node.p, cp.Expression) else f"{node.p}"
    if exponent == "0.5":
        return _call(node, args[:1], "sqrt")
    return _Text(f"{args[0].inside(_ATOM)}**{exponent}", _POWER)


def _norm(node: Any, args: list[_Text]) -> _Text:
    return _call(node, args + [_Text(f"{float(node.p):g}")] * (node.p != 2), "norm")


def _squares(node: Any, args: list[_Text]) -> _Text:
    return _call(node, args[:1], "sum_squares") if args[1].text == "1" else _call(node, args)


def _maximum(node: Any, args: list[_Text]) -> _Text:
    return _call(node, args[:1], "pos") if args[1:] == [_Text("0")] else _call(node, args)


def _inequality(node: Any, args: list[_Text]) -> _Text:
    if node.args[0].is_constant():
        return _Text(f"{args[1].text} >= {args[0].text}")
    return _Text(f"{args[0].text} <= {args[1].text}")


_RULES: dict[str, Callable[[Any, list[_Text]], _Text]] = {
    "AddExpression": _sum,
    "NegExpression": lambda node, args: _Text(f"-{args[0].inside(_PRODUCT)}", _PRODUCT),
    "index": _index,
    "special_index": _index,
    "transpose": lambda node, args: _Text(f"{args[0].inside(_ATOM)}.T"),
    "Power": _power,
    "power": _power,
    "Pnorm": _norm,
    "quad_over_lin": _squares,
    "maximum": _maximum,
    "Expectation": lambda node, args: _Text(f"E[{args[0].text}]"),
    "TailMean": lambda node, args: _Text(f"cvar({args[0].text}, {node.level:g})"),
    "Formula": lambda node, args: _call(node, args, f"({node.kernel.name})"),
    "Inequality": _inequality,
    "Equality": lambda node, args: _Text(f"{args[0].text} == {args[1].text}"),
}
