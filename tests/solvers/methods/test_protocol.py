"""Statuses, budgets and users' own methods, on the driver."""

import itertools
import pickle
import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi
from monoincl import theory

quiet = pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")


@dataclass
class Stay:
    """A method that goes nowhere, and takes draws so that it gets checked."""

    point: list

    def iterate(self, model):
        while True:
            model.V(model.start, 5000)
            yield np.array(self.point, dtype=float)


class Reflected:
    """Malitsky and Tam's forward-reflected-backward method."""

    def iterate(self, model):
        x, step = model.start, 0.4 / model.lipschitz
        before = model.V(x)
        while True:
            now = model.V(x)
            x, before = model.resolvent(x - step * (2 * now - before), step), now
            yield x


def normal(size):
    return mi.Random(lambda rng, n: rng.standard_normal((n, size)), shape=size)


def noisy_mean():
    x = cp.Variable(3)
    return mi.Inclusion(mi.field(x, mi.expectation(x - 1 - normal(3)))), x


def planted_box(scale):
    rng = np.random.default_rng(0)
    a, answer = rng.standard_normal((6, 6)), np.array([0, 0, 1, 0.3, 0.5, 0.8]) * scale
    matrix, x = a - a.T + np.eye(6), cp.Variable(6, bounds=[0, scale])
    pushes = np.array([1, 2, -1, 0, 0, 0]) * scale
    return mi.Inclusion(mi.linear(x, matrix, pushes - matrix @ answer)), x, answer


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    "method", [mi.RISFBF(inertia=0.2, output="last"), mi.SEG(output="last"), Reflected()]
)
def test_solved_means_accurate_in_any_units(method, scale):
    problem, x, answer = planted_box(scale)
    result = problem.solve(method)
    assert result.status == "solved" and result.residual <= 1e-6
    np.testing.assert_allclose(result[x], answer, atol=2e-5 * scale)


@quiet
@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("force", [1.0, 1e4, 1e8, 1e14])
@pytest.mark.parametrize("wrong", [0.5, 0.05, -0.5])
def test_a_strong_push_toward_a_bound_does_not_excuse_being_away_from_it(wrong, force, sampled):
    x = cp.Variable(1, bounds=[0, 1])
    V = x + force + (mi.expectation(normal(1)) if sampled else 0)
    problem = mi.Inclusion(mi.field(x, V))
    assert problem.solve(Stay([wrong]), max_iters=20, tol=0.02, seed=0).status != "solved"
    assert problem.solve(Stay([0.0]), max_iters=20, tol=0.05, seed=0).status == "solved"


@quiet
@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("far", [1e6, 1e20])
def test_a_point_far_along_a_ray_is_not_solved(far, sampled):
    x = cp.Variable(2)
    V = np.array([[1, -1], [-1, 1]]) @ x - 1 + (mi.expectation(normal(2)) if sampled else 0)
    problem = mi.Inclusion(mi.field(x, V))
    assert problem.solve(Stay([far, far]), max_iters=20, tol=0.02, seed=0).status != "solved"


@quiet
def test_a_sampled_kink_is_judged_by_its_mean():
    x, demand = cp.Variable(1), mi.Random(lambda rng, n: rng.uniform(100, 102, n))
    problem = mi.minimize(mi.expectation(cp.abs(x[0] - demand)))
    settings = {"max_iters": 100, "tol": 0.02, "seed": 0}
    assert problem.solve(Stay([101.2]), **settings).status != "solved"
    assert problem.solve(Stay([101.0]), **settings).status == "solved"


def test_a_sampled_solve_stops_within_its_tolerance():
    problem, x = noisy_mean()
    result = problem.solve(mi.SFBF(batch=theory.geometric(1.1), output="last"), tol=0.01, seed=0)
    assert result.status == "solved"
    assert np.sqrt(np.mean((result[x] - 1) ** 2)) < 0.03


@quiet
def test_a_step_too_short_to_move_is_not_solved():
    problem, _, _ = planted_box(1.0)
    assert problem.solve(mi.SFBF(1e-12), max_iters=100).status == "iteration_limit"


@quiet
def test_a_step_too_long_diverges_with_a_finite_point():
    x = cp.Variable(2)
    result = mi.minimize(cp.sum_squares(x - 1)).solve(mi.SFBF(10.0))
    assert result.status == "diverged" and np.abs(result[x]).max() < 1e3


@pytest.mark.parametrize(
    "batch", [lambda k: 10**k, lambda k: 1e300**k, 10**400, theory.geometric(1e200), 10**15]
)
def test_a_batch_that_outgrows_the_budget_ends_at_the_budget(batch):
    result = noisy_mean()[0].solve(mi.SFBF(0.2, batch), tol=0, max_samples=5000, seed=0)
    assert result.status == "sample_limit" and result.samples <= 5000


@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.parametrize("budget", [1, 30, 1000])
def test_the_draws_for_constants_are_counted_and_within_the_budget(budget, simulated):
    counts, x = [], cp.Variable(3)

    def draw(rng, n):
        counts.append(n)
        return rng.uniform(1, 2, n)

    if simulated:
        V = mi.oracle(x, lambda value, rng, n: draw(rng, n).mean() * value - 1)
    else:
        V = mi.field(x, mi.expectation(mi.Random(draw, shape=()) * x) - 1)
    problem = mi.Inclusion(V)
    problem.compile().V(np.zeros(3))
    counts.clear()
    result = problem.solve(mi.RISFBF(), tol=0, max_samples=budget, seed=0)
    assert sum(counts) == result.samples <= budget
    assert result.iterations > 20 or budget < 1000


@pytest.mark.parametrize("seconds", [1e-6, 1e-3])
@pytest.mark.parametrize("simulated", [False, True])
def test_the_time_limit_holds_within_a_long_batch(simulated, seconds, monkeypatch):
    """On a clock that moves by `seconds` for each draw."""
    clock, x = [time.perf_counter()], cp.Variable()

    def draw(rng, n):
        clock[0] += seconds * n
        return rng.standard_normal(n)

    if simulated:
        V = mi.oracle(x, lambda value, rng, n: value - draw(rng, n).mean())
    else:
        V = mi.field(x, x - mi.expectation(mi.Random(draw, shape=())))
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = mi.Inclusion(V).solve(mi.SFBF(0.2, 10**12), tol=0, time_limit=1, seed=0)
    assert result.status == "time_limit" and result.seconds < 1.2


def test_the_history_is_measured_on_demand_and_takes_none_of_the_runs_draws():
    result = noisy_mean()[0].solve(mi.SFBF(0.2, 10), tol=0, max_iters=200, seed=0)
    history = pickle.loads(pickle.dumps(result)).history
    assert result.samples == history["samples"][-1] == 4000
    np.testing.assert_array_equal(history["samples"], 20 * history["iteration"])
    assert history["residual"][-1] == result.residual < 0.3 * history["residual"][0]


def test_a_method_may_end_by_itself():
    class Three:
        def iterate(self, model):
            return itertools.islice(Reflected().iterate(model), 3)

    result = planted_box(1.0)[0].solve(Three(), tol=0)
    assert (result.status, result.iterations) == ("iteration_limit", 3)


def test_a_method_that_yields_the_wrong_shape_is_told_so():
    with pytest.raises(mi.ModelError, match=r"vectors of shape \(6,\)"):
        planted_box(1.0)[0].solve(Stay([1.0, 2.0]))


def test_an_exception_in_a_schedule_keeps_the_work_so_far():
    problem, x, _ = planted_box(1.0)
    with pytest.raises(ZeroDivisionError) as caught:
        problem.solve(mi.SFBF(lambda k: 0.1 + 0 / (50 - k)), tol=0)
    expected = problem.solve(mi.SFBF(0.1), tol=0, max_iters=49)
    np.testing.assert_array_equal(caught.value.partial_result[x], expected[x])


def test_a_batch_samples_the_rows_of_a_table():
    rows, x = np.random.default_rng(0).standard_normal((500, 2)), cp.Variable(2)
    problem = mi.minimize(mi.expectation(cp.sum_squares(x - mi.empirical(rows))))
    assert problem.solve(mi.SFBF(output="last")).samples == 0
    result = problem.solve(mi.SA(batch=10), tol=0, max_samples=40_000, seed=0)
    assert result.samples > 39_000
    np.testing.assert_allclose(result[x], rows.mean(axis=0), atol=0.03)


def test_a_zero_of_a_sampled_operator_that_is_not_monotone_comes_with_a_warning():
    x = cp.Variable(1)
    problem = mi.Inclusion(mi.field(x, mi.expectation(normal(1) - x)))
    with pytest.warns(mi.MonotonicityWarning):
        problem.solve(Stay([0.0]), tol=0.05, seed=0)
