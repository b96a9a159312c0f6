"""Iterations when the objective, the rows or the variables are in other units."""

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark
from tests.solvers.gallery import GALLERY, built


@benchmark
def changes_of_units(data):
    changes = [{kind: factor} for kind in ("cost", "row", "unit") for factor in (1e-6, 1e6)]
    growth, miss = 0.0, 0.0
    for name in GALLERY:
        plain = mi.from_cvxpy(built(name, 12)).solve()
        for change in changes:
            result = mi.from_cvxpy(built(name, 12, **change)).solve()
            growth = max(growth, result.iterations / plain.iterations)
            miss = max(miss, abs(result.value / change.get("cost", 1) / plain.value - 1))
    yield Figure(
        f"{len(GALLERY)} programs with the objective, rows or variables times 1e±6",
        f"at most {growth:.2f}× the iterations, values within {miss:.0e}",
        "",
        "at most 2×, the same answer",
        growth <= 2 and miss <= 1e-5,
    )
