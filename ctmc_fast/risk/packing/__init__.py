"""A book, laid out as the kernels take it."""
