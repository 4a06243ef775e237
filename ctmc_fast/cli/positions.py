"""Reading a portfolio, and trades that are laid out like it."""

import argparse
from typing import Any

from ..base.errors import InputError, in_context
from ..base.notes import NO_EFFECT, Note, introduced, references_of
from ..base.text import headline
from ..io.formats import files
from ..portfolio.fields import FIELDS, fields_from
from ..portfolio.grouping import grouping_of
from ..portfolio.loan_terms import UNUSABLE
from ..portfolio.positions import Portfolio
from . import inputs, options
from .options import given
from .report import Report


def _help_of(*sources: str) -> dict[str, str]:
    return {name: field.help for name, field in fields_from(*sources).items()}


_LABELS = _help_of("column") | {
    "reporting_date": "reporting dates; if it has several, only the rows of --as-of are read"
}
_AMOUNTS = {"lgd": FIELDS["lgd"].help, "recovery": "the recovery rate, which is 1 minus the LGD"}
_AMOUNTS |= _help_of("column or value")
_LOAN_TERMS = _help_of("term", "optional term")
# The faults of these columns must not stop a command that has no use for them.
_ONLY_FOR_RISK = ("duration", "lgd_std")
_ONLY_FOR_STAGING = ("days_past_due", "original_pd")


def _is_about_provisions(note: Note) -> bool:
    return note.code == UNUSABLE or "stage=" in references_of(note)


def _read(path: str, arguments: argparse.Namespace, report: Report) -> Portfolio:
    from ..io.readers.portfolios.read import read_portfolio

    flags: dict[str, Any] = given(arguments, *_LABELS, *_AMOUNTS, "values", "percent", "loadings")
    flags |= given(arguments, *_LOAN_TERMS, "as_of", "dayfirst")
    flags |= given(arguments, *options.SPELLING, prefix="portfolio_")
    if arguments.loading_columns is not None:
        inputs.refuse(given(arguments, "loadings"), "--loading-columns is given")
    has_terms = hasattr(arguments, "forecasts")  # Other commands have no use for them.
    flags = dict.fromkeys(_ONLY_FOR_RISK if has_terms else _ONLY_FOR_STAGING, False) | flags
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
    dates_forecasts = getattr(arguments, "forecasts", None) is not None
    kept = [note for note in book.notes if has_terms or not _is_about_provisions(note)]
    arguments.respelt |= {note: None for note in book.notes if note not in kept}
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
    is_stressed = getattr(arguments, "given", None) and book.pd is not None and book.values is None
    report.headline.append(headline(book) + (" without the stress" if is_stressed else ""))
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
    for name, meaning in _LOAN_TERMS.items():
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, type=options.number_or_name, metavar="X", help=meaning)
    group.add_argument(
        "--as-of",
        metavar="DATE",
        help="the reporting date, such as 2025-12-31, from which the time to any other date is measured",
    )
    group.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether the day comes before the month in dates such as 01/02/2030",
    )


def add_flags(parser: argparse.ArgumentParser, *, loan_terms: bool = False) -> None:
    group = parser.add_argument_group(
        "reading the portfolio",
        "Columns with usual names, and the file's format, are found without these flags. X is the name of a "
        "column, or one value for every position. Give none as COLUMN or X to ignore a column other than the "
        "exposure.",
    )
    for name, meaning in _LABELS.items():
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, type=options.name_or_none, metavar="COLUMN", help=f"the column of {meaning}")
    for name, meaning in _AMOUNTS.items():
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, type=options.number_or_name, metavar="X", help=meaning)
    _add_loan_terms(group)
    if loan_terms:
        parser.set_defaults(loading_columns=None, loadings=None, contributions=None)
    else:
        group.add_argument(
            "--loading-columns",
            type=options.words,
            metavar="A,B,...",
            help="the columns of each position's loadings on the factors (default: those named loading_...)",
        )
        group.add_argument(
            "--values",
            type=options.words,
            metavar="A,B,...",
            help="the columns of each position's value in each end state, which then set its losses from migration "
            "and default (default: those named like value_AAA to value_D)",
        )
    group.add_argument(
        "--percent", type=options.words, metavar="A,B,...", help="the columns that hold percentages without saying so"
    )
    options.add_spelling(group, "portfolio-", "PORTFOLIO")
