"""The rates that the paper proves, measured. `pytest -s` shows the fitted slopes."""

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi
from models import paper_biased_oracle
from monoincl import theory


def means(problem, method, metric, iterations, seeds):
    iterations = [int(k) for k in iterations]
    runs = mi.compare(
        problem,
        [method],
        seeds=seeds,
        metric=metric,
        max_iters=iterations[-1],
        checkpoints=iterations,
    )
    return np.array([runs.table(k)["mean"][0] for k in iterations])


def slope(along, values):
    return np.polyfit(along, np.log(values), 1)[0]


def test_the_gap_of_a_bilinear_game_falls_as_one_over_k():
    A = np.array([[0, 2, -1], [-1, 0, 3], [1, -1, 0.0]])
    u, v = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    payoff = mi.Random(lambda rng, n: A + rng.uniform(-1, 1, (n, 3, 3)))
    simplices = mi.normal_cone(cp.sum(u) == 1, cp.sum(v) == 1)
    game = mi.Inclusion(mi.skew(u, v, mi.expectation(payoff)) + simplices)
    mean_game = mi.Inclusion(mi.skew(u, v, A) + simplices)
    assert game.compile().strong_monotonicity == 0

    def gap(state):
        return (A @ state[u]).max() - (A.T @ state[v]).min()

    method, iterations = theory.gap_rate(game), np.geomspace(30, 1000, 12).round()
    fitted = slope(np.log(iterations), means(game, method, gap, iterations, seeds=8))
    print(f"gap: slope {fitted:.2f}")
    assert -1.2 < fitted < -0.8
    result = game.solve(method, tol=0, max_iters=100, seed=0)
    assert float(mi.gap(mean_game, result)) == pytest.approx(gap(result), abs=1e-7)


def unbiased():
    """Each of the two entries has noise of variance 1."""
    x, matrix = cp.Variable(2, bounds=[-5, 5]), np.array([[2, 1], [-1, 2.0]])
    noise = mi.expectation(mi.Random(lambda rng, n: rng.standard_normal((n, 2))))
    return mi.Inclusion(mi.field(x, matrix @ (x - 1) + noise)), x, np.ones(2), np.sqrt(2)


def biased():
    depots = paper_biased_oracle.build()
    return depots.problem, depots.stock, paper_biased_oracle.exact_answer(), 6.0


def errors_and_bounds(model, batch, iterations, seeds):
    problem, x, answer, noise = model()
    method = theory.linear_rate(problem, batch=batch)
    errors = means(problem, method, lambda s: np.sum((s[x] - answer) ** 2), iterations, seeds)
    bounds = theory.bounds(problem, method, noise=noise, distance=np.linalg.norm(answer))
    shares = errors / [bounds.error(k) for k in iterations]
    print(f"largest error over bound: {shares.max():.1e}")
    assert shares.max() < 1
    return errors, bounds


@pytest.mark.parametrize("model", [unbiased, biased])
def test_geometric_batches_give_a_linear_rate(model):
    iterations = np.arange(20, 101, 5)
    errors, bounds = errors_and_bounds(model, theory.geometric(1.08), iterations, seeds=20)
    rate = np.exp(slope(iterations, errors))
    print(f"{model.__name__}: rate {rate:.3f}, proved {bounds.rate:.3f}")
    assert np.log(rate) == pytest.approx(-np.log(1.08), rel=0.15)
    assert bounds.rate == pytest.approx(1 / 1.08)


@pytest.mark.parametrize("power", [1, 1.5])
def test_polynomial_batches_give_their_power(power):
    iterations = np.geomspace(50, 400, 24).round()
    errors, _ = errors_and_bounds(unbiased, theory.polynomial(power), iterations, seeds=30)
    fitted = slope(np.log(iterations), errors)
    print(f"power {power}: slope {fitted:.2f}")
    assert fitted == pytest.approx(-power, abs=0.2)


def test_the_perturbed_gradient_has_a_bias_that_shrinks_with_its_batch():
    rng, stock = np.random.default_rng(0), np.array([1.0, 1.2, 1.1])
    exact = stock - paper_biased_oracle.DEMAND + 1 / (1 + np.exp(1 - 2 * stock))

    def bias(days, repeats):
        draws = [paper_biased_oracle.perturbed_gradient(stock, rng, days) for _ in range(repeats)]
        return np.linalg.norm(np.mean(draws, axis=0) - exact)

    assert bias(4, 8000) > 0.03 > 0.015 > bias(400, 500)
