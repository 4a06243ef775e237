"""The readers, by kind of file."""
