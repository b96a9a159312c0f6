"""How often "solved", the regret and the error bars are right, on models with known losses."""

import warnings

import numpy as np

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark
from tests.trust.families import FAMILIES, outcome


@benchmark
def generated_models(data, runs=2000, largest=1000):
    with warnings.catch_warnings(action="ignore", category=mi.ConvergenceWarning):
        outcomes = [outcome(seed, largest, time_limit=20) for seed in range(runs)]
    for family in FAMILIES:
        own = [found for found in outcomes if found.family == family]
        solved = [found for found in own if found.solved]
        share, worst = len(solved) / len(own), max(found.off for found in solved)
        exceeded, covered = np.mean([(found.exceeded, found.covered) for found in solved], axis=0)
        cells = (
            f"{share:.0%} solved, {exceeded:.1%} of them over their regret, "
            f"worst loss {worst:.2%}, coverage {covered:.1%}"
        )
        holds = share >= 0.9 and exceeded <= 0.05 and worst < 0.05 and 0.92 <= covered <= 0.98
        yield Figure(family, cells, "", "90%, 5%, 5%, 92% to 98%", holds)
