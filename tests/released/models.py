"""Small models of every kind, each with a variable named x whose value has a closed form.

They use only what release 0.1.0 has. Its pickles name the functions of this file, so keep them.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import scipy.stats as st
import sympy

import monoincl as mi

E = mi.expectation


def normal_pairs(rng, n):
    features = rng.standard_normal((n, 2))
    return features, features @ [1.0, -2.0] + 0.1 * rng.standard_normal(n)


def positive_pairs(rng, n):
    return rng.uniform(1, 3, n), rng.uniform(3, 5, n)


def uniform(rng, n):
    return rng.uniform(0, 8, n)


def exponential_less_two(value):
    return np.exp(value) - 2


def simulate(value, rng, n):
    return value - rng.normal(5, 1, n).mean()


def shrink(point, step):
    return point - np.clip(point, -step, step)


def linear_program():
    x, room = cp.Variable(2, nonneg=True, name="x"), cp.Parameter(value=4.0, name="room")
    return mi.maximize([3, 2] @ x, [cp.sum(x) <= room, x <= [3, np.inf]]), [3, 1]


def lasso():
    x = cp.Variable(3, name="x")
    cost = cp.sum_squares(x - [3, 0.5, -2]) / 2 + cp.norm1(x)
    return mi.from_cvxpy(cp.Problem(cp.Minimize(cost))), [2, 0, -1]


def semidefinite():
    x = cp.Variable((2, 2), PSD=True, name="x")
    return mi.minimize(cp.sum_squares(x - np.array([[1, 2], [2, 1]]))), np.full((2, 2), 1.5)


def cones():
    x = cp.Variable(3, name="x")
    limits = [cp.PowCone3D(x[0], x[1], x[2], 0.5), cp.SOC(cp.Constant(2**0.5), x[:2])]
    return mi.maximize(x[2], limits), [1, 1, 1]


def entropy():
    x = cp.Variable(2, name="x")
    return mi.maximize(cp.sum(cp.entr(x)) + cp.geo_mean(x), [cp.sum(x) == 1]), [0.5, 0.5]


def through_cvxpy():
    x = cp.Variable(2, name="x")
    ball = mi.normal_cone(cp.norm(x) <= 1, via="cvxpy")
    return mi.Inclusion(mi.gradient(cp.sum_squares(x - [3, 4])) + ball), [0.6, 0.8]


def symbolic():
    t, x = sympy.Symbol("t"), cp.Variable(name="x")
    return mi.minimize(mi.symbolic(sympy.cosh(t), t)(x) - 2 * x), np.arcsinh(2)


def weighted_table():
    x, row = cp.Variable(name="x"), mi.empirical([1.0, 2, 7], weights=[1, 1, 3])
    return mi.minimize(E(cp.abs(x - row))), 7


def sparse_table():
    x, features = cp.Variable(2, name="x"), sp.csr_array([[1.0, 0], [0, 2], [1, 0]])
    row, label = mi.empirical(features, [1.0, 6, 3])
    return mi.minimize(E(cp.square(row @ x - label))), [2, 3]


def cvar_of_a_table():
    x = cp.Variable(name="x")
    return mi.minimize(mi.cvar(cp.abs(x - mi.empirical([0.0, 1, 2, 10])), 0.75)), 5


def _shortage(demand, power=1, **options):
    x, bought = cp.Variable(nonneg=True, name="x"), cp.Variable(bounds=[0, 100], name="bought")
    later = cp.Problem(cp.Minimize(4 * bought**power), [x + bought >= demand])
    return mi.minimize(x + E(mi.recourse(later, [bought], **options)))


def recourse_on_a_table():
    return _shortage(mi.empirical([1.0, 2, 5])), 5


def quadratic_recourse():
    return _shortage(mi.empirical([1.0, 5]), power=2), 4.75


def smoothed_recourse():
    return _shortage(mi.empirical([1.0, 5]), smoothing=0.1), 4.8


def sampled_recourse():
    return _shortage(mi.Random(st.uniform(0, 8))), 6


def recourse_with_a_random_price():
    x, sold = cp.Variable(nonneg=True, name="x"), cp.Variable(nonneg=True, name="sold")
    price, demand = mi.empirical([2.0, 4.0], [6.0, 3.0])
    sales = mi.recourse(cp.Problem(cp.Maximize(price * sold), [sold <= x, sold <= demand]), [sold])
    return mi.maximize(E(sales) - 1.5 * x), 3


def newsvendor():
    x, law = cp.Variable(name="x"), st.gamma(2, scale=10)
    return mi.minimize(x + 5 * E(cp.pos(mi.Random(law) - x))), law.ppf(0.8)


def multivariate_law():
    x, law = cp.Variable(2, name="x"), st.multivariate_normal([1, 2], [[1, 0.5], [0.5, 1]])
    return mi.minimize(E(cp.sum_squares(x - mi.Random(law)))), [1, 2]


def new_style_law():
    x = cp.Variable(name="x")
    return mi.minimize(E(cp.square(x - mi.Random(st.Uniform(a=2, b=4))))), 3


def normal_laws():
    """SciPy's own pickle of these loses their parameters."""
    x, law = cp.Variable(3, name="x"), st.Normal(mu=3, sigma=0.5)
    laws = law, 2 * law + 1, st.Mixture([law, st.Normal(mu=5, sigma=0.5)])
    return mi.minimize(E(cp.sum_squares(x - cp.hstack(list(map(mi.Random, laws)))))), [3, 7, 4]


def discrete_law():
    x = cp.Variable(2, name="x")
    return mi.minimize(E(cp.sum_squares(x - mi.Random(st.poisson(4), 2)))), [4, 4]


def joint_sampler():
    x, (features, label) = cp.Variable(2, name="x"), mi.joint(normal_pairs)
    return mi.minimize(E(cp.square(features @ x - label))), [1, -2]


def signed_joint_sampler():
    x, (weight, pull) = cp.Variable(name="x"), mi.joint(positive_pairs, nonneg=True)
    return mi.minimize(E(weight * cp.square(x) - pull * x)), 1


def sampled_constraint():
    x, demand = cp.Variable(name="x"), mi.Random(uniform, nonneg=True)
    return mi.minimize(x, [E(cp.pos(demand - x)) <= 1]), 4


def sampled_cvar():
    x = cp.Variable(name="x")
    return mi.minimize(x, [mi.cvar(mi.Random(st.uniform(0, 8)) - x, 0.5) <= 0]), 6


def _duopoly(level, room):
    x = cp.Variable(2, nonneg=True, name="x")
    players = [
        mi.Player(x[i], E(x[i] * (1 + i + cp.sum(x) - level)), [x[i] <= 9]) for i in range(2)
    ]
    return mi.game(players, [cp.sum(x) <= room])


def game():
    return _duopoly(10.0, 3), [2, 1]


def sampled_game():
    return _duopoly(mi.Random(st.norm(10, 1)), 20), [10 / 3, 7 / 3]


def saddle():
    x, y = cp.Variable(2, nonneg=True, name="x"), cp.Variable(2, nonneg=True, name="y")
    payoff = x @ (np.diag([1.0, 3]) @ y)
    return mi.saddle(payoff, [x], [y], [cp.sum(x) == 1, cp.sum(y) == 1]), [0.75, 0.25]


def variational_inequality():
    x = cp.Variable(2, name="x")
    return mi.variational_inequality({x: x - [3, 4]}, [cp.norm(x) <= 1]), [0.6, 0.8]


def complementarity():
    x = cp.Variable(nonneg=True, name="x")
    return mi.complementarity({x: exponential_less_two}), np.log(2)


def operators():
    x, v = cp.Variable(2, name="x"), cp.Variable(1, name="v")
    total = 2 * mi.linear(x, np.eye(2), [-1, -2]) + mi.skew(x, v, sp.csr_array([[1.0, 1]]))
    return mi.Inclusion(total + mi.field(v, cp.Constant([1.0]))), [0, 1]


def given_resolvent():
    x = cp.Variable(2, name="x")
    return mi.Inclusion(mi.field(x, x - [3, 6]) + 0.5 * mi.from_resolvent(x, shrink)), [2.5, 5.5]


def oracle():
    return mi.Inclusion(mi.oracle(cp.Variable(name="x"), simulate)), 5


def infeasible():
    x = cp.Variable(2, nonneg=True, name="x")
    return mi.minimize(cp.sum(x), [cp.sum(x) <= -1]), None


MODELS = {
    model.__name__: model
    for model in (
        *(linear_program, lasso, semidefinite, cones, entropy, through_cvxpy, symbolic),
        *(weighted_table, sparse_table, cvar_of_a_table),
        *(recourse_on_a_table, quadratic_recourse, smoothed_recourse, sampled_recourse),
        *(recourse_with_a_random_price, newsvendor, multivariate_law, new_style_law, discrete_law),
        normal_laws,
        *(joint_sampler, signed_joint_sampler, sampled_constraint, sampled_cvar),
        *(game, sampled_game, saddle, variational_inequality, complementarity),
        *(operators, given_resolvent, oracle, infeasible),
    )
}


def methods():
    return [
        mi.Auto(),
        mi.Auto(anderson=False, newton=False),
        mi.RISFBF(inertia=0.1, relaxation=0.9, output="last"),
        mi.SFBF(output="last"),
        mi.SEG(output="last"),
        mi.RIFB(output="last"),
        mi.SA(step=0.5, output="last"),
    ]
