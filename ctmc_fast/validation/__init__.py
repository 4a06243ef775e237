"""Backtests: a model's PDs against the defaults that followed."""
