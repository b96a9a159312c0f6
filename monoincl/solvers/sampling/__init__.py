"""Draws, replicates and workers: the estimates of ``V``, with their noise."""
