"""The pieces of the automatic method, starts, and repeatability."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import aslinearoperator

import monoincl as mi
from monoincl.solvers.pieces import DESCRIPTIONS
from tests.solvers import planted
from tests.solvers.gallery import built


@pytest.mark.parametrize("piece", [p for p in DESCRIPTIONS if p not in ("local_model", "newton")])
def test_each_piece_can_be_turned_off(piece):
    program = planted.solvable(1, rank=5)
    result, x = program.solve(method=mi.Auto(newton=False, **{piece: False}))
    assert result.status == "solved" and program.error(x) < 1e-5


@pytest.mark.parametrize("piece", sorted(DESCRIPTIONS.keys() - {"local_model"}))
def test_each_switch_changes_the_iterates(piece):
    def path(**switches):
        points, name = [], "denoising" if piece == "momentum" else "transport"
        method = mi.Auto(**{"newton": False, "factorization": False, "anderson": False, **switches})
        mi.from_cvxpy(built(name, 12)).solve(
            method, tol=0, max_iters=600, callback=lambda state: points.append(state.point)
        )
        return np.array(points)

    assert not np.array_equal(path(**{piece: True}), path(**{piece: False}))


@pytest.mark.parametrize(
    "name", ["softmax", "portfolio", "maximum_cut", "support_vectors", "denoising"]
)
def test_first_order_steps_agree_with_clarabel(name):
    result = mi.from_cvxpy(built(name, 8)).solve(mi.Auto(newton=False))
    assert result.value == pytest.approx(built(name, 8).solve(solver="CLARABEL"), rel=1e-4)


def test_momentum_projects_onto_bounds_and_an_order():
    rng, x = np.random.default_rng(0), cp.Variable(80, bounds=[0.2, 0.8])
    data, weights = np.linspace(0, 1, 80) + 0.1 * rng.normal(size=80), rng.uniform(1, 9, 80)
    problem = mi.minimize(weights @ cp.square(x - data), [cp.diff(x) >= 0])
    pieces = mi.Auto(newton=False, factorization=False)
    truth = np.clip(isotonic_regression(data, weights=weights).x, 0.2, 0.8)
    assert problem.solve(pieces)[x] == pytest.approx(truth, abs=1e-4)
    assert "momentum" in problem.solve(pieces).pieces


@pytest.mark.parametrize("method", [mi.Auto(), mi.Auto(newton=False)], ids=["auto", "first order"])
@pytest.mark.parametrize("start", [-10.0, 10.0])
def test_an_exponential_from_far_away(start, method):
    x = cp.Variable()
    result = mi.Inclusion(mi.field(x, cp.exp(x) - 2)).solve(method, start={x: start})
    assert result[x] == pytest.approx(np.log(2), rel=1e-5)


def test_a_matrix_free_operator():
    matrix = sp.diags_array([-1.0, 3.0, -0.5], offsets=[-1, 0, 1], shape=(3000, 3000)).tocsr()
    truth, x = np.random.default_rng(0).normal(size=3000), cp.Variable(3000)
    result = mi.Inclusion(mi.linear(x, aslinearoperator(matrix), -matrix @ truth)).solve()
    assert result[x] == pytest.approx(truth, abs=1e-3)


def test_multipliers_far_larger_than_the_data():
    t, x = np.linspace(0, 1, 600), cp.Variable(600)
    model = cp.Minimize(cp.sum_squares(x - np.sin(3 * t))), [cp.diff(x, 2) >= 0]
    # The convex fit to a concave curve is its least-squares line.
    line = np.polyval(np.polyfit(t, np.sin(3 * t), 1), t)
    result = mi.from_cvxpy(cp.Problem(*model)).solve()
    assert result[x] == pytest.approx(line, abs=1e-5) and result.iterations < 200


def test_a_function_is_called_only_within_its_bounds():
    x = cp.Variable(bounds=[1e-9, None])
    result = mi.Inclusion(mi.field(x, lambda value: math.log(value) + 5)).solve()
    assert result[x] == pytest.approx(math.exp(-5), rel=1e-5)


def test_a_solve_repeats_bit_for_bit():
    first, second = (mi.from_cvxpy(built("basis_pursuit", 12)).solve() for _ in range(2))
    assert np.array_equal(first.point, second.point) and first.iterations == second.iterations


@pytest.mark.parametrize("name", ["transport", "softmax", "basis_pursuit"])
def test_a_start_at_the_answer_ends_at_once(name):
    problem = mi.from_cvxpy(built(name, 8))
    cold = problem.solve()
    warm = problem.solve(start=cold)
    assert warm.iterations <= 3 and warm.value == pytest.approx(cold.value)
    assert [leg.name for leg in warm.route] == ["warm Newton"]


def test_a_path_of_weights_goes_on_from_the_last_answer():
    rng, w, weight = np.random.default_rng(0), cp.Variable(20), cp.Parameter(nonneg=True)
    A, b = rng.normal(size=(60, 20)), rng.normal(size=60)
    objective = cp.sum_squares(A @ w - b) + weight * cp.norm1(w)
    problem, first_legs = mi.minimize(objective), []
    for weight.value in np.geomspace(20, 0.5, 12):
        reference = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
        result = problem.solve()
        assert result.value == pytest.approx(reference, rel=1e-6)
        first_legs.append(result.route[0].name if result.iterations <= 5 else "slow")
    assert first_legs == ["cone program"] + ["warm Newton"] * 11


def test_a_path_on_a_long_table_takes_few_steps():
    rng, w, weight = np.random.default_rng(0), cp.Variable(12), cp.Parameter(nonneg=True)
    features = rng.normal(size=(12_000, 12))
    labels = np.sign(features @ rng.normal(size=12) + rng.logistic(size=12_000))
    loss = cp.mean(cp.logistic(-cp.multiply(labels, features @ w))) + weight * cp.norm1(w)
    problem, counts = mi.minimize(loss), []
    for weight.value in (0.02, 0.016, 0.013):
        counts.append((result := problem.solve()).iterations)
    found = result[w]
    slopes = (labels / (1 + np.exp(labels * (features @ found)))) @ features / 12_000
    assert slopes[found != 0] == pytest.approx(0.013 * np.sign(found[found != 0]), abs=1e-6)
    assert np.abs(slopes).max() <= 0.013 + 1e-6 and max(counts[1:]) <= 5
