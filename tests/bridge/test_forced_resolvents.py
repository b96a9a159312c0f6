"""Resolvents that the user sends through CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st
import sympy

import monoincl as mi

TARGET = np.array([[2.0, -1.0, 0.5], [0.3, 1.5, -2.0]])


def nearest(x, cost=0, constraints=()):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET) / 2 + cost), list(constraints))
    problem.solve(solver=cp.CLARABEL)
    return x.value


@pytest.mark.parametrize("attributes", [{}, {"nonneg": True}, {"bounds": [-0.2, 0.6]}], ids=str)
def test_a_set(attributes):
    x = cp.Variable((2, 3), **attributes)
    region = [cp.norm(x, "fro") <= 1, cp.sum(x, axis=0) >= 0.1, cp.sum(cp.exp(x)) <= 8]
    problem = mi.Inclusion(mi.field(x, x - TARGET) + mi.normal_cone(region, via="cvxpy"))
    assert "through CVXPY" in problem.explain()
    found = problem.solve(tol=1e-5)[x]
    assert found == pytest.approx(nearest(x, constraints=region), abs=1e-3)


def test_a_multiple_of_a_function_with_a_parameter():
    x, weight = cp.Variable((2, 3)), cp.Parameter(nonneg=True)
    cost = weight * cp.normNuc(x) + cp.max(x)
    problem = mi.Inclusion(mi.field(x, x - TARGET) + 0.5 * mi.subdifferential(cost, via="cvxpy"))
    for weight.value in (1.0, 3.0):
        found = problem.solve(tol=1e-5)[x]
        assert found == pytest.approx(nearest(x, 0.5 * cost), abs=1e-3)


def test_a_variable_that_already_has_a_value():
    x = cp.Variable((2, 3), nonneg=True, value=np.ones((2, 3)))
    cost = cp.sum_largest(x, 2.5)
    problem = mi.Inclusion(mi.field(x, x - TARGET) + mi.subdifferential(cost, via="cvxpy"))
    found, x.value = problem.solve(tol=1e-5)[x], None
    assert found == pytest.approx(nearest(x, cost), abs=1e-3)


x, t = cp.Variable(name="x"), sympy.Symbol("t")
MISTAKES = {
    "is empty": lambda: mi.normal_cone(x >= 1, x**2 <= 0.5, via="cvxpy"),
    "must be concave": lambda: mi.normal_cone(x**2 >= 1, via="cvxpy"),
    "holds an expectation": lambda: mi.subdifferential(
        mi.expectation(cp.abs(x - mi.Random(st.norm()))), via="cvxpy"
    ),
    "CVXPY does not know": lambda: mi.subdifferential(
        mi.symbolic(sympy.cosh(t), t)(x), via="cvxpy"
    ),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_mistakes(cause):
    with pytest.raises(mi.ModelError, match=cause):
        mi.Inclusion(mi.field(x, x) + MISTAKES[cause]()).solve()
