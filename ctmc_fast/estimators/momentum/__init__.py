"""Rating momentum: its likelihood, the search for its maximum, and the result."""
