"""Arguments for the atoms of the catalogue."""

import cvxpy as cp
import numpy as np


class Arguments:
    """A subclass has an `rng`, and a `_with_value` that gives an expression of that value."""

    def free(self, *shape):
        return self._with_value(self.rng.uniform(-1, 1, shape))

    def positive(self, *shape):
        return self._with_value(self.rng.uniform(0.5, 1.5, shape))

    def symmetric(self, order):
        matrix = self.free(order, order)
        return (matrix + matrix.T) / 2

    def definite(self, order):
        return cp.symmetric_wrap(self.symmetric(order) / (order + 1) + np.eye(order))
