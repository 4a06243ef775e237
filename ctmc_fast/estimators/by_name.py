"""Any estimator by name."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Literal, NamedTuple, overload

from ..base import checks
from ..base.errors import InputError, listing
from ..data.histories import Histories
from ..data.transitions import TransitionsLike, as_transitions
from ..models.piecewise import PiecewiseChain, powers_of
from .adjustments import fit_da, fit_qog, fit_wa
from .base.fit import Fit
from .duration import fit_duration
from .em.fit import fit_em
from .mcmc.fit import fit_mcmc
from .smoothing.fit import fit_smooth


class Method(NamedTuple):
    """An estimator, and the options that a name for it implies."""

    function: Callable[..., Fit]
    presets: dict[str, str]


METHODS = {
    "em": Method(fit_em, {}),
    "smooth": Method(fit_smooth, {}),
    "da": Method(fit_da, {}),
    "wa": Method(fit_wa, {}),
    "qog": Method(fit_qog, {}),
    "duration": Method(fit_duration, {}),
    "mcmc": Method(fit_mcmc, {}),
    "bs05": Method(fit_mcmc, {"sampler": "rejection"}),
    "bs09": Method(fit_mcmc, {"sampler": "metropolis"}),
    "mode": Method(fit_mcmc, {"summary": "mode"}),
    "log-mode": Method(fit_mcmc, {"summary": "log-mode"}),
}
_ALIASES = {"qo": "qog", "gs": "mcmc", "gibbs": "mcmc", "inamura": "mode", "logmode": "log-mode"}


def method_name(method: str) -> str:
    if isinstance(method, str):
        name = re.sub(r"[-_ ]", "", method.lower())
        name = re.sub(r"^mcmc(?=.)", "", name)
        name = _ALIASES.get(name, name)
        if name in METHODS:
            return name
    return checks.choice(method, "method", METHODS)


def is_powers(method: object) -> bool:
    """It is the one method that gives no generator, and so is not among the `METHODS`."""
    return isinstance(method, str) and method.lower() == "powers"


@overload
def estimate(data: TransitionsLike, method: Literal["powers"]) -> PiecewiseChain: ...  # type: ignore[overload-overlap]


@overload
def estimate(data: TransitionsLike | Histories, method: str = "em", **options: object) -> Fit: ...


def estimate(data: TransitionsLike | Histories, method: str = "em", **options: object) -> Fit | PiecewiseChain:
    """Estimate a chain with the method of a given name.

    Parameters
    ----------
    data
        `Transitions`, or a matrix of one year's counts or shares. The method `"duration"` takes `Histories` instead.
    method
        The name of the method, in any letter case:

        - `"em"`, `"smooth"`, `"da"`, `"wa"`, `"qog"`, `"duration"` and `"mcmc"` call `fit_em`, `fit_smooth` and
          so on.
        - `"MCMC BS05"`, `"MCMC BS09"` and `"MCMC Mode"` are the names in Smith and dos Reis (2018), and work without
          the prefix too. They call `fit_mcmc` with `sampler="rejection"`, `sampler="metropolis"` and
          `summary="mode"` respectively. That mode is the peak of each rate's density, and is not the paper's.
        - `"log-mode"` calls `fit_mcmc` with `summary="log-mode"`, which is the paper's own MCMC Mode.
        - `"QO"` and `"GS"` are the names that the R package ctmcd has for `"qog"` and `"mcmc"`.
        - `"powers"` fits no generator, and repeats the observed matrix itself. It suits roll rates, and takes no
          options.
    **options
        Keyword arguments for the method's function.

    Returns
    -------
    Fit or PiecewiseChain
        What that function returns, such as an `EMFit` for `"em"`. For `"powers"` it is the chain itself.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> data = cf.read_transitions("examples/sp-2000.csv")
    >>> for method in ("em", "da", "wa", "qog"):
    ...     print(method, f"{cf.estimate(data, method).log_likelihood:.2f}")
    em -3194.25
    da -3194.28
    wa -3194.27
    qog -3194.26
    """
    if is_powers(method):
        if options:
            raise InputError(f"`method={method!r}` does not take {listing(options)}; it takes no options.")
        if isinstance(data, Histories):
            raise InputError("Powers need one matrix, and these are histories. Count their moves with `cohorts()`.")
        return powers_of(as_transitions(data))
    function, presets = METHODS[method_name(method)]
    _, *known = inspect.signature(function).parameters
    unknown = [option for option in options if option not in known]
    if unknown:
        taken = listing(known, most=20) or "no options"
        raise InputError(f"`method={method!r}` does not take {listing(unknown)}; it takes {taken}.")
    return function(data, **presets | options)
