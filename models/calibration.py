"""Recover the costs of firms in a Cournot market from the prices that it was seen to clear at.

Each firm sells in some of several regions, up to one capacity. `scipy.optimize` fits the costs, and
`result.derivative` gives it the Jacobian of the equilibrium prices.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares

import monoincl as mi

TRUE_COSTS = np.array([12.0, 18.0, 25.0, 30.0])
CAPACITY = np.array([95.0, 120.0, 150.0, 150.0])
# Firms by regions: where each may sell.
ACCESS = np.array([[1, 1, 0, 0, 1], [1, 0, 1, 0, 1], [0, 1, 1, 1, 0], [0, 0, 1, 1, 1]])
LEVELS = np.array([90.0, 110.0, 100.0, 120.0, 80.0])


def build() -> SimpleNamespace:
    sales = cp.Variable(ACCESS.shape, bounds=[0, ACCESS * CAPACITY[:, None]], name="sales")
    costs = cp.Parameter(len(ACCESS), value=TRUE_COSTS, name="costs")
    levels = cp.Parameter(len(LEVELS), value=LEVELS, name="levels")
    prices = levels - cp.sum(sales, axis=0)
    firms = [
        mi.Player(sales[i], (costs[i] - prices) @ sales[i], [cp.sum(sales[i]) <= CAPACITY[i]])
        for i in range(len(ACCESS))
    ]
    return SimpleNamespace(problem=mi.game(firms), costs=costs, levels=levels, prices=prices)


def observe(market: SimpleNamespace, days: int, noise: float, seed: int = 0) -> SimpleNamespace:
    """Demand varies from day to day, and prices are recorded with an error."""
    rng = np.random.default_rng(seed)
    levels, prices = LEVELS * rng.uniform(0.7, 1.3, (days, len(LEVELS))), []
    market.costs.value = TRUE_COSTS
    for market.levels.value in levels:
        prices.append(market.problem.solve()[market.prices])
    return SimpleNamespace(levels=levels, prices=prices + rng.normal(0, noise, levels.shape))


def calibrate(market: SimpleNamespace, seen: SimpleNamespace) -> np.ndarray:
    results: list[mi.Result] = []

    def errors(costs: np.ndarray) -> np.ndarray:
        market.costs.value = costs
        results.clear()
        for market.levels.value in seen.levels:
            results.append(market.problem.solve())
        return np.ravel([result[market.prices] for result in results] - seen.prices)

    def jacobian(costs: np.ndarray) -> np.ndarray:
        """SciPy asks for it where it last asked for the errors, and a result keeps its own day."""
        return np.vstack([result.derivative(market.prices, market.costs) for result in results])

    return least_squares(errors, np.full(len(ACCESS), 20.0), jacobian, xtol=1e-4).x


if __name__ == "__main__":
    market = build()
    fitted = calibrate(market, observe(market, days=6, noise=0.1))
    market.costs.value, market.levels.value = fitted, LEVELS
    print(market.problem.solve())
    print(f"true costs    {TRUE_COSTS}")
    print(f"fitted costs  {fitted.round(2)}")
