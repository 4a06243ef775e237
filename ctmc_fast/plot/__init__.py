"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

from .cycle import factors, scenario_curves
from .defaults import default_by_grade, default_curves
from .distribution import losses
from .downgrades import momentum
from .effects import hazard_ratios, smooth_effects
from .heat_map import generator
from .provisions import run_off
from .validation import backtest

__all__ = [
    "backtest",
    "default_by_grade",
    "default_curves",
    "factors",
    "generator",
    "hazard_ratios",
    "losses",
    "momentum",
    "run_off",
    "scenario_curves",
    "smooth_effects",
]
