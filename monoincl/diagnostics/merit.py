"""The paper's merit functions: the residual, and the restricted gap from Fitzpatrick's function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.compiler.compiled import CompiledProgram
from monoincl.diagnostics.pairings import SHORT_STEP, is_set, pairing
from monoincl.errors import ModelError, checked_number
from monoincl.graph.laws import real_array
from monoincl.numerics import matrices as mx
from monoincl.numerics import spectra
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program import structure
from monoincl.program.program import Program
from monoincl.solvers.driver import checked_seed

Function = Callable[[Array], Array]

_LARGEST_WRITTEN_OUT = 1000
# How far a point may seem to lie outside its set: by rounding, and by a cone solver's projection.
_SLACK, _SOLVER_SLACK = 1e-7, 1e-4


@dataclass(frozen=True)
class Gap:
    """The gap lies between `lower` and `upper`, and ``float(gap)`` is `upper`.

    If `draws` is not zero, they are those of a sample average of that many draws.
    """

    lower: float
    upper: float
    draws: int = 0

    @property
    def exact(self) -> bool:
        return self.lower == self.upper and not self.draws

    def __float__(self) -> float:
        return self.upper

    def __repr__(self) -> str:
        closed = self.lower == self.upper
        figures = f"= {self.upper:.6g}" if closed else f"in [{self.lower:.6g}, {self.upper:.6g}]"
        kind = "exact" if closed else "bounds"
        return f"gap {figures} ({kind}" + f" for {self.draws:,} draws" * bool(self.draws) + ")"


def gap(
    problem: Any,
    at: Any,
    *,
    radius: float | None = None,
    center: Any = None,
    draws: int = 10_000,
    seed: Any = 0,
) -> Gap:
    """``sup ⟨v, x - p⟩`` over v in ``V(p) + T(p)`` and p within `radius` of `center`.

    x is `at`: a `Result`, a callback's `State`, ``{variable: value}`` or a flat vector. `center` is
    the same, and by default the point of the domain nearest zero. The gap is exact where ``V`` is
    affine and ``T`` is a normal cone. A sampled model is replaced by its mean over `draws` draws.
    """
    compiled = compiled_of(problem)
    program, given = compiled._program, flat_point(compiled, at)
    count = int(checked_number("draws", draws, 1, whole=True))
    limit = np.inf if radius is None else checked_number("radius", radius, strict=True)
    middle = np.zeros(program.size) if center is None else flat_point(compiled, center, "center")
    with np.errstate(all="ignore"):
        V = _sample_average(program, count, checked_seed(seed))
        search = _Search(program, V, given, _into_domain(program, middle), limit)
        lower, upper = search.bounds()
    return Gap(float(lower), float(upper), count if compiled.sampled else 0)


def residual(
    problem: Any, at: Any, *, step: float | None = None, draws: int = 100_000, seed: Any = 0
) -> float:
    """The paper's ``‖x - J(x - step V(x))‖``, in the user's units, with `at` as in `gap`.

    The step is ``1 / (4L)`` by default. A sampled ``V`` is the mean of `draws` draws, whose error
    adds about ``step σ / √draws``.
    """
    compiled = compiled_of(problem)
    point, count = flat_point(compiled, at), int(checked_number("draws", draws, 1, whole=True))
    if step is None:
        step = 1 / (4 * compiled.lipschitz or 1.0)
    step = checked_number("step", step, strict=True)
    with np.errstate(all="ignore"):
        value = compiled.V(point, _stream(checked_seed(seed)), count)
        return float(np.linalg.norm(point - compiled.resolvent(point - step * value, step)))


def compiled_of(problem: Any) -> CompiledProgram:
    if isinstance(problem, CompiledProgram):
        return problem
    if not hasattr(problem, "_compiler"):
        raise ModelError(
            f"Expected a problem, such as mi.Inclusion(...), but got a {type(problem).__name__}."
        )
    return problem.compile()


def flat_point(compiled: CompiledProgram, at: Any, name: str = "at") -> Array:
    if isinstance(at, Mapping):
        return compiled.pack(at)
    if not hasattr(at, "point"):
        return compiled._program.checked(real_array(at, f"`{name}`"))
    for variable in compiled._model.variables:
        at[variable]  # The result of another model is refused here.
    return compiled._program.checked(at.point)


def _stream(seed: int | None) -> np.random.Generator:
    """Apart from a solve's, so that the same seed still gives unseen draws."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2**32 - 2,)))


def _sample_average(program: Program, count: int, seed: int | None) -> Function:
    if program.random is None:
        return program.certain.V
    fixed = checked_seed(np.random.default_rng()) if seed is None else seed
    return lambda point: program.V(point, _stream(fixed), count)


def _into_domain(program: Program, point: Array) -> Array:
    return program.resolvent(point, 1e-14 * (np.abs(point).max() or 1.0))


class _Search:
    """From above by a concave program, and from below by points of the operator's graph."""

    def __init__(self, program: Program, V: Function, x: Array, center: Array, radius: float):
        self.program, self.V, self.center, self.radius = program, V, center, radius
        self.x, self.closed_form = _into_domain(program, x), program.certain.T.closed_form
        self.size = max(np.abs(self.x).max(), np.abs(center).max()) or 1.0
        slack = _SLACK if self.closed_form else _SOLVER_SLACK
        self.outside = np.abs(self.x - x).max() > slack * self.size
        if not (self.closed_form or self.outside):
            self.x = np.clip(x, *program.certain.T.domain)
        self.value = V(self.x)
        if not np.isfinite(self.value).all():
            raise ModelError("V is not finite at this point, so it has no gap.")

    def bounds(self) -> tuple[float, float]:
        if self.outside:
            # The normals at the nearest point of the domain are as long as one likes.
            return (np.inf if self._is_near(self.x) else -np.inf), np.inf
        curvature = self._curvature()
        p = cp.Variable(self.program.size)
        terms = pairing(self.program.certain.T, p, self.x, self.value)
        # V(p) is V(x) - M (x - p) if affine. Otherwise monotonicity bounds it by V(x).
        objective = self.value @ (self.x - p) + terms.value
        if curvature is not None and abs(curvature).max() > 0:
            objective -= cp.quad_form(self.x - p, cp.psd_wrap(curvature))
        ball = [cp.norm(p - self.center) <= self.radius] if self.radius < np.inf else []
        upper = _maximum(objective, terms.constraints + ball)
        upper = max(upper, 0.0) if self._is_near(self.x) else upper
        if curvature is not None and terms.exact:
            return upper, upper
        lower = self._lower_bound(p.value)
        return (upper if lower >= upper - 1e-6 * abs(lower) else lower), upper

    def _is_near(self, point: Array) -> bool:
        return bool(np.linalg.norm(point - self.center) <= self.radius * (1 + _SLACK))

    def _curvature(self) -> Matrix | None:
        """The symmetric part of the matrix of an affine ``V``."""
        program = self.program
        if not structure.is_affine(program):
            return None
        try:
            matrix = mx.formed(program.certain.jacobian(self.x))
            read = np.zeros(0, int) if program.random is None else program.random.inputs()
        except mx.TooDense:
            matrix, read = np.zeros((0, 0)), np.ones(program.size, bool)
        if read.any():
            if program.size > _LARGEST_WRITTEN_OUT:
                return None
            width = 1 + np.abs(self.x).max()
            matrix = mx.dense(matrix).copy() if matrix.shape[0] else np.zeros(2 * [program.size])
            for index in np.flatnonzero(read).tolist():
                moved = self.x + width * np.eye(1, program.size, index)[0]
                matrix[:, index] = (self.V(moved) - self.value) / width
        symmetric = (matrix + matrix.T) / 2
        if abs(symmetric).max() <= 1e-12 * abs(matrix).max():
            return 0 * symmetric
        if not spectra.dips_below(matrix, 1e-9 * abs(matrix).max()):
            return symmetric
        if program.random is None:
            raise ModelError("V is not monotone, so the gap is no measure of a solution.")
        return None

    def _lower_bound(self, maximizer: Array | None) -> float:
        """The best value on rays from x: toward the bound's maximizer, and along a step."""
        x, T = self.x, self.program.certain.T
        step = self.size / (np.abs(self.value).max() or 1.0)
        short = step * (SHORT_STEP if self.closed_form else 1e-3)
        ends = [self.program.resolvent(x - s * step * self.value, s * step) for s in (1e-3, 1, 1e3)]
        ends += [self.center] if maximizer is None else [self.center, maximizer]
        flat = T.in_box.copy()
        for at, part in T.others:
            flat[at] = is_set(part)

        def attained(end: Array, share: float) -> float:
            argument = x + share * (end - x)
            p = self.program.resolvent(argument, short)
            if not self._is_near(p):
                return -np.inf
            value = (self.V(p) + np.where(flat, 0.0, argument - p) / short) @ (x - p)
            return float(value) if np.isfinite(value) else -np.inf

        # A share just under 1 keeps to x's side of a kink at the end.
        shares = np.append(1 - 3e-7, 0.5 ** np.arange(1, 14))
        _, index, share = max((attained(e, s), i, s) for i, e in enumerate(ends) for s in shares)
        finer = np.minimum(share * np.geomspace(0.5, 2, 17), shares[0])
        best = max(attained(ends[index], s) for s in finer)
        return max(best, 0.0) if self._is_near(x) else best


def _maximum(objective: Any, constraints: list[Any]) -> float:
    program = cp.Problem(cp.Maximize(objective), constraints)
    for tolerance in (1e-10, 1e-8):
        accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        try:
            data, chain, inverse = program.get_problem_data(cp.CLARABEL, solver_opts=accuracy)
            raw = chain.solve_via_data(program, data, solver_opts=accuracy)
            solution = chain.invert(raw, inverse)
        except cp.SolverError:
            continue
        if solution.status in (cp.OPTIMAL, cp.UNBOUNDED):
            program.unpack(solution)
            return float(program.value)
    raise ModelError("CVXPY could not evaluate the gap. Give a smaller `radius`, or rescale.")
