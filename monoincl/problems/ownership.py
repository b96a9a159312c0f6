"""Who moves which entry: each has one owner, and a saddle's constraints bind one side each."""

from collections.abc import Container, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.bridge import trees
from monoincl.bridge.affine_atoms import sources
from monoincl.bridge.reference.values import Point, entries_named, masks_of
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError
from monoincl.numerics.matrices import Array


def require_one_owner_each(
    model: Model,
    owners: list[list[Expression]],
    role: str,
    *,
    may_be_free: Container[int] = (),
    prices: Sequence[Expression] = (),
) -> None:
    variables = [*model.variables, *model.adaptive]
    counts = {variable.id: np.zeros(variable.shape) for variable in variables}
    for targets in owners:
        for variable, places in _named(targets).items():
            counts[variable.id].flat[places] += 1
    for price in prices:
        for variable, places in entries_named([price]).items():
            if counts[variable.id].flat[places].any():
                raise ModelError(
                    f"The price `{Label(price)}` is in `clearing`, and also has another owner. "
                    "List it once there, and give it to no player."
                )
            counts[variable.id].flat[places] += 1
    for variable in variables:
        count = counts[variable.id]
        wrong = (count > 1) | ((count == 0) & (variable.id not in may_be_free))
        if wrong.any():
            first = tuple(int(i) for i in np.argwhere(wrong)[0])
            name = variable.name() + (str(list(first)) if np.ptp(count) else "")
            fault = f"two {role}s" if count[first] else f"no {role}"
            hint = " If it is a price that clears a market, pass clearing={price: excess_supply}."
            raise ModelError(
                f"`{name}` is owned by {fault}. Give each entry to exactly one {role}, or make it "
                "a constant." + hint * (role == "player" and not count[first])
            )


def _named(targets: list[Expression]) -> dict[cp.Variable, Array | slice]:
    """As `entries_named`, with a short way for what thousands of players may each have."""
    whole = targets[0].args[0] if type(targets[0]).__name__ == "index" else targets[0]
    is_plain = isinstance(whole, cp.Variable) and not (whole.ndim == 2 and whole.is_symmetric())
    if len(targets) > 1 or not is_plain:
        return dict(entries_named(targets))
    return {whole: slice(None) if whole is targets[0] else sources(targets[0])}


def require_uncoupled(constraints: list[Any], sides: list[list[Expression]]) -> None:
    """Under a joint constraint, min-max, max-min and the equilibrium are three different points."""
    owned = [masks_of(side) for side in sides]
    for constraint in constraints:
        present = {variable.id for variable in trees.variables([constraint])}
        if all(present & side.keys() for side in owned) and _couples(constraint, owned):
            raise ModelError(
                f"The constraint `{Label(constraint)}` ties the minimizing side to the maximizing "
                "one, so the order of min and max would matter. Constrain each side alone, or use "
                "mi.game with `shared` constraints for the equilibrium."
            )


def _couples(constraint: Any, owned: list[dict[int, Array]]) -> bool:
    """Whether some row changes with each side's entries, at generic values."""
    rng = np.random.default_rng(0)
    nodes = trees.bottom_up([constraint])
    data = {
        id(node): cp.Constant(rng.uniform(1, 2, node.shape))
        for node in nodes
        if isinstance(node, cp.Parameter)
    }
    by_row = type(constraint).__name__ in ("Equality", "Inequality", "Zero", "NonNeg", "NonPos")
    parts = [trees.substitute(p, data) for p in ([constraint.expr] if by_row else constraint.args)]
    base = {v.id: rng.uniform(1, 2, v.shape) for v in trees.variables([constraint])}

    def rows(values: dict[int, Array]) -> Array:
        return np.concatenate([Point(values)(part).ravel() for part in parts])

    changed = []
    with np.errstate(all="ignore"):
        for side in owned:
            moved = [
                rows({k: x + step * x**2 * side.get(k, False) for k, x in base.items()})
                for step in (0.0, 1e6, -1e6)
            ]
            changed.append(~np.isclose(moved[1:], moved[0], equal_nan=True).all(axis=0))
    return bool((changed[0] & changed[1]).any() if by_row else np.any(changed, axis=1).all())
