"""The asv suite: time and peak memory by size, for tracking across commits."""
