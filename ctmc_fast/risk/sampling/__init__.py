"""Which scenarios to run, where to run them, and the figures that they give."""
