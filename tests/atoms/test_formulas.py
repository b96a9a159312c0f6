"""Atoms from SymPy formulas, against hand-derived facts, CVXPY's own atoms and SciPy."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st
import sympy
from scipy import optimize
from sympy import Abs, Max, cos, cosh, erf, exp, log, sin, sqrt

import monoincl as mi

t = sympy.Symbol("t")
INF = np.inf
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(10, 3)), RNG.normal(size=10)

FACTS = [
    (log(cosh(t)), "convex", (-INF, INF), 1),
    (log(1 + exp(t)), "convex", (-INF, INF), 0.25),
    (sqrt(1 + 4 * t**2), "convex", (-INF, INF), 4),
    (t**2 / 2 + cos(t), "convex", (-INF, INF), 2),
    (t**4, "convex", (-INF, INF), INF),
    (t * log(t) + (1 - t) * log(1 - t), "convex", (0, 1), INF),
    (1 / t, "convex", (0, INF), INF),
    (t / (3 - t), "convex", (-INF, 3), INF),
    (1 / (2 - t**2), "convex", (-(2**0.5), 2**0.5), INF),
    (log(t - 3), "concave", (3, INF), INF),
    (1 - exp(-t), "concave", (-INF, INF), INF),
    (Abs(t - 1) + t**2, "convex", (-INF, INF), INF),
    (t**2 - Abs(t - 1), "unknown", (-INF, INF), INF),
    (sympy.Piecewise((t**2, t < 1), (t**2 + 1, True)), "unknown", (-INF, INF), 2),
    (sin(t), "unknown", (-INF, INF), 1),
    (t**2 + exp(-1e6 * (t - 30) ** 2), "unknown", (-INF, INF), 2e6),
]


@pytest.mark.parametrize(("formula", "curvature", "domain", "lipschitz"), FACTS, ids=str)
def test_what_is_derived(formula, curvature, domain, lipschitz):
    phi = mi.symbolic(formula, t)
    assert (phi.curvature, phi.domain) == (curvature, pytest.approx(domain))
    assert phi.lipschitz == pytest.approx(lipschitz, rel=1e-5)


def test_the_derivative_is_in_the_users_symbol():
    assert mi.symbolic(log(cosh(t)), t).derivative == sympy.tanh(t)


def test_a_domain_from_the_symbol_or_the_keyword():
    s = sympy.Symbol("s", positive=True)
    assert mi.symbolic(t**3, t).curvature == "unknown"
    assert mi.symbolic(s**3, s).curvature == "convex"
    assert mi.symbolic(1 / t, t, domain=(None, 0)).curvature == "concave"


TWINS = {
    "logistic": (log(1 + exp(t)), cp.logistic),
    "entropy": (t * log(t), lambda e: -cp.entr(e)),
    "barrier": (-log(t), lambda e: -cp.log(e)),
    "two barriers": (-log(1 - (t / 3) ** 2), lambda e: -cp.log(1 - e / 3) - cp.log(1 + e / 3)),
    "poles at irrational ends": (
        1 / (8 - t**2),
        lambda e: (cp.inv_pos(8**0.5 - e) + cp.inv_pos(8**0.5 + e)) / 32**0.5,
    ),
    "inverse": (1 / t, cp.inv_pos),
    "root": (-sqrt(t), lambda e: -cp.sqrt(e)),
    "kinks": (Max(-t, 0, 2 * t - 1) + t**2 / 8, lambda e: cp.maximum(-e, 0, 2 * e - 1) + e**2 / 8),
}
USES = {
    "own block": lambda f, x: (cp.sum(f(x)) + cp.sum_squares(x - A[0]), []),
    "affine map": lambda f, x: (cp.sum(f(A @ x + 1)) + cp.sum_squares(x - A[0]), []),
    "constraint": lambda f, x: (cp.sum_squares(x - 2), [cp.sum(f(x) - f(np.ones(3))) <= -0.03]),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("name", TWINS)
def test_it_solves_as_cvxpys_own_atom_does(name, use):
    (formula, twin), x = TWINS[name], cp.Variable(3)
    cost, constraints = USES[use](twin, x)
    wanted = cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL), x.value
    result = mi.minimize(*USES[use](mi.symbolic(formula, t), x)).solve()
    assert result.value == pytest.approx(wanted[0], rel=1e-5, abs=1e-6)
    assert result[x] == pytest.approx(wanted[1], abs=1e-3)


def test_a_probit_regression_over_a_table():
    x, phi = cp.Variable(3), mi.symbolic(-log((1 + erf(t / sqrt(2))) / 2), t)
    signs = np.resize([1, -1], 10)
    row, label = mi.empirical(A, signs)
    result = mi.minimize(mi.expectation(phi(label * (row @ x)))).solve()
    wanted = optimize.minimize(lambda v: -st.norm.logcdf(signs * (A @ v)).mean(), np.zeros(3))
    assert result.value == pytest.approx(wanted.fun)
    assert phi([-8, -50]).value == pytest.approx(-st.norm.logcdf([-8, -50]), rel=1e-12)


def test_under_a_sampler():
    x, phi = cp.Variable(), mi.symbolic(log(cosh(t)), t)
    result = mi.minimize(mi.expectation(phi(x - mi.Random(st.norm(2, 1))))).solve(seed=0, tol=1e-2)
    assert result[x] == pytest.approx(2, abs=0.05)


def test_in_a_field_any_formula_will_do():
    x, phi = cp.Variable(), mi.symbolic(t + sin(t), t)
    assert mi.Inclusion(mi.field(x, phi(x) - np.pi / 2 - 1)).solve()[x] == pytest.approx(np.pi / 2)


def test_the_lipschitz_bound_reaches_the_program():
    x, phi = cp.Variable(3), mi.symbolic(log(cosh(t)), t)
    bound = mi.minimize(cp.sum(phi(A @ x - B))).compile().lipschitz
    assert 1 <= bound / np.linalg.norm(A, 2) ** 2 <= 1.05


def test_values_where_floats_overflow_or_meet_zero_over_zero():
    assert mi.symbolic(log(cosh(t)), t)(1e5).value == pytest.approx(1e5 - np.log(2), rel=1e-14)
    assert mi.symbolic(log(1 + exp(t)), t)(1e5).value == pytest.approx(1e5)
    assert mi.symbolic(t * log(t), t)(0.0).value == pytest.approx(0, abs=1e-90)
    assert mi.symbolic((exp(t) - 1) / t, t)(0.0).value == pytest.approx(1)


@pytest.mark.parametrize(
    ("formula", "route"),
    [(-log(t), "-log(t) ("), (exp(t), "exp(t) ("), (log(cosh(t)), "by safeguarded Newton")],
    ids=str,
)
@pytest.mark.parametrize("step", [0.1, 10])
def test_the_resolvent(formula, route, step):
    x, points = cp.Variable(5), np.array([-30, -1, 0, 0.5, 800])
    problem = mi.Inclusion(mi.subdifferential(cp.sum(mi.symbolic(formula, t)(x)), via="resolvent"))
    found = problem.compile().resolvent(points, step)
    slopes = sympy.lambdify(t, sympy.simplify(formula.diff(t)))(found)
    assert found + step * slopes == pytest.approx(points, abs=1e-9)
    assert route in problem.explain()


def test_composition_follows_the_trend_on_the_arguments_side_of_zero():
    x, phi, cube = cp.Variable(2), mi.symbolic(log(cosh(t)), t), mi.symbolic(t**3, t, domain=(0, 9))
    assert phi(cp.norm(x)).is_convex()
    assert not phi(cp.norm(x) - 1).is_convex()
    assert cube(cp.norm(x)).is_convex()
    assert not cube(cp.max(x)).is_convex()


def test_a_model_with_a_formula_can_be_pickled():
    x = cp.Variable()
    problem = mi.minimize(mi.symbolic(t * log(t), t)(x))
    problem.solve()
    assert pickle.loads(pickle.dumps(problem)).solve().value == pytest.approx(-1 / np.e)


MISTAKES = {
    "must be a sympy.Symbol": lambda: mi.symbolic(t**2, "t"),
    "scalar SymPy expression": lambda: mi.symbolic("t**2", t),
    "holds a besides t": lambda: mi.symbolic(sympy.Symbol("a") * t**2, t),
    "does not hold t": lambda: mi.symbolic(sympy.Integer(2), t),
    "cannot be evaluated": lambda: mi.symbolic(sympy.Function("g")(t), t),
    "real nowhere": lambda: mi.symbolic(log(-1 - t**2), t),
    "a pair": lambda: mi.symbolic(t**2, t, domain=(1, 0)),
    "Give mi.symbolic a `domain`": lambda: mi.minimize(mi.symbolic(t**3, t)(cp.Variable())),
    "must be convex": lambda: mi.minimize(mi.symbolic(log(t), t)(cp.Variable())),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_mistakes(cause):
    with pytest.raises(mi.ModelError, match=cause):
        MISTAKES[cause]()
