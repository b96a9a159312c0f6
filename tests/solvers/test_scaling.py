"""The user's units change neither the answer nor, by much, the work."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi
from tests.solvers import planted
from tests.solvers.gallery import GALLERY, built


@pytest.mark.parametrize("name", GALLERY)
def test_gallery_agrees_with_clarabel_in_any_units(name):
    reference = built(name, 8).solve(solver="CLARABEL")
    plain = mi.from_cvxpy(built(name, 8)).solve()
    assert plain.value == pytest.approx(reference, rel=1e-5)
    for change in (
        {"cost": 1e6},
        {"cost": 1e-6, "row": 1e6},
        {"unit": 1e6},
        {"unit": 1e-6, "row": 1e-6},
    ):
        result = mi.from_cvxpy(built(name, 8, **change)).solve()
        assert result.value / change.get("cost", 1) == pytest.approx(reference, rel=1e-5)
        assert result.iterations <= 2 * plain.iterations


@pytest.mark.parametrize("method", [mi.Auto(), mi.Auto(newton=False)], ids=["auto", "first order"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_one_row_or_one_variable_in_other_units(factor, method):
    program, factors = planted.solvable(0, rank=5), np.where(np.arange(12) == 4, factor, 1.0)
    plain = program.solve(method=method)[0]
    for change in ({"rows": factors}, {"units": factors}):
        result, x = program.solve(method=method, **change)
        assert program.error(x) < 1e-5 and result.iterations <= 2 * plain.iterations


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_scales_that_only_a_nonlinear_term_shows(unit):
    x, w = cp.Variable(), cp.Variable(2)
    cases = [
        (mi.minimize(x / unit - cp.log(x)), x, 1.0),
        (mi.minimize((x / unit) ** 4 / 4 - 8 * x / unit), x, 2.0),
        (mi.minimize(-cp.sum(w), [cp.sum((w / unit) ** 4) <= 2]), w, [1.0, 1.0]),
    ]
    for problem, variable, answer in cases:
        result = problem.solve()
        assert result[variable] / unit == pytest.approx(answer, rel=1e-5)
        assert result.iterations <= 40


def test_a_term_that_is_infinite_at_the_start_does_not_set_the_units():
    x = cp.Variable(4)
    objective = cp.sum_squares(x - [0.13, -0.13, 0.64, 0.1]) + cp.sum(cp.inv_pos(cp.sqrt(x)))
    reference = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    assert mi.minimize(objective).solve().value == pytest.approx(reference, rel=1e-6)
