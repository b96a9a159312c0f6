"""The relaxation that each of the paper's theorems allows. Arguments may be arrays over k."""

import math
from typing import Any

from monoincl.compiler.compiled import CompiledProgram
from monoincl.diagnostics.merit import compiled_of
from monoincl.problems.inclusion import Inclusion


def almost_sure(inertia: Any, limit: float, product: Any) -> Any:
    """`limit` is that of the inertia, and `product` is ``Lλ``."""
    return 5 * (1 - limit) ** 2 / (4 * (2 * inertia**2 - inertia + 1) * (1 + product))


def longer_step(inertia: Any, product: Any) -> Any:
    """As ``ν`` goes to zero, which leaves the most room for both step and relaxation."""
    return gap_rate(inertia, inertia, product)


def gap_rate(inertia: Any, limit: Any, product: Any) -> Any:
    return 3 * (1 - limit) ** 2 / (2 * (2 * inertia**2 - inertia + 1) * (1 + product))


def linear_rate(inertia: Any, step: float, lipschitz: float, modulus: float) -> Any:
    """With ``a = 2λμ``, the least that the step allows."""
    shape = (1 - inertia) ** 2 / (2 * inertia**2 - inertia / 2 + 1)
    return (3 - 2 * step * modulus) * shape / (2 * (1 + widened(lipschitz) * step))


def longest_linear_step(lipschitz: float, modulus: float) -> float:
    """Some ``a`` has ``2λμ <= a <= 1 - 2λL̃`` exactly when the step is no longer."""
    return 1 / (2 * (widened(lipschitz) + modulus))


def contraction(step: float, modulus: float, least_relaxation: float) -> float:
    """``q = 1 - ρ (1 - b) λμ`` with ``b = λ / μ``, the least that the step allows."""
    return 1 - least_relaxation * step * (modulus - step)


def widened(lipschitz: float) -> float:
    """The paper's ``L̃``."""
    return math.sqrt(lipschitz**2 + 0.5)


def programs(problem: Any, batch: Any) -> tuple[CompiledProgram, CompiledProgram]:
    """The program that a method with this batch runs on, and the one that knows its constants.

    With a batch, a table's rows are sampled. The mean is still that of the whole table.
    """
    whole = compiled_of(problem)
    if batch is None or not isinstance(problem, Inclusion):
        return whole, whole
    with problem._lock:
        run = problem._compiler(sample_tables=True)
    return run, whole if whole.size == run.size else run
