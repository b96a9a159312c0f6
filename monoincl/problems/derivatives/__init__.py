"""How a solution moves with a parameter, by differentiating the inclusion at that solution."""

from monoincl.problems.derivatives.modes import derivative

__all__ = ["derivative"]
