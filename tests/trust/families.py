"""Sampled programs whose true loss has a closed form, each in several spellings."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import stats

import monoincl as mi

E = mi.expectation
SPELLINGS = ("plain", "mixed units", "large constant", "terms that cancel", "own sampler")


@dataclass
class Trial:
    """`loss` is the true cost above `optimum`, with a missed constraint at its price."""

    problem: mi.Inclusion
    x: cp.Expression
    truth: np.ndarray
    optimum: float
    loss: Callable[[np.ndarray], float]


class Spelling:
    """Other ways to write one model. None of them changes its solution or its loss."""

    def __init__(self, name, size, rng):
        self.name, self.size = name, size
        units = 10 ** rng.uniform(-4, 4, size) if name == "mixed units" else np.ones(size)
        self.x = cp.multiply(units, cp.Variable(size))

    def random(self, law):
        if self.name != "own sampler":
            return mi.Random(law, shape=self.size)
        return mi.Random(lambda rng, n: law.rvs((n, self.size), random_state=rng))

    def minimize(self, integrand, certain=0.0, constraints=()):
        if self.name == "terms that cancel":
            integrand, certain = integrand + 1e4 * cp.sum(self.x), certain - 1e4 * cp.sum(self.x)
        constant = 1e6 * (self.name == "large constant")
        return mi.minimize(E(integrand) + certain + constant, constraints)


def regression(spelling, rng, offset=0.0, noise=None):
    noise, size, x = noise or stats.norm(), spelling.size, spelling.x
    truth, a = rng.normal(size=size) / size**0.5, spelling.random(stats.norm(offset, 1))
    problem = spelling.minimize(cp.square(a @ x - a @ truth - mi.Random(noise)))

    def loss(at):
        return np.sum((at - truth) ** 2) + (offset * np.sum(at - truth)) ** 2

    return Trial(problem, x, truth, noise.var(), loss)


def newsvendor(spelling, rng, penalty=4.0):
    """With exponential demand of mean m, the shortage is m exp(-x / m)."""
    means, x = 10 ** rng.uniform(0, 2, spelling.size), spelling.x
    demand = spelling.random(stats.expon(scale=means))
    problem = spelling.minimize(penalty * cp.sum(cp.pos(demand - x)), cp.sum(x))
    truth = means * np.log(penalty)

    def cost(at):
        return np.sum(at + penalty * means * np.exp(-at / means))

    return Trial(problem, x, truth, cost(truth), lambda at: cost(at) - cost(truth))


def service_limit(spelling, rng, share=0.02):
    means, x = 10 ** rng.uniform(0, 2, spelling.size), spelling.x
    limit = share * means.sum()
    short = E(cp.sum(cp.pos(spelling.random(stats.expon(scale=means)) - x)))
    problem = spelling.minimize(cp.Constant(0.0), cp.sum(x), [short <= limit])
    truth = -means * np.log(share)

    def loss(at):
        return at.sum() - truth.sum() + max(means @ np.exp(-at / means) - limit, 0) / share

    return Trial(problem, x, truth, truth.sum(), loss)


def counts(spelling, rng):
    law, x = stats.poisson(rng.uniform(2, 40, spelling.size)), spelling.x
    demand, outcomes = spelling.random(law), np.arange(150)[:, None]
    problem = spelling.minimize(cp.sum(cp.pos(x - demand) + 5 * cp.pos(demand - x)))
    truth = law.ppf(5 / 6)

    def cost(at):
        return np.sum(law.pmf(outcomes) * np.maximum(at - outcomes, 5 * (outcomes - at)))

    return Trial(problem, x, truth, cost(truth), lambda at: cost(at) - cost(truth))


# Each with its largest size.
FAMILIES = {
    "regression": (regression, 1000),
    "shifted features": (lambda s, rng: regression(s, rng, offset=100.0), 300),
    "heavy tails": (lambda s, rng: regression(s, rng, noise=stats.t(3.5)), 100),
    "newsvendor": (newsvendor, 1000),
    "rare costly events": (lambda s, rng: newsvendor(s, rng, penalty=500.0), 30),
    "tight sampled constraint": (service_limit, 100),
    "discrete law": (counts, 30),
}


def trial(seed, largest=1000):
    """The family's name, and one of its models. Most are small."""
    rng, names = np.random.default_rng(seed), list(FAMILIES)
    name, spelled = names[seed % len(names)], SPELLINGS[seed // len(names) % len(SPELLINGS)]
    family, most = FAMILIES[name]
    size = round(min(most, largest) ** (rng.random() ** 3))
    return name, family(Spelling(spelled, size, rng), rng)


@dataclass
class Outcome:
    family: str
    solved: bool
    exceeded: bool  # the loss is above the regret
    off: float  # the loss, as a share of the optimum
    covered: float  # the share of entries within 1.96 standard errors


def outcome(seed, largest=1000, **options):
    name, case = trial(seed, largest)
    result = case.problem.solve(seed=seed, **options)
    found = result[case.x]
    loss, errors = case.loss(found), np.abs(found - case.truth)
    covered = np.mean(errors <= 1.96 * result.stderr(case.x))
    return Outcome(
        name, result.status == "solved", loss > result.regret, loss / case.optimum, covered
    )
