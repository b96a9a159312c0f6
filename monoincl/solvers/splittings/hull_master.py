"""Any model over hulls: the table of routes solves it in the weights of the known points."""

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers import settings
from monoincl.solvers.backward.restricted import Restricted, joined, reweighted
from monoincl.solvers.situation import Situation
from monoincl.solvers.splittings.hull import OverHulls
from monoincl.solvers.stopping.existence import Evidence, Refuted
from monoincl.solvers.stopping.residual import Candidate

_TIGHTEST = 1e-12  # of the inner tolerance


class RestrictedMaster(OverHulls):
    length = 1e4

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        self._solve = situation.solve_inner

    def advance(self, z: Array) -> Candidate | None:
        # Without a potential, dropping points can cycle. So they are kept for ever longer.
        self.patience += 0.5
        known = joined(self.known)
        master, count = Restricted(self.model, known, z, self.metric), known.weights.size
        tol = max(settings.POLISH * self.run.tol, _TIGHTEST)
        best, evidence = self._solve(master, master.reduced(self.point), tol)
        if evidence is not None:
            involved = np.zeros(self.model.size, dtype=bool)
            involved[self.outside] = evidence.involved[count:]
            raise Refuted(Evidence(involved, evidence.infeasible, evidence.reason, evidence.ray))
        weights = best.point[:count]
        weights = weights / np.add.reduceat(weights, known.starts[:-1])[known.owners]
        self.known = reweighted(self.known, weights)
        point, element = np.zeros((2, self.model.size))
        point[self.inside] = np.concatenate([each.point for each in self.known])
        point[self.outside], element[self.outside] = best.point[count:], best.element[count:]
        # A row that no known point moves leaves its multiplier nearly free. Any drift there could
        # turn a cost negative.
        unmoved = (self.metric > 0) & self.model.T.in_box & (self.model.V(point) == 0)
        point[unmoved], element[unmoved] = np.clip(z, *self.model.T.domain)[unmoved], 0.0
        return Candidate(point, element, self.model.V(point))
