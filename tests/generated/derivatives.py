"""Derivatives of generated exact models, in a constant that is made a parameter.

``python -m tests.generated.derivatives 0 300`` compares each with central differences of solves.
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np

import monoincl as mi
from monoincl.bridge.reference.values import dense
from monoincl.problems import variants
from tests.generated.families import generate

WIDTH, AGREEMENT = 1e-4, 1e-4


def with_a_parameter(problem, rng):
    model = problem._model
    data = [
        n for n in model.nodes if isinstance(n, cp.Constant) and np.isfinite(dense(n.value)).all()
    ]
    constant = data[rng.integers(len(data))]
    signs = {
        "nonneg": constant.is_nonneg(),
        "nonpos": not constant.is_nonneg() and constant.is_nonpos(),
    }
    parameter = cp.Parameter(constant.shape, value=dense(constant.value), **signs)
    return mi.Inclusion(variants.with_leaves(model, {id(constant): parameter})), parameter


def outcome(seed):
    model, rng = generate(seed), np.random.default_rng(seed)
    if model.noise == "sampler" or model.truth != "solvable":
        return None
    try:
        problem, parameter = with_a_parameter(model.problem, rng)
        result = problem.solve(max_iters=2000)
    except ValueError:
        return None  # the constant had to be one, or there is none
    variables, start = problem._model.variables, parameter.value
    output = cp.hstack([cp.vec(variable, order="C") for variable in variables])
    output = output if seed % 2 else output @ rng.normal(size=output.size)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            found = result.derivative(output, parameter)
        except mi.ModelError:
            return "refused: no solution nearby"
    if told:
        return "warned of a corner, of several solutions or of no solution"
    move, sides = start * rng.uniform(0.5, 1, parameter.shape), []
    for width in WIDTH, -WIDTH:
        parameter.value = start + width * move
        near = problem.solve(tol=1e-10, start=result, max_iters=2000)
        if near.status != "solved":
            return "no differences to compare with"
        sides.append(near[output])
    expected = (sides[0] - sides[1]) / (2 * WIDTH)
    size = max(np.abs(expected).max(), np.abs(result[output]).max(), 1e-6)
    error = np.abs(np.tensordot(found, move, parameter.ndim) - expected).max() / size
    return "agrees" if error <= AGREEMENT else f"DISAGREES, by {error:.1e}, for seed {seed}"


def main(first, last):
    warnings.simplefilter("ignore")
    counts = Counter(filter(None, map(outcome, range(first, last))))
    for name, count in counts.most_common():
        print(f"{count:6} {name}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
