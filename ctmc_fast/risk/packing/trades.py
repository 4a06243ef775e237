"""Trades, prepared as a book *beside* another: on the same paths of the factors, in the same periods.

An obligor's *twin* is the same obligor in the main book. A *deal* is a set of trades that is added to it by itself.
"""

import copy
import dataclasses

import numpy as np

from ...base import labels
from ...base.coded import Coded, factorize, first_places
from ...base.errors import InputError, counted, warn, warn_once
from ...base.hints import ArrayLike
from ...base.notes import Note
from ...kernels.base.jit import Array
from ...portfolio.positions import Portfolio
from ..model.schedule import schedule_beside
from .book import Prepared, prepare
from .holdings import NO_OBLIGOR

_SAME = 1e-7


def held_positions(portfolio: Portfolio, trades: Portfolio) -> Array:
    """For each trade, a position of the book on its obligor."""
    ours, theirs = portfolio._labelling.obligor, trades._labelling.obligor
    if theirs is None:
        return np.full(len(trades), NO_OBLIGOR)
    if ours is None:
        raise InputError(
            "The trades name their obligors, but the portfolio does not, so it is unknown which it holds. "
            "Give the portfolio `obligor=`, or leave it out of trades on new names."
        )
    names = np.concatenate([np.asarray(ours.names, dtype=object), np.asarray(theirs.names, dtype=object)])
    texts = [str(name).strip() for name in names.tolist()]  # A file's numbers may have been read as text.
    codes = Coded.of(texts, "obligor", len(texts)).codes
    position = np.full(len(texts), NO_OBLIGOR)
    position[codes[ours.codes]] = np.arange(len(portfolio))
    return position[codes[len(ours.names) + theirs.codes]]


def _warn_of_near_names(portfolio: Portfolio, trades: Portfolio, held: Array) -> None:
    """A new obligor whose name differs from a held one only in case, spaces or punctuation is likely that one."""
    ours, theirs = portfolio._labelling.obligor, trades._labelling.obligor
    if ours is None or theirs is None or len(ours.names) > labels.MOST_NAMES_COMPARED:
        return
    new = {labels.letters_of(name): name for name in theirs.names[theirs.codes[held == NO_OBLIGOR]].tolist()}
    for name in ours.names.tolist() if new else ():
        if (near := new.get(labels.letters_of(name))) is not None:
            text = f"The trades' {near!r} was taken as a new obligor, and not as the portfolio's {name!r}."
            warn(Note(f"{text} If they are one, spell it one way.", code="similar_labels"))
            return


def _with_loadings(portfolio: Portfolio, trades: Portfolio, held: Array) -> Portfolio:
    """Trades on held obligors may leave their loadings out."""
    factors = 1 if portfolio.loadings is None else portfolio.loadings.shape[1]
    ours, theirs = portfolio._labelling.factor_names, trades._labelling.factor_names
    if trades.loadings is not None:
        if trades.loadings.shape[1] != factors or (ours and theirs and ours != theirs):
            raise InputError(
                f"The trades must load on the portfolio's {counted(factors, 'factor')}, in the same order."
            )
        return trades
    if portfolio.loadings is None:
        return trades
    if (held == NO_OBLIGOR).any():
        raise InputError(
            f"Trade {np.argmax(held == NO_OBLIGOR)} is on a new obligor, so it needs `loadings=` like the portfolio's."
        )
    completed = copy.copy(trades)
    completed.loadings = portfolio.loadings[held]
    completed._labelling = trades._labelling._replace(factor_names=ours)
    return completed


def _check_same_obligors(prepared: Prepared, side: Prepared, held: Array, twins: Array) -> None:
    shared = np.flatnonzero(twins != NO_OBLIGOR)
    trades = side.obligor_order.examples[shared]
    ours, theirs = prepared.thresholds.risk_class[twins[shared]], side.thresholds.risk_class[shared]
    if not len(shared):
        return
    if prepared.expected.shape[1] != side.expected.shape[1]:
        raise InputError(
            f"Trade {trades[0]} is on a held obligor, but has only a PD, and this run carries ratings. Simulate the "
            f"book with the trades instead."
        )
    chances = ~np.isclose(prepared.expected[ours], side.expected[theirs], rtol=_SAME, atol=0).all(axis=1)
    gaps = np.abs(prepared.loadings.on_factors(held[trades]) - side.loadings.on_factors(trades))
    for name, differs in (("segment, rating or PD", chances), ("loadings", (gaps > _SAME).any(axis=1))):
        if differs.any():
            trade = trades[np.argmax(differs)]
            raise InputError(
                f"Trade {trade} and position {held[trade]} are on the same obligor, but differ in {name}. "
                "An obligor's positions move together, so give them the same."
            )


def _apart_by_deal(trades: Portfolio, deals: Array) -> Portfolio:
    """An obligor that several deals name becomes one for each of them, under the same name."""
    obligors = trades._labelling.obligor
    if obligors is None:
        return trades
    deal_codes, _ = factorize(deals, "deals")
    codes, pairs = factorize(deal_codes * len(obligors.names) + obligors.codes, "deals")
    names = obligors.names[obligors.codes[first_places(codes, len(pairs))]]
    apart = copy.copy(trades)
    apart._labelling = trades._labelling._replace(obligor=Coded(codes, names))
    return apart


def prepare_beside(
    prepared: Prepared, trades: Portfolio, liquidity_horizon: ArrayLike | str | None, *, deals: Array | None = None
) -> tuple[Prepared, Array]:
    """The trades as a book on the same paths, and each of its obligors' twin, or `NO_OBLIGOR`.

    `deals` has a code for each trade. Trades with different codes never share an obligor, so several obligors may then
    have the same twin.
    """
    held = held_positions(prepared.portfolio, trades)
    _warn_of_near_names(prepared.portfolio, trades, held)
    if (shorts := (trades.exposure < 0) & (held == NO_OBLIGOR)).any():
        warn(
            Note(
                f"Trade {np.argmax(shorts)} has a negative exposure to an obligor that the portfolio does not hold, "
                "so it is a new short position. To sell a holding, name its obligor in both.",
                code="new_short",
            )
        )
    trades = _with_loadings(prepared.portfolio, trades, held)
    if deals is not None:
        trades = _apart_by_deal(trades, deals)
    options = dataclasses.replace(prepared.options, precision=None, importance_sampling=False, given=None)
    if options.step is not None and liquidity_horizon is not None:
        raise InputError("This run carries ratings from step to step, so the trades can have no `liquidity_horizon=`.")
    given = options.liquidity_horizon if liquidity_horizon is None else liquidity_horizon
    if liquidity_horizon is None and np.asarray(given).ndim and (held == NO_OBLIGOR).any():
        raise InputError("The portfolio has a liquidity horizon for each position, so pass the trades' as well.")
    if options.step is None:
        schedule = schedule_beside(prepared.schedule, trades, options.horizon, given, like=held)
    else:
        schedule = prepared.schedule._replace(tier=np.zeros(len(trades), np.int64))
    side = prepare(prepared.model.for_trades(trades), options, review=False, schedule=schedule)
    if prepared.portfolio.maturity is not None and trades.maturity is None and not options.rollover:
        text = "The trades have no maturities, so they last whole through the horizon. A sale needs the holding's."
        side.held_notes.caution(Note(text, code="no_maturities"))
    warn_once(side.held_notes)
    ours = prepared.timeline
    timeline = side.timeline._replace(
        windows=ours.windows, fixed_directions=ours.fixed_directions, fixed_values=ours.fixed_values, given=ours.given
    )
    side = side._replace(timeline=timeline)

    obligor_order = prepared.obligor_order
    obligor_of = np.empty(len(obligor_order.positions), np.int64)
    obligor_of[obligor_order.positions] = np.repeat(
        np.arange(len(obligor_order.starts) - 1), np.diff(obligor_order.starts)
    )
    examples = held[side.obligor_order.examples]
    twins = np.where(examples == NO_OBLIGOR, NO_OBLIGOR, obligor_of[examples])
    _check_same_obligors(prepared, side, held, twins)
    return side, twins
