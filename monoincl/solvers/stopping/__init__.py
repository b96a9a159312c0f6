"""Residuals, regrets and certificates. Only `verdict` says "solved"."""
