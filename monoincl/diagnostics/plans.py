"""A value for each of a model's variables, from a result or from a dict."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from monoincl.atoms.model import Model
from monoincl.errors import ModelError
from monoincl.graph.laws import real_array
from monoincl.numerics.matrices import Array


def values_of(model: Model, plan: Any, subject: str) -> dict[int, Array]:
    """By id. Variables meet those of a result by identity, or else by name and shape."""
    if hasattr(plan, "status") and hasattr(plan, "stderr"):
        twins = plan._twins(model.variables)
        found = {
            v.id: plan[v] if twins.get(v.id, v.id) == v.id else plan._values[twins[v.id]]
            for v in model.variables
        }
        return {key: np.array(value, dtype=float) for key, value in found.items()}
    if not isinstance(plan, Mapping):
        raise ModelError(
            f"{subject} must be a Result or a dict {{variable: value}}, not a "
            f"{type(plan).__name__}."
        )
    given = {key.id: value for key, value in plan.items() if isinstance(key, cp.Variable)}
    named = {key: value for key, value in plan.items() if isinstance(key, str)}
    values = {}
    for variable in model.variables:
        name = variable.name()
        if variable.id not in given and name not in named:
            raise ModelError(f"The answer has no value for `{name}`. Give every one.")
        value = real_array(given.get(variable.id, named.get(name)), f"The value of `{name}`")
        if value.shape != variable.shape and value.size != 1:
            raise ModelError(
                f"The value of `{name}` has shape {value.shape}, not {variable.shape}."
            )
        values[variable.id] = np.resize(value, variable.shape)
    return values
