"""Some of Maros and Meszaros's quadratic programs, against SCS and Clarabel."""

import contextlib
import json
import warnings

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.stats import gmean

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark, race, timed

SECONDS = 10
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

    def by_clarabel(self):
        problem, x = self.problem()
        with contextlib.suppress(cp.SolverError):
            problem.solve(solver="CLARABEL", time_limit=SECONDS)
        return problem.status == "optimal", x.value


def outcomes(programs, solve):
    """For each program: whether it is called solved, whether it is right, and the seconds."""
    rows = []
    for program in programs:
        with warnings.catch_warnings(action="ignore"):
            seconds, (solved, x) = timed(lambda program=program: solve(program))
        rows.append((solved, solved and program.is_right(x), seconds))
    solved, right, seconds = zip(*rows, strict=True)
    return np.array(solved), np.array(right), np.array(seconds)


@benchmark
def quadratic_programs(data):
    paths = sorted(data.glob("qp*/*.mat"))
    if not paths:
        raise FileNotFoundError(data / "qp")
    programs = [QuadraticProgram(path) for path in paths]
    solved, right, seconds = outcomes(programs, QuadraticProgram.by_monoincl)
    peers = {"SCS": (QuadraticProgram.by_scs, 3), "Clarabel": (QuadraticProgram.by_clarabel, 1.5)}
    for name, (solve, slowdown) in peers.items():
        claimed, theirs, peer_seconds = outcomes(programs, solve)
        yield Figure(
            f"{len(programs)} Maros-Meszaros QPs, solved within 1e-4",
            f"{right.sum()} right, {(solved & ~right).sum()} wrong",
            f"{name} {theirs.sum()} right, {(claimed & ~theirs).sum()} wrong",
            "all that the peer solves, and none wrong",
            right[theirs].all() and right[solved].all(),
        )
        ours, peer = (gmean(each[theirs]) for each in (seconds, peer_seconds))
        work = f"The {theirs.sum()} that {name} solves, geometric mean time"
        yield race(work, ours, name, peer, speedup=1 / slowdown, accurate=right[theirs].all())
