"""A convex program with second stages, prepared for cutting planes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from monoincl.atoms import supports
from monoincl.atoms.model import Model
from monoincl.bridge.extensions import OptimalValue, RandomLeaf
from monoincl.compiler.assembly import Assembly
from monoincl.graph import algebra, derivative
from monoincl.graph.elementwise import Elementwise
from monoincl.graph.expansion import Expansion, Scenarios, is_finite_sum
from monoincl.graph.laws import Law, TableLaw
from monoincl.graph.nodes import Affine, Atom, Draw, Node, reachable
from monoincl.graph.products import multiply
from monoincl.graph.tape import Layout, Tape
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array
from monoincl.program.second_stage import SecondStage
from monoincl.program.stages.decomposition import Decomposition, Stage

# The master problem has a variable for each sampled constraint and each group of draws.
_MOST_CONSTRAINTS = 64
# Independent laws are crossed while a pass over all their scenarios takes about a second.
_MOST_SCENARIOS, _MOST_WORK = 200_000, 2e9
# Up to these scenarios, or these entries in all, the extensive form measures quicker than cuts.
_FEW_SCENARIOS, _SMALL_FORM = 32, 20_000


def best_form(model: Model, assembled: Callable[[Expansion], Assembly]) -> Assembly:
    """Decomposed where cuts serve it, unless that would sample a model that can be exact."""
    withheld: list[Affine] = []

    def wanted(terms: Affine) -> bool:
        small = _is_small(_kernels([terms]), _count(terms.laws))
        withheld.extend([terms] if not small and is_written_out(terms) else [])
        return small

    if model.kind == "program":
        expansion = Expansion(wanted)
        expansion.images.update(tables := _enumerated(model.nodes, decomposes=True))
        assembly = assembled(expansion)
        random, parts = assembly.program.random, _decomposed(assembly)
        if random is None or parts is None and not withheld and not tables:
            return assembly
        sampled = parts is not None and not all(isinstance(law, TableLaw) for law in parts.laws)
        if parts is not None and (parts.scenarios or sampled or not withheld):
            random.decomposition = parts
            return assembly
    expansion = Expansion(is_written_out)
    expansion.images.update(_enumerated(model.nodes, decomposes=False))
    return assembled(expansion)


def _enumerated(nodes: Sequence[Any], *, decomposes: bool) -> dict[Node, Affine]:
    """Tables for the draws of a model with second stages, if it has few enough scenarios."""
    stages: list[Any] = [node.make_kernel() for node in nodes if isinstance(node, OptimalValue)]
    draws = [node.draw for node in nodes if isinstance(node, RandomLeaf)]
    laws = sorted({draw.law for draw in draws}, key=lambda law: law.serial)
    if all(isinstance(law, TableLaw) for law in laws):
        return {}
    tables, count = {}, 1
    for law in laws:
        if (table := supports.as_table(law, _MOST_SCENARIOS / count)) is None:
            return {}
        tables[law], count = table, count * table.weights.size
    if not (_is_small(stages, count) or decomposes and _is_affordable(stages, count)):
        return {}
    return {d: Affine.of(Draw(tables[d.law], d.position, d.size, d.name)) for d in draws}


def is_written_out(terms: Affine) -> bool:
    """For random terms over tables, where nothing is decomposed. The others are sampled."""
    stages = _kernels([terms])
    return _is_small(stages, _count(terms.laws)) or _is_exact(stages, terms.laws)


def _is_small(stages: list[SecondStage], count: int) -> bool:
    entries = sum(stage.program.matrix.nnz + stage.program.hessian.nnz for stage in stages)
    return count <= _FEW_SCENARIOS or count * entries <= _SMALL_FORM


def _is_affordable(stages: list[SecondStage], count: int) -> bool:
    return count <= _MOST_SCENARIOS and count * sum(stage.cost for stage in stages) <= _MOST_WORK


def _is_exact(stages: list[SecondStage], laws: frozenset[Law]) -> bool:
    return is_finite_sum(laws) and (len(laws) <= 1 or _is_affordable(stages, _count(laws)))


def _count(laws: frozenset[Law]) -> int:
    return math.prod(law.weights.size for law in laws if isinstance(law, TableLaw))


def _kernels(roots: list[Affine]) -> list[SecondStage]:
    kernels = [node.kernel for node in reachable(roots) if isinstance(node, Atom) and node.laws]
    return [kernel for kernel in kernels if isinstance(kernel, SecondStage)]


def _decomposed(assembly: Assembly) -> Decomposition | None:
    """None for a model that cuts do not serve."""
    program, layout = assembly.program, assembly.layout
    if program.random is None or not program.random.second_stages:
        return None
    sampled = [dual for dual in assembly.duals if dual.term.expr.averaged]
    duals = np.concatenate([np.zeros(0, dtype=int), *(layout.indices(d.unknown) for d in sampled)])
    lower, upper = (side[duals] for side in program.certain.T.domain)
    signs = np.where(lower == 0, 1.0, -1.0)
    one_sided = program.certain.T.in_box[duals] & ((lower == 0) ^ (upper == 0))
    if duals.size > _MOST_CONSTRAINTS or not one_sided.all():
        return None
    cost = sum((each.expr for each in assembly._parts.costs), Affine.constant(0.0))
    rows = algebra.stack([cost, *(algebra.take(dual.term.expr, dual.rows) for dual in sampled)])
    functions = algebra.integrand(rows).part(lambda node: node.laws) * np.append(1.0, signs)
    if not all(map(_is_finite_everywhere, reachable([functions]))):
        return None
    reads = np.flatnonzero(Tape.of(functions, layout).inputs())
    stages: list[Stage] = []

    def as_plane(node: Node, args: tuple[Affine, ...]) -> Affine | None:
        if not (isinstance(node, Atom) and isinstance(node.kernel, SecondStage) and node.laws):
            return None
        (theta,), law = args, Law("plane", [(1,), (args[0].size,)])
        intercept, slopes = Draw(law, 0, 1, "intercept"), Draw(law, 1, theta.size, "slopes")
        plane = Affine.of(intercept) + algebra.row_sums(
            multiply(Affine.of(slopes), theta), theta.size
        )
        stages.append(Stage(node.kernel, law, Tape.of(theta, layout), _tape(plane, reads, layout)))
        return plane

    (planes,) = algebra.rewrite([functions], as_plane)
    laws = sorted(functions.laws, key=lambda law: law.serial)
    ends = {law: found for law in laws if (found := supports.ends(law)) is not None}
    scenarios = _scenarios(laws) if _is_exact(_kernels([functions]), functions.laws) else None
    tape = _tape(planes, reads, layout)
    return Decomposition(laws, stages, tape, reads, duals, signs, ends, scenarios)


def _is_finite_everywhere(node: Node) -> bool:
    """No cut shows where a draw's logarithm ends. A second stage has its feasibility cuts."""
    if not (isinstance(node, Atom) and node.laws and node.varies):
        return True
    kernel = node.kernel
    if isinstance(kernel, Elementwise):
        return bool(np.isinf(kernel.domain).all())
    return kernel.smooth or kernel.slope < np.inf or isinstance(kernel, SecondStage)


def _tape(functions: Affine, reads: Array, layout: Layout) -> Tape:
    """Each function's gradient in the entries `reads`, and then its value."""
    parts, width = [], reads.size + 1
    for index in range(functions.size):
        function = algebra.take(functions, np.array([index]))
        parts.append((np.array([index * width + reads.size]), function))
        for unknown, slope in derivative.gradient(function).items():
            at = layout.indices(unknown)
            kept = np.flatnonzero(np.isin(at, reads))
            rows = index * width + np.searchsorted(reads, at[kept])
            parts += [(rows, algebra.take(slope, kept))] if kept.size else []
    return Tape(parts, functions.size * width, layout)


def _scenarios(laws: list[Law]) -> tuple[dict[Law, list[Array]], Array]:
    crossed = Scenarios(laws)
    tables = [law for law in laws if isinstance(law, TableLaw)]
    rows = {law: crossed.rows[law] if len(laws) > 1 else slice(None) for law in tables}
    return {law: [mx.dense(t[rows[law]]) for t in law.tables] for law in tables}, crossed.weights
