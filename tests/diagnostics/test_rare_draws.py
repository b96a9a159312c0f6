"""Checks of a plan where rare rows or overflowing draws decide the value."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi
from monoincl.bridge.reference import values

E = mi.expectation
RARE = 1e-6

# Each has the mean x² + 1 - x.
INTEGRANDS = {
    "sum": lambda x, usual, rare: usual * x**2 + rare / RARE * (1 - x),
    "scaled": lambda x, usual, rare: (2 * usual * x**2 - 2 * rare / RARE * (x - 1)) / 2,
    "stacked": lambda x, usual, rare: (
        np.array([1, 1 / RARE]) @ cp.hstack([usual * x**2, rare * (1 - x)])
    ),
}


@pytest.mark.parametrize("integrand", INTEGRANDS.values(), ids=INTEGRANDS)
def test_a_rare_row_counts_beside_a_sampled_law(integrand):
    x, rare = cp.Variable(bounds=[0, 1]), mi.empirical([0.0, 1], weights=[1 - RARE, RARE])
    problem = mi.minimize(E(integrand(x, mi.Random(st.uniform(0.9, 0.2)), rare)))
    assert mi.verify(problem, {x: 0.5}, samples=2000).ok
    wrong = mi.verify(problem, {x: 0.0}, samples=2000)
    assert wrong.conclusive and not wrong.ok
    assert problem.assess({x: 0.5}, seed=0).value == pytest.approx(0.75, abs=1e-3)


def test_a_rare_row_counts_beside_a_player_who_adapts():
    x, rare = cp.Variable(bounds=[0, 1]), mi.empirical([0.0, 1], weights=[1 - RARE, RARE])
    y, usual = mi.Adaptive(), mi.Random(st.uniform(0.9, 0.2))

    def game(price):
        leader = mi.Player(x, E(x**2 - x * y + price * (1 - x)) + x)
        return mi.game([leader, mi.Player(y, E(cp.square(y - usual)))])

    right, wrong = game(1.0).solve(seed=0), game(0.0).solve(seed=0)
    assert right[x] == pytest.approx(0.5, abs=1e-2)
    assert mi.verify(game(rare / RARE), right, samples=400).ok
    assert not mi.verify(game(rare / RARE), wrong, samples=400).ok


def test_an_overflow_ends_the_check(monkeypatch):
    monkeypatch.delattr(values, "approx_fprime")  # an evaluation for each draw takes hours
    x = cp.Variable()
    problem = mi.minimize(E(cp.exp(-x * mi.Random(st.norm(4.5, 1)))))
    assert not mi.verify(problem, {x: 2775.0}).ok


def test_an_overflow_spoils_only_its_own_slope():
    x, at = cp.Variable(3), np.array([1.0, 800.0, 800.0])
    with np.errstate(all="ignore"):
        slopes = values.gradient(cp.exp(x), np.array([2.0, 0, 1]), values.Point({x.id: at}))[x.id]
    assert slopes[:2] == pytest.approx([2 * np.e, 0], rel=1e-4) and not np.isfinite(slopes[2])
