"""Models as plain CVXPY, for `verify`. Nothing here uses our graph, resolvents or solvers."""
