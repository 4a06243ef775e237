"""Reading a portfolio, and trades that are laid out like it."""

import argparse
from typing import Any

from ..errors import InputError, in_context
from ..io.formats import files
from ..notes import NO_EFFECT, introduced, references_of
from ..portfolio.grouping import grouping_of
from ..portfolio.loan_terms import UNUSABLE
from ..portfolio.positions import Portfolio
from ..text import headline
from . import inputs, options
from .options import given
from .report import Report

_LABELS = ("exposure", "rating", "pd", "obligor", "sector", "reporting_date")
_LOAN_TERMS = (
    "maturity",
    "rate",
    "discount_rate",
    "repayment",
    "stage",
    "undrawn",
    "ccf",
    "days_past_due",
    "original_pd",
)
_AMOUNTS = ("lgd", "recovery", "lgd_std", "duration")


def _read(path: str, arguments: argparse.Namespace, report: Report) -> Portfolio:
    from ..io.readers.portfolios.read import read_portfolio

    flags: dict[str, Any] = given(arguments, *_LABELS, *_AMOUNTS, "values", "percent", "loadings")
    flags |= given(arguments, *_LOAN_TERMS, "as_of", "dayfirst")
    flags |= given(arguments, *options.SPELLING, prefix="portfolio_")
    if arguments.loading_columns is not None:
        inputs.refuse(given(arguments, "loadings"), "--loading-columns is given")
    if hasattr(arguments, "forecasts"):  # A provision has no use for these, so their faults must not stop it.
        flags = {"duration": False, "lgd_std": False} | flags
    with inputs.with_flags(arguments, "portfolio_"):
        source = inputs.source_of(path)
        unused = {name: value for name, value in flags.items() if value is not False and name != "as_of"}
        book = inputs.open_saved(source, (Portfolio,), unused | given(arguments, "loading_columns"))
        if arguments.loadings is None:
            flags["loadings"] = arguments.loading_columns
        else:
            flags["loadings"] = inputs.read_table(arguments.loadings, report)
        if book is None:
            book = read_portfolio(source, **flags)
    has_terms = hasattr(arguments, "forecasts")  # Other commands have no use for them.
    dates_forecasts = getattr(arguments, "forecasts", None) is not None
    kept = [note for note in book.notes if has_terms or note.code != UNUSABLE]
    kept = [
        note for note in kept if not (dates_forecasts and note.code == NO_EFFECT and "as_of=" in references_of(note))
    ]
    book.notes = inputs.about_file(files.name_of(source), kept, arguments, "portfolio_")
    return book


def read_book(arguments: argparse.Namespace, report: Report) -> Portfolio:
    book = _read(arguments.portfolio, arguments, report)
    if arguments.contributions is None:
        inputs.refuse(given(arguments, "measure"), "There is no --contributions")
    else:
        grouping_of(book, arguments.contributions)  # A wrong name is refused before the simulation, not after.
    report.headline.append(headline(book))
    return book


def read_trades(arguments: argparse.Namespace, report: Report) -> Portfolio | None:
    if arguments.incremental is None:
        return None
    try:
        trades = _read(arguments.incremental, arguments, Report())  # The shared files have left their notes.
    except InputError as error:
        raise in_context("In the trades: ", error) from None
    report.notes += [introduced("In the trades: ", note) for note in trades.notes]
    return trades


def _add_loan_terms(group: options.Group) -> None:
    for name in _LOAN_TERMS:
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, type=options.number_or_name, metavar="X", help="a column, or one value for all")
    group.add_argument("--as-of", metavar="DATE", help="of the report, such as 2025-12-31, against which dates are set")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="for dates such as 01/02/2030")


def add_flags(parser: argparse.ArgumentParser, *, loan_terms: bool = False) -> None:
    group = parser.add_argument_group("reading the portfolio (found from the file unless given; none leaves one out)")
    for name in _LABELS:
        flag, title = f"--{name.replace('_', '-')}", name.replace("_", " ")
        group.add_argument(flag, type=options.name_or_none, metavar="COLUMN", help=f"the column of the {title}")
    for name in _AMOUNTS:
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, type=options.number_or_name, metavar="X", help="a column, or one number for all")
    _add_loan_terms(group)
    if loan_terms:
        parser.set_defaults(loading_columns=None, loadings=None, contributions=None)
    else:
        group.add_argument("--loading-columns", type=options.words, metavar="A,B,...", help="each position's loadings")
        group.add_argument(
            "--values", type=options.words, metavar="A,B,...", help="each position's worth in each state"
        )
    group.add_argument("--percent", type=options.words, metavar="A,B,...", help="columns that hold percents")
    options.add_spelling(group, "portfolio-")
