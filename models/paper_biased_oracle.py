"""Linear convergence with a biased oracle: a black box's gradient by simultaneous perturbation.

    python models/paper_biased_oracle.py

Three depots choose their stock. A simulator gives only the cost of a day. Spall's estimate of its
gradient moves all entries at once, by ±c. Its bias is of order c², so with ``c = m^(-1/4)`` for a
batch of m days, bias and noise both fall as ``1 / √m``, which is what the paper's theorem asks.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import monoincl as mi
from monoincl import theory

DEMAND, SPREAD, HOLDING = np.array([0.5, 1.0, 2.0]), 0.3, 1.0


def cost(stock: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """One day a row: the miss of the demand, and congestion."""
    return (np.square(stock - demand) / 2 + np.logaddexp(0, 2 * stock - 1) / 2).sum(axis=1)


def perturbed_gradient(stock: np.ndarray, rng: np.random.Generator, days: int) -> np.ndarray:
    """Both sides of a difference see the same day."""
    demand = DEMAND + SPREAD * rng.standard_normal((days, stock.size))
    width, signs = days**-0.25, rng.choice([-1.0, 1.0], demand.shape)
    change = cost(stock + width * signs, demand) - cost(stock - width * signs, demand)
    return change @ signs / (2 * width * days)


def build() -> SimpleNamespace:
    """The holding cost is known. The slope of the black box's gradient lies between 1 and 3/2."""
    stock = cp.Variable(DEMAND.size, bounds=[0, 2], name="stock")
    simulated = mi.oracle(stock, perturbed_gradient, lipschitz=1.5)
    problem = mi.Inclusion(simulated + mi.gradient(HOLDING * cp.sum_squares(stock) / 2))
    return SimpleNamespace(problem=problem, stock=stock)


def exact_answer() -> np.ndarray:
    """From the formula that the simulator hides, by CVXPY."""
    x = cp.Variable(DEMAND.size, bounds=[0, 2])
    mean = cp.sum_squares(x - DEMAND) + cp.sum(cp.logistic(2 * x - 1)) + HOLDING * cp.sum_squares(x)
    cp.Problem(cp.Minimize(mean)).solve(cp.CLARABEL)
    return x.value


if __name__ == "__main__":
    depots, answer = build(), exact_answer()
    method = theory.linear_rate(depots.problem)
    print(method, theory.guarantees(depots.problem, method), sep="\n")
    # On the box, an estimate from m days has a mean squared error below 6² / m.
    bounds = theory.bounds(depots.problem, method, noise=6.0)
    steps = (20, 40, 60, 80, 100)
    runs = mi.compare(
        depots.problem,
        {"RISFBF": method},
        metric=lambda state: np.sum((state[depots.stock] - answer) ** 2),
        max_iters=steps[-1],
        checkpoints=steps,
    )
    print("\niterations  mean squared error    bound")
    for k in steps:
        print(f"{k:10}  {runs.table(k)['mean'][0]:18.1e}  {bounds.error(k):7.1e}")
