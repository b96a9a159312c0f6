"""Trying a user's sampler before any solve, for its shapes and its mistakes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from monoincl.atoms.distributions import Shape
from monoincl.errors import ModelError, warn
from monoincl.graph.laws import real_matrix
from monoincl.numerics import matrices as mx
from monoincl.numerics.matrices import Array

Sampler = Callable[[np.random.Generator, int], Any]

_FEW, _MORE = 2, 14


def shapes_of(sampler: Sampler, name: str, *, joint: bool) -> list[Shape]:
    """The shape of one draw of each quantity. A `joint` sampler returns a tuple of them."""
    few, more = (_trial(sampler, name, joint, count, seed=0) for count in (_FEW, _MORE))
    if len(few) != len(more):
        raise ModelError(f"The sampler of `{name}` must return as many arrays every time.")
    for index, (small, large) in enumerate(zip(few, more, strict=True)):
        _check_batch_axis(small.shape, large.shape, f"{name}[{index}]" if joint else name)
    _check_use_of_rng(sampler, name, joint, more)
    return [array.shape[1:] for array in few]


def zeros_of(sampler: Sampler, *, joint: bool) -> int:
    """The entries of a typical draw that a sparse matrix leaves out."""
    drawn = sampler(np.random.default_rng(0), _MORE)
    sparse = [
        each for each in (drawn if joint else [drawn]) if sp.issparse(each) and each.ndim == 2
    ]
    return sum(
        each.shape[1] - 2 * each.nnz // _MORE
        for each in sparse
        if 2 * each.nnz < each.shape[1] * _MORE
    )


def _trial(sampler: Sampler, name: str, joint: bool, count: int, seed: Any) -> list[Array]:
    try:
        drawn = sampler(np.random.default_rng(seed), count)
    except Exception as error:
        error.add_note(
            f"monoincl called the sampler of `{name}` with (a NumPy Generator, {count})."
        )
        raise
    if drawn is None:
        raise ModelError(f"The sampler of `{name}` returned None. Return the draws.")
    if joint and not (isinstance(drawn, tuple | list) and drawn):
        raise ModelError(
            f"The sampler of `{name}` must return a tuple of arrays. For one array, use mi.Random."
        )
    if not joint and isinstance(drawn, tuple) and len(drawn) != count:
        raise ModelError(
            f"The sampler of `{name}` returns a tuple. For several arrays, use mi.joint."
        )
    # Copies, because a sampler may fill the same arrays every time.
    arrays = drawn if joint else [drawn]
    return [mx.dense(real_matrix(array, f"A draw of `{name}`")).copy() for array in arrays]


def _check_batch_axis(few: Shape, more: Shape, name: str) -> None:
    seen = f"for n={_FEW} it returned shape {few}, and for n={_MORE} shape {more}"
    if few[:1] != (_FEW,) or more[:1] != (_MORE,):
        last = few[-1:] == (_FEW,) and more[-1:] == (_MORE,)
        fault = "has the batch axis last" if last else "returns the wrong shape"
        raise ModelError(f"The sampler of `{name}` {fault}: {seen}. Return (n, *shape).")
    if few[1:] != more[1:]:
        raise ModelError(f"The sampler of `{name}` changes its shape: {seen}. Keep it fixed.")
    if 0 in few:
        raise ModelError(f"The sampler of `{name}` returns empty draws: {seen}. Fill them.")


def _check_use_of_rng(sampler: Sampler, name: str, joint: bool, first: list[Array]) -> None:
    def repeats(seed: int) -> bool:
        return all(map(np.array_equal, first, _trial(sampler, name, joint, _MORE, seed)))

    varies = any((array != array[0]).any() for array in first)
    if not repeats(seed=0):
        harm = "`seed` cannot reproduce a solve"
    elif varies and repeats(seed=1) and repeats(seed=2):
        harm = "every batch holds the same draws, and the answer and its errors will be wrong"
    else:
        return
    warn(f"The sampler of `{name}` ignores its `rng`, so {harm}. Draw from `rng` alone.")
