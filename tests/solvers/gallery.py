"""Models of the kinds that people write. Each takes the units of its variable and constraints."""

import cvxpy as cp
import numpy as np

GALLERY = {}


def model(function):
    GALLERY[function.__name__] = function
    return function


def built(name, size, *, cost=1.0, row=1.0, unit=1.0):
    """The same program, whatever the factors on its objective, constraints and variable."""

    def variable(*shape, **attributes):
        return unit * cp.Variable(shape, **attributes)

    objective, constraints = GALLERY[name](np.random.default_rng(0), size, variable, row)
    return cp.Problem(cp.Minimize(cost * objective), constraints)


def _regression(rng, rows, columns):
    features = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    truth = rng.normal(size=columns) * (rng.random(columns) < 0.4)
    return features, features @ truth + rng.normal(size=rows)


@model
def lasso(rng, n, variable, row):
    (A, b), x = _regression(rng, n, 2 * n), variable(2 * n)
    return cp.sum_squares(A @ x - b) + 2 * cp.norm1(x), []


@model
def elastic_net(rng, n, variable, row):
    (A, b), x = _regression(rng, 2 * n, n), variable(n)
    return cp.sum(cp.huber(A @ x - b)) + cp.norm1(x) + cp.sum_squares(x), []


@model
def square_root_lasso(rng, n, variable, row):
    (A, b), x = _regression(rng, 2 * n, n), variable(n)
    return cp.norm(A @ x - b) + 0.5 * cp.norm1(x), []


@model
def group_lasso(rng, n, variable, row):
    (A, b), x = _regression(rng, n, n), variable(n)
    return cp.sum_squares(A @ x - b) + 5 * sum(cp.norm(x[i : i + 4]) for i in range(0, n, 2)), []


@model
def chebyshev(rng, n, variable, row):
    (A, b), x = _regression(rng, 3 * n, n), variable(n)
    return cp.norm_inf(A @ x - b), []


@model
def basis_pursuit(rng, n, variable, row):
    (A, b), x = _regression(rng, n, 2 * n), variable(2 * n)
    return cp.norm1(x), [row * cp.norm(A @ x - b) <= row]


@model
def support_vectors(rng, n, variable, row):
    (A, b), w, c = _regression(rng, 5 * n, n), variable(n), variable()
    return cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - cp.multiply(np.sign(b), A @ w + c))), []


@model
def softmax(rng, n, variable, row):
    A, labels, W = (
        rng.normal(size=(5 * n, n)),
        np.eye(3)[rng.integers(3, size=5 * n)],
        variable(n, 3),
    )
    fit = cp.sum(cp.log_sum_exp(A @ W, axis=1)) - cp.sum(cp.multiply(labels, A @ W))
    return fit + cp.sum(cp.abs(W)), []


@model
def poisson(rng, n, variable, row):
    A, x = rng.random((3 * n, n)), variable(n, nonneg=True)
    return cp.sum(A @ x) - (1 + rng.poisson(5, 3 * n)) @ cp.log(A @ x), []


@model
def portfolio(rng, n, variable, row):
    F, w = 0.1 * rng.normal(size=(n, n)), variable(n, nonneg=True)
    limits = [row * cp.sum(w) == row, row * cp.sum_squares(F @ w) <= row * 0.01]
    return -rng.uniform(0, 0.1, n) @ w, limits


@model
def robust_program(rng, n, variable, row):
    x = variable(n)
    rows = [rng.normal(size=n) @ x + cp.norm(rng.normal(size=(3, n)) @ x) for _ in range(2 * n)]
    return rng.normal(size=n) @ x, [row * left <= row for left in rows]


@model
def maximum_entropy(rng, n, variable, row):
    A, p = rng.normal(size=(n // 2, 2 * n)), variable(2 * n)
    limits = [row * cp.sum(p) == row, row * A @ p == row * A @ rng.dirichlet(np.ones(2 * n))]
    return -cp.sum(cp.entr(p)), limits


@model
def network_utility(rng, n, variable, row):
    routes, rates = (rng.random((n, 2 * n)) < 3 / n) + np.tile(np.eye(n), 2), variable(2 * n)
    return -cp.sum(cp.log(rates)), [row * routes @ rates <= row * rng.uniform(1, 10, n)]


@model
def transport(rng, n, variable, row):
    plan, (a, b) = variable(n, n, nonneg=True), rng.dirichlet(np.ones(n), 2)
    limits = [row * cp.sum(plan, axis=1) == row * a, row * cp.sum(plan, axis=0) == row * b]
    return cp.sum(cp.multiply(rng.random((n, n)), plan)), limits


@model
def geometric_program(rng, n, variable, row):
    x = variable(n)
    terms = [cp.log_sum_exp(rng.normal(size=(4, n)) @ x - 2) for _ in range(n)]
    return cp.log_sum_exp(rng.normal(size=(n, n)) @ x), [row * term <= 0 for term in terms]


@model
def trend_filter(rng, n, variable, row):
    series, x = np.cumsum(rng.normal(size=10 * n)), variable(10 * n)
    return cp.sum_squares(x - series) + 20 * cp.norm1(cp.diff(x, 2)), []


@model
def denoising(rng, n, variable, row):
    picture, x = np.tri(n) + 0.2 * rng.normal(size=(n, n)), variable(n, n)
    return cp.sum_squares(x - picture) + 0.4 * cp.tv(x), []


@model
def control(rng, n, variable, row):
    state, push = variable(2, n + 1), variable(1, n)
    step = np.array([[1, 0.1], [0, 1]]) @ state[:, :-1] + np.array([[0], [0.1]]) @ push
    limits = [row * state[:, 1:] == row * step, row * state[:, 0] == row * np.array([3, 0])]
    return cp.sum_squares(state) + cp.sum(push**4), [*limits, row * cp.abs(push) <= row]


@model
def maximum_cut(rng, n, variable, row):
    weights, X = rng.normal(size=(n // 2, n // 2)), variable(n // 2, n // 2, PSD=True)
    return cp.trace(weights @ X), [row * cp.diag(X) == row]


@model
def completion(rng, n, variable, row):
    truth = rng.normal(size=(n // 2, 2)) @ rng.normal(size=(2, n // 2))
    seen, X = rng.random(truth.shape) < 0.6, variable(*truth.shape)
    return cp.normNuc(X), [row * X[seen] == row * truth[seen]]


@model
def inverse_covariance(rng, n, variable, row):
    draws, X = rng.normal(size=(n, n // 3)), variable(n // 3, n // 3, symmetric=True)
    return cp.trace(np.cov(draws.T) @ X) - cp.log_det(X) + 0.1 * cp.sum(cp.abs(X)), []


@model
def fair_shares(rng, n, variable, row):
    A, x = rng.random((n // 2, n)), variable(n)
    return -cp.sum(cp.sqrt(x)) + cp.sum(cp.inv_pos(x)) / n, [row * A @ x <= row]
