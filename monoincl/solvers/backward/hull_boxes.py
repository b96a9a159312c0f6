"""Boxes that stand in for hulls, for code that reads sizes and signs off ``T``."""

import numpy as np

from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.resolvents.box import Box
from monoincl.resolvents.hull import hulls_in
from monoincl.resolvents.product import BlockResolvent
from monoincl.solvers.backward.restricted import other_blocks
from monoincl.solvers.stopping.residual import Exact

# Of an entry's cost over its range. A cost that is all but linear, as an empty road's is, would
# otherwise get a unit far beyond the set's size.
_LEAST_CURVATURE = 1e-3


class Boxed:
    """The box holds `point` and each hull's ends. If `pinned`, it holds `point` alone, so that only
    the other rows can fail. If `curved`, the Jacobian is one to take units from."""

    def __init__(
        self, model: Exact, point: Array, *, pinned: bool = False, curved: bool = False
    ) -> None:
        self.size, self.affine, self.is_dual = model.size, model.affine, model.is_dual
        self.V, self.magnitude = model.V, model.magnitude
        self.evaluation_cost, self._jacobian = model.evaluation_cost, model.jacobian
        blocks, self._least = other_blocks(model.T, np.arange(model.size)), np.zeros(model.size)
        costs = np.abs(mx.finite_part(model.V(point))) if curved else self._least
        for at, hull in hulls_in(model.T):
            lower, upper = np.sort([point[at], *hull.ends], axis=0)[[0, -1]]
            usual = (upper - lower).mean() or 1.0
            self._least[at] = _LEAST_CURVATURE * costs[at] / (upper - lower + usual)
            # An entry that no known point moves may yet be as large as the others.
            upper = np.where(upper > lower, upper, lower + usual)
            blocks.append((at, Box(point[at], point[at]) if pinned else Box(lower, upper)))
        self.T = BlockResolvent(blocks, model.size)

    def jacobian(self, point: Array) -> Matrix:
        slope = self._jacobian(point)
        return mx.add_diagonal(slope, self._least) if self._least.any() else slope


def within_known_points(model: Exact, point: Array, *, curved: bool = False) -> Exact:
    return Boxed(model, point, curved=curved) if hulls_in(model.T) else model
