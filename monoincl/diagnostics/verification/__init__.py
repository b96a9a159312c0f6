"""Checking an answer by a route that shares no numerics with the solvers."""

from monoincl.diagnostics.verification.checks import verify

__all__ = ["verify"]
