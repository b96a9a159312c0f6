"""How often `verify` passes right answers, and rejects points that lose 3%.

``python -m tests.diagnostics.power 20`` tries 20 points of each sort in each family. The right
answers are those of solves, with their multipliers, whose true loss is under 1%.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np

import monoincl as mi
from tests.diagnostics.losses import FAMILIES

RIGHT, WRONG = 0.01, 0.03


def right_answer(known, seed):
    """The optimum itself stands in for a solve that falls short."""
    result = known.problem.solve(seed=seed, max_samples=2_000_000, time_limit=5)
    if result.status == "solved" and known.loss(result[known.x]) < RIGHT:
        return result
    return {known.x: known.best}


def wrong_answer(known, seed):
    return known.point_that_loses(WRONG, np.random.default_rng(seed))


def verdicts(known, answer, count):
    counts = Counter()
    for seed in range(count):
        point, began = answer(known, seed), time.process_time()
        report = mi.verify(known.problem, point, seed=seed)
        counts["seconds"] += time.process_time() - began
        counts["verified" if report.ok else "refuted" if report.conclusive else "open"] += 1
    return counts


def main(count, *words):
    warnings.simplefilter("ignore", mi.ConvergenceWarning)
    print("| Model | Right: verified, open, refuted | Wrong: refuted, open, verified | Seconds |")
    print("|---|---|---|---|")
    order = "verified", "open", "refuted"
    for name, build in FAMILIES.items():
        if words and not any(word in name for word in words):
            continue
        right, wrong = (
            verdicts(build(), sort, int(count)) for sort in (right_answer, wrong_answer)
        )
        each = (right["seconds"] + wrong["seconds"]) / (2 * int(count))
        cells = [str(right[key]) for key in order], [str(wrong[key]) for key in order[::-1]]
        print(f"| {name} | {' | '.join(map(', '.join, cells))} | {each:.1f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
