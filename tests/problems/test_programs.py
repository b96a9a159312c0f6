"""`minimize`, `maximize`, `from_cvxpy` and ``cp.Problem.solve(method="monoincl")``."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st
from numpy.testing import assert_allclose

import monoincl as mi

unsolved = pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_cvxpys_solve_sets_what_clarabel_sets(sense):
    x = cp.Variable(3, nonneg=True)
    cost = cp.log_sum_exp(x) + cp.sum_squares(x - [1, -2, 3])
    limits = [cp.sum(x) == 2, cp.norm(x) <= 1.7]
    problem = cp.Problem(sense(cost if sense is cp.Minimize else -cost), limits)

    def outcome(**options):
        returned = problem.solve(**options)
        assert problem.status == cp.OPTIMAL and returned == problem.value
        return [returned, *x.value, *(limit.dual_value for limit in limits)]

    assert_allclose(outcome(method="monoincl"), outcome(solver=cp.CLARABEL), atol=1e-3)


def test_a_linear_cost_on_the_simplex_prices_its_equality():
    x = cp.Variable(2, nonneg=True)
    total = cp.sum(x) == 1
    result = mi.minimize(x[0] + 2 * x[1], [total]).solve()
    assert_allclose([result.value, result[total], total.dual_value], [1, -1, -1], atol=1e-6)


def test_maximize_reports_the_greatest_value():
    x = cp.Variable(2)
    result = mi.maximize(cp.sum(cp.log(x)) + 1, [cp.sum(x) <= 4]).solve()
    assert result.value == pytest.approx(1 + np.log(4))


@pytest.mark.parametrize("warm_start", [True, False])
def test_cvxpys_solve_follows_a_parameter(warm_start):
    x, center = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x - center) / 2 + cp.abs(x)), [x >= 1])
    for center.value, wanted in ((3, 2), (0, 1)):
        problem.solve(method="monoincl", warm_start=warm_start)
        assert x.value == pytest.approx(wanted)


def test_cvxpys_solve_takes_expectations_and_our_options():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(mi.expectation(cp.square(x - mi.Random(st.norm(3, 2))))))
    first, again = (problem.solve(method="monoincl", seed=1) for _ in range(2))
    assert first == again == pytest.approx(4, rel=0.03) and x.value == pytest.approx(3, rel=0.02)


@unsolved
@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("kind", ["crossed", "clashing", "free"])
def test_statuses_and_values_without_a_solution_are_cvxpys(sense, kind):
    x = cp.Variable(2)
    limits = {"crossed": [x >= 1, x <= 0], "clashing": [x >= 1, cp.sum(x) <= 0], "free": []}[kind]
    ours, theirs = (cp.Problem(sense(cp.sum(x)), limits) for _ in range(2))
    theirs.solve(solver=cp.CLARABEL)
    x.value = np.ones(2)
    ours.solve(method="monoincl")
    assert (ours.status, ours.value, x.value) == (theirs.status, theirs.value, None)


def test_a_limit_is_not_called_optimal():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.exp(x) - 5 * x))
    with pytest.warns(mi.ConvergenceWarning):
        problem.solve(method="monoincl", algorithm=mi.SFBF(step=1e-3), max_iters=2)
    assert problem.status == cp.USER_LIMIT


def test_a_solved_problem_can_be_freed():
    problem = cp.Problem(cp.Minimize(cp.square(cp.Variable() - 1)))
    problem.solve(method="monoincl")
    watcher = weakref.ref(problem)
    del problem
    gc.collect()
    assert watcher() is None


x, y = cp.Variable(name="x"), cp.Variable(name="y")
MISTAKES = {
    "curvature of `x * y` is unknown": lambda: mi.minimize(cp.square(x) + x * y),
    "`log(y)` is concave": lambda: mi.minimize(cp.square(x) + cp.log(y)),
    "must be concave": lambda: mi.maximize(cp.abs(x)),
    "`abs(x)` is convex": lambda: mi.minimize(x, [cp.abs(x) >= 1]).solve(),
    "`n` is declared integer": lambda: mi.minimize(cp.Variable(integer=True, name="n")),
    "`c` is declared complex": lambda: mi.minimize(cp.abs(cp.Variable(complex=True, name="c"))),
    "Leave out cp.Minimize": lambda: mi.minimize(cp.Minimize(x)),
    "takes a cp.Problem": lambda: mi.from_cvxpy(x),
    "no option `eps`": lambda: cp.Problem(cp.Minimize(x**2)).solve(method="monoincl", eps=1),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_mistakes(cause):
    with pytest.raises(mi.ModelError) as error:
        MISTAKES[cause]()
    assert cause in str(error.value)
