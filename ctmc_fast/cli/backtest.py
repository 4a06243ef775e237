"""The command that tests a model against the defaults that happened."""

import argparse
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
from . import inputs, options
from .messages import in_flags
from .options import given
from .report import Report, Table

_MODELS = (*get_args(inputs.Model), CycleFit, RegressionFit, CreditCycle, Transitions, *get_args(OwnCurves))
_CAPTION = "p_value: near 0 if there were more defaults than the model expects, and near 1 if there were fewer."
_WHOLE_FROM = 100  # A figure this large is shown with no decimals.


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= _WHOLE_FROM else f"{value:.3g}"


def _read_book(path: str) -> Portfolio:
    """The flags that name columns are those of the records, so the book's must have their usual names."""
    from ..io.readers.portfolios.read import read_portfolio

    source = inputs.source_of(path)
    saved = inputs.open_saved(source, (Portfolio,), unused={})
    return read_portfolio(source) if saved is None else saved


def backtest(arguments: argparse.Namespace) -> Report:
    """Test a saved model against the defaults that happened.

    Reads a saved model and observed rating moves, ideally from periods that the model was not fitted to. Reports the
    defaults that its probabilities of default (PDs) predict beside those that happened, by grade and by period, with a
    p-value for each, and says which tests failed. It also gives the area under the ROC curve (AUC) and the Brier score.
    """
    model = inputs.open_saved(inputs.source_of(arguments.model), _MODELS, unused={})
    if model is None:
        raise InputError(
            f"There is no saved model at {arguments.model}. Make one with --save in the command fit, histories "
            "or cycle."
        )
    data: Transitions | Histories
    book = None if arguments.portfolio is None else _read_book(arguments.portfolio)
    if not given(arguments, "cohorts", "portfolio", "start") and not isinstance(model, RegressionFit | OwnCurves):
        inputs.refuse(given(arguments, *options.RECORDS), "There is no --cohorts")
        data = inputs.read_matrix(arguments, (Transitions, Histories))
    else:
        data = inputs.read_records_for_matrix(arguments)
    try:
        result = run_backtest(model, data, horizon=arguments.cohorts, portfolio=book, start=arguments.start)
    except InputError as error:  # For records, the backtest's horizon is --cohorts, and not --matrix-horizon.
        flags = {name for name in vars(arguments) if name != "matrix_horizon" or isinstance(data, Transitions)}
        raise InputError(in_flags(message_of(error), flags)) from None
    report = Report(headline=[headline(model), headline(data), headline(result)], result=result)
    frames = {
        "by_grade": ("Defaults by grade", result.by_grade()),
        "by_period": ("Defaults by period, with a 95% band", result.by_period()),
    }
    if isinstance(model, RegressionFit) or book is not None:
        frames["by_decile"] = "Defaults by decile of the PD", result.by_decile()
    if arguments.cells:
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


def add_commands(commands: options.Commands) -> None:
    examples = """
  ctmc-fast backtest fit.json later-years.csv --plot backtest.png
  ctmc-fast backtest cycle.json ratings.csv --cohorts 1"""
    parser = options.add_command(
        commands,
        "backtest",
        backtest,
        examples,
        files="MODEL DATA",
        tables="by_grade by_period by_decile by_period_and_grade",
    )
    parser.add_argument(
        "model", metavar="MODEL", help="a JSON file written by --save in the command fit, histories or cycle"
    )
    parser.add_argument(
        "matrix",
        metavar="DATA",
        help="a file of transition counts for each period; or of rating records, if --cohorts, --portfolio or "
        "--start is given or MODEL is a regression",
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--cohorts",
        type=options.years,
        metavar="T",
        help="read DATA as rating records, and test periods of this length, in years or with a unit, as in 3m "
        "(default: 1 year for a regression or with --portfolio or --start; otherwise DATA holds counts)",
    )
    group.add_argument(
        "--portfolio",
        metavar="FILE",
        help="test only this book's obligors, for one period from --start; MODEL may then hold each loan's own curve",
    )
    group.add_argument(
        "--start",
        type=options.moment,
        metavar="TIME",
        help="the date of the first cohort, and of the portfolio, such as 2020-12-31 (default: the first record)",
    )
    group.add_argument(
        "--cells", action="store_true", help="also give a table with the test of each grade in each period"
    )
    options.add_output(
        parser,
        saved="the backtest",
        plotted="each period's observed and expected defaults",
        as_csv="the table by period and grade",
    )
    options.add_matrix(parser)
    options.add_records(parser.add_argument_group("reading rating records", options.FOUND_IN_THE_FILE))
