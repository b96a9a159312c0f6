"""Writes the archive of pickles that `test_pickles.py` loads.

Run it with the release that is to be kept loadable first on the path, and this checkout second:

    cd RELEASE && PYTHONPATH=.:CHECKOUT python CHECKOUT/tests/released/store.py
"""

import lzma
import pickle
import warnings
from importlib.metadata import version
from pathlib import Path

import monoincl as mi
from tests.released.models import MODELS, lasso, methods, newsvendor

ARCHIVE = Path(__file__).with_name("pickles-0.1.0.xz")
# Their objects are in the pickles too, and only they can keep those loadable.
LIBRARIES = ("cvxpy", "scipy", "sympy")


def library_versions():
    return {name: version(name).split(".")[:2] for name in LIBRARIES}


def figures(result):
    """What a result said before it was pickled, as plain data."""
    names = ("status", "evidence", "tol", "residual", "value", "iterations", "samples", "seconds")
    found = {name: getattr(result, name) for name in (*names, "pieces", "point", "history")}
    return found | {"x": result["x"], "stderr": result.stderr("x")}


def stored(result):
    return {"result": pickle.dumps(result), "figures": figures(result)}


def main():
    warnings.simplefilter("ignore", mi.ConvergenceWarning)
    problems, results = {}, {}
    for name, build in MODELS.items():
        problem, _ = build()
        before = pickle.dumps(problem)
        result = problem.solve(seed=0)
        problem.explain()
        problems[name] = {"before": before, "after": pickle.dumps(problem)}
        results[name] = stored(result)
    results["cut short"] = stored(newsvendor()[0].solve(seed=0, max_samples=500))
    results["explicit method"] = stored(lasso()[0].solve(mi.RISFBF(), max_iters=50))
    results["sampled method"] = stored(newsvendor()[0].solve(mi.SA(), seed=0, max_iters=50))
    archive = {"problems": problems, "results": results, "methods": pickle.dumps(methods())}
    ARCHIVE.write_bytes(lzma.compress(pickle.dumps(archive | {"versions": library_versions()})))


if __name__ == "__main__":
    main()
