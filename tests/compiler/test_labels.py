"""Each term is named alone, in the user's words."""

import cvxpy as cp
import numpy as np
import scipy.stats as st

import monoincl as mi

x = cp.Variable(4, name="x")


def labels(problem):
    found = {}
    for placement in problem.compile()._program.placements:
        found.setdefault(placement.place, []).append(str(placement.label))
    return found


def test_each_summand_stands_at_its_own_place():
    cost = cp.sum_squares(x - 1) / 2 + 0.1 * (cp.norm1(x) + cp.norm(x)) + cp.sum(cp.square(x)) + 7
    assert labels(mi.minimize(cost)) == {
        "V": ["sum_squares(x - 1) / 2", "sum(x**2)"],
        "T": ["0.1 * norm1(x)"],
        "dual": ["0.1 * norm(x)"],
    }


def test_a_maximized_term_has_the_sign_that_it_is_minimized_with():
    found = labels(mi.maximize(cp.sum(cp.log(x)) - cp.sum_squares(x)))
    assert found == {"V": ["sum_squares(x)"], "T": ["-sum(log(x))"]}


def test_merged_terms_are_counted():
    w = cp.Variable(101, name="w")
    found = labels(mi.minimize(cp.sum_squares(w) + sum(cp.norm(w[i : i + 2]) for i in range(100))))
    assert found["dual"] == ["norm(w[:2]) + norm(w[1:3]) + ... (100 terms)"]


def test_a_fallback_names_only_its_term():
    problem = mi.minimize(cp.sum_squares(x) + cp.exp(-cp.geo_mean(x)))
    (label,) = labels(problem)["lift"]
    assert label.startswith("exp(-geo_mean(x") and "sum_squares" not in label
    assert "Approx" not in problem.explain()


def test_terms_keep_their_names_when_a_table_is_written_out():
    row, noise = mi.empirical(np.eye(4), names=["row"]), mi.Random(st.norm(), name="noise")
    cost = mi.expectation(cp.abs(row @ x - 1)) + mi.expectation(cp.sum_squares(x - noise))
    problem = mi.minimize(cost + cp.sum(x))
    assert labels(problem) == {
        "V": ["E[sum_squares(x - noise)]", "sum(x)"],
        "T": ["E[abs(row @ x - 1)]"],
    }
    manners = [p.how for p in problem.compile()._program.placements if p.place == "V"]
    assert manners == ["gradient, sampled", "gradient"]
