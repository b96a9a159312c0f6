"""Values and derivatives of CVXPY trees, by CVXPY's own numerics."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import approx_fprime
from scipy.special import softmax

from monoincl.bridge import trees
from monoincl.bridge.trees import Expression
from monoincl.numerics.matrices import Array

_SETTINGS: list[dict[str, Any]] = [
    dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10),
    {},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
]


class NoReference(Exception):
    """The independent route cannot judge this answer. The message says why."""


class Point:
    """Evaluates expressions where the variables take `values`, which is keyed by their ids."""

    def __init__(self, values: Mapping[int, Array]) -> None:
        self.values = values
        # The nodes are held, so that their ids stay theirs.
        self._known: dict[int, tuple[Expression, Any]] = {}

    def __call__(self, expr: Expression) -> Array:
        return dense(self.stored(expr))

    def stored(self, expr: Expression) -> Any:
        """As a call, but a sparse constant stays sparse."""
        for node in trees.bottom_up([expr], self._known):
            self._known[id(node)] = node, self._evaluate(node)
        return self._known[id(expr)][1]

    def _evaluate(self, node: Expression) -> Any:
        if isinstance(node, cp.Variable):
            return self.values[node.id]
        if trees.is_sealed(node):
            with values_kept(node.variables()):
                for variable in node.variables():
                    variable.save_value(self.values[variable.id])
                try:
                    return np.reshape(np.asarray(node.value, dtype=float), node.shape)
                except cp.SolverError:
                    raise NoReference(f"CVXPY cannot evaluate `{trees.Label(node)}`") from None
        if not node.args:
            is_pattern = getattr(node, "sparse_idx", None) is not None
            return node.value_sparse if is_pattern else node.value
        return numeric(node, [self._known[id(arg)][1] for arg in node.args])


def entries_named(targets: list[Expression]) -> dict[cp.Variable, Array]:
    """The flat places that variables and slices name, with a symmetric variable's mirror images."""
    found: dict[cp.Variable, list[Array]] = {}
    for target in targets:
        (variable,) = trees.variables([target])
        named = Point({variable.id: _places(variable.shape)})(target).astype(int).ravel()
        found.setdefault(variable, []).append(named)
        if variable.ndim == 2 and variable.is_symmetric():
            rows, columns = np.divmod(named, variable.shape[0])
            found[variable].append(columns * variable.shape[0] + rows)
    return {variable: np.unique(np.concatenate(parts)) for variable, parts in found.items()}


def masks_of(targets: list[Expression]) -> dict[int, Array]:
    """The same entries, as a mask for each variable's id."""
    named = entries_named(targets).items()
    return {v.id: np.asarray(np.isin(_places(v.shape), places)) for v, places in named}


@functools.lru_cache(maxsize=4)
def _places(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape), dtype=float).reshape(shape)


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def numeric(node: Expression, args: list[Any]) -> Any:
    if type(node).__name__ not in ("MulExpression", "transpose", "NegExpression"):
        args = [dense(arg) for arg in args]
    value = node.numeric(args)
    return value if sp.issparse(value) else np.reshape(dense(value), node.shape)


def gradient(expr: Expression, weights: Array, point: Point) -> dict[int, Array]:
    """The gradient of ``⟨weights, expr⟩``, by variable id."""
    passed = {id(expr): np.asarray(weights)}
    nodes = [node for node in trees.bottom_up([expr]) if node.variables()]
    for node in reversed(nodes):
        values = [point.stored(arg) for arg in node.args]
        for at, arg in enumerate(node.args):
            if arg.variables():
                share = pull_back(node, values, at, passed[id(node)])
                passed[id(arg)] = np.asarray(passed.get(id(arg), 0.0) + share)
    return {node.id: passed[id(node)] for node in nodes if isinstance(node, cp.Variable)}


def pull_back(node: Expression, args: list[Any], position: int, weights: Array) -> Array:
    """The gradient of ``⟨weights, node⟩`` in one argument."""
    kind, shape = type(node).__name__, node.args[position].shape
    if kind in ("AddExpression", "Promote"):
        return _summed_to(weights, shape)
    if kind == "NegExpression":
        return -weights
    if kind == "SecondStages":
        return node.slope(args, position, weights)
    if kind == "reshape":
        return np.reshape(weights, shape, order=node.order)
    if kind == "multiply":
        return _summed_to(weights * dense(args[1 - position]), shape)
    if kind == "DivExpression":
        top, bottom = map(dense, args)
        return _summed_to(weights * (-top / bottom**2 if position else 1 / bottom), shape)
    if kind == "MulExpression" and all(0 < arg.ndim <= 2 for arg in node.args):
        inner = node.args[0].shape[-1]
        left, right = args[0].reshape(-1, inner), args[1].reshape(inner, -1)
        grid = weights.reshape(left.shape[0], right.shape[1])
        return np.reshape(left.T @ grid if position else grid @ right.T, shape)
    args = [dense(arg) for arg in args]
    if getattr(node, "axis", None) == 1 and len(shape) == 2 and len(args) == 1:
        slopes = _row_slopes(node, args[0])
        if slopes is not None:
            return slopes * np.reshape(weights, (-1, 1))
    if "Elementwise" in trees.kinds(node) and any(arg.shape != node.shape for arg in node.args):
        args = [np.broadcast_to(arg, node.shape) for arg in args]
        spread = node.copy([cp.Constant(arg) for arg in args])
        return _summed_to(pull_back(spread, args, position, weights), shape)
    flat = weights.ravel(order="F")
    # CVXPY leaves some derivatives out, and has few for more than two axes.
    if all(part.ndim <= 2 for part in [node, *node.args]):
        with contextlib.suppress(NotImplementedError, ValueError, IndexError, TypeError):
            jacobian = node._grad(args)[position]
            jacobian = jacobian if sp.issparse(jacobian) else np.reshape(jacobian, (-1, flat.size))
            gradient = np.reshape(jacobian @ flat, shape, order="F")
            if np.isfinite(gradient).all():
                return gradient
    return _by_differences(node, args, position, weights)


def _by_differences(node: Expression, args: list[Array], position: int, weights: Array) -> Array:
    """A batch has up to a million entries, so one evaluation for each is the last resort."""
    start = args[position]
    step = 3e-8 * (np.abs(start).max(where=np.isfinite(start), initial=0.0) or 1.0)

    def weighted(moved: Array) -> Array:
        changed = [*args[:position], moved.reshape(start.shape), *args[position + 1 :]]
        return np.where(weights != 0, weights * numeric(node, changed), 0.0)

    here = weighted(start)
    if "Elementwise" in trees.kinds(node):
        return np.reshape((weighted(start + step) - here) / step, start.shape)
    if not np.isfinite(here.sum()):
        return np.full(start.shape, np.nan)
    return approx_fprime(start.ravel(), lambda x: weighted(x).sum(), step).reshape(start.shape)


def _row_slopes(node: Expression, rows: Array) -> Array | None:
    """Of the atoms that reduce each draw of a batch, for which CVXPY loops over the rows."""
    kinds = trees.kinds(node)
    if kinds[0] == "Sum":
        return np.ones(rows.shape)
    if kinds[0] in ("max", "min"):
        places = (np.argmax if kinds[0] == "max" else np.argmin)(rows, axis=1, keepdims=True)
        return (np.arange(rows.shape[1]) == places).astype(float)
    if kinds[0] == "log_sum_exp":
        return softmax(rows, axis=1)
    if "Pnorm" in kinds and node.p == 2:
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        return rows / np.where(lengths > 0, lengths, 1.0)
    return None


def _summed_to(array: Array, shape: tuple[int, ...]) -> Array:
    """The adjoint of broadcasting."""
    size = int(np.prod(shape))
    if np.shape(array) == shape:
        return array
    if size == 1:
        return np.reshape(np.sum(array), shape)
    places = np.broadcast_to(np.arange(size).reshape(shape), np.shape(array))
    return np.bincount(places.ravel(), np.ravel(array), size).reshape(shape)


@contextlib.contextmanager
def values_kept(variables: list[cp.Variable]) -> Iterator[None]:
    saved = [(variable, variable.value) for variable in variables]
    try:
        yield
    finally:
        for variable, value in saved:
            variable.save_value(value)


def solve(problem: cp.Problem) -> str:
    """CVXPY's status, from the first of Clarabel's settings that is sure of it, else the best."""
    rough = None
    for settings in _SETTINGS:
        status = _attempt(problem, {"solver": cp.CLARABEL, **settings})
        if status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return status
        if rough is None and status.endswith("_inaccurate"):
            rough = {"solver": cp.CLARABEL, **settings}
    status = _attempt(problem, rough or {"solver": cp.SCS, "eps": 1e-7, "max_iters": 20_000})
    if status in (cp.SOLVER_ERROR, cp.USER_LIMIT):
        raise NoReference("neither Clarabel nor SCS could solve the reference problem")
    return status


def _attempt(problem: cp.Problem, settings: dict[str, Any]) -> str:
    for variable in problem.variables():
        # Some canonicalizers fail while they derive a start from an earlier value.
        variable.save_value(None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(warm_start=False, **settings)
        except cp.SolverError:
            return cp.SOLVER_ERROR
        except cp.DCPError:
            raise NoReference("CVXPY cannot state the constraints at this answer") from None
    return str(problem.status)
