"""Batches of monotone complementarity problems, checked by their defining conditions."""

import numpy as np
import pytest

from monoincl.numerics.complementarity import SOLVED, UNBOUNDED, solve_batch


@pytest.mark.parametrize("rank", [0, 3, 30])
@pytest.mark.parametrize("matrices", [1, 200])
def test_planted_problems_are_solved_even_if_degenerate(rank, matrices):
    rng, size = np.random.default_rng(rank), 30
    skew, root = rng.normal(size=(2, matrices, size, size)) * (rng.random((size, size)) < 0.2)
    matrix = skew - skew.transpose(0, 2, 1) + root[..., :rank] @ root[..., :rank].transpose(0, 2, 1)
    lower, upper = rng.choice([-np.inf, 0.0, -1.0], size), rng.choice([np.inf, 0.0, 2.0], size)
    argument = rng.integers(-3, 4, (200, size)).astype(float)
    planted = np.clip(argument, lower, upper)
    offsets = planted - argument - (matrix @ planted[..., None])[..., 0]
    z, statuses = solve_batch(matrix, offsets, lower, upper)
    values = (matrix @ z[..., None])[..., 0] + offsets
    assert (statuses == SOLVED).all()
    assert np.abs(z - np.clip(z - values, lower, upper)).max() < 1e-7


def test_a_problem_with_no_solution_is_told_from_its_neighbours():
    """The conditions of finding y in [0, 1] above a limit."""
    matrix, limits = np.array([[[0.0, -1.0], [1.0, 0.0]]]), np.array([0.5, 1.001, 1.0])
    offsets = np.column_stack([np.ones(3), -limits])
    z, statuses = solve_batch(matrix, offsets, np.zeros(2), np.array([1, np.inf]))
    assert list(statuses) == [SOLVED, UNBOUNDED, SOLVED]
    assert z[[0, 2]] == pytest.approx(np.array([[0.5, 1], [1, 1]]))
