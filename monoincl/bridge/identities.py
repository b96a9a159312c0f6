"""CVXPY numbers its objects from 1 in each process, so a loaded model's ids may be taken again."""

import os
import uuid
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from monoincl.bridge.trees import Label
from monoincl.errors import ModelError

_IMPORT = uuid.uuid4().hex
_ORIGIN = "_monoincl_origin"


def this_process() -> str:
    return f"{_IMPORT}-{os.getpid()}"


def admit(nodes: list[Any], process: str | None) -> None:
    """Keep the ids of nodes that were pickled by `process` from being given out here.

    They are not renumbered, since a result that was pickled with them knows them by these ids.
    """
    _reserve(nodes)
    if process != this_process():
        for node in filter(_is_known_by_id, nodes):
            vars(node).setdefault(_ORIGIN, process)


def require_distinct(nodes: list[Any]) -> None:
    """Two variables with one id would be solved for as one, with no other sign of it."""
    _reserve(nodes)
    first: dict[int, Any] = {}
    for node in filter(_is_known_by_id, nodes):
        other = first.setdefault(node.id, node)
        if other is not node and _description(other) != _description(node):
            raise ModelError(
                f"`{Label(other)}` and `{Label(node)}` were made in different processes, and CVXPY "
                "gave both the same id. Pass what you loaded through copy.deepcopy, which gives "
                "it new ids, before you build on it."
            )


def _reserve(nodes: list[Any]) -> None:
    duals = [dual for node in nodes for dual in getattr(node, "dual_variables", ())]
    highest = max((getattr(node, "id", 0) for node in [*nodes, *duals]), default=0)
    if highest >= ID_COUNTER.count:
        ID_COUNTER.count = highest + 1


def _is_known_by_id(node: Any) -> bool:
    return isinstance(node, cp.Variable | cp.Parameter | cp.Constraint)


def _description(node: Any) -> tuple[Any, ...]:
    """What two copies of one object have in common."""
    name = None if isinstance(node, cp.Constraint) else node.name()
    return type(node), name, node.shape, vars(node).get(_ORIGIN, this_process())
