"""The compiled inclusion on flat arrays: all that a solver sees."""
