"""Generators of rating migration chains, default probabilities and credit risk charges.

The names listed in `__all__`, with those of `ctmc_fast.plot` and `ctmc_fast.kernels`, are the public API. Every other
module is private.
"""

from .chain import MarkovChain
from .errors import InputError, ResultWarning
from .estimators.adjustments import fit_da, fit_qog, fit_wa
from .estimators.batch import BatchFit, fit_em_batch
from .estimators.by_name import estimate
from .estimators.diagnostics import Diagnosis
from .estimators.duration import DurationFit, fit_duration
from .estimators.em import EMFit, fit_em
from .estimators.fit import Fit
from .interval import Interval
from .estimators.mcmc import MCMCFit, fit_mcmc
from .histories import Histories
from .integrals import expected_statistics, van_loan
from .paths import Paths
from .risk.charges import RiskCharges, risk_charges
from .risk.contributions import Contributions
from .risk.losses import Losses
from .risk.measures import Figure
from .risk.portfolio import Portfolio
from .risk.simulation import simulate_losses
from .transitions import Transitions

__version__ = "0.1.0"
