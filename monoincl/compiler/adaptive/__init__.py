"""Passes that remove adaptive variables: by writing out a table, or by solving each draw."""
