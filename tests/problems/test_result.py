"""Reading a result: values, duals, error bars, fresh draws, history and the printed summary."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import monoincl as mi

E = mi.expectation


@pytest.fixture(scope="module")
def projection():
    """The point of the simplex nearest to (1, 0.5, -1) is (0.75, 0.25, 0)."""
    x = cp.Variable(3, name="share")
    total, signs = cp.sum(x) == 1, x >= 0
    result = mi.minimize(cp.sum_squares(x - np.array([1, 0.5, -1])), [total, signs]).solve()
    return result, x, total, signs


@pytest.fixture(scope="module")
def mean():
    """The mean of a normal with standard deviations 1 and 3, where the least cost is 10."""
    x, xi = cp.Variable(2, name="x"), mi.Random(st.norm([2, -4], [1, 3]))
    return mi.minimize(E(cp.sum_squares(x - xi))).solve(seed=0, tol=5e-3), x, xi


def test_values_and_duals(projection):
    result, x, total, signs = projection
    for found in (result[x], result["share"], x.value):
        np.testing.assert_allclose(found, [0.75, 0.25, 0], atol=1e-6)
    assert result[cp.norm(x, 1) + x[0] ** 2] == pytest.approx(1.5625)
    assert result.value == pytest.approx(1.125)
    assert result[total] == total.dual_value == pytest.approx(0.5)
    np.testing.assert_allclose(result[signs], [0, 0, 2.5], atol=1e-5)


def test_an_exact_answer_has_no_sampling_error(projection):
    result, x, *_ = projection
    assert not result.stderr(x).any() and result.stderr(cp.norm(x)) == 0
    assert result.value_interval() == (result.value, result.value)


def test_what_a_result_does_not_hold_is_refused(projection, mean):
    result, x, *_ = projection
    for key, cause in [
        (cp.Variable(name="other"), "`other` is not a variable of this model"),
        ("other", "0 variables are named `other`. The model has: share"),
        (x <= 5, "no dual for the constraint"),
        (cp.transforms.indicator([x >= 0]), "Only CVXPY can evaluate"),
        (0, "Expected a CVXPY variable"),
        (E(mean[2]), "needs draws. Use result.evaluate"),
    ]:
        with pytest.raises(mi.ModelError, match=cause):
            result[key]


def test_a_sweep_of_a_parameter_keeps_each_result():
    x, price = cp.Variable(), cp.Parameter()
    profit, cap = price * x - x**2, x <= 1.5
    problem, results = mi.maximize(profit, [cap]), []
    for price.value in (1, 2, 4):
        results.append(problem.solve())
    assert [result[x] for result in results] == pytest.approx([0.5, 1, 1.5], abs=1e-5)
    assert [result[cap] for result in results] == pytest.approx([0, 0, 1], abs=1e-5)
    assert [result.value for result in results] == pytest.approx([0.25, 1, 3.75])
    assert [result[profit] for result in results] == pytest.approx([0.25, 1, 3.75])


def test_writing_to_a_value_does_not_change_the_result():
    x = cp.Variable(2)
    result = mi.minimize(cp.sum_squares(x - 1)).solve()
    result[x][:] = x.value[:] = result.point[:] = 9
    assert result[x] == pytest.approx([1, 1])


def test_a_model_with_no_solution_sets_no_values():
    x = cp.Variable(2, value=[1, 1])
    with pytest.warns(mi.ConvergenceWarning, match="infeasible"):
        result = mi.minimize(cp.sum_squares(x), [cp.sum(x) >= 3, cp.norm(x) <= 1]).solve()
    assert (result.status, result.value, x.value) == ("no_solution", np.inf, None)
    assert "infeasible" in str(result)


def test_standard_errors_of_a_variable_and_of_an_expression():
    x = cp.Variable(2)
    problem = mi.minimize(E(cp.sum_squares(x - mi.Random(st.norm([5, 7], [1, 3])))))
    result = problem.solve(mi.Auto(stratify=False), seed=0, tol=5e-3)
    root = np.sqrt(result.samples)
    assert result.stderr(x) * root == pytest.approx([1, 3], rel=0.25)
    assert result.stderr(3 * x[0] - x[1]) * root == pytest.approx(np.sqrt(18), rel=0.25)


def noisy_cost(x):
    return mi.minimize(E(cp.square(x - mi.Random(st.norm(1, 2))))), 4.0


def noisy_constraint(x):
    return mi.maximize(3 * x, [x <= E(mi.Random(st.expon(scale=2)))]), 6.0


@pytest.mark.parametrize("model", [noisy_cost, noisy_constraint])
def test_the_interval_covers_the_optimal_value_as_often_as_it_says(model):
    problem, optimum = model(cp.Variable())
    results = [problem.solve(seed=seed, tol=0, max_samples=4000) for seed in range(80)]
    for level, least, most in [(0.95, 70, 80), (0.5, 28, 52)]:
        intervals = [result.value_interval(level) for result in results]
        assert least <= sum(low <= optimum <= high for low, high in intervals) <= most


def test_a_value_that_no_draw_has_measured_is_nan():
    problem, _ = noisy_cost(cp.Variable())
    assert np.isnan(problem.solve(tol=0, time_limit=1e-9).value)


def test_a_problem_without_an_objective_has_no_value():
    x = cp.Variable()
    result = mi.Inclusion(mi.field(x, x - 1)).solve()
    assert result.value is None and result.value_interval() is None


def test_history_converts_to_a_data_frame(mean):
    result = mean[0]
    frame = pd.DataFrame(result.history)
    assert list(frame)[:4] == ["iteration", "samples", "seconds", "residual"]
    assert list(frame)[4:] == ["step", "inertia", "relaxation", "batch", "value", "regret"]
    assert all(frame[name].is_monotonic_increasing for name in list(frame)[:3])
    last = frame.iloc[-1]
    assert (last.iteration, last.samples) == (result.iterations, result.samples)
    assert last.residual == result.residual < frame.residual[0]


def test_the_summary_of_an_exact_and_of_a_sampled_result(projection, mean):
    lines = str(projection[0]).splitlines()
    assert re.fullmatch(r"solved in [\d.]+ s: \d+ iterations?", lines[0])
    assert lines[2::2] == ["  value     1.125", "  share     [0.75, 0.25, 0]"]
    assert lines[3].split() == ["regret", f"{projection[0].regret:.2g}"]
    assert re.search(
        r"draws\n.*tol 0.005.*\n  value +(9|10)\.?\d{0,3} ± 0\.\d+ \(95%\)", str(mean[0])
    )


def test_the_summary_stays_short_for_a_large_model():
    blocks = [cp.Variable((30, 30)) for _ in range(8)]
    text = str(mi.minimize(sum(cp.sum_squares(block - 1) for block in blocks)).solve())
    assert "[1, 1, 1, ..., 1, 1, 1] shape (30, 30)" in text and text.endswith("and 3 more")


def test_a_result_is_pickled_without_its_sampler():
    x, xi = cp.Variable(name="x"), mi.Random(lambda rng, n: rng.normal(3, 1, n))
    problem = mi.minimize(E(cp.square(x - xi)))
    result = problem.solve(seed=0, tol=2e-2)
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result) and copy.stderr("x") == result.stderr(x)
    assert problem.solve(start=copy, seed=1, tol=2e-2)[x] == pytest.approx(3, abs=0.2)


def test_a_saved_result_meets_the_variables_of_another_process_by_name():
    """There, ids are handed out in another order."""

    def build(first_id, second_id):
        x, y = cp.Variable(name="x", var_id=first_id), cp.Variable(name="y", var_id=second_id)
        return mi.Inclusion(mi.field(x, 0 * x) + mi.field(y, 0 * y)), x, y

    problem, x, y = build(10**9, 10**9 + 1)
    saved = pickle.dumps(problem.solve(start={x: 1, y: 2}))
    problem, x, y = build(10**9 + 1, 10**9)
    resumed = problem.solve(start=pickle.loads(saved))
    assert [resumed[x], resumed[y]] == pytest.approx([1, 2])
    with pytest.raises(mi.ModelError, match="`x` is not a variable of this model"):
        pickle.loads(saved)[x]


def test_a_callback_sees_each_iterate():
    x, seen = cp.Variable(name="x"), []
    problem, method = mi.Inclusion(mi.field(x, x - 1)), mi.SFBF(step=0.5)
    problem.solve(method, tol=0, max_iters=3, callback=seen.append)
    assert [state.iteration for state in seen] == [1, 2, 3]
    # The Ys are 1 - 0.75^k / 2, and the output is their running mean.
    means = np.cumsum(1 - 0.75 ** np.arange(3) / 2) / [1, 2, 3]
    assert [state[2 * x] for state in seen] == pytest.approx(2 * means)
    assert seen[0]["x"] == 0.5
