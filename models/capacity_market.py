"""A capacity market: risk-averse firms build plants, and then sell at a price for each draw.

Demand and wind are uncertain. Once they are known, each firm takes the price as given and runs its
plants, and the price clears the market. Each firm weighs its mean loss and the mean of its worst
outcomes. Prices are in dollars for a megawatt-hour, and quantities in gigawatts.
"""

import argparse
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.stats as st

import monoincl as mi

PLANTS = ("base", "peak", "wind")
BUILDING = np.array([22.0, 4.0, 14.0])  # for each hour of a plant's life
SITES = np.array([0.1, 0.1, 0.3])  # how fast building gets dearer
FUEL = np.array([15.0, 45.0, 0.0])
# The price at which demand vanishes, and the share of wind capacity that is available.
CHOKE, WIND = st.uniform(100, 120), st.beta(2, 3)
SLOPE, LEVEL = 2.0, 0.8  # of inverse demand, and of the CVaR


def build(caution: float = 0.3, weather: Any = None) -> SimpleNamespace:
    """`caution` is the weight of the CVaR. `weather` is a table of choke prices and wind shares."""
    if weather is None:
        choke = mi.Random(CHOKE, name="choke_price")
        wind = mi.Random(WIND, name="wind")
    else:
        choke, wind = mi.empirical(weather[:, 0], weather[:, 1])
    capacity = cp.Variable(3, nonneg=True, name="capacity")
    output, price = mi.Adaptive(3, nonneg=True, name="output"), mi.Adaptive(name="price")
    available = [capacity[0], capacity[1], wind * capacity[2]]
    limits = [output[i] <= available[i] for i in range(3)]
    firms = []
    for i in range(3):
        loss = (FUEL[i] - price) * output[i]
        later = (1 - caution) * mi.expectation(loss) + caution * mi.cvar(loss, LEVEL)
        now = BUILDING[i] * capacity[i] + SITES[i] / 2 * capacity[i] ** 2
        firms.append(mi.Player([capacity[i], output[i]], now + later, [limits[i]]))
    problem = mi.game(firms, clearing={price: cp.sum(output) - (choke - price) / SLOPE})
    return SimpleNamespace(problem=problem, capacity=capacity, price=price, limits=limits)


def plot(prices: dict[float, Any]) -> Any:
    """The duration curve of the price, for each caution."""
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for caution, drawn in prices.items():
        shares = np.linspace(0, 100, drawn.size)
        ax.plot(shares, np.sort(drawn)[::-1], label=f"weight of the CVaR: {caution:g}")
    ax.set(xlabel="share of draws with a higher price (%)", ylabel="price ($/MWh)", xlim=(0, 100))
    ax.legend(frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--caution", type=float, default=0.3, help="the weight of the CVaR")
    parser.add_argument("--scenarios", type=int, help="solve exactly over a table of so many draws")
    parser.add_argument("--figure", type=Path, help="a file for the plot of the prices")
    arguments = parser.parse_args()
    if not 0 <= arguments.caution <= 1:
        parser.error("--caution must lie between 0 and 1")
    table = None
    if arguments.scenarios is not None:
        if arguments.scenarios < 1:
            parser.error("--scenarios must be at least 1")
        rng = np.random.default_rng(0)
        table = np.column_stack([law.rvs(arguments.scenarios, rng) for law in (CHOKE, WIND)])
    prices = {}
    for caution in dict.fromkeys([0.0, arguments.caution]):
        market = build(caution, table)
        result = market.problem.solve(seed=0)
        prices[caution] = result.evaluate(market.price, seed=0)
        print(f"Weight of the CVaR: {caution:g}\n{result}")
        for plant, built, limit in zip(PLANTS, result[market.capacity], market.limits, strict=True):
            scarce = np.mean(result.multipliers(limit, seed=0) > 1e-6)
            print(f"  {plant}: {built:.1f} GW, at its limit in {scarce:.0%} of draws")
        print(f"  mean price: {prices[caution].mean():.1f} $/MWh")
    print(mi.verify(market.problem, result))
    if arguments.figure:
        plot(prices).savefig(arguments.figure, dpi=130)
