import cvxpy as cp
import numpy as np
import pytest

from monoincl.program.pivoting import Tableau


def random_program(rng, rank, whole):
    """Bounded and feasible for every θ in the unit cube. Whole numbers make it degenerate."""
    size, rows, width = rng.integers(2, 9), rng.integers(1, 7), 4

    def numbers(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if whole else rng.standard_normal(shape)

    root, inside = numbers(min(rank, size), size), rng.integers(0, 2, (size, width + 1)) / 5
    general, tied = numbers(rows, size), numbers(1, size)
    matrix = np.vstack([tied, 2 * tied, general, np.eye(size), -np.eye(size)])
    margins = np.abs(numbers(len(matrix), width + 1))
    equal = np.arange(len(matrix)) < 2
    sides = matrix @ inside + margins * ~equal[:, None]
    return root.T @ root, numbers(size, width + 1), matrix, sides, equal


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("rank", [0, 1, 10])
@pytest.mark.parametrize("seed", range(4))
def test_values_and_subgradients_agree_with_cvxpy(seed, rank, whole):
    rng = np.random.default_rng(seed)
    hessian, costs, matrix, sides, equal = random_program(rng, rank, whole)
    thetas = rng.integers(0, 3, (12, 4)) / 2 if whole else rng.random((12, 4))
    results = np.zeros((12, 5))
    assert not Tableau(hessian, costs, matrix, sides, equal).add_to(results, thetas).any()

    y, u = cp.Variable(len(hessian)), cp.Parameter(5)
    slack = sides @ u - matrix @ y
    cost = cp.quad_form(y, cp.psd_wrap(hessian)) / 2 + (costs @ u) @ y
    rows = [-slack[equal] == 0, slack[~equal] >= 0]
    problem = cp.Problem(cp.Minimize(cost), rows)
    for theta, result in zip(thetas, results, strict=True):
        u.value = np.append(theta, 1)
        assert result[0] == pytest.approx(problem.solve(cp.CLARABEL), abs=1e-5)
        if not whole:
            prices = np.concatenate([row.dual_value for row in rows])
            assert result[1:] == pytest.approx((y.value @ costs - prices @ sides)[:-1], abs=2e-3)


def test_draws_without_a_solution_are_handed_back():
    # Minimize θ₀ y with 1 <= y <= θ₁, and then with y >= 1 alone.
    costs, sides = np.array([[1.0, 0, 0]]), np.array([[0.0, 0, -1], [0, 1, 0]])
    matrix, thetas = np.array([[-1.0], [1]]), np.array([[1, 0.5], [-1, 2], [1, 2]])
    for count, expected in ((2, [True, False, False]), (1, [False, True, False])):
        tableau = Tableau(
            np.zeros((1, 1)), costs, matrix[:count], sides[:count], np.zeros(count) > 0
        )
        assert tableau.add_to(np.zeros((3, 3)), thetas).tolist() == expected


@pytest.mark.parametrize("small", [1e-3, 1e-7, 1e-12])
def test_a_side_far_smaller_than_the_others_keeps_its_price(small):
    # Minimize 10 u with y <= θ₀, y <= θ₁, y + u >= θ₂, and both at least zero.
    matrix = np.array([[1.0, 0], [1, 0], [-1, -1], [-1, 0], [0, -1]])
    sides = np.vstack([np.diag([1.0, 1, -1, 0])[:3], np.zeros((2, 4))])
    costs = np.array([[0.0, 0, 0, 0], [0, 0, 0, 10]])
    thetas, results = np.array([[small, 2 * small, 100], [3 * small, small, 80]]), np.zeros((2, 4))
    tableau = Tableau(np.zeros((2, 2)), costs, matrix, sides, np.zeros(5, dtype=bool))
    assert not tableau.add_to(results, thetas).any()
    assert results[:, 1:] == pytest.approx(np.array([[-10, 0, 10], [0, -10, 10]]))
