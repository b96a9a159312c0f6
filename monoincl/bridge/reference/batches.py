"""A random expression on many draws at once, as one CVXPY expression and not one for each."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.bridge import trees
from monoincl.bridge.extensions import Formula, OptimalValue
from monoincl.bridge.reference.copies import copied, stacked
from monoincl.bridge.reference.implicit import Lifted, SecondStages
from monoincl.bridge.reference.values import NoReference, Point, dense, numeric
from monoincl.bridge.trees import Expression
from monoincl.numerics.matrices import Array

_REDUCTIONS = {
    "norm1": lambda rows: cp.sum(cp.abs(rows), axis=1),
    "norm_inf": lambda rows: cp.max(cp.abs(rows), axis=1),
    "max": lambda rows: cp.max(rows, axis=1),
    "min": lambda rows: cp.min(rows, axis=1),
    "log_sum_exp": lambda rows: cp.log_sum_exp(rows, axis=1),
}
_ENTRYWISE = ("AddExpression", "NegExpression", "multiply", "DivExpression")
_REARRANGING = ("index", "special_index", "reshape", "transpose", "Promote", "broadcast_to")
# CVXPY spends about as long on one more atom as on this many entries.
_ENTRIES_PER_ATOM = 1500


@dataclass(frozen=True, eq=False)
class Batch:
    """The entries of all draws, draw by draw: numbers, or a flat expression."""

    entries: Any

    @property
    def is_data(self) -> bool:
        return not isinstance(self.entries, cp.Expression)


class Batcher:
    """`work` measures what one draw adds to a CVXPY problem, in entries.

    Parameters count as their present values, unless it `keeps_parameters`.
    """

    def __init__(self, count: int, *, keeps_parameters: bool = False) -> None:
        self.count, self.work, self._constants = count, 0, Point({})
        self._keeps_parameters = keeps_parameters

    def __call__(self, root: Expression, leaves: dict[int, Any]) -> Expression:
        """`root` on every draw, flat. `leaves` holds a `Batch` or an expression, by `id`."""
        images = dict(leaves)
        for node in trees.bottom_up([root], leaves):
            args = [] if trees.is_sealed(node) else [images[id(arg)] for arg in node.args]
            if any(isinstance(arg, Batch) for arg in args) or isinstance(node, OptimalValue):
                images[id(node)] = Batch(self._entries(node, args))
                self.work += node.size
            else:
                images[id(node)] = trees.copy_with(node, args) if args else node
        return _expression(self._picked(images[id(root)], np.arange(root.size), root.size))

    def _entries(self, node: Expression, args: list[Any]) -> Any:
        kinds = trees.kinds(node)
        if isinstance(node, OptimalValue):
            return self._second_stages(node, args)
        if kinds[0] == "MulExpression" and all(0 < arg.ndim <= 2 for arg in node.args):
            if not any(map(self._is_fixed, args)):
                return self._product(node, args)
        elif kinds[0] in _ENTRYWISE or "Elementwise" in kinds or isinstance(node, Formula):
            return self._entrywise(node, args)
        elif kinds[0] in _REARRANGING:
            (arg,) = node.args
            return self._picked(args[0], numeric(node, [_places(arg)]).astype(int), arg.size)
        elif kinds[0] == "Sum":
            return self._mapped(args[0], _summing_matrix(node))
        entries = self._linear(node, args) if "AffAtom" in kinds else self._reduced(node, args)
        return self._draw_by_draw(node, args) if entries is None else entries

    def _is_fixed(self, image: Any) -> bool:
        if isinstance(image, Batch) or image.variables():
            return False
        return not (self._keeps_parameters and image.parameters())

    def _mapped(self, image: Any, matrix: Any) -> Any:
        """`matrix` times each draw's entries."""
        if not isinstance(image, Batch):
            if self._is_fixed(image):
                return np.tile(matrix @ self._constants(image).ravel(), self.count)
            return sp.kron(np.ones((self.count, 1)), matrix, "csr") @ _flat(image)
        if image.is_data:
            return dense(image.entries.reshape(self.count, -1) @ matrix.T).ravel()
        return sp.kron(sp.eye_array(self.count), matrix, "csr") @ image.entries

    def _picked(self, image: Any, places: Array, size: int) -> Any:
        places = places.ravel()
        if isinstance(image, Batch) and not image.is_data and np.array_equal(places, range(size)):
            return image.entries
        entries = np.ones(places.size), (np.arange(places.size), places)
        return self._mapped(image, sp.csr_array(entries, shape=(places.size, size)))

    def _entrywise(self, node: Expression, args: list[Any]) -> Any:
        flat = [
            self._picked(image, _places(arg) + np.zeros(node.shape, dtype=int), arg.size)
            for image, arg in zip(args, node.args, strict=True)
        ]
        atom = node.copy([_expression(entries) for entries in flat])
        return numeric(atom, flat) if self._is_fixed(atom) else atom

    def _product(self, node: Expression, args: list[Any]) -> Any:
        left, right = node.args
        for data, other in (args, args[::-1]):
            if node.size == 1 and isinstance(data, Batch) and data.is_data:
                self.work += left.size
                if not isinstance(other, Batch):
                    return data.entries.reshape(self.count, -1) @ _flat(other)
        inner = left.shape[-1]
        places = np.broadcast_arrays(
            _places(left).reshape(-1, 1, inner), _places(right).reshape(inner, -1).T
        )
        self.work += places[0].size
        first, second = map(self._picked, args, places, (left.size, right.size))
        is_data = isinstance(first, np.ndarray) and isinstance(second, np.ndarray)
        products = Batch(first * second if is_data else cp.multiply(first, second))
        return self._mapped(products, sp.kron(sp.eye_array(node.size), np.ones((1, inner))))

    def _linear(self, node: Expression, args: list[Any]) -> Any:
        """Unit vectors reveal the matrix. None where the atom multiplies its arguments."""
        moving = [at for at, image in enumerate(args) if not self._is_fixed(image)]

        def value(given: dict[int, Array]) -> Array:
            values = [
                given.get(at, np.zeros(arg.size)).reshape(arg.shape)
                if at in moving
                else self._constants.stored(args[at])
                for at, arg in enumerate(node.args)
            ]
            return dense(numeric(node, values)).ravel()

        base, matrices = value({}), {}
        for at in moving:
            units = (np.eye(1, node.args[at].size, k)[0] for k in range(node.args[at].size))
            matrices[at] = sp.csr_array(np.column_stack([value({at: u}) - base for u in units]))
        trial = {at: np.linspace(1, 2, node.args[at].size) for at in moving}
        if not np.allclose(value(trial), base + sum(matrices[at] @ trial[at] for at in moving)):
            return None
        parts = [self._mapped(args[at], matrices[at]) for at in moving]
        parts += [np.tile(base, self.count)] if base.any() else []
        return sum(parts[1:], parts[0])

    def _reduced(self, node: Expression, args: list[Any]) -> Any:
        """Norms, extremes and quadratic forms, with one row for each value. None for the rest."""
        kinds, arg, axis = trees.kinds(node), node.args[0], getattr(node, "axis", None)
        if not isinstance(axis, int | None) or not all(map(self._is_fixed, args[1:])):
            return None
        places = _places(arg) if axis is None else np.moveaxis(_places(arg), axis, -1)
        flat = _expression(self._picked(args[0], places, arg.size))
        if kinds[0] in _REDUCTIONS:
            reduced = _REDUCTIONS[kinds[0]](_rows(flat, self.count * node.size))
        elif "Pnorm" in kinds and node.p == 2:
            reduced = cp.norm(_rows(flat, self.count * node.size), 2, axis=1)
        elif "quad_over_lin" in kinds:
            squares = _rows(cp.square(flat), self.count * node.size)
            reduced = cp.sum(squares, axis=1) / self._constants(args[1]).item()
        elif "QuadForm" in kinds:
            weights, basis = np.linalg.eigh(self._constants(args[1]))
            weights[np.abs(weights) < 1e-10 * np.abs(weights).max()] = 0.0
            reduced = cp.square(_rows(flat, self.count) @ basis) @ weights
        else:
            return None
        return self._constants(reduced) if self._is_fixed(reduced) else reduced

    def _draw_by_draw(self, node: Expression, args: list[Any]) -> Any:
        columns = [self._each(image, arg) for image, arg in zip(args, node.args, strict=True)]
        if all(
            image.is_data if isinstance(image, Batch) else self._is_fixed(image) for image in args
        ):
            draws = ([self._constants(arg) for arg in draw] for draw in zip(*columns, strict=True))
            return np.concatenate([dense(numeric(node, draw)).ravel() for draw in draws])
        self.work += _ENTRIES_PER_ATOM
        copies = [trees.copy_with(node, list(draw)) for draw in zip(*columns, strict=True)]
        return cp.hstack([_flat(copy) for copy in copies])

    def _each(self, image: Any, like: Expression) -> list[Expression]:
        if not isinstance(image, Batch):
            return [image] * self.count
        if image.is_data:
            return [cp.Constant(draw) for draw in dense(image.entries).reshape(-1, *like.shape)]
        rows = _rows(image.entries, self.count)
        draws = [cp.reshape(rows[n], like.shape, order="C") for n in range(self.count)]
        is_symmetric = like.ndim == 2 and like.is_hermitian()
        return [cp.symmetric_wrap(draw) for draw in draws] if is_symmetric else draws

    def _second_stages(self, node: OptimalValue, args: list[Any]) -> Expression:
        """The atom's arguments are the inputs that hold variables, so that they can be replaced."""
        if node.problem is None:
            raise NoReference("it reads the solution of a second stage")
        varying = {
            at: image.entries if isinstance(image, Batch) else image
            for at, image in enumerate(args)
            if not (image.is_data if isinstance(image, Batch) else self._is_fixed(image))
        }

        def build(given: list[Expression]) -> Lifted:
            images = list(args)
            for at, expr in zip(varying, given, strict=False):
                images[at] = Batch(expr) if isinstance(args[at], Batch) else expr
            leaves = {id(slot): image for slot, image in zip(node.slots, images, strict=True)}
            return self._extensive_form(node.problem, leaves)

        self.work += 4 * sum(variable.size for variable in node.problem.variables())
        return SecondStages(*(varying.values() or [cp.Constant(0.0)]), build, self.count)

    def _extensive_form(self, problem: cp.Problem, leaves: dict[int, Any]) -> Lifted:
        constraints = []
        for variable in problem.variables():
            entries, limits = stacked(variable, self.count)
            leaves[id(variable)] = Batch(entries)
            constraints += limits
        for constraint in problem.constraints:
            constraints += self.in_every_draw(constraint, leaves)
        return self(problem.objective.expr, leaves), constraints

    def in_every_draw(self, constraint: Any, leaves: dict[int, Any]) -> list[Any]:
        kind = type(constraint).__name__
        if kind == "Equality":
            return [self(constraint.expr, leaves) == 0]
        if kind == "Inequality":
            return [self(constraint.expr, leaves) <= 0]
        columns = [self._each(Batch(self(arg, leaves)), arg) for arg in constraint.args]
        return [copied(constraint, draw) for draw in zip(*columns, strict=True)]


def _places(expr: Expression) -> Array:
    return np.arange(expr.size).reshape(expr.shape)


def _summing_matrix(node: Expression) -> Any:
    (arg,) = node.args
    kept = np.sum(np.zeros(arg.shape), axis=node.axis, keepdims=True).shape
    rows = np.broadcast_to(_places(node).reshape(kept), arg.shape).ravel()
    return sp.csr_array((np.ones(arg.size), (rows, np.arange(arg.size))), (node.size, arg.size))


def _flat(expr: Expression) -> Expression:
    return cp.reshape(expr, (expr.size,), order="C")


def _rows(flat: Expression, count: int) -> Expression:
    return cp.reshape(flat, (count, flat.size // count), order="C")


def _expression(entries: Any) -> Expression:
    return entries if isinstance(entries, cp.Expression) else cp.Constant(entries)
