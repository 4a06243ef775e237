"""Read rating records."""
