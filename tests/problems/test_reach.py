"""The evidence for a limit that is out of reach names it, and the best value that it can take."""

import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi
from monoincl.problems.reach import out_of_reach

W = cp.Variable(2, nonneg=True, name="w")
GAIN = mi.Random(st.norm([0.05, 0.08], [0.1, 0.2]), name="gain") @ W
VARIANCE = cp.sum_squares(W)


def told(*limits):
    problem = mi.maximize(W[0], [cp.sum(W) == 1, *limits])
    return out_of_reach(problem, "The constraints are infeasible.", np.inf, 0)


@pytest.mark.parametrize(
    "limits, words, best",
    [
        ([VARIANCE <= 0.4], "`sum_squares(w) <= 0.4` is out of reach", 0.5),
        ([cp.norm(W) <= 5, VARIANCE <= 0.4], "least value that `sum_squares(w)`", 0.5),
        ([VARIANCE <= 0.4, cp.norm(W) <= 0.1], "even without their limits", 0.5),
        ([cp.sum(cp.sqrt(W)) >= 2], "greatest value", 2**0.5),
        ([cp.square(W) <= 0.2], "the largest entry", 0.05),
        ([mi.cvar(-GAIN, 0.95) <= 0.05], "least value that `cvar(", 0.1281),
        ([mi.expectation(GAIN) >= 0.1], "and its limit is 0.1", 0.08),
    ],
)
def test_the_constraint_and_its_best_value(limits, words, best):
    sentence = told(*limits)
    assert words in sentence and W.value is None
    assert float(re.search(r"can take is ([\d.]+\d)", sentence)[1]) == pytest.approx(best, rel=0.02)


def test_a_limit_that_can_be_met_is_not_blamed():
    assert told(VARIANCE <= 0.6) == told(VARIANCE <= 0.6, W <= 0.1) == ""
