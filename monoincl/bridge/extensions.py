"""The nodes that we add to CVXPY's trees."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom

from monoincl.bridge.trees import Expression
from monoincl.errors import ModelError
from monoincl.graph.elementwise import Elementwise
from monoincl.graph.laws import Law
from monoincl.graph.nodes import Draw, Kernel


class RandomLeaf(cp.Parameter):
    """One draw of a law. To CVXPY's curvature analysis it is a constant."""

    def __init__(self, law: Law, position: int, name: str, sign: int = 0) -> None:
        signs = {1: {"nonneg": True}, -1: {"nonpos": True}}.get(sign, {})
        super().__init__(law.shapes[position], name=name, **signs)
        self.draw = Draw(law, position, self.size, name)
        self.draw.nonnegative = sign > 0

    def __repr__(self) -> str:
        return f"Random({self.shape}, name={self.name()!r})"


class Adaptive(cp.Variable):
    """A variable that is chosen after the draw, so it has one value for each.

    It takes the attributes of `cp.Variable`. Constraints and fields that hold it apply draw by
    draw, and in a cost it stands inside `expectation` or `cvar`. Read it with `Result.evaluate`.
    """

    def __init__(self, shape: Any = (), **attributes: Any) -> None:
        super().__init__(shape, **attributes)

    def __repr__(self) -> str:
        return f"Adaptive({self.shape}, name={self.name()!r})"


class Expectation(AffAtom):
    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def numeric(self, values: list[Any]) -> Any:
        return values[0]

    def name(self) -> str:
        return f"E[{self.args[0].name()}]"

    def is_symmetric(self) -> bool:
        return self.args[0].is_symmetric()

    def graph_implementation(self, *args: Any, **options: Any) -> Any:
        raise ModelError('CVXPY cannot solve this model itself. Use solve(method="monoincl").')


class _Extension(Atom):
    """An atom that only this package can lower."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(values)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def graph_implementation(self, *args: Any, **options: Any) -> Any:
        raise ModelError('CVXPY cannot solve this model itself. Use solve(method="monoincl").')


class TailMean(_Extension):
    """The conditional value at risk of each entry."""

    def __init__(self, loss: Expression, level: float) -> None:
        self.level = level
        super().__init__(loss)

    def get_data(self) -> list[Any]:
        return [self.level]

    def name(self) -> str:
        return f"cvar({self.args[0].name()}, {self.level:g})"

    def is_constant(self) -> bool:
        """Even that of pure data is found by minimizing, so it may stand only where a convex
        function may."""
        return False

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), self.args[0].is_nonpos()

    def numeric(self, values: list[Any]) -> Any:
        return values[0]

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return True

    def is_decr(self, idx: int) -> bool:
        return False


class Formula(_Extension):
    """An elementwise kernel. `direction` and `sign` are +1, -1, or 0 for unknown."""

    def __init__(self, arg: Expression, kernel: Elementwise, direction: int, sign: int) -> None:
        self.kernel, self.direction, self.known_sign = kernel, direction, sign
        super().__init__(arg)

    def get_data(self) -> list[Any]:
        return [self.kernel, self.direction, self.known_sign]

    def name(self) -> str:
        return f"({self.kernel.name})({self.args[0].name()})"

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.known_sign > 0, self.known_sign < 0

    def numeric(self, values: list[Any]) -> Any:
        return self.kernel.value(np.asarray(values[0], dtype=float))

    def _domain(self) -> list[Any]:
        (arg,), (lower, upper) = self.args, self.kernel.domain
        return ([arg >= lower] if lower > -np.inf else []) + (
            [arg <= upper] if upper < np.inf else []
        )

    def is_atom_convex(self) -> bool:
        return self.kernel.curvature > 0

    def is_atom_concave(self) -> bool:
        return self.kernel.curvature < 0

    def is_incr(self, idx: int) -> bool:
        return self.direction > 0

    def is_decr(self, idx: int) -> bool:
        return self.direction < 0


class OptimalValue(_Extension):
    """The least value of `problem`, whose `parameters` take the values of the arguments.

    The problem is known to be convex jointly in its variables and in those of the arguments.
    """

    def __init__(self, *args: Any) -> None:
        *inputs, self.problem, self.slots, self.make_kernel = args
        super().__init__(*inputs)

    problem: cp.Problem
    slots: list[cp.Parameter]
    make_kernel: Callable[[], Kernel]

    def get_data(self) -> list[Any]:
        return [self.problem, self.slots, self.make_kernel]

    def name(self) -> str:
        return f"recourse({', '.join(arg.name() for arg in self.args)})"

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def numeric(self, values: list[Any]) -> Any:
        return self.make_kernel().value(np.concatenate([np.ravel(v) for v in values]))[0]

    def is_convex(self) -> bool:
        return True

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False
