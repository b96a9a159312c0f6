"""Data as people hold it gives the answer of clean float64, and is never written to."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import monoincl as mi

RNG = np.random.default_rng(0)
# Products of these overflow in uint8, and are exact in every other type.
ROWS = RNG.integers(0, 250, (12, 3)) * (RNG.random((12, 3)) < 0.8)
LABELS, WEIGHTS = RNG.integers(0, 250, 12), RNG.integers(1, 250, 12)
SQUARE = np.array([[200, 20, 0], [100, 250, 30], [0, 10, 150]])


def read_only(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


def strided(array):
    return np.repeat(array.astype(float), 2, axis=-1)[..., ::2]


def frame(array, dtype=None):
    index = [f"row {i}" for i in range(len(array))]
    return (pd.DataFrame if array.ndim == 2 else pd.Series)(array, index=index, dtype=dtype)


def with_duplicates(array):
    """A matrix that SciPy would sort and sum in place."""
    values = np.tile(array[:, ::-1] / 2, 2).ravel()
    columns = np.tile(np.arange(array.shape[1])[::-1], 2 * len(array))
    starts = np.arange(len(array) + 1) * 2 * array.shape[1]
    return sp.csr_array((values, columns, starts), shape=array.shape)


def for_matrices(convert):
    return lambda array: convert(array) if array.ndim == 2 else array


FORMS = {
    "list": np.ndarray.tolist,
    **{name: lambda a, name=name: a.astype(name) for name in ("uint8", "float32", ">f8", "object")},
    "read-only": read_only,
    "strided": strided,
    "column-major": lambda array: np.asfortranarray(array, dtype=float),
    "pandas": frame,
    "pandas, nullable": lambda array: frame(array, "Int64"),
    "sparse vectors": sp.coo_array,
    "sparse uint8": for_matrices(lambda array: sp.csr_array(array.astype("uint8"))),
    "sparse duplicates": for_matrices(with_duplicates),
    **{
        name: for_matrices(getattr(sp, name))
        for layout in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
        for name in (f"{layout}_array", f"{layout}_matrix")
    },
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def contents(data):
    return np.array(data.data if getattr(data, "format", "") == "csr" else dense(data), dtype=float)


def dense(data):
    return data.toarray() if sp.issparse(data) else data


def regression(rows, labels, weights):
    (a, b), w = mi.empirical(rows, labels, weights=weights), cp.Variable(3)
    return mi.minimize(mi.expectation(cp.square(a @ w - b))).solve()[w]


def normal_equations(rows, labels, weights):
    weighted = rows.T * weights.astype(float)
    return np.linalg.solve(weighted @ rows, weighted @ labels)


@each_form
def test_a_table(form):
    given = [form(array) for array in (ROWS, LABELS, WEIGHTS)]
    before = [contents(data) for data in given]
    expected = normal_equations(ROWS, LABELS, WEIGHTS)
    np.testing.assert_allclose(regression(*given), expected, atol=1e-6)
    assert all(map(np.array_equal, before, map(contents, given)))


@each_form
def test_a_matrix_an_offset_and_a_start(form):
    given = matrix, offset, start = [form(array) for array in (SQUARE, LABELS[:3], LABELS[3:6])]
    before, x = [contents(data) for data in given], cp.Variable(3)
    result = mi.Inclusion(mi.linear(x, matrix, offset)).solve(start={x: start})
    np.testing.assert_allclose(result[x], np.linalg.solve(SQUARE, -LABELS[:3]), atol=1e-6)
    assert all(map(np.array_equal, before, map(contents, given)))


@each_form
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_draws(form):
    def answer(convert):
        def draw(rng, n):
            return convert(ROWS[rng.integers(12, size=n)])

        a, w = mi.Random(draw), cp.Variable(3)
        problem = mi.minimize(mi.expectation(cp.square(a @ w - 100)))
        return problem.solve(seed=0, tol=0, max_samples=300)[w]

    np.testing.assert_allclose(answer(form), answer(read_only), rtol=1e-9)


# CVXPY reads a nested list by columns, and takes no pandas object.
@pytest.mark.parametrize(
    "name", [name for name in FORMS if not name.startswith(("list", "pandas", "sparse vectors"))]
)
def test_constants_in_an_expression(name):
    rows, labels, w = FORMS[name](ROWS), FORMS[name](LABELS), cp.Variable(3)
    result = mi.minimize(cp.sum_squares(cp.matmul(rows, w) - labels)).solve()
    np.testing.assert_allclose(result[w], normal_equations(ROWS, LABELS, np.ones(12)), atol=1e-6)
    assert np.array_equal(dense(rows), ROWS) and np.array_equal(labels, LABELS)


def test_booleans():
    rows, labels, weights = ROWS > 100, LABELS > 100, WEIGHTS > 30
    expected = normal_equations(rows, labels, weights)
    np.testing.assert_allclose(regression(rows, labels, weights), expected, atol=1e-6)


def test_a_memory_mapped_table(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS.astype(float))
    found = regression(np.load(tmp_path / "rows.npy", mmap_mode="r"), LABELS, WEIGHTS)
    np.testing.assert_allclose(found, normal_equations(ROWS, LABELS, WEIGHTS), atol=1e-6)
