"""Evidence against monotonicity gives a warning. The test settings make any other one an error."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import monoincl as mi

FORMS = {
    "dense": lambda x, matrix, offset: mi.linear(x, matrix, offset),
    "sparse": lambda x, matrix, offset: mi.linear(x, sp.csr_array(matrix), offset),
    "matrix-free": lambda x, matrix, offset: mi.linear(x, aslinearoperator(matrix), offset),
    "expression": lambda x, matrix, offset: mi.field(x, matrix @ x + offset),
    "function": lambda x, matrix, offset: mi.field(x, lambda value: matrix @ value + offset),
}
SKEW = np.kron(np.eye(300), [[0.0, 1.0], [-1.0, 0.0]])


def test_kojima_shindo_warns_and_is_solved():
    """Kojima and Shindo, J. Oper. Res. Soc. Japan 29 (1986)."""
    x = cp.Variable(4, nonneg=True)
    a, b, c, d = (x[i] for i in range(4))
    rows = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    with pytest.warns(mi.MonotonicityWarning):
        found = mi.complementarity({x: cp.hstack(rows)}).solve()[x]
    solutions = np.array([[np.sqrt(1.5), 0, 0, 0.5], [1, 0, 3, 0]])
    assert np.abs(solutions - found).max(axis=1).min() < 1e-5


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("matrix", [np.eye(600), SKEW], ids=["identity", "skew"])
def test_monotone_matrices_never_warn(matrix, form):
    x, truth = cp.Variable(600), np.random.default_rng(0).normal(size=600)
    result = mi.Inclusion(FORMS[form](x, matrix, -matrix @ truth)).solve()
    assert result[x] == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_one_negative_eigenvalue_among_many_warns(form):
    x, matrix = cp.Variable(60, bounds=[-1, 1]), np.diag(np.append(np.ones(59), -0.5))
    with pytest.warns(mi.MonotonicityWarning):
        mi.Inclusion(FORMS[form](x, matrix, np.full(60, 0.1))).solve()


def test_a_cost_that_is_concave_on_one_side_of_zero_is_refused():
    x, y = cp.Variable(bounds=[-1, 2]), cp.Variable()
    with pytest.raises(mi.ModelError, match="not convex"):
        mi.game([mi.Player(x, x * x * x), mi.Player(y, y**2)]).solve()
