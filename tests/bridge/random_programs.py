"""Seeded random DCP problems, and their comparison with Clarabel.

``python -m tests.bridge.random_programs 0 200`` tries those seeds and prints each disagreement.
"""

import contextlib
import math
import sys
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import monoincl as mi
from tests.bridge.arguments import Arguments
from tests.bridge.catalogue import AFFINE, NONLINEAR

NAMES = sorted(NONLINEAR)
VALUE_TOLERANCE, DUAL_TOLERANCE = 1e-4, 2e-3
# CVXPY evaluates these by a solve, or only approximates them: they stay out of other atoms.
_OUTERMOST = {"perspective", "suppfunc", "quantum_rel_entr", "quantum_cond_entr"}
# CVXPY accepts this one of any convex base, although that is not convex.
_OUTERMOST.add("power, p = 6, exact")
_SIGNED = ["nonneg", "nonpos", "pos", "neg", "bounds", "nonneg+bounds"]
_MATRICES = ["symmetric", "PSD", "NSD", "diag", "sparsity"]


class NoReference(Exception):
    """Clarabel could not solve the problem."""


def _variable(rng):
    """A variable with random attributes, whose value is a point strictly inside them."""
    kind = rng.choice(["free", "free", "stack", *_SIGNED, *_MATRICES])
    if kind in ("symmetric", "PSD", "NSD", "diag"):
        factor = rng.normal(size=(3, 3)) / 2
        value = factor @ factor.T + 0.3 * np.eye(3)
        value = {"NSD": -value, "diag": np.diag(np.diag(value))}.get(kind, value)
        return cp.Variable((3, 3), **{kind: True}), value
    if kind == "sparsity":
        pattern, value = ([0, 1, 1], [0, 0, 2]), np.zeros((2, 3))
        value[pattern] = rng.normal(size=3)
        return cp.Variable((2, 3), sparsity=pattern), value
    shape = (2, 2, 2) if kind == "stack" else [(), (1,), (4,), (3, 1), (2, 3)][rng.integers(5)]
    value = rng.uniform(0.3, 1, shape) * (-1 if kind in ("nonpos", "neg") else 1)
    attributes = {key: True for key in ("nonneg", "nonpos", "pos", "neg") if key in kind.split("+")}
    if "bounds" in kind:
        attributes["bounds"] = [value - rng.uniform(0.1, 1, shape), 1.2]
    return cp.Variable(shape, **attributes), value


class Source(Arguments):
    """Arguments for the catalogue: random maps of the variables, with a known value."""

    def __init__(self, rng, count=2):
        self.rng, self.ties, self.nesting = rng, [], 0.0
        self.variables = []
        for _ in range(count):
            variable, value = _variable(rng)
            variable.save_value(value)
            self.variables.append(variable)

    def constant(self, value):
        if self.rng.random() < 0.25:
            return cp.Parameter(np.shape(value), value=value)
        return value

    def tied(self, expr, **attributes):
        """A variable equal to `expr`, for atoms that take nothing else."""
        variable = cp.Variable(expr.shape, **attributes)
        variable.save_value(np.asarray(expr.value))
        self.ties.append(variable == expr)
        return variable

    def _with_value(self, value):
        size, rng = value.size, self.rng
        flat = cp.vec(self._inner(), order="C")
        if not flat.is_affine():
            mapped = rng.uniform(0, 0.5, (size, flat.size)) / math.sqrt(flat.size) @ flat
        elif size <= flat.size and rng.random() < 0.5:
            mapped = rng.choice([1, -1, 0.5]) * flat[:size]
        else:
            mapped = self.constant(rng.normal(size=(size, flat.size)) / 2) @ flat
        shaped = cp.reshape(mapped, value.shape, order="C")
        return shaped + (value - shaped.value)

    def _inner(self):
        chance, self.nesting = self.nesting, 0.0
        inner = self.variables[self.rng.integers(len(self.variables))]
        if self.rng.random() < chance:
            table = AFFINE if self.rng.random() < 0.4 else NONLINEAR
            inner = table[self.rng.choice(sorted(table.keys() - _OUTERMOST))](self)
        self.nesting = chance
        return inner

    def convex(self, name):
        """The atom or its negative, at times with other atoms for arguments."""
        for nesting in (0.5, 0.5, 0.3, 0.0):
            self.nesting = 0.0 if name in _OUTERMOST else nesting
            known = len(self.ties)
            try:
                expr = NONLINEAR[name](self)
            except ValueError:  # the atom insists on affine arguments
                expr = None
            self.nesting = 0.0
            if expr is not None and expr.is_dcp() and all(tie.is_dcp() for tie in self.ties):
                return expr if expr.is_convex() else -expr
            del self.ties[known:]
        raise AssertionError(f"{name} is not DCP")


@dataclass
class Program:
    """Each of `shifts` moves one of the `priced` constraints, and is zero."""

    problem: cp.Problem
    priced: list
    shifts: list
    atoms: list


def generate(seed, names=NAMES):
    """Seeds take the catalogue's atoms in turn, for the objective and for a constraint."""
    rng = np.random.default_rng(seed)
    source, shifts = Source(rng, int(rng.integers(1, 4))), []

    def shifted(expr):
        shifts.append(cp.Parameter(expr.shape, value=np.zeros(expr.shape)))
        return expr + shifts[-1]

    atoms = [names[seed % len(names)], *map(str, rng.choice(names, rng.integers(2)))]
    cost = 0
    for name in atoms:
        expr = source.convex(name)
        cost += cp.sum(cp.multiply(rng.uniform(0.2, 2, expr.shape), expr))
    priced, bounding = [], []
    for variable in source.variables:
        distance = variable - (variable.value + rng.normal(size=variable.shape))
        if rng.random() < 0.7:
            cost += cp.Parameter(nonneg=True, value=rng.uniform(0.3, 2)) * cp.sum_squares(distance)
        else:
            cost += cp.sum(cp.multiply(rng.normal(size=variable.shape), variable))
            bounding += [variable <= variable.value + 1, variable >= variable.value - 1]
    atoms.append(names[(7 * seed + 3) % len(names)])
    expr = source.convex(atoms[-1])
    level = source.constant(_value(expr, source) + rng.uniform(0.1, 0.4, expr.shape))
    priced.append(shifted(expr) <= level if rng.random() < 0.6 else -level <= -shifted(expr))
    for kind in rng.choice(sorted(_CONES), rng.integers(3), replace=False):
        priced.append(_CONES[kind](source, shifted))
        atoms.append(str(kind))
    objective = cp.Minimize(cost) if rng.random() < 0.6 else cp.Maximize(-cost)
    return Program(cp.Problem(objective, priced + bounding + source.ties), priced, shifts, atoms)


def _value(expr, source):
    """Some atoms find their value by a solve, which overwrites the variables' own."""
    saved = [(v, v.value) for v in [*source.variables, *expr.variables()]]
    value = expr.value
    for variable, earlier in saved:
        variable.save_value(earlier)
    return value


def _equality(a, shifted):
    expr = a.free(*[(), (1,), (1, 1)][a.rng.integers(3)])
    return shifted(expr) == expr.value


def _second_order(a, shifted):
    axis = int(a.rng.integers(2))
    rows = a.free(3, 2) if axis == 0 else a.free(2, 3)
    return cp.SOC(shifted(a.positive(2)), shifted(rows / 4), axis=axis)


def _power_cones(a, shifted):
    weights = np.array([0.2, 0.3, 0.5])
    return cp.PowConeND(shifted(a.positive(3)), shifted(a.free() / 2.5), weights)


_CONES = {
    "==": _equality,
    ">=": lambda a, shifted: shifted(a.positive(2, 2)) >= np.array([0.4, 0.3]),
    "NonNeg": lambda a, shifted: cp.NonNeg(shifted(a.positive(3) - 0.4)),
    ">>": lambda a, shifted: shifted(a.definite(2)) >> 0.3 * np.eye(2),
    "SOC": lambda a, shifted: cp.SOC(shifted(a.positive()), shifted(a.free(3) / 4)),
    "SOC by axis": _second_order,
    "ExpCone": lambda a, shifted: cp.ExpCone(
        shifted(a.free(2) / 4 - 0.3), shifted(a.positive(2) / 3), shifted(a.positive(2))
    ),
    "PowCone3D": lambda a, shifted: cp.PowCone3D(
        shifted(a.positive(2)), shifted(a.positive(2)), shifted(a.free(2) / 2.5), [0.3, 0.6]
    ),
    "PowConeND": _power_cones,
}


def _duals(constraint):
    values = constraint.dual_value
    values = values if isinstance(values, list) else [values]
    return np.concatenate([np.ravel(np.array(value, dtype=float)) for value in values])


def _by_clarabel(program):
    problem = program.problem
    for variable in problem.variables():
        # Some of CVXPY's canonicalizers fail while they derive a starting point from these.
        variable.save_value(None)
    for tolerance in (1e-10, 1e-8, 1e-7):
        settings = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)
        with contextlib.suppress(cp.SolverError):
            problem.solve(solver=cp.CLARABEL, ignore_dpp=True, warm_start=False, **settings)
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return problem.solution.opt_val, [_duals(each) for each in program.priced]
    raise NoReference


def reference(program):
    """Clarabel's value and duals. A dual that jumps under small shifts is not unique: None."""
    rng, nearby = np.random.default_rng(0), []
    directions = [rng.normal(size=shift.shape) for shift in program.shifts]
    for length in (1e-5, -1e-5, 0.0):
        for shift, direction in zip(program.shifts, directions, strict=True):
            shift.value = length * direction
        value, duals = _by_clarabel(program)
        nearby.append(duals)
    return value, [
        at if max(_distance(above, at), _distance(below, at)) < DUAL_TOLERANCE / 2 else None
        for above, below, at in zip(*nearby, strict=True)
    ]


def _distance(found, wanted):
    return np.abs(found - wanted).max() / max(1.0, np.abs(wanted).max())


def disagreements(seed, names=NAMES):
    """What differs from Clarabel, and how many constraints' duals were compared."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = generate(seed, names)
        value, duals = reference(program)
        result = mi.from_cvxpy(program.problem).solve()
    if result.status != "solved":
        return [f"{result.status} at residual {result.residual:.1e}, with {program.atoms}"], 0
    faults = []
    if not abs(result.value - value) <= VALUE_TOLERANCE * max(1.0, abs(value)):
        faults.append(f"value {result.value}, not {value}, with {program.atoms}")
    unique = [pair for pair in zip(program.priced, duals, strict=True) if pair[1] is not None]
    for constraint, wanted in unique:
        if not _distance(_duals(constraint), wanted) <= DUAL_TOLERANCE:
            faults.append(f"dual {_duals(constraint)}, not {wanted}, with {program.atoms}")
    return faults, len(unique)


def main(first, last):
    agreed = compared = 0
    for seed in range(first, last):
        try:
            faults, count = disagreements(seed)
        except NoReference:
            faults, count = ["Clarabel has no answer"], 0
        agreed, compared = agreed + (not faults), compared + count
        for fault in faults:
            print(f"seed {seed}: {fault}", flush=True)
    print(f"{agreed} of {last - first} agree; {compared} constraints had unique duals")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
