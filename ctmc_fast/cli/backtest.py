"""The command that tests a model against the defaults that happened."""

import functools
from typing import get_args

from .. import plot
from ..base.errors import InputError, message_of
from ..base.text import headline
from ..data.histories import Histories
from ..data.transitions import Transitions
from ..estimators.cycle.result import CycleFit
from ..estimators.regression.result import RegressionFit
from ..loans.chains import OwnCurves
from ..models.cycle import CreditCycle
from ..portfolio.positions import Portfolio
from ..validation.backtest import backtest as run_backtest
from . import inputs, models
from .estimation import FOR_ONE_CHAIN
from .flags import RECORDS
from .given import Given
from .messages import in_flags
from .report import Report, Table

_MODELS = (*FOR_ONE_CHAIN, CycleFit, RegressionFit, CreditCycle, *get_args(OwnCurves))
_CAPTION = "p_value: near 0 if there were more defaults than the model expects, and near 1 if there were fewer."
_WHOLE_FROM = 100  # A figure this large is shown with no decimals.


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= _WHOLE_FROM else f"{value:.3g}"


def _date_in(start: str | float | None) -> str | None:
    """Records that count time in numbers have no date."""
    return start if isinstance(start, str) else None


def _read_book(path: str, given: Given) -> Portfolio:
    """The flags that name columns are those of the records, so the book's need their usual names or a layout."""
    from ..io.readers.portfolios.read import read_portfolio

    source = inputs.source_of(path)
    saved = inputs.open_saved(source, Portfolio)
    return read_portfolio(source, layout=inputs.layout_for("portfolio", given)) if saved is None else saved


def backtest(given: Given) -> Report:
    """Test a saved model against the defaults that happened.

    Reads a saved model and observed rating moves, ideally from periods that the model was not fitted to. Reports the
    defaults that its probabilities of default (PDs) predict beside those that happened, by grade and by period, with a
    p-value for each, and says which tests failed. It also gives the area under the ROC curve (AUC) and the Brier score.
    """
    model = inputs.open_saved(inputs.source_of(given.model), *_MODELS)
    if model is None:
        raise InputError(
            f"There is no saved model at {given.model}. Make one with --save in the command fit, histories or cycle."
        )
    data: Transitions | Histories
    book = None if given.portfolio is None else _read_book(given.portfolio, given)
    if given.has("cohorts", "portfolio", "start") or isinstance(model, RegressionFit | OwnCurves):
        data = inputs.read_records(given.data, given)
    else:
        given.refuse_unused(RECORDS)
        data = inputs.read_matrix(given.data, given, Transitions, Histories)
    report = Report()
    if isinstance(model, RegressionFit) and book is not None:
        tested, _ = models.chains_of_regression(model, book, given.but(as_of=_date_in(given.start)), report)
    elif given.has("forecasts", "clocks"):
        raise InputError("--forecasts and --clocks would have no effect without a saved regression and --portfolio.")
    else:
        tested = model
        report.headline.append(headline(model))
    try:
        result = run_backtest(tested, data, horizon=given.cohorts, portfolio=book, start=given.start)
    except InputError as error:  # For records, the backtest's horizon is --cohorts, and not --matrix-horizon.
        flags = {name for name in given.parsed if name != "matrix_horizon" or isinstance(data, Transitions)}
        raise InputError(in_flags(message_of(error), flags)) from None
    report.headline += [headline(data), headline(result)]
    report.result = result
    frames = {
        "by_grade": ("Defaults by grade", result.by_grade()),
        "by_period": ("Defaults by period, with a 95% band", result.by_period()),
    }
    if isinstance(model, RegressionFit) or book is not None:
        frames["by_decile"] = "Defaults by decile of the PD", result.by_decile()
    if given.cells:
        cells = result.to_frame()
        cells.index = [f"{period}: {grade}" for period, grade in cells.index]
        frames["by_period_and_grade"] = "Defaults by period and grade", cells
    report.tables = {name: Table.of_frame(title, frame, _figure) for name, (title, frame) in frames.items()}
    report.tables["by_grade"] = report.tables["by_grade"].captioned(_CAPTION)
    report.findings = result.findings or ["No test failed."]
    report.facts = {name: getattr(result, name) for name in ("auc", "brier", "log_likelihood", "findings")}
    report.notes += result.notes
    report.panels = [functools.partial(plot.backtest, result)]
    return report
