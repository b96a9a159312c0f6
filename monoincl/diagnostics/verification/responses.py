"""The convex program that an answer solves if it is a solution.

Each cost is minimized over its owner's entries with the others held at the answer, and each field
is a price, fixed at its value there. For a program that is the program itself, for a game the
players' best responses, and for a variational inequality the gap.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar

from monoincl.bridge import trees
from monoincl.bridge.reference.convexify import Convexifier
from monoincl.bridge.reference.copies import mirror
from monoincl.bridge.reference.values import NoReference, Point, solve, values_kept
from monoincl.bridge.trees import Expression
from monoincl.diagnostics.verification.instance import Instance, Masks, summands
from monoincl.diagnostics.verification.lengths import Values, rms
from monoincl.diagnostics.verification.scales import Scales
from monoincl.numerics.matrices import Array

_MOST_ROUNDS = 500


class Responses:
    """CVXPY solves for copies of the variables, each in a unit that makes it about one."""

    def __init__(self, instance: Instance, answer: Values, scales: Scales) -> None:
        self.instance, self.answer, self.scales = instance, answer, scales
        self._at_answer = Point(answer)
        self._units = {key: rms(reach) for key, reach in scales.reach.items()}
        mirrors = {v.id: mirror(v, self._units[v.id]) for v in instance.variables}
        self._copies = {key: copy for key, (copy, _) in mirrors.items()}
        self._images = {key: self._units[key] * copy for key, copy in self._copies.items()}
        self.rough = False  # whether a solve fell short of its own tolerance
        self._sealed: dict[int, cp.Variable] = {}
        self._force = float(np.concatenate([f.ravel() for f in scales.force.values()]).mean())

        self._terms = [self._local(cost.expr, cost.own) for cost in instance.costs]
        for field in instance.fields:
            prices = np.asarray(sum(field.terms(self._at_answer)))
            if not np.isfinite(prices).all():
                raise NoReference("the operator is not finite at the answer")
            self._terms.append(cp.sum(cp.multiply(prices, self._local(field.target, None))))
        # Uneven moves, so that differences of entries do not vanish.
        rng = np.random.default_rng(0)
        farther = {k: x + scales.reach[k] * rng.uniform(0.1, 1, x.shape) for k, x in answer.items()}
        models = Convexifier(self._point(answer), self._point(farther))
        self._cost = sum(map(models.cost, self._terms), cp.Constant(0.0)) / self._force
        self._limits = [
            models.require(limit.original, [self._local(arg, limit.own) for arg in limit.args])
            for limit in instance.limits
        ]
        self.linearized = models.linearized
        self._constraints = models.constraints + [c for _, cs in mirrors.values() for c in cs]
        self._constraints += [v == self._images[key] for key, v in self._sealed.items()]

    def step(self) -> Values | None:
        """Where a proximal step from the answer ends. None if there is no feasible point."""
        pull = sum(
            cp.sum_squares(cp.multiply(np.sqrt(self.scales.force[key] / self._force), move))
            for key, move in self._moves(self.answer).items()
        )
        if self.instance.resolvents:
            return self._step_by_splitting(self._cost + pull / 2)
        point = self._solve(cp.Problem(cp.Minimize(self._cost + pull / 2), self._constraints))[1]
        if point is None and self._solve(cp.Problem(cp.Minimize(0), self._constraints))[1]:
            raise NoReference("the reference problem is too badly scaled for CVXPY")
        return point

    def best(self, *, nearby: bool) -> tuple[str, Values | None]:
        """CVXPY's status and solution. `nearby` keeps each entry within its reach of the answer."""
        box = [cp.abs(move) <= 1 for move in self._moves(self.answer).values()] if nearby else []
        return self._solve(cp.Problem(cp.Minimize(self._cost), self._constraints + box))

    def nearest(self, values: Values) -> Values | None:
        """The feasible point that is nearest to `values`."""
        moves = [cp.vec(move, order="C") for move in self._moves(values).values()]
        distance = cp.norm(cp.hstack(moves))
        return self._solve(cp.Problem(cp.Minimize(distance), self._constraints))[1]

    def prices(self) -> list[Array]:
        """The multipliers of the last solve, by constraint. Those of a cone are left at zero."""
        found = []
        for limit, (stated, unit) in zip(self.instance.limits, self._limits, strict=True):
            price = np.zeros(limit.original.expr.shape if limit.signs else ())
            if limit.signs and stated.dual_value is not None:
                # Rows with an infinite bound were left out.
                kept = np.full(price.shape, True)
                if stated.size != price.size:
                    kept = np.isfinite(limit.rows(self._at_answer))
                price[kept] = np.ravel(stated.dual_value) * self._force / unit
            found.append(price)
        return found

    def costs(self, values: Values, *, unproved: bool = False) -> Array:
        """The true costs, each with only its owner's entries moved to `values`.

        `unproved` keeps only the summands that are not convex by CVXPY's rules.
        """
        point = self._point(values)
        if not unproved:
            return np.array([point(term).item() for term in self._terms])
        parts = [[sign * part for sign, part in summands(term)] for term in self._terms]
        return np.array([sum(point(p).item() for p in ps if not p.is_convex()) for ps in parts])

    def cost(self, values: Values) -> float:
        return float(self.costs(values).sum())

    def towards(self, values: Values, share: float) -> Values:
        return {key: x + share * (values[key] - x) for key, x in self.answer.items()}

    def least_cost_towards(self, values: Values) -> float:
        """SciPy searches the segment from the answer, for costs that CVXPY cannot state."""

        def along(share: float) -> float:
            cost = self.cost(self.towards(values, share))
            return cost if np.isfinite(cost) else np.inf

        found = minimize_scalar(along, bounds=(0, 1), method="bounded", options={"xatol": 1e-4})
        return min(float(found.fun), along(1.0), along(0.0))

    def _moves(self, start: Values) -> dict[int, Expression]:
        reach = self.scales.reach
        return {k: cp.multiply(1 / reach[k], x - start[k]) for k, x in self._images.items()}

    def _point(self, values: Values) -> Point:
        return Point(values | {self._copies[k].id: x / self._units[k] for k, x in values.items()})

    def _solve(self, problem: cp.Problem) -> tuple[str, Values | None]:
        with values_kept(list(self._sealed.values())):
            status = solve(problem)
        self.rough |= status.endswith("_inaccurate")
        status = status.removesuffix("_inaccurate")
        if status != cp.OPTIMAL:
            return status, None
        found = {key: image.value for key, image in self._images.items()}
        return status, {k: self.answer[k] if x is None else np.asarray(x) for k, x in found.items()}

    def _local(self, root: Expression, own: Masks) -> Expression:
        """In the copies of the entries in `own`, with all else as constants."""
        owned = Point({key: mask.astype(float) for key, mask in (own or {}).items()})

        def rule(node: Any, args: list[Any]) -> Expression | None:
            if isinstance(node, cp.Variable):
                mask = True if own is None else own.get(node.id, False)
                if np.all(mask):
                    return self._images[node.id]
                held = cp.Constant(self.answer[node.id] * np.logical_not(mask))
                return cp.multiply(mask, self._images[node.id]) + held if np.any(mask) else held
            if isinstance(node, cp.Constant):
                return node
            is_slice = "index" in type(node).__name__ and isinstance(node.args[0], cp.Variable)
            if all(isinstance(arg, cp.Constant) for arg in args) or (
                is_slice and own is not None and not owned(node).any()
            ):
                return cp.Constant(self._at_answer.stored(node))
            return None

        # Some atoms hold their variables out of reach. Those are tied to their copies.
        for node in filter(trees.is_sealed, trees.bottom_up([root])):
            if own is not None and not all(np.all(own.get(v.id, False)) for v in node.variables()):
                raise NoReference(f"CVXPY cannot hold part of `{trees.Label(node)}` fixed")
            self._sealed |= {variable.id: variable for variable in node.variables()}
        return trees.rebuild(root, rule)

    def _step_by_splitting(self, objective: Expression) -> Values | None:
        """ADMM between CVXPY and the user's resolvents, which are all that is known of them."""
        given, reach = self.instance.resolvents, Point(self.scales.reach)
        units = [rms(reach(piece.target)) for piece in given]
        centers = [cp.Parameter(piece.target.shape) for piece in given]
        targets = [self._local(p.target, None) / unit for p, unit in zip(given, units, strict=True)]
        ties = sum(cp.sum_squares(x - center) for x, center in zip(targets, centers, strict=True))
        problem = cp.Problem(cp.Minimize(objective + ties / 2), self._constraints)
        arguments = [self._at_answer(piece.target) for piece in given]
        for _ in range(_MOST_ROUNDS):
            images: list[Array] = []
            for piece, unit, center, argument in zip(given, units, centers, arguments, strict=True):
                image = piece.function(argument.copy(), piece.weight * unit**2 / self._force)
                images.append(np.reshape(np.array(image, dtype=float), argument.shape))
                center.value = (2 * images[-1] - argument) / unit
            point = self._solve(problem)[1]
            if point is None:
                return None
            gaps = [Point(point)(p.target) - image for p, image in zip(given, images, strict=True)]
            if all(rms(gap) < 1e-5 * unit for gap, unit in zip(gaps, units, strict=True)):
                return point
            arguments = [np.asarray(a + gap) for a, gap in zip(arguments, gaps, strict=True)]
        raise NoReference("the given resolvents and the constraints did not meet at a point")
