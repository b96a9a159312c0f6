"""A comparison against the solves that it stands for, and what the plots draw."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi

X = cp.Variable(2)
NOISE = mi.Random(lambda rng, n: rng.standard_normal((n, 2)))
SAMPLED = mi.Inclusion(mi.field(X, mi.expectation(X - 1 - NOISE)))
METHODS = {"slow": mi.SA(0.01), "fast": mi.SFBF(0.3, 5)}


def error(state):
    return np.linalg.norm(state[X] - 1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def comparison():
    return mi.compare(SAMPLED, METHODS, seeds=4, metric=error, max_iters=150, checkpoints=[77])


@pytest.mark.parametrize("iteration", [None, 77])
def test_the_table_holds_students_interval_of_separate_solves(comparison, iteration):
    table = comparison.table(iteration)
    for row, method in enumerate(METHODS.values()):
        results = [
            SAMPLED.solve(method, tol=0, max_iters=iteration or 150, seed=s) for s in range(4)
        ]
        errors = list(map(error, results))
        interval = st.t.interval(0.95, 3, np.mean(errors), st.sem(errors))
        assert (table["low"][row], table["high"][row]) == pytest.approx(interval)
        assert table["samples"][row] == results[0].samples
    assert table["method"] == list(METHODS) and "95% interval" in repr(comparison)


@pytest.mark.parametrize(
    ("against", "title"), [(None, "Draws"), ("iteration", "Iterations"), ("seconds", "Time (s)")]
)
def test_the_plot_ends_at_the_geometric_mean(comparison, against, title):
    ax = comparison.plot(against=against)
    assert (ax.get_xlabel(), ax.get_yscale()) == (title, "log")
    assert [text.get_text() for text in ax.get_legend().texts] == list(METHODS)
    ends = [error(result) for result in comparison.results["fast"]]
    # Runs take different times, so that curve ends at the median one.
    assert against == "seconds" or ax.lines[1].get_ydata()[-1] == pytest.approx(st.gmean(ends))


def test_the_default_metric_is_the_residual_and_auto_takes_part():
    comparison = mi.compare(SAMPLED, ["auto", mi.SFBF(1e-9), mi.SFBF()], seeds=2, max_samples=2000)
    table = comparison.table()
    assert table["method"] == ["auto", "SFBF 1", "SFBF 2"] and max(table["samples"]) <= 2000
    assert table["mean"][0] < 0.03 and table["mean"][1] == pytest.approx(2**0.5 / 4, rel=0.05)


def test_a_diverged_run_is_not_flattered():
    comparison = mi.compare(mi.minimize(cp.sum_squares(X - 1)), [mi.SFBF(9.0), mi.SEG()], seeds=1)
    assert comparison.table()["mean"][0] == np.inf and "SFBF diverged in 1 of 1" in repr(comparison)
    assert comparison.plot().get_xlabel() == "Iterations"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"methods": []}, "list of methods"),
        ({"methods": [mi.SA]}, "an object such as"),
        ({"seeds": 0}, "`seeds`"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"metric": lambda state: state[X]}, "must return a number"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(mi.ModelError, match=cause):
        mi.compare(SAMPLED, **{"methods": METHODS, "max_iters": 3} | arguments)


def test_an_iteration_that_was_not_measured_is_refused(comparison):
    with pytest.raises(mi.ModelError, match="`checkpoints`"):
        comparison.table(149)


def test_a_result_plots_its_history_and_its_tolerance():
    result = mi.minimize(cp.sum_squares(X - 1)).solve(mi.SFBF(output="last"))
    curve, tolerance = result.plot().lines
    np.testing.assert_array_equal(curve.get_ydata(), result.history["residual"])
    assert tolerance.get_ydata()[0] == 1e-6
