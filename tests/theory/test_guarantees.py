"""Schedules, presets and verdicts against the paper's inequalities, worked by hand."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi
from monoincl import theory

X = cp.Variable(2)
NOISE = mi.expectation(mi.Random(lambda rng, n: rng.standard_normal((n, 2))))
# L = 5 in both. μ is 3, and then 0.
STRONG = mi.Inclusion(mi.field(X, np.array([[3, 4], [-4, 3]]) @ X - 1 + NOISE))
ROTATION = mi.Inclusion(mi.field(X, np.array([[0, 5], [-5, 0]]) @ X - 1 + NOISE))
SUMMABLE = theory.polynomial(1.5)
PRESETS = ["almost_sure", "longer_step", "gap_rate", "linear_rate"]


def test_schedules():
    assert [theory.constant(7)(k) for k in (1, 99)] == [7, 7]
    assert [theory.polynomial(1.1, 1 / 82)(k) for k in (1, 400, 2000)] == [1, 8, 52]
    assert [theory.geometric(1.5, 2)(k) for k in (1, 2, 3)] == [3, 4, 6]
    assert theory.polynomial(2).total(100) == 100 * 101 * 201 / 6
    assert 1 <= theory.polynomial(1).total(10**9) / (10**9 * (10**9 + 1) / 2) < 1 + 1e-8
    with pytest.raises(mi.ModelError, match="1 / p"):
        theory.geometric(0.9)


@pytest.mark.parametrize("inertia", [0, 0.1, 0.9])
@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_is_covered_by_its_theorem(name, inertia):
    method = getattr(theory, name)(STRONG, inertia=inertia)
    assert name in theory.guarantees(STRONG, method).covered


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_solves_an_exact_model_and_samples_no_table(name):
    rows = np.random.default_rng(0).standard_normal((20, 2))
    problem = mi.minimize(mi.expectation(cp.sum_squares(X - mi.empirical(rows))))
    result = problem.solve(getattr(theory, name)(problem), tol=1e-3)
    assert result.samples == 0
    np.testing.assert_allclose(result[X], rows.mean(axis=0), rtol=5e-3)


def test_the_linear_preset_meets_the_papers_three_bounds_on_the_step():
    method, widened = theory.linear_rate(STRONG, inertia=0.2), np.sqrt(25.5)
    a = 3 / (widened + 3)  # the paper's advice
    assert method.step == pytest.approx(a / 6) == pytest.approx((1 - a) / (2 * widened))
    rho = (3 - a) * 0.64 / (2 * (0.08 - 0.1 + 1) * (1 + widened * method.step))
    assert method.relaxation == pytest.approx(rho)


def test_strong_monotonicity_in_T_gives_the_linear_rate():
    with pytest.raises(mi.ModelError, match="strongly monotone"):
        theory.linear_rate(ROTATION)
    T = mi.subdifferential(cp.sum_squares(X) + cp.norm1(X), via="resolvent")
    problem = mi.Inclusion(mi.linear(X, [[0, 5], [-5, 0]], [6, 3]) + T)
    assert problem.compile().strong_monotonicity == pytest.approx(2)
    method = theory.linear_rate(problem)
    bounds, answer = theory.bounds(problem, method), np.array([0, -1.0])
    result = problem.solve(method, tol=0, max_iters=bounds.iterations(1e-12))
    assert np.sum((result[X] - answer) ** 2) <= 1e-12


@pytest.mark.parametrize(
    ("parameters", "covered", "name", "failure"),
    [
        ({"step": 0.05}, PRESETS[1:], "almost_sure", "λL < 1/4, but λL = 0.25"),
        ({"step": 0.07}, PRESETS[1:3], "linear_rate", "λ ≤ 1/(2(L̃+μ)) = 0.06211"),
        ({"step": 0.1}, [], "gap_rate", "λL < 1/2, but λL = 0.5"),
        ({"relaxation": 1.1}, PRESETS[1:], "almost_sure", "= 1.042, but ρ = 1.1"),
        ({"relaxation": 1.25}, ["gap_rate"], "longer_step", "= 1.25, but ρ = 1.25"),
        ({"inertia": 0.5}, [], "gap_rate", "= 0.3125, but ρ = 1"),
        ({"batch": 100}, [], "almost_sure", "does not grow"),
        ({"batch": lambda k: k}, ["linear_rate"], "gap_rate", "grows like k^1"),
        ({"batch": lambda k: min(k**2, 10**6)}, [], "linear_rate", "a batch that grows"),
        ({"step": lambda k: 0.04 / k**0.5}, [], "almost_sure", "positive limit"),
        ({"inertia": lambda k: 0.1 / k, "relaxation": 0.1}, [], "gap_rate", "never falls"),
        ({"inertia": lambda k: (k - 1) / (k + 2)}, [], "almost_sure", "limit is below 1"),
        ({"relaxation": lambda k: 1 / k}, [], "almost_sure", "fixed share"),
    ],
)
def test_the_inequality_that_fails_is_named(parameters, covered, name, failure):
    report = theory.guarantees(STRONG, mi.RISFBF(**{"step": 0.04, "batch": SUMMABLE} | parameters))
    assert report.covered == covered
    assert failure in " ".join(report[name].failures) and failure in repr(report)


def test_the_papers_own_schedules_are_covered():
    def inertia(k):
        return 0.85 * (1 - 1 / (k + 1))

    def relaxation(k):
        return 3 * 0.15**2 / (2 * (2 * inertia(k) ** 2 - inertia(k) + 1) * 1.25)

    method = mi.RISFBF(0.05, inertia, relaxation, lambda k: int(k**1.01))
    assert theory.guarantees(ROTATION, method).covered == ["gap_rate"]
    assert theory.guarantees(STRONG, mi.SFBF(0.04, lambda k: 2**k)).covered == PRESETS


def test_nothing_covers_an_operator_that_is_not_monotone():
    report = theory.guarantees(mi.Inclusion(mi.linear(X, np.diag([1, -0.1]))), mi.SFBF(0.01))
    assert not report and "monotone" in report["almost_sure"].failures[0]


def test_other_methods_are_refused():
    with pytest.raises(mi.ModelError, match="theorems are about"):
        theory.guarantees(STRONG, mi.SA())
    with pytest.raises(mi.ModelError, match="μ > 0"):
        theory.bounds(ROTATION, mi.SFBF())


@pytest.mark.parametrize(
    "batch",
    [
        theory.geometric(1.01),
        theory.geometric(2.5),
        theory.polynomial(0.5),
        theory.polynomial(2, 3),
    ],
)
def test_the_closed_forms_bound_the_papers_recursion(batch):
    method = theory.linear_rate(STRONG, batch=batch)
    bounds, step = theory.bounds(STRONG, method, distance=2, noise=3), method.step
    a, b, damping = 6 * step, step / 3, 1 + np.sqrt(25.5) * step
    q = 1 - method.relaxation * (1 - b) * step * 3
    B = (3 - a) / damping * 9 * (1 + 2 * (3 - a) * step**2 / damping)
    assert bounds.contraction == pytest.approx(q)
    h = 0.9 * 4
    for k in range(1, 400):
        h = q * h + B / (batch(k) if k < 30 or batch.growth < 2 else 2.5**k)
        assert 2 / 0.9 * h <= bounds.error(k)
    assert bounds.error(k) < 5 * 2 / 0.9 * h

    count = bounds.iterations(1.001 * bounds.error(30))
    assert bounds.error(count) <= 1.001 * bounds.error(30) < bounds.error(count - 1)
    assert bounds.draws(1.001 * bounds.error(30)) == 2 * sum(map(batch, range(1, count + 1)))


def test_the_default_distance_and_noise_are_safe():
    bounds = theory.bounds(STRONG, theory.linear_rate(STRONG), start={X: [5, 5]})
    distance = np.linalg.norm(np.linalg.solve([[3, 4], [-4, 3]], [1, 1]) - 5)
    assert distance <= bounds.distance < 3 * distance
    assert bounds.noise == pytest.approx(np.sqrt(2), rel=0.2)
    assert bounds.draws(1e-6) / bounds.draws(1e-4) == pytest.approx(100, rel=0.15)
