"""The study's tables."""

import itertools

import numpy as np
from scipy import stats

from ..tables import duration, markdown
from .experiments import CHARGES, GENERATORS, GRADES, METHODS, PORTFOLIOS, RISK_OBLIGORS, RIVALS

PDS = [f"PD {grade}" for grade in GRADES]
RISKS = [f"{title} {name}" for title in CHARGES.values() for name in PORTFOLIOS]
_CELL = ["generator", "obligors"]
_CHANCE = 0.01  # Of calling a difference where there is none, in each comparison.


def _number(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _table(frame, show=_number):
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.index]
    columns = [" ".join(map(str, label)) if isinstance(label, tuple) else label for label in frame.columns]
    return markdown(
        [*frame.index.names, *columns],
        ([*label, *map(show, row)] for label, row in zip(labels, frame.to_numpy(), strict=True)),
    )


def distances(trials):
    return trials.pivot_table("distance", _CELL, "method")[list(METHODS)]


def pd_errors(trials):
    """The paper's measure: the relative error of the PD averaged over seeds."""
    means = trials.groupby(["method", *_CELL])[PDS].mean()
    return {method: (means.loc[method] / means.loc["truth"] - 1).abs() for method in METHODS}


def _absolute_errors(trials, columns):
    """By method, cell and seed, against the truth under the same random numbers."""
    figures = trials.set_index(["method", *_CELL, "seed"]).sort_index()[columns]
    return {method: (figures.loc[method] - figures.loc["truth"]).abs() for method in figures.index.unique("method")}


def true_charges(trials):
    return trials.query("method == 'truth' and obligors == @RISK_OBLIGORS").groupby("generator")[RISKS].mean()


def _charge_errors(trials):
    """In percent; in money where the true charge is zero, as in the paper."""
    truth, errors = true_charges(trials), _absolute_errors(trials[trials.obligors == RISK_OBLIGORS], RISKS)
    relative = {method: errors[method].groupby("generator").mean() / (truth / 100).replace(0, 1) for method in METHODS}
    books = list(itertools.product(GENERATORS, PORTFOLIOS))
    rows = [
        [title, method, *(_number(relative[method].loc[generator, f"{title} {name}"]) for generator, name in books)]
        for title, method in itertools.product(CHARGES.values(), METHODS)
    ]
    return markdown(["charge", "method", *map(" ".join, books)], rows)


def _verdicts(contest):
    """Paired t tests of EM's absolute error against each rival's: +1 where EM's is smaller, -1 where larger."""
    errors = _absolute_errors(contest, ["distance", *PDS, *RISKS])
    for rival in RIVALS:
        gains = (errors[rival] - errors["EM"]).groupby(_CELL)
        limit = stats.t.isf(_CHANCE / 2, contest.seed.nunique() - 1) * gains.sem()
        yield rival, (np.sign(gains.mean()) * (gains.mean().abs() > limit)).stack().dropna()


def _contest(contest):
    rows, losses = [], []
    for rival, signs in _verdicts(contest):
        kinds = [signs[signs.index.isin(columns, level=2)] for columns in (["distance"], PDS, RISKS)]
        rows.append([rival, *(" / ".join(str((kind == sign).sum()) for sign in (1, 0, -1)) for kind in kinds)])
        if len(lost := signs.index[signs < 0]):
            losses.append(f"- {rival} beats EM on: {'; '.join(f'{what} ({name}, {n})' for name, n, what in lost)}.\n")
    return markdown(["EM against", "generator", "one-year PDs", "charges"], rows) + "\n" + "".join(losses)


def _intervals(intervals):
    """A rate that is estimated at zero has no interval. That counts as a miss, and has no width."""
    marked = intervals.assign(
        has_interval=intervals.high.notna(),
        holds_truth=(intervals.low <= intervals.truth) & (intervals.truth <= intervals.high),
        width=(intervals.high - intervals.low) / intervals.truth,
    )
    widths = marked.pivot_table("width", "generator", "years", "median")
    shown = [years for years in (1, 2, 5, 10, 20, 50) if years in widths]
    shares = marked.groupby("generator")[["has_interval", "holds_truth"]].mean()
    return _table(widths[shown].rename(columns="width, {}y".format).join(shares))


def summary(trials, contest, curves, intervals):
    largest, errors = trials.obligors.max(), pd_errors(trials)
    by_grade = [[method, *map(_number, errors[method].loc["unstable", largest])] for method in METHODS]
    seconds = trials.pivot_table("seconds", "obligors", "method", "median")[list(METHODS)]
    sections = {
        "Error in the generator (Euclidean norm, mean over seeds)": _table(distances(trials), "{:.4f}".format),
        f"Relative error of the mean one-year PD (unstable, {largest} obligors)": markdown(
            ["method", *GRADES], by_grade
        ),
        "One-year PD on the observed matrix": _table(curves.xs(1.0, level="years")),
        "Charges under the true generators": _table(true_charges(trials).T.rename_axis("charge")),
        "Error in the charges (%, or money where the true charge is 0)": _charge_errors(trials),
        "EM's 95% intervals (median width over the true rate)": _intervals(intervals),
        "Time a fit (median)": _table(seconds, duration),
        "Share of fits that converged": _table(trials.pivot_table("converged", "generator", "method")[list(METHODS)]),
        f"Wins / ties / losses over {contest.seed.nunique()} new seeds (paired t test at {_CHANCE:.0%})": _contest(
            contest
        ),
    }
    return "\n".join(f"## {title}\n\n{table}" for title, table in sections.items())
