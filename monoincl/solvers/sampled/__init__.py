"""The automatic method for models whose ``V`` is estimated from draws."""
