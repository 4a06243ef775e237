"""Reading a portfolio, and trades that are laid out like it."""

from typing import Any

import numpy as np

from ..base.errors import InputError, in_context
from ..base.notes import Note, introduced
from ..loans.loan_terms import UNUSABLE
from ..portfolio.grouping import grouping_of
from ..portfolio.positions import Portfolio
from ..risk.packing.holdings import NO_OBLIGOR
from ..risk.packing.trades import held_positions
from . import inputs
from .flags import AS_OF, PORTFOLIO, VALUES
from .given import Given
from .report import Report

# The faults of these columns must not stop a command that has no use for them.
_ONLY_FOR_RISK = ("duration", "lgd_std", "market_value", "payments_a_year")
_ONLY_FOR_STAGING = ("days_past_due", "original_pd", "age", "original_rating")


def _read(path: str, given: Given, report: Report, *, for_provisions: bool) -> Portfolio:
    from ..io.readers.portfolios.read import PORTFOLIO_HAS_NO_DATES, read_portfolio
    from ..io.readers.portfolios.unread_terms import NoteOnStages

    with inputs.with_flags(given, "portfolio_"):
        source = inputs.source_of(path)
        if (book := inputs.open_saved(source, Portfolio)) is None:
            keywords: dict[str, Any] = dict.fromkeys(_ONLY_FOR_RISK if for_provisions else _ONLY_FOR_STAGING, False)
            keywords |= given.take(PORTFOLIO, AS_OF, VALUES, prefix="portfolio_")
            if given.has("loading_columns"):
                keywords["loadings"] = given.loading_columns
            elif given.has("loadings"):
                keywords["loadings"] = inputs.read_table(given.loadings, report)
            book = read_portfolio(source, layout=inputs.layout_for("portfolio", given), **keywords)

    def is_shown(note: Note) -> bool:
        if note.code == UNUSABLE or isinstance(note, NoteOnStages):
            return for_provisions
        return note != PORTFOLIO_HAS_NO_DATES or not given.has("forecasts")  # The date also serves those.

    given.respelt |= {note: None for note in book.notes if not is_shown(note)}
    book.notes = inputs.about_file(source, filter(is_shown, book.notes), given, "portfolio_")
    return book


def read_book(given: Given, report: Report, *, for_provisions: bool = False) -> Portfolio:
    book = _read(given.portfolio, given, report, for_provisions=for_provisions)
    if given.has("contributions"):
        grouping_of(book, given.contributions)  # A wrong name is refused before the simulation, not after.
    return book


def read_trades(book: Portfolio, given: Given, report: Report) -> Portfolio | None:
    if given.incremental is None:
        return None
    try:
        trades = _read(given.incremental, given, Report(), for_provisions=False)  # Shared files have left their notes.
    except InputError as error:
        raise in_context("In the trades: ", error) from None
    report.notes += [introduced("In the trades: ", note) for note in trades.notes]
    held = np.count_nonzero(held_positions(book, trades) != NO_OBLIGOR)
    text = f"Trades on obligors that the portfolio holds: {held:,} of {len(trades):,}."
    report.notes.append(Note(text, code="labels_matched"))
    return trades
