"""A second stage's variables and multipliers, as random expressions in its inputs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from monoincl.bridge import parametric, trees
from monoincl.bridge.extensions import OptimalValue
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.graph.nodes import Kernel
from monoincl.numerics.matrices import Matrix
from monoincl.program.second_stage import SecondStageReading


class _Reading(OptimalValue):
    """The atom's inputs are those of the second stage, `entries` is its shape, and `subject` what
    messages call it."""

    def __init__(self, *args: Any) -> None:
        *inputs, self.entries, self.subject, make_kernel = args
        super().__init__(*inputs, None, [], make_kernel)

    def get_data(self) -> list[Any]:
        return [self.entries, self.subject, self.make_kernel]

    def name(self) -> str:
        return str(self.subject)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.entries

    def numeric(self, values: list[Any]) -> Any:
        theta = np.concatenate([np.ravel(value) for value in values])
        return self.make_kernel().value(theta).reshape(self.entries)

    def is_convex(self) -> bool:
        return bool(self.is_constant())


def with_second_stages(expr: Expression, nodes: Sequence[Any]) -> Expression:
    """`expr`, with the variables that are chosen in a second stage among `nodes` or in itself."""
    own = trees.bottom_up([expr])
    stages = [_stages(own), _stages(nodes)]
    found = {id(v): _read(v, "variables", stages) for v in trees.variables([expr])}
    return trees.substitute(expr, {key: new for key, new in found.items() if new is not None})


def multiplier(constraint: Any, nodes: Sequence[Any]) -> Expression | None:
    """None if it is no constraint of a second stage among `nodes`."""
    return _read(constraint, "constraints", [_stages(nodes)])


def _stages(nodes: Sequence[Any]) -> list[OptimalValue]:
    return [node for node in nodes if isinstance(node, OptimalValue) and node.problem is not None]


def _read(subject: Any, kind: str, choices: list[list[OptimalValue]]) -> Expression | None:
    def holds(stage: OptimalValue) -> bool:
        held = stage.problem.variables() if kind == "variables" else stage.problem.constraints
        return any(each.id == subject.id for each in held)

    stages = next(filter(None, (list(filter(holds, some)) for some in choices)), None)
    if stages is None:
        return None
    if len(stages) > 1:
        raise ModelError(
            f"`{Label(subject)}` belongs to {len(stages)} second stages. Give each its own."
        )
    (stage,) = stages
    reading = parametric.readings(stage.problem, stage.slots)[subject.id]
    shape = subject.shape if subject.size == reading.shape[0] else reading.shape[:1]
    return _Reading(
        *stage.args, shape, Label(subject), partial(_kernel, stage.make_kernel, reading)
    )


def _kernel(make_stage: Callable[[], Any], reading: Matrix) -> Kernel:
    return SecondStageReading(make_stage(), reading)
