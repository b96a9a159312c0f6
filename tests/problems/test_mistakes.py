"""Each mistake is named with its cause, in the user's own terms."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scipy.stats as st
from scipy.sparse.linalg import LinearOperator

import monoincl as mi

E = mi.expectation
x, y = cp.Variable(3, name="x"), cp.Variable(name="y")
demand = mi.Random(st.norm(), 3, name="demand")
price = cp.Parameter(name="price")
pull = mi.field(x, x - 1)
NAN, INF = np.array([1, np.nan, 2]), np.array([1, np.inf, 2])


def named(function, name="load"):
    function.__name__ = name
    return function


def sampler(function, **options):
    return mi.Random(named(function), **options)


def mean_of(quantity):
    return mi.minimize(E(cp.sum_squares(y - quantity)))


def after(count, late):
    """A sampler that passes its trials, and goes wrong on a batch of more than `count`."""
    return sampler(lambda rng, n: rng.random(n) if n <= count else late(rng.random(n)))


# A pattern of the message, and the mistake. A problem that it returns is solved.
RANDOMNESS = [
    ("`demand` is random and stands outside an expectation, in `demand @ x`. Wrap",
     lambda: mi.minimize(cp.sum_squares(x) + demand @ x)),
    ("`demand` is random and stands outside", lambda: mi.minimize(cp.sum(x), [x >= demand])),
    ("`demand` is random and stands outside", lambda: mi.field(x, x - demand)),
    ("`demand` is random and stands outside", lambda: mi.linear(x, np.eye(3), demand)),
    ("`demand` is random and stands outside", lambda: mi.skew(x, y, demand)),
    (r"`load` returns the wrong shape: for n=2 it returned shape \(3,\)",
     lambda: sampler(lambda rng, n: rng.random(3))),
    (r"`load` gives draws of shape \(3,\), but shape=\(4,\)",
     lambda: sampler(lambda rng, n: rng.random((n, 3)), shape=4)),
    ("`load` has the batch axis last", lambda: sampler(lambda rng, n: rng.random((3, n)))),
    ("`load` has the batch axis last", lambda: sampler(lambda rng, n: rng.random((2, n)))),
    (r"`load\[1\]` has the batch axis last",
     lambda: mi.joint(named(lambda rng, n: (rng.random(n), rng.random((3, n)))))),
    ("`load` changes its shape", lambda: sampler(lambda rng, n: rng.random((n, n)))),
    ("`load` changed its shape", lambda: mean_of(after(14, lambda draws: draws[:, None]))),
    ("`load` returned None", lambda: sampler(lambda rng, n: None)),
    ("`load` returns a tuple.*use mi.joint",
     lambda: sampler(lambda rng, n: (rng.random(n), rng.random(n)))),
    ("`load` must return a tuple", lambda: mi.joint(named(lambda rng, n: rng.random(n)))),
    (r"must be a function of \(rng, n\), but it takes \(n\)", lambda: sampler(lambda n: n)),
    ("A draw of `load` holds NaN", lambda: sampler(lambda rng, n: np.full(n, np.nan))),
    ("A draw of `load` holds NaN", lambda: mean_of(after(14, lambda draws: draws * np.nan))),
    ("A draw of `load` holds infinity", lambda: mean_of(after(14, lambda draws: draws + np.inf))),
    ("`load` is declared nonneg, but its sampler drew -",
     lambda: mean_of(sampler(lambda rng, n: rng.normal(size=n), nonneg=True))),
    (r"`load\[0\]` is declared nonneg, but its sampler drew -",
     lambda: mean_of(*mi.joint(named(lambda rng, n: (rng.normal(size=n),)), nonneg=True))),
    (r"`Random\(gamma\)` has no parameters", lambda: mi.Random(st.gamma)),
    (r"`Random\(norm\)` has a parameter that is NaN or out of range",
     lambda: mi.Random(st.norm(0, -1))),
    (r"has shape \(2,\), which cannot fill shape=\(3,\)", lambda: mi.Random(st.norm([0, 1]), 3)),
    ("must be one distribution.*cp.hstack", lambda: mi.Random([st.norm(), st.expon()])),
    ("of type list. For a table of data, use mi.empirical", lambda: mi.Random([1, 3])),
]  # fmt: skip

DATA = [
    (r"`data\[1\]` in mi.empirical holds NaN at index \(1,\)",
     lambda: mi.empirical([1, 2, 3], NAN)),
    ("`data` in mi.empirical holds infinity", lambda: mi.empirical(sp.csr_array([INF]))),
    ("`data` in mi.empirical holds a masked entry",
     lambda: mi.empirical(np.ma.masked_equal([1, -999], -999))),
    ("`load` in mi.empirical holds NaN",
     lambda: mi.empirical(pd.Series([1, None], dtype="Int64", name="load"))),
    ("column `wind` of `data` in mi.empirical holds NaN",
     lambda: mi.empirical(pd.DataFrame({"sun": [1, 2, 3], "wind": NAN}))),
    ("column `site` of `data` in mi.empirical is not .* numbers",
     lambda: mi.empirical(pd.DataFrame({"sun": [1, 2], "site": ["north", "south"]}))),
    ("column `day` of `data` in mi.empirical",
     lambda: mi.empirical(pd.DataFrame({"day": pd.date_range("2020", periods=2), "sun": [1, 2]}))),
    (r"holds NaN at index \(1,\)", lambda: mi.minimize(cp.sum_squares(x - NAN))),
    (r"holds infinity at index \(1,\)", lambda: mi.minimize(cp.sum_squares(x - INF))),
    (r"holds NaN at index \(1,\)", lambda: mi.minimize(cp.sum(x), [x >= NAN])),
    (r"`matrix` holds NaN at index \(1, 1\)", lambda: mi.linear(x, np.diag(NAN))),
    ("`offset` holds infinity", lambda: mi.linear(x, np.eye(3), INF)),
    ("`offset` is complex", lambda: mi.linear(x, np.eye(3), np.ones(3) * 1j)),
    (r"unequal lengths: `data\[0\]` has 3 rows, `data\[1\]` has 2 rows",
     lambda: mi.empirical(np.ones((3, 2)), [1, 2])),
    ("same index in different orders",
     lambda: mi.empirical(pd.Series([1, 2], index=[0, 1]), pd.Series([1, 2], index=[1, 0]))),
    ("is a tuple of arrays. Pass them as separate", lambda: mi.empirical((np.eye(3), np.ones(3)))),
    ("is not data. For a distribution or a sampler, use mi.Random",
     lambda: mi.empirical(st.norm())),
    ("is a CVXPY expression", lambda: mi.empirical(price)),
    ("mi.empirical is empty", lambda: mi.empirical([])),
    ("mi.empirical is empty", lambda: mi.empirical(np.zeros((0, 3)))),
    ("mi.empirical is empty", lambda: mi.empirical()),
    ("`weights` is negative in row 1", lambda: mi.empirical([1, 2], weights=[2, -1])),
    ("`weights` are all zero", lambda: mi.empirical([1, 2], weights=[0, 0])),
    ("`weights` holds NaN", lambda: mi.empirical([1, 2, 3], weights=NAN)),
    ("Give one for each of 2 rows", lambda: mi.empirical([1, 2], weights=[1, 1, 1])),
    ("Parameter `price` has no value", lambda: mi.minimize(cp.sum_squares(x - price))),
]  # fmt: skip

STRUCTURE = [
    ("bounds are crossed: `x >= 2`.*`x <= 1`", lambda: mi.minimize(cp.sum(x), [x >= 2, x <= 1])),
    ("bounds are crossed.*stock",
     lambda: mi.minimize(stock := cp.Variable(name="stock", nonneg=True), [stock <= -1])),
    (r"field `x\[:2\]` has shape \(2,\), but `x` has shape \(3,\)", lambda: mi.field(x, x[:2])),
    (r"function of x returned shape \(2,\), but its variable has shape \(3,\)",
     lambda: mi.field(x, lambda value: value[:2])),
    ("function of x returned None", lambda: mi.field(x, lambda value: None)),
    ("function of x returned a CVXPY expression", lambda: mi.field(x, lambda value: x - 1)),
    ("oracle of x returned shape.*Return the mean over the draws",
     lambda: mi.oracle(x, lambda value, rng, n: value - rng.random((n, 3)))),
    ("NaN or infinity.*simulator", lambda: mi.oracle(x, lambda v, rng, n: rng.random(3) * NAN)),
    (r"function of \(value, rng, n\), but it takes \(value\)",
     lambda: mi.oracle(x, lambda value: 0)),
    (r"resolvent of x returned shape \(\)", lambda: pull + mi.from_resolvent(x, lambda p, step: 0)),
    (r"variables need \(1, 3\). Transpose it", lambda: mi.skew(x, y, np.ones((3, 1)))),
    ("Give it an `rmatvec`", lambda: mi.skew(x, y, LinearOperator((1, 3), matvec=np.sum))),
    (r"`offset` has shape \(2,\), but `x` has \(3,\)", lambda: mi.linear(x, np.eye(3), [1, 2])),
    ("cp.Variable or a slice of one, but got `x - 1`", lambda: mi.field(x - 1, x)),
    (r"must be convex, but `-sum_squares\(x\)` is concave",
     lambda: mi.minimize(y - cp.sum_squares(x))),
    (r"must be concave, but `abs\(y\)` is convex", lambda: mi.maximize(cp.abs(y))),
    (r"must be convex, but `log\(y\)` is concave", lambda: mi.gradient(cp.log(y))),
    (r"cost `-y\*\*2 \+ x\[0\]` is not convex in its own variables",
     lambda: mi.game([mi.Player(y, -(y**2) + x[0]), mi.Player(x, cp.sum_squares(x))])),
    ("must be a scalar, but `x` has shape", lambda: mi.minimize(x)),
    ("Leave out cp.Minimize", lambda: mi.minimize(cp.Minimize(y))),
    ("negative multiple of an operator", lambda: -2 * pull),
    ("negative multiple of an operator", lambda: -pull),
    ("negative multiple of an operator", lambda: pull - pull),
    ("zero multiple of an operator", lambda: pull * 0),
    ("scales by a finite number", lambda: np.ones(3) * pull),
    ("Only operators add to an operator.*mi.normal_cone", lambda: pull + (x >= 0)),
    ("operator cannot be part of an expression", lambda: x + pull),
    ("operator cannot be part of an expression", lambda: price * pull),
    ("mi.Inclusion takes an operator", lambda: mi.Inclusion([pull, pull])),
    (r"`x\[1\]` is owned by two players",
     lambda: mi.game([mi.Player(x[:2], cp.sum_squares(x)), mi.Player(x[1:], cp.sum_squares(x))])),
    ("`y` is owned by no player", lambda: mi.game([mi.Player(x, cp.sum_squares(x - y))])),
]  # fmt: skip

ARGUMENTS = [
    ("`shape` must hold positive whole numbers", lambda: mi.Random(st.norm(), 2.5)),
    ("`name` must be a string", lambda: mi.Random(st.norm(), name=1)),
    ("`nonneg` must be True or False", lambda: mi.Random(st.norm(), nonneg="yes")),
    ("`names` must hold 2 strings", lambda: mi.empirical([1], [2], names=["a"])),
    ("`level` must be a finite number >= 0 and < 1", lambda: mi.cvar(demand @ x, 95)),
    ("`lipschitz` must be a finite number >= 0", lambda: mi.field(x, np.tanh, lipschitz=-1)),
    ('`via` must be "auto"', lambda: mi.normal_cone(x >= 0, via="fast")),
    ("`step` must be", lambda: mi.RISFBF(step=-1)),
    ("`output` must be", lambda: mi.RISFBF(output="best")),
]

MISTAKES = RANDOMNESS + DATA + STRUCTURE + ARGUMENTS


@pytest.mark.parametrize(("cause", "mistake"), MISTAKES, ids=[cause[:40] for cause, _ in MISTAKES])
def test_a_mistake_is_named(cause, mistake):
    x.value = [7, 8, 9]
    with pytest.raises(mi.ModelError, match=cause):
        made = mistake()
        (made if isinstance(made, mi.Inclusion) else mi.Inclusion(made)).solve(seed=0)
    assert list(x.value) == [7, 8, 9]


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        *[("tol", value) for value in (-1, 2, np.nan, "tight")],
        *[("max_iters", value) for value in (0, 2.5, True)],
        ("max_samples", -5),
        ("time_limit", 0),
        *[("seed", value) for value in (-1, 0.5, "abc")],
        *[("method", value) for value in ("newton", mi.RISFBF, 1e-3)],
        ("start", [1, 2, 3]),
        ("verbose", "yes"),
        *[("callback", value) for value in (3, lambda: None)],
        ("executor", 4),
    ],
)
def test_a_bad_keyword_of_solve_is_named(keyword, value):
    with pytest.raises(mi.ModelError, match=f"`{keyword}` must be"):
        mi.Inclusion(pull).solve(**{keyword: value})


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ({x: [1, 2]}, r"value of `x` has shape \(2,\), not \(3,\)"),
        ({x: NAN}, "value of `x` holds NaN"),
        ({y: 1}, "`y` is not a variable of this model"),
    ],
)
def test_a_bad_start_is_named(start, cause):
    with pytest.raises(mi.ModelError, match=cause):
        mi.Inclusion(pull).solve(start=start)


def test_a_problem_solves_once_its_parameter_is_set():
    level = cp.Parameter()
    problem = mi.minimize(cp.square(y - level))
    with pytest.raises(mi.ModelError, match="has no value"):
        problem.solve()
    level.value = 4
    assert problem.solve()[y] == pytest.approx(4)


OWN_GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("draw", "harm"),
    [
        (lambda rng, n: OWN_GENERATOR.random(n), "`seed` cannot reproduce"),
        (lambda rng, n: np.random.default_rng(1).random(n), "every batch holds the same draws"),
    ],
)
def test_a_sampler_that_ignores_its_rng_gets_a_warning(draw, harm):
    with pytest.warns(UserWarning, match=f"`load` ignores its `rng`, so {harm}") as caught:
        sampler(draw)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "draw", [lambda rng, n: np.ones((n, 2)), lambda rng, n: rng.random(n) < 1e-6]
)
def test_a_constant_or_a_rare_event_gets_no_warning(draw):
    assert sampler(draw).name() == "load"


@pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")
def test_an_oracle_that_ignores_its_rng_gets_a_warning():
    def simulate(value, rng, n):
        return value - np.random.default_rng(0).normal(size=n).mean()

    with pytest.warns(UserWarning, match="oracle of `y` ignores its `rng`"):
        mi.Inclusion(mi.oracle(y, simulate)).solve(seed=0, max_samples=20_000)


@pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")
def test_a_resolvent_that_ignores_its_step_gets_a_warning():
    def shrink(point, step):
        return np.sign(point) * np.maximum(np.abs(point) - 0.1, 0)

    with pytest.warns(mi.MonotonicityWarning, match="for `x` is not the resolvent"):
        mi.Inclusion(pull + mi.from_resolvent(x, shrink)).solve(max_iters=100)
