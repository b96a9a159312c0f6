"""A Cournot market of five firms, with a demand of constant elasticity.

    python models/five_firms.py [--capacity TOTAL]

From Murphy, Sherali and Soyster (1982) and Harker (1984). The price is infinite at zero output,
and no firm's cost is DCP.
"""

import argparse
from types import SimpleNamespace

import cvxpy as cp

import monoincl as mi

UNIT_COST, BETA, SCALE, ELASTICITY = [10, 8, 6, 4, 2], [1.2, 1.1, 1.0, 0.9, 0.8], 5.0, 1.1


def build(capacity: float | None = None) -> SimpleNamespace:
    """`capacity` limits the total output. `shared` is that constraint, in a list."""
    q = cp.Variable(5, nonneg=True, name="output")
    price = cp.power(cp.sum(q) / 5000, -1 / ELASTICITY)
    firms = []
    for i, (c, beta) in enumerate(zip(UNIT_COST, BETA, strict=True)):
        cost = c * q[i] + SCALE * beta / (beta + 1) * cp.power(q[i] / SCALE, 1 + 1 / beta)
        firms.append(mi.Player(q[i], cost - q[i] * price))
    shared = [] if capacity is None else [cp.sum(q) <= capacity]
    return SimpleNamespace(problem=mi.game(firms, shared), q=q, price=price, shared=shared)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--capacity", type=float, help="a limit on the total output")
    market = build(parser.parse_args().capacity)
    result = market.problem.solve()
    print(result)
    print(f"price: {result[market.price]:.4f}")
    print(mi.verify(market.problem, result))
