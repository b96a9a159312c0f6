"""What a model is made of once CVXPY is out of the way. The compiler's passes rewrite these."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monoincl.graph.derivative import Entries
from monoincl.graph.nodes import Affine, Unknown
from monoincl.numerics.matrices import Array
from monoincl.resolvents.base import Resolvent
from monoincl.resolvents.box import Box
from monoincl.resolvents.conic import ConeProgram


class Summand(NamedTuple):
    """A part of a cost as the user wrote it, up to a constant factor."""

    label: object
    expr: Affine


@dataclass(frozen=True, eq=False)
class Cost:
    """The subdifferential of a scalar in the entries `own`, or in all of them."""

    expr: Affine
    label: object
    own: Entries | None = None
    convex: bool = True  # proved so, jointly in all unknowns
    prefers_resolvent: bool = False
    summands: Sequence[Summand] = ()
    rising: frozenset[Unknown] = frozenset()  # thresholds of the CVaRs that it surely rises with


@dataclass(frozen=True, eq=False)
class Composite:
    """``expr'ᵀ G(expr)``, where G has this resolvent. For a constraint, G is a normal cone.

    `report` takes the element of G at the answer, and gives the multiplier that users know.
    """

    expr: Affine
    resolvent: Resolvent
    label: object
    own: Entries | None = None
    is_set: bool = True
    key: object = None  # names the user's constraint, if this is one
    report: Callable[[Array], Array] | None = None
    stated: bool = False  # by the user, and not by a pass


@dataclass(frozen=True, eq=False)
class Field:
    """`value` in the rows of `target`, which is linear in the unknowns."""

    target: Affine
    value: Affine
    label: object
    monotone: bool = False  # proved so


@dataclass(frozen=True, eq=False)
class Oracle:
    """A simulator that reads `target` and writes to its rows."""

    target: Affine
    function: Callable[[Array, np.random.Generator, int], Array]
    label: object
    lipschitz: float | None = None


@dataclass(frozen=True, eq=False)
class Conic:
    """`expr` is the input of a feasible cone program."""

    expr: Affine
    program: ConeProgram
    label: object
    own: Entries | None = None
    key: object = None


Term = Cost | Composite | Conic | Field | Oracle


class Tail(NamedTuple):
    """A CVaR of `loss`. It is `value`, at the threshold that minimizes that."""

    label: object
    loss: Affine
    value: Affine


def at_most_zero(size: int) -> Box:
    return Box(np.full(size, -np.inf), np.zeros(size))


def zero(size: int) -> Box:
    return Box(np.zeros(size), np.zeros(size))
