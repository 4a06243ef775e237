"""Read transition matrices."""
