"""Random ingredients of a model: variables with their sets, penalties and uncertain data."""

import cvxpy as cp
import numpy as np
import scipy.stats as st

import monoincl as mi

BOUNDED = ["box", "bounds", "simplex", "ball", "1-ball", "capped", "polytope", "ellipsoid", "lse"]
BOUNDED += ["repeated rows", "pinched", "entropy", "semidefinite"]
UNBOUNDED = ["free", "orthant", "subspace", "half-space", "cone"]


class Parts:
    """`noise` is "none", "table" or "sampler". Variables are `unit` times their plain size."""

    def __init__(self, rng, noise, unit):
        self.rng, self.noise, self.unit, self.used = rng, noise, unit, []
        self.rows = int(rng.integers(2, 12))
        self.weights = rng.uniform(0.1, 1, self.rows) if rng.random() < 0.5 else None
        self.tables = 0

    def pick(self, options):
        self.used.append(options[self.rng.integers(len(options))])
        return self.used[-1]

    def chance(self, probability):
        return self.rng.random() < probability

    def size(self, most=6):
        larger = self.noise != "sampler" and self.chance(0.08)
        return int(self.rng.integers(1, most * (6 if larger else 1) + 1))

    def block(self, size, bounded, disguised=False):
        """A variable, the same in plain units, and constraints that can be met."""
        kind = self.pick(BOUNDED if bounded else BOUNDED + 2 * UNBOUNDED)
        if kind == "bounds":
            variable = cp.Variable(size, bounds=[-self.unit, 2 * self.unit])
        else:
            variable = cp.Variable(size, nonneg=kind in ("orthant", "simplex", "capped"))
        x = self.plain(variable)
        disguise = self.pick(["", "", "", "uneven units", "far away"]) if disguised else ""
        if disguise == "uneven units" and kind != "bounds":
            x = cp.multiply(10.0 ** self.rng.uniform(-2, 2, size), x)
        elif disguise == "far away" and kind != "bounds" and not variable.is_nonneg():
            x = x - 100 * self.rng.normal(size=size)
        return variable, x, self.region(x, kind)

    def plain(self, variable):
        return variable if self.unit == 1 else variable / self.unit

    def region(self, x, kind):
        """Each set holds the point ``ones / size``."""
        rng, size = self.rng, x.size
        center, rows = np.ones(size) / size, rng.normal(size=(size + 2, size))
        few = rows[: max(size // 2, 1)]
        twice = np.vstack([few, 2 * few, np.zeros(size)])
        return {
            "box": lambda: [x >= -rng.uniform(0, 1, size), x <= 1.5],
            "simplex": lambda: [cp.sum(x) == 1],
            "capped": lambda: [cp.sum(x) <= 2],
            "ball": lambda: [cp.norm(x - center) <= rng.uniform(0.5, 2)],
            "1-ball": lambda: [cp.norm1(x) <= 1.5],
            "polytope": lambda: [cp.abs(x) <= 2, rows @ x <= rows @ center + 0.3],
            "ellipsoid": lambda: [cp.sum_squares(rows @ (x - center)) <= 1],
            "lse": lambda: [cp.log_sum_exp(x) <= np.log(size) + 1.5, x >= -1],
            "repeated rows": lambda: [cp.abs(x) <= 2, *(twice @ x == twice @ center for _ in "12")],
            "pinched": lambda: [x >= center, cp.sum(x) <= 1],
            "entropy": lambda: [cp.sum(cp.entr(x + 0.1)) >= -0.3],
            "semidefinite": lambda: [cp.diag(x[:4]) + 0.2 >> 0, cp.abs(x) <= 2],
            "subspace": lambda: [few @ x == few @ center],
            "half-space": lambda: [rows[0] @ x <= rows[0] @ center + 0.1],
            "cone": lambda: [cp.norm(x) <= 2 * cp.sum(x)],
        }.get(kind, list)()

    def data(self, *shape, spread=0.5):
        """A constant, a parameter or a random quantity."""
        rng, mean = self.rng, self.rng.normal(size=shape)
        if self.noise == "sampler":
            laws = [st.norm(mean, spread), st.uniform(mean - spread, 2 * spread)]
            return mi.Random(laws[rng.integers(2)])
        if self.noise == "table" and self.tables < 2:
            self.tables += 1
            table = mean + spread * rng.normal(size=(self.rows, *shape))
            return mi.empirical(table, weights=self.weights)
        return cp.Parameter(shape, value=mean) if self.chance(0.3) else cp.Constant(mean)

    def mean(self, expr):
        return expr if self.noise == "none" else mi.expectation(expr)

    def loss(self, x):
        """A convex function that is bounded below."""
        kinds = ["squares", "abs", "norm", "huber", "logistic", "hinge", "max", "lse", "1-norm"]
        kind = self.pick(kinds + ["cvar", "recourse"] * (self.noise != "none"))
        if kind == "1-norm":
            return 0.3 * cp.norm1(x)
        if kind == "cvar":
            return mi.cvar(cp.abs(self.data(x.size) @ x - 1), self.rng.choice([0.5, 0.9]))
        if kind == "recourse":
            bought = cp.Variable(x.size, nonneg=True)
            prices = self.rng.uniform(0.5, 2, x.size)
            stage = cp.Problem(cp.Minimize(prices @ bought), [x + bought >= self.data(x.size)])
            return self.mean(mi.recourse(stage, [bought]))
        rows = self.size(4)
        if self.chance(0.5):
            error = self.rng.normal(size=(rows, x.size)) @ x - self.data(rows)
        else:
            error = self.data(rows, x.size) @ x - self.rng.normal(size=rows)
        spellings = {
            "squares": lambda: cp.sum_squares(error),
            "abs": lambda: cp.norm1(error),
            "norm": lambda: cp.norm(error),
            "huber": lambda: cp.sum(cp.huber(error, 0.5)),
            "logistic": lambda: cp.sum(cp.logistic(error) + cp.logistic(-error)),
            "hinge": lambda: cp.sum(cp.pos(error)),
            "max": lambda: cp.max(cp.abs(error)),
            "lse": lambda: cp.log_sum_exp(cp.hstack([error, -error])),
        }
        return self.mean(spellings[kind]())

    def monotone_matrix(self, size, strong):
        rng = self.rng
        root = rng.normal(size=(size, size if strong else rng.integers(size + 1)))
        turn = rng.normal(size=(size, size)) * rng.choice([0, 1, 3])
        return root @ root.T / size + turn - turn.T + 0.3 * strong * np.eye(size)

    def monotone_map(self, x, strong):
        field = self.monotone_matrix(x.size, strong) @ x + self.mean(self.data(x.size))
        kind = self.pick(["affine", "affine", "exp", "sigmoid", "cubic", "clipped"])
        bends = {
            "exp": lambda: self.mean(cp.exp(x / 2 + self.data(x.size) / 4)),
            "sigmoid": lambda: 1 / (1 + cp.exp(-x)),
            "cubic": lambda: cp.multiply(x, cp.square(x)),
            "clipped": lambda: self.mean(cp.minimum(x, self.data(x.size))),
        }
        return field + bends[kind]() if kind in bends else field
