"""Each method against a plain transcription of the paper's formulas, on the same draws."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi

SIZE, ITERATIONS = 4, 30
_rng = np.random.default_rng(0)
MATRIX = np.eye(SIZE) + (lambda a: a - a.T)(_rng.standard_normal((SIZE, SIZE)))
START = _rng.uniform(-1, 1, SIZE)


def step(k):
    return 0.1 + 0.05 / k


def inertia(k):
    return 0.4 * k / (k + 1)


def relaxation(k):
    return 0.5 + 0.3 / k


def batch(k):
    return 1 + k // 3


def prox(point, size):
    """Of 0.3 ‖x‖₁ on the box [-1, 0.8]."""
    return np.clip(np.sign(point) * np.maximum(np.abs(point) - 0.3 * size, 0), -1, 0.8)


def risfbf(V, alpha=inertia, rho=relaxation):
    x = previous = START
    for k in range(1, ITERATIONS + 1):
        z = x + alpha(k) * (x - previous)
        a = V(z, batch(k))
        y = prox(z - step(k) * a, step(k))
        b = V(y, batch(k))
        previous, x = x, (1 - rho(k)) * z + rho(k) * (y + step(k) * (a - b))
        yield x, y, rho(k)


def sfbf(V):
    return risfbf(V, lambda k: 0, lambda k: 1)


def seg(V):
    x = START
    for k in range(1, ITERATIONS + 1):
        y = prox(x - step(k) * V(x, batch(k)), step(k))
        x = prox(x - step(k) * V(y, batch(k)), step(k))
        yield x, y, 1


def sa(V):
    x = START
    for k in range(1, ITERATIONS + 1):
        x = prox(x - step(k) * V(x, batch(k)), step(k))
        yield x, x, step(k)


def rifb(V):
    x = previous = START
    for k in range(1, ITERATIONS + 1):
        z = x + inertia(k) * (x - previous)
        y = prox(z - step(k) * V(z, batch(k)), step(k))
        previous, x = x, (1 - relaxation(k)) * z + relaxation(k) * y
        yield x, y, relaxation(k)


def outputs(transcription, output):
    xs, ys, weights = map(np.array, zip(*transcription, strict=True))
    if output == "last":
        return xs
    return np.cumsum(weights[:, None] * ys, axis=0) / np.cumsum(weights)[:, None]


def trajectory(problem, x, method, start):
    seen = []
    result = problem.solve(
        method,
        tol=0,
        max_iters=ITERATIONS,
        seed=0,
        start={x: start},
        callback=lambda state: seen.append(state[x]),
    )
    np.testing.assert_array_equal(result[x], seen[-1])
    return np.array(seen), result


INERTIAL = {"inertia": inertia, "relaxation": relaxation}
METHODS = [
    (mi.RISFBF, INERTIAL, risfbf),
    (mi.SFBF, {}, sfbf),
    (mi.SEG, {}, seg),
    (mi.SA, {}, sa),
    (mi.RIFB, INERTIAL, rifb),
]


@pytest.mark.filterwarnings("ignore:RIFB needs")
@pytest.mark.parametrize("output", ["last", "average"])
@pytest.mark.parametrize(("kind", "extra", "transcription"), METHODS)
def test_a_method_is_its_formulas(kind, extra, transcription, output):
    drawn = []

    def sampler(rng, n):
        drawn.append(rng.uniform(0.5, 1.5, (n, SIZE)))
        return drawn[-1]

    x, xi = cp.Variable(SIZE, bounds=[-1, 0.8]), mi.Random(sampler, shape=SIZE)
    V = mi.field(x, MATRIX @ x + mi.expectation(cp.multiply(xi, x) - 3 * cp.square(xi)) + 2)
    problem = mi.Inclusion(V + mi.subdifferential(0.3 * cp.norm1(x)))
    problem.compile().V(START)
    drawn.clear()
    method = kind(step=step, batch=batch, output=output, **extra)
    ours, result = trajectory(problem, x, method, START)
    replay = iter(drawn)

    def estimate(point, count):
        draws = next(replay)
        assert len(draws) == count
        return MATRIX @ point + (draws * point - 3 * draws**2).mean(axis=0) + 2

    np.testing.assert_allclose(ours, outputs(transcription(estimate), output), atol=1e-13)
    assert next(replay, None) is None
    assert result.samples == sum(map(len, drawn))


def test_with_no_V_it_is_the_relaxed_inertial_proximal_point_method():
    x = cp.Variable(SIZE, bounds=[-1, 0.8])
    problem = mi.Inclusion(mi.subdifferential(0.3 * cp.norm1(x)))
    ours, _ = trajectory(problem, x, mi.RISFBF(step, output="last", **INERTIAL), START)
    np.testing.assert_allclose(ours, outputs(rifb(lambda z, m: 0), "last"), atol=1e-14)
    assert problem.solve(mi.RISFBF(output="last"), start={x: START}).status == "solved"
    np.testing.assert_allclose(x.value, 0, atol=1e-7)


def test_with_no_T_it_is_the_extragradient_method_with_two_steps():
    x, point = cp.Variable(SIZE), START
    problem = mi.Inclusion(mi.linear(x, MATRIX, 1.0))
    ours, _ = trajectory(problem, x, mi.RISFBF(0.1, relaxation=0.7, output="last"), START)
    for found in ours:
        middle = point - 0.1 * (MATRIX @ point + 1)
        point = point - 0.1 * 0.7 * (MATRIX @ middle + 1)
        np.testing.assert_allclose(found, point, atol=1e-13)


def test_a_parameter_is_read_no_further_than_the_last_iteration():
    x, values = cp.Variable(), [0.1, 0.2, 0.3]
    method = mi.RISFBF(0.1, inertia=lambda k: values[k - 1])
    assert mi.minimize(cp.square(x - 1)).solve(method, tol=0, max_iters=3).iterations == 3


def test_rifb_solves_a_composite_problem_without_a_warning(recwarn):
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((30, 5)), rng.standard_normal(30), cp.Variable(5)
    cost = cp.sum(cp.logistic(A @ x - b)) + cp.norm1(x)
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    expected = x.value.copy()
    recwarn.clear()
    result = mi.minimize(cost).solve(mi.RIFB(inertia=0.2, output="last"))
    np.testing.assert_allclose(result[x], expected, atol=1e-4)
    assert not recwarn.list


def test_rifb_warns_of_a_rotation_and_does_not_call_it_solved():
    x = cp.Variable(2)
    problem = mi.Inclusion(mi.linear(x, [[0, 1], [-1, 0]], [1, 1]))
    with pytest.warns(UserWarning, match="cocoercive"), pytest.warns(mi.ConvergenceWarning):
        assert problem.solve(mi.RIFB(output="last")).status == "diverged"
    assert np.isfinite(x.value).all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mi.RISFBF(step=0), "`step` must be"),
        (lambda: mi.RISFBF(inertia=1), "`inertia` must be"),
        (lambda: mi.RISFBF(inertia=None), "`inertia` must be"),
        (lambda: mi.RIFB(relaxation=-1), "`relaxation` must be"),
        (lambda: mi.SEG(batch=0), "`batch` must be"),
        (lambda: mi.SEG(batch="many"), "`batch` must be"),
        (lambda: mi.SA(step=lambda: 1), r"function of \(k\)"),
        (lambda: mi.SFBF(output="best"), '"average" or "last"'),
    ],
)
def test_a_bad_parameter_is_named(make, cause):
    with pytest.raises(mi.ModelError, match=cause):
        make()


def test_a_schedule_that_leaves_its_range_is_named_with_its_iteration():
    problem = mi.minimize(cp.square(cp.Variable() - 1))
    with pytest.raises(mi.ModelError, match=r"`step\(4\)` must be"):
        problem.solve(mi.SFBF(lambda k: (4 - k) / 100))
