"""Constants that follow from the local facts of kernels, matrices and resolvents."""

import numpy as np
import scipy.linalg

from monoincl.graph.external import BlackBox, MatrixFree
from monoincl.graph.products import Bilinear
from monoincl.graph.tape import Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics import spectra
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program import matrix_free
from monoincl.program.program import Program
from monoincl.program.random_part import RandomPart
from monoincl.resolvents import calculus
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.product import BlockResolvent
from monoincl.resolvents.supplied import Supplied

# From the most to the least certain.
_ORIGINS = ("proved", "declared", "estimated")
_LARGEST_INVERTED = 1500

Bound = tuple[float, str]


def varies(random: RandomPart) -> bool:
    """Whether the random rows of ``V`` depend on the point. The objective's row does not count."""
    return bool(random.simulators) or _tape_bound(random.tape, random.tape.width)[0] > 0


def is_affine(program: Program) -> bool:
    """Whether ``V`` is, for every draw. The objective's row does not count."""
    random = program.random
    if random is None or random.simulators or not program.certain.affine:
        return program.affine
    degrees = [1] + [0] * len(random.tape.leaves)
    for stage in random.tape.stages:
        inner = sum(max((degrees[slot] for slot in w.links), default=0) for w in stage.inputs)
        degrees.append(inner if isinstance(stage.kernel, Bilinear | MatrixFree) else 2 * inner)
    links = random.tape.output.links.items()
    return all(degrees[slot] < 2 or not link.absolute[: program.size].sum() for slot, link in links)


def lipschitz_bound(program: Program) -> Bound:
    """A bound that holds for every draw, and its origin. It is infinite where there is none."""
    bounds = [_tape_bound(program.certain.tape, program.size)]
    if program.random is not None:
        bounds.append(_tape_bound(program.random.tape, program.size))
        for simulator in program.random.simulators:
            declared = simulator.oracle.lipschitz
            stretch = spectra.norm_bound(simulator.selection) ** 2
            bounds.append((np.inf if declared is None else declared * stretch, "declared"))
    return _sum(bounds)


def _sum(bounds: list[Bound]) -> Bound:
    origins = (origin for _, origin in bounds)
    return sum(value for value, _ in bounds), max(origins, key=_ORIGINS.index, default="proved")


def _tape_bound(tape: Tape, rows: int) -> Bound:
    """Of the first `rows` outputs. The bound travels up the stages, from 0 for each draw."""
    bounds: list[Bound] = [(1.0, "proved"), *[(0.0, "proved")] * len(tape.leaves)]

    def through(matrices: dict[int, Matrix]) -> Bound:
        norms = {slot: spectra.norm_bound(m) for slot, m in matrices.items() if bounds[slot][0]}
        return _sum([(n * bounds[slot][0], bounds[slot][1]) for slot, n in norms.items() if n])

    for stage in tape.stages:
        slope, origin = (
            stage.kernel.slope,
            "proved" if stage.kernel.slope_is_proved else "estimated",
        )
        if isinstance(stage.kernel, MatrixFree):
            slope, origin = matrix_free.kernel_norm(stage.kernel.operator), "estimated"
        elif isinstance(stage.kernel, BlackBox):
            origin = "declared"
        if not stage.varies or slope == np.inf:
            bounds.append((np.inf if stage.varies else 0.0, origin))
            continue
        inputs = [through({s: link.matrix for s, link in w.links.items()}) for w in stage.inputs]
        inner, origin = _sum([*inputs, (0.0, origin)])
        bounds.append((slope and slope * inner, origin))
    return through({slot: link.matrix[:rows] for slot, link in tape.output.links.items()})


def moduli(resolvent: BlockResolvent) -> tuple[Array, str]:
    """The strong monotonicity of ``T`` in each coordinate, and its origin."""
    found, origin = np.zeros(resolvent.size), "proved"
    for at, part in resolvent.others:
        found[at] = _moduli(part)
        if isinstance(calculus.innermost(part), Supplied) and found[at].any():
            origin = "declared"
    return found, origin


def _moduli(part: Resolvent) -> Array | float:
    if isinstance(part, calculus.PlusSquares):
        return part.weights + _moduli(part.inner)
    if isinstance(part, calculus.Shifted):
        return part.scale**2 * _moduli(part.inner)
    return _moduli(part.inner) if isinstance(part, calculus.Bounded) else part.strong_monotonicity


def cocoercivity(matrix: Matrix) -> float:
    """The best constant of a small matrix, and a lower bound for a large one."""
    norm = spectra.norm_bound(matrix)
    if not norm:
        return np.inf
    if matrix.shape[0] > _LARGEST_INVERTED:
        symmetric = abs(matrix - matrix.T).max() <= 1e-12 * norm
        if symmetric and not spectra.dips_below(matrix, 1e-9 * norm):
            return 1 / norm
        return max(spectra.least_symmetric_bound(matrix), 0.0) / norm**2
    left, values, right = scipy.linalg.svd(mx.dense(matrix))
    kept = values > 1e-12 * norm
    left, values, right = left[:, kept], values[kept], right[kept]
    overlap = left.T @ right.T
    # A monotone matrix has the range of its transpose. There, β is the μ of the inverse.
    if not np.allclose((overlap**2).sum(axis=0), 1.0, rtol=0, atol=1e-9):
        return 0.0
    least = spectra.least_symmetric_bound(overlap / values)
    return least if least * norm > 1e-9 else 0.0
