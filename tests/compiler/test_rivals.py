"""A player's constraint need only be convex in that player's variables."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi

pytestmark = pytest.mark.filterwarnings("ignore::monoincl.MonotonicityWarning")


def test_an_exchange_economy_with_budgets():
    """Cobb-Douglas traders spend fixed shares of their wealth. The first good is the numeraire."""
    shares, owned = np.array([[0.3, 0.7], [0.6, 0.4]]), np.array([[1.0, 0.0], [0.0, 2.0]])
    x, second = cp.Variable((2, 2), nonneg=True), cp.Variable(nonneg=True)
    p = cp.hstack([1.0, second])
    traders = [
        mi.Player(x[i], -shares[i] @ cp.log(x[i]), [p @ x[i] <= p @ owned[i]]) for i in range(2)
    ]
    economy = mi.game(traders, clearing={second: 2 - cp.sum(x[:, 1])})
    result = economy.solve()
    prices = np.array([1, 0.7 / 1.2])
    assert result[second] == pytest.approx(prices[1], rel=1e-4)
    assert result[x] == pytest.approx(shares * (owned @ prices)[:, None] / prices, rel=1e-4)
    assert mi.verify(economy, result).ok


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        (lambda x, r: x <= cp.abs(r - 6), 4),
        (lambda x, r: x <= r**2, 4),
        (lambda x, r: cp.abs(r * x - 1) + cp.abs(x) <= 8, 3),
        (lambda x, r: r * cp.square(x) <= 18, 3),
        (lambda x, r: r * cp.abs(x) <= 6, 3),
        (lambda x, r: r * x == 5, 2.5),
        (lambda x, r: cp.SOC(r + 3, cp.hstack([r * x, 3])), 2),
    ],
)
def test_a_rival_s_decision_is_data(limit, expected):
    z = cp.Variable(2, nonneg=True)
    first = mi.Player(z[0], (z[0] - 10) ** 2, [limit(z[0], z[1])])
    result = mi.game([first, mi.Player(z[1], (z[1] - 2) ** 2)]).solve()
    assert result[z] == pytest.approx([expected, 2], rel=1e-4)


def test_what_is_not_convex_in_one_s_own_variables_is_refused():
    x, r = cp.Variable(name="x"), cp.Variable(name="r")
    rival = mi.Player(r, (r - 2) ** 2)
    with pytest.raises(mi.ModelError, match="must be concave"):
        mi.game([mi.Player(x, x**2, [r <= x**2]), rival]).solve()
    with pytest.raises(mi.ModelError, match="If `r` is never negative"):
        mi.game([mi.Player(x, x**2, [r * x**2 <= 1]), rival]).solve()
    with pytest.raises(mi.ModelError, match="not DCP"):
        mi.game([mi.Player(x, x**2), rival], shared=[r * x <= 1]).solve()
