"""The gradient of one number in 20,000 parameters, against the solve that it follows."""

import time

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import monoincl as mi

COUNT = 20_000


def dispatch(rng):
    """The market price, in the units' costs."""
    x, costs = (
        cp.Variable(COUNT, bounds=[0, 1]),
        cp.Parameter(COUNT, value=rng.uniform(0, 2, COUNT)),
    )
    demand = cp.sum(x) == COUNT / 2
    return mi.minimize(costs @ x + cp.sum_squares(x) / 2, [demand]), demand, costs


def regression(rng):
    """One weight of a nonnegative fit, in the entries of its data matrix."""
    w, data = (
        cp.Variable(100, nonneg=True),
        cp.Parameter((200, 100), value=rng.normal(size=(200, 100))),
    )
    target = data.value @ np.linspace(1, -1, 100) + rng.normal(size=200)
    return mi.minimize(cp.sum_squares(data @ w - target)), w[0], data


def denoising(rng):
    """The error of a signal after total-variation denoising, in the weight of each difference."""
    clean = np.repeat(rng.normal(size=201), 100)[: COUNT + 1]
    x, weights = cp.Variable(COUNT + 1), cp.Parameter(COUNT, nonneg=True, value=np.full(COUNT, 0.5))
    cost = cp.sum_squares(x - clean - rng.normal(0, 0.3, COUNT + 1)) + weights @ cp.abs(cp.diff(x))
    return mi.minimize(cost), cp.sum_squares(x - clean), weights


def complementarity(rng):
    """The total of a sparse solution, in the field's constant terms."""
    x, offsets = cp.Variable(COUNT, nonneg=True), cp.Parameter(COUNT, value=rng.normal(size=COUNT))
    matrix = sp.diags_array([-1.5, 2.1, -0.5], offsets=[-1, 0, 1], shape=(COUNT, COUNT))
    return mi.complementarity({x: matrix.tocsr() @ x + offsets}), cp.sum(x), offsets


def seconds(build):
    problem, output, parameter = build(np.random.default_rng(0))
    began = time.perf_counter()
    result = problem.solve()
    solved = time.perf_counter()
    result.derivative(output, parameter)
    return solved - began, time.perf_counter() - solved


if __name__ == "__main__":
    print("| Model | Solve | Gradient | Ratio |\n|---|---|---|---|")
    for model in dispatch, regression, denoising, complementarity:
        solve, gradient = np.median([seconds(model) for _ in range(3)], axis=0)
        print(
            f"| {model.__name__} | {solve:.2g} s | {gradient:.2g} s | {gradient / solve:.2f} |",
            flush=True,
        )
