"""The same model with other randomness: its mean, or one fixed sample."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.distributions import Distribution
from monoincl.atoms.model import Model
from monoincl.atoms.pieces import Piece, Simulation
from monoincl.bridge import trees
from monoincl.bridge.extensions import RandomLeaf
from monoincl.bridge.trees import Expression, Label
from monoincl.errors import ModelError, checked_number
from monoincl.graph.laws import Law, SamplerLaw, TableLaw
from monoincl.numerics.matrices import Array
from monoincl.solvers.driver import checked_seed

# A sampler's mean is estimated from this many draws, within this many numbers.
_MEAN_DRAWS, _MEAN_ENTRIES = 2**20, 2**24
_CHUNK_ENTRIES = 2**18


def at_mean(model: Model) -> Model:
    leaves = _random_leaves(model, "set to their mean")
    means = {law: _means(law) for law in _laws(leaves)}
    return with_leaves(
        model,
        {
            id(leaf): cp.Constant(np.reshape(means[leaf.draw.law][leaf.draw.position], leaf.shape))
            for leaf in leaves
        },
    )


def over_a_sample(model: Model, n: Any, seed: Any) -> Model:
    count = int(checked_number("n", n, 1, whole=True))
    # A stream apart from those of a solve and of `evaluate`.
    rng = np.random.default_rng(np.random.SeedSequence(checked_seed(seed), spawn_key=(2**32 - 3,)))
    leaves = _random_leaves(model, "put in a table")
    # Copies, because a sampler may fill the same arrays every time.
    drawn = {law: [array.copy() for array in law.draw(rng, count)] for law in _laws(leaves)}
    table = TableLaw(
        ", ".join(leaf.name() for leaf in leaves),
        [leaf.shape for leaf in leaves],
        [drawn[leaf.draw.law][leaf.draw.position] for leaf in leaves],
        np.full(count, 1 / count),
    )
    signs = [1 if leaf.is_nonneg() else -1 if leaf.is_nonpos() else 0 for leaf in leaves]
    return with_leaves(
        model,
        {id(leaf): RandomLeaf(table, i, leaf.name(), signs[i]) for i, leaf in enumerate(leaves)},
    )


def _random_leaves(model: Model, purpose: str) -> list[RandomLeaf]:
    for piece in model.pieces:
        if isinstance(piece, Simulation):
            raise ModelError(
                f"The oracle of `{Label(piece.target)}` makes its own draws, so they cannot be "
                f"{purpose}. State its randomness with mi.Random."
            )
    for node in filter(trees.is_sealed, model.nodes):
        if any(isinstance(leaf, RandomLeaf) for leaf in trees.children(node)):
            raise ModelError(f"The random quantities inside `{Label(node)}` cannot be {purpose}.")
    sides = [side for node in model.nodes for side in _stated_bounds(node)]
    found = {id(n): n for n in [*model.nodes, *trees.bottom_up(sides)] if isinstance(n, RandomLeaf)}
    return list(found.values())


def _laws(leaves: list[RandomLeaf]) -> list[Law]:
    return sorted(dict.fromkeys(leaf.draw.law for leaf in leaves), key=lambda law: law.serial)


def _stated_bounds(node: Any) -> list[Expression]:
    bounds = node.attributes.get("bounds") if isinstance(node, cp.Variable) else None
    return [side for side in bounds or () if isinstance(side, cp.Expression)]


def _means(law: Law) -> list[Array]:
    if isinstance(law, TableLaw):
        return [law.weights @ table for table in law.tables]
    sampler = law.sampler if isinstance(law, SamplerLaw) else None
    if isinstance(sampler, Distribution) and hasattr(sampler.source, "mean"):
        mean = sampler.source.mean
        with np.errstate(all="ignore"):
            mean = np.asarray(mean() if callable(mean) else mean, dtype=float)
        if not np.isfinite(mean).all():
            raise ModelError(f"`{law.name}` has no finite mean. Use problem.sample(n) for it.")
        if mean.size == math.prod(sampler.own_shape):
            return [np.broadcast_to(mean.reshape(sampler.own_shape), sampler.shape).copy()]
    entries, rng = sum(map(math.prod, law.shapes)), np.random.default_rng(0)
    each = max(_CHUNK_ENTRIES // entries, 1)
    chunks = max(min(_MEAN_DRAWS, _MEAN_ENTRIES // entries) // each, 1)
    means = [[array.mean(axis=0) for array in law.draw(rng, each)] for _ in range(chunks)]
    return [np.mean(parts, axis=0) for parts in zip(*means, strict=True)]


def with_leaves(model: Model, images: dict[int, Expression]) -> Model:
    """A copy in which the leaves whose `id` is a key are replaced."""

    def rule(node: Any, args: list[Any]) -> Expression | None:
        if any(id(leaf) in images for leaf in trees.bottom_up(_stated_bounds(node))):
            return _with_bounds(node, lambda side: trees.substitute(side, images))
        return images.get(id(node))

    rebuilt = trees.rebuild_all([root for piece in model.pieces for root in piece.roots()], rule)
    return Model(model.kind, [_with_roots(piece, rebuilt) for piece in model.pieces], model.sense)


def _with_bounds(variable: cp.Variable, change: Callable[[Expression], Expression]) -> cp.Variable:
    """A twin with the same id and name, so that results know it by the original."""
    attributes = {key: value for key, value in variable.attributes.items() if value}
    sides = attributes["bounds"]
    attributes["bounds"] = [change(s) if isinstance(s, cp.Expression) else s for s in sides]
    return type(variable)(variable.shape, name=variable.name(), var_id=variable.id, **attributes)


def _with_roots(piece: Piece, rebuilt: dict[int, Any]) -> Piece:
    def image(value: Any) -> Any:
        return list(map(image, value)) if isinstance(value, list) else rebuilt.get(id(value), value)

    fields = {field.name: image(getattr(piece, field.name)) for field in dataclasses.fields(piece)}
    return dataclasses.replace(piece, **fields)
