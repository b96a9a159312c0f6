"""The graph's values against CVXPY's, and its derivatives against finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import monoincl as mi
from monoincl.bridge import trees
from monoincl.bridge.lowering import Lowering
from monoincl.graph import algebra, derivative
from monoincl.graph.expansion import Expansion
from monoincl.graph.tape import Layout, Tape
from monoincl.numerics import matrices as mx
from tests.bridge.arguments import Arguments
from tests.bridge.catalogue import ATOMS

# These have a value only through a solve or a quadrature, so they are lifted and never evaluated.
NOT_EVALUATED = {"perspective", "suppfunc", "quantum_rel_entr", "quantum_cond_entr"}
SHAPES = [(), (1,), (4,), (4, 1), (1, 4), (2, 3), (2, 1, 3)]


class Variables(Arguments):
    """A source for the catalogue, whose every argument is a variable of its own."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def _with_value(self, value, **attributes):
        return cp.Variable(np.shape(value), value=value, **attributes)

    def tied(self, expr, **attributes):
        return self._with_value(expr.value, **attributes)


class Lowered:
    def __init__(self, expr):
        self.expr, self.variables = expr, trees.variables([expr])
        self.lowering = Lowering(self.variables)
        self.graph, self.layout = self.lowering(expr), Layout(self.lowering.unknowns)
        self.point = np.concatenate([np.ravel(variable.value) for variable in self.variables])

    def by_cvxpy(self, point):
        ends = np.cumsum([variable.size for variable in self.variables])
        for variable, value in zip(self.variables, np.split(point, ends), strict=False):
            variable.save_value(value.reshape(variable.shape))
        return np.ravel(self.expr.value)

    def gradient(self, weights, graph=None):
        rows = derivative.gradient(algebra.dot(weights, self.graph if graph is None else graph))
        parts = [(self.layout.indices(unknown), row) for unknown, row in rows.items()]
        return Tape(parts, self.layout.size, self.layout)


def differences(function, point, width=1e-5):
    shifts = width * np.eye(point.size)
    return np.column_stack([function(point + s) - function(point - s) for s in shifts]) / width / 2


def check(expr):
    lowered = Lowered(expr)
    tape, point = Tape.of(lowered.graph, lowered.layout), lowered.point
    np.testing.assert_allclose(tape(point), lowered.by_cvxpy(point), rtol=1e-9, atol=1e-12)
    wanted = differences(lowered.by_cvxpy, point)
    np.testing.assert_allclose(mx.dense(tape.jacobian(point)), wanted, rtol=1e-5, atol=1e-6)
    weights = np.random.default_rng(1).normal(size=expr.size)
    gradient = lowered.gradient(weights)
    np.testing.assert_allclose(gradient(point), weights @ wanted, rtol=1e-5, atol=1e-6)
    # Atoms without a rule are differenced twice here, which leaves few digits.
    ruled = not any(hasattr(stage.kernel, "origin") for stage in tape.stages)
    tolerance = 1e-5 if ruled else 2e-2
    hessian = mx.dense(gradient.jacobian(point))
    np.testing.assert_allclose(hessian, differences(gradient, point), tolerance, tolerance)


@pytest.mark.parametrize("name", sorted(ATOMS.keys() - NOT_EVALUATED))
def test_every_atom(name):
    check(ATOMS[name](Variables()))


ON_ANY_SHAPE = {
    "entrywise": lambda x, y: cp.abs(x - 1) + cp.exp(x) + cp.log(y) + cp.entr(y) + cp.log1p(x),
    "powers": lambda x, y: x**2 + x**3 + cp.sqrt(y) + cp.inv_pos(y) + cp.power(x, 2.5),
    "losses": lambda x, y: cp.logistic(x) + cp.huber(x - y, 0.3) + cp.xexp(y) + cp.kl_div(x, y),
    "extremes": lambda x, y: cp.maximum(x, y) + cp.minimum(x, y, 1.1) + cp.pos(x - 1) ** 2,
    "smoothed kinks": lambda x, y: cp.abs(x - 1) ** 3 + cp.power(x - y, 6, approx=False),
    "products": lambda x, y: cp.multiply(x, y) + x / y + cp.sum(x) * y + 2 / x,
    "norms": lambda x, y: cp.pnorm(cp.vec(x, "C"), 2) ** 2 + cp.norm1(x - 1) + cp.norm_inf(x - y),
    "reductions": lambda x, y: cp.log_sum_exp(x) + cp.max(cp.abs(x - y)) + cp.min(y) + cp.mean(x),
    "quotients": lambda x, y: cp.sum_squares(x) + cp.quad_over_lin(x, cp.sum(y)),
}


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("name", ON_ANY_SHAPE)
def test_every_shape(name, shape):
    source = Variables()
    check(ON_ANY_SHAPE[name](source.positive(*shape), source.positive(*shape)))


PRODUCTS = [
    ((3,), (3,)),
    ((1, 3), (3, 1)),
    ((3, 1), (1, 2)),
    ((2, 3), (3,)),
    ((3,), (3, 2)),
    ((2, 3), (3, 1)),
    ((2, 3), (3, 4)),
    ((2, 2, 3), (3, 2)),
]


@pytest.mark.parametrize(("left", "right"), PRODUCTS, ids=str)
def test_products_of_two_expressions(left, right):
    source = Variables()
    check(cp.exp(source.free(*left)) @ source.free(*right))


@pytest.mark.parametrize("shape", [(4,), (4, 1)], ids=str)
def test_quadratic_forms(shape):
    source = Variables()
    x, matrix = source.free(*shape), np.eye(4) + 0.2
    check(cp.quad_form(x - 1, matrix) + cp.quad_form(x, sp.csr_array(matrix)) + x.T @ (matrix @ x))


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("shape", [(4, 1), (1, 4), (2, 3)], ids=str)
def test_reductions_along_an_axis(shape, axis):
    x = Variables().free(*shape)
    atoms = (cp.sum, cp.max, cp.min, cp.log_sum_exp, cp.norm1, cp.norm_inf, cp.pnorm)
    check(cp.hstack([atom(x, axis=axis) for atom in atoms]))


FIVE = 5 * np.eye(2)


def _of_eigenvalues(matrix):
    definite = cp.symmetric_wrap(matrix + FIVE)
    return cp.log_det(definite) + cp.tr_inv(definite) + cp.lambda_max(definite)


def test_a_long_running_sum():
    x = Variables().free(110, 2)
    check(cp.exp(cp.cumsum(x + cp.square(x) / 9, axis=0) / 30)[::9])


RANDOM = {
    "row times vector": ((3,), (3,), lambda a, x: cp.logistic(a @ x)),
    "matrix times vector": ((2, 3), (3,), lambda a, x: cp.sum_squares(a @ x - 1)),
    "matrix times column": ((2, 3), (3, 1), lambda a, x: cp.norm(a @ x)),
    "vector times matrix": ((3, 2), (3,), lambda a, x: cp.log_sum_exp(x @ a)),
    "matrix times matrix": ((2, 3), (3, 2), lambda a, x: cp.sum(cp.exp(a @ x))),
    "variable on the left": ((3, 2), (2, 3), lambda a, x: cp.sum(cp.abs(x @ a))),
    "row times matrix": ((3,), (3, 2), lambda a, x: cp.max(a @ x)),
    "broadcast": ((3,), (2, 3), lambda a, x: cp.sum(cp.huber(cp.multiply(x, a) - a))),
    "scalars": ((), (), lambda a, x: a * x**2 + cp.pos(x - a) + x / (3 + a)),
    "both factors vary": ((3,), (3,), lambda a, x: (x + a) @ cp.exp(cp.multiply(a, x))),
    "two hinges": ((3,), (3,), lambda a, x: cp.sum(cp.pos(x - a) + 3 * cp.pos(a - x))),
    "singular values": ((2, 3), (2, 3), lambda a, x: cp.sigma_max(x + a) + cp.normNuc(x - a)),
    "eigenvalues": ((2, 2), (2, 2), lambda a, x: _of_eigenvalues(a @ (x + x.T) @ a.T / 9)),
    "fraction": ((2, 2), (2,), lambda a, x: cp.matrix_frac(x, cp.symmetric_wrap(a + a.T) + FIVE)),
    "no rule": ((3,), (3,), lambda a, x: cp.dotsort(x + a, [1, 3])),
}


@pytest.mark.parametrize("name", RANDOM)
def test_batches_and_tables_agree_with_one_draw_at_a_time(name):
    drawn, shape, loss = RANDOM[name]
    rng = np.random.default_rng(2)
    table, weights = rng.uniform(-1, 1, (5, *drawn)), rng.dirichlet(np.ones(5))
    x, leaf = Variables().free(*shape), mi.empirical(table, weights=weights)
    each = Lowered(cp.hstack([loss(row, x) for row in table]))
    point = each.point
    values, slopes = each.by_cvxpy(point), differences(each.by_cvxpy, point)

    lowered = Lowered(loss(leaf, x))
    draws = {leaf.draw.law: [table.reshape(5, -1)]}
    gradient = lowered.gradient(np.ones(1))
    np.testing.assert_allclose(Tape.of(lowered.graph, lowered.layout)(point, draws)[:, 0], values)
    np.testing.assert_allclose(gradient(point, draws), slopes, atol=1e-6)
    np.testing.assert_allclose(gradient.mean(point, draws), slopes.mean(axis=0), atol=1e-6)

    summed = Expansion()(algebra.mean(lowered.graph))
    np.testing.assert_allclose(Tape.of(summed, lowered.layout)(point), weights @ values)
    found = lowered.gradient(np.ones(1), summed)(point)
    np.testing.assert_allclose(found, weights @ slopes, atol=1e-6)


def test_many_narrow_draws_are_read_by_one_product():
    table = np.random.default_rng(3).normal(size=(5, 6))
    x, leaves = Variables().free(6), mi.empirical(*table.T)
    lowered = Lowered(sum((i + 1) * cp.square(x[i] - leaf) for i, leaf in enumerate(leaves)))
    gradient = lowered.gradient(np.ones(1))
    found = gradient(lowered.point, {leaves[0].draw.law: np.hsplit(table, 6)})
    np.testing.assert_allclose(found, 2 * np.arange(1, 7) * (lowered.point - table))
    assert len(gradient.output.links) == 2


class Shaken(Variables):
    """Every argument is scaled and shifted by a table of its own shape."""

    def __init__(self):
        super().__init__()
        self.table = self.rng.uniform(-0.1, 0.1, (3, 400))
        self.leaf, self.used = mi.empirical(self.table), 0

    def _noise(self, shape):
        self.used += (size := int(np.prod(shape)))
        return cp.reshape(self.leaf[self.used - size : self.used], shape, order="C")

    def _with_value(self, value, **attributes):
        variable = super()._with_value(value, **attributes)
        return cp.multiply(variable, 1 + self._noise(variable.shape)) + self._noise(variable.shape)

    def tied(self, expr, **attributes):
        return expr


@pytest.mark.parametrize("name", sorted(ATOMS.keys() - NOT_EVALUATED))
def test_every_atom_on_a_batch_and_over_a_table(name):
    source = Shaken()
    lowered = Lowered(ATOMS[name](source))
    point, weights = lowered.point, np.random.default_rng(1).normal(size=lowered.expr.size)
    values, slopes = [], []
    for row in source.table:
        source.leaf.value = row
        values.append(lowered.by_cvxpy(point))
        slopes.append(weights @ differences(lowered.by_cvxpy, point))
    draws = {source.leaf.draw.law: [source.table]}
    np.testing.assert_allclose(Tape.of(lowered.graph, lowered.layout)(point, draws), values)
    np.testing.assert_allclose(lowered.gradient(weights)(point, draws), slopes, 1e-5, 1e-6)
    summed = Expansion()(algebra.mean(lowered.graph))
    np.testing.assert_allclose(Tape.of(summed, lowered.layout)(point), np.mean(values, axis=0))
    found = lowered.gradient(weights, summed)(point)
    np.testing.assert_allclose(found, np.mean(slopes, axis=0), 1e-5, 1e-6)
