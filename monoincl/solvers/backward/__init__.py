"""Ways to evaluate the resolvent of ``M + T``, one a file."""
