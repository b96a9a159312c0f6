"""The long-only portfolio whose worst days lose least, after Rockafellar and Uryasev (2000).

    python models/cvar_portfolio.py [PRICES.csv] [--level 0.95]

The file has a column of prices for each asset, after an optional column of dates. The default is
four simulated years of ten assets.
"""

import argparse
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import monoincl as mi

if __package__:
    from models.readers import read_prices
else:
    from readers import read_prices


def simulated_prices(days: int = 1000, assets: int = 10) -> tuple[list[str], np.ndarray]:
    """One market factor and a shock for each asset, both with heavy tails."""
    rng = np.random.default_rng(0)
    market = rng.standard_t(4, (days, 1)) * rng.uniform(0.002, 0.01, assets)
    shocks = rng.standard_t(4, (days, assets)) * rng.uniform(0.004, 0.012, assets)
    return [f"asset {i + 1}" for i in range(assets)], 100 * np.exp(np.cumsum(market + shocks, 0))


def build(prices: np.ndarray, level: float = 0.95) -> SimpleNamespace:
    """The value is the mean loss of the worst ``1 - level`` of the days, as a share of wealth."""
    returns = mi.empirical(prices[1:] / prices[:-1] - 1, names="returns")
    shares = cp.Variable(prices.shape[1], nonneg=True, name="shares")
    problem = mi.minimize(mi.cvar(-returns @ shares, level), [cp.sum(shares) == 1])
    return SimpleNamespace(problem=problem, shares=shares)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a CSV file of prices, one row a day")
    parser.add_argument("--level", type=float, default=0.95)
    given = parser.parse_args()
    try:
        names, prices = read_prices(given.file) if given.file else simulated_prices()
        portfolio = build(prices, given.level)
    except mi.ModelError as error:
        parser.error(str(error))
    result = portfolio.problem.solve()
    print(result)
    for share, name in sorted(zip(result[portfolio.shares], names, strict=True), reverse=True):
        if share >= 5e-4:
            print(f"{share:7.1%}  {name}")
