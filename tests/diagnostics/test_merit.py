"""The gap against closed forms, and against a search over the operator's graph."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import monoincl as mi
from monoincl import theory


def matrix_game(wrap=np.asarray):
    A = np.random.default_rng(0).standard_normal((4, 3))
    u, v = cp.Variable(3, nonneg=True), cp.Variable(4, nonneg=True)
    problem = mi.Inclusion(mi.skew(u, v, wrap(A)) + mi.normal_cone(cp.sum(u) == 1, cp.sum(v) == 1))
    return problem, u, v, A


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
def test_the_gap_of_a_matrix_game_is_what_the_players_can_gain(wrap):
    problem, u, v, A = matrix_game(wrap)
    p, q = np.array([0.2, 0.8, 0]), np.full(4, 0.25)
    gap = mi.gap(problem, {u: p, v: q})
    assert gap.exact and float(gap) == pytest.approx((A @ p).max() - (A.T @ q).min(), abs=1e-8)
    assert float(mi.gap(problem, problem.solve(tol=1e-9))) < 1e-7


def test_a_radius_restricts_the_gap():
    x = cp.Variable(2)
    problem = mi.Inclusion(mi.linear(x, [[0, 1], [-1, 0]]))
    assert mi.gap(problem, {x: [3, 4]}).upper == np.inf
    assert mi.gap(problem, {x: [3, 4]}, radius=2).upper == pytest.approx(10)
    assert mi.gap(problem, [3, 4], radius=2, center={x: [0, 1]}).upper == pytest.approx(13)


def test_the_gap_of_a_quadratic_is_half_its_excess():
    x = cp.Variable(3)
    gap = mi.gap(mi.minimize(cp.sum_squares(x - 1)), {x: [2, 3, 1]})
    assert gap.exact and gap.upper == pytest.approx(5 / 2)


def test_a_point_outside_its_set_has_an_infinite_gap():
    problem, u, v, _ = matrix_game()
    assert mi.gap(problem, {u: 1.0, v: 0.25}).lower == np.inf


SETS = {
    "ball": lambda x: [cp.norm(2 * x - 1) <= 3],
    "1-ball": lambda x: [cp.norm1(x) <= 2],
    "half-space": lambda x: [x >= -1, x @ [1, 2, 3] <= 2],
    "subspace": lambda x: [np.array([[1, 2, 0], [0, 1, 1]]) @ x == [1, 2]],
    "cone": lambda x: [cp.SOC(x[0], x[1:])],
    "exponential": lambda x: [cp.ExpCone(x[0], x[1], x[2])],
    "power": lambda x: [cp.PowCone3D(x[0], x[1], x[2], 0.3)],
}


@pytest.mark.parametrize("via", ["auto", "cvxpy"])
@pytest.mark.parametrize("name", SETS)
def test_the_gap_on_a_set_is_the_dual_gap(name, via):
    rng, x = np.random.default_rng(1), cp.Variable(3)
    a, q = rng.standard_normal((3, 3)), 3 * rng.standard_normal(3)
    M = a - a.T + np.diag([1, 2, 0.5])
    cp.Problem(cp.Minimize(cp.sum_squares(x - [0.3, 1, 2])), SETS[name](x)).solve(cp.CLARABEL)
    problem = mi.Inclusion(mi.linear(x, M, q) + mi.normal_cone(SETS[name](x), via=via))
    point = problem.compile().resolvent(x.value, 1.0)
    value = (M @ x + q) @ point - q @ x - np.diag(M) @ cp.square(x)
    expected = cp.Problem(cp.Maximize(value), SETS[name](x)).solve(cp.CLARABEL)
    gap = mi.gap(problem, point)
    assert gap.exact and gap.upper == pytest.approx(expected, rel=1e-6)


def test_the_gap_on_the_semidefinite_cone():
    X, target = cp.Variable((2, 2), PSD=True), np.array([[1.0, 2], [2, -2]])
    gap = mi.gap(mi.minimize(cp.sum_squares(X - target) / 2), {X: np.eye(2)})
    middle = np.linalg.eigvalsh((target + np.eye(2)) / 2)
    expected = np.sum((target - np.eye(2)) ** 2) / 4 - np.sum(np.minimum(middle, 0) ** 2)
    assert gap.exact and gap.upper == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", SETS)
def test_the_gap_with_dual_variables_is_zero_only_at_a_solution(name):
    x, A = cp.Variable(2), np.array([[1.0, 2], [0, 1], [3, -1]])
    problem = mi.minimize(cp.sum_squares(x - [-3, 2]), SETS[name](A @ x + [1, 1, 0.5]))
    result = problem.solve(tol=1e-9)
    radius = 2 * np.linalg.norm(result.point)
    assert mi.gap(problem, result, radius=radius).upper < 1e-5
    assert mi.gap(problem, {x: result[x] + 1}, radius=radius).lower > 0.1


def test_the_gap_of_a_dualized_logarithm_is_exact():
    x = cp.Variable(3, nonneg=True)
    problem = mi.maximize(cp.sum(cp.log(x)), [cp.sum(x) == 1])
    gap = mi.gap(problem, problem.solve(tol=1e-9), radius=10)
    assert gap.exact and gap.upper < 1e-7


def clipped(point, step):
    return point - np.clip(point, -step, step)


# An operator on the line, its value away from kinks, and whether the gap is exact.
LINES = {
    "1-norm": (lambda x: mi.subdifferential(cp.norm1(x)), np.sign, False),
    "by solver": (lambda x: mi.subdifferential(cp.norm1(x), via="cvxpy"), np.sign, False),
    "given": (lambda x: mi.from_resolvent(x, clipped), np.sign, False),
    "cubic": (lambda x: mi.field(x, lambda p: p**3), lambda p: p**3, False),
    "log": (lambda x: mi.subdifferential(-cp.log(x), via="resolvent"), lambda p: -1 / p, True),
    "entropy": (
        lambda x: mi.subdifferential(-cp.entr(x), via="resolvent"),
        lambda p: np.log(p) + 1,
        True,
    ),
}


@pytest.mark.parametrize(("at", "offset"), [(2.0, 1.0), (0.2, -4.0), (1.0, 4.0)])
@pytest.mark.parametrize("name", LINES)
def test_bounds_hold_the_gap_between_them(name, at, offset):
    operator, value, exact = LINES[name]
    x = cp.Variable(1)
    gap = mi.gap(mi.Inclusion(mi.linear(x, [[1.0]], offset) + operator(x)), [at], radius=3)
    p = np.geomspace(1e-9, 3, 600_000) if exact else np.linspace(-3, 3, 600_000)
    expected = ((p + offset + value(p)) * (at - p)).max()
    assert 0.9 * expected <= gap.lower <= expected * (1 + 1e-4) <= gap.upper * (1 + 2e-4)
    assert gap.upper < np.inf and (gap.exact or not exact)


def test_a_sampled_gap_is_labelled():
    x, xi = cp.Variable(), mi.Random(lambda rng, n: rng.uniform(1, 3, n))
    gap = mi.gap(mi.Inclusion(mi.field(x, mi.expectation(xi * x) - 2)), {x: 3.0})
    assert not gap.exact and "10,000 draws" in repr(gap)
    assert gap.upper == pytest.approx(2, rel=0.03)


def test_a_sampled_least_squares_is_affine_though_its_objective_is_not():
    x, xi = cp.Variable(), mi.Random(lambda rng, n: rng.standard_normal(n))
    gap = mi.gap(mi.minimize(mi.expectation(cp.square(xi * (x - 1)))), {x: 3.0})
    assert gap.lower == gap.upper == pytest.approx(2, rel=0.05)


def test_the_residual_is_the_papers():
    x = cp.Variable(2, bounds=[0, 1])
    problem = mi.Inclusion(mi.linear(x, 2 * np.eye(2), [8, -2]))
    assert theory.residual(problem, {x: 0.5}) == pytest.approx(np.hypot(0.5, 1 / 8))
    assert theory.residual(problem, {x: 0.5}, step=0.01) == pytest.approx(np.hypot(0.09, 0.01))


def test_bad_arguments_are_named():
    x, other = cp.Variable(2), cp.Variable(2, name="other")
    problem = mi.minimize(cp.sum_squares(other))
    with pytest.raises(mi.ModelError, match="not monotone"):
        mi.gap(mi.Inclusion(mi.linear(x, -np.eye(2))), [0, 0])
    with pytest.raises(mi.ModelError, match="2 coordinates"):
        mi.gap(problem, [1, 2, 3])
    with pytest.raises(mi.ModelError, match="`radius`"):
        mi.gap(problem, [1, 2], radius=0)
    with pytest.raises(mi.ModelError, match="other"):
        mi.gap(problem, mi.minimize(cp.sum_squares(x)).solve())
    with pytest.raises(mi.ModelError, match="Expected a problem"):
        mi.gap(cp.sum(x), [1, 2])
