"""What ``verbose=True`` shows."""

import re

import cvxpy as cp
import pytest
import scipy.stats as st

import monoincl as mi


@pytest.fixture
def problem():
    x = cp.Variable(name="x", nonneg=True)
    return mi.minimize(mi.expectation(cp.square(x - mi.Random(st.norm(1)))))


def test_verbose_shows_the_model_the_progress_and_the_result(problem, capsys):
    result = problem.solve(seed=0, tol=1e-2, verbose=True)
    printed, bar = capsys.readouterr()
    assert printed.startswith("Program, sampled") and "Terms: 1 in V, 1 in T" in printed
    assert printed.encode("cp1252").decode("cp1252").endswith(f"{result}\n")
    figures = f"left, residual {result.residual:.1e}, {result.samples:,} draws"
    assert re.fullmatch(rf"100%.*{figures}\s*", bar.split("\r")[-1])


def test_without_a_tolerance_the_bar_follows_the_budget(problem, capsys):
    def stop_half_way(state):
        return state.iteration == 50

    method = mi.SFBF(step=0.1, batch=2)
    problem.solve(method, seed=0, tol=0, max_iters=100, verbose=True, callback=stop_half_way)
    assert capsys.readouterr().err.split("\r")[-1].startswith(" 50%")


def test_a_solve_is_silent_and_the_same_without_it(problem, capsys):
    quiet = problem.solve(seed=0, tol=1e-2)
    assert capsys.readouterr() == ("", "")
    assert problem.solve(seed=0, tol=1e-2, verbose=True)["x"] == quiet["x"]
