"""The constraint that a linear minimizer states."""

from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.resolvents.hull import Hull
from monoincl.resolvents.minimizer import Minimizer


class ConvexHull(cp.Constraint):
    """For a sum of sets, a solve gives `parts` a point of each. It is None otherwise."""

    def __init__(
        self, x: Expression, minimizer: Minimizer, parts: Any = None, constr_id: int | None = None
    ) -> None:
        self.minimizer, self.parts = minimizer, parts
        super().__init__([x], constr_id)

    def get_data(self) -> list[Any]:
        return [self.minimizer, self.parts, self.id]

    def name(self) -> str:
        return f'convex_hull({self.args[0].name()}), for solve(method="monoincl")'

    def is_dcp(self, dpp: bool = False) -> bool:
        """CVXPY's own solvers would drop a constraint that they do not know, in silence."""
        return False

    def is_dgp(self, dpp: bool = False) -> bool:
        return False

    def is_dqcp(self) -> bool:
        return False

    @property
    def residual(self) -> float | None:
        """The distance to the set. Under `nonneg_costs`, this may be too large."""
        if (value := self.args[0].value) is None:
            return None
        point = np.ravel(value).astype(float)
        return float(np.linalg.norm(Hull(self.minimizer)(point, np.ones(point.size)) - point))


def refuse_hulls(constraints: list[Any], reason: str) -> None:
    for constraint in constraints:
        if isinstance(constraint, ConvexHull):
            raise ModelError(f"`{Label(constraint)}` is known only by its minimizer, so {reason}.")
