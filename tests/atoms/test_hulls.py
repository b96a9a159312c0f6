"""A set that is known by its minimizer gives the answers of the same set stated in CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

import monoincl as mi

rng = np.random.default_rng(0)
a, A = rng.normal(size=6), rng.normal(size=(6, 6))
x, y, X = cp.Variable(6, name="x"), cp.Variable(6, name="y"), cp.Variable((6, 6), name="X")


def vertex(cost):
    return np.eye(cost.size)[cost.argmin()]


def permutation(cost):
    return sp.csr_array((np.ones(len(cost)), linear_sum_assignment(cost)))


def rank_one(cost):
    left, _, right = np.linalg.svd(cost)
    return -5 * np.outer(left[:, 0], right[0])


# Each set by its minimizer, and in CVXPY.
def simplex(z):
    return [mi.convex_hull(z, vertex)], [z >= 0, cp.sum(z) == 1]


def ball(z):
    return [mi.convex_hull(z, lambda c: -c / np.linalg.norm(c) / 2)], [cp.norm(z) <= 0.5]


BIRKHOFF = [mi.convex_hull(X, permutation)], [X >= 0, cp.sum(X, 0) == 1, cp.sum(X, 1) == 1]
NUCLEAR = [mi.convex_hull(X, rank_one)], [cp.normNuc(X) <= 5]
ROWS = [mi.convex_hull(X, lambda c: np.eye(6)[c.argmin(1)], axis=1)], [X >= 0, cp.sum(X, 1) == 1]
COLUMNS = (
    [mi.convex_hull(X, lambda c: np.eye(6)[c.argmin(0)].T, axis=0)],
    [X >= 0, cp.sum(X, 0) == 1],
)
# A box is a sum of segments.
BOX = [mi.convex_hull(x, lambda c: sp.diags_array(1.0 * (c < 0)), parts=6)], [x >= 0, x <= 1]
FIT = cp.sum_squares(A @ x - a)
PROGRAMS = {
    "linear": (a @ x, simplex(x), []),
    "least squares": (FIT, simplex(x), []),
    "inside": (1 + cp.sum_squares(x - 1 / 6), simplex(x), []),
    "kinks": (cp.norm1(A @ x - a), simplex(x), []),
    "largest entry": (cp.max(A @ x), simplex(x), []),
    "infinite at the vertices": (-np.abs(a) @ cp.log(x), simplex(x), []),
    "first vertex infeasible": (a @ x, simplex(x), [x <= 0.3]),
    "equations": (FIT, simplex(x), [A[:2] @ x == A[:2].mean(axis=1)]),
    "cone": (a @ x, simplex(x), [cp.norm(x) <= 0.5]),
    "cone inside": (a @ x, BOX, [cp.norm(x - 0.5) <= 0.1]),
    "kinks inside": (1 + cp.norm1(x - 0.5), BOX, []),
    "no cost": (cp.Constant(1.0), simplex(x), [x[0] >= 0.3, x[1] >= 0.3]),
    "affine argument": (cp.sum_squares(x - a), simplex(A @ x - 1), []),
    "slice": (FIT, simplex(x[:4]), []),
    "curved": (FIT, ball(x), []),
    "sparse points": (cp.sum_squares(X - A / 5), BIRKHOFF, []),
    "nuclear ball": (cp.sum_squares(cp.multiply(A.T > 0, X - A)), NUCLEAR, []),
    "product of rows": (cp.sum_squares(X - A) + cp.sum_squares(cp.sum(X, 0)), ROWS, []),
    "product of columns": (cp.sum_squares(X - A), COLUMNS, []),
    "sum": (FIT, BOX, []),
}
PROGRAMS["two sets"] = cp.sum_squares(x - y - a), tuple(zip(simplex(x), ball(y), strict=True)), []
PROGRAMS["intersection"] = a @ x, tuple(zip(simplex(x), ball(x), strict=True)), []


def flat(constraints):
    return [c for each in constraints for c in (each if isinstance(each, list) else [each])]


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs(name):
    cost, (known, stated), others = PROGRAMS[name]
    least = cp.Problem(cp.Minimize(cost), [*flat(stated), *others]).solve(cp.CLARABEL)
    result = mi.minimize(cost, [known, others]).solve()
    assert result.value == pytest.approx(least, rel=2e-5)
    assert result.value - least <= result.regret + 1e-7 * abs(least)
    assert all(np.max(c.violation()) < 1e-5 for c in [*flat(stated), *others])


EQUILIBRIA = {
    "saddle": lambda of: mi.saddle(x @ A @ y, x, y, [of(x), of(y)]),
    "inequality": lambda of: mi.variational_inequality({x: (A - A.T) @ x + x / 10 + a / 5}, of(x)),
    "function": lambda of: mi.variational_inequality({x: lambda v: np.exp(3 * v) + a}, of(x)),
    "inclusion": lambda of: mi.Inclusion(mi.field(x, x - a) + mi.normal_cone(of(x))),
    "game": lambda of: mi.game(
        [
            mi.Player(x, cp.sum_squares(x - a / 4) + x @ y, of(x)),
            mi.Player(y, cp.sum_squares(y - a / 3) - x @ y / 2, of(y)),
        ],
        [x + y <= 0.5],
    ),
    "shared": lambda of: mi.game(
        [mi.Player(x, cp.sum_squares(x - a / 4)), mi.Player(y, cp.sum_squares(y - a))], of(x + y)
    ),
}


@pytest.mark.parametrize("name", EQUILIBRIA)
def test_equilibria_solve_the_model_as_cvxpy_states_it(name):
    known, stated = (EQUILIBRIA[name](lambda z, k=k: simplex(z)[k]) for k in (0, 1))
    result = known.solve()
    assert mi.verify(stated, {v: result[v] for v in stated._model.variables}).ok
    assert mi.verify(known, result).ok


@pytest.mark.parametrize(
    ("unit", "level", "shift"), [(1e8, 0, 0), (1e-9, 0, 0), (1, 1e7, 0), (1, 0, 1e5)]
)
def test_units_and_constants_do_not_change_the_answer(unit, level, shift):
    cp.Problem(cp.Minimize(FIT), simplex(x)[1]).solve(cp.CLARABEL)
    expected, hull = x.value + shift, mi.convex_hull(x, lambda cost: vertex(cost) + shift)
    cost = unit * cp.sum_squares(A @ (x - shift) - a) + level * cp.sum(x)
    assert_allclose(mi.minimize(cost, [hull]).solve()[x], expected, rtol=0, atol=1e-5)


def test_multipliers_and_parts():
    (hull,), cap = BOX[0], cp.sum(x) <= 1
    result = mi.minimize(cp.sum_squares(x - [3, 1.5, 0, 0, 0, -1]) / 2 - x[1], [hull, cap]).solve()
    assert_allclose(result[x], [0.75, 0.25, 0, 0, 0, 0], atol=1e-5)
    assert_allclose(result[cap], 2.25, atol=1e-5)
    assert_allclose(result[hull], [0, 0, -2.25, -2.25, -2.25, -3.25], atol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(result))[hull.parts], np.diag(result[x]), atol=1e-12)
    assert_array_equal(hull.parts.value, result[hull.parts])


def test_a_solve_repeats_and_follows_the_minimizer_s_data():
    budget = np.ones(1)
    problem = mi.minimize(cp.sum_squares(x), [mi.convex_hull(x, lambda c: budget * vertex(c))])
    assert_array_equal(problem.solve()[x], problem.solve()[x])
    budget[0] = 3
    assert_allclose(problem.solve()[x], 0.5, atol=1e-6)


def test_other_ways_to_solve():
    known, stated = simplex(x)
    least = cp.Problem(cp.Minimize(FIT), stated).solve(cp.CLARABEL)
    assert cp.Problem(cp.Minimize(FIT), known).solve(method="monoincl") == pytest.approx(least)
    with pytest.raises(cp.DCPError, match="monoincl"):
        cp.Problem(cp.Minimize(FIT), known).solve()
    problem = pickle.loads(pickle.dumps(mi.minimize(FIT, known)))
    assert problem.solve(mi.Auto(newton=False)).value == pytest.approx(least, rel=1e-5)


def test_a_sampled_model():
    """The mean squared distance is least at the projection of the mean."""
    cp.Problem(cp.Minimize(cp.sum_squares(x - a / 4)), simplex(x)[1]).solve(cp.CLARABEL)
    expected, target = x.value, mi.Random(st.norm(a / 4, 0.3))
    result = mi.minimize(mi.expectation(cp.sum_squares(x - target)), simplex(x)[0]).solve(seed=0)
    assert (np.abs(result[x] - expected) <= 5 * result.stderr(x) + 1e-6).all()
    assert result.stderr(x).max() < 0.01


def test_constraints_that_no_point_of_the_set_meets():
    with pytest.warns(mi.ConvergenceWarning):
        result = mi.minimize(FIT, [simplex(x)[0], x <= 0.16]).solve()
    assert result.status == "no_solution" and "`x <= 0.16`" in result.evidence


def test_a_minimizer_of_nonneg_costs_sees_no_others():
    def guarded(cost):
        assert (cost >= 0).all()
        return vertex(cost)

    hull = mi.convex_hull(x, guarded, nonneg_costs=True)
    assert_allclose(mi.minimize(cp.sum_squares(x), [hull]).solve()[x], 1 / 6, atol=1e-6)
    with pytest.raises(mi.ModelError, match="takes no negative costs"):
        mi.minimize(cp.sum_squares(x - 2 * a), [hull]).solve()


@pytest.mark.parametrize(
    ("minimizer", "cause"),
    [
        (lambda c: vertex(c)[:5], r"shape \(5,\)"),
        (lambda c: vertex(c)[:, None], r"shape \(6, 1\)"),
        (lambda c: np.eye(6), "pass `parts`"),
        (lambda c: vertex(c) * np.nan, "NaN"),
        (lambda c: None, "returned None"),
        (lambda c: vertex(-c), "returned earlier costs"),
    ],
)
def test_a_faulty_minimizer_is_named(minimizer, cause):
    with pytest.raises(mi.ModelError, match=f"The minimizer of `x` .*{cause}"):
        mi.minimize(a @ x, [mi.convex_hull(x, minimizer)]).solve()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mi.convex_hull(cp.square(x), vertex), "must be affine"),
        (lambda: mi.convex_hull(a, vertex), "needs a variable"),
        (lambda: mi.convex_hull(x, A), "must be a function"),
        (lambda: mi.convex_hull(x, vertex, axis=0), "needs a matrix"),
        (lambda: mi.Inclusion(mi.normal_cone(simplex(x)[0], via="cvxpy")).solve(), "only by its"),
    ],
)
def test_a_faulty_statement_is_named(call, cause):
    with pytest.raises(mi.ModelError, match=cause):
        call()


def test_verify_refutes_a_worse_point_and_one_outside():
    problem = mi.minimize(FIT, simplex(x)[0])
    best = problem.solve()[x]
    assert mi.verify(problem, {x: best}).ok
    for wrong in (0.9 * best + 0.1 / 6, 1.05 * best):
        report = mi.verify(problem, {x: wrong})
        assert report.conclusive and not report.ok


def test_an_adaptive_variable_over_a_table():
    later, target = mi.Adaptive(6), mi.empirical(A)
    cost = mi.expectation(cp.sum_squares(later - x - target)) + cp.sum_squares(x)
    known, stated = (mi.minimize(cost, each).solve() for each in simplex(later))
    assert_allclose(known[x], stated[x], atol=1e-5)
