"""24 of Maros and Meszaros's quadratic programs, against SCS."""

import json
import warnings

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse as sp

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark, race, timed

SECONDS = 10
SHIFT = 0.01  # of the geometric mean, in seconds
INFINITE = 9e19


class QuadraticProgram:
    def __init__(self, path):
        table = scipy.io.loadmat(path)
        self.name = path.stem
        self.P, self.A = (sp.csr_array(table[key].astype(float)) for key in "PA")
        self.q, self.lower, self.upper, self.r = (
            table[key].astype(float).ravel() for key in "qlur"
        )
        self.optimum = json.loads((path.parent / "optima.json").read_text())[self.name]

    def problem(self):
        x, equal = cp.Variable(self.q.size), self.lower == self.upper
        above, below = ~equal & (self.lower > -INFINITE), ~equal & (self.upper < INFINITE)
        constraints = [self.A[equal] @ x == self.lower[equal]] if equal.any() else []
        constraints += [self.A[above] @ x >= self.lower[above]] if above.any() else []
        constraints += [self.A[below] @ x <= self.upper[below]] if below.any() else []
        cost = cp.quad_form(x, cp.psd_wrap(self.P)) / 2 + self.q @ x + self.r[0]
        return cp.Problem(cp.Minimize(cost), constraints), x

    def is_right(self, x):
        """Within 1e-4 of the published value, and of every row's limits."""
        value, rows = x @ (self.P @ x) / 2 + self.q @ x + self.r[0], self.A @ x
        excess = np.maximum(self.lower - rows, rows - self.upper) / (1 + abs(self.A) @ abs(x))
        return (
            abs(value - self.optimum) <= 1e-4 * max(abs(self.optimum), 1e-2)
            and excess.max() <= 1e-4
        )

    def by_monoincl(self):
        problem, x = self.problem()
        return mi.from_cvxpy(problem).solve(time_limit=SECONDS).status == "solved", x.value

    def by_scs(self):
        problem, x = self.problem()
        problem.solve(solver="SCS", eps_abs=1e-6, eps_rel=1e-6, time_limit_secs=SECONDS)
        return problem.status == "optimal", x.value


def tally(programs, solve):
    """The numbers right and wrong among those called solved, and the mean time.

    A program that is not called solved counts with the whole time limit.
    """
    right, wrong, times = 0, 0, []
    for program in programs:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, (solved, x) = timed(lambda: solve(program))  # noqa: B023
        good = solved and program.is_right(x)
        right, wrong = right + good, wrong + (solved and not good)
        times.append(seconds if solved else SECONDS)
    return right, wrong, np.exp(np.log(np.add(times, SHIFT)).mean()) - SHIFT


@benchmark
def quadratic_programs(data):
    names = json.loads((data / "qp" / "optima.json").read_text())
    programs = [QuadraticProgram(data / "qp" / f"{name}.mat") for name in names]
    right, wrong, seconds = tally(programs, QuadraticProgram.by_monoincl)
    peer_right, peer_wrong, peer_seconds = tally(programs, QuadraticProgram.by_scs)
    yield Figure(
        f"{len(programs)} Maros-Meszaros QPs, solved within 1e-4",
        f"{right} right, {wrong} wrong",
        f"SCS {peer_right} right, {peer_wrong} wrong",
        "at least 21 right, none wrong",
        right >= 21 and not wrong,
    )
    work = "The same, shifted geometric mean time"
    yield race(work, seconds, "SCS", peer_seconds, speedup=1 / 3, accurate=not wrong)
