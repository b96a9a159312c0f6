"""Convex programs through the bridge, against Clarabel and closed forms."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize

import monoincl as mi
from tests.bridge import random_programs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(6, 4)), RNG.normal(size=6)
C, M = RNG.normal(size=4), RNG.normal(size=(3, 3))


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value, dtype=float)


def answer(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sparse = [v for v in problem.variables() if v.attributes["sparsity"]]
        values = [dense(v.value) for v in problem.variables() if all(v is not s for s in sparse)]
        values += [dense(v.value_sparse) for v in sparse]
    duals = [dense(dual.value) for c in problem.constraints for dual in c.dual_variables]
    return problem.value, values, duals


def agree(problem, *, duals=True):
    """Solves by both, ours first, and compares values and multipliers with their shapes."""
    problem.solve(method="monoincl")
    assert problem.status == cp.OPTIMAL
    found = answer(problem)
    problem.solve(solver=cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    wanted = answer(problem)
    assert found[0] == pytest.approx(wanted[0], rel=1e-5, abs=1e-6)
    for part in (1, 2) if duals else (1,):
        for ours, theirs in zip(found[part], wanted[part], strict=True):
            # CVXPY gives the multiplier of a scalar sum of squares an axis that it does not have.
            assert ours.shape == theirs.shape or (part, ours.shape, theirs.shape) == (2, (), (1,))
            np.testing.assert_allclose(ours, theirs, atol=1e-3, rtol=1e-3)


def nearest(x, *constraints, cost=0):
    target = 2 * np.random.default_rng(1).normal(size=x.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cost), list(constraints))


# The quadratures of the quantum atoms take seconds, and CVXPY 1.8 gets their values wrong.
QUICK = [name for name in random_programs.NAMES if not name.startswith("quantum")]


@pytest.mark.parametrize("seed", range(0, len(QUICK), 3))
def test_random_programs_agree_with_clarabel(seed):
    assert random_programs.disagreements(seed, QUICK)[0] == []


ATTRIBUTES = [
    *({key: True} for key in ("nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD", "diag")),
    {"bounds": [-0.5, M**2]},
    {"bounds": [None, 0.2]},
    {"sparsity": ([0, 2, 2], [1, 0, 2])},
]


@pytest.mark.parametrize("attributes", ATTRIBUTES, ids=lambda a: next(iter(a)))
def test_every_attribute(attributes):
    x = cp.Variable((3, 3), **attributes)
    agree(nearest(x, cp.sum(cp.multiply(M, x)) <= 0.1))


@pytest.mark.skipif(cp.__version__.startswith("1.8."), reason="stacks are symmetric from 1.9 on")
@pytest.mark.parametrize("key", ["symmetric", "PSD", "NSD"])
def test_a_stack_of_symmetric_matrices(key):
    x = cp.Variable((2, 3, 3), **{key: True})
    agree(nearest(x, cp.sum(x[0] - x[1]) == 1))


CONSTRAINED = {
    "scalar": ((), lambda x: [x <= -1]),
    "one entry": ((1,), lambda x: [x == 3]),
    "column": ((4, 1), lambda x: [A[:2] @ x == 1, x >= -0.5]),
    "broadcast": ((2, 3), lambda x: [x <= M[0]]),
    "N-d": ((2, 3, 2), lambda x: [cp.sum(x, axis=1) == 1, x >= 0]),
    "NonNeg and Zero": ((4,), lambda x: [cp.NonNeg(x - C), cp.Zero(cp.sum(x) - 3)]),
    "nonlinear": ((4,), lambda x: [cp.log_sum_exp(A @ x) <= 2, cp.sum(cp.sqrt(x + 1)) >= 4]),
    "norm under a variable": ((4,), lambda x: [2 * cp.norm(A[:, 1:] @ x[1:]) <= x[0] + 1]),
    "norms by row": ((3, 3), lambda x: [x[:, 0] >= cp.norm(x[:, 1:], axis=1) + 1]),
    "norm under a constant": ((4,), lambda x: [1 >= 3 * cp.norm(x - C)]),  # noqa: SIM300
    "maxima under variables": ((3, 3), lambda x: [2 * cp.max(x[:, 1:], axis=1) <= x[:, 0] - 1]),
    "minimum": ((4,), lambda x: [cp.min(x) >= 1]),
    "abs under a variable": ((4,), lambda x: [cp.abs(x[1:] - 1) <= x[0] - 2]),
    "inf-norm under a variable": ((4,), lambda x: [cp.NonNeg(x[0] - 2 - cp.norm_inf(x[1:]))]),
    "squares": ((4,), lambda x: [cp.sum_squares(2 * x) <= 3]),
    "1-ball": ((4,), lambda x: [cp.norm1(cp.multiply(C, x)) <= 0.5]),
    "inf-ball": ((4,), lambda x: [cp.max(cp.abs(x)) <= 0.5]),
    "nuclear ball": ((2, 3), lambda x: [2 * cp.normNuc(x) <= 1]),
    "spectral ball": ((2, 3), lambda x: [cp.sigma_max(x) <= 1]),
    "semidefinite": ((3, 3), lambda x: [x >> np.eye(3), cp.trace(x) == 4]),
    "SOC": ((3, 2), lambda x: [cp.SOC(x[0], x[1:])]),
    "exponential cone": ((3, 2), lambda x: [cp.ExpCone(x[0], x[1] + 3, x[2])]),
    "power cone": ((3, 2), lambda x: [cp.PowCone3D(x[0], x[1], x[2] + 5, [0.3, 0.6])]),
    "relative entropy cone": ((3, 2), lambda x: [cp.RelEntrConeQuad(*(x[:2] + 3), x[2] - 5, 3, 3)]),
    "sparse data": ((4,), lambda x: [sp.csr_array(A[:2]) @ x == 1]),
}


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("name", CONSTRAINED)
def test_values_and_duals_have_cvxpys_shapes_and_signs(name, sense):
    shape, constraints = CONSTRAINED[name]
    x = cp.Variable(shape)
    cost = nearest(x).objective.expr
    problem = cp.Problem(sense(cost if sense is cp.Minimize else -cost), constraints(x))
    agree(problem, duals=name != "relative entropy cone")


@pytest.mark.parametrize(("shape", "axis"), [((150,), 0), ((120, 2), 0), ((2, 120), 1)], ids=str)
def test_long_running_sums(shape, axis):
    x = cp.Variable(shape)
    stored = cp.cumsum(x + 0.1, axis=axis)
    agree(nearest(x, stored >= 0, stored <= 3, cost=cp.sum_squares(stored) / 50))


def test_large_sparse_data_stays_sparse_beside_parameters():
    size, p = 100_000, cp.Parameter(value=3.0)
    x, unit = cp.Variable(size), cp.Constant(sp.eye_array(size, format="csr"))
    compiled = mi.minimize(cp.sum_squares((p * unit + unit / p) @ x)).compile()
    np.testing.assert_allclose(compiled.V(np.ones(size)), 2 * (3 + 1 / 3) ** 2)


@pytest.mark.skipif(cp.__version__.startswith("1.8."), reason="slices may be empty from 1.9 on")
def test_infinite_limits_and_empty_slices():
    x, caps = cp.Variable(3), np.array([np.inf, 0.5, np.inf])
    cost = cp.sum_squares(x) - 4 * cp.sum(cp.minimum(x, caps)) + cp.sum(x[:0])
    result = mi.minimize(cost, [x[3:] >= 0, cp.abs(x) <= caps[[0, 0, 1]] * 3]).solve()
    assert result[x] == pytest.approx([2, 0.5, 1.5])


def test_an_indicator():
    x = cp.Variable(4)
    wanted = nearest(x, cp.norm(x) <= 1, x >= -0.1).solve(solver=cp.CLARABEL), x.value
    problem = nearest(x, cost=cp.transforms.indicator([cp.norm(x) <= 1, x >= -0.1]))
    assert problem.solve(method="monoincl") == pytest.approx(wanted[0], rel=1e-5)
    assert x.value == pytest.approx(wanted[1], abs=1e-3)


def test_a_partial_minimum():
    x, y = cp.Variable(4), cp.Variable(4)
    envelope = partial_optimize(
        cp.Problem(cp.Minimize(2 * cp.norm1(y) + cp.sum_squares(y - x))), [y]
    )
    wanted = nearest(x, cost=cp.sum(cp.huber(x))).solve(solver=cp.CLARABEL), x.value
    assert nearest(x, cost=envelope).solve(method="monoincl") == pytest.approx(wanted[0], rel=1e-5)
    assert x.value == pytest.approx(wanted[1], abs=1e-3)


def test_a_function_and_a_set_on_one_variable():
    x = cp.Variable()
    assert mi.minimize((x - 3) ** 2 / 2 + cp.abs(x), [x >= 1]).solve()[x] == pytest.approx(2)


def test_a_multiple_of_huber():
    x = cp.Variable(6)
    agree(nearest(x, cost=cp.sum(3 * cp.huber(x - B))))


def test_a_polyhedron_with_zero_and_repeated_rows():
    x, rows = cp.Variable(4), np.vstack([A, 0 * A[0], A[1], 2 * A[1]])
    sides = np.concatenate([B**2, [0, B[1] ** 2, 2 * B[1] ** 2]])
    agree(nearest(x, rows @ x <= sides, rows[6:] @ x == sides[6:]), duals=False)


def test_the_dual_of_a_simplex():
    x = cp.Variable(2)
    total, signs = cp.sum(x) == 1, x >= 0
    mi.minimize(x[0] + 2 * x[1], [total, signs]).solve()
    assert total.dual_value == pytest.approx(-1)
    assert signs.dual_value == pytest.approx([0, 1])


def test_a_parameter_changes_the_answer_and_the_constant():
    x, p = cp.Variable(4), cp.Parameter(value=1.0)
    problem = mi.minimize(cp.sum_squares(p * A @ x - 1))
    for p.value in (1.0, 10.0):
        assert problem.solve()[x] == pytest.approx(np.linalg.pinv(p.value * A).sum(axis=1))
        least = 2 * np.linalg.norm(p.value * A, 2) ** 2
        assert least <= problem.compile().lipschitz <= 1.01 * least


def _perspective(x, p):
    scale = cp.Variable(nonneg=True)
    return cp.perspective(p * cp.sum_squares(x), scale) + cp.square(scale), []


PARAMETRIC = {
    "weight": lambda x, p: (p * cp.norm1(x), []),
    "weight of a lifted atom": lambda x, p: (p * cp.pnorm(x, 3), []),
    "argument": lambda x, p: (cp.norm(x - p), []),
    "knee": lambda x, p: (cp.sum(cp.huber(3 * x, p)), []),
    "knee of a constant": lambda x, p: (cp.huber(3.0, p) * cp.sum(x), []),
    "radius": lambda x, p: (0, [cp.norm(x) <= p]),
    "side": lambda x, p: (0, [A @ x <= p]),
    "matrix": lambda x, p: (0, [(A[:2] + p) @ x == 1]),
    "folded": lambda x, p: (cp.exp(p) * cp.sum(x) / (1 + p), []),
    "perspective": _perspective,
}


@pytest.mark.parametrize("name", PARAMETRIC)
def test_a_changed_parameter_is_picked_up(name):
    def build(p):
        x = cp.Variable(4)
        cost, constraints = PARAMETRIC[name](x, p)
        return x, nearest(x, *constraints, cost=cost)

    p = cp.Parameter(nonneg=True)
    x, problem = build(p)
    for p.value in (0.3, 1.1, 0.3):
        problem.solve(method="monoincl")
        fixed, reference = build(cp.Constant(p.value))
        assert problem.value == pytest.approx(reference.solve(solver=cp.CLARABEL), rel=1e-5)
        assert x.value == pytest.approx(fixed.value, abs=1e-3)


@pytest.mark.skipif(cp.__version__.startswith("1.8."), reason="bounds take Parameters from 1.9 on")
def test_a_changed_bound_is_picked_up():
    cap = cp.Parameter(4, value=np.zeros(4))
    x = cp.Variable(4, bounds=[-1, cap + 1])
    problem = mi.maximize(cp.sum(x))
    for cap.value in (C**2, 2 * C**2):
        assert problem.solve()[x] == pytest.approx(cap.value + 1)


def test_a_changed_exponent_is_picked_up():
    x, p = cp.Variable(nonneg=True), cp.Parameter()
    problem = mi.Inclusion(mi.field(x, cp.power(x, p) - 8))
    for p.value in (3.0, 1.5):
        assert problem.solve()[x] == pytest.approx(8 ** (1 / p.value))


COUNTS = np.array([2.0, 0.0, 1.0, 0.0])
WEIGHTLESS = {
    "some entries": lambda x: -COUNTS @ cp.log(x),
    "one entry is read": lambda x: -cp.sqrt(x)[0],
    "all entries": lambda x: -cp.Parameter(nonneg=True, value=0) * cp.sum(cp.entr(x)),
    "one atom of a stack": lambda x: np.array([1, 0]) @ cp.hstack([cp.abs(x[0]), -cp.sqrt(x[3])]),
    "zero counts": lambda x: cp.sum(cp.kl_div(COUNTS, x)),
    "zero counts in a loop": lambda x: sum(cp.kl_div(COUNTS[i], x[i]) for i in range(4)),
    "a concave argument": lambda x: -COUNTS @ cp.log(cp.minimum(x, 2 * x + 1)),
}


@pytest.mark.parametrize("name", WEIGHTLESS)
def test_an_atom_of_weight_zero_keeps_its_domain(name):
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x + 1) + WEIGHTLESS[name](x)))
    problem.solve(solver=cp.CLARABEL)
    wanted = x.value, problem.solution.opt_val
    result = mi.from_cvxpy(problem).solve()
    assert result[x] == pytest.approx(wanted[0], abs=1e-3)
    assert result.value == pytest.approx(wanted[1], rel=1e-5)


@pytest.mark.parametrize("approx", [True, False])
@pytest.mark.parametrize("p", [1.5, 3, 4, 6])
def test_powers_have_cvxpys_domains(p, approx):
    x = cp.Variable(4)
    agree(nearest(x, cost=cp.sum(cp.power(x, p, approx=approx))))


REFUSED = {
    "`n` is declared integer": lambda x: (cp.Variable(integer=True, name="n"), []),
    "`b` is declared boolean": lambda x: (cp.Variable(boolean=True, name="b"), []),
    "`z` is declared complex": lambda x: (cp.abs(cp.Variable(complex=True, name="z")), []),
    "The constant .* is complex": lambda x: (cp.norm(1j * x), []),
    "is an integer constraint": lambda x: (0, [cp.FiniteSet(x, [1, 2])]),
    r"curvature of `x\[0\] \* x\[1\]` is unknown": lambda x: (cp.exp(x[0] * x[1]) + x[2], []),
    r"must be convex, but `log\(x\[0\]\)` is concave": lambda x: (cp.norm(x) + cp.log(x[0]), []),
    r"`norm\(x\) >= 1` must be concave": lambda x: (0, [cp.norm(x) >= 1]),
    "Wrap the base in cp.pos": lambda x: (cp.power(cp.norm(x) - 1, 6, approx=False), []),
    "must be positive, but it holds -1": lambda x: (cp.quad_over_lin(x, -1), []),
    "use cp.inv_pos": lambda x: (1 / x[0], []),
    "`p` is never negative": lambda x: (cp.Parameter(name="p", value=1) * cp.norm(x), []),
    "`p` has no value": lambda x: (cp.Parameter(name="p") * x[0], []),
    "holds NaN": lambda x: (cp.sum_squares(x - np.array([1, np.nan, 2])), []),
    "divides by zero": lambda x: (x[0] / cp.Parameter(value=0), []),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_the_smallest_culprit(cause):
    cost, constraints = REFUSED[cause](cp.Variable(3, name="x"))
    with pytest.raises(mi.ModelError, match=cause):
        mi.minimize(cost, constraints).compile()
