"""A run of HiGHS always ends."""

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from monoincl.numerics import highs

SIDE = 30
COSTS = np.random.default_rng(0).random((SIDE, SIDE))


def assignment():
    ones, eye = np.ones((1, SIDE)), sp.eye_array(SIDE)
    rows = sp.vstack([sp.kron(eye, ones), sp.kron(ones, eye)], format="csr")
    sides, bounds = np.ones((2, 2 * SIDE)), (np.zeros(COSTS.size), np.ones(COSTS.size))
    return highs.linear_program(COSTS.ravel(), rows, sides, bounds)


def test_pivots_are_limited_and_another_method_finishes_when_they_run_out():
    solver = assignment()
    assert solver.getOptions().simplex_iteration_limit < 10 * COSTS.size
    solver.setOptionValue("simplex_iteration_limit", 3)
    assert highs.run(solver) == highspy.HighsModelStatus.kOptimal
    assert solver.getObjectiveValue() == pytest.approx(COSTS[linear_sum_assignment(COSTS)].sum())


def test_a_run_ends_when_its_time_is_up_and_the_next_has_its_own():
    solver = assignment()
    assert highs.run(solver, -1.0) == highspy.HighsModelStatus.kTimeLimit
    assert highs.run(solver, np.inf) == highspy.HighsModelStatus.kOptimal
