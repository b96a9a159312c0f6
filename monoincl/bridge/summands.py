"""A scalar expression as the summands that the user wrote."""

from dataclasses import dataclass

from monoincl.bridge import trees
from monoincl.bridge.spelling import spell
from monoincl.bridge.trees import Expression

_MOST_FACTORS = 4


@dataclass(frozen=True, eq=False)
class Summand:
    """`node`, under the signs and constant factors that stand outside its sum, innermost first.

    Each factor is a CVXPY node, and the position in it of the argument that holds `node`.
    """

    node: Expression
    factors: tuple[tuple[Expression, int], ...] = ()

    def __str__(self) -> str:
        expr = self.node
        for factor, position in self.factors:
            if type(factor).__name__ == type(expr).__name__ == "NegExpression":
                expr = expr.args[0]
            else:
                args = [expr if i == position else arg for i, arg in enumerate(factor.args)]
                expr = trees.copy_with(factor, args)
        return spell(expr)


def summands(cost: Expression) -> list[Summand]:
    found, pending = [], [Summand(cost)]
    opened: set[int] = set()
    while pending:
        summand = pending.pop()
        inner = _through_factors(summand)
        if type(inner.node).__name__ == "AddExpression" and id(inner.node) not in opened:
            opened.add(id(inner.node))
            pending += [Summand(arg, inner.factors) for arg in reversed(inner.node.args)]
        else:
            found.append(inner)
    return found


def _through_factors(summand: Summand) -> Summand:
    while len(summand.factors) < _MOST_FACTORS:
        node, kind = summand.node, type(summand.node).__name__
        if kind == "NegExpression" or kind == "DivExpression" and _is_factor(node.args[1]):
            position = 0
        elif kind in ("multiply", "MulExpression") and any(map(_is_factor, node.args)):
            position = int(_is_factor(node.args[0]))
        else:
            break
        summand = Summand(node.args[position], ((node, position), *summand.factors))
    return summand


def _is_factor(node: Expression) -> bool:
    return not node.shape and node.is_constant()
