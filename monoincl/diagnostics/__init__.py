"""Ways to look at a model and to check an answer."""
