"""The time from a CVXPY model to a program. Building the model's expressions is not counted."""

import gc
import time
import warnings

import cvxpy as cp
import numpy as np

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark, race, timed


def group_norms(count):
    rng = np.random.default_rng(0)
    w = cp.Variable(4 * count + 1)
    penalty = sum(cp.norm(w[4 * group : 4 * group + 5]) for group in range(count))
    return cp.sum_squares(w - rng.normal(size=w.size)) + 0.1 * penalty


def market(count, *, slices):
    """Cournot firms that own entries of one variable, or a variable each."""
    whole = cp.Variable(count, nonneg=True)
    outputs = [whole[i] if slices else cp.Variable(nonneg=True) for i in range(count)]
    price = 10 - cp.sum(whole if slices else cp.hstack(outputs)) / count
    costs = np.linspace(1, 2, count)
    return [
        mi.Player(x, cost * x + cp.exp(x / 4) - x * price, [x <= 5])
        for x, cost in zip(outputs, costs, strict=True)
    ]


def denoising(side):
    image = np.random.default_rng(0).random((side, side))
    x = cp.Variable(image.shape)
    return cp.sum_squares(x - image) / 2 + 0.1 * cp.tv(x)


def discounted(steps):
    x, cost = cp.Variable(2500), 0
    for step in range(steps):
        cost = 0.999 * cost + cp.abs(x[step] - 1)
    return cost


def compile_seconds(build, formulation=mi.minimize, repeats=3):
    """Each repeat gets a new model, because CVXPY remembers its analysis of an old one."""
    times = []
    while len(times) < repeats and sum(times) < 3:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = build()
        gc.collect()
        started = time.perf_counter()
        formulation(model).compile()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def _against_cvxpy(work, seconds, objective, speedup):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Minimize(objective()))
        peer, _ = timed(lambda: problem.get_problem_data(cp.CLARABEL), repeats=1)
    return race(work, seconds, "CVXPY", peer, speedup=speedup, accurate=True)


def _growth(work, small, large):
    ours = f"{small:.3g} s, then {large:.3g} s: {large / small:.3g}×"
    return Figure(work, ours, "", "at most 15×", large <= 15 * small)


@benchmark
def compile_terms(data):
    small, large = (compile_seconds(lambda n=n: group_norms(n)) for n in (500, 5000))
    yield _against_cvxpy("Compile a sum of 5,000 group norms", large, lambda: group_norms(5000), 10)
    yield _growth("Compile 500, then 5,000 group norms", small, large)


@benchmark
def compile_players(data):
    for slices, owning in ((True, "entries of one variable"), (False, "a variable each")):
        times = [
            compile_seconds(lambda n=n, s=slices: market(n, slices=s), mi.game) for n in (50, 500)
        ]
        yield _growth(f"Compile 50, then 500 players who own {owning}", *times)


@benchmark
def compile_depth(data):
    times = [compile_seconds(lambda n=n: discounted(n)) for n in (250, 2500)]
    yield _growth("Compile a recursion 500, then 5,000 deep", *times)


@benchmark
def compile_image(data):
    seconds = compile_seconds(lambda: denoising(512))
    yield _against_cvxpy(
        "Compile total variation of 512² pixels", seconds, lambda: denoising(512), 1
    )


@benchmark
def compile_again(data):
    weight = cp.Parameter(nonneg=True, value=1.0)
    w = cp.Variable(2001)
    penalty = sum(cp.norm(w[4 * group : 4 * group + 5]) for group in range(500))
    problem = mi.minimize(cp.sum_squares(w - 1) + weight * penalty)
    first, _ = timed(problem.compile, repeats=1)

    def changed():
        weight.value += 1
        return problem.compile()

    work = "Compile 500 group norms again for a new Parameter value"
    yield race(work, timed(changed)[0], "the first time", first, speedup=3, accurate=True)


@benchmark
def resolvent_through_cvxpy(data):
    rng = np.random.default_rng(0)
    for size in (10, 100):
        x, point = cp.Variable(size), cp.Parameter(size)
        region = [rng.normal(size=(size // 10 + 2, size)) @ x <= 1, cp.norm(x) <= 2, x >= -0.5]
        ours = mi.Inclusion(mi.normal_cone(region, via="cvxpy")).compile()
        peer = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - point @ x), region)
        points = rng.normal(size=(50, size))

        def by_cvxpy(value, x=x, point=point, peer=peer):
            point.value = value
            peer.solve(solver=cp.CLARABEL)
            return x.value

        by_cvxpy(points[0]), ours.resolvent(points[0], 1.0)
        seconds, found = timed(lambda o=ours, ps=points: [o.resolvent(p, 1.0) for p in ps])
        cached, wanted = timed(lambda f=by_cvxpy, ps=points: [f(p) for p in ps])
        work = f"50 projections through CVXPY, {size} variables"
        accurate = np.allclose(found, wanted, atol=1e-3)
        yield race(work, seconds, "cached CVXPY", cached, speedup=2, accurate=accurate)
