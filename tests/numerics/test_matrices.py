import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics import spectra
from monoincl.numerics.balancing import balanced_logarithms
from monoincl.numerics.differences import difference_jacobian


@pytest.mark.parametrize("shape", [(3, 4, 5), (60, 60, 60), (20, 4000, 20)])
@pytest.mark.parametrize("density", [0.02, 0.5])
def test_products_in_every_storage(shape, density):
    left, right = (
        sp.random_array(size, density=density, random_state=0).toarray()
        for size in (shape[:2], shape[1:])
    )
    for first, second in itertools.product([np.array, sp.csr_array], repeat=2):
        assert mx.dense(mx.product(first(left), second(right))) == pytest.approx(left @ right)
        assert mx.dense_product(first(left), second(right)) == pytest.approx(left @ right)


def test_a_diagonal_is_told_from_a_permutation():
    right, values = (
        sp.random_array((50, 50), density=0.1, random_state=0).tocsr(),
        np.arange(1.0, 51),
    )
    for columns in (np.arange(50), np.arange(50)[::-1]):
        product = mx.product(mx.selection(columns, 50, values), right)
        assert mx.dense(product) == pytest.approx(values[:, None] * right.toarray()[columns])


@pytest.mark.parametrize("size", [20, 400])
def test_balancing_recovers_planted_units(size):
    logs = np.random.default_rng(0).uniform(-14, 14, size)
    pattern = sp.random_array((size, size), density=5 / size, random_state=0)
    pattern = sp.csr_array((pattern + pattern.T + sp.eye_array(size)) > 0).astype(float)
    matrix, nothing = mx.scale_both(pattern, np.exp(-logs), np.exp(-logs)), np.zeros(size)
    found, misfit = balanced_logarithms(matrix, nothing, nothing, nothing > 0)
    assert found == pytest.approx(logs, abs=0.01) and misfit < 0.02


def test_norm_bounds_hold():
    assert spectra.norm_bound(np.array([[1.0, 2.0], [0.0, 1.0]])) == pytest.approx(1 + np.sqrt(2))
    differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(2999, 3000)).tocsr()
    assert 2 * np.cos(np.pi / 6000) <= spectra.norm_bound(differences) <= 2.001


@pytest.mark.parametrize("size", [10, 1000])
@pytest.mark.parametrize("least", [-1e-4, 1e-4])
def test_dips_below_sees_the_sign_of_the_least_eigenvalue(size, least):
    middle = 2 * np.cos(np.pi / (size + 1)) + least
    matrix = sp.diags_array([-3.0, middle, 1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    assert spectra.dips_below(matrix, 1e-7) == (least < 0)


def test_differences_stay_inside_a_domain_that_ends_at_zero():
    jacobian = difference_jacobian(lambda x: x**2.5 + x[::-1], np.array([0.0, 4.0]))
    assert jacobian == pytest.approx(np.array([[0, 1], [1, 20]]), abs=1e-6)
