"""The markets of the scripts, against what else is known of them."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi
from models import capacity_market, cournot


def test_the_paper_s_cournot_market_with_adaptive_output(monkeypatch):
    """Its smoothing lets output pass capacity, at a quadratic price."""
    table = mi.empirical(np.random.default_rng(0).uniform(-5, 0, (100, cournot.FIRMS)))
    monkeypatch.setattr(mi, "Random", lambda *law, **options: table)
    paper = cournot.build()
    x, y = (
        cp.Variable(cournot.FIRMS, bounds=[0, cournot.MOST]),
        mi.Adaptive(cournot.FIRMS, nonneg=True),
    )
    price, firms = paper.d - paper.r * cp.sum(x), []
    for i in range(cournot.FIRMS):
        later = paper.h[i] * y[i] + cp.pos(y[i] - x[i]) ** 2 / (2 * paper.eps)
        now = paper.b[i] / 2 * x[i] ** 2 + (paper.a[i] - price) * x[i]
        firms.append(mi.Player([x[i], y[i]], now + mi.expectation(later)))
    ours, theirs = mi.game(firms).solve(), paper.problem.solve()
    assert ours[x] == pytest.approx(theirs[paper.x], abs=1e-5) and ours[x].max() > 0.1


def test_neutral_price_takers_build_what_a_planner_would():
    rng, m = np.random.default_rng(0), capacity_market
    choke, wind = m.CHOKE.rvs(40, rng), m.WIND.rvs(40, rng)
    market = m.build(0.0, np.column_stack([choke, wind]))
    x, y = cp.Variable(3, nonneg=True), cp.Variable((40, 3), nonneg=True)
    sold, shares = cp.sum(y, axis=1), np.column_stack([np.ones((40, 2)), wind])
    surplus = cp.mean(cp.multiply(choke, sold) - m.SLOPE / 2 * sold**2 - y @ m.FUEL)
    welfare = cp.Maximize(surplus - m.BUILDING @ x - m.SITES / 2 @ x**2)
    cp.Problem(welfare, [y <= shares @ cp.diag(x)]).solve("CLARABEL")
    assert market.problem.solve()[market.capacity] == pytest.approx(x.value, rel=1e-4)
