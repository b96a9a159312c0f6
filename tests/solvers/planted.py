"""Seeded programs whose answer, or lack of one, is known by construction."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

import monoincl as mi


@dataclass
class Program:
    """Minimize ``‖F x‖² / 2 + q'x`` with ``A x <= b`` (``=`` in the first `equal` rows), boxed."""

    F: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    equal: int
    lower: np.ndarray
    upper: np.ndarray
    answer: np.ndarray | None = None

    def value(self, x):
        return np.sum((self.F @ x) ** 2) / 2 + self.q @ x

    def solve(self, cost=1.0, rows=1.0, units=1.0, **options):
        """The result and the answer, with the objective, rows and variables in other units."""
        units, rows = units * np.ones(self.q.size), rows * np.ones(self.b.size)
        z = cp.Variable(self.q.size, bounds=[self.lower / units, self.upper / units])
        A, b, k = rows[:, None] * self.A * units, rows * self.b, self.equal
        objective = (self.q * units) @ z
        if self.F.size:
            objective += cp.sum_squares((self.F * units) @ z) / 2
        constraints = [A[k:] @ z <= b[k:]] + ([A[:k] @ z == b[:k]] if k else [])
        result = mi.minimize(cost * objective, constraints).solve(**options)
        return result, None if z.value is None else z.value * units

    def error(self, x):
        """The worst violation of a row, and the miss in value, each relative to its terms."""
        excess = self.A @ x - self.b
        excess[: self.equal] = np.abs(excess[: self.equal])
        terms = np.abs(self.A) @ np.maximum(np.abs(self.answer), 1e-2) + np.abs(self.b)
        scale = np.abs(self.q) @ np.abs(self.answer) + 1e-2
        miss = abs(self.value(x) - self.value(self.answer)) / scale
        return max((excess / np.maximum(terms, 1e-2)).max(), miss)


def solvable(seed, size=12, *, rank=0, decades=0.0, degenerate=False, far=np.inf):
    """The optimality conditions hold at a chosen point, whose entries span `decades`.

    `far` is a limit on every variable that is never reached.
    """
    rng, count, equal = np.random.default_rng(seed), size, size // 4

    def sizes():
        return rng.uniform(0.5, 2, size) * 10 ** rng.uniform(0, decades, size)

    A = rng.normal(size=(count, size)) * (rng.random((count, size)) < max(0.05, 4 / size))
    A[np.arange(count), rng.permutation(size)] = 1.0
    F = rng.normal(size=(rank, size)) * (rng.random((rank, size)) < max(0.05, 4 / size))
    held, active = rng.random(size) < 0.4, (rng.random(count) < 0.5) | (np.arange(count) < equal)
    x, y, pushes = sizes() * ~held, sizes() * active, sizes() * held
    if degenerate:
        y, pushes = y * (rng.random(count) < 0.6), pushes * (rng.random(size) < 0.6)
        A[-1], active[-1], y[-1] = A[0], True, 0.0
    lower = np.where(held | (rng.random(size) < 0.5), 0.0, -far)
    q, b = pushes - A.T @ y - F.T @ (F @ x), A @ x + sizes() * ~active
    return Program(F, q, A, b, equal, lower, np.full(size, far), x)


def infeasible(seed, margin=1.0, **options):
    """One more row contradicts a positive combination of the others, by a relative `margin`."""
    program, rng = solvable(seed, **options), np.random.default_rng([seed, 1])
    weights = rng.uniform(0.5, 2, program.b.size) * (rng.random(program.b.size) < 0.6)
    weights[-2] = 1.0
    limit = -weights @ program.b - margin * (1 + weights @ np.abs(program.b))
    A, b = np.vstack([program.A, -weights @ program.A]), np.append(program.b, limit)
    return replace(program, A=A, b=b, answer=None)


def unbounded(seed, margin=1.0, **options):
    """One more variable undoes a positive combination of the others, and gains by it."""
    program, rng = solvable(seed, **options), np.random.default_rng([seed, 2])
    weights = rng.uniform(0.5, 2, program.q.size) * (rng.random(program.q.size) < 0.6)
    weights[0] = 1.0
    F, A = (np.column_stack([matrix, -matrix @ weights]) for matrix in (program.F, program.A))
    q = np.append(program.q, -weights @ program.q - margin * (1 + weights @ np.abs(program.q)))
    lower, upper = np.append(program.lower, 0.0), np.append(program.upper, np.inf)
    return replace(program, F=F, q=q, A=A, lower=lower, upper=upper, answer=None)
