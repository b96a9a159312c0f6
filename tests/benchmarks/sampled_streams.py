"""Sampled models against the cost of their draws, and against CVXPY on the expanded scenarios."""

import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
from scipy import special

import monoincl as mi
from models import group_lasso, lands
from tests.benchmarks.harness import Figure, benchmark, race, timed
from tests.solvers.sampled.cases import Recorder
from tests.solvers.sampled.known import lands_million_cost


def fastest(build, solvers):
    """The seconds, name and result of the quickest installed solver that reports an optimum."""
    runs = []
    for solver in sorted(set(solvers) & set(cp.installed_solvers())):

        def solve(solver=solver):
            problem, variable = build()
            problem.solve(solver)
            return problem.status, variable.value

        try:
            with warnings.catch_warnings(action="ignore"):
                seconds, (status, value) = timed(solve)
        except cp.SolverError:
            continue
        if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            runs.append((seconds, f"CVXPY with {solver}", value))
    return min(runs, key=lambda run: run[0])


@benchmark
def group_lasso_stream(data):
    def solve(draws):
        lasso = group_lasso.build()
        result = lasso.problem.solve(tol=0, max_samples=draws, seed=0)
        return np.linalg.norm(result[lasso.w] - lasso.truth) / np.linalg.norm(lasso.truth)

    def only_draw(draws, chunk=2000):
        draw, rng = group_lasso.build().draw, np.random.default_rng(0)
        for _ in range(draws // chunk):
            draw(rng, chunk)

    def peak(draws):
        tracemalloc.start()
        solve(draws)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used / 2**20

    # In turns, since the machine's speed drifts by more than the margin.
    pairs = [(timed(lambda: solve(10**6), 1), timed(lambda: only_draw(10**6), 1)) for _ in range(7)]
    (seconds, error), (drawing, _) = sorted(pairs, key=lambda pair: pair[0][0] / pair[1][0])[3]
    work = "Group lasso, 10⁶ draws"
    yield race(work, seconds, "drawing them", drawing, speedup=1 / 1.15, accurate=error < 1e-3)
    small, large = peak(10**6), peak(10**7)
    cells = f"{large:.1f} MiB", f"at 10⁶ draws {small:.1f} MiB", "within 10%"
    yield Figure("Group lasso, peak memory at 10⁷ draws", *cells, large <= 1.1 * small)


@benchmark
def logistic_group_lasso(data):
    truth, draws = group_lasso.build().truth, 10**4

    def draw(rng, n):
        features = rng.standard_normal((n, truth.size))
        return features, np.where(rng.random(n) < special.expit(features @ truth), 1.0, -1.0)

    def penalty(w):
        return group_lasso.ETA * sum(cp.norm(w[group]) for group in group_lasso.GROUPS)

    recorder = Recorder(draw)

    def ours():
        w, (features, label) = cp.Variable(truth.size), mi.joint(recorder)
        risk = mi.expectation(cp.logistic(-label * (features @ w)))
        problem = mi.minimize(risk + penalty(w), [cp.norm(w) <= group_lasso.RADIUS])
        recorder.kept = []
        return problem.solve(tol=0, max_samples=draws, seed=0)[w], recorder.take()

    def expanded():
        w = cp.Variable(truth.size)
        risk = cp.sum(cp.logistic(-(features * labels[:, None]) @ w)) / len(labels)
        return cp.Problem(cp.Minimize(risk + penalty(w)), [cp.norm(w) <= group_lasso.RADIUS]), w

    seconds, (w, (features, labels)) = timed(ours)
    peer_seconds, peer, theirs = fastest(expanded, ["CLARABEL", "ECOS", "SCS"])
    ratio = np.linalg.norm(w - truth) / np.linalg.norm(theirs - truth)
    work = f"Logistic group lasso, 10⁴ draws ({ratio:.2f} times the peer's error)"
    yield race(work, seconds, peer, peer_seconds, speedup=30, accurate=ratio <= 1.5)


@benchmark
def capacity_planning(data):
    def ours():
        plan = lands.build(lands.million_scenarios())
        return plan.problem.solve(seed=0)[plan.x]

    def expanded(count=10**4):
        demands = 0.04 * np.random.default_rng(0).integers(100, size=(count, 3))
        x, y = cp.Variable(4, nonneg=True), cp.Variable((count, 12), nonneg=True)
        rows = [
            y @ np.kron(np.eye(4), np.ones((3, 1))) <= np.ones((count, 1)) @ x[None, :],
            y @ np.tile(np.eye(3), (4, 1)) >= demands,
            cp.sum(x) >= lands.LEAST_CAPACITY,
            lands.INVESTMENT @ x <= lands.BUDGET,
        ]
        cost = lands.INVESTMENT @ x + cp.sum(y @ lands.OPERATION.ravel()) / count
        return cp.Problem(cp.Minimize(cost), rows), x

    seconds, plan = timed(ours)
    peer_seconds, peer, _ = fastest(expanded, ["CLARABEL", "HIGHS", "SCS"])
    excess = lands_million_cost(plan) / 225.6294 - 1
    work = f"LandS, 10⁶ scenarios (true cost {100 * excess:.4f}% over the optimum)"
    peer += " on 10⁴ of them"
    yield race(work, seconds, peer, peer_seconds, speedup=1, accurate=excess <= 2e-4)
