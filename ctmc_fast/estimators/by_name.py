"""Any estimator by name."""

import inspect
import re
from collections.abc import Callable
from typing import Any

from .. import checks
from ..errors import InputError, listing
from .adjustments import fit_da, fit_qog, fit_wa
from .duration import fit_duration
from .em import fit_em
from .fit import Fit
from .mcmc import fit_mcmc

METHODS: dict[str, tuple[Callable[..., Fit], dict[str, str]]] = {
    "em": (fit_em, {}),
    "da": (fit_da, {}),
    "wa": (fit_wa, {}),
    "qog": (fit_qog, {}),
    "duration": (fit_duration, {}),
    "mcmc": (fit_mcmc, {}),
    "bs05": (fit_mcmc, {"sampler": "rejection"}),
    "bs09": (fit_mcmc, {"sampler": "metropolis"}),
    "mode": (fit_mcmc, {"summary": "mode"}),
}
_ALIASES = {"qo": "qog", "gs": "mcmc", "gibbs": "mcmc", "inamura": "mode"}


def method_name(method: Any) -> str:
    name = re.sub(r"^mcmc(?=.)", "", re.sub(r"[-_ ]", "", method.lower())) if isinstance(method, str) else ""
    name = _ALIASES.get(name, name)
    return name if name in METHODS else checks.choice(method, "method", METHODS)


def estimate(data: Any, method: str = "em", **options: Any) -> Fit:
    """Fit by the named method, in any letter case; `options` go to its function.

    The names are ``em``, ``da``, ``wa``, ``qog``, ``duration`` and ``mcmc``; the paper's ``MCMC BS05``, ``MCMC BS09``
    and ``MCMC Mode``, with or without the prefix; and ctmcd's ``QO`` and ``GS``.
    """
    function, settings = METHODS[method_name(method)]
    known = list(inspect.signature(function).parameters)[1:]
    if unknown := [option for option in options if option not in known]:
        raise InputError(
            f"method={method!r} does not take {listing(unknown)}; it takes {listing(known, 20) or 'no options'}."
        )
    return function(data, **settings | options)
