"""Plots of convergence. Matplotlib is imported on use."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from monoincl.numerics.matrices import Array
from monoincl.solvers.answer import Leg

_TITLES = {"iteration": "Iterations", "samples": "Draws", "seconds": "Time (s)"}
# Okabe and Ito's colors, and dashes too, so that curves stay apart in grey print.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))

# Positions along the axis, the middle curve, and the two edges of its band.
Band = tuple[Array, Array, Array, Array]


def history(
    columns: Mapping[str, Array], legs: Sequence[Leg], tol: float, sense: int, against: str, ax: Any
) -> Any:
    """A solve's residual, its value with the regret, and where its route changed.

    The optimum lies on the side of the value that `sense` gives, or on either if that is 0.
    """
    known = {name: np.isfinite(columns[name]).any() for name in ("value", "regret")}
    below = None
    if ax is None and any(known.values()):
        figure = _pyplot().figure(figsize=(5.0, 5.0), dpi=150, layout="constrained")
        ax, below = figure.subplots(2, sharex=True)
    ax = residual_history(columns, tol, against, ax)
    _mark_legs(ax, legs, against)
    if below is not None:
        _finish(below, against, np.zeros(0), "", logarithmic=False)
        ax.set_xlabel("")
    if any(known.values()):
        _value_history(below or _twin(ax), columns, sense, against)
    return ax


def _value_history(ax: Any, columns: Mapping[str, Array], sense: int, against: str) -> None:
    along, value, regret = (columns[name] for name in (against, "value", "regret"))
    style = {"color": "0.25", "linewidth": 1.0, "marker": "." if along.size <= 25 else ""}
    if not np.isfinite(value).any():
        ax.plot(along, regret, gid="regret", **style)
        ax.set(ylabel="Regret", yscale="log" if (regret > 0).any() else "linear")
        return
    low, high = value - regret * (sense >= 0), value + regret * (sense <= 0)
    ax.plot(along, value, gid="value", **style)
    # The limits follow the values and the last regret, since an early one may dwarf them.
    ax.update_datalim([(along[-1], low[-1]), (along[-1], high[-1])])
    ax.autoscale_view()
    ax.set(ylabel="Value, and its regret", ylim=ax.get_ylim())
    ax.fill_between(along, low, high, color="0.25", alpha=0.18, linewidth=0, gid="regret")
    # A solve may bound its regret only now and then, which leaves no band to see.
    ax.vlines(along, low, high, color="0.25", alpha=0.4, linewidth=2.5)


def _twin(ax: Any) -> Any:
    """A second scale on the user's axes, which several solves share."""
    twins = [each for each in ax.get_shared_x_axes().get_siblings(ax) if each.get_gid() == "value"]
    twin = next((t for t in twins if t.bbox.bounds == ax.bbox.bounds), None) or ax.twinx()
    twin.set_gid("value")
    ax.figure.sca(ax)  # so that pyplot's next call still draws on the user's axes
    return twin


def _mark_legs(ax: Any, legs: Sequence[Leg], against: str) -> None:
    spent = [getattr(leg, "iterations" if against == "iteration" else against) for leg in legs]
    height = ax.get_xaxis_transform()
    for start, leg in zip(np.cumsum(spent), legs[1:], strict=False):
        ax.vlines(start, 0, 1, transform=height, color="0.6", linewidth=0.8, gid="route")
        look = {"rotation": 90, "ha": "right", "va": "top", "fontsize": "x-small", "color": "0.3"}
        ax.text(start, 0.98, leg.name, transform=height, clip_on=True, parse_math=False, **look)


def residual_history(history: Mapping[str, Array], tol: float, against: str, ax: Any = None) -> Any:
    """The measured residuals of one solve, and its tolerance."""
    ax = _axes(ax)
    along, residuals = (np.asarray(history[name], dtype=float) for name in (against, "residual"))
    measured = np.isfinite(residuals)
    along, residuals = along[measured], residuals[measured]
    # A residual of zero has no place on a logarithmic axis.
    residuals = np.maximum(residuals, min(1e-16, residuals[residuals > 0].min(initial=1.0)))
    earlier = sum(line.get_gid() == "residual" for line in ax.lines)
    marker = "o" if along.size <= 25 else ""
    ax.plot(along, residuals, marker=marker, markersize=3.5, gid="residual", **_style(earlier))
    if tol:
        ax.axhline(tol, color="0.4", linewidth=0.8, linestyle=(0, (4, 3)))
        place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        if not earlier:
            ax.annotate("tolerance", (0, tol), (4, 3), color="0.3", fontsize="small", **place)
    _finish(ax, against, along, "Relative residual", logarithmic=True)
    return ax


def bands(curves: Mapping[str, Band], against: str, title: str, ax: Any = None) -> Any:
    """One curve with its interval for each method."""
    ax = _axes(ax)
    for index, (name, (along, middle, low, high)) in enumerate(curves.items()):
        style = _style(index)
        ax.plot(along, middle, label=name, marker="o" if along.size == 1 else "", **style)
        ax.fill_between(along, low, high, color=style["color"], alpha=0.18, linewidth=0)
    along, middles = (np.concatenate([band[i] for band in curves.values()]) for i in (0, 1))
    _finish(ax, against, along, title, logarithmic=not (middles <= 0).any())
    ax.legend(frameon=False, fontsize="small", handlelength=2.8)
    return ax


def _style(index: int) -> dict[str, Any]:
    color, dashes = _COLORS[index % len(_COLORS)], _DASHES[index % len(_DASHES)]
    return {"color": color, "linestyle": dashes, "linewidth": 1.5}


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return _pyplot().subplots(figsize=(5.0, 3.4), dpi=150, layout="constrained")[1]


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from None
    return pyplot


def _finish(ax: Any, against: str, along: Array, title: str, *, logarithmic: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    if logarithmic:
        ax.set_yscale("log")
        _whole_decades(ax)
    spread = 10 if against == "samples" else 100
    if along.any() and along.max() > spread * along[along > 0].min():
        ax.set_xscale("log", nonpositive="mask")
    elif against != "seconds" and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel=_TITLES[against], ylabel=title)
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def _whole_decades(ax: Any) -> None:
    """Limits that hold the curves, whatever their bands do, and need no labels between decades."""
    heights = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines])
    powers = np.log10(heights[np.isfinite(heights) & (heights > 0)])
    if powers.size:
        ax.set_ylim(10 ** np.floor(powers.min() - 0.05), 10 ** np.ceil(powers.max() + 0.05))
        ax.tick_params(axis="y", which="minor", labelleft=False)
