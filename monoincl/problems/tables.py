"""A result as a table: for pandas, and for a notebook."""

from html import escape
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from monoincl.bridge.trees import Label
from monoincl.errors import ModelError

_QUANTILE = float(special.ndtri(0.975))
_VARIABLES_SHOWN, _ENTRIES_SHOWN = 12, 8


def frame(result: Any, expr: Any, index: Any, columns: Any) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("Tables need pandas: pip install pandas") from None
    value = result[expr]
    if isinstance(value, list) or value is None:
        raise ModelError(f"The multiplier of `{Label(expr)}` is not one array. Read result[...].")
    value, error = np.broadcast_arrays(value, _stderr(result, expr))
    if columns is not None and value.ndim < 2:
        raise ModelError(f"`columns` labels a matrix, but the value has shape {value.shape}.")
    if index is None and not value.ndim:
        index = [expr if isinstance(expr, str) else str(Label(expr))]
    given = {"index": index, "columns": columns}
    sizes, axes = value.shape or (1,), []
    for size, (name, labels) in zip(
        sizes, [*given.items(), *[("", None)] * value.ndim], strict=False
    ):
        labels = range(size) if labels is None else labels
        is_list = pd.api.types.is_list_like(labels) and not isinstance(labels, set | frozenset)
        if isinstance(labels, set | frozenset):
            raise ModelError(f"`{name}` is a set, which has no order. Give a list.")
        axes.append(
            labels if isinstance(labels, pd.Index) else pd.Index(labels if is_list else [labels])
        )
        if len(axes[-1]) != size:
            raise ModelError(
                f"`{name}` has {len(axes[-1])} labels, but the value has shape {value.shape}."
            )
    flat = [axis.to_flat_index() for axis in axes]
    rows = axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(flat)
    value, error = value.ravel(), error.ravel()
    low, high = value - _QUANTILE * error, value + _QUANTILE * error
    return pd.DataFrame({"value": value, "stderr": error, "low": low, "high": high}, index=rows)


def _stderr(result: Any, expr: Any) -> Any:
    try:
        return result.stderr(expr)
    except ModelError:
        if not isinstance(expr, cp.Constraint):
            raise
        return np.nan if result.samples else 0.0


def html(result: Any) -> str:
    """The printed result's first line and figures, and then the variables, entry by entry."""
    title = repr(result).partition("\n")[0]
    if result.status == "no_solution":
        return _table(title, [("evidence", result.evidence, "")])
    rows = [("residual", f"{result.residual:.1e}", f"tol {result.tol:g}")]
    if result.value is not None:
        low, high = result.value_interval()
        rows.append(
            ("value", f"{result.value:.7g}", f"{low:.7g} to {high:.7g} (95%)" * (low < high))
        )
    if result.regret is not None:
        rows.append(
            ("regret", f"{result.regret:.2g}" if result.regret < np.inf else "not known", "")
        )
    for variable in result._variables[:_VARIABLES_SHOWN]:
        value, error = np.asarray(result[variable]), np.asarray(result.stderr(variable))
        for place, _ in zip(np.ndindex(value.shape), range(_ENTRIES_SHOWN), strict=False):
            spread = f"± {_QUANTILE * error[place]:.2g} (95%)" if error[place] > 0 else ""
            name = variable.name() + (str(list(place)) if place else "")
            rows.append((name, f"{value[place] + 0.0:.6g}", spread))
        if value.size > _ENTRIES_SHOWN:
            rows.append((variable.name(), f"and {value.size - _ENTRIES_SHOWN:,} more entries", ""))
    if len(result._variables) > _VARIABLES_SHOWN:
        rows.append(("", f"and {len(result._variables) - _VARIABLES_SHOWN:,} more variables", ""))
    return _table(title, rows)


def _table(title: str, rows: list[tuple[str, str, str]]) -> str:
    lines = [
        f'<tr><th style="text-align:left">{escape(name)}</th><td>{escape(figure)}</td>'
        f'<td style="text-align:left">{escape(remark)}</td></tr>'
        for name, figure, remark in rows
    ]
    # The classes keep a notebook from reading dollar signs in a name as mathematics.
    opening = '<table class="tex2jax_ignore mathjax_ignore">'
    return "\n".join([opening, f"<caption>{escape(title)}</caption>", *lines, "</table>"])
