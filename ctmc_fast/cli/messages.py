"""The library's messages refer to Python arguments and functions; on the command line they name flags."""

import re
from collections.abc import Collection

from ..base.notes import Note, respelt
from .flags import SWITCHES

_RENAMED = {"horizon": ("matrix_horizon", "cohorts"), "rng": ("seed",), "every": ("cohorts",)}

_COMMANDS = {
    "CreditCycle(data, 0.05)": "ecl --correlation 0.05",
    "Forecasts.reverting": "--revert",
    "measure='lifetime'": "--staging-measure lifetime",
    "measure='twelve_month'": "--staging-measure twelve_month",
    "MarkovChain": "MATRIX",
    "estimate(data, 'powers')": "--method powers",
    "PiecewiseChain([data], horizon)": "--method powers",  # Saved notes may still say this.
    "read_transitions(path, obligors=...)": "--obligors 250",
    "CreditCycle(fit_smooth(data), correlation)": "ecl --correlation X on a saved fit by --method smooth",
    "cohorts()": "--cohorts",
    "contributions(precision=)": "--parts-precision",
    "diagnose()": "--diagnose",
    "expected_credit_loss(book, chain)": "ctmc-fast ecl MATRIX PORTFOLIO",
    "fit_cycle": "ctmc-fast cycle",
    "fit_em": "--method em",
    "fit_mcmc": "--method mcmc",
    "fit_momentum": "--momentum",
    "fit_smooth": "--method smooth",
    "staging=Staging()": "--staging",
    "read_histories": "ctmc-fast histories",
    "simulate_losses(portfolio, fit.chain)": "ctmc-fast risk MATRIX PORTFOLIO",
}


def _flag(reference: str, options: Collection[str], prefix: str) -> str:
    """A reference that the command has no flag for stays as it is."""
    if reference in _COMMANDS:
        return _COMMANDS[reference]
    name, equals, value = reference.partition("=")
    candidates = (prefix + name if prefix else None, *_RENAMED.get(name, ()), name)
    option = next((one for one in candidates if one in options), None)
    if option is None or not equals:
        return reference
    spelt = option.replace("_", "-")
    if value == "False":
        return f"--no-{spelt}" if option in SWITCHES else f"--{spelt} none"
    if value in ("", "True"):
        return f"--{spelt}"
    bare = value.strip("'")
    return f"--{spelt} {bare if re.fullmatch(r'[A-Za-z0-9_]+', bare) else value}"


def in_flags(note: str, options: Collection[str], prefix: str = "") -> Note:
    """The note with a flag for each of its references, trying the option with `prefix` first."""
    return respelt(note, lambda reference: _flag(reference, options, prefix))
