"""Solves generated models and judges each outcome.

``python -m tests.generated.trial 0 2000`` tries those seeds, prints every outcome that is not a
confirmed answer, and ends with the counts.
"""

import sys
import time
import traceback
import warnings
from collections import Counter

import monoincl as mi
from tests.generated.families import generate

CONFIRMED = {"solved and verified", "no solution, rightly"}
FAULTS = {"solved and wrong", "no solution, wrongly", "internal error", "overran its time limit"}
SECONDS, SAMPLED_TOL, VERIFY_DRAWS = 10, 1e-2, 4000


def outcome(model, seed, seconds=SECONDS, draws=VERIFY_DRAWS):
    """One of `CONFIRMED` or `FAULTS`, another status, or a refusal; and its details."""
    options = {"tol": SAMPLED_TOL, "max_samples": 10**6} if model.noise == "sampler" else {}
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = model.problem.solve(seed=seed, time_limit=seconds, **options)
            if seconds and time.process_time() - began > 3 * seconds:
                return "overran its time limit", result.status
            return _judged(model, result, draws)
        except mi.ModelError as error:
            return "ModelError", str(error)
        except Exception:
            return "internal error", traceback.format_exc(limit=-4)


def _judged(model, result, draws):
    has_none = model.truth in ("infeasible", "unbounded")
    if result.status == "no_solution":
        return "no solution, rightly" if has_none else "no solution, wrongly", result.evidence
    if result.status != "solved":
        return result.status, f"residual {result.residual:.1e}"
    if has_none:
        return "solved and wrong", "there is no solution"
    report = mi.verify(model.problem, result, samples=draws)
    if not report.conclusive:
        return "solved, but not checked", repr(report)
    return "solved and verified" if report.ok else "solved and wrong", repr(report)


def main(first, last):
    counts = Counter()
    for seed in range(first, last):
        model = generate(seed)
        name, details = outcome(model, seed)
        counts[name] += 1
        if name not in CONFIRMED:
            about = f"{model.truth} {model.family}, {model.noise}, {model.description}"
            print(f"seed {seed}: {name}: {about}: {details}", flush=True)
    for name, count in counts.most_common():
        print(f"{count:6} {name}")
    return int(not FAULTS.isdisjoint(counts))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
