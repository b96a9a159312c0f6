"""Three firms on a river share limits on the pollution at two monitoring stations.

    python models/river_basin.py

From Haurie and Krawczyk (1997) and Krawczyk and Uryasev (2000). The multipliers of the shared
limits are the taxes under which selfish firms keep to them.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import monoincl as mi

LINEAR_COST, QUADRATIC_COST = [0.10, 0.12, 0.15], [0.01, 0.05, 0.01]
EMISSION = np.array([0.50, 0.25, 0.75])
# How much of each firm's emission reaches each station.
TRANSPORT = np.array([[6.5, 5.0, 5.5], [4.583, 6.25, 3.75]])


def build(limit: float = 100.0) -> SimpleNamespace:
    x = cp.Variable(3, nonneg=True, name="output")
    price = 3 - 0.01 * cp.sum(x)
    firms = [
        mi.Player(x[i], (LINEAR_COST[i] + QUADRATIC_COST[i] * x[i] - price) * x[i])
        for i in range(3)
    ]
    pollution = (TRANSPORT * EMISSION) @ x <= limit
    return SimpleNamespace(problem=mi.game(firms, shared=[pollution]), x=x, pollution=pollution)


if __name__ == "__main__":
    river = build()
    result = river.problem.solve()
    print(result)
    print("taxes:", np.round(result[river.pollution], 4))
    print(mi.verify(river.problem, result))
