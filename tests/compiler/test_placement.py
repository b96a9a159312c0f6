"""Terms that compete for the same entries. Multipliers are checked by strong duality, which
holds them to account where they are not unique."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi

SIZE = 6


def block(rng, x):
    """Some entries, scaled and shifted in a way that a resolvent may absorb, and positive."""
    entries = x[[slice(None), slice(0, 3), slice(2, 6), slice(3, 6)][rng.integers(4)]]
    scale = [1.0, -2.0, rng.choice([-3, -1, 0.5, 2], entries.size)][rng.integers(3)]
    scaled = cp.multiply(scale, entries)
    if rng.random() < 0.4 and scaled.value.min() > 0:
        return scaled
    return scaled + (rng.uniform(0.2, 1, entries.size) - scaled.value)


FUNCTIONS = [
    cp.norm1,
    cp.norm,
    cp.norm_inf,
    cp.max,
    lambda e: cp.sum_largest(e, 2),
    lambda e: cp.sum(cp.pos(e)),
    lambda e: cp.sum(cp.scalene(e, 0.2, 2)),
    lambda e: -cp.sum(cp.log(e)),
    lambda e: -cp.sum(cp.entr(e)),
    lambda e: cp.sum(cp.inv_pos(e)),
]
CONSTRAINTS = [
    lambda e: e >= 0,
    lambda e: e <= e.value + 0.3,
    lambda e: e[0] == e.value[0],
    lambda e: cp.sum(e) == e.value.sum(),
    lambda e: cp.sum(e) >= e.value.sum() - 0.2,
    lambda e: cp.diff(e) == np.diff(e.value),
    lambda e: cp.abs(e) <= 1.2,
    lambda e: cp.min(e) >= 0.1,
    lambda e: cp.norm(e) <= 1.1 * np.linalg.norm(e.value),
    lambda e: cp.norm(e[1:]) <= e[0] + 2,
    lambda e: cp.norm1(e) <= 1.1 * e.value.sum(),
    lambda e: 3 * cp.sum_squares(e) <= 4 * e.value @ e.value,
]


def check(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(SIZE, value=rng.uniform(0.2, 0.9, SIZE))
    cost = cp.sum_squares(x - 3 * rng.normal(size=SIZE))
    for function in rng.choice(FUNCTIONS, rng.integers(3)):
        cost += rng.uniform(0.5, 4) * function(block(rng, x))
    constraints = [make(block(rng, x)) for make in rng.choice(CONSTRAINTS, rng.integers(1, 5))]
    result = mi.minimize(cost, constraints).solve()
    assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-5
    lagrangian = cost
    for constraint in constraints:
        price = constraint.dual_value
        if isinstance(constraint, cp.constraints.Inequality):
            assert np.min(price) >= -1e-7
            price = np.maximum(price, 0)
        lagrangian += cp.sum(cp.multiply(price, constraint.expr))
    x.value = None
    bound = cp.Problem(cp.Minimize(lagrangian)).solve(solver=cp.CLARABEL)
    assert result.value == pytest.approx(bound, rel=1e-6)


@pytest.mark.parametrize("seed", [*range(50), 148, 172, 550, 587])
def test_the_multipliers_close_the_duality_gap(seed):
    check(seed)
