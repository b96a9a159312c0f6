"""The multifrontal factors, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics.fronts import Fronts


@pytest.mark.parametrize("density", [0.0, 0.002, 0.01, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_any_pattern_in_any_order(density, seed):
    rng, size = np.random.default_rng(seed), 300
    matrix = sp.random_array((size, size), density=density, random_state=rng, format="csr")
    rows, columns, values = mx.entries(matrix)
    fronts, right = Fronts(rows, columns, rng.permutation(size)), rng.normal(size=size)
    for diagonal in rng.uniform(10, 20, (2, size)):
        expected = np.linalg.solve(matrix.toarray() + np.diag(diagonal), right)
        assert fronts.factorized(values, diagonal)(right) == pytest.approx(expected)


def test_a_zero_pivot_is_reported():
    fronts = Fronts(np.array([0, 1]), np.array([1, 0]), np.arange(2))
    assert fronts.factorized(np.ones(2), np.zeros(2)) is None
