"""How far each entry must move to matter, read off the answer and the model's affine parts."""

import numpy as np

from monoincl.bridge import trees
from monoincl.bridge.reference.values import Point, gradient
from monoincl.bridge.trees import Expression
from monoincl.diagnostics.verification.instance import Instance
from monoincl.numerics.matrices import Array

# By the id of each variable.
Values = dict[int, Array]

_PROBES, _MOST_PARTS = 8, 50


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def size_of(moves: Array) -> float:
    """One wrong entry counts, however many right ones stand beside it."""
    return max(rms(moves), float(np.abs(moves).max()) / 2)


def reach_of(instance: Instance, answer: Values, rng: np.random.Generator) -> Values:
    """An entry's own size, or else that of its variable, unless large data multiplies it."""
    firm, loose = _affine_parts(instance)
    everything = np.concatenate([value.ravel() for value in answer.values()])
    # An inequality may be far from tight, so it can only shorten the length.
    in_data = min([*(_offsets(firm, answer, rng) or [1.0]), *_offsets(loose, answer, rng)])
    floor = 0.01 * max(rms(everything), in_data)
    typical = {key: np.full(x.shape, max(rms(x), floor)) for key, x in answer.items()}
    reach = dict(typical)
    weighted = sorted(filter(_has_coefficients, firm + loose), key=lambda part: -part.size)
    for part in weighted[:_MOST_PARTS]:
        for key, length in _column_lengths(part, answer, typical, rng).items():
            reach[key] = np.minimum(reach[key], length)
    return {key: np.maximum(np.abs(x), reach[key]) for key, x in answer.items()}


def _affine_parts(instance: Instance) -> tuple[list[Expression], list[Expression]]:
    """The largest affine parts of costs, fields and equations; and those of inequalities."""
    fields = [field.expr for field in instance.fields if field.expr is not None]
    firm = [field for field in fields if field.is_affine()]
    loose: list[Expression] = []
    for node in trees.bottom_up([*fields, *(cost.expr for cost in instance.costs)]):
        kind = type(node).__name__
        if kind == "QuadForm" and node.args[0].is_affine():
            firm.append(node.args[1] @ node.args[0])
        elif kind != "AddExpression" and not trees.is_sealed(node) and not node.is_affine():
            firm += [arg for arg in node.args if arg.is_affine()]
    for limit in instance.limits:
        kind = type(limit.original).__name__
        if kind in ("Equality", "Inequality") and all(arg.is_affine() for arg in limit.args):
            (firm if kind == "Equality" else loose).append(limit.args[0] - limit.args[1])
    return [p for p in firm if p.variables()], [p for p in loose if p.variables()]


def _offsets(parts: list[Expression], answer: Values, rng: np.random.Generator) -> list[float]:
    """The move that each part's offset stands for. These size a solution at zero."""
    origin = Point({key: np.zeros(value.shape) for key, value in answer.items()})
    moved = Point({key: rng.normal(size=value.shape) for key, value in answer.items()})
    pairs = [(rms(origin(part)), rms(moved(part) - origin(part))) for part in parts]
    return [offset / slope for offset, slope in pairs if 0 < offset < np.inf and slope > 0]


def _has_coefficients(part: Expression) -> bool:
    return any("BinaryOperator" in trees.kinds(node) for node in trees.bottom_up([part]))


def _column_lengths(
    part: Expression, answer: Values, typical: Values, rng: np.random.Generator
) -> Values:
    """For each entry, the move that changes `part` by as much as all entries make up."""
    point = Point(answer)
    probes = [gradient(part, rng.normal(size=part.shape), point) for _ in range(_PROBES)]
    norms = {key: np.sqrt(np.mean([p[key] ** 2 for p in probes], axis=0)) for key in probes[0]}
    made_up = np.sqrt(sum(np.sum((norm * answer[key]) ** 2) for key, norm in norms.items()))
    # Where those entries are all zero, the one with the least data still keeps its reach.
    least = min(np.min(n * typical[key], where=n > 0, initial=np.inf) for key, n in norms.items())
    return {key: max(made_up, least) / norm for key, norm in norms.items()}
