"""A problem without a solution is told so, and one with a solution never is."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import monoincl as mi
from tests.solvers import planted

pytestmark = pytest.mark.filterwarnings("ignore::monoincl.ConvergenceWarning")

x, y, z, w, v = cp.Variable(name="x"), cp.Variable(), cp.Variable(), cp.Variable(2), cp.Variable(3)
S, chain = cp.Variable((3, 3), PSD=True), cp.Variable(50)

INFEASIBLE = {
    "two balls": (cp.sum(w), [cp.norm(w) <= 1, cp.norm(w - 3) <= 1]),
    "a ball and a near half-plane": (w[0], [cp.norm(w) <= 1, cp.sum(w) >= 1.415]),
    "exponentials": (x, [cp.exp(x) + cp.exp(-x) <= 1]),
    "entropy": (-cp.sum(cp.entr(v)), [cp.sum(v) == 1, v @ [1, 2, 3] == 4]),
    "equations": (cp.sum(v**4), [cp.sum(v) == 1, cp.sum(v) == 2]),
    "unbounded too": (-x - y, [x - y >= 1, x - y <= 0]),
    "beside a huge entry": ((z - 1e9) ** 2 + x, [x + y >= 1, x + y <= 0, x - y <= z]),
    "semidefinite": (cp.trace(S), [S[0, 0] == 1, S[1, 1] == 1, S[0, 1] == 2]),
}
UNBOUNDED = {
    "linear": (x, []),
    "beside a curved cost": (cp.exp(y) - y + x, []),
    "beside a huge entry": ((z - 1e9) ** 2 + x, [x + y >= 1, x - y <= z]),
    "1-norm": (cp.norm1(w) - 2 * w[0], []),
    "2-norm": (cp.norm(w) - 2 * w[0], []),
    "cone": (w[0] - x / 2, [cp.norm(w) <= x]),
    "semidefinite": (-S[0, 1], [S[2, 2] == 1]),
}
FAR = {
    "slight curvature": (x**2 / 2e12 - x, [], 1e12),
    "nearly parallel": (x, [y - x >= 1, y - (1 + 2.0**-30) * x <= 0], 2.0**30),
    "logarithm": (x, [cp.log(x) >= 40], np.exp(40)),
    "root": (x, [cp.sqrt(x) >= 1e7], 1e14),
    "distance": (cp.norm(cp.hstack([x, y]) - 1e13), [], 1e13),
}


@pytest.mark.parametrize("kind", [planted.infeasible, planted.unbounded])
@pytest.mark.parametrize(
    "options", [{}, {"margin": 1e-4}, {"far": 1e9, "rank": 5}, {"size": 150, "rank": 20}], ids=str
)
def test_planted_programs(kind, options):
    if kind is planted.unbounded:
        options = options | {"far": np.inf}
    for seed in range(2):
        program, rng = kind(seed, **options), np.random.default_rng(seed)
        factors = (10 ** rng.uniform(-6, 6, size) for size in ((), *program.A.shape))
        result, answer = program.solve(*factors)
        assert result.status == "no_solution" and answer is None
        assert kind.__name__ in result.evidence


@pytest.mark.parametrize(("table", "name"), [(t, n) for t in (INFEASIBLE, UNBOUNDED) for n in t])
def test_small_programs(table, name):
    result = mi.minimize(*table[name]).solve()
    assert result.status == "no_solution"
    assert ("infeasible" if table is INFEASIBLE else "unbounded") in result.evidence


def test_the_warning_names_the_culprit():
    with pytest.warns(mi.ConvergenceWarning, match="unbounded.*`x`"):
        mi.minimize(x + y**2).solve()
    with pytest.warns(mi.ConvergenceWarning, match="infeasible.*<= 1`.*constraints on `x`"):
        mi.minimize(x, [x + y >= 3, x + 2 * y <= 1, x >= 0, y >= 0]).solve()


def test_first_order_steps_find_the_evidence_too():
    result = planted.infeasible(0).solve(method=mi.Auto(newton=False))[0]
    assert result.status == "no_solution"


@pytest.mark.parametrize(
    "coupling", [w[0] * w[1] / 100, cp.abs(w[0] - w[1])], ids=["smooth", "kinked"]
)
def test_a_game_with_infeasible_constraints(coupling):
    players = [mi.Player(w[i], w[i] ** 4 + coupling + w[i] ** 2) for i in range(2)]
    result = mi.game(players, [cp.norm(w) <= 1, cp.norm(w - 3) <= 1]).solve()
    assert result.status == "no_solution"


@pytest.mark.parametrize("name", FAR)
def test_a_far_solution_is_found(name):
    objective, constraints, answer = FAR[name]
    result = mi.minimize(objective, constraints).solve()
    assert result.status == "solved" and result[x] == pytest.approx(answer, rel=1e-4)


def test_a_solution_too_far_to_find_is_not_denied():
    problem = mi.minimize(cp.sum(chain), [chain[0] >= 1, chain[1:] >= 2 * chain[:-1]])
    assert problem.solve(max_iters=1500).status != "no_solution"


def test_a_conflict_of_rounding_size_is_solved():
    constraints = [x >= 0, y >= 0, x + 2 * y <= 0.3 - 0.1 - 0.2, z + x >= 1, z - y <= 3]
    assert mi.minimize(x + y + z, constraints).solve().value == pytest.approx(1)


def test_a_ray_proves_nothing_where_the_model_is_not_monotone():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = mi.Inclusion(mi.field(x, 1 - x**3)).solve(mi.Auto(newton=False), max_iters=500)
    assert result.status != "no_solution"
