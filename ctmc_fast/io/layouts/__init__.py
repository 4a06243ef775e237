"""Layouts, in which a user declares what a file's cells mean."""
