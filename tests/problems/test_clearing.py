"""Prices that clear markets."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi


def price_takers(price):
    q = cp.Variable(2, nonneg=True)
    return q, [mi.Player(q[i], q[i] ** 2 + (10 * i + 10 - price) * q[i]) for i in range(2)]


@pytest.mark.parametrize(
    ("bounds", "expected"), [([0, None], 57.5), ([0, 40], 40), ([70, None], 70)]
)
def test_supply_meets_demand_unless_a_cap_or_a_floor_holds_the_price(bounds, expected):
    price = cp.Variable(bounds=bounds)
    q, firms = price_takers(price)
    market = mi.game(firms, clearing={price: cp.sum(q) - (100 - price)})
    result = market.solve()
    assert result[price] == pytest.approx(expected, rel=1e-5)
    assert result[q] == pytest.approx((expected - np.array([10, 20])) / 2, rel=1e-5)
    assert mi.verify(market, result).ok
    assert not mi.verify(market, {price: 55.0, q: [22.5, 17.5]}).ok


def test_a_price_has_exactly_one_owner():
    price = cp.Variable(name="price")
    q, firms = price_takers(price)
    with pytest.raises(mi.ModelError, match="`price` is owned by no player.*clearing="):
        mi.game(firms)
    with pytest.raises(mi.ModelError, match="`price` is in `clearing`"):
        mi.game([*firms, mi.Player(price, price**2)], clearing={price: cp.sum(q) - 1})
    with pytest.raises(mi.ModelError, match="as a dict"):
        mi.game(firms, clearing=[cp.sum(q) == 1])
