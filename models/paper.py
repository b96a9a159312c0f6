"""The paper's two tables and its trajectory figures.

    python models/paper.py                            # a quick look: 2 runs for each cell
    python models/paper.py --runs 20 --figures out    # as in the paper, with the figures

From Cui, Shanbhag, Staudigl and Vuong, "Stochastic Relaxed Inertial Forward-Backward-Forward
splitting for Monotone Inclusions in Hilbert spaces". docs/paper.md lists what the paper leaves
open, and what is assumed here.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.stats as st

import monoincl as mi
from monoincl import theory

if __package__:
    from models import cournot, group_lasso
else:
    import cournot
    import group_lasso

# The paper's figures. By iteration: RISFBF, SFBF, SEG.
PRINTED_LASSO = {
    400: (5.4e-1, 34.6, 34.7),
    800: (8.1e-3, 1.1e-1, 1.5e-1),
    1200: (6.0e-3, 2.4e-2, 2.4e-2),
    1600: (5.2e-3, 2.0e-2, 1.9e-2),
    2000: (4.6e-3, 1.6e-2, 1.5e-2),
}
# By L: RISFBF, SFBF and SA if merely monotone, and then the same if strongly monotone.
PRINTED_COURNOT = {
    1e1: (2.2e-4, 1.6e-3, 5.3e-2, 1.5e-6, 1.5e-5, 2.9e-2),
    1e2: (2.7e-4, 1.9e-3, 6.1e-2, 3.7e-6, 3.6e-5, 4.1e-2),
    1e3: (6.9e-4, 2.2e-3, 7.6e-2, 4.5e-6, 5.6e-5, 5.5e-2),
    1e4: (2.7e-3, 5.9e-3, 9.4e-2, 1.4e-5, 7.4e-5, 6.0e-2),
}
COURNOT_DRAWS, LASSO_BATCH = 20_000, theory.polynomial(1.1, scale=1 / group_lasso.SIZE)


def rising_inertia(limit: float, lipschitz: float, batch: Callable[[int], int]) -> mi.RISFBF:
    """The paper's RISFBF for merely monotone models. ``Lλ`` is 1/4."""

    def inertia(k: int) -> float:
        return limit * (1 - 1 / (k + 1))

    def relaxation(k: int) -> float:
        return 3 * (1 - limit) ** 2 / (2 * (2 * inertia(k) ** 2 - inertia(k) + 1) * 1.25)

    return mi.RISFBF(1 / (4 * lipschitz), inertia, relaxation, batch, "last")


def lasso() -> SimpleNamespace:
    """The group lasso as the paper splits it, with η in the skew part, which leaves L near 1."""
    data = group_lasso.build()
    w, groups = cp.Variable(group_lasso.SIZE, name="w"), group_lasso.GROUPS
    copies = np.vstack([np.eye(w.size)[group] for group in groups])
    v = cp.Variable(len(copies), name="v")
    features, label = mi.joint(data.draw)
    V = mi.gradient(mi.expectation(cp.square(features @ w - label)) / 2)
    V += mi.skew(w, v, group_lasso.ETA * copies)
    balls = [cp.norm(v[start : start + 10]) <= 1 for start in range(0, v.size, 10)]
    problem = mi.Inclusion(V + mi.normal_cone(cp.norm(w) <= group_lasso.RADIUS, *balls))

    def error(state: Any) -> float:
        return float(np.linalg.norm(state[w] - data.truth) / np.linalg.norm(data.truth))

    def compare(methods: dict[str, Any], runs: int, **budget: Any) -> Any:
        title = "Relative error"
        return mi.compare(problem, methods, seeds=runs, metric=error, label=title, **budget)

    methods = {
        "RISFBF": rising_inertia(0.85, 1.0, LASSO_BATCH),
        "SFBF": mi.SFBF(0.25, LASSO_BATCH, "last"),
        "SEG": mi.SEG(0.25, LASSO_BATCH, "last"),
    }
    return SimpleNamespace(problem=problem, compare=compare, methods=methods)


def market(lipschitz: float) -> SimpleNamespace:
    """The Cournot market. Its mean is known in closed form, so residuals carry no noise."""
    m, step = cournot.parameters(lipschitz), 1 / (4 * lipschitz)
    matrix = np.diag(m.b) + m.r * (1 + np.eye(cournot.FIRMS))
    capacity = cp.Variable(cournot.FIRMS, bounds=[0, cournot.MOST], name="capacity")

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.uniform(-5, 0, (n, cournot.FIRMS))

    later = mi.expectation(cp.minimum(capacity / m.eps, mi.Random(draw)))
    problem = mi.Inclusion(mi.field(capacity, matrix @ capacity + m.a - m.d + later))

    def residual(x: np.ndarray) -> float:
        capped = np.clip(x / m.eps, -5, 0)
        recourse = np.minimum(x / m.eps + 5, 0) - 2.5 - capped**2 / 10
        value = matrix @ x + m.a - m.d + recourse
        return float(np.linalg.norm(x - np.clip(x - step * value, 0, cournot.MOST)))

    def sample_average(seed: int) -> float:
        """The residual of its exact solution. On the box, the recourse gradient is the cost."""
        costs = draw(np.random.default_rng(seed), COURNOT_DRAWS)
        exact = mi.Inclusion(mi.linear(capacity, matrix, m.a - m.d + costs.mean(axis=0)))
        return residual(exact.solve(tol=1e-10)[capacity])

    def compare(methods: dict[str, Any], runs: int) -> Any:
        return mi.compare(
            problem,
            methods,
            seeds=runs,
            metric=lambda state: residual(state[capacity]),
            label="Residual",
            max_samples=COURNOT_DRAWS,
            start=lambda seed: {capacity: np.random.default_rng([seed, 1]).random(cournot.FIRMS)},
        )

    slow, fast = theory.polynomial(1.01), theory.geometric(1.01)
    return SimpleNamespace(
        problem=problem,
        residual=residual,
        sample_average=sample_average,
        compare=compare,
        monotone={
            "RISFBF": rising_inertia(0.1, lipschitz, slow),
            "SFBF": mi.SFBF(step, slow, "last"),
        },
        strong={
            "RISFBF": mi.RISFBF(step, 0.1, 1.0, fast, "last"),
            "SFBF": mi.SFBF(step, fast, "last"),
        },
        both={"SA": mi.SA(lambda k: k**-0.5, output="last")},
    )


def _figure(value: float) -> str:
    return f"{value:.1e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")


def _cells(comparison: Any, iteration: int | None = None) -> list[str]:
    table = comparison.table(iteration)
    return list(map(_cell, table["mean"], table["low"], table["high"]))


def _cell(mean: float, low: float, high: float) -> str:
    return f"{_figure(mean)} ± {_figure((high - low) / 2)}"


def _beside(cells: list[str], printed: tuple[float, ...]) -> list[str]:
    return [text for pair in zip(cells, map(_figure, printed), strict=True) for text in pair]


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def lasso_table(runs: int) -> str:
    model, rows = lasso(), []
    ours = model.compare(model.methods, runs, max_iters=2000, checkpoints=PRINTED_LASSO)
    for iteration, printed in PRINTED_LASSO.items():
        draws = int(2 * LASSO_BATCH.total(iteration))
        auto = _cells(model.compare({"auto": "auto"}, runs, max_samples=draws))
        rows.append(
            [str(iteration), f"{draws:,}", *_beside(_cells(ours, iteration), printed), *auto]
        )
    header = ["Iteration", "Draws", "RISFBF", "paper", "SFBF", "paper", "SEG", "paper", "auto"]
    return _markdown(header, rows)


def cournot_tables(runs: int) -> Iterator[str]:
    """The two halves share their market, and so their last three columns."""
    halves: tuple[list[list[str]], ...] = [], []
    for lipschitz, printed in PRINTED_COURNOT.items():
        m = market(lipschitz)
        sa, auto = _cells(m.compare(m.both | {"auto": "auto"}, runs))
        floor = [m.sample_average(seed) for seed in range(runs)]
        exact = _cell(np.mean(floor), *st.t.interval(0.95, runs - 1, np.mean(floor), st.sem(floor)))
        for rows, methods, theirs in zip(
            halves, (m.monotone, m.strong), (printed[:3], printed[3:]), strict=True
        ):
            cells = _beside([*_cells(m.compare(methods, runs)), sa], theirs)
            rows.append([f"{lipschitz:,.0f}", *cells, auto, exact])
    header = ["L", "RISFBF", "paper", "SFBF", "paper", "SA", "paper", "auto", "Sample average"]
    return (_markdown(header, rows) for rows in halves)


def save_figures(folder: Path, runs: int) -> None:
    import matplotlib.pyplot as plt

    folder.mkdir(parents=True, exist_ok=True)
    m, model, slow, fast = market(100.0), lasso(), theory.polynomial(1.01), theory.geometric(1.01)
    panels = {
        "Merely monotone": {f"RISFBF, α₀ = {a}": rising_inertia(a, 100, slow) for a in (0.1, 0.5)}
        | {"SFBF": m.monotone["SFBF"]},
        "Strongly monotone": {
            f"RISFBF, α = {a}, ρ = {r}": mi.RISFBF(1 / 400, a, r, fast, "last")
            for a, r in ((0.1, 1), (0.5, 0.5))
        }
        | {"SFBF": m.strong["SFBF"]},
    }
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, (title, methods) in zip(axes, panels.items(), strict=True):
        m.compare(methods | m.both, runs).plot(ax).set_title(title)
    figure.savefig(folder / "paper-cournot.png", dpi=130)

    methods = {f"RISFBF, α₀ = {a}": rising_inertia(a, 1, LASSO_BATCH) for a in (0.85, 0.7, 0.5)}
    methods |= {name: model.methods[name] for name in ("SFBF", "SEG")}
    every = range(25, 2000, 25)
    ax = model.compare(methods, runs, max_iters=2000, checkpoints=every).plot(against="iteration")
    ax.set(xscale="linear", xlim=(0, 2000), ylim=(1e-3, 1e2))
    ax.figure.savefig(folder / "paper-group-lasso.png", dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=2, help="seeds for each cell; the paper has 20")
    parser.add_argument("--figures", type=Path, help="a folder for the trajectory figures")
    arguments = parser.parse_args()
    if arguments.runs < 2:
        parser.error("--runs must be at least 2, for an interval")
    print(f"Means of {arguments.runs} runs, ± the half-width of a 95% interval.\n")
    print(f"Group lasso, relative error\n\n{lasso_table(arguments.runs)}\n", flush=True)
    for half, table in zip(("merely", "strongly"), cournot_tables(arguments.runs), strict=True):
        print(f"Cournot, {half} monotone, residual after 20,000 draws\n\n{table}\n", flush=True)
    if arguments.figures:
        save_figures(arguments.figures, arguments.runs)
