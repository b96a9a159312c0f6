"""L and μ against singular values, eigenvalues and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import monoincl as mi
from models import group_lasso


def constants(operator):
    compiled = mi.Inclusion(operator).compile()
    return compiled.lipschitz, compiled.strong_monotonicity


def path_laplacian(size):
    """Its eigenvalues fill (0, 4)."""
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


@pytest.mark.parametrize("kind", [np.array, sp.csr_array, aslinearoperator])
def test_the_norm_is_not_the_spectral_radius(kind):
    L, mu = constants(mi.linear(cp.Variable(2), kind(np.array([[1.0, 2], [0, 1]]))))
    assert 1 + np.sqrt(2) <= L < 2.415 and L.origin == "proved"
    assert mu == 0


def test_a_large_sparse_matrix_has_proved_bounds():
    L, mu = constants(mi.linear(cp.Variable(5000), path_laplacian(5000) + sp.eye_array(5000)))
    assert 5 - 1e-6 < L < 5.01 and 0.99 < mu <= 1 + 1e-6
    assert L.origin == mu.origin == "proved"


def test_a_matrix_free_operator_is_bounded_from_outside():
    matrix = aslinearoperator(path_laplacian(5000) + sp.eye_array(5000))
    L, mu = constants(mi.linear(cp.Variable(5000), matrix, 1e6))
    assert 5 <= L < 5.15 and 0.97 < mu <= 1
    assert L.origin == mu.origin == "estimated"


def test_a_matrix_free_coupling_is_not_counted_twice():
    u, v = cp.Variable(3000), cp.Variable(3000)
    L, mu = constants(mi.skew(u, v, aslinearoperator(path_laplacian(3000))))
    assert 4 <= L < 4.1 and mu == 0


def test_an_operator_without_a_transpose_cannot_hide_its_norm():
    def shear(vector):
        result = vector.ravel().copy()
        result[0] += 1.5 * result[1]
        return result

    L, mu = constants(mi.linear(cp.Variable(700), LinearOperator((700, 700), shear, dtype=float)))
    assert (L, mu) == pytest.approx((2, 0.25)) and L.origin == "proved"


def test_a_bound_travels_through_a_logistic_loss():
    A, w = np.random.default_rng(0).standard_normal((50, 4)), cp.Variable(4)
    L, mu = constants(mi.gradient(cp.sum(cp.logistic(A @ w)) + 0.3 * cp.sum_squares(w)))
    assert (L, mu) == pytest.approx((np.linalg.norm(A, 2) ** 2 / 4 + 0.6, 0.6))
    assert L.origin == mu.origin == "proved"


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: cp.sum(cp.huber(x)),
        lambda x: cp.sum_squares(cp.pos(x)),
        lambda x: cp.sum_squares(cp.neg(x - 1)),
        lambda x: cp.sum(cp.square(cp.maximum(x, 1))),
        lambda x: cp.log_sum_exp(x),
        lambda x: cp.sum(cp.logistic(x)),
    ],
)
def test_proved_constants_hold_between_any_two_points(cost):
    compiled = mi.minimize(cost(cp.Variable(3))).compile()
    L, mu, rng = compiled.lipschitz, compiled.strong_monotonicity, np.random.default_rng(0)
    assert mu == 0
    for scale in np.geomspace(0.01, 30, 200):
        a, b = scale * rng.standard_normal((2, compiled.size))
        change = np.linalg.norm(compiled.V(a) - compiled.V(b))
        assert change <= L * np.linalg.norm(a - b) * (1 + 1e-9) or L.origin == "estimated"


def test_a_bound_that_holds_for_every_draw_is_proved():
    x, h = cp.Variable(3), mi.Random(lambda rng, n: rng.uniform(-5, 0, (n, 3)))
    L, _ = constants(mi.field(x, 2 * x + mi.expectation(cp.minimum(10 * x, h))))
    assert pytest.approx(12) == L and L.origin == "proved"


def test_additive_noise_leaves_the_constants_proved():
    x, xi = cp.Variable(3), mi.Random(lambda rng, n: rng.standard_normal((n, 3)))
    L, mu = constants(mi.field(x, mi.expectation(2 * x - xi)))
    assert (L, mu) == pytest.approx((2, 2)) and L.origin == mu.origin == "proved"


def test_a_sampled_covariance_is_estimated_on_the_safe_side():
    w, (features, label) = cp.Variable(82), mi.joint(group_lasso.build().draw)
    L, mu = constants(mi.gradient(mi.expectation(cp.square(features @ w - label)) / 2))
    assert 1 <= L < 1.2 and 0.75 < mu <= 1 and L.origin == mu.origin == "estimated"


def test_sampling_noise_does_not_make_a_skew_mean_strongly_monotone():
    x = cp.Variable(2)
    M = mi.Random(lambda rng, n: [[0, 1], [-1, 0]] + rng.standard_normal((n, 2, 2)))
    L, mu = constants(mi.field(x, mi.expectation(M @ x)))
    assert 1 <= L < 1.1 and mu == 0


def test_declared_constants_scale_with_their_operators():
    x = cp.Variable(2)
    simulated = mi.oracle(x, lambda v, rng, n: 3 * v + rng.standard_normal(2), lipschitz=3)
    L, _ = constants(2 * mi.field(x, np.tanh, lipschitz=1) + simulated)
    assert pytest.approx(5) == L and L.origin == "declared"


def test_strong_monotonicity_may_be_split_between_V_and_T():
    u, v = cp.Variable(2), cp.Variable(2)
    T = mi.from_resolvent(v, lambda point, step: point / (1 + 3 * step), strong_monotonicity=3)
    _, mu = constants(mi.linear(u, 2 * np.eye(2)) + mi.skew(u, v, np.ones((2, 2))) + T)
    assert mu == pytest.approx(2) and mu.origin == "declared"


def test_a_large_black_box_is_probed():
    L, mu = constants(mi.field(cp.Variable(500), lambda x: np.linspace(0, 3, 500) * x))
    assert 3 <= L < 3.1 and mu == 0 and L.origin == "estimated"


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        ([[2, 0], [0, 0]], 0.5),
        ([[1, 2], [-2, 1]], 0.2),
        ([[0, 1], [-1, 0]], 0),
        ([[1, 2], [0, 1]], 0),
    ],
)
def test_the_cocoercivity_of_a_matrix(matrix, expected):
    compiled = mi.Inclusion(mi.linear(cp.Variable(2), matrix)).compile()
    assert compiled._constants.cocoercivity() == pytest.approx(expected)


def test_probes_stay_in_the_set():
    w, r = cp.Variable(5, nonneg=True), mi.Random(lambda rng, n: rng.uniform(-1, 1, (n, 5)))
    compiled = mi.minimize(mi.expectation(cp.exp(2 * r @ w)), [cp.sum(w) == 1]).compile()
    # The Hessian is E[4 r r' exp(2 r'w)]: at least 4/3, and on the simplex at most 3.6.
    assert 4 / 3 < compiled.lipschitz < 4.2
