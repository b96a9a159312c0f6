"""Every kind of source gives draws of the stated shape, sign, mean and dependence."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi

E = mi.expectation
COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])
POINTS = np.array([1.0, 2.0, 4.0, 9.0])

# The source, the `shape` argument, the mean of a draw, and the sign that its support shows.
SOURCES = {
    "frozen": (st.norm(3, 2), None, 3.0, 0),
    "standard": (st.expon, None, 1.0, 1),
    "filling a vector": (st.uniform(-5, 5), 3, np.full(3, -2.5), -1),
    "filling a matrix": (st.gamma(2), (2, 3), np.full((2, 3), 2.0), 1),
    "with vector parameters": (st.norm([1, 2, 3], 1), None, [1, 2, 3], 0),
    "with a column of parameters": (st.expon(0, [[1], [2]]), (2, 2), [[1, 1], [2, 2]], 1),
    "with a riskless entry": (st.uniform([1, 2], [2, 0]), None, [2, 2], 1),
    "drawn as a pair": (st.normal_inverse_gamma(mu=5, a=6, b=10), None, [5, 2], 0),
    "discrete": (st.poisson(4), None, 4.0, 1),
    "tabulated": (st.rv_discrete(values=([1, 3], [0.25, 0.75])), None, 2.5, 1),
    "histogram": (st.rv_histogram(([1, 3], [0, 1, 2])), None, 1.25, 1),
    "multivariate": (st.multivariate_normal([1, -2], COVARIANCE), None, [1, -2], 0),
    "multivariate, stacked": (st.multivariate_normal([1, -2]), (3, 2), [[1, -2]] * 3, 0),
    "multivariate, of one entry": (st.multivariate_normal([2]), 1, [2], 0),
    "dirichlet": (st.dirichlet([1, 3]), None, [0.25, 0.75], 1),
    "multinomial": (st.multinomial(10, [0.2, 0.8]), None, [2, 8], 1),
    "matrix valued": (st.wishart(3, COVARIANCE), None, 3 * COVARIANCE, 0),
    "kernel density": (st.gaussian_kde(POINTS), None, 4.0, 0),
    "new style": (st.Normal(mu=1, sigma=2), None, 1.0, 0),
    "new style, filling": (st.Uniform(a=1, b=3), (2, 2), np.full((2, 2), 2.0), 1),
    "new style, transformed": (2 * st.Uniform(a=[0, 1], b=3) + 1, None, [4, 5], 1),
    "mixture": (st.Mixture([st.Normal(mu=0), st.Normal(mu=4)], weights=[0.25, 0.75]), None, 3, 0),
    "sampler": (lambda rng, n: rng.normal([1, 2], size=(n, 2)), None, [1, 2], 0),
    "sampler that squeezes": (lambda rng, n: rng.normal(1, size=(n, 2)).squeeze(), 2, [1, 1], 0),
    "sampler of lists": (lambda rng, n: [rng.random() for _ in range(n)], None, 0.5, 0),
    "sampler of booleans": (lambda rng, n: rng.random(n) < 0.3, (), 0.3, 0),
}


@pytest.mark.parametrize(("source", "shape", "mean", "sign"), SOURCES.values(), ids=SOURCES)
def test_least_squares_finds_the_mean_of_a_source(source, shape, mean, sign):
    xi = mi.Random(source, shape)
    assert xi.shape == np.shape(mean)
    assert (xi.is_nonneg(), xi.is_nonpos()) == (sign > 0, sign < 0)
    x = cp.Variable(xi.shape)
    result = mi.minimize(E(cp.sum_squares(x - xi))).solve(seed=0, tol=1e-2)
    assert result.status == "solved"
    assert (np.abs(result[x] - mean) < 4.5 * result.stderr(x) + 1e-6).all()
    np.testing.assert_allclose(result[x], mean, atol=0.04 * np.abs(mean).max())


@pytest.mark.parametrize(("source", "shape"), [row[:2] for row in SOURCES.values()], ids=SOURCES)
def test_a_batch_of_one_draw_keeps_its_axis(source, shape):
    xi, x = mi.Random(source, shape), cp.Variable()
    assert mi.minimize(x**2).solve().evaluate(xi, 1, seed=0).shape == (1, *xi.shape)


def two_point_sampler():
    return mi.Random(lambda rng, n: rng.choice([1.0, 3.0], n))


@pytest.mark.parametrize(
    ("make", "accuracy"), [(lambda: mi.empirical([1, 3]), 1e-6), (two_point_sampler, 1e-2)]
)
def test_a_quantity_used_twice_is_one_draw_and_two_calls_are_independent(make, accuracy):
    """E[ξ]/E[ξ²] is 2/5, and E[ξ]/E[ξ]² is 1/2."""
    x, xi, other = cp.Variable(), make(), make()
    same = mi.Inclusion(mi.field(x, E(xi * (xi * x - 1)))).solve(seed=0)
    apart = mi.Inclusion(mi.field(x, E(xi * (other * x - 1)))).solve(seed=0)
    assert same[x] == pytest.approx(0.4, rel=accuracy)
    assert apart[x] == pytest.approx(0.5, rel=accuracy)


def test_entries_that_fill_a_shape_are_independent():
    x, xi = cp.Variable(), mi.Random(st.Normal(), 2)
    draws = mi.minimize(x**2).solve().evaluate(xi, seed=0)
    np.testing.assert_allclose(np.cov(draws.T), np.eye(2), atol=0.05)


def test_joint_quantities_keep_their_dependence():
    def draw(rng, n):
        features = rng.normal(size=(n, 2))
        return features, features @ [2, -1] + rng.normal(size=n)

    (features, label), w = mi.joint(draw), cp.Variable(2)
    result = mi.minimize(E(cp.square(features @ w - label))).solve(seed=0, tol=5e-3)
    np.testing.assert_allclose(result[w], [2, -1], atol=0.04)


def test_a_declared_sign_lets_a_draw_scale_a_convex_term():
    def draw(rng, n):
        return rng.random(n), rng.normal(2, 1, n)

    (weight, target), x = mi.joint(draw, nonneg=[True, False]), cp.Variable()
    result = mi.minimize(E(weight * cp.square(x - target))).solve(seed=0, tol=5e-3)
    assert result[x] == pytest.approx(2, abs=0.04)


def test_a_sampler_may_fill_the_same_array_every_time():
    buffer = np.empty(1_000_000)

    def refill(rng, n):
        return rng.standard_exponential(out=buffer[:n])

    def allocate(rng, n):
        return rng.standard_exponential(n)

    x = cp.Variable()
    reused, fresh = (
        mi.minimize(E(cp.huber(x - mi.Random(sampler)))).solve(seed=0, tol=1e-2)[x]
        for sampler in (refill, allocate)
    )
    assert reused == fresh


def test_rows_of_a_table_are_drawn_together_and_weighted():
    rng = np.random.default_rng(0)
    rows, labels, weights = rng.normal(size=(30, 3)), rng.normal(size=30), rng.random(30)
    weights[:5] = 0
    (a, b), w = mi.empirical(rows, labels, weights=7 * weights), cp.Variable(3)
    result = mi.minimize(E(cp.square(a @ w - b))).solve()
    expected = np.linalg.solve(rows.T * weights @ rows, rows.T * weights @ labels)
    np.testing.assert_allclose(result[w], expected, atol=1e-6)
    assert result.samples == 0 and not result.stderr(w).any()


def test_a_table_of_matrices():
    stack, x = np.random.default_rng(0).normal(size=(5, 2, 2)) + 3 * np.eye(2), cp.Variable(2)
    result = mi.Inclusion(mi.field(x, E(mi.empirical(stack) @ x) - [1, 2])).solve()
    np.testing.assert_allclose(result[x], np.linalg.solve(stack.mean(axis=0), [1, 2]), atol=1e-6)


def test_a_table_meets_a_sampler():
    x, level, noise = cp.Variable(), mi.empirical([1, 5], weights=[3, 1]), mi.Random(st.expon())
    result = mi.minimize(E(cp.square(x - level * noise))).solve(seed=0, tol=5e-3)
    assert result[x] == pytest.approx(2, abs=0.05)


def test_an_expectation_has_the_shape_sign_and_curvature_of_its_argument():
    x, xi = cp.Variable(3), mi.Random(st.norm(), 3)
    convex, concave = E(cp.abs(x - xi)), E(-cp.exp(x + xi))
    assert convex.shape == (3,) and convex.is_nonneg() and concave.is_nonpos()
    assert (convex.curvature, concave.curvature, E(xi @ x).curvature) == (
        "CONVEX",
        "CONCAVE",
        "AFFINE",
    )
