"""Find each position's row: by its segment and its rating, or by its own PD."""

import numpy as np

from ..base import checks, labels
from ..base.coded import Coded
from ..base.errors import DataWarning, InputError, caution, counted, listing
from ..base.notes import NO_EFFECT, Note
from ..kernels.base.jit import Array
from ..loans.curves import LoanCurves
from .grade_rows import GradeRows, Scale, scales_of
from .grouping import grouping_of
from .loan_rows import LoanRows
from .positions import Portfolio, labelling_of
from .rows import PdRows, Rows, rated_in_default
from .segments import BookChains


def _scale_of_positions(portfolio: Portfolio, chains: BookChains, notes: list[Note]) -> Array | None:
    if chains.column is None:
        return None
    codes, names = grouping_of(portfolio, chains.column, argument="The column of segments")
    segments = list(chains.by_segment)
    found = [labels.find(name, segments) for name in names]
    if None in found:
        k = found.index(None)
        raise InputError(
            f"Position {np.argmax(codes == k)} has the {chains.column} {labels.tidy(names[k])!r}, which has no chain. "
            f"There are chains for {listing(map(repr, segments), labels.MOST_LISTED)}."
        )
    if empty := [segment for k, segment in enumerate(segments) if k not in found]:
        notes.append(Note(f"No position is in {listing(map(repr, empty))}, so that chain has no effect.", NO_EFFECT))
    return np.array(found)[codes]


def _find_rows(
    ratings: Coded, scale_of: Array | None, scales: list[Scale], blind: set[int], notes: list[Note]
) -> Array:
    """The `blind` rows had no data."""
    pair_of = ratings.codes if scale_of is None else scale_of * len(ratings.names) + ratings.codes
    row_of_pair = np.zeros(len(scales) * len(ratings.names), np.int64)
    for pair in range(len(row_of_pair)) if scale_of is None else np.unique(pair_of).tolist():
        scale, name = scales[pair // len(ratings.names)], ratings.names[pair % len(ratings.names)]
        state = labels.match_grade(name, scale.chain.states, notes)
        if state is None or scale.first_row + state in blind:
            whose = "the chain's states" if scale_of is None else f"the states of the chain of {scale.segment!r}"
            fault = f"is not one of {whose}" if state is None else "had no data, so its PD is unknown. The states are"
            raise InputError(
                f"Position {np.argmax(pair_of == pair)} is rated {labels.tidy(name)!r}, which {fault}: "
                f"{listing(scale.chain.states, labels.MOST_LISTED)}. Map it to a grade that the chain covers."
            )
        row_of_pair[pair] = scale.first_row + state
    return row_of_pair[pair_of]


def _note_reached_without_data(scale: Scale, notes: list[Note]) -> None:
    chain = scale.chain
    if not chain.unobserved:
        return
    arrivals = chain.matrices(np.array([chain.only_length or 1.0]))[0].sum(axis=0)
    if reached := [scale.name_of(chain.states[i]) for i in chain.unobserved if arrivals[i] > 1]:
        text = f"There were no data for {listing(reached)}: obligors who reach them never default."
        notes.append(Note(text, code="grades_without_data"))


def _with_rated_defaults(pd: Array, ratings: Coded | None, rated: Array, notes: list[Note]) -> Array:
    """A position that is `rated` as in default has a PD of 1, whatever its own column says."""
    at_odds = rated & (pd < 1)
    if ratings is None or not at_odds.any():
        return pd
    defaults = labels.defaults_among([labels.tidy(name) for name in ratings.names])
    text = (
        f"Rated {listing(defaults)}, but with a PD below 1: {counted(at_odds.sum(), 'position')}. Each was taken to be "
        "in default. If that is a grade like any other, leave the ratings out with `rating=False`."
    )
    caution(notes, Note(text, code="rated_default"), DataWarning)
    return np.where(at_odds, 1.0, pd)


def rows_of(
    portfolio: Portfolio,
    chains: list[BookChains] | LoanCurves,
    notes: list[Note],
    *,
    example: str,
    migrating: bool = False,
    pd_floor: float | None = None,
) -> Rows:
    """The table under the first of some `chains` of one layout, or by the positions' own PDs if there are none.

    `example` is a call that passes a chain, for the error if one is needed.
    """
    rule = "a share below 1, such as 0.0003"
    floor = 0.0 if pd_floor is None else checks.number(pd_floor, "pd_floor", checks.JUST_BELOW_ZERO, 1.0, rule)
    if isinstance(chains, LoanCurves):
        if migrating:
            raise InputError("A curve for each loan serves for losses from default alone, and not for migration.")
        return LoanRows(portfolio, chains, floor, notes)
    ratings = labelling_of(portfolio).rating
    if chains and ratings is not None:
        notes.extend(note for each in chains for chain in each.by_segment.values() for note in chain.notes)
        if portfolio.pd is not None:
            text = "The portfolio has both ratings and PDs; the ratings were used, since there is a chain."
            notes.append(Note(text, code="ratings_used"))
        scales = scales_of(chains[0])
        blind = {
            one.first_row + i for one in scales for each in chains for i in each.by_segment[one.segment].unobserved
        }
        row = _find_rows(ratings, _scale_of_positions(portfolio, chains[0], notes), scales, blind, notes)
        for scale in scales:
            _note_reached_without_data(scale, notes)
        return GradeRows(row, scales, migrating=migrating, floor=floor)
    remedy = f"Pass a transition matrix or a fit too, as in `{example}`."
    if migrating:
        raise InputError(f"Migration needs a chain, and a rating for each position. {remedy}")
    if portfolio.pd is None:
        raise InputError(f"The portfolio has ratings but no PDs. {remedy}")
    if chains:
        notes.append(Note("The portfolio has no ratings, so its PDs were used and the chain was not.", NO_EFFECT))
    rated = rated_in_default(portfolio)
    return PdRows(_with_rated_defaults(portfolio.pd, ratings, rated, notes), floor, rated_as_default=rated)
