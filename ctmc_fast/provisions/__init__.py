"""Expected credit loss."""
