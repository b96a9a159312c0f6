"""Batches of second stages, against SciPy's linprog."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import monoincl as mi
from monoincl.program.stages.solutions import Status

RNG = np.random.default_rng(0)
MATRIX = RNG.uniform(0, 1, (4, 6))


def solver_of(cost, rows, y):
    kernel = mi.recourse(cp.Problem(cp.Minimize(cost), rows), [y]).make_kernel()
    return kernel.solver(np.ones(kernel.program.width))


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_simplex_method_with_costs_sides_and_bounds_that_move(unit):
    y, data = (
        cp.Variable(6, nonneg=True),
        [mi.Random(lambda r, n, k=k: r.random((n, k))) for k in (6, 4, 6)],
    )
    solver = solver_of(data[0] @ y, [MATRIX @ y >= data[1], y <= data[2], y[0] <= 0.7 * unit], y)
    thetas = np.random.default_rng(1).uniform(0.5, 1.2, (40, 16)) * np.r_[np.ones(6), [unit] * 10]
    found = solver.solve(thetas, whole=True)
    for theta, value, slopes in zip(thetas, found.values, found.slopes, strict=True):
        cost, need, limits = theta[:6], theta[6:10] / unit, theta[10:] / unit
        rows = np.vstack([-MATRIX, np.eye(6)[0]])
        best = optimize.linprog(cost, rows, np.r_[-need, 0.7], bounds=[(0, b) for b in limits])
        assert value == pytest.approx(best.fun * unit, rel=1e-6)
        wanted = np.r_[best.x, -best.ineqlin.marginals[:4], best.upper.marginals]
        assert slopes / np.r_[[unit] * 6, np.ones(10)] == pytest.approx(wanted, abs=1e-6)
    again = pickle.loads(pickle.dumps(solver))
    warm = again.solve(thetas, pickle.loads(pickle.dumps(found.bases)), whole=True)
    assert warm.values == pytest.approx(found.values)


@pytest.mark.parametrize("cost", [cp.sum, cp.sum_squares, cp.norm])
def test_an_infeasible_draw_gives_a_cut_that_keeps_every_feasible_one(cost):
    y, need = cp.Variable(2, bounds=[0, 3]), mi.Random(lambda rng, n: rng.random(n))
    found = solver_of(cost(y), [cp.sum(y) >= need], y).solve(np.array([[5.0], [8.0], [6 + 1e-9]]))
    assert found.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]
    assert 8 - found.values[1] / found.slopes[1, 0] == pytest.approx(6)
