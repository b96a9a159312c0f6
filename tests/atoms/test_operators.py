"""Each operator, and sums and multiples of them, against NumPy's algebra and closed forms."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats as st
from scipy.optimize import brentq, nnls
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import monoincl as mi

pytestmark = pytest.mark.filterwarnings("error")

M = np.array([[2.0, 1.0, 0.0], [-1.0, 3.0, 0.5], [0.0, -0.5, 1.0]])
L = np.array([[1.0, -2.0, 0.5], [0.0, 1.0, 3.0]])
Q = np.array([3.0, -0.5, -2.0])
MATRIX_KINDS = [np.array, np.ndarray.tolist, sp.csc_array, aslinearoperator, cp.Constant]


def zero_of(operator, *variables, **options):
    result = mi.Inclusion(operator).solve(seed=0, **options)
    assert result.status == "solved"
    return np.concatenate([np.ravel(result[variable]) for variable in variables])


def shrink(point, threshold):
    return np.sign(point) * np.maximum(np.abs(point) - threshold, 0)


@pytest.mark.parametrize(
    "write",
    [
        lambda x: M @ x - Q,
        lambda x: lambda value: M @ value - Q,
        lambda x: lambda value: list(M @ value - Q),
        lambda x: [M[i] @ x - Q[i] for i in range(3)],
        lambda x: np.array([M[i] @ x - Q[i] for i in range(3)]),
    ],
)
def test_a_field_in_each_spelling(write):
    x = cp.Variable(3)
    np.testing.assert_allclose(zero_of(mi.field(x, write(x)), x), np.linalg.solve(M, Q), atol=1e-5)


def test_a_field_need_not_be_dcp():
    x = cp.Variable()
    expected = brentq(lambda t: t * abs(t) + t + 5, -5, 0)
    assert zero_of(mi.field(x, x * cp.abs(x) + x + 5), x) == pytest.approx(expected, rel=1e-5)


def test_a_function_sees_a_matrix_in_its_own_shape_and_may_overwrite_it():
    def residual(value):
        value -= L
        return value

    X = cp.Variable((2, 3))
    np.testing.assert_allclose(zero_of(mi.field(X, residual), X), L.ravel(), atol=1e-5)


def test_operators_on_slices_are_zero_on_the_rest():
    x = cp.Variable(3)
    operator = mi.field(x[0], x[0] - 1) + mi.linear(x[1:], np.diag([2, 4]), -2)
    np.testing.assert_allclose(zero_of(operator, x), [1, 1, 0.5], atol=1e-6)


@pytest.mark.parametrize("kind", MATRIX_KINDS)
def test_linear(kind):
    x = cp.Variable(3)
    found = zero_of(mi.linear(x, kind(M), Q), x)
    np.testing.assert_allclose(found, np.linalg.solve(M, -Q), atol=1e-5)


def test_a_linear_operator_too_large_to_write_out():
    n = 2000
    matrix = sp.diags_array([-1.5, 3.0, 0.5], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    x, truth = cp.Variable(n), np.sin(np.arange(n))
    operator = mi.linear(x, LinearOperator((n, n), matvec=matrix.dot), -matrix @ truth)
    np.testing.assert_allclose(zero_of(operator, x), truth, atol=1e-4)


def coupled(matrix):
    u, v = cp.Variable(3), cp.Variable(2)
    return mi.skew(u, v, matrix) + mi.field(u, u - Q) + mi.field(v, v - 1), u, v


COUPLED = np.linalg.solve(np.block([[np.eye(3), L.T], [-L, np.eye(2)]]), [*Q, 1, 1])


@pytest.mark.parametrize("kind", MATRIX_KINDS)
def test_skew(kind):
    np.testing.assert_allclose(zero_of(*coupled(kind(L))), COUPLED, atol=1e-5)


def test_skew_with_the_mean_of_a_table():
    table = mi.empirical([L + 1, L - 1])
    np.testing.assert_allclose(zero_of(*coupled(mi.expectation(table))), COUPLED, atol=1e-5)


def test_skew_with_a_sampled_matrix():
    noisy = mi.Random(st.norm(L, 0.5))
    np.testing.assert_allclose(zero_of(*coupled(mi.expectation(noisy))), COUPLED, atol=0.02)


@pytest.mark.parametrize("via", ["auto", "resolvent", "cvxpy"])
def test_gradient_and_subdifferential(via):
    x = cp.Variable(3)
    operator = mi.gradient(cp.sum_squares(x - Q) / 2) + mi.subdifferential(cp.norm1(x), via=via)
    np.testing.assert_allclose(zero_of(operator, x, tol=1e-5), shrink(Q, 1), atol=1e-3)


@pytest.mark.parametrize(
    "cone",
    [
        lambda x: mi.normal_cone(x >= 0, x <= 9),
        lambda x: mi.normal_cone([x >= 0, x <= 9]),
        lambda x: mi.normal_cone(x >= 0) + 5 * mi.normal_cone(x <= 9),
        lambda x: mi.normal_cone(x >= 0, via="cvxpy"),
        lambda x: mi.from_resolvent(x, lambda point, step: np.maximum(point, 0)),
    ],
)
def test_normal_cone(cone):
    x = cp.Variable(3)
    found = zero_of(mi.gradient(cp.sum_squares(M @ x - Q)) + cone(x), x, tol=1e-5)
    np.testing.assert_allclose(found, nnls(M, Q)[0], atol=1e-3)


def test_attributes_count_as_constraints():
    x, X = cp.Variable(3, bounds=[-1, 2]), cp.Variable((2, 2), PSD=True)
    operator = mi.field(x, x - Q) + mi.field(X, X - np.array([[0, 3], [1, 0]]))
    np.testing.assert_allclose(zero_of(operator, x, X), [2, -0.5, -1, 1, 1, 1, 1], atol=1e-5)


@pytest.mark.parametrize("bias", [0, 1])
def test_an_oracle_with_or_without_a_bias_that_fades(bias):
    counted = []

    def simulate(value, rng, n):
        counted.append(n)
        return M @ value - Q + rng.normal(size=(n, 3)).mean(axis=0) + bias / n

    x = cp.Variable(3)
    result = mi.Inclusion(mi.oracle(x, simulate)).solve(seed=0)
    np.testing.assert_allclose(result[x], np.linalg.solve(M, Q), atol=0.03)
    assert result.samples == sum(counted)


def test_an_oracle_may_draw_from_children_of_its_generator():
    def simulate(value, rng, n):
        return value - rng.spawn(1)[0].normal(2, 1, n).mean()

    x = cp.Variable()
    assert zero_of(mi.oracle(x, simulate), x, tol=1e-2) == pytest.approx(2, abs=0.1)


def test_a_resolvent_that_is_no_subdifferentials():
    def resolvent(point, step):
        return np.linalg.solve(np.eye(3) + step * M, point)

    x = cp.Variable(3)
    found = zero_of(mi.from_resolvent(x, resolvent) + mi.field(x, -Q), x)
    np.testing.assert_allclose(found, np.linalg.solve(M, Q), atol=1e-5)


def test_two_resolvents_on_one_variable():
    x = cp.Variable(3)
    cap = mi.from_resolvent(x, lambda point, step: np.minimum(point, 1.5))
    found = zero_of(mi.field(x, x - Q) + mi.from_resolvent(x, shrink) + cap, x)
    np.testing.assert_allclose(found, [1.5, 0, -1], atol=1e-5)


SIGNS = {
    "subdifferential": lambda x: mi.subdifferential(cp.norm1(x)),
    "from_resolvent": lambda x: mi.from_resolvent(x, shrink),
}
PULLS = {
    "field": lambda x: mi.field(x, x - Q),
    "function": lambda x: mi.field(x, lambda value: value - Q),
    "linear": lambda x: mi.linear(x, np.eye(3), -Q),
    "gradient": lambda x: mi.gradient(cp.sum_squares(x - Q) / 2),
    "oracle": lambda x: mi.oracle(x, lambda v, rng, n: v - Q + 1e-6 * rng.normal(size=3) / n**0.5),
}


@pytest.mark.parametrize("sign", SIGNS.values(), ids=SIGNS)
@pytest.mark.parametrize("pull", PULLS.values(), ids=PULLS)
def test_multiples_scale_every_kind_of_operator(pull, sign):
    x = cp.Variable(3)
    operator = 3 * (np.float32(2) * pull(x) + sign(x) * 6 / 4)
    np.testing.assert_allclose(zero_of(operator, x), shrink(Q, 0.75), atol=1e-2)


def test_a_multiple_of_skew():
    u, v = cp.Variable(3), cp.Variable(2)
    operator = 2 * mi.skew(u, v, L / 2) + mi.field(u, u - Q) + mi.field(v, v - 1)
    np.testing.assert_allclose(zero_of(operator, u, v), COUPLED, atol=1e-5)


def test_adding_and_scaling_leave_an_operator_as_it_was():
    x = cp.Variable()
    first = mi.field(x, x - 1)
    longer = first
    longer += 3 * mi.field(x, x - 5)
    assert zero_of(longer, x) == pytest.approx(4)
    assert zero_of(first + first + longer, x) == pytest.approx(3)
    assert zero_of(first, x) == pytest.approx(1)


def test_a_sum_longer_than_the_stack_is_solved_and_copied():
    x = cp.Variable()
    operator = sum([mi.field(x, x - 1), mi.field(x, x - 3)] * 600)
    assert zero_of(operator, x) == pytest.approx(2)
    assert repr(copy.deepcopy(operator)) == "Operator(1200 terms)"
