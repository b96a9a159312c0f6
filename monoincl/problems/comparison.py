"""Several methods, several seeds, one model."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from monoincl.diagnostics import merit, plots
from monoincl.errors import ModelError, as_number, check_function, checked_number
from monoincl.numerics.matrices import Array
from monoincl.problems.inclusion import Inclusion, _checked_method
from monoincl.problems.result import Result
from monoincl.problems.state import State

Columns = dict[str, Array]

_AXES = ("iteration", "samples", "seconds")
_ITERATIONS, _SAMPLES = 1000, 20_000
_SPACING = 1.25  # of the points at which a run is measured


class Comparison:
    """``runs[name]`` holds, for each seed, the columns iteration, samples, seconds and value.

    ``results[name]`` holds each seed's `Result`. Printing shows `table()`.
    """

    def __init__(
        self, runs: dict[str, list[Columns]], results: dict[str, list[Result]], label: str
    ) -> None:
        self.runs, self.results, self.label = runs, results, label

    def table(self, iteration: int | None = None) -> dict[str, list[Any]]:
        """One row for each method, at the end of its runs or at one of the `checkpoints`.

        The columns are the mean value, its 95% interval (low, high), and the mean work.
        """
        rows = []
        for name, runs in self.runs.items():
            places = [(run, _place(run, iteration, name)) for run in runs]
            values = np.array([run["value"][index] for run, index in places])
            work = [np.mean([run[axis][index] for run, index in places]) for axis in _AXES]
            rows.append((name, *map(float, [*_interval(values), *work])))
        names = ("method", "mean", "low", "high", *_AXES)
        return {name: [row[index] for row in rows] for index, name in enumerate(names)}

    def plot(self, ax: Any = None, against: str | None = None) -> Any:
        """Against "iteration", "samples" or "seconds". Returns the Matplotlib axes.

        Positive values are drawn on a logarithmic axis, as geometric means with 95% intervals.
        """
        every = [run for runs in self.runs.values() for run in runs]
        against = against or ("samples" if all(r["samples"][-1] for r in every) else "iteration")
        if against not in _AXES:
            raise ModelError(f"`against` must be one of {_AXES}, but it is {against!r}.")
        values = np.concatenate([run["value"] for run in every])
        positive = (values > 0).any() and not (values < 0).any()
        floor = values[values > 0].min() if positive else None
        curves = {name: _band(runs, against, floor) for name, runs in self.runs.items()}
        return plots.bands(curves, against, self.label, ax)

    def __repr__(self) -> str:
        rows = [("method", self.label, "95% interval", "iterations", "draws", "seconds")]
        for name, mean, low, high, *work in zip(*self.table().values(), strict=True):
            interval = f"[{low:.2e}, {high:.2e}]" if np.isfinite(low) else "none"
            counts = f"{work[0]:,.0f}", f"{work[1]:,.0f}", f"{work[2]:.3g}"
            rows.append((name, f"{mean:.2e}", interval, *counts))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        for name, results in self.results.items():
            if failed := sum(result.status in ("diverged", "no_solution") for result in results):
                lines.append(f"{name} diverged in {failed} of {len(results)} runs.")
        return "\n".join(lines)


def compare(
    problem: Inclusion,
    methods: Mapping[str, Any] | Sequence[Any],
    *,
    seeds: int | Iterable[int] = 10,
    metric: Callable[[Any], float] | None = None,
    label: str | None = None,
    max_iters: int | None = None,
    max_samples: int | None = None,
    time_limit: float | None = None,
    start: Any = None,
    checkpoints: Iterable[int] = (),
) -> Comparison:
    """Run each method once for each seed, until the budget is spent.

    `metric` takes a `State` or a `Result`, and is called after the clock has stopped. By default
    it is the paper's residual. `start` is as in `solve`, or a function of the seed that gives one.
    Runs are measured at growing intervals, and at the iterations in `checkpoints`.
    """
    if not isinstance(problem, Inclusion):
        raise ModelError(f"mi.compare takes a problem first, not a {type(problem).__name__}.")
    named, seeds = _named(methods), _seeds(seeds)
    wanted = {int(checked_number("checkpoints", k, 1, whole=True)) for k in checkpoints}
    if metric is not None:
        check_function("metric", metric, "state")
    if max_iters is None and max_samples is None and time_limit is None:
        sampled = problem.compile().sampled
        max_iters, max_samples = (None, _SAMPLES) if sampled else (_ITERATIONS, None)
    settings: dict[str, Any] = {
        "tol": 0,
        "max_iters": max_iters,
        "max_samples": max_samples,
        "time_limit": time_limit,
    }
    measure = metric or _default_metric(problem)
    runs: dict[str, list[Columns]] = {name: [] for name in named}
    results: dict[str, list[Result]] = {name: [] for name in named}
    for name, method in named.items():
        for seed in seeds:
            settings.update(seed=seed, start=start(seed) if callable(start) else start)
            if not results[name]:
                # Kernels load on first use, which no method should be timed for.
                problem.solve(method, callback=lambda state: True, **settings)
            states: list[State] = []
            result = problem.solve(method, callback=_recorder(states, wanted), **settings)
            runs[name].append(_columns(states, result, measure))
            results[name].append(result)
    return Comparison(runs, results, label or ("Residual" if metric is None else "Metric"))


def _named(methods: Any) -> dict[str, Any]:
    if not isinstance(methods, Mapping | list | tuple) or not methods:
        raise ModelError("`methods` must be a list of methods, or a dict {name: method}.")
    if isinstance(methods, Mapping):
        return {str(name): _checked_method(method) for name, method in methods.items()}
    names = [method if isinstance(method, str) else type(method).__name__ for method in methods]
    return {
        name + f" {names[: index + 1].count(name)}" * (names.count(name) > 1): _checked_method(m)
        for index, (name, m) in enumerate(zip(names, methods, strict=True))
    }


def _seeds(seeds: Any) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(int(checked_number("seeds", seeds, 1, whole=True))))
    chosen = [int(checked_number("seeds", seed, whole=True)) for seed in seeds]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ModelError("`seeds` must be a count, or a list of different seeds.")
    return chosen


def _default_metric(problem: Inclusion) -> Callable[[Any], float]:
    # Each measurement has its own draws, so that their errors average out over the seeds.
    whole, seeds = problem.compile(), itertools.count()

    def residual(state: Any) -> float:
        # A table that is sampled has no dual variable for each row, as the exact program may.
        compiled = whole if state.point.size == whole.size else state._compiled
        draws = int(np.clip(4 * state.samples, 1000, 1_000_000))
        return merit.residual(compiled, state.point, draws=draws, seed=next(seeds))

    return residual


def _recorder(states: list[State], wanted: set[int]) -> Callable[[State], None]:
    def record(state: State) -> None:
        if (
            not states
            or state.iteration in wanted
            or state.iteration >= _SPACING * states[-1].iteration
            or state.samples > _SPACING**2 * states[-1].samples
        ):
            states.append(state)

    return record


def _columns(states: list[State], result: Result, metric: Callable[[Any], float]) -> Columns:
    def measured(state: Any) -> float:
        with np.errstate(all="ignore"):
            given = metric(state)
        value = float(given) if isinstance(given, merit.Gap) else as_number(given)
        if value is None:
            raise ModelError(f"`metric` must return a number, but it gave {given!r}.")
        return value

    earlier = [s for s in states if s.iteration < result.iterations and np.isfinite(s.point).all()]
    rows = [(s.iteration, s.samples, s.seconds, measured(s)) for s in earlier]
    # A diverged run returns an earlier point, which would flatter it.
    last = np.inf if result.status in ("diverged", "no_solution") else measured(result)
    rows.append((result.iterations, result.samples, result.seconds, last))
    return {n: np.array([row[i] for row in rows]) for i, n in enumerate((*_AXES, "value"))}


def _place(run: Columns, iteration: int | None, name: str) -> int:
    if iteration is None:
        return -1
    found = np.flatnonzero(run["iteration"] == iteration)
    if not found.size:
        raise ModelError(
            f"{name} was not measured at iteration {iteration}. List it in `checkpoints`, and give "
            "a budget that reaches it."
        )
    return int(found[0])


def _interval(values: Array) -> tuple[Array, Array, Array]:
    """The mean along the first axis, and Student's 95% interval for it."""
    count = len(values)
    with np.errstate(all="ignore"):
        mean = values.mean(axis=0)
        if count < 2:
            return mean, mean * np.nan, mean * np.nan
        width = special.stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(count)
        return mean, mean - width, mean + width


def _band(runs: list[Columns], against: str, floor: float | None) -> plots.Band:
    """The runs on one grid. With a `floor`, on the scale of logarithms."""
    along = np.median([np.quantile(run[against], np.linspace(0, 1, 200)) for run in runs], axis=0)
    if all(np.array_equal(run[against], runs[0][against]) for run in runs):
        along = runs[0][against]
    values = [r["value"] if floor is None else np.log(np.maximum(r["value"], floor)) for r in runs]
    curves = [np.interp(along, run[against], v) for run, v in zip(runs, values, strict=True)]
    middle, low, high = _interval(np.where(np.isfinite(curves), curves, np.nan))
    if floor is None:
        return along, middle, low, high
    return along, np.exp(middle), np.exp(low), np.exp(high)
