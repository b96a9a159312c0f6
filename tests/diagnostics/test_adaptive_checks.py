"""`verify` and `explain` on models with adaptive variables."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi


def market(a, caution):
    building, fuel = cp.Parameter(value=10.0), cp.Parameter(value=20.0)
    x, y = cp.Variable(2, nonneg=True), mi.Adaptive(2, nonneg=True, name="y")
    price, firms = mi.Adaptive(bounds=[0, 500], name="price"), []
    for i in range(2):
        loss = (fuel + 5 * i - price) * y[i]
        later = (1 - caution) * mi.expectation(loss) + caution * mi.cvar(loss, 0.5)
        firms.append(
            mi.Player([x[i], y[i]], building * x[i] + x[i] ** 2 / 9 + later, [y[i] <= x[i]])
        )
    return mi.game(firms, clearing={price: cp.sum(y) - a + price}), building, fuel


@pytest.mark.parametrize(("sampled", "caution"), [(False, 0), (False, 0.5), (True, 0)])
def test_a_mistake_in_either_stage_is_found(sampled, caution):
    a = mi.Random(st.uniform(60, 100)) if sampled else mi.empirical(np.linspace(62, 158, 25))
    game, building, fuel = market(a, caution)
    result = game.solve(seed=0)
    assert mi.verify(game, result, samples=1600).ok
    for parameter, wrong in ((building, 20.0), (fuel, 21.0)):
        right, parameter.value = parameter.value, wrong
        report = mi.verify(game, result, samples=1600)
        assert report.conclusive and not report.ok
        parameter.value = right
    how = "written out over 25 scenarios" if not sampled and not caution else "solved for in each"
    assert f"Adaptive: y (2,), price; {how}" in game.explain()


def test_tied_draws_and_an_answer_without_choices():
    a, y = mi.empirical(np.linspace(62, 158, 25)), mi.Adaptive(nonneg=True)
    problem = mi.minimize(mi.expectation(y**2 / 2 - a * y), [mi.expectation(y) <= 18])
    assert mi.verify(problem, problem.solve()).ok
    assert not mi.verify(problem, {}).conclusive
