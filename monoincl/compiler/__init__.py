"""Passes from a model to a program, each with its way back."""
