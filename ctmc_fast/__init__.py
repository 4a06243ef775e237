"""Generators of rating migration chains, default probabilities and credit risk charges.

The names listed in `__all__`, with those of `ctmc_fast.plot`, `ctmc_fast.kernels` and `ctmc_fast.autodiff`, are the
public API. Every other module is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .base import checkout  # noqa: F401  It comes first, since it finds the kernels.

# isort: split
from . import autodiff, plot
from .base.errors import ConvergenceWarning, DataWarning, FitWarning, InputError, PrecisionWarning, ResultWarning
from .base.figure import Figure
from .base.interval import Interval
from .base.notes import Note
from .data.default_rates import DefaultRates
from .data.forecasts import Forecasts
from .data.histories import Histories
from .data.transitions import Transitions
from .estimators.adjustments import fit_da, fit_qog, fit_wa
from .estimators.base.fit import Fit
from .estimators.by_name import estimate
from .estimators.calibration import CalibratedChain, calibrate
from .estimators.cycle.fit import fit_cycle
from .estimators.cycle.result import CycleFit
from .estimators.duration import DurationFit, fit_duration
from .estimators.em.batch import BatchFit, fit_em_batch
from .estimators.em.diagnostics import Diagnosis
from .estimators.em.fit import fit_em
from .estimators.em.result import EMFit
from .estimators.mcmc.fit import fit_mcmc
from .estimators.mcmc.result import MCMCFit
from .estimators.momentum.fit import fit_momentum
from .estimators.momentum.result import MomentumFit
from .estimators.regression.fit import fit_regression
from .estimators.regression.result import HazardRatios, RegressionFit
from .estimators.smoothing.fit import SmoothFit, fit_smooth
from .loans.chains import LoanChains
from .loans.default_curves import DefaultCurves
from .loans.lgd_curve import LgdCurve
from .models.chain import MarkovChain
from .models.cycle import CreditCycle
from .models.exponentials import expm, expm_gradient, van_loan
from .models.integrals import expected_statistics
from .models.paths import Paths
from .models.piecewise import PiecewiseChain
from .models.protocol import Chain
from .portfolio.positions import Portfolio
from .portfolio.segments import BySegment
from .provisions.credit_loss import expected_credit_loss
from .provisions.result import CreditLoss
from .provisions.staging import Staging
from .risk.charges import RiskCharges, risk_charges
from .risk.contributions import Contributions
from .risk.losses import Losses
from .risk.simulation import simulate_losses
from .validation.backtest import backtest
from .validation.result import Backtest

if TYPE_CHECKING:
    from .io.readers.default_rates import read_default_rates
    from .io.readers.detection import detect_layout
    from .io.readers.forecasts.read import read_forecasts
    from .io.readers.histories.read import read_histories
    from .io.readers.portfolios.read import read_portfolio
    from .io.readers.transitions.read import read_transitions
    from .io.saved.loading import load

__version__ = "0.4.0"
__all__ = [
    "Backtest",
    "BatchFit",
    "BySegment",
    "CalibratedChain",
    "Chain",
    "Contributions",
    "ConvergenceWarning",
    "CreditCycle",
    "CreditLoss",
    "CycleFit",
    "DataWarning",
    "DefaultCurves",
    "DefaultRates",
    "Diagnosis",
    "DurationFit",
    "EMFit",
    "Figure",
    "Fit",
    "FitWarning",
    "Forecasts",
    "HazardRatios",
    "Histories",
    "InputError",
    "Interval",
    "LgdCurve",
    "LoanChains",
    "Losses",
    "MCMCFit",
    "MarkovChain",
    "MomentumFit",
    "Note",
    "Paths",
    "PiecewiseChain",
    "Portfolio",
    "PrecisionWarning",
    "RegressionFit",
    "ResultWarning",
    "RiskCharges",
    "SmoothFit",
    "Staging",
    "Transitions",
    "autodiff",
    "backtest",
    "calibrate",
    "detect_layout",
    "estimate",
    "expected_credit_loss",
    "expected_statistics",
    "expm",
    "expm_gradient",
    "fit_cycle",
    "fit_da",
    "fit_duration",
    "fit_em",
    "fit_em_batch",
    "fit_mcmc",
    "fit_momentum",
    "fit_qog",
    "fit_regression",
    "fit_smooth",
    "fit_wa",
    "load",
    "plot",
    "read_default_rates",
    "read_forecasts",
    "read_histories",
    "read_portfolio",
    "read_transitions",
    "risk_charges",
    "simulate_losses",
    "van_loan",
]

# The readers load pandas, which the array API does without.
_ON_FIRST_USE = {
    "detect_layout": "readers.detection",
    "load": "saved.loading",
    "read_default_rates": "readers.default_rates",
    "read_forecasts": "readers.forecasts.read",
    "read_histories": "readers.histories.read",
    "read_portfolio": "readers.portfolios.read",
    "read_transitions": "readers.transitions.read",
}


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.

    def __getattr__(name: str) -> Any:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module 'ctmc_fast' has no attribute {name!r}")
        return getattr(importlib.import_module(f".io.{_ON_FIRST_USE[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "kernels", "__version__"]
