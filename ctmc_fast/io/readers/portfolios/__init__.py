"""Read positions."""
