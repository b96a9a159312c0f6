"""A factored matrix behaves as the matrix that it stands for."""

import numpy as np
import pytest
import scipy.sparse as sp

from monoincl.numerics import factored, spectra
from monoincl.numerics import matrices as mx
from monoincl.numerics.factored import Factored
from monoincl.numerics.factorization import Factorizer

SIZE = 700


def example(seed=0):
    rng = np.random.default_rng(seed)
    base = sp.diags_array(rng.uniform(1, 2, SIZE), format="csr")
    thin, scattered = (
        rng.normal(size=(SIZE, 2)),
        sp.random_array((3, SIZE), density=0.2, random_state=rng),
    )
    pairs = [(thin, thin.T), (rng.normal(size=(SIZE, 3)) / 100, scattered.tocsr())]
    return Factored(base, pairs), base.toarray() + sum(a @ mx.dense(b) for a, b in pairs)


WEIGHTS, SOME = np.linspace(1, 2, SIZE), np.arange(0, SIZE, 3)
BAND = sp.diags_array([1.0, -2.0], offsets=[0, 1], shape=(SIZE, SIZE), format="csr")


@pytest.mark.parametrize(
    "operation",
    [
        mx.transpose,
        lambda m: mx.scale_both(m, WEIGHTS, WEIGHTS[::-1]),
        lambda m: mx.add_diagonal(mx.scale_rows(m, WEIGHTS), WEIGHTS),
        lambda m: mx.add([BAND, m, -m.T / 3]),
        lambda m: mx.product(BAND, mx.product(m, BAND)),
        lambda m: mx.product(m, m),
        lambda m: m[SOME][:, SOME],
        lambda m: factored.diagonal_blocks(m, np.arange(SIZE) % 3 - 1),
    ],
)
def test_operations_keep_the_factors_and_agree_with_the_whole(operation):
    kept, whole = map(operation, example())
    whole, vector = mx.dense(whole), WEIGHTS[: whole.shape[0]]
    assert isinstance(kept, Factored) and mx.stored(kept) < whole.size / 10
    assert np.allclose(mx.dense(kept), whole) and np.allclose(kept.diagonal(), whole.diagonal())
    assert np.allclose(kept @ vector, whole @ vector) and np.allclose(vector @ kept, vector @ whole)


@pytest.mark.parametrize("sparse_factors", [False, True])
def test_a_plan_solves_factored_systems_of_any_rank(sparse_factors):
    matrix, whole = example()
    if sparse_factors:
        totals = mx.selection(np.arange(SIZE) % 10, 10)
        matrix = Factored(matrix.base, [(totals, mx.transpose(totals))])
        whole = mx.dense(matrix.base + totals @ totals.T)
    plan = Factorizer(matrix)
    assert plan.fill < whole.size / 10
    for given, formed in ((matrix, whole), (matrix + matrix.T, whole + whole.T)):
        solve = plan.prepared(given).factorized(WEIGHTS)
        assert np.allclose(solve(WEIGHTS), np.linalg.solve(formed + np.diag(WEIGHTS), WEIGHTS))


@pytest.mark.parametrize("shift", [-1e-4, 1e-4])
def test_the_least_eigenvalue_is_placed_on_the_right_side_of_zero(shift):
    matrix, whole = example()
    least = np.linalg.eigvalsh(whole + whole.T)[0] / 2
    shifted = mx.add_diagonal(matrix, np.full(SIZE, shift - least))
    assert spectra.dips_below(shifted, 1e-7) == (shift < 0)
