"""Inclusion, the formulations that reduce to it, and Result."""
