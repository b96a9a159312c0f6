"""What CVXPY keeps outside the arguments of its trees: attributes and exponents."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi

TARGET = np.array([[1.0, -2], [4, 3]])


@pytest.mark.parametrize("off", [np.False_, 0, []])
@pytest.mark.parametrize("key", sorted(cp.Variable().attributes.keys() - {"bounds"}))
def test_an_attribute_that_is_false_is_off(key, off):
    X = cp.Variable((2, 2), **{key: off})
    assert np.allclose(mi.minimize(cp.sum_squares(X - TARGET)).solve()[X], TARGET, atol=1e-4)


def test_each_matrix_of_a_stack_is_diagonal():
    try:
        X = cp.Variable((3, 2, 2), diag=True)
    except ValueError:
        pytest.skip("This CVXPY has no stacks of diagonal matrices.")
    target = np.arange(1.0, 13).reshape(X.shape)
    problem = mi.minimize(cp.sum_squares(X - target))
    result = problem.solve()
    assert np.allclose(result[X], target * np.eye(2), atol=1e-4) and mi.verify(problem, result)


def three(x, a):
    return cp.PowCone3D(x[0], x[1], x[2], a)


def many(x, a):
    return cp.PowConeND(x[:2], x[2], cp.hstack([a, 1 - a]))


def as_constraint(x, limits):
    return mi.maximize(x[2], limits)


def through_cvxpy(x, limits):
    return mi.Inclusion(mi.gradient(-x[2]) + mi.normal_cone(limits, via="cvxpy"))


def as_indicator(x, limits):
    return mi.minimize(cp.transforms.indicator(limits) - x[2])


@pytest.mark.parametrize(
    "cone, form",
    [(cone, form) for cone in (three, many) for form in (as_constraint, through_cvxpy)]
    + [(three, as_indicator)],
)
def test_a_power_cone_follows_its_exponent(cone, form):
    x, exponent = cp.Variable(3), cp.Parameter(value=0.5)
    problem = form(x, [x[:2] <= [4, 1], cone(x, exponent)])
    for exponent.value in 0.5, 0.25:
        assert problem.solve()[x][2] == pytest.approx(4**exponent.value, rel=1e-4)


def test_a_cone_that_cvxpy_leaves_unreduced_is_refused():
    x = cp.Variable(3)
    with pytest.raises(mi.ModelError, match="PowConeND|cannot reduce"):
        as_indicator(x, [x[:2] <= [4, 1], many(x, 0.5)]).solve()
