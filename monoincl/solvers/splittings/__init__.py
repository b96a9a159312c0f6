"""One choice of the implicit part ``M`` and the metric ``P`` a file."""
