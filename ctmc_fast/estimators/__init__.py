"""Estimators of the generator."""
