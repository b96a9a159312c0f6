"""The recurrences, and the driver that runs them."""
