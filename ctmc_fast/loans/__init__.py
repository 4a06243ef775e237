"""Models with a default curve for each loan."""
