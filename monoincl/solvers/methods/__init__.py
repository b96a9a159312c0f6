"""The methods of the paper, one recurrence a file."""
