"""An exact program as a plain ``cp.Problem``: its deterministic equivalent."""

from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.atoms.pieces import Function, Region
from monoincl.bridge import adaptive, hulls, trees
from monoincl.bridge.extensions import Formula, RandomLeaf
from monoincl.bridge.reference.averages import Averager
from monoincl.bridge.reference.batches import Batch
from monoincl.bridge.reference.copies import stacked
from monoincl.bridge.reference.implicit import Implicit
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.graph.expansion import is_finite_sum
from monoincl.graph.laws import Law, TableLaw
from monoincl.numerics.matrices import Array

_NO_OBJECTIVE = {
    "game": "In a game each player minimizes a cost of its own",
    "saddle": "In a saddle problem one side minimizes what the other maximizes",
}
_FIELD = "A field need not be the gradient of any function"


def as_cvxpy(model: Model) -> cp.Problem:
    _require_a_program(model)
    writer = _Writer(model)
    costs = [p for p in model.pieces if isinstance(p, Function)]
    cost = sum((p.cost if p.weight == 1 else p.weight * p.cost for p in costs), cp.Constant(0.0))
    written = trees.rebuild_all([cost, *model.constraints], writer.rule)
    roots = [written[id(root)] for root in [cost, *model.constraints]]
    lifts = writer.later(model)

    def lifted(node: Any, args: list[Any]) -> Expression | None:
        if not isinstance(node, Implicit):
            return None
        value, constraints = node.lifted(args)
        lifts.extend(constraints)
        return value

    images = trees.rebuild_all(roots, lifted)
    cost, *constraints = (images[id(root)] for root in roots)
    for node in trees.bottom_up([cost, *constraints, *lifts]):
        if isinstance(node, RandomLeaf):
            raise ModelError(
                f"`{node.name()}` is random and stands outside an expectation. Wrap its term in "
                "mi.expectation(...)."
            )
    objective = cp.Maximize(-cost) if model.sense < 0 else cp.Minimize(cost)
    return cp.Problem(objective, [*constraints, *lifts])


def _require_a_program(model: Model) -> None:
    plain = (isinstance(p, Function | Region) and p.owned is None for p in model.pieces)
    if model.kind in _NO_OBJECTIVE or not all(plain):
        raise ModelError(
            f"{_NO_OBJECTIVE.get(model.kind, _FIELD)}, so this model has no single objective for "
            "a cp.Problem. mi.verify(problem, result) checks its answer with CVXPY."
        )
    hulls.refuse_hulls(model.constraints, "CVXPY cannot state it")
    for node in model.nodes:
        if isinstance(node, Formula):
            raise ModelError(f"CVXPY does not know `{Label(node)}`. Write it with CVXPY's atoms.")


class _Writer(Averager):
    """Writes out tables, with a copy of each adaptive variable for each scenario."""

    _keeps_parameters, _most_combinations = True, 2**62

    def __init__(self, model: Model) -> None:
        super().__init__(0, np.random.default_rng(0))
        self._draws_seen, self._weights, _ = self._outcomes_of(model.drawn)
        self._choices: dict[int, Batch] = {}
        self._limits: list[Any] = []
        for variable in model.adaptive:
            fixed = not adaptive.limits(variable)
            entries, limits = stacked(
                variable if fixed else _unbounded(variable), self._weights.size
            )
            self._choices[id(variable)] = Batch(entries)
            self._limits += limits

    def rule(self, node: Expression, args: list[Expression]) -> Expression | None:
        return self._written_out(node, args)

    def later(self, model: Model) -> list[Any]:
        """The constraints that apply draw by draw."""
        stated = [self(constraint) for constraint in model.later]
        for variable in filter(adaptive.limits, model.adaptive):
            lower, upper = variable.attributes["bounds"]
            pairs = [(lower, variable >= lower), (upper, variable <= upper)]
            stated += [c for s, c in pairs if isinstance(s, cp.Expression) or np.isfinite(s).any()]
        batcher, leaves = self._batcher(self._weights.size), self._draws_seen | self._choices
        return self._limits + [c for each in stated for c in batcher.in_every_draw(each, leaves)]

    def _outcomes(self, expr: Expression) -> tuple[dict[int, Batch], Array, bool]:
        if any(id(variable) in self._choices for variable in trees.variables([expr])):
            return self._draws_seen | self._choices, self._weights, False
        return super()._outcomes(expr)

    def _scenarios(self, laws: list[Law]) -> tuple[dict[Law, list[Any]], Array]:
        if not is_finite_sum(laws):
            drawn = [law.name for law in laws if not isinstance(law, TableLaw)]
            fault = f"`{drawn[0]}` is sampled" if drawn else "The tables have too many combinations"
            raise ModelError(
                f"{fault}, and a cp.Problem needs a list of scenarios. Fix one first: "
                "problem.sample(n).to_cvxpy()."
            )
        return super()._scenarios(laws)


def _unbounded(variable: cp.Variable) -> cp.Variable:
    kept = {key: on for key, on in variable.attributes.items() if on and key != "bounds"}
    return cp.Variable(variable.shape, **kept)
