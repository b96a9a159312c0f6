"""Small sampled models of many kinds. Each returns a problem, an expression and its true value."""

import cvxpy as cp
import numpy as np
from scipy import special, stats

import monoincl as mi

E = mi.expectation


def quantile(law, level):
    x, demand = cp.Variable(), mi.Random(law)
    cost = E(level * cp.pos(demand - x) + (1 - level) * cp.pos(x - demand))
    return mi.minimize(cost), x, law.ppf(level)


def poisson_newsvendor():
    law, x = stats.poisson([4, 20, 150]), cp.Variable(3, nonneg=True)
    demand = mi.Random(lambda rng, n: rng.poisson([4, 20, 150], (n, 3)))
    return mi.maximize(cp.sum(E(3 * cp.minimum(x, demand)) - x)), x, law.ppf(2 / 3)


def mostly_no_demand():
    """Four times in five there is none, so the solution is the kink at zero."""
    x, demand = cp.Variable(), mi.Random(stats.bernoulli(0.2)) * mi.Random(stats.expon(scale=10))
    return mi.minimize(E(cp.pos(x - demand) + 2 * cp.pos(demand - x))), x, 0.0


def gaussian_portfolio(level, size=8):
    """Under a normal law, CVaR is the mean loss plus a multiple of its deviation."""
    rng = np.random.default_rng(0)
    mean, root = rng.uniform(0, 2e-3, size), 0.01 * (np.eye(size) + 0.3 * rng.random((size, size)))
    w = cp.Variable(size, nonneg=True)
    returns = mi.Random(lambda rng, n: mean + rng.standard_normal((n, size)) @ root)
    multiple = stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)
    return w, mean, mi.cvar(-returns @ w, level), multiple * cp.norm(root @ w) - mean @ w


def least_cvar(level):
    w, _, sampled, exact = gaussian_portfolio(level)
    cp.Problem(cp.Minimize(100 * exact), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    return mi.minimize(sampled, [cp.sum(w) == 1]), w, w.value


def cvar_constraint():
    w, mean, sampled, exact = gaussian_portfolio(0.9)
    cp.Problem(cp.Maximize(1e3 * mean @ w), [cp.sum(w) == 1, exact <= 0.014]).solve(cp.CLARABEL)
    return mi.maximize(mean @ w, [cp.sum(w) == 1, sampled <= 0.014]), w, w.value


def cautious_newsvendor():
    """Whenever all is sold the loss is the same, so its tail begins at an atom."""
    x, law = cp.Variable(nonneg=True), stats.norm(100, 20)
    loss = x - 3 * cp.minimum(x, mi.Random(law))
    return mi.minimize(mi.cvar(loss, 0.95)), x, law.ppf(0.05 * 2 / 3)


def rare_shortage():
    """With shortages rarer than 10%, their CVaR is ten times their mean, 10 exp(-x)."""
    x, demand = cp.Variable(), mi.Random(stats.expon())
    return mi.minimize(x, [mi.cvar(cp.pos(demand - x), 0.9) <= 0.3]), x, np.log(10 / 0.3)


def reserves(shape):
    reserve, demand = cp.Variable(shape), mi.Random(stats.norm(100, 10), shape)
    tail_mean = 100 + 10 * stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    problem = mi.minimize(cp.sum(reserve), [mi.cvar(demand - reserve, 0.95) <= 0])
    return problem, reserve, np.full(shape, tail_mean)


def trend(loss):
    """Calendar years and a constant are nearly the same feature."""

    def draw(rng, n):
        years = rng.uniform(2000, 2020, n)
        return years, 3 * (years - 2010) + rng.laplace(size=n)

    line, (year, level) = cp.Variable(2), mi.joint(draw)
    return mi.minimize(E(loss(line[0] * year + line[1] - level))), line, np.array([3, -6030])


def rare_loss():
    x, loss = cp.Variable(), 1 + 1e4 * mi.Random(stats.bernoulli(1e-4))
    return mi.minimize(E(cp.square(x - loss))), x, 2.0


def service_level():
    """E[(d - x)+] = m exp(-x/m) for an exponential demand of mean m."""
    means, costs = np.array([1.0, 5.0, 20.0]), np.array([1.0, 2.0, 1.5])
    x = cp.Variable(3, nonneg=True)
    demand = mi.Random(lambda rng, n: rng.exponential(means, (n, 3)))
    price = means @ costs / 2.0
    problem = mi.minimize(costs @ x, [E(cp.sum(cp.pos(demand - x))) <= 2.0])
    return problem, x, means * np.log(price / costs)


def regression(loss, size, noise=stats.laplace):
    """Symmetric noise leaves the planted weights optimal under any even loss."""
    truth = np.random.default_rng(0).standard_normal(size)

    def draw(rng, n):
        features = rng.standard_normal((n, size))
        return features, features @ truth + noise.rvs(size=n, random_state=rng)

    w, (features, label) = cp.Variable(size), mi.joint(draw)
    return mi.minimize(E(loss(features @ w - label))), w, truth


def logistic(size):
    truth = np.random.default_rng(0).standard_normal(size) * 2 / np.sqrt(size)

    def draw(rng, n):
        features = rng.standard_normal((n, size))
        return features * np.where(rng.random(n) < special.expit(features @ truth), 1, -1)[:, None]

    w = cp.Variable(size)
    return mi.minimize(E(cp.logistic(-mi.Random(draw) @ w))), w, truth


def sparse_regression(size):
    """With white features, the lasso's solution is the truth, soft-thresholded."""
    truth = np.where(np.arange(size) % 20 == 0, 1.0, 0.0)

    def draw(rng, n):
        features = rng.standard_normal((n, size))
        return features, features @ truth + rng.standard_normal(n)

    w, (features, label) = cp.Variable(size), mi.joint(draw)
    return mi.minimize(E(cp.square(features @ w - label)) / 2 + 0.1 * cp.norm1(w)), w, 0.9 * truth


def geometric_median():
    center, x = np.array([3.0, -1.0, 100.0]), cp.Variable(3)
    point = mi.Random(lambda rng, n: center + rng.standard_t(2, (n, 3)))
    return mi.minimize(E(cp.norm(x - point))), x, center


def exponential_utility():
    mean, deviation, x = np.array([0.1, 0.3, -0.2]), np.array([0.5, 1.0, 0.7]), cp.Variable(3)
    gain = mi.Random(lambda rng, n: rng.normal(mean, deviation, (n, 3)))
    return mi.minimize(E(cp.exp(-gain @ x))), x, mean / deviation**2


def kelly_bet():
    share, outcome = cp.Variable(bounds=[0, 0.99]), mi.Random(stats.bernoulli(0.6))
    return mi.maximize(E(cp.log(1 + share * (2 * outcome - 1)))), share, 0.2


def kinked_game():
    """Each firm pays 2 for a unit that it cannot sell, and its demand is uniform on [0, 10]."""
    x, demand = cp.Variable(3, nonneg=True), mi.Random(stats.uniform(0, 10), shape=3)
    costs = np.array([1.0, 2.0, 3.0])
    players = [
        mi.Player(x[i], x[i] * (costs[i] - 20 + cp.sum(x)) + 2 * E(cp.pos(x[i] - demand[i])))
        for i in range(3)
    ]
    return mi.game(players), x, np.linalg.solve(1.2 * np.eye(3) + 1, 20 - costs)


def function_of_a_mean():
    x, factor = cp.Variable(), mi.Random(stats.uniform(1, 2))
    return mi.minimize(cp.square(E(factor * x) - 1) + cp.square(x)), x, 0.4


def moments():
    draw, estimate = mi.Random(stats.norm(2, 3)), cp.Variable(2)
    misfit = E(cp.hstack([draw, draw**2])) - estimate
    return mi.minimize(cp.sum_squares(misfit)), estimate, np.array([2, 13])


def simulated(kinked):
    x, means = cp.Variable(4, nonneg=True), np.array([1.0, 2.0, 5.0, 10.0])

    def estimate(value, rng, n):
        demand = rng.exponential(means, (n, 4))
        return (1 - 3 * (demand > value) if kinked else value - demand).mean(axis=0)

    return mi.Inclusion(mi.oracle(x, estimate)), x, means * (np.log(3) if kinked else 1)


def random_yield():
    """Plant x at cost 1; a yield uniform on [1, 3] must cover 6, and buying costs 2."""
    x, bought, crop = (
        cp.Variable(nonneg=True),
        cp.Variable(nonneg=True),
        mi.Random(stats.uniform(1, 2)),
    )
    stage = cp.Problem(cp.Minimize(2 * bought), [crop * x + bought >= 6])
    return mi.minimize(x + E(mi.recourse(stage, [bought]))), x, 6 / np.sqrt(3)


def lands(demands):
    """Capacity planning, from Louveaux and Smeers (1988)."""
    costs = np.array([10.0, 7, 16, 6])
    operating = np.outer([40, 45, 32, 55], [1, 0.6, 0.1])
    x, y = cp.Variable(4, nonneg=True), cp.Variable((4, 3), nonneg=True)
    rows = [cp.sum(y, axis=1) <= x, cp.sum(y, axis=0) >= demands]
    stage = cp.Problem(cp.Minimize(cp.sum(cp.multiply(operating, y))), rows)
    total = costs @ x + E(mi.recourse(stage, [y]))
    return mi.minimize(total, [cp.sum(x) >= 12, costs @ x <= 120]), x


def lands_million():
    """The solution is Moreno's, for the instance of Linderoth, Shapiro and Wright (2006)."""
    demands = mi.Random(lambda rng, n: 0.04 * rng.integers(100, size=(n, 3)))
    return *lands(demands), np.array([0.84, 3.4, 1.88, 5.88])


def lands_million_cost(plan):
    """Cheap plants serve long loads first, so the second stage has a closed form."""
    order = [2, 0, 1, 3]
    reached = np.cumsum([0, *plan[order]])
    spent = np.cumsum([0, *(plan * [40, 45, 32, 55])[order]])
    cost, chances = plan @ [10, 7, 16, 6], np.ones(1)
    for hours in (0.4, 0.5, 0.1):
        chances = np.convolve(chances, np.full(100, 0.01))
        cost += hours * chances @ np.interp(0.04 * np.arange(chances.size), reached, spent)
    return cost


def lands_three():
    demands = mi.Random(
        lambda rng, n: [3, 3, 2] + np.outer(rng.choice(3, n, p=[0.3, 0.4, 0.3]), [2, 0, 0])
    )
    return *lands(demands), np.array([8 / 3, 4, 10 / 3, 2])


def arcs_in_series():
    """Only the smaller capacity carries flow, so the mean has a kink where they are equal."""
    x, (flow, unmet) = cp.Variable(2, nonneg=True), (cp.Variable(nonneg=True) for _ in range(2))
    law = stats.gamma(25, scale=4)
    stage = cp.Problem(cp.Minimize(10 * unmet), [flow <= x, flow + unmet >= mi.Random(law)])
    total = x[0] + 2 * x[1] + E(mi.recourse(stage, [flow, unmet]))
    return mi.minimize(total), x, np.full(2, law.ppf(0.7))


def plant_sizes():
    """In real units. Each plant is built up to the load at which its saving pays for it."""
    capacity, output, shed = (cp.Variable(n, nonneg=True) for n in (2, 2, ()))
    load = mi.Random(stats.uniform(500, 500))
    running = cp.Minimize(8760 * (np.array([20, 80]) @ output + 3000 * shed))
    stage = cp.Problem(running, [output <= capacity, cp.sum(output) + shed == load])
    total = np.array([3e5, 6e4]) @ capacity + E(mi.recourse(stage, [output, shed]))
    levels = 1000 - 500 / 8760 * np.array([2.4e5 / 60, 6e4 / 2920])
    return mi.minimize(total), capacity, np.diff(levels, prepend=0)


def many_products(size):
    means = np.random.default_rng(0).uniform(1, 100, size)
    x = cp.Variable(size, nonneg=True)
    demand = mi.Random(lambda rng, n: rng.exponential(means, (n, size)))
    return mi.minimize(cp.sum(x - 3 * E(cp.minimum(x, demand)))), x, means * np.log(3)


def linear_program():
    x, costs = cp.Variable(4, nonneg=True), mi.Random(stats.norm([1, 0.8, 1.2, 2], 1))
    return mi.minimize(E(costs @ x), [cp.sum(x) == 1]), x, np.eye(4)[1]


def lognormal_mean():
    x, law = cp.Variable(), stats.lognorm(1.5)
    return mi.minimize(E(cp.square(x - mi.Random(law)))), x, law.mean()


KNOWN = {
    "median": lambda: quantile(stats.norm(5, 2), 0.5),
    "median at zero": lambda: quantile(stats.norm(), 0.5),
    "quantile in large units": lambda: quantile(stats.gamma(2, scale=1e7), 0.8),
    "quantile in small units": lambda: quantile(stats.gamma(2, scale=1e-7), 0.8),
    "quantile far from the start": lambda: quantile(stats.norm(1e4, 1), 0.3),
    "rare quantile": lambda: quantile(stats.norm(), 0.999),
    "poisson newsvendor": poisson_newsvendor,
    "mostly no demand": mostly_no_demand,
    "least cvar": lambda: least_cvar(0.95),
    "least extreme cvar": lambda: least_cvar(0.99),
    "cvar constraint": cvar_constraint,
    "cautious newsvendor": cautious_newsvendor,
    "rare shortage": rare_shortage,
    "one reserve": lambda: reserves(()),
    "five reserves": lambda: reserves(5),
    "trend, squares": lambda: trend(cp.square),
    "trend, deviations": lambda: trend(cp.abs),
    "rare loss": rare_loss,
    "service level": service_level,
    "least absolute deviations": lambda: regression(cp.abs, 10),
    "huber": lambda: regression(cp.huber, 10, stats.t(2)),
    "no noise": lambda: regression(cp.square, 10, stats.randint(0, 1)),
    "no noise, kinked": lambda: regression(cp.abs, 5, stats.randint(0, 1)),
    "quartic loss": lambda: regression(lambda r: cp.power(r, 4), 5, stats.norm()),
    "logistic": lambda: logistic(20),
    "lasso": lambda: sparse_regression(60),
    "geometric median": geometric_median,
    "exponential utility": exponential_utility,
    "kelly bet": kelly_bet,
    "kinked game": kinked_game,
    "function of a mean": function_of_a_mean,
    "moments": moments,
    "smooth simulator": lambda: simulated(False),
    "kinked simulator": lambda: simulated(True),
    "random yield": random_yield,
    "lands, a million scenarios": lands_million,
    "lands, three scenarios": lands_three,
    "arcs in series": arcs_in_series,
    "plant sizes": plant_sizes,
    "200 products": lambda: many_products(200),
    "linear program": linear_program,
    "lognormal mean": lognormal_mean,
}
