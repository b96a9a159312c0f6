"""What the rewriting of one term adds to the model."""

from dataclasses import dataclass, field

import numpy as np

from monoincl.graph import algebra
from monoincl.graph.nodes import Affine, Unknown
from monoincl.numerics.matrices import Array
from monoincl.program.terms import Composite
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.conic import ConeProgram


@dataclass
class Scope:
    """New unknowns belong to the term's owner, and new constraints bind that owner."""

    label: object
    own: dict[Unknown, Array | None] | None
    unknowns: list[Unknown] = field(default_factory=list)
    constraints: list[Composite] = field(default_factory=list)
    through_cvxpy: list[str] = field(default_factory=list)

    def unknown(self, size: int, name: str) -> Affine:
        self.unknowns.append(Unknown(size, name))
        if self.own is not None:
            self.own[self.unknowns[-1]] = None
        return Affine.of(self.unknowns[-1])

    def require(self, expr: Affine, region: Resolvent) -> None:
        self.constraints.append(Composite(expr, region, self.label, self.own))

    def require_cones(self, expr: Affine, cones: list[Resolvent]) -> None:
        start = 0
        for cone in cones:
            self.require(algebra.take(expr, start + np.arange(cone.size)), cone)
            start += cone.size

    def require_program(self, inputs: Affine, program: ConeProgram, name: str) -> None:
        self.through_cvxpy.append(name)
        extra = program.matrix.shape[1] - inputs.size
        whole = algebra.stack([inputs, self.unknown(extra, f"{name} lift")]) if extra else inputs
        self.require_cones(algebra.transform(program.matrix, whole) + program.offset, program.cones)
