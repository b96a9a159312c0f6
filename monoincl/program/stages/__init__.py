"""Solving one convex program for many values of its data."""
