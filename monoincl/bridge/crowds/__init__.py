"""Many players of one form, lowered as one tree with a row for each player."""
