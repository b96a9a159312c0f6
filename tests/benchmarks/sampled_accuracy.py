"""The error beside that of the exact sample average, and how often the error bars hold."""

import numpy as np

from tests.benchmarks.harness import Figure, benchmark
from tests.solvers.sampled.cases import CASES

COVERED = ("least squares, condition 100", "Cournot market", "bilinear saddle")


@benchmark
def statistical_limit(data, draws=200_000, seeds=10):
    for name, build in CASES.items():
        case, limit = build(), 2.0 if "10⁴" in name else 1.2
        ours, exact = np.mean([case.errors(seed, draws) for seed in range(seeds)], axis=0)
        cells = f"{ours:.3g}, {ours / exact:.2f}×", f"sample average {exact:.3g}", f"{limit:g}×"
        yield Figure(f"Error: {name}", *cells, ours <= limit * exact)


@benchmark
def error_bars(data, seeds=200):
    for name in COVERED:
        case = CASES[name]()
        covered, broken = np.mean([case.promises(seed, tol=5e-3) for seed in range(seeds)], axis=0)
        yield Figure(
            f"Coverage: {name}", f"{covered:.1%}", "", "90% to 99%", 0.9 <= covered <= 0.99
        )
        yield Figure(f"Solved but over `tol`: {name}", f"{broken:.1%}", "", "5%", broken <= 0.05)
