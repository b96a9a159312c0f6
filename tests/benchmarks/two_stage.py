"""The field's two-stage instances, against their published optima and HiGHS's extensive form."""

import collections
import shutil
import tempfile
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse as sp

import monoincl as mi
from tests.benchmarks.harness import Figure, benchmark, race, timed

# From Linderoth, Shapiro and Wright (2006), with our targets: the share over it, and the seconds.
INSTANCES = {
    "storm": (15_498_739, 1e-4, 60),
    "20term": (254_311.55, 3e-4, 120),
    "ssn": (9.913, 2e-2, 90),
}
PEER_SECONDS = 900


class Reference:
    """An instance whose right-hand sides are independent, read and solved without monoincl."""

    def __init__(self, data, name):
        self.core, self.highs = data / f"smps/{name}.cor", highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        with tempfile.TemporaryDirectory() as folder:
            self.highs.readModel(shutil.copy(self.core, f"{folder}/core.mps"))
        self.lp = lp = self.highs.getLp()
        column, row, _ = self.core.with_suffix(".tim").read_text().splitlines()[3].split()
        self.columns, self.rows = lp.col_names_.index(column), lp.row_names_.index(row)
        self.laws = collections.defaultdict(list)
        for line in self.core.with_suffix(".sto").read_text().splitlines():
            if len(fields := line.split()) == 4:
                self.laws[fields[1]].append((float(fields[2]), float(fields[3])))
        self.random = np.array([lp.row_names_.index(row) for row in self.laws], dtype=np.int32)

    def draws(self, count, seed):
        """A Latin hypercube."""
        rng, columns = np.random.default_rng(seed), []
        for values, chances in (np.transpose(law) for law in self.laws.values()):
            uniforms = (rng.permutation(count) + rng.random(count)) / count
            columns.append(values[np.searchsorted(np.cumsum(chances) / chances.sum(), uniforms)])
        return np.transpose(columns)

    def sides(self, draws):
        found = []
        for side in map(np.array, (self.lp.row_lower_, self.lp.row_upper_)):
            found.append(np.tile(side, (len(draws), 1)))
            found[-1][:, self.random] = np.where(
                np.isinf(side[self.random]), side[self.random], draws
            )
        return found

    def score(self, plan, count):
        """The plan's mean cost on draws that no solve has seen."""
        self.highs.changeColsBounds(plan.size, np.arange(plan.size, dtype=np.int32), plan, plan)
        total = 0.0
        for lower, upper in zip(
            *(s[:, self.random] for s in self.sides(self.draws(count, 99))), strict=True
        ):
            self.highs.changeRowsBounds(self.random.size, self.random, lower, upper)
            self.highs.run()
            assert self.highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
            total += self.highs.getObjectiveValue()
        return total / count

    def table(self, draws):
        """Our problem over these scenarios."""
        lines = ["STOCH", "SCENARIOS DISCRETE"]
        for index, draw in enumerate(draws):
            lines.append(f" SC S{index} ROOT {1 / len(draws)} TIME2")
            lines += [f" RHS {row} {value}" for row, value in zip(self.laws, draw, strict=True)]
        with tempfile.TemporaryDirectory() as folder:
            (stoch := Path(folder, "table.sto")).write_text("\n".join([*lines, "ENDATA"]))
            return mi.formats.read_smps(self.core, stoch=stoch).problem

    def extensive_form(self, draws, seconds):
        """The optimal value, or None if the time runs out."""
        lp, m, n, count = self.lp, self.rows, self.columns, len(draws)
        entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        A = sp.csr_array(sp.csc_array(entries, shape=(lp.num_row_, lp.num_col_)))
        later = [sp.kron(np.ones((count, 1)), A[m:, :n]), sp.kron(sp.eye_array(count), A[m:, n:])]
        matrix = sp.block_array([[A[:m, :n], None], later], format="csr")
        cost, lower, upper = (
            np.r_[each[:n], np.tile(each[n:], count)]
            for each in (lp.col_cost_, lp.col_lower_, lp.col_upper_)
        )
        cost[n:] /= count
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("time_limit", float(seconds))
        solver.addVars(cost.size, lower, upper)
        solver.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost)
        sides = [np.r_[side[0, :m], side[:, m:].ravel()] for side in self.sides(draws)]
        solver.addRows(
            matrix.shape[0], *sides, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        solver.run()
        solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return solver.getObjectiveValue() if solved else None


def bare_solve(data, name):
    reference, (optimum, share, seconds) = Reference(data, name), INSTANCES[name]
    instance = mi.formats.read_smps(reference.core)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mi.ConvergenceWarning)
        result = instance.problem.solve(seed=0, time_limit=seconds)
    loss = reference.score(result[instance.x], 30_000 if name == "ssn" else 5000) - optimum
    ours = f"{result.status} in {result.seconds:.0f} s, {loss / optimum:+.4%}"
    ours += f", regret {result.regret / optimum:.4%}"
    met = loss <= share * optimum and (result.status == "solved" or loss <= result.regret)
    return Figure(f"{name}, sampled", ours, "published optimum", f"{share:.2%} in {seconds} s", met)


def against_the_extensive_form(data, name, count=2000):
    reference = Reference(data, name)
    draws = reference.draws(count, 0)
    seconds, result = timed(reference.table(draws).solve, repeats=1)
    peer_seconds, value = timed(lambda: reference.extensive_form(draws, PEER_SECONDS), repeats=1)
    peer = "HiGHS" if value is not None else "HiGHS, stopped after"
    accurate = result.status == "solved" and (value is None or abs(result.value / value - 1) < 1e-5)
    work = f"{name}, {count:,} scenarios"
    return race(work, seconds, peer, peer_seconds, speedup=10, accurate=accurate)


@benchmark
def two_stage_instances(data):
    yield from (bare_solve(data, name) for name in INSTANCES)


@benchmark
def two_stage_tables(data):
    yield from (against_the_extensive_form(data, name) for name in INSTANCES)


@benchmark
def two_stage_growth(data):
    reference = Reference(data, "storm")
    small, large = (reference.table(reference.draws(count, 0)) for count in (200, 2000))
    few, many = (timed(problem.solve, repeats=1)[0] for problem in (small, large))
    with ThreadPoolExecutor(1) as one:
        alone = timed(lambda: large.solve(executor=one), repeats=1)[0]
    peaks = []
    for problem in (small, large):
        tracemalloc.start()
        problem.solve()
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    for unit, (less, more) in {"s": (few, many), "MB": peaks}.items():
        ours, peer = f"{more:.3g} {unit}, {more / less:.1f}×", f"200 scenarios {less:.3g} {unit}"
        yield Figure("storm, 2,000 scenarios", ours, peer, "at most 15×", more <= 15 * less)
    yield race("storm, 2,000 scenarios", many, "one thread", alone, speedup=1.6, accurate=True)
