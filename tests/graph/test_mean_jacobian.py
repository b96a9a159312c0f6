"""The Jacobian of a mean over draws, against differences on the same draws."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats as st

import monoincl as mi
from monoincl.graph.mean_jacobian import mean_jacobian
from monoincl.numerics import matrices as mx

SIZE = 6
MIXING = np.random.default_rng(0).normal(size=(SIZE, SIZE)) / 3


def normal(*shape):
    return mi.Random(st.norm(), shape=shape)


def sparse_row():
    return mi.Random(lambda rng, n: sp.csr_array(rng.poisson(0.4, (n, SIZE)).astype(float)))


def recursion(x):
    state, cost = np.ones(SIZE), 0
    for step in range(SIZE):
        state = MIXING @ state + x[step] * normal(SIZE)
        cost += cp.sum(cp.logistic(state))
    return cost


COSTS = {
    "regression": lambda x: cp.logistic(normal() * (normal(SIZE) @ x)),
    "sparse features": lambda x: cp.logistic(sparse_row() @ x - normal()),
    "separable": lambda x: cp.sum(cp.exp(cp.multiply(normal(SIZE), x))),
    "random matrix": lambda x: cp.sum_squares(normal(3, SIZE) @ MIXING @ x - normal(3)),
    "softmax": lambda x: cp.log_sum_exp(normal(3) @ cp.reshape(x, (3, 2), order="C")),
    "running sum": lambda x: cp.sum(cp.exp(cp.cumsum(x - normal(SIZE)) / 5)),
    "recursion": recursion,
}


@pytest.mark.parametrize("name", COSTS)
def test_it_agrees_with_central_differences(name):
    cost = mi.expectation(COSTS[name](cp.Variable(SIZE)))
    random, rng = mi.minimize(cost).compile()._program.random, np.random.default_rng(1)
    point, draws = rng.normal(size=SIZE) / 3, random.draw(rng, 50)
    columns = [
        (random.tape.mean(point + step, draws) - random.tape.mean(point - step, draws))[:SIZE]
        for step in 1e-5 * np.eye(SIZE)
    ]
    found = mx.dense(mean_jacobian(random.tape, point, draws, {}, {}))
    assert np.abs(found).max() > 1e-2
    assert found == pytest.approx(np.transpose(columns) / 2e-5, abs=1e-6)
