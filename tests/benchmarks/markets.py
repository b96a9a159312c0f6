"""Markets: many players, a game in two stages, and an obstacle problem."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import scipy.stats as st

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark, race, timed

FIRMS = 20


def charging(cars, as_players):
    """Cars charge at a price that their mean load sets. The truth comes from best responses."""
    rng, hours = np.random.default_rng(0), np.arange(24)
    need, top = rng.uniform(5, 20, cars), rng.uniform(2, 4, (cars, 1)) * np.ones(24)
    base, x = 3 + 1.5 * np.sin(hours * np.pi / 12), cp.Variable((cars, 24), bounds=[0, top])
    mean, curvature = cp.sum(x, axis=0) / cars, 0.15 / cars + 0.02
    price = 0.15 * (base + mean)

    def state():
        if not as_players:
            field = price[None, :] + curvature * x
            return mi.variational_inequality({x: field}, [cp.sum(x, axis=1) == need])
        return mi.game(
            mi.Player(row, price @ row + 0.01 * cp.sum_squares(row), [cp.sum(row) == wanted])
            for row, wanted in zip(x, need, strict=True)
        )

    def replies(load):
        low, high = np.full((cars, 1), -10.0), 10.0
        for _ in range(45):
            level = (low + high) / 2
            reply = np.clip((level - 0.15 * (base + load)) / curvature, 0, top)
            short = reply.sum(axis=1, keepdims=True) < need[:, None]
            low, high = np.where(short, level, low), np.where(short, high, level)
        return reply

    return state, x, replies


def _cost(cars, as_players):
    """Seconds, the peak of resident memory over that at the start, and the error."""
    state, x, replies = charging(cars, as_players)
    start, before = time.perf_counter(), _peak()
    found = state().solve()[x]
    seconds, memory = time.perf_counter() - start, _peak() - before
    return seconds, memory, np.abs(found - replies(found.mean(axis=0))).max() / found.max()


def _peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def _load_kernels(as_players):
    """Of both routes, on a model too small to raise the peak of memory."""
    problem = charging(300, as_players)[0]()
    problem.solve()
    problem.solve(mi.Auto(newton=False), tol=0, max_iters=50)


def _warm_cost(cars, as_players):
    _load_kernels(as_players)
    return _cost(cars, as_players)


@benchmark
def market_growth(data):
    """Each size runs in a process of its own, so that its peak of memory is its own."""
    for as_players, size, form in ((True, 1000, "`Player`s"), (False, 10_000, "one field")):
        runs = []
        for cars in (size, 10 * size):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                runs.append(pool.submit(_warm_cost, cars, as_players).result())
        accurate = max(run[2] for run in runs) <= 1e-3
        for index, (name, unit) in enumerate((("Time", "s"), ("Memory", "MB"))):
            usual, large = (run[index] for run in runs)
            yield Figure(
                f"{name} of {10 * size:,} cars as {form}",
                f"{large:,.1f} {unit}, {large / usual:.3g}×"
                + ", not accurate enough" * (not accurate),
                f"{size:,} cars {usual:,.1f} {unit}",
                "at most 15×",
                bool(accurate and large <= 15 * usual),
            )


@benchmark
def market_doubling(data):
    """A threshold in the wrong place shows as a larger model that is quicker."""
    _load_kernels(True)
    for as_players, form, doublings in ((True, "`Player`s", 8), (False, "one field", 11)):
        sizes = 32 * 2 ** np.arange(doublings)
        seconds = [min(_cost(n, as_players)[0] for _ in range(3)) for n in sizes.tolist()]
        ratios = np.divide(seconds[1:], seconds[:-1])
        work = f"Each doubling from {sizes[0]} to {sizes[-1]:,} cars as {form}"
        ours = f"{ratios.min():.2f}× to {ratios.max():.2f}× the time"
        yield Figure(work, ours, "", "never quicker", ratios.min() >= 0.8)


def capacity_game(demand):
    """Firms build, and then play Cournot's game within their capacities."""
    building, fuel = np.linspace(8, 12, FIRMS), np.linspace(10, 0, FIRMS)
    x, y = cp.Variable(FIRMS, nonneg=True), mi.Adaptive(FIRMS, nonneg=True)
    price, firms = demand - cp.sum(y), []
    for i in range(FIRMS):
        cost = building[i] * x[i] + mi.expectation((fuel[i] - price) * y[i])
        firms.append(mi.Player([x[i], y[i]], cost, [y[i] <= x[i]]))
    return mi.game(firms), x


@benchmark
def two_stage_game(data):
    """The peer is the game written out over independent draws. An equal error would need more."""
    law, rng = st.uniform(60, 100), np.random.default_rng(0)

    def solved(demand, seed=0):
        game, x = capacity_game(demand)
        return game.solve(seed=seed)[x]

    truth = solved(mi.empirical(law.ppf((np.arange(2000) + 0.5) / 2000)))
    solved(mi.Random(law))  # loads the kernels
    runs = [timed(partial(solved, mi.Random(law), seed), repeats=1) for seed in range(1, 5)]
    seconds, error = np.mean([run[0] for run in runs]), _error([run[1] for run in runs], truth)
    work = f"{FIRMS} firms in two stages, over a continuous law"
    yield Figure(work, f"{seconds:.3g} s, error {error:.1e}", "", "under 30 s", seconds < 30)
    count = 4000
    tables = [mi.empirical(law.rvs(count, rng)) for _ in range(2)]
    runs = [timed(partial(solved, table), repeats=1) for table in tables]
    peer, missed = np.mean([run[0] for run in runs]), _error([run[1] for run in runs], truth)
    name = f"written out over {count:,} draws, error {missed:.1e},"
    yield race(
        f"{work}, error {error:.1e}", seconds, name, peer, speedup=10, accurate=error <= missed
    )


def _error(answers, truth):
    return np.sqrt(np.mean((np.array(answers) - truth) ** 2) / np.mean(truth**2))


def membrane(side=200):
    """The Laplacian on a square, and a load that presses part of the membrane onto the floor."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    grid = np.arange(1, side + 1) / (side + 1)
    load = 50 * np.outer(np.sin(2 * np.pi * grid), np.sin(3 * np.pi * grid)) - 5
    return sp.csr_array(sp.kronsum(line, line)) * (side + 1) ** 2, load.ravel()


@benchmark
def obstacle(data):
    matrix, load = membrane()

    def ours():
        u = cp.Variable(load.size, nonneg=True)
        return mi.complementarity({u: matrix @ u - load}).solve()[u]

    def clarabel():
        u = cp.Variable(load.size, nonneg=True)
        cp.Problem(cp.Minimize(cp.quad_form(u, cp.psd_wrap(matrix)) / 2 - load @ u)).solve(
            "CLARABEL"
        )
        return u.value

    (seconds, found), (peer, truth) = timed(ours), timed(clarabel)
    accurate = np.abs(found - truth).max() <= 1e-3 * truth.max()
    yield race(
        "Obstacle problem, 200 x 200", seconds, "Clarabel", peer, speedup=1, accurate=accurate
    )
    seconds_of_petsc, theirs = timed(partial(_by_petsc, matrix, load))
    accurate = np.abs(found - theirs).max() <= 1e-3 * truth.max()
    peer = "PETSc's `vinewtonrsls`"
    yield race(
        "Obstacle problem, 200 x 200", seconds, peer, seconds_of_petsc, speedup=1, accurate=accurate
    )


def _by_petsc(matrix, load):
    """Its reduced-space Newton method, with Cholesky factors."""
    from petsc4py import PETSc

    pointers, columns = (each.astype(PETSc.IntType) for each in (matrix.indptr, matrix.indices))
    A = PETSc.Mat().createAIJ(matrix.shape, csr=(pointers, columns, matrix.data))
    u, rows, lower, upper = (A.createVecRight() for _ in range(4))
    upper.set(PETSc.INFINITY)

    def residual(solver, point, out):
        out.array[:] = matrix @ point.array_r - load

    solver = PETSc.SNES().create()
    solver.setType("vinewtonrsls")
    solver.setFunction(residual, rows)
    solver.setJacobian(lambda *arguments: None, A)
    solver.setVariableBounds(lower, upper)
    solver.setTolerances(rtol=1e-8, max_it=500)
    solver.getKSP().setType("preonly")
    solver.getKSP().getPC().setType("cholesky")
    solver.getKSP().getPC().setFactorOrdering("nd")
    solver.solve(None, u)
    return u.array.copy()
