"""What a new process pays for a small solve, with Numba's cache empty and then full."""

import os
import subprocess
import sys
import tempfile

from tests.benchmarks.harness import Figure, benchmark, timed

SCRIPT = """
import cvxpy as cp, monoincl as mi
x = cp.Variable(3, nonneg=True)
cost = cp.sum_squares(x - [1, 2, 3]) + cp.norm1(x)
assert mi.minimize(cost, [cp.sum(x) == 1, x[2] <= x[0]]).solve().status == "solved"
"""


@benchmark
def start_up(data):
    with tempfile.TemporaryDirectory() as cache:
        caches = {"NUMBA_CACHE_DIR": cache, "PYTHONPYCACHEPREFIX": cache}
        variables = os.environ | caches | {"PYTHONDONTWRITEBYTECODE": ""}

        def seconds(script, repeats):
            command = [sys.executable, "-c", script]
            return timed(lambda: subprocess.run(command, env=variables, check=True), repeats)[0]

        # An install compiles the bytecode, which a checkout may lack.
        seconds("import monoincl", 1)
        first, second, peer = seconds(SCRIPT, 1), seconds(SCRIPT, 3), seconds("import cvxpy", 3)
    yield Figure(
        "A new process that solves a small exact model",
        f"{second:.2f} s, and {first:.2f} s the first time",
        f"`import cvxpy` {peer:.2f} s",
        "at most 1 s more",
        second <= peer + 1,
    )
