"""Where adaptive variables stand in CVXPY's trees, and a program's as a `recourse`."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge import summands, trees, two_stage, variables
from monoincl.bridge.extensions import Adaptive, Expectation, RandomLeaf, TailMean
from monoincl.bridge.linearity import tables_apart
from monoincl.bridge.lowering import Lowering
from monoincl.bridge.trees import Expression
from monoincl.errors import ModelError
from monoincl.program.terms import Composite, at_most_zero


class Reach:
    """By `id`, the nodes that hold an adaptive variable, and those that change with its value in
    one draw, because it stands outside every expectation."""

    def __init__(self, nodes: Iterable[Any]) -> None:
        """`nodes` come after their children."""
        self.holders: set[int] = set()
        self.exposed: set[int] = set()
        self.averages: list[Expression] = []  # the expectations and CVaRs among the holders
        for node in nodes:
            below = [id(child) for child in trees.children(node)]
            if isinstance(node, Adaptive) or not self.holders.isdisjoint(below):
                self.holders.add(id(node))
                if isinstance(node, Expectation | TailMean):
                    self.averages.append(node)
                elif not below or not self.exposed.isdisjoint(below):
                    self.exposed.add(id(node))


def limits(variable: Adaptive) -> list[Expression]:
    """The bounds that are expressions, which CVXPY keeps outside its trees."""
    return [s for s in variable.attributes.get("bounds") or () if isinstance(s, cp.Expression)]


def attribute_terms(variable: Adaptive, lowering: Lowering) -> list[Composite]:
    """A bound may be random here, and is then a constraint."""
    image, label = lowering(variable), f"the bounds of {variable.name()}"
    sides = zip((-1.0, 1.0), variable.attributes.get("bounds") or (None, None), strict=True)
    terms, values = [], {}
    for sign, side in sides:
        if isinstance(side, cp.Expression):
            operand = lowering.operand(side)
            values[id(side)] = operand.value if operand.is_constant else sign * np.inf
            if not operand.is_constant:
                excess = (image - operand.broadcast(variable.shape)) * sign
                terms.append(Composite(excess, at_most_zero(image.size), label, stated=True))
    return terms + variables.attribute_terms(variable, image, lambda side: values[id(side)])


def random_leaves(roots: Iterable[Any]) -> list[RandomLeaf]:
    return [node for node in trees.bottom_up(roots) if isinstance(node, RandomLeaf)]


def as_recourse(cost: Expression, constraints: list[Any]) -> tuple[Expression, list[Any]] | None:
    """The cost and the first-stage constraints, with the choice in each draw as a `recourse`.

    None where the draws are tied to each other, as by a constraint on an expectation.
    """
    cost = tables_apart(cost)
    nodes = trees.bottom_up([cost, *constraints])
    reach, own = Reach(nodes), [node for node in nodes if isinstance(node, Adaptive)]
    later = [each for each in constraints if id(each) in reach.holders]
    if id(cost) in reach.exposed or Reach(trees.bottom_up(later)).averages:
        return None
    try:
        if any(isinstance(node, TailMean) for node in reach.averages):
            rewritten = _under_a_risk_measure(cost, reach, later, own)
        else:
            rewritten = _under_the_mean(cost, reach, later, own)
    except ModelError:
        return None
    now = [each for each in constraints if id(each) not in reach.holders]
    return None if rewritten is None else (rewritten, now)


def _under_a_risk_measure(
    cost: Expression, reach: Reach, later: list[Any], own: list[Any]
) -> Expression | None:
    """A convex cost rises with a loss whose CVaR it holds, so each draw minimizes that loss."""
    loss = reach.averages[0].args[0]
    if loss.shape or any(node.args[0] is not loss for node in reach.averages):
        return None
    stand_in = cp.Variable()
    generic = trees.substitute(cost, {id(loss): cp.abs(stand_in)})
    if not generic.is_convex():
        return None
    return trees.substitute(cost, {id(loss): two_stage.optimal_value(loss, later, own, None)})


def _under_the_mean(
    cost: Expression, reach: Reach, later: list[Any], own: list[Any]
) -> Expression | None:
    now, loss = [], []
    stand_ins = {id(node): cp.Variable(node.shape) for node in reach.averages}
    integrands = {id(node): node.args[0] for node in reach.averages}
    if any(Reach(trees.bottom_up([inner])).averages for inner in integrands.values()):
        return None
    for summand in summands.summands(cost):
        if id(summand.node) not in reach.holders:
            now.append(_whole(summand))
        elif trees.substitute(summand.node, stand_ins).is_affine():
            loss.append(trees.substitute(_whole(summand), integrands))
        else:
            return None
    least = two_stage.optimal_value(sum(loss, cp.Constant(0.0)), later, own, None)
    return sum(now, Expectation(least))


def _whole(summand: summands.Summand) -> Expression:
    expr = summand.node
    for factor, position in summand.factors:
        args = [expr if i == position else arg for i, arg in enumerate(factor.args)]
        expr = trees.copy_with(factor, args)
    return expr
