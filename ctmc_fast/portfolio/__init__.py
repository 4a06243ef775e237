"""Positions, the table of rows through which they meet a model, and checks for figures that would mislead."""
