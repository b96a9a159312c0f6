"""An expectation of a sum as a sum of expectations, so that each table is summed exactly.

Draws would miss a table's rare rows, whatever those cost.
"""

from typing import Any

from monoincl.bridge import trees
from monoincl.bridge.extensions import Adaptive, Expectation, RandomLeaf, TailMean
from monoincl.bridge.trees import Expression
from monoincl.graph.laws import TableLaw

# Linear in all arguments together, and linear in one argument while the other is certain.
_LINEAR = {"AddExpression", "NegExpression", "Sum", "Promote", "broadcast_to", "reshape"}
_LINEAR |= {"index", "special_index", "transpose", "Hstack", "Vstack", "Concatenate", "cumsum"}
_LINEAR |= {"Trace", "diag_vec", "diag_mat", "upper_tri"}
_BILINEAR = {"multiply", "MulExpression", "kron"}


def tables_apart(root: Expression) -> Expression:
    """The same function, in which terms that read only a table have expectations of their own."""
    return trees.rebuild(root, _distributed)


def _distributed(mean: Expression, args: list[Expression]) -> Expression | None:
    if not isinstance(mean, Expectation):
        return None
    nodes = trees.bottom_up(args)
    # For each node, the laws and adaptive variables that it reads outside any inner mean.
    sources: dict[int, dict[int, Any]] = {}
    parted: list[Expression] = []
    holds_table: set[int] = set()
    for node in nodes:
        children = [] if isinstance(node, Expectation | TailMean) else trees.children(node)
        own = sources[id(node)] = {k: v for c in children for k, v in sources[id(c)].items()}
        if isinstance(node, RandomLeaf | Adaptive):
            source = node.draw.law if isinstance(node, RandomLeaf) else node
            own[id(source)] = source
        if own and all(isinstance(source, TableLaw) for source in own.values()):
            holds_table.add(id(node))
        random = [bool(sources[id(child)]) for child in children]
        mixed = len(own) > 1 and any(id(child) in holds_table for child in children)
        if mixed and _is_linear(node, random):
            holds_table.add(id(node))
            parted.append(node)
    if not parted or parted[-1] is not args[0]:
        return None
    means: dict[int, Expression] = {}

    def mean_of(node: Expression) -> Expression:
        if id(node) not in means:
            means[id(node)] = trees.copy_with(mean, [node]) if sources[id(node)] else node
        return means[id(node)]

    for node in parted:
        means[id(node)] = trees.copy_with(node, [mean_of(arg) for arg in node.args])
    return means[id(args[0])]


def _is_linear(node: Expression, random: list[bool]) -> bool:
    """In the arguments that are `random`."""
    kind = type(node).__name__
    if kind == "DivExpression":
        return not random[1]
    return kind in _LINEAR or kind in _BILINEAR and sum(random) == 1
