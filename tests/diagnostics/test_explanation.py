"""``explain()`` as text and as LaTeX."""

import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi


def lasso(name="w"):
    w, noise = cp.Variable(4, name=name), mi.Random(st.norm(), 4, name="noise")
    risk = mi.gradient(mi.expectation(cp.sum_squares(w - noise)) / 2)
    overlaps = mi.subdifferential(cp.norm(w[:3]) + cp.norm(w[1:]))
    return mi.Inclusion(risk + overlaps + mi.normal_cone(cp.norm(w) <= 10))


def test_each_term_has_its_place_and_its_route():
    text = lasso().explain()
    assert "Inclusion, sampled" in text and "Variables: w (4,)" in text
    assert "4 of these, 0 auxiliary, 6 dual" in text
    assert "0 ∈ E[∇f1(x, ξ)] + K1'(x)ᵀ y1 + T1(x)\n  0 ∈ -K1(x) + ∂g1*(y1)" in text
    assert re.search(r"In V:\n  ∇f1: gradient, sampled, from E\[sum_squares\(w - noise\)\]", text)
    assert re.search(r"In T:\n  T1: .*ball \(closed form\), from norm\(w\) <= 10", text)
    assert re.search(r"Dualized.*\n  y1: .*norms \(closed form\), from norm\(w\[:3\]\)", text)


def test_a_resolvent_through_cvxpy_is_marked():
    x = cp.Variable(2)
    problem = mi.Inclusion(mi.field(x, x) + mi.normal_cone(cp.exp(x[0]) <= x[1], via="cvxpy"))
    assert "(through CVXPY)" in problem.explain() and "closed form" not in problem.explain()


@pytest.mark.parametrize(
    ("operator", "line"),
    [
        (lambda x: mi.linear(x, np.diag([2, 5])), r"L = 5 \(proved\)\nμ = 2 \(proved\)"),
        (lambda x: mi.field(x, lambda value: 3 * value), r"L = 3[.\d]* \(estimated\)"),
        (lambda x: mi.field(x, np.tanh, lipschitz=7), r"L = 7 \(declared\)"),
    ],
)
def test_constants_say_where_they_come_from(operator, line):
    assert re.search(line, mi.Inclusion(operator(cp.Variable(2))).explain())


def test_many_terms_are_counted_and_not_listed():
    x = cp.Variable(200)
    text = mi.Inclusion(sum(mi.field(x[i], x[i] - i) for i in range(200))).explain()
    assert "and 188 more: field" in text and len(text.splitlines()) < 40


def test_latex_is_balanced_whatever_the_names():
    explanation = lasso("a_{b}%$#&^~\\").explain()
    assert explanation._repr_latex_() == f"$${explanation.latex}$$"
    assert r"0 \in \mathbb{E}[\nabla f_{1}(x, \xi)]" in explanation.latex
    unescaped = re.sub(r"\\[\\_{}#%&$]", "", explanation.latex)
    depths = np.cumsum([(c == "{") - (c == "}") for c in unescaped])
    assert depths.min() == depths[-1] == 0
    assert not set(unescaped) & set("%$#&~") and unescaped.isascii()


def test_showing_a_problem_in_a_notebook_draws_nothing_and_never_fails():
    sizes, x = [], cp.Variable(name="x")
    noise = mi.Random(lambda rng, n: sizes.append(n) or rng.random(n))
    sizes.clear()
    assert r"\in" in mi.minimize(mi.expectation(cp.square(x - noise)))._repr_latex_()
    assert not sizes
    unready = mi.minimize(cp.square(x - cp.Parameter()))
    assert unready._repr_latex_() is None and repr(unready) == "Inclusion(program in x)"
