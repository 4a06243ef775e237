"""The report on rating momentum."""

import functools

from .. import plot
from ..base.text import headline
from ..data.histories import Histories
from ..estimators.momentum.fit import fit_momentum
from ..estimators.momentum.result import MomentumFit
from ..models.momentum import MomentumChain
from .describe import by_grade, by_state, horizons_of
from .flags import INTERVALS, MATRICES, SNAPSHOTS
from .given import Given
from .report import Report, Table

_USUAL_HORIZONS = "1,5,10"
_CAPTION = (
    "A downgrade makes an obligor excited. It is calm again after an upgrade, or when the excitement fades.",
    "Each ratio is an excited obligor's rate of upgrade, downgrade or default over a calm one's; 1 means no momentum.",
    "relaxation: the yearly rate at which excitement fades. Left alone, it lasts 1 / relaxation years on average.",
)
_FACTS = ("log_likelihood", "likelihood_ratio", "p_value", "converged")


def describe_momentum(found: MomentumFit | MomentumChain, given: Given, report: Report) -> Report:
    horizons = horizons_of(given, _USUAL_HORIZONS)
    report.headline.append(headline(found))
    report.result = found
    if isinstance(found, MomentumFit):
        given.take(INTERVALS)  # This report always has them.
        level = given.confidence()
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
    for name, t in horizons.items() if given.matrices else ():
        title = f"Transition matrix, {name}{chains[''][0]}"
        report.tables[f"transition_matrix_{name}"] = by_state(title, chain, chain.transition_matrix(t))
    return report


def estimate_momentum(records: Histories, given: Given, report: Report) -> Report:
    snapshots = bool(given.take(SNAPSHOTS))
    keywords = given.take("exact_default", "end")
    given.take(INTERVALS, MATRICES)  # These wait for the report.
    given.refuse_unused()
    fit = fit_momentum(records, snapshots=snapshots, **keywords)
    report.notes += fit.notes
    return describe_momentum(fit, given, report)
