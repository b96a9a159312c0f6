"""The inclusion to first order at a solution, in its point and in a parameter.

Robinson's normal map is ``V(J(w)) + (w - J(w)) / s``, where J is the resolvent and ``w = x + s t``.
With w held, it takes in a parameter wherever the compiler put it, in ``V`` or in ``T``. Its change
is a force, to which the solution responds.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from monoincl.compiler.assembly import Assembly
from monoincl.compiler.compiled import Compiler
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.problems.derivatives import outputs, smoothing
from monoincl.problems.derivatives.common_draws import CommonDraws
from monoincl.problems.derivatives.kinks import Kinks
from monoincl.problems.derivatives.parameters import Varied
from monoincl.program.program import Deterministic
from monoincl.program.random_part import RandomPart
from monoincl.solvers.answer import Answer
from monoincl.solvers.backward.response import Response
from monoincl.solvers.sampling.buffer import graph_has_jacobian
from monoincl.solvers.stopping.residual import LocalScale

# Of a parameter's size. The error of a one-sided difference is about this, or 1e-16 over it.
STEP = 1e-6
# In scaled units: a response this large to a unit force means that the solution is not unique. The
# damping then picks the shortest move, and is large enough to keep rounding out of it.
_SINGULAR, _DAMPING = 1e9, 1e-7
# Of each entry's size: how near a corner counts as on it, and how far a bound is pressed.
_NEAR_A_CORNER, _PRESSED = 1e-5, 1e-2
# Beyond these entries, the solve's own estimate of a sampled Jacobian spares a pass for each,
# and has seen enough draws for so many.
_MOST_DIFFERENCED = 50
# By result. A sampled Jacobian costs several passes over the draws, and serves every parameter.
_JACOBIANS: WeakKeyDictionary[Any, Matrix] = WeakKeyDictionary()


class NoLinearization(Exception):
    """This program has no usable Jacobian, or changes its form with the parameter."""


class Linearization:
    """With a `constraint`, its multiplier is part of the point."""

    def __init__(self, result: Any, varied: Varied, constraint: Any = None) -> None:
        self._compiler, self._constraint = Compiler(result._compiled._model), constraint
        self.varied, solved = varied, result._compiled._assembly
        self.assembly = self._with_duals(solved)
        self._certain, self.random = self.assembly.program.certain, self.assembly.program.random
        _require_slopes(self.assembly)
        if (selection := result._best.selection) is not None and selection.weight:
            # The answer lies on a jump of the draws' equilibria.
            raise NoLinearization
        point, element = outputs.carried_over(
            solved, self.assembly, result._point, result._best.element
        )
        self.kinks = self._kinks(point, result._best, solved)
        self._slope = _JACOBIANS.get(result) if self.assembly is solved else None
        if self._slope is None:
            self._slope = self._sampled_jacobian(point, result._best)
        if self.assembly is solved:
            _JACOBIANS[result] = self._slope
        model = self._certain if self.random is None else _WithMean(self, point)
        local = LocalScale(model, point)
        if local.jacobian is None:
            raise NoLinearization
        self.jacobian, self.units, self.reach = local.jacobian, local.units, local.reach(point)
        T, self._steps = self._certain.T, local.units**2
        self.point = T(argument := point + self._steps * element, self._steps)
        self.element = (argument - self.point) / self._steps
        self._corners = self._near_a_corner(argument) & (self.random is None)
        # Bounds that hold with no force stay active, however the parameter moves.
        sides = (self.point >= T.box.upper).astype(float) - (self.point <= T.box.lower)
        self._argument = argument + _PRESSED * self.reach * sides
        pressed = (self._argument - self.point) / self._steps
        build = partial(Response, T, self.jacobian, self.point, pressed, self.units)
        self.response = build()
        noise = np.random.default_rng(0).standard_normal(point.size) / self.units
        self.slack = self.response(noise)
        if self.singular:
            self.response = build(damping=_DAMPING)
        self._base = self._state(self.assembly)

    @property
    def singular(self) -> bool:
        """`slack` is then a direction in which the solution is not unique."""
        return not np.abs(self.slack / self.units).max() < _SINGULAR

    def change(self, direction: Array) -> Array:
        """The slopes of ``V`` at the point, of ``J`` at w, and of the multiplier, end to end."""
        step = STEP / np.abs(direction / self.varied.sizes).max()
        moved = self._compiled_at(step * direction)
        change = (self._state(moved) - self._base) / step
        if (random := moved.program.random) is not None and self._moves_sampled_terms:
            kinks = self.kinks
            sampled = kinks.change(random) / step if kinks else self._sampled_change(direction)
            change[: self.point.size] += sampled
        return change

    def move(self, change: Array) -> Array:
        """The point's, for a `change`."""
        force, shift = self._force(change)
        return shift + self.response(force)

    def pulled_back(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of ``weights · move`` in the first two parts of a `change`."""
        adjoint = self.response.transposed(weights)
        return adjoint, weights + adjoint @ self.jacobian - adjoint / self._steps

    def turns_a_corner(self, some_change: Callable[[], Array]) -> bool:
        """Whether w moves where it lies on a corner of ``J``, so that the two sides differ."""
        if not self._corners.any():
            return False
        force, _ = self._force(some_change())
        move = self.response(force)
        moves = np.abs(move - self._steps * (force + self.jacobian @ move)) / self.units
        return bool(moves[self._corners].max() > _NEAR_A_CORNER * moves.max())

    def _force(self, change: Array) -> tuple[Array, Array]:
        direct, shift = np.split(change[: 2 * self.point.size], 2)
        return direct + self.jacobian @ shift - shift / self._steps, shift

    def _state(self, assembly: Assembly) -> Array:
        certain = assembly.program.certain
        parts = [certain.V(self.point), certain.T(self._argument, self._steps)]
        if self._constraint is not None:
            parts.append(outputs.multiplier(assembly, self._constraint, self.point, self.element))
        return np.concatenate(parts)

    def _compiled_at(self, move: Array) -> Assembly:
        with self.varied.moved(move):
            for automatic in True, False:
                assembly = self._with_duals(self._compiler(automatic=automatic)._assembly)
                if _form(assembly) == _form(self.assembly):
                    return assembly
        raise NoLinearization

    def _with_duals(self, assembly: Assembly) -> Assembly:
        if self._constraint is None:
            return assembly
        return outputs.with_own_duals(assembly, self._constraint)

    def _near_a_corner(self, argument: Array) -> Array:
        """A resolvent's second difference is of the order of the move at a corner only."""
        move = _NEAR_A_CORNER * self.reach * np.random.default_rng(0).uniform(0.5, 1, argument.size)
        ends = (self._certain.T(argument + side * move, self._steps) for side in (1, -1))
        return np.abs(sum(ends) - 2 * self.point) > move / 4

    @cached_property
    def draws(self) -> CommonDraws:
        assert self.random is not None
        return CommonDraws(self.random)

    @cached_property
    def _moves_sampled_terms(self) -> bool:
        """Most parameters are costs and limits outside every expectation. One move of all entries
        shows that, and spares a pass over the draws for each."""
        sizes = self.varied.sizes
        assert self.random is not None
        # Without bands, a small move may cross no kink.
        hides_kinks = self.kinks is None and (self.random.kinked or self.random.simulators)
        if sizes.size == 1 or hides_kinks:
            return True
        move = STEP * sizes * np.random.default_rng(0).uniform(1, 2, sizes.size)
        moved = self._compiled_at(move).program.random
        assert moved is not None
        if self.kinks is not None:
            return bool(self.kinks.change(moved).any())
        before, after = (self.draws.mean(part, self.point) for part in (self.random, moved))
        return not np.array_equal(before, after)

    def _kinks(self, point: Array, answer: Answer, solved: Assembly) -> Kinks | None:
        """None where the slopes must come from differences."""
        if self.random is None or not graph_has_jacobian(self.random):
            return None
        bands = answer.atom_bands if _slots(solved.program.random) == _slots(self.random) else None
        kinks = Kinks(self.random, self.draws, point, bands or {})
        certain = any(s.varies and s.kernel.jumps and not s.random for s in self.random.tape.stages)
        if bands is None and (certain or kinks.spans_atoms):
            raise smoothing.MeanJumps  # and this route does not say which jumps hold the point
        return kinks

    def _sampled_jacobian(self, point: Array, answer: Answer) -> Matrix:
        if (random := self.random) is None:
            return None
        read, known = np.flatnonzero(random.inputs()), answer.slope
        is_large = read.size > _MOST_DIFFERENCED
        # The solve's slope is that for error bars, which spans neighbouring atoms.
        if (
            is_large
            and known is not None
            and known.shape[0] == point.size
            and not answer.atom_bands
        ):
            return known
        if self.kinks is not None:
            return self.kinks.jacobian()
        sizes = np.abs(point) + _PRESSED * np.abs(point[read]).max(initial=0.0)
        lower, upper = self._certain.T.domain

        def column(index: int) -> Array:
            def moved(by: float) -> tuple[Any, Array]:
                # The window slides to stay within the bounds, beyond which V may not exist.
                there, width = point.copy(), abs(by)
                there[index] = by + np.clip(
                    point[index], lower[index] + width, upper[index] - width
                )
                return random, there

            room = (upper[index] - lower[index]) / 2
            size = sizes[index] or 1.0
            return smoothing.slope(random, self.draws, moved, size, room) if room else 0 * point

        columns = sp.csr_array(
            np.reshape([column(i) for i in read.tolist()], (read.size, point.size)).T
        )
        return mx.tidy(columns @ sp.csr_array(mx.selection(read, point.size)))

    def _sampled_change(self, direction: Array) -> Array:
        assert self.random is not None
        varied, moving = self.varied, direction != 0
        size = 1 / np.abs(direction / varied.sizes).max()
        # A signed parameter keeps its sign, and from zero it moves one way only.
        signed = varied.leaf.is_nonneg() or varied.leaf.is_nonpos()
        room = np.abs(varied.value[moving] / direction[moving]).min() / 2 if signed else np.inf

        def moved(by: float) -> tuple[Any, Array]:
            by = by if room else by + abs(by)
            at = self._compiled_at(by * direction) if by else self.assembly
            return at.program.random, self.point

        return smoothing.slope(self.random, self.draws, moved, size, room or size)


class _WithMean:
    """A sampled program near a point, as the scaling reads an exact one."""

    affine = False

    def __init__(self, at: Linearization, point: Array) -> None:
        assert at.random is not None
        certain: Deterministic = at.assembly.program.certain
        mean = at.draws.mean(at.random, point, at.draws.count // 10)
        self.size, self.is_dual, self.T = certain.size, certain.is_dual, certain.T
        self.evaluation_cost: Callable[[], float] = certain.evaluation_cost
        self.V: Callable[[Array], Array] = lambda x: certain.V(x) + mean + at._slope @ (x - point)
        self.magnitude: Callable[[Array], Array] = lambda x: certain.magnitude(x) + np.abs(mean)
        self.jacobian: Callable[[Array], Matrix] = lambda x: mx.add(
            [certain.jacobian(x), at._slope]
        )


def _require_slopes(assembly: Assembly) -> None:
    program = assembly.program
    jumps = any(stage.varies and stage.kernel.jumps for stage in program.certain.tape.stages)
    # A table that was decomposed has corners that no window may smooth.
    listed = getattr(getattr(program.random, "decomposition", None), "scenarios", None)
    if jumps or listed or not program.certain.T.closed_form:
        raise NoLinearization


def _form(assembly: Assembly) -> tuple[Any, ...]:
    blocks = [(block.name, block.size) for block in assembly.layout.starts]
    return blocks, [dual.rows.tolist() for dual in assembly.duals], _slots(assembly.program.random)


def _slots(random: RandomPart | None) -> Any:
    """Tapes that agree in these can share draws and bands."""
    if random is None:
        return None
    stages = [(type(s.kernel), [w.offset.size for w in s.inputs]) for s in random.tape.stages]
    return random.tape.laws, len(random.tape.leaves), stages
