"""Seeded models of every kind, with what is known of them by construction."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import monoincl as mi
from tests.generated.parts import Parts


@dataclass
class Generated:
    """`truth` is "solvable", "infeasible", "unbounded", or "unknown" if it is not monotone."""

    problem: mi.Inclusion
    family: str
    truth: str
    noise: str
    description: str


def _clash(parts, x):
    """Constraints that no point meets, by a clear margin."""
    row, kind = parts.rng.normal(size=x.size), parts.pick(["rows", "equations", "balls"])
    if kind == "rows":
        return [row @ x >= 1, row @ x <= 1 - parts.rng.choice([0.5, 0.01])]
    if kind == "equations":
        return [cp.sum(x) == 1, 2 * cp.sum(x) == 3]
    return [cp.norm(x - 2) <= 1, cp.sum_squares(x + 2) <= 1]


def _side(parts, truth, first=True, disguised=True):
    """A variable, its plain form, its constraints, and a convex cost that keeps it finite."""
    if truth == "unbounded" and first:
        variable = cp.Variable(parts.size(), nonneg=True)
        x = parts.plain(variable)
        return variable, x, [], parts.loss(x[1:]) - x[0] if x.size > 1 else -x[0]
    strong = parts.chance(0.6)
    variable, x, constraints = parts.block(parts.size(), not strong, disguised)
    cost = parts.mean(parts.data(x.size) @ x) + strong * cp.sum_squares(x) / 2
    for _ in range(parts.rng.integers(3)):
        cost += parts.loss(x)
    if truth == "infeasible" and first:
        constraints += _clash(parts, x)
    return variable, x, constraints, cost


def program(parts, truth, weight):
    _, x, constraints, cost = _side(parts, truth)
    if truth != "unbounded" and parts.chance(0.4):
        _, y, more, other = _side(parts, truth, first=False)
        cost += other + cp.abs(cp.sum(x) - 2 * cp.sum(y))
        constraints += more + [cp.sum(x) + cp.sum(y) <= 2.5]
    if truth == "solvable" and parts.chance(0.3):
        parts.used.append("limit on a mean")
        distance = cp.sum_squares(x - 1 / x.size + parts.data(x.size, spread=0.3) / 10)
        constraints.append(parts.mean(distance) <= 0.2 * x.size + 0.3)
    if parts.chance(0.5):
        return mi.minimize(weight * cost, constraints)
    return mi.maximize(-weight * cost, constraints)


def saddle(parts, truth, weight):
    u, x, first, convex = _side(parts, truth)
    v, y, second, concave = _side(parts, truth, first=False)
    f = convex - concave
    if truth != "unbounded":
        f += parts.mean(y @ (parts.data(y.size, x.size) @ x))
    if truth == "solvable" and v.is_nonneg() and parts.chance(0.5):
        parts.used.append("weighted losses")
        errors = parts.rng.normal(size=(y.size, x.size)) @ x - 1
        f += y @ (cp.square(errors) if parts.chance(0.5) else cp.abs(errors)) - cp.sum_squares(y)
    return mi.saddle(weight * f, minimize=[u], maximize=[v], constraints=first + second)


def game(parts, truth, weight):
    """Couplings that sum to zero, or a common potential, keep the game monotone."""
    sides = [_side(parts, truth, first=not i) for i in range(parts.rng.integers(2, 4))]
    variables, xs, regions, costs = map(list, zip(*sides, strict=True))
    linked = range(truth == "unbounded", len(xs))
    total = sum(cp.sum(xs[i]) for i in linked)
    for i in linked:
        for j in range(linked.start, i):
            stake = parts.mean(xs[i] @ (parts.data(xs[i].size, xs[j].size) @ xs[j]))
            costs[i], costs[j] = (
                costs[i] + stake,
                costs[j] + stake * (3 if truth == "unknown" else -1),
            )
    kind = parts.pick(["apart", "price", "congestion"])
    for i in linked if kind != "apart" else ():
        costs[i] += cp.sum(xs[i]) * (total - 3) if kind == "price" else cp.square(total) / 4
    shared = [total <= len(xs) + 0.1] if parts.chance(0.4) else []
    players = map(mi.Player, variables, [weight * cost for cost in costs], regions)
    return mi.game(list(players), shared)


def market(parts, truth, weight):
    """Firms own slices of one variable, and the price is not DCP."""
    rng, firms = parts.rng, parts.size(5) + 1
    variable = cp.Variable(firms, nonneg=True)
    q, level = parts.plain(variable), 10 + parts.data()
    total, kind = cp.sum(q), parts.pick(["linear", "elastic", "exponential"])
    prices = {
        "linear": level - total,
        "elastic": level * cp.power(total + 0.1, -0.7),
        "exponential": level * cp.exp(-total / 30),
    }
    players = []
    for i in range(firms):
        cost = rng.uniform(0.5, 3) * q[i] + rng.uniform(0.5, 2) * cp.square(q[i])
        cost += parts.mean(cp.pos(q[i] - parts.data())) if parts.chance(0.3) else 0
        limits = [q[i] <= rng.uniform(0.5, 3)] if parts.chance(0.3) else []
        revenue = parts.mean(q[i] * prices[kind])
        players.append(mi.Player(variable[i], weight * (cost - revenue), limits))
    shared = [total <= rng.uniform(1, 4)] if parts.chance(0.5) else []
    return mi.game(players, shared + [total <= -1] * (truth == "infeasible"))


def variational_inequality(parts, truth, weight):
    strong = parts.chance(0.6)
    variable, x, constraints = parts.block(parts.size(8), bounded=not strong or truth == "unknown")
    field = parts.monotone_map(x, strong) - (2 * x if truth == "unknown" else 0)
    constraints += _clash(parts, x) if truth == "infeasible" else []
    return mi.variational_inequality({variable: weight * field}, constraints)


def complementarity(parts, truth, weight):
    rng, size = parts.rng, parts.size(8) + 1
    lower, upper = rng.choice([0, -1, -np.inf], size), rng.choice([2, np.inf, np.inf], size)
    upper[0] = np.inf
    variable = cp.Variable(size, bounds=[parts.unit * lower, parts.unit * upper])
    x = parts.plain(variable)
    if truth == "unbounded":
        pushed = parts.mean(parts.data(1, spread=0.1) / 10) - 1
        fields = {variable[:1]: pushed, variable[1:]: parts.monotone_map(x[1:], True)}
    elif parts.noise == "none" and parts.chance(0.5):
        parts.used.append("planted")
        matrix, planted = (
            parts.monotone_matrix(size, False),
            np.clip(rng.normal(size=size), lower, upper),
        )
        slack = rng.choice([0, 1], size) * ((planted == lower) * 1.0 - (planted == upper))
        fields = {variable: matrix @ (x - planted) + slack}
    else:
        fields = {variable: parts.monotone_map(x, True)}
    return mi.complementarity({key: weight * field for key, field in fields.items()})


def operators(parts, truth, weight):
    rng, unit = parts.rng, parts.unit
    u, _, first, cost = _side(parts, truth, disguised=False)
    v, y, second = parts.block(parts.size(), bounded=False)
    matrix, offset = parts.monotone_matrix(v.size, True), rng.normal(size=v.size)
    kind = parts.pick(["linear", "sparse", "function"] + ["oracle"] * (parts.noise == "sampler"))

    def function(value):
        return (matrix @ value / unit + offset + np.tanh(value / unit)) / unit

    def oracle(value, rng, n):
        return function(value) + rng.normal(size=v.size) / np.sqrt(n) / unit

    if kind in ("function", "oracle"):
        total = mi.field(v, function) if kind == "function" else mi.oracle(v, oracle)
    else:
        total = mi.linear(
            v, (sp.csr_array(matrix) if kind == "sparse" else matrix) / unit**2, offset / unit
        )
    total += mi.subdifferential(cost) + mi.normal_cone(first + second)
    if truth != "unbounded":
        total += mi.skew(u, v, parts.mean(parts.data(v.size, u.size)) / unit**2)
    if parts.chance(0.3):
        parts.used.append("given resolvent")
        total += mi.from_resolvent(v, lambda p, step: p - np.clip(p, -step / unit, step / unit))
    return mi.Inclusion(weight * total)


FAMILIES = {
    program: ["infeasible", "unbounded"],
    saddle: ["infeasible", "unbounded"],
    game: ["infeasible", "unbounded", "unknown"],
    market: ["infeasible"],
    variational_inequality: ["infeasible", "unknown"],
    complementarity: ["unbounded"],
    operators: ["infeasible", "unbounded"],
}


def generate(seed):
    rng = np.random.default_rng(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    truth = str(rng.choice(FAMILIES[family])) if rng.random() < 0.15 else "solvable"
    noise = str(rng.choice(["none", "table", "sampler"], p=[0.55, 0.28, 0.17]))
    unit, weight = (10.0 ** rng.choice([0, 0, 0, 0, -3, 2, 4]) for _ in range(2))
    parts = Parts(rng, noise, float(unit))
    problem = family(parts, truth, float(weight))
    description = f"unit {unit:g}, weight {weight:g}, {', '.join(filter(None, parts.used))}"
    return Generated(problem, family.__name__, truth, noise, description)
