"""The batched and linearized forms that `verify` builds, against CVXPY's own values."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi
from monoincl.bridge.reference.averages import Averager
from monoincl.bridge.reference.values import Point, gradient
from tests.bridge.catalogue import ATOMS

# These take only variables, or are evaluated by a solve.
NAMES = sorted(ATOMS.keys() - {"perspective", "suppfunc", "xexp", "quantum_rel_entr"})
WEIGHTS = np.array([0.2, 0.3, 0.5])


class Arguments:
    """Each is a variable plus a row of a table: a random one, or else the one numbered `row`."""

    def __init__(self, row=None):
        self.rng, self.row, self.values = np.random.default_rng(0), row, {}
        self.shifts = 0.1 * np.array([1.0, -0.5, 0.3])
        self.shift = mi.empirical(self.shifts, weights=WEIGHTS) if row is None else self.shifts[row]

    def _near(self, value):
        variable = cp.Variable(value.shape, value=value)
        self.values[variable.id] = value
        return variable + self.shift * self.rng.uniform(0.5, 1, value.shape)

    def free(self, *shape):
        return self._near(self.rng.uniform(-1, 1, shape))

    def positive(self, *shape):
        return self._near(self.rng.uniform(0.5, 1.5, shape))

    def symmetric(self, order):
        matrix = self.free(order, order)
        return (matrix + matrix.T) / 2

    def definite(self, order):
        return cp.symmetric_wrap(self.symmetric(order) / (order + 1) + np.eye(order))


@pytest.mark.parametrize("name", NAMES)
def test_an_expectation_written_out_is_the_weighted_mean_and_keeps_its_curvature(name):
    arguments = Arguments()
    atom = ATOMS[name](arguments)
    written = Averager(0, arguments.rng)(mi.expectation(atom))
    wanted = sum(weight * ATOMS[name](Arguments(row)).value for row, weight in enumerate(WEIGHTS))
    np.testing.assert_allclose(
        Point(arguments.values)(written).ravel(), np.ravel(wanted), atol=1e-9
    )
    assert written.is_convex() >= atom.is_convex() and written.is_concave() >= atom.is_concave()


@pytest.mark.parametrize("name", NAMES)
def test_gradients_match_differences(name):
    arguments = Arguments(row=0)
    atom, rng, values = ATOMS[name](arguments), arguments.rng, arguments.values
    weights = rng.normal(size=atom.shape)
    moves = {key: 1e-6 * rng.normal(size=value.shape) for key, value in values.items()}
    ahead, behind = (Point({k: x + s * moves[k] for k, x in values.items()})(atom) for s in (1, -1))
    found = gradient(atom, weights, Point(values))
    change = sum(np.sum(found[key] * move) for key, move in moves.items())
    assert change == pytest.approx(np.sum(weights * (ahead - behind)) / 2, rel=1e-4, abs=1e-11)
