import numpy as np
import pytest
import scipy.sparse as sp

from monoincl.numerics import matrices as mx
from monoincl.numerics import ordering
from monoincl.numerics.factorization import Factorizer, refined


def saddle(rows, columns, density):
    block = sp.random_array((rows, columns), density=density, random_state=0)
    return mx.tidy(
        sp.block_array([[sp.eye_array(columns), block.T], [-block, sp.eye_array(rows)]]).tocsr()
    )


def banded(size):
    return sp.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


MATRICES = {
    "small": mx.dense(banded(20)),
    "banded": banded(2000),
    "tall": saddle(500, 10, 0.9),
    "dense saddle": saddle(150, 150, 1.0),
    "sparse saddle": saddle(400, 300, 0.005),
}


@pytest.mark.parametrize("name", MATRICES)
def test_every_plan_solves_with_any_diagonal(name):
    matrix, rng = MATRICES[name], np.random.default_rng(0)
    system, truth = Factorizer(matrix).prepared(matrix), rng.normal(size=matrix.shape[0])
    assert system.product(truth) == pytest.approx(matrix @ truth)
    for _ in range(2):
        diagonal = rng.random(truth.size)
        assert system.factorized(diagonal)(matrix @ truth + diagonal * truth) == pytest.approx(
            truth
        )


def test_a_plan_serves_a_matrix_that_outgrew_its_pattern():
    matrix = mx.sparse(MATRICES["tall"]) + banded(510)
    solve = Factorizer(MATRICES["tall"])(matrix)
    assert solve(matrix @ np.ones(510)) == pytest.approx(np.ones(510))


def test_refinement_undoes_a_regularization_above_an_eigenvalue():
    values = np.array([1.0, 0.5, 1e-12])
    found = refined(lambda right: right / (values + 1e-10), lambda v: values * v, np.ones(3))
    assert found == pytest.approx(1 / values)


def test_column_counts_are_those_of_the_cholesky_factor():
    pattern = sp.random_array((60, 60), density=0.04, random_state=1).tocsr()
    graph = ordering.graph_of(pattern)
    order = ordering.minimum_degree(graph)
    factor = np.linalg.cholesky((graph.toarray() + 10 * np.eye(60))[np.ix_(order, order)])
    assert np.array_equal(ordering.column_counts(graph, order), np.count_nonzero(factor, axis=0))
