"""What the rewriting of one term adds to the model."""

from collections.abc import Hashable
from functools import partial

from monoincl.compiler.blame import Sources
from monoincl.compiler.memory import Memory
from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Node, Unknown
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array, Matrix
from monoincl.program.terms import Composite
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.conic import ConeProgram


class Scope:
    """New unknowns belong to the term's owner, and new constraints bind that owner."""

    def __init__(
        self, sources: Sources, own: dict[Unknown, Array | None] | None, memory: Memory
    ) -> None:
        self.sources, self.own, self.memory = sources, own, memory
        self.label = sources.label
        self.unknowns: list[Unknown] = []
        self.constraints: list[Composite] = []
        self.through_cvxpy: dict[str, list[Node]] = {}
        self.programs: dict[Hashable, ConeProgram] = {}
        self._attended: tuple[Node, ...] = ()

    def attend(self, *nodes: Node) -> None:
        """What follows is on behalf of the summands that hold these nodes."""
        self._attended, self.label = nodes, self.sources.of(*nodes)

    def unknown(self, size: int, name: str) -> Affine:
        self.unknowns.append(self.memory(Unknown, size, name))
        if self.own is not None:
            self.own[self.unknowns[-1]] = None
        return Affine.of(self.unknowns[-1])

    def require(self, expr: Affine, region: Resolvent) -> None:
        self.constraints.append(Composite(expr, region, self.label, self.own))

    def require_program(
        self, inputs: Affine, program: ConeProgram, name: str, key: object = None
    ) -> None:
        """Under `key`, each cone reports its share of the normal vector at the inputs."""
        self.through_cvxpy.setdefault(name, []).extend(self._attended)
        extra = program.matrix.shape[1] - inputs.size
        whole = algebra.stack([inputs, self.unknown(extra, f"{name} lift")]) if extra else inputs
        start = 0
        for cone in program.cones:
            rows = slice(start, start + cone.size)
            matrix = mx.tidy(program.matrix[rows])
            expr = algebra.transform(matrix, whole) + program.offset[rows]
            report = partial(_at_inputs, matrix, inputs.size) if key is not None else None
            self.constraints.append(
                Composite(expr, cone, self.label, self.own, key=key, report=report)
            )
            start += cone.size


def _at_inputs(matrix: Matrix, count: int, normal: Array) -> Array:
    return (normal @ matrix)[:count]
