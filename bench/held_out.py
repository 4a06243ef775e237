"""Models against years that they have not seen: ``python -m bench.held_out YEARLY [YEARLY ...]``.

Each file has a matrix of counts for each year. With ``--speed``, a backtest of a million records is timed instead.
"""

import argparse
import timeit
import warnings

import numpy as np

import ctmc_fast as cf

from .suite import cases, loan_book
from .tables import duration, markdown

_PANEL_LOANS = 21_200  # They make a million records.


def _left_out(data, fit):
    """The p-value of each year's defaults, under the fit to all the others."""
    counts, p_values = data.counts, []
    for year, own in enumerate(counts):
        model = fit(cf.Transitions(np.delete(counts, year, axis=0), states=data.states))
        p_values.append(cf.backtest(model, cf.Transitions(own, states=data.states)).by_period().p_value.item())
    return np.array(p_values)


def _with_one_correlation(data):
    """That of migration, which a fit to all the moves comes close to."""
    fit = cf.fit_cycle(data)
    return cf.CreditCycle(fit.cycle.to_frame(), fit.migration_correlation)


def _years(paths):
    models = {
        "`fit_em`": cf.fit_em,
        "A cycle with migration's correlation": _with_one_correlation,
        "`fit_cycle`": cf.fit_cycle,
    }
    rows = []
    for path in paths:
        data = cf.read_transitions(path)
        for name, fit in models.items():
            p = _left_out(data, fit)
            rows.append([path, name, len(p), np.sum(np.abs(p - 0.5) > 0.475), np.sum(p < 0.002), np.sum(p > 0.998)])
    titles = ["File", "Model", "Years", "Outside the 95% band", "Above the 99.8th percentile", "Below the 0.2nd"]
    return markdown(titles, [list(map(str, row)) for row in rows])


def _speed():
    histories = cases.loan_histories(loan_book.panel(_PANEL_LOANS))
    fits = {
        "Logits": lambda: cf.fit_regression(
            histories, cases.LOAN_COVARIATES, step=1 / 12, splines={"age": 5}, workers=1
        ),
        "EM on snapshots": lambda: cf.fit_em(histories.snapshots()),
        "Duration": lambda: cf.fit_duration(histories),
    }
    rows = []
    for name, fit in fits.items():
        model = fit()
        works = fit, lambda model=model: cf.backtest(model, histories)
        rows.append([name, *(duration(min(timeit.repeat(work, number=1, repeat=5))) for work in works)])
    return markdown([f"{len(histories):,} records", "Fit", "Backtest"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", metavar="YEARLY")
    parser.add_argument("--speed", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", cf.ResultWarning)
    print(_speed() if given.speed else _years(given.paths))
