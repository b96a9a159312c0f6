"""Compiling a model, and reading the flat vector in the user's terms."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from monoincl.atoms.model import Model
from monoincl.atoms.operators import check_target
from monoincl.bridge import sharing
from monoincl.bridge.extensions import OptimalValue
from monoincl.bridge.lowering import Lowering, leaf_value
from monoincl.bridge.trees import Expression, Label
from monoincl.compiler import decomposition
from monoincl.compiler.assembly import Assembly
from monoincl.compiler.memory import Memory, same
from monoincl.compiler.split import split
from monoincl.errors import ModelError
from monoincl.graph.expansion import Expansion
from monoincl.graph.laws import real_array
from monoincl.graph.nodes import Unknown
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.constants import Constant, Constants


class CompiledProgram:
    """The inclusion ``0 ∈ V(x) + T(x)`` on one flat vector, in the user's units.

    The vector holds the user's variables, row by row and in the order of their creation, and then
    auxiliary and dual variables. `pack` and `unpack` convert.
    """

    def __init__(self, model: Model, lowering: Lowering, assembly: Assembly) -> None:
        self._model, self._lowering, self._assembly = model, lowering, assembly
        self._program = assembly.program
        self._constants = Constants(self._program)

    @property
    def size(self) -> int:
        return self._program.size

    @property
    def sampled(self) -> bool:
        """Whether `V` is an estimate from draws."""
        return self._program.random is not None

    def V(self, point: Any, rng: Any = None, n: int = 1) -> Array:
        """``V(point)``; for a sampled model, its mean over `n` draws from `rng`."""
        return self._program.V(self._program.checked(point), rng, n)

    def resolvent(self, point: Any, step: float) -> Array:
        """``(I + step T)^-1 point``."""
        return self._program.resolvent(self._program.checked(point), step)

    @cached_property
    def lipschitz(self) -> Constant:
        """``L`` of the mean of ``V``. Its `origin` is "proved", "estimated" or "declared"."""
        return self._constants.lipschitz()

    @cached_property
    def strong_monotonicity(self) -> Constant:
        """``μ`` of ``V + T``, with its `origin`."""
        return self._constants.strong_monotonicity()

    def pack(self, values: Mapping[Expression, Any]) -> Array:
        """The flat vector with these values of variables or slices, and zero elsewhere."""
        point = np.zeros(self.size)
        for target, given in values.items():
            check_target(target)
            value = real_array(given, f"The value of `{Label(target)}`")
            if value.shape != target.shape and value.size != 1:
                raise ModelError(
                    f"The value of `{Label(target)}` has shape {value.shape}, not {target.shape}."
                )
            flat = np.broadcast_to(value.ravel(), target.size)
            for node, matrix in self._lowering(target).terms.items():
                point[self._span(node)] += flat @ matrix
        return point

    def unpack(self, point: Any) -> dict[cp.Variable, Array]:
        """Each variable's value in a flat vector."""
        point = self._program.checked(point)
        return {variable: self._read(variable, point) for variable in self._model.variables}

    def _read(self, variable: cp.Variable, points: Array) -> Array:
        """A variable's value in a point, or in each of several."""
        terms = self._lowering(variable).terms.items()
        flat = sum((matrix @ points[..., self._span(node)].T).T for node, matrix in terms)
        return np.reshape(flat, (*points.shape[:-1], *variable.shape))

    def _span(self, node: Any) -> slice:
        assert isinstance(node, Unknown)
        start = self._program.layout.starts[node]
        return slice(start, start + node.size)


class Compiler:
    """Compiles one model again and again. What does not depend on a parameter is kept."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.lowering = Lowering(model.variables, sharing.popular(model.nodes))
        self._expansion, self._memory = Expansion(decomposition.is_written_out), Memory()
        self._values: dict[int, Any] = {}
        self._exact: tuple[bool, CompiledProgram] | None = None
        self._has_stages = any(isinstance(node, OptimalValue) for node in model.nodes)

    def __call__(self, *, sample_tables: bool = False, automatic: bool = False) -> CompiledProgram:
        """The `automatic` method may have second stages enumerated, and decomposed."""
        automatic = automatic and self._has_stages and not self.model.adaptive
        known = self._exact is not None and self._exact[0] == automatic and not sample_tables
        if self._exact is not None and known and not self._parameters_changed():
            return self._exact[1]
        self._exact = None
        self.lowering.forget_parameters()
        with np.errstate(all="ignore"):
            if automatic:
                assembly = decomposition.best_form(self.model, self._assembled)
            else:
                assembly = self._assembled(None if sample_tables else self._expansion)
        compiled = CompiledProgram(self.model, self.lowering, assembly)
        self._values = self._parameter_values()
        if not compiled.sampled:
            self._exact = automatic, compiled
        return compiled

    def _assembled(self, expansion: Expansion | None) -> Assembly:
        memory = Memory(self._memory)
        assembly = Assembly(split(self.model.lower(self.lowering), expansion, memory), memory)
        self._memory = memory
        return assembly

    def _parameter_values(self) -> dict[int, Any]:
        values = {key: leaf_value(leaf) for key, leaf in self.lowering.parameters.items()}
        return {
            key: mx.sparse(value).copy() if sp.issparse(value) else np.array(value)
            for key, value in values.items()
        }

    def _parameters_changed(self) -> bool:
        now = self._parameter_values()
        return not all(same(value, now[key]) for key, value in self._values.items())
