"""Regression against an adversary who reweights the examples, as a saddle point.

    python models/robust_regression.py [FILE.csv] [--target NAME] [--radius 1]

The weights stay within a chi-square distance of the uniform ones, so the fit guards against a
shift towards the examples that it serves worst. FILE has the target last. The default is a
simulated table in which a tenth of the rows follow another law.
"""

import argparse
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import monoincl as mi

if __package__:
    from models.readers import read_table
else:
    from readers import read_table


def two_populations(rows: int = 200, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((rows, 4))
    slopes = np.where(np.arange(rows)[:, None] < rows // 10, [1, 2, 1, 0], [1, -1, 1, 0])
    return features, (features * slopes).sum(axis=1) + 0.3 * rng.standard_normal(rows)


def build(features: np.ndarray, target: np.ndarray, radius: float = 1.0) -> SimpleNamespace:
    """`radius` bounds the standard deviation of the weights, whose mean is one."""
    rows, columns = features.shape
    w, bias = cp.Variable(columns, name="w"), cp.Variable(name="bias")
    weights = cp.Variable(rows, nonneg=True, name="weights")
    losses = cp.square(features @ w + bias - target)
    shifts = [cp.mean(weights) == 1, cp.norm(weights - 1) <= radius * np.sqrt(rows)]
    problem = mi.saddle(weights @ losses / rows, [w, bias], [weights], shifts)
    return SimpleNamespace(problem=problem, w=w, bias=bias, weights=weights, losses=losses)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a CSV table with the target last")
    parser.add_argument("--target", help="the name of the target's column, if it is not the last")
    parser.add_argument("--radius", type=float, default=1.0, help="the adversary's reach")
    given = parser.parse_args()
    try:
        data = read_table(given.file, given.target) if given.file else two_populations()
        model = build(*data, given.radius)
    except mi.ModelError as error:
        parser.error(str(error))
    result = model.problem.solve()
    print(result)
    print(f"mean squared error: {result[cp.mean(model.losses)]:.4f}, at worst {result.value:.4f}")
    print(mi.verify(model.problem, result))
