"""Saddle points, variational inequalities, complementarity problems and games."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from monoincl.atoms import operators
from monoincl.atoms.model import Model
from monoincl.atoms.pieces import Function, Piece, Region
from monoincl.bridge.constraints import flatten
from monoincl.bridge.trees import Expression
from monoincl.errors import ModelError
from monoincl.graph.derivative import entries_read
from monoincl.problems.inclusion import Inclusion


class Player:
    """Minimizes `cost` over `x`, which is a variable, a slice of one, or a list of these."""

    def __init__(self, x: Any, cost: Any, constraints: Any = ()) -> None:
        self.variables = _targets(x)
        self.cost = operators.as_cost(cost, "A player's cost")
        self.constraints = flatten(constraints)

    def _pieces(self) -> list[Piece]:
        return [Function(self.cost, self.variables), Region(self.constraints, self.variables)]


def game(players: Iterable[Player], shared: Any = ()) -> Inclusion:
    """A Nash equilibrium. With `shared` constraints, the one where all pay the same prices."""
    players = list(players) if isinstance(players, Iterable) else []
    if not players or not all(isinstance(player, Player) for player in players):
        raise ModelError("mi.game takes a list of mi.Player objects.")
    pieces = [piece for player in players for piece in player._pieces()]
    model = Model("game", [*pieces, Region(flatten(shared))])
    return _with_one_owner_each(model, [player.variables for player in players], "player")


def saddle(f: Any, minimize: Any, maximize: Any, constraints: Any = ()) -> Inclusion:
    """The saddle point of `f`, which is convex in `minimize` and concave in `maximize`."""
    f, sides = operators.as_cost(f, "`f`"), [_targets(minimize), _targets(maximize)]
    pieces = [Function(f, sides[0]), Function(-f, sides[1]), Region(flatten(constraints))]
    return _with_one_owner_each(Model("saddle", pieces, 1), sides, "side")


def variational_inequality(fields: Mapping[Expression, Any], constraints: Any = ()) -> Inclusion:
    """The x* in the set with ``⟨F(x*), x - x*⟩ >= 0`` for all x in it. `fields` is ``{x: F}``."""
    pieces = [*_fields(fields), Region(flatten(constraints))]
    return Inclusion(Model("variational inequality", pieces))


def complementarity(fields: Mapping[Expression, Any]) -> Inclusion:
    """``F >= 0`` at a variable's lower bound, ``F <= 0`` at its upper one, and else ``F = 0``."""
    return _with_one_owner_each(
        Model("complementarity", _fields(fields)), [[x] for x in fields], "field"
    )


def _fields(fields: Mapping[Expression, Any]) -> list[Piece]:
    if not isinstance(fields, Mapping) or not fields:
        raise ModelError("Give the operator as a dict {variable: F}.")
    return [piece for x, F in fields.items() for piece in operators.field(x, F)._pieces]


def _targets(given: Any) -> list[Expression]:
    targets = list(given) if isinstance(given, list | tuple) else [given]
    for target in targets or [None]:
        operators.check_target(target)
    return targets


def _with_one_owner_each(model: Model, owners: list[list[Expression]], role: str) -> Inclusion:
    problem = Inclusion(model)
    lowering = problem._compiler.lowering
    counts = {unknown: np.zeros(unknown.size) for unknown in lowering.unknowns}
    for targets in owners:
        for unknown, entries in entries_read([lowering(target) for target in targets]).items():
            counts[unknown][slice(None) if entries is None else entries] += 1
    if all((count == 1).all() for count in counts.values()):
        return problem
    for variable in model.variables:
        read = entries_read([lowering(variable)]).items()
        found = np.concatenate([counts[u] if at is None else counts[u][at] for u, at in read])
        if (found != 1).any():
            index = int(np.argmax(found != 1))
            name = variable.name()
            if variable.ndim and found.size == variable.size and np.ptp(found):
                name += str([int(i) for i in np.unravel_index(index, variable.shape)])
            fault = f"two {role}s" if found[index] else f"no {role}"
            raise ModelError(
                f"`{name}` is owned by {fault}. Give each entry to exactly one {role}, or make it "
                "a constant."
            )
    return problem
