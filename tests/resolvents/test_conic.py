"""A resolvent that Clarabel evaluates is right in any unit."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi

SIZES = [1e-9, 1e-4, 1.0, 1e7, 1e12]


def projection(x, *constraints):
    compiled = mi.Inclusion(mi.normal_cone(constraints, via="cvxpy")).compile()
    return lambda point: compiled.resolvent(np.broadcast_to(point, x.shape), 1.0)


@pytest.mark.parametrize("start", [0.0, 1e-6, 0.5, 3.0, 1e4])
@pytest.mark.parametrize("size", SIZES)
def test_a_ball_of_any_size_from_any_distance(size, start):
    x = cp.Variable(3)
    nearest = projection(x, cp.norm(x - 2 * size) <= size, x >= 0)(start * size)
    assert nearest / size == pytest.approx(2 + np.sign(start - 2) / 3**0.5, rel=1e-5)


@pytest.mark.parametrize("size", SIZES)
def test_a_set_of_any_size_is_found_empty(size):
    x = cp.Variable(3)
    with pytest.raises(mi.ModelError, match="is empty"):
        projection(x, cp.norm(x - 2 * size) <= size, x <= 0)(1.0)
