"""Players of one form compile together, to the same game as one by one."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi
from monoincl.atoms import crowds

COUNT = 24
RNG = np.random.default_rng(0)
DATA, LINKS = RNG.uniform(1, 2, (COUNT, 3)), RNG.uniform(0, 1 / COUNT, (COUNT, COUNT))
TABLE = mi.empirical(RNG.uniform(0, 2, (7, COUNT)))


def cournot(x, i, mean):
    return (DATA[i] - 1.5 + mean) @ x[i] + cp.sum_squares(x[i]) - 3 * cp.sum(x[i]), []


def fresh_totals_and_a_curved_price(x, i, mean):
    price = 5 * cp.power(1 + cp.sum(x) / COUNT, -0.5)
    return cp.sum(cp.multiply(DATA[i], cp.power(x[i], 2))) - price * cp.sum(x[i]), []


@functools.cache
def all_costs(x, mean):
    return cp.sum(cp.multiply(x - DATA, x + cp.exp(mean / 9)[None, :]), axis=1)


def entries_of_one_vector_of_costs(x, i, mean):
    return all_costs(x, mean)[i], []


def network(x, i, mean):
    rivals = LINKS[i] @ x[:, 0] + x[(i + 1) % COUNT, 1] / 5
    return cp.quad_form(x[i], np.diag(DATA[i])) + (rivals - 4) * cp.sum(x[i]), []


def kinks_and_constraints(x, i, mean):
    kinks = cp.norm(x[i] - DATA[i]) + cp.max(cp.abs(cp.diff(x[i]))) + cp.huber(x[i, 0], 0.5)
    rows = [cp.sum(x[i]) == 1 + DATA[i, 0], cp.cumsum(x[i]) <= np.array([1, 2, np.inf])]
    return kinks + cp.sum_squares(x[i]) + mean @ x[i], [*rows, cp.abs(x[i, 1]) + x[i, 2] ** 2 <= 2]


def budgets(x, i, mean):
    both = cp.hstack([x[i, :2], 2 * x[i, 2]])
    return cp.sum_squares(both - 2 * DATA[i]), [x[i] + mean / 9 <= DATA[i], cp.cumsum(x[i]) <= 3]


def risk(x, i, mean):
    loss = cp.sum(cp.pos(TABLE[i] - x[i])) * 3
    return mi.cvar(loss, 0.5) + mi.expectation(loss) + mean @ x[i] + cp.sum_squares(x[i]), []


FORMS = [cournot, fresh_totals_and_a_curved_price, entries_of_one_vector_of_costs, network]
FORMS += [kinks_and_constraints, budgets, risk]


@pytest.mark.filterwarnings("ignore::monoincl.MonotonicityWarning")
@pytest.mark.parametrize("form", FORMS)
def test_together_or_one_by_one_the_game_is_the_same(form, monkeypatch):
    x = cp.Variable((COUNT, 3), nonneg=True)
    mean = cp.sum(x, axis=0) / COUNT
    players = [mi.Player(x[i], *form(x, i, mean)) for i in range(COUNT)]
    odd = cp.Variable()
    players.insert(5, mi.Player(odd, (odd - mean[0]) ** 2))
    game = mi.game(players)
    together, program = game.solve(), game.compile()._program
    assert "(and 23 like it)" in str(game.explain())
    monkeypatch.setattr(crowds, "_FEWEST", np.inf)
    game = mi.game(players)
    apart, single = game.solve(), game.compile()._program
    assert "like it" not in str(game.explain())
    assert together[x] == pytest.approx(apart[x], abs=1e-4)
    assert program.costs_at(together.point) == pytest.approx(single.costs_at(apart.point), abs=1e-3)
    for ours, theirs in zip(program.players, single.players, strict=True):
        assert ours.size == theirs.size and list(ours[:3]) == list(theirs[:3])
    for constraint in (each for player in players for each in player.constraints):
        assert together[constraint] == pytest.approx(apart[constraint], abs=1e-3)


def test_a_total_of_many_variables_with_parameters_and_draws():
    count, level = 400, cp.Parameter(value=10.0)
    q = [cp.Variable(nonneg=True) for _ in range(count)]
    noise, price = mi.Random(st.uniform(-1, 2)), level - cp.sum(cp.hstack(q)) / count
    game = mi.game([mi.Player(v, v**2 - mi.expectation((price + noise) * v)) for v in q])
    for value in (10.0, 20.0):
        level.value = value
        assert game.solve(seed=0)[q[7]] == pytest.approx(value / (3 + 1 / count), rel=1e-2)
    assert game.compile()._program.certain.jacobian(np.ones(count)).nnz < 10 * count


def test_a_mistake_is_told_in_the_words_of_the_player_who_made_it():
    x, weights = cp.Variable(COUNT, name="x", bounds=[0, 1]), np.ones(COUNT)
    weights[17] = -1
    with pytest.raises(mi.ModelError, match=r"x\[17\].*not convex in its own"):
        mi.game([mi.Player(x[i], weights[i] * x[i] * cp.sum(x)) for i in range(COUNT)]).solve()
    weights[17] = np.nan
    with pytest.raises(mi.ModelError, match="NaN"):
        mi.game([mi.Player(x[i], (x[i] - weights[i]) ** 2) for i in range(COUNT)]).solve()
