"""``L``, ``μ`` and cocoercivity: from structure where they can be proved, else from probes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from monoincl.graph.external import MatrixFree
from monoincl.numerics import matrices as mx
from monoincl.numerics import spectra
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program import matrix_free, probes, structure
from monoincl.program.program import Program


class Constant(float):
    """A number with its `origin`: "proved", "estimated" or "declared"."""

    origin: str

    def __new__(cls, value: float, origin: str = "estimated") -> Constant:
        constant = super().__new__(cls, value)
        constant.origin = origin
        return constant


class Constants:
    """Probes take about `budget` draws at most, and tell `spend` of each batch beforehand."""

    def __init__(
        self,
        program: Program,
        budget: float = np.inf,
        spend: Callable[[int], None] = lambda count: None,
    ) -> None:
        self.program, self._budget, self._spend = program, budget, spend
        self._tape = program.certain.tape

    def lipschitz(self) -> Constant:
        """``L`` of the mean of ``V``."""
        if self._matrix is not None:
            return Constant(spectra.norm_bound(self._matrix), "proved")
        if self._operator is not None:
            return Constant(matrix_free.norm(self._operator))
        bound, origin = structure.lipschitz_bound(self.program)
        return Constant(bound, origin) if bound < np.inf else Constant(self._probed.largest)

    def strong_monotonicity(self) -> Constant:
        """``μ`` of ``V + T``."""
        least = self.least_slope
        return Constant(max(least, 0.0), least.origin)

    @cached_property
    def least_slope(self) -> Constant:
        """``μ`` with its sign: it is negative where ``V + T`` is not seen to be monotone."""
        moduli, origin = self._moduli
        linear, monotone = self._linear_part, self.program.monotone
        if linear is not None:
            whole = mx.add_diagonal(linear, moduli)
            least = spectra.least_symmetric_bound(whole)
            # Gershgorin's bound may be negative for a monotone matrix.
            margin = 1e-9 * abs(whole).max()
            if least >= 0 or monotone or not spectra.dips_below(whole, margin):
                return Constant(max(least, 0.0), origin)
            if self._matrix is not None:
                return Constant(least, origin)
        if self._operator is not None:
            least = matrix_free.least_symmetric(self._operator, moduli)
        else:
            least = self._probed.least
        if monotone and least <= moduli.min():
            return Constant(moduli.min(), origin)
        return Constant(least)

    @cached_property
    def cocoercive(self) -> bool:
        """Whether ``V`` is known to be, given that it has a Lipschitz constant. Draws nothing."""
        return self._is_gradient or self._proved_cocoercivity > 0

    def cocoercivity(self) -> Constant:
        """A ``β`` with ``⟨V(x) - V(y), x - y⟩ >= β ‖V(x) - V(y)‖²``, or zero."""
        if not self._is_gradient:
            return Constant(self._proved_cocoercivity, "proved")
        lipschitz = self.lipschitz()
        return Constant(1 / lipschitz if lipschitz else np.inf, lipschitz.origin)

    @cached_property
    def _is_gradient(self) -> bool:
        """Of a convex function, which makes it cocoercive (Baillon and Haddad)."""
        program = self.program
        manners = [term.how for term in program.placements if term.place == "V"]
        plain = program.monotone and not program.certain.is_dual.any()
        return plain and all(manner.startswith("gradient") for manner in manners)

    @cached_property
    def _proved_cocoercivity(self) -> float:
        if self._matrix is not None:
            return structure.cocoercivity(self._matrix)
        if self._linear_part is None:
            return 0.0
        least = max(spectra.least_symmetric_bound(self._linear_part), 0.0)
        return least and least / structure.lipschitz_bound(self.program)[0] ** 2

    @cached_property
    def _noise_only(self) -> bool:
        return self.program.random is None or not structure.varies(self.program.random)

    @cached_property
    def _moduli(self) -> tuple[Array, str]:
        return structure.moduli(self.program.certain.T)

    @cached_property
    def _operator(self) -> matrix_free.Operator | None:
        """The linear part of an affine ``V`` that has no explicit matrix."""
        if not (self._noise_only and self._tape.affine):
            return None
        return matrix_free.with_transpose(self._tape)

    @cached_property
    def _matrix(self) -> Matrix | None:
        """That of an affine ``V``."""
        if not (self._noise_only and self._tape.affine):
            return None
        try:
            return mx.formed(self.program.certain.jacobian(np.zeros(self.program.size)))
        except mx.TooDense:
            return matrix_free.written_out(self._tape) if self._operator is None else None

    @cached_property
    def _linear_part(self) -> Matrix | None:
        """A matrix whose difference from ``V`` is proved monotone."""
        program, stages = self.program, self._tape.stages
        if self._matrix is not None:
            return self._matrix
        hidden = any(isinstance(stage.kernel, MatrixFree) for stage in stages)
        if hidden or not (self._noise_only and program.convex_but_for_linear):
            return None
        link = self._tape.output.links.get(0)
        return link.matrix if link else mx.from_entries([], (program.size, program.size))

    @cached_property
    def _probed(self) -> probes.Slopes:
        with np.errstate(all="ignore"):
            return probes.slopes(self.program, self._moduli[0], self._budget, self._spend)
