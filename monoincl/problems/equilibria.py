"""Saddle points, variational inequalities, complementarity problems and games."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import cvxpy as cp

from monoincl.atoms import operators
from monoincl.atoms.model import Model
from monoincl.atoms.pieces import Function, Piece, Region
from monoincl.bridge import trees
from monoincl.bridge.constraints import flatten
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.problems.inclusion import Inclusion
from monoincl.problems.ownership import require_one_owner_each, require_uncoupled


class Player:
    """Minimizes `cost` over `x`, which is a variable, a slice of one, or a list of these.

    The cost may read everyone's variables. It must be convex in `x`, but need not be DCP.
    """

    def __init__(self, x: Any, cost: Any, constraints: Any = ()) -> None:
        self.variables = _targets(x, "A player")
        # The game walks all costs at once. Each player would walk a shared total again.
        is_scalar = isinstance(cost, cp.Expression) and cost.size == 1
        self.cost = cost if is_scalar else operators.as_cost(cost, "A player's cost")
        self.constraints = flatten(constraints)

    def _pieces(self) -> list[Piece]:
        return [Function(self.cost, self.variables), Region(self.constraints, self.variables)]

    def __repr__(self) -> str:
        return f"Player({', '.join(str(Label(x)) for x in self.variables)}: {Label(self.cost)})"


def game(
    players: Iterable[Player], shared: Any = (), *, clearing: Mapping[Expression, Any] | None = None
) -> Inclusion:
    """A Nash equilibrium. With `shared` constraints, the one where all pay the same prices.

    `clearing` is ``{price: excess_supply}``. Players take these prices as given. Excess supply is
    zero, or else positive with the price at its lower bound, or negative with it at its upper one.
    """
    players = list(players) if isinstance(players, Iterable) else []
    if not players or not all(isinstance(player, Player) for player in players):
        raise ModelError("mi.game takes a list of mi.Player objects.")
    pieces = [piece for player in players for piece in player._pieces()]
    if not isinstance(clearing, Mapping | None):
        raise ModelError("Give `clearing` as a dict {price: excess_supply}.")
    for balance in (clearing or {}).values():
        if isinstance(balance, cp.Constraint):
            raise ModelError(
                f"`{Label(balance)}` is a constraint. Give `clearing` the excess supply itself, as "
                "in {price: supply - demand}."
            )
    markets = _fields(clearing) if clearing else []
    model = Model("game", [*pieces, Region(flatten(shared)), *markets])
    owners = [player.variables for player in players]
    require_one_owner_each(model, owners, "player", prices=list(clearing or ()))
    return Inclusion(model)


def saddle(f: Any, minimize: Any, maximize: Any, constraints: Any = ()) -> Inclusion:
    """The saddle point of `f`, which is convex in `minimize` and concave in `maximize`.

    Each constraint binds one side.
    """
    f, constraints = operators.as_cost(f, "`f`"), flatten(constraints)
    sides = [_targets(minimize, "`minimize`"), _targets(maximize, "`maximize`")]
    pieces = [Function(f, sides[0]), Function(-f, sides[1]), Region(constraints)]
    model = Model("saddle", pieces, 1)
    require_one_owner_each(model, sides, "side")
    require_uncoupled(constraints, sides)
    return Inclusion(model)


def variational_inequality(fields: Mapping[Expression, Any], constraints: Any = ()) -> Inclusion:
    """The x* in the set with ``⟨F(x*), x - x*⟩ >= 0`` for all x in it. `fields` is ``{x: F}``.

    A variable that helps to describe the set needs no field.
    """
    region = Region(flatten(constraints))
    model = Model("variational inequality", [*_fields(fields), region])
    owners, in_set = [[x] for x in fields], {v.id for v in trees.variables(region.constraints)}
    require_one_owner_each(model, owners, "field", may_be_free=in_set)
    return Inclusion(model)


def complementarity(fields: Mapping[Expression, Any]) -> Inclusion:
    """``F >= 0`` at a variable's lower bound, ``F <= 0`` at its upper one, and else ``F = 0``."""
    model = Model("complementarity", _fields(fields))
    require_one_owner_each(model, [[x] for x in fields], "field")
    return Inclusion(model)


def _fields(fields: Mapping[Expression, Any]) -> list[Piece]:
    if not isinstance(fields, Mapping) or not fields:
        raise ModelError("Give the operator as a dict {variable: F}.")
    for F in fields.values():
        if isinstance(F, cp.Constraint):
            raise ModelError(f"`{Label(F)}` is a constraint. Give `F` itself, without `>= 0`.")
    return [piece for x, F in fields.items() for piece in operators.field(x, F)._pieces]


def _targets(given: Any, subject: str) -> list[Expression]:
    targets = list(given) if isinstance(given, list | tuple | Iterator) else [given]
    if not targets:
        raise ModelError(f"{subject} has no variable. Give it one, a slice of one, or a list.")
    for target in targets:
        operators.check_target(target)
    return targets
