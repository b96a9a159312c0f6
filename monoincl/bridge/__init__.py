"""The only code that knows CVXPY's internals."""
