"""Models that are pickled, copied or sent to workers are the same models on arrival."""

import copy
import pickle
import subprocess
import sys

import cloudpickle
import cvxpy as cp
import pytest
import scipy.stats as st

import monoincl as mi

TRIPS = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda item: pickle.loads(pickle.dumps(item)),
    "cloudpickle": lambda item: pickle.loads(cloudpickle.dumps(item)),
}
needs_new_laws = pytest.mark.skipif(not hasattr(st, "Normal"), reason="SciPy before 1.15")


class Shifted:
    def __init__(self, shift):
        self.shift = shift

    def __call__(self, rng, n):
        return getattr(self, "shift", 0.0) + rng.standard_normal(n)


class Forgetful(Shifted):
    def __getstate__(self):
        return {}


class Owner(Shifted):
    """It holds the problem that draws from it, so the problem is loaded before it is."""

    def __init__(self, shift):
        self.quantity = None
        self.shift = shift
        self.quantity = mi.Random(self)


class Wrapped:
    def __init__(self, law):
        self.law = law

    def __call__(self, rng, n):
        return self.law.sample(n, rng=rng)


def mean_of(quantity):
    x = cp.Variable(name="x")
    return mi.minimize(mi.expectation(cp.square(x - quantity)))


def slope_at_zero(problem):
    return problem.compile().V([0.0], 0, 100)


@needs_new_laws
@pytest.mark.parametrize("trip", TRIPS)
@pytest.mark.parametrize("form", [lambda law: law, lambda law: 2 * law + 1, Wrapped])
def test_a_normal_law_keeps_its_parameters(trip, form):
    problem = mean_of(mi.Random(form(st.Normal(mu=10, sigma=2))))
    assert slope_at_zero(TRIPS[trip](problem)) == slope_at_zero(problem) < -15


@pytest.mark.parametrize("trip", TRIPS)
def test_a_sampler_that_changes_on_the_way_is_refused_even_after_a_second_trip(trip):
    twin = TRIPS[trip](mean_of(mi.Random(Forgetful(5.0), name="demand")))
    for arrived in twin, TRIPS[trip](twin):
        with pytest.raises(mi.ModelError, match="`demand` draws other numbers"):
            arrived.solve(seed=0)


@pytest.mark.parametrize("trip", TRIPS)
def test_a_sampler_may_hold_its_own_quantity_and_be_changed_after_it_arrives(trip):
    owner = TRIPS[trip](Owner(5.0))
    assert slope_at_zero(mean_of(owner.quantity)) < -8
    sampler = Shifted(5.0)
    sampler, problem = TRIPS[trip]((sampler, mean_of(mi.Random(sampler))))
    sampler.shift = -5.0
    assert slope_at_zero(problem) > 8


def test_a_model_from_another_process_keeps_its_ids_to_itself():
    imports = "import copy, pickle, sys\nimport cvxpy as cp, monoincl as mi\n"
    store = """
x, s = cp.Variable(3), cp.Variable(nonneg=True)
pull = mi.gradient(cp.sum_squares(x - 1))
problem = mi.minimize(cp.perspective(cp.sum_squares(x), s) + s + cp.sum_squares(x - [0, 3, 4]))
sys.stdout.buffer.write(pickle.dumps((pull, problem, x)))
"""
    load = """
early = cp.Variable(3)
pull, problem, x = pickle.load(sys.stdin.buffer)
assert early.id == x.id < cp.Variable().id
assert abs(problem.solve().value - 9) < 1e-3
other = mi.gradient(cp.sum_squares(early - 2))
try:
    mi.Inclusion(pull + other)
except mi.ModelError as error:
    print(error)
assert abs(mi.Inclusion(copy.deepcopy(pull) + other).solve()[early] - 2).max() < 1e-4
"""
    stored = subprocess.check_output([sys.executable, "-c", imports + store])
    printed = subprocess.check_output([sys.executable, "-c", imports + load], input=stored)
    assert b"CVXPY gave both the same id" in printed
