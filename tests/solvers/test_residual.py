"""Models on which a careless stopping rule calls a wrong answer solved."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi
from tests.solvers import planted

FIRST_ORDER = mi.Auto(newton=False)


def solved(objective, constraints=(), **options):
    result = mi.minimize(objective, constraints).solve(**options)
    assert result.status == "solved" and result.residual <= result.tol
    return result


def by_clarabel(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


@pytest.mark.parametrize("rank", [0, 5])
@pytest.mark.parametrize(
    "kind", [{}, {"degenerate": True}, {"decades": 6}, {"far": 1e9}, {"far": 1e20}], ids=str
)
def test_planted_programs_in_wild_units(kind, rank):
    for seed in range(4):
        program, rng = planted.solvable(seed, rank=rank, **kind), np.random.default_rng(seed)
        result, x = program.solve(*(10 ** rng.uniform(-6, 6, size) for size in ((), 12, 12)))
        assert result.status == "solved" and program.error(x) < 1e-6


@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
def test_a_small_entry_beside_a_huge_one(big):
    x, y = cp.Variable(), cp.Variable()
    for constraints in ([], [x + y <= 10 * big, x - y <= 10 * big]):
        result = solved((x - big) ** 2 + cp.exp(y) - 2 * y, constraints)
        assert [result[x], result[y]] == pytest.approx([big, np.log(2)], rel=1e-5)


@pytest.mark.parametrize("big", [1e6, 1e9])
def test_huge_penalties_and_costs(big):
    w, z = cp.Variable(2), cp.Variable(nonneg=True)
    for penalty in (cp.square, cp.abs):
        result = solved(cp.sum_squares(w - [1, 2]) + big * penalty(cp.sum(w) - 1))
        assert result[w] == pytest.approx([0, 1], abs=1e-5)
    result = solved(w @ [1, 2] + big * z, [w >= 0, cp.sum(w) + z >= 1, w[0] - w[1] <= 0.5])
    assert result[w] == pytest.approx([0.75, 0.25], abs=1e-5)


def test_a_tiny_answer_beside_an_ordinary_limit():
    w = cp.Variable(2)
    result = solved(cp.sum_squares(w - [1e-9, 2e-9]), [cp.sum(w) <= 1e-9, w[0] - w[1] <= 5])
    assert result[w] * 1e9 == pytest.approx([0, 1], abs=1e-5)


@pytest.mark.parametrize("level", [4e3, 1e6])
def test_a_common_level_does_not_hide_a_wrong_value(level):
    rng = np.random.default_rng(0)
    series, places = np.cumsum(rng.normal(size=300)), 20 * rng.normal(size=(10, 2))
    x, center = cp.Variable(300), cp.Variable((1, 2))

    def trend(level):
        return cp.sum_squares(x - series - level) / 2 + 500 * cp.norm1(cp.diff(x, 2))

    def radius(level):
        return cp.max(cp.norm(places + level - center, axis=1))

    for objective in (trend, radius):
        assert solved(objective(level)).value == pytest.approx(by_clarabel(objective(0)), rel=1e-4)


def test_ill_conditioned_least_squares():
    years, c = np.arange(2000, 2020.0), cp.Variable(3)
    values = np.random.default_rng(0).normal(size=20)
    fit = np.polyval(np.polyfit(years - 2010, values, 2), years - 2010)
    result = solved(cp.sum_squares(np.vander(years, 3) @ c - values))
    assert np.vander(years, 3) @ result[c] == pytest.approx(fit, abs=1e-3)


def test_data_with_negligible_tails():
    t, plan, x = (
        np.linspace(0, 1, 30),
        cp.Variable((30, 30), nonneg=True),
        cp.Variable(30, nonneg=True),
    )
    distances = (t[:, None] - t) ** 2
    a, b = np.exp(-((t - 0.3) ** 2) / 0.002), np.exp(-((t - 0.6) ** 2) / 0.005)
    marginals = [cp.sum(plan, axis=0) == a / a.sum(), cp.sum(plan, axis=1) == b / b.sum()]
    blurred = cp.norm1(np.exp(-distances / 0.002) @ x - b) + 0.01 * cp.sum(x)
    for model in ((cp.sum(cp.multiply(distances, plan)), marginals), (blurred, [])):
        assert solved(*model).value == pytest.approx(by_clarabel(*model), rel=1e-5)


@pytest.mark.parametrize("center", [0.0, 1.0])
def test_a_flat_minimum(center):
    x = cp.Variable()
    assert solved((x - center) ** 4, start={x: 3.0})[x] == pytest.approx(center, abs=1e-4)


def test_first_order_steps_solve_a_game_whose_value_is_zero():
    x, y = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    payoff = np.array([[0, 1, -2], [-1, 0, 3], [2, -3, 0]])
    game = mi.saddle(x @ (payoff @ y), [x], [y], [cp.sum(x) == 1, cp.sum(y) == 1])
    assert game.solve(FIRST_ORDER)[x] == pytest.approx(np.array([3, 2, 1]) / 6, abs=1e-5)


@pytest.mark.parametrize("function", [cp.inv_pos, lambda x: -cp.log(x), lambda x: -cp.sqrt(x)])
def test_an_infimum_at_infinity_is_not_solved(function):
    with pytest.warns(mi.ConvergenceWarning):
        assert mi.minimize(function(cp.Variable())).solve(max_iters=600).status != "solved"
