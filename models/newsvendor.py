"""Ordering many products before their demand is known, within a budget.

python models/newsvendor.py [--products 20] [--budget 2000]
"""

import argparse
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.stats as st

import monoincl as mi


def build(products: int = 20, budget: float = 2000.0, seed: int = 0) -> SimpleNamespace:
    """`law` is the distribution of the demands. What is not sold is lost."""
    rng = np.random.default_rng(seed)
    cost = rng.uniform(1, 5, products)
    price = cost * rng.uniform(1.5, 3, products)
    law = st.lognorm(rng.uniform(0.2, 0.6, products), scale=rng.uniform(20, 80, products))

    order = cp.Variable(products, nonneg=True, name="order")
    demand = mi.Random(law, name="demand")
    profit = price @ cp.minimum(order, demand) - cost @ order
    spending = cost @ order <= budget
    problem = mi.maximize(mi.expectation(profit), [spending])
    data = {"cost": cost, "price": price, "law": law}
    return SimpleNamespace(problem=problem, order=order, profit=profit, spending=spending, **data)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--products", type=int, default=20)
    parser.add_argument("--budget", type=float, default=2000.0)
    shop = build(**vars(parser.parse_args()))
    result = shop.problem.solve(seed=0)
    print(result)
    print(f"one more unit of budget earns {result[shop.spending]:.3f}")
    bad_day = np.quantile(result.evaluate(shop.profit, seed=0), 0.05)
    print(f"one day in twenty earns less than {bad_day:.0f}")
    print(mi.verify(shop.problem, result))
