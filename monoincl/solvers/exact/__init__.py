"""The automatic method for models whose ``V`` can be evaluated exactly."""
