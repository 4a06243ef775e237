"""The report on rating momentum."""

import argparse
import functools

from .. import plot
from ..base.text import headline
from ..data.histories import Histories
from ..estimators.momentum.fit import fit_momentum
from ..estimators.momentum.result import MomentumFit
from ..models.momentum import MomentumChain
from . import inputs, options
from .describe import by_grade, by_state, horizons_of
from .options import given
from .report import Report, Table

TABLES = "momentum default_probability_calm default_probability_downgraded"
_USUAL_HORIZONS = "1,5,10"
_CAPTION = (
    "A downgrade makes an obligor excited. It is calm again after an upgrade, or when the excitement fades.",
    "Each ratio is an excited obligor's rate of upgrade, downgrade or default over a calm one's; 1 means no momentum.",
    "relaxation: the yearly rate at which excitement fades. Left alone, it lasts 1 / relaxation years on average.",
)
_FACTS = ("log_likelihood", "likelihood_ratio", "p_value", "converged")


def describe_momentum(found: MomentumFit | MomentumChain, arguments: argparse.Namespace, report: Report) -> Report:
    unused = given(arguments, "interval_method") | ({"diagnose": True} if arguments.diagnose else {})
    inputs.refuse(unused, "The model is rating momentum")
    horizons = horizons_of(arguments, _USUAL_HORIZONS)
    report.headline.append(headline(found))
    report.result = found
    if isinstance(found, MomentumFit):
        level = options.level_of(arguments)
        title = f"Excited over calm rates, and how fast excitement fades a year, with {100 * level:g}% intervals"
        report.tables["momentum"] = Table.of_frame(title, found.intervals(level), ".3g").captioned(*_CAPTION)
        report.facts |= {name: getattr(found, name) for name in _FACTS} | {"level": level}
        report.panels = [functools.partial(plot.momentum, found)]
        chain = found.chain
        chains = {
            "_calm": (", with no recent downgrade", found.calm),
            "_downgraded": (", just after a downgrade", found.after_downgrade()),
            "": (", for the usual mix in each grade", chain),
        }
    else:
        unused = given(arguments, "level") | ({"intervals": True} if arguments.intervals else {})
        inputs.refuse(unused, "A saved chain has no data from which to find intervals")
        chain = found
        chains = {"": ("", chain)}

    report.facts |= {"states": chain.states, "default": chain.default, "horizons": horizons}
    if chain.default is not None:
        for suffix, (whose, one) in chains.items():
            chances = one.default_probability(list(horizons.values()))
            report.tables[f"default_probability{suffix}"] = by_grade(
                f"Default probability{whose}", one, horizons, chances
            )
        report.panels.append(functools.partial(plot.default_curves, chain))
    for name, t in horizons.items() if arguments.matrices else ():
        title = f"Transition matrix, {name}{chains[''][0]}"
        report.tables[f"transition_matrix_{name}"] = by_state(title, chain, chain.transition_matrix(t))
    return report


def estimate_momentum(records: Histories, arguments: argparse.Namespace, report: Report) -> Report:
    unused = given(arguments, "method", "calibrate", "cohorts", "start", "until_last_record", "covariates", "changes")
    unused |= given(arguments, "step", "shared", "categorical", "splines", "exact_times")
    inputs.refuse(unused | inputs.estimator_flags(arguments), "The model is rating momentum")
    exact_default = bool(arguments.exact_default)
    snapshots = exact_default or bool(arguments.snapshots)
    fit = fit_momentum(records, snapshots=snapshots, exact_default=exact_default, end=arguments.end)
    report.notes += fit.notes
    return describe_momentum(fit, arguments, report)
