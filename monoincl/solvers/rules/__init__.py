"""Rules that adapt the iteration: steps, restarts, extrapolation and averages."""
