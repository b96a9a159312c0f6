"""``compile()``, and what carries over from one solve to the next."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats as st

import monoincl as mi

M = np.array([[2.0, 100.0], [-100.0, 3.0]])


def test_the_compiled_program_is_in_the_users_units():
    x = cp.Variable(2, nonneg=True)
    program = mi.Inclusion(mi.linear(x, M, [1, -1]) + mi.subdifferential(cp.norm1(x))).compile()
    assert not program.sampled
    point = program.pack({x: [4, 5]})
    assert program.unpack(point)[x] == pytest.approx([4, 5])
    plain = mi.Inclusion(mi.linear(x, M, [1, -1])).compile()
    assert plain.V([4, 5]) == pytest.approx(M @ [4, 5] + [1, -1])
    assert plain.resolvent([4, -5], 0.1) == pytest.approx([4, 0])
    assert plain.lipschitz == pytest.approx(np.linalg.norm(M, 2))
    assert plain.strong_monotonicity == pytest.approx(2)


def test_a_method_of_ones_own_solves_a_program_with_duals():
    """Total variation pulls (0, 3) together by its weight."""
    x = cp.Variable(2)
    program = mi.minimize(cp.sum_squares(x - np.array([0, 3])) / 2 + cp.tv(x)).compile()
    point, step = np.zeros(program.size), 0.5 / program.lipschitz
    for _ in range(500):
        forward = program.V(point)
        middle = program.resolvent(point - step * forward, step)
        point = middle + step * (forward - program.V(middle))
    assert program.unpack(point)[x] == pytest.approx([1, 2])


def test_a_sampled_v_is_the_mean_of_the_callers_draws():
    x, xi = cp.Variable(), mi.Random(lambda rng, n: rng.normal(2, 1, n))
    program = mi.Inclusion(mi.field(x, mi.expectation(xi * x - 1))).compile()
    expected = 3 * np.random.default_rng(5).normal(2, 1, 40).mean() - 1
    assert program.sampled and program.V([3], np.random.default_rng(5), 40) == pytest.approx(
        expected
    )


def test_a_changed_parameter_changes_the_constants():
    x, slope = cp.Variable(), cp.Parameter(value=2)
    problem = mi.Inclusion(mi.field(x, slope * x - 1))
    for slope.value in (2, 8):
        assert problem.compile().lipschitz == pytest.approx(slope.value)
        assert problem.solve()[x] == pytest.approx(1 / slope.value)


def test_a_parameter_changed_in_place_is_picked_up():
    x, target = cp.Variable(2), cp.Parameter(2, value=np.ones(2))
    problem = mi.minimize(cp.sum_squares(x - target))
    first = problem.solve()
    target.value[0] = 5
    assert problem.solve()[x] == pytest.approx([5, 1])
    assert first[target] == pytest.approx([1, 1])


def test_a_seed_gives_the_same_bits_whatever_was_solved_before():
    def build():
        x, xi = cp.Variable(2), mi.Random(st.expon(), 2)
        return mi.minimize(mi.expectation(cp.norm(x - xi)), [cp.sum(x) <= 1]), x

    (problem, x), (rebuilt, y) = build(), build()
    first, other, again = (problem.solve(seed=seed, tol=1e-2)[x] for seed in (3, 4, 3))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert np.array_equal(first, rebuilt.solve(seed=3, tol=1e-2)[y])


def test_a_result_starts_a_larger_model_on_the_variables_they_share():
    x, y = cp.Variable(), cp.Variable()
    earlier = mi.minimize(cp.square(x - 4)).solve()
    larger = mi.Inclusion(mi.field(x, 0 * x) + mi.field(y, y - 1))
    assert larger.solve(start=earlier)[x] == pytest.approx(4)
    with pytest.raises(mi.ModelError, match="a model with other variables"):
        mi.minimize(y**2).solve(start=earlier)


def test_a_solved_problem_can_be_pickled():
    x = cp.Variable(name="x")
    problem = mi.minimize(mi.expectation(cp.abs(x - mi.empirical([1, 2, 7]))))
    problem.solve()
    assert pickle.loads(pickle.dumps(problem)).solve()["x"] == pytest.approx(2, abs=1e-5)
