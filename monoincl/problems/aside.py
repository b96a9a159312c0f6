"""A solve that serves another question, and leaves no trace on the user's model."""

import warnings
from typing import Any

from monoincl.errors import ConvergenceWarning, MonotonicityWarning


def solved_aside(problem: Any, **options: Any) -> Any:
    """The caller reads the status, so there is no warning. Values and duals stay as they were."""
    model = problem._model
    duals = [dual for constraint in model.constraints for dual in constraint.dual_variables]
    saved = [(leaf, leaf._value) for leaf in [*model.variables, *duals]]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", MonotonicityWarning)
            return problem.solve(**options)
    finally:
        for leaf, value in saved:
            leaf._value = value
