"""Every resolvent, held to the same laws. A new one adds a row to `TABLE`."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from scipy import special

from monoincl.bridge import cones
from monoincl.numerics import matrices as mx
from monoincl.resolvents.ball import Balls
from monoincl.resolvents.base import Resolvent, labels_of
from monoincl.resolvents.box import Box, Hinge
from monoincl.resolvents.calculus import Bounded, PlusSquares, Shifted, conjugate, join
from monoincl.resolvents.conic import BySolver, semidefinite_cones
from monoincl.resolvents.epigraph import Epigraphs
from monoincl.resolvents.exponential_cone import ExponentialCones
from monoincl.resolvents.hull import Hull
from monoincl.resolvents.hyperplane import CutBox, OneBalls, simplices
from monoincl.resolvents.minimizer import Minimizer
from monoincl.resolvents.power_cone import PowerCones
from monoincl.resolvents.quadratic import Quadratic
from monoincl.resolvents.scalar import ByDerivative, NegativeEntropy, NegativeLog
from monoincl.resolvents.second_order import SecondOrderCones
from monoincl.resolvents.spectral import OfEigenvalues, OfSingularValues
from monoincl.resolvents.subspace import Subspace
from monoincl.resolvents.supplied import Supplied

SIZE = 6
ONES, INF, ONE = np.ones(SIZE), np.full(SIZE, np.inf), np.ones(1)
WEIGHTS = np.array([0.5, 1.0, 2.0, 0.3, 1.5, 0.8])
NORMAL = np.array([1.0, -2.0, 0.5, 1.0, 3.0, -1.0])
LOWER, UPPER = np.array([-1, 0, -np.inf, 0.5, -2, -np.inf]), np.array([1, 2, 0.3, 0.5, 9, np.inf])
ROWS = np.array([NORMAL, WEIGHTS, 2 * NORMAL, 0 * ONES])
HESSIAN = np.outer(NORMAL, NORMAL) + np.diag(WEIGHTS)
PAIR, HALVES = np.array([0.7, 1.6]), np.array([3, 3])


@dataclass
class Row:
    """`stated(x)` is the function in CVXPY, or the set as a list of constraints."""

    resolvent: Resolvent
    stated: object
    accuracy: float = 1e-9


def cut(equal, lower, upper):
    return CutBox(np.array([SIZE]), NORMAL, ONE, np.array([equal]), lower, upper)


def matrix(x):
    return cp.reshape(x, (2, 3), order="C")


def symmetric(x):
    r = np.sqrt(0.5)
    rows = [[x[0], r * x[1], r * x[2]], [r * x[1], x[3], r * x[4]], [r * x[2], r * x[4], x[5]]]
    return cp.symmetric_wrap(cp.bmat(rows))


def within(x, lower, upper):
    low, high = np.isfinite(lower), np.isfinite(upper)
    return [x[low] >= lower[low], x[high] <= upper[high]]


def lens(x):
    return [cp.norm(x - 0.3) <= 1.5, cp.norm1(x) <= 2, NORMAL @ x <= 1]


def by_solver(cost, constraints):
    x = cp.Variable(SIZE)
    return BySolver(cones.term_program([x], cost(x), constraints(x)), SIZE)


def one_balls(width, radii):
    return OneBalls(simplices(width, radii, equal=False))


def negated(function):
    return lambda values: -function(values)


L1 = Hinge(-WEIGHTS, WEIGHTS)
TABLE = {
    "box": Row(Box(LOWER, UPPER), lambda x: within(x, LOWER, UPPER)),
    "affine subspace": Row(Subspace(ROWS, ROWS @ ONES), lambda x: [ROWS @ x == ROWS @ ONES]),
    "half-space": Row(cut(False, -INF, INF), lambda x: [NORMAL @ x <= 1]),
    "hyperplane": Row(cut(True, -INF, INF), lambda x: [NORMAL @ x == 1]),
    "box and hyperplane": Row(
        cut(True, LOWER, UPPER), lambda x: [NORMAL @ x == 1, *within(x, LOWER, UPPER)]
    ),
    "box and half-space": Row(cut(False, -ONES, ONES), lambda x: [NORMAL @ x <= 1, cp.abs(x) <= 1]),
    "simplices": Row(simplices(3, PAIR), lambda x: [x >= 0, cp.sum(matrix(x), axis=1) == PAIR]),
    "1-balls": Row(one_balls(3, PAIR), lambda x: [cp.norm(matrix(x), 1, axis=1) <= PAIR]),
    "2-balls": Row(Balls(HALVES, PAIR), lambda x: [cp.norm(matrix(x), 2, axis=1) <= PAIR]),
    "discs": Row(
        Balls(np.full(3, 2), WEIGHTS[:3]),
        lambda x: [cp.norm(cp.vstack([x[::2], x[1::2]]), axis=0) <= WEIGHTS[:3]],
    ),
    "inf-ball": Row(Box(-ONES, ONES), lambda x: [cp.norm(x, "inf") <= 1]),
    "second-order cones": Row(
        SecondOrderCones(np.array([4, 2])), lambda x: [cp.SOC(x[0], x[1:4]), cp.abs(x[5]) <= x[4]]
    ),
    "PSD cone": Row(semidefinite_cones(3), lambda x: [symmetric(x) >> 0]),
    "exponential cones": Row(
        ExponentialCones(HALVES), lambda x: [cp.ExpCone(x[::3], x[1::3], x[2::3])]
    ),
    "power cones": Row(
        PowerCones(np.array([0.3, 0.8])),
        lambda x: [cp.PowCone3D(x[::3], x[1::3], x[2::3], [0.3, 0.8])],
    ),
    "nuclear ball": Row(
        OfSingularValues("", (2, 3), one_balls(2, ONE)), lambda x: [cp.normNuc(matrix(x)) <= 1]
    ),
    "spectral ball": Row(
        OfSingularValues("", (2, 3), Box(-ONES[:2], ONES[:2])),
        lambda x: [cp.sigma_max(matrix(x)) <= 1],
    ),
    "epigraph of a kink": Row(
        Epigraphs(np.full(3, 2), "", np.abs, np.sign, (-1, np.inf)),
        lambda x: [cp.abs(x[::2]) <= x[1::2], x[::2] >= -1],
    ),
    "epigraph of a barrier": Row(
        Epigraphs(np.full(3, 2), "", negated(np.log), negated(np.reciprocal), (0, np.inf)),
        lambda x: [-cp.log(x[::2]) <= x[1::2]],
    ),
    "1-norm": Row(L1, lambda x: WEIGHTS @ cp.abs(x)),
    "hinge": Row(Hinge(0 * ONES, WEIGHTS), lambda x: WEIGHTS @ cp.pos(x)),
    "pinball": Row(Hinge(-0.3 * ONES, 0.7 * ONES), lambda x: cp.sum(cp.scalene(x, 0.7, 0.3))),
    "group norms": Row(conjugate(Balls(HALVES, PAIR)), lambda x: PAIR @ cp.norm(matrix(x), axis=1)),
    "inf-norms": Row(
        conjugate(one_balls(3, PAIR)), lambda x: PAIR @ cp.norm(matrix(x), "inf", axis=1)
    ),
    "elastic net": Row(
        PlusSquares(L1, 3 * ONES), lambda x: WEIGHTS @ cp.abs(x) + 1.5 * cp.sum(x**2)
    ),
    "Huber": Row(
        conjugate(PlusSquares(Box(-ONES, ONES), ONES / 2)), lambda x: cp.sum(cp.huber(x, 0.5))
    ),
    "max": Row(conjugate(simplices(SIZE, 2 * ONE)), lambda x: 2 * cp.max(x)),
    "sum_largest": Row(
        conjugate(simplices(SIZE, 2.5 * ONE, ONE)), lambda x: cp.sum_largest(x, 2.5)
    ),
    "sum of all": Row(conjugate(simplices(SIZE, SIZE * ONE, ONE)), cp.sum),
    "quadratic": Row(Quadratic(HESSIAN), lambda x: cp.quad_form(x, HESSIAN) / 2),
    "nuclear norm": Row(
        OfSingularValues("", (2, 3), Hinge(-ONES[:2], ONES[:2])), lambda x: cp.normNuc(matrix(x))
    ),
    "spectral norm": Row(
        OfSingularValues("", (2, 3), conjugate(one_balls(2, ONE))),
        lambda x: cp.sigma_max(matrix(x)),
    ),
    "largest eigenvalue": Row(
        OfEigenvalues("", 3, conjugate(simplices(3, ONE))), lambda x: cp.lambda_max(symmetric(x))
    ),
    "-log": Row(NegativeLog(WEIGHTS), lambda x: -WEIGHTS @ cp.log(x)),
    "entropy": Row(NegativeEntropy(WEIGHTS), lambda x: -WEIGHTS @ cp.entr(x)),
    "-log_det": Row(
        OfEigenvalues("", 3, NegativeLog(ONES[:3])), lambda x: -cp.log_det(symmetric(x))
    ),
    "Newton": Row(
        ByDerivative(
            WEIGHTS,
            "",
            special.expit,
            lambda v: special.expit(v) * special.expit(-v),
            (-np.inf, np.inf),
        ),
        lambda x: WEIGHTS @ cp.logistic(x),
    ),
    "Newton on a half-line": Row(
        ByDerivative(WEIGHTS, "", lambda v: -(v**-2.0), lambda v: 2 * v**-3.0, (0, np.inf)),
        lambda x: WEIGHTS @ cp.inv_pos(x),
    ),
    "Newton with a closed end": Row(
        ByDerivative(WEIGHTS, "", lambda v: 3 * v**2, lambda v: 6 * v, (0, np.inf)),
        lambda x: WEIGHTS @ x**3,
    ),
    "Newton at a kink": Row(
        ByDerivative(WEIGHTS, "", lambda v: np.sign(v - 0.5), np.zeros_like, (-np.inf, np.inf)),
        lambda x: WEIGHTS @ cp.abs(x - 0.5),
    ),
    "shifted and scaled": Row(
        Shifted(L1, NORMAL, WEIGHTS), lambda x: WEIGHTS @ cp.abs(cp.multiply(NORMAL, x) + WEIGHTS)
    ),
    "function on a box": Row(
        Bounded(L1, LOWER, UPPER),
        lambda x: WEIGHTS @ cp.abs(x) + cp.transforms.indicator(within(x, LOWER, UPPER)),
    ),
    "joined": Row(
        join([Balls(np.array([2]), PAIR[:1]), Balls(np.array([4]), PAIR[1:])]),
        lambda x: [cp.norm(x[:2]) <= PAIR[0], cp.norm(x[2:]) <= PAIR[1]],
    ),
    "supplied": Row(Supplied(lambda v, s: v / (1 + s), SIZE, 3.0), lambda x: 1.5 * cp.sum(x**2)),
    "hull": Row(
        Hull(Minimizer(lambda cost: np.eye(SIZE)[cost.argmin()], (SIZE,), None, None, False, "")),
        lambda x: [x >= 0, cp.sum(x) == 1],
        1e-6,
    ),
    "set through CVXPY": Row(by_solver(lambda x: cp.Constant(0), lens), lens, 1e-4),
    "function through CVXPY": Row(
        by_solver(lambda x: cp.pnorm(x, 3), lambda x: []), lambda x: cp.pnorm(x, 3), 1e-4
    ),
}
every_row = pytest.mark.parametrize("row", TABLE.values(), ids=TABLE)


def points(count, seed=0):
    """Near zero and far from it, with ties and zeros among them."""
    rng = np.random.default_rng(seed)
    drawn = rng.normal(size=(count, SIZE)) * rng.choice([0.05, 1.0, 5.0], size=(count, 1))
    drawn[::4] = drawn[::4].round()
    return drawn


def solved(problem):
    for variable in problem.variables():
        # CVXPY fails on a fractional sum_largest whose argument has a value.
        variable.value = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def steps_for(resolvent):
    """0.1 and 10, and then as many different ones as it allows."""
    varied = np.random.default_rng(1).uniform(0.2, 3, SIZE)
    shared = varied[labels_of(resolvent.groups)] if resolvent.one_step_per_group else varied
    return [0.1 * ONES, 10 * ONES, shared]


@every_row
def test_agrees_with_a_cvxpy_solve(row):
    x, pull = cp.Variable(SIZE), cp.Parameter(SIZE)
    stated = row.stated(x)
    cost, constraints = (0, stated) if isinstance(stated, list) else (stated, [])
    # The mean of points of the domain lies inside it, where the domain has an inside.
    inside = np.mean([row.resolvent(point, ONES) for point in points(30)], axis=0)
    for step in steps_for(row.resolvent):
        problem = cp.Problem(cp.Minimize(cost + (0.5 / step) @ x**2 - pull @ x), constraints)
        for point in [*points(4, seed=2), inside]:
            pull.value = point / step
            solved(problem)
            np.testing.assert_allclose(row.resolvent(point, step), x.value, atol=5e-4)


@every_row
def test_is_firmly_nonexpansive(row):
    for step in (0.1, 10):
        given = points(60)
        images = np.array([row.resolvent(point, step * ONES) for point in given])
        moves, changes = given[:, None] - given, images[:, None] - images
        assert ((changes * (changes - moves)).sum(axis=-1) <= 10 * row.accuracy).all()


@every_row
def test_moreau_identity(row):
    """The conjugate's share of the point must be a subgradient at the resolvent's share."""
    dual = conjugate(row.resolvent)
    for step in steps_for(row.resolvent):
        for point in points(6):
            near, slope = row.resolvent(point, step), dual(point / step, 1 / step)
            np.testing.assert_allclose(near + step * slope, point, atol=row.accuracy)
            again = row.resolvent(near + 0.37 * step * slope, 0.37 * step)
            np.testing.assert_allclose(again, near, atol=100 * row.accuracy)


@every_row
def test_stays_in_its_declared_boxes_and_leaves_its_input(row):
    (lower, upper), (least, most) = row.resolvent.domain(), row.resolvent.range()
    for point in points(20):
        kept = point.copy()
        near = row.resolvent(point, ONES)
        assert (lower - 1e-12 <= near).all() and (near <= upper + 1e-12).all()
        assert (least - 1e-12 <= point - near).all() and (point - near <= most + 1e-12).all()
        np.testing.assert_array_equal(point, kept)


@pytest.mark.parametrize("name", [name for name in TABLE if "CVXPY" not in name])
def test_jacobian_against_differences(name):
    row = TABLE[name]
    step, shifts = steps_for(row.resolvent)[2], 1e-6 * np.eye(SIZE)
    for point in np.random.default_rng(3).normal(size=(4, SIZE)):
        columns = [row.resolvent(point + s, step) - row.resolvent(point - s, step) for s in shifts]
        found = mx.dense(row.resolvent.jacobian(point, step))
        np.testing.assert_allclose(found, np.column_stack(columns) / 2e-6, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in TABLE if "cone" in name])
def test_a_cone_parts_any_point_into_orthogonal_pieces(name):
    """Entries of very different sizes are where the root finders of these cones fail."""
    rng, cone = np.random.default_rng(4), TABLE[name].resolvent
    for point in rng.normal(size=(300, SIZE)) * 10.0 ** rng.uniform(-6, 6, (300, SIZE)):
        near, size = cone(point, ONES), np.linalg.norm(point)
        assert abs(near @ (point - near)) <= 1e-10 * size**2
        assert np.linalg.norm(cone(point - near, ONES)) <= 1e-8 * size
        assert np.linalg.norm(cone(near, ONES) - near) <= 1e-8 * size


def test_the_table_has_every_kind_of_resolvent():
    def leaves(kind):
        below = [leaf for sub in kind.__subclasses__() for leaf in leaves(sub)]
        return below or [kind]

    ours = {kind for kind in leaves(Resolvent) if kind.__module__.startswith("monoincl.resolvents")}
    assert ours <= {type(row.resolvent) for row in TABLE.values()}
