"""Messages spell an expression as its writer did."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats as st

import monoincl as mi
from monoincl.bridge.spelling import spell

NAMES = {
    **vars(cp),
    "x": cp.Variable(5, name="x"),
    "t": cp.Variable(name="t"),
    "X": cp.Variable((5, 5), name="X"),
    "p": cp.Parameter(name="p"),
    "h": mi.Random(st.norm(), 5, name="h"),
    "cvar": mi.cvar,
}


@pytest.mark.parametrize(
    "source",
    [
        "sum_squares(x - 1) / 2 + 0.1 * norm(x[1:3])",
        "t - (p - t) - 3 * (t + 1)",
        "(t - p)**2 - sqrt(t)",
        "-t**2",
        "(-t)**4",
        "t / (2 * p)",
        "norm(x[[0, 2]], 3) + norm1(x[::2]) + x[4]",
        "sum(X.T, axis=0) @ X[:, 1]",
        "cvar(pos(h @ x), 0.95) + maximum(t, 1)",
        "hstack([t, x[:2]])",
        "quad_over_lin(x, t) + trace(X)",
        "geo_mean(x) + matrix_frac(x, X) + prod(diag(X))",
        "x >= 0",
        "log(t) == p",
        "abs(x) <= t",
        "X >> 0",
    ],
)
def test_an_expression_is_spelled_as_it_was_written(source):
    assert spell(eval(source, NAMES)) == source


def test_data_is_shown_by_its_shape():
    x = NAMES["x"]
    assert spell(sp.eye_array(5) @ x - np.ones(5)) == "<5x5 array> @ x - <5 array>"
    assert spell(x[:2] @ np.array([1, -2.5])) == "x[:2] @ [1, -2.5]"


def test_long_and_deep_expressions_are_cut():
    x, deep = NAMES["x"], NAMES["t"]
    assert spell(sum(cp.abs(x[i % 5]) for i in range(100))) == "abs(x[0]) + abs(x[1]) + ..."
    for _ in range(12):
        deep = cp.maximum(deep, deep + 1)
    assert spell(deep).startswith("maximum(maximum(") and len(spell(deep)) <= 110
