"""Budgets, interruptions, failures in the user's code, threads and read-only installs."""

import itertools
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi
from monoincl.solvers import driver

METHODS = ["auto", mi.RISFBF(step=0.2, batch=50, output="last")]
each_method = pytest.mark.parametrize("method", METHODS, ids=["auto", "RISFBF"])


@pytest.fixture(autouse=True)
def terminal_handler():
    """A job in the background inherits a handler that ignores Ctrl-C."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def mean_problem(watch=lambda n: None):
    """Its answer is 5, and it calls `watch` with the size of each batch."""

    def draw(rng, n):
        watch(n)
        return rng.normal(5, 1, n)

    x = cp.Variable()
    return mi.Inclusion(mi.field(x, x - mi.expectation(mi.Random(draw)))), x


def once_past(draws, action):
    counts = []

    def watch(n):
        counts.append(n)
        if sum(counts[:-1]) <= draws < sum(counts):
            action()

    return watch


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("batch", [lambda k: 3**k, lambda k: 10**30])
def test_a_schedule_that_outgrows_the_budget_ends_at_the_budget(batch):
    drawn = []
    problem, _ = mean_problem(drawn.append)
    drawn.clear()
    result = problem.solve(mi.RISFBF(step=0.2, batch=batch), tol=0, max_samples=10_000, seed=0)
    assert result.status == "sample_limit"
    assert sum(drawn) == result.samples <= 10_000


@pytest.mark.parametrize("method", ["auto", mi.RISFBF(step=0.2, batch=10**7)])
def test_the_time_limit_holds_within_a_long_batch(method, monkeypatch):
    """On a clock that only the sampler moves, by a microsecond a draw."""
    drawn = []
    problem, _ = mean_problem(drawn.append)
    monkeypatch.setattr(driver, "time", SimpleNamespace(perf_counter=lambda: sum(drawn) * 1e-6))
    result = problem.solve(method, tol=0, time_limit=1, seed=0)
    assert result.status == "time_limit"
    assert 1 <= result.seconds < 1.05


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iters": 2}, "iteration_limit"),
        ({"max_samples": 500}, "sample_limit"),
        ({"time_limit": 1e-9}, "time_limit"),
        ({"callback": lambda state: state.iteration == 2}, "interrupted"),
    ],
)
def test_a_limit_gives_its_status_and_says_what_to_try(limit, status):
    problem, x = mean_problem()
    with pytest.warns(mi.ConvergenceWarning, match=f'"{status}".*(Raise|start=result)') as caught:
        result = problem.solve(tol=1e-5, seed=0, **limit)
    assert result.status == status and x.value == result[x]
    assert caught[0].filename == __file__


def test_only_a_residual_that_has_stopped_falling_is_blamed_on_the_model():
    x = cp.Variable()
    for field, blamed in [(2 + x / cp.sqrt(1 + x**2), True), (x - 1, False)]:
        with pytest.warns(mi.ConvergenceWarning) as caught:
            mi.Inclusion(mi.field(x, field)).solve(mi.SFBF(step=5e-3), max_iters=1000)
        assert ("may have no solution" in str(caught[0].message)) == blamed


@each_method
def test_ctrl_c_returns_the_best_point_of_a_sampled_solve(method):
    problem, x = mean_problem(once_past(20_000, press_ctrl_c))
    result = problem.solve(method, tol=0, seed=0)
    assert result.status == "interrupted"
    assert result[x] == pytest.approx(5, abs=0.2)


def test_a_solve_goes_on_from_an_interrupted_one_with_its_duals():
    def watch(state):
        if state.iteration == 60:
            press_ctrl_c()

    x, method = cp.Variable(3), mi.SFBF(step=0.2, output="last")
    limit = np.array([[1, 2, 0], [0, 1, 1]]) @ x >= [3, 2]
    problem = mi.minimize(cp.sum_squares(x) / 2, [limit])
    whole = problem.solve(method, tol=0, max_iters=100)
    with pytest.warns(mi.ConvergenceWarning, match="start=result"):
        first = problem.solve(method, tol=1e-12, callback=watch)
    second = problem.solve(method, tol=0, max_iters=40, start=first)
    assert (first.status, first.iterations) == ("interrupted", 60)
    assert second.residual < min(first.residual / 10, 3 * whole.residual)
    assert problem.solve(start=second)[x] == pytest.approx(np.array([1, 4, 2]) / 3, abs=1e-6)


def test_a_first_ctrl_c_lets_the_current_call_finish_and_a_second_does_not():
    reached = []

    def press_twice():
        for press in (1, 2):
            press_ctrl_c()
            reached.append(press)

    problem, _ = mean_problem(once_past(1000, press_twice))
    assert problem.solve(tol=0, seed=0).status == "interrupted"
    assert reached == [1]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_simulator_that_fails_because_of_ctrl_c_counts_as_interrupted():
    def lose_a_child():
        press_ctrl_c()
        raise subprocess.CalledProcessError(-signal.SIGINT, "simulator")

    problem, _ = mean_problem(once_past(1000, lose_a_child))
    assert problem.solve(tol=0, seed=0).status == "interrupted"


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_at_any_call_of_an_exact_solve_leaves_a_usable_result(presses):
    def field(value):
        for _ in range(presses * (next(calls) == 0)):
            press_ctrl_c()
        return value**3 + value - [2, 10]

    x = cp.Variable(2)
    problem = mi.Inclusion(mi.field(x, field))
    for moment in range(0, 60, 3):
        calls = itertools.count(-moment)
        result = problem.solve(tol=0, max_iters=100)
        assert result.status == "interrupted" and "interrupted" in str(result)
        assert problem.solve(start=result)[x] == pytest.approx([1, 2], rel=1e-5)


@each_method
def test_an_exception_keeps_its_traceback_and_carries_the_work_so_far(method):
    def lose_the_connection():
        raise OSError("the simulator is down")

    problem, x = mean_problem(once_past(20_000, lose_the_connection))
    with pytest.raises(OSError, match="the simulator is down") as caught:
        problem.solve(method, tol=0, seed=0)
    assert traceback.extract_tb(caught.tb)[-1].name == "lose_the_connection"
    assert "partial_result" in caught.value.__notes__[-1]
    saved = caught.value.partial_result
    assert saved.status == "interrupted" and saved[x] == pytest.approx(5, abs=0.2)
    assert pickle.loads(pickle.dumps(caught.value)).partial_result[x] == saved[x]
    assert problem.solve(start=saved, seed=1)[x] == pytest.approx(5, abs=0.05)


def test_solves_in_two_threads_do_not_disturb_each_other():
    """Each iteration waits for the other thread's, so the two always interleave."""

    def build(seed):
        rng, x = np.random.default_rng(seed), cp.Variable(4)
        noise, rows = mi.Random(st.norm(seed), 4), rng.normal(size=(6, 4))
        cost = mi.expectation(cp.sum(cp.huber(x - noise))) + cp.norm(rows @ x, 1) / 9
        return mi.minimize(cost, [cp.sum(x) <= 3]), x

    def answer(model, callback=None):
        return model[0].solve(seed=0, tol=0, max_iters=5, callback=callback)[model[1]]

    alone, barrier = [answer(build(seed)) for seed in (1, 2)], threading.Barrier(2, timeout=60)
    with ThreadPoolExecutor(2) as pool:
        together = pool.map(answer, [build(1), build(2)], [lambda state: barrier.wait()] * 2)
        np.testing.assert_array_equal(list(together), alone)


SCRIPT = """
import cvxpy as cp, monoincl as mi
x = cp.Variable(2)
result = mi.minimize(cp.sum_squares(x - 3), [x <= 1]).solve(mi.RISFBF(output="last"))
print(mi.__file__, result.status, round(result.value, 3))
"""


def test_an_install_with_nowhere_to_keep_a_cache(tmp_path):
    """A file stands where each cache folder would, which stops a superuser too."""
    package, home = tmp_path / "monoincl", tmp_path / "home"
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(mi.__file__).parent, package, ignore=skip)
    for blocked in [home, *(init.parent / "__pycache__" for init in package.rglob("__init__.py"))]:
        blocked.touch()
    environment = {**os.environ, "HOME": str(home), "XDG_CACHE_HOME": str(home)}
    environment.pop("NUMBA_CACHE_DIR", None)
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.stdout.split() == [str(package / "__init__.py"), "solved", "8.0"], run.stderr
