"""Find each position's row: by its segment and its rating, or by its own PD."""

import numpy as np

from ..base import labels
from ..base.coded import Coded
from ..base.errors import InputError, caution, counted, listing
from ..base.hints import Label
from ..base.layout_lines import FILL_IN, layout_lines
from ..base.notes import NO_EFFECT, Note
from ..base.scales import match_ratings
from ..kernels.base.jit import Array
from .grade_rows import GradeRows, scales_of
from .grouping import grouping_of
from .positions import Portfolio
from .rows import GradeScale, PdRows, RowsWanted, RowTable, rated_in_default
from .segments import CheckedModel


def segment_of_positions(portfolio: Portfolio, column: str, segments: list[Label], notes: list[Note]) -> Array:
    """Each position's place among the `segments`."""
    codes, names = grouping_of(portfolio, column, argument="The column of segments")
    found = [labels.find(name, segments) for name in names]
    if None in found:
        k = found.index(None)
        raise InputError(
            f"Position {np.argmax(codes == k)} has the {column} {labels.tidy(names[k])!r}, which has no chain. "
            f"There are chains for {listing(map(repr, segments), labels.MOST_LISTED)}."
        )
    if empty := [segment for k, segment in enumerate(segments) if k not in found]:
        notes.append(Note(f"No position is in {listing(map(repr, empty))}, so that chain has no effect.", NO_EFFECT))
    return np.array(found)[codes]


def _find_rows(
    ratings: Coded, scale_of: Array | None, scales: tuple[GradeScale, ...], blind: set[int], notes: list[Note]
) -> Array:
    """The `blind` rows had no data."""
    pair_of = ratings.codes if scale_of is None else scale_of * len(ratings.names) + ratings.codes
    row_of_pair = np.zeros(len(scales) * len(ratings.names), np.int64)
    pairs = np.arange(len(row_of_pair)) if scale_of is None else np.unique(pair_of)
    on_scale, rating = np.divmod(pairs, len(ratings.names))
    states = [
        state
        for k, scale in enumerate(scales)
        for state in match_ratings(ratings.names[rating[on_scale == k]].tolist(), scale.chain.states, notes)
    ]
    names = ratings.names[rating].tolist()
    for pair, k, name, state in zip(pairs, on_scale, names, states, strict=True):
        scale = scales[k]
        if state is None or scale.first_row + state in blind:
            whose = "the chain's states" if scale_of is None else f"the states of the chain of {scale.segment!r}"
            fault = f"is not one of {whose}" if state is None else "had no data, so its PD is unknown. The states are"
            unknown = {
                str(labels.tidy(own)): FILL_IN for own, found in zip(names, states, strict=True) if found is None
            }
            raise InputError(
                f"Position {np.argmax(pair_of == pair)} is rated {labels.tidy(name)!r}, which {fault}: "
                f"{listing(scale.chain.states, labels.MOST_LISTED)}. Map it to a grade that the chain covers."
                + layout_lines("portfolio", labels={str(labels.tidy(name)): FILL_IN} | unknown)
            )
        row_of_pair[pair] = scale.first_row + state
    return row_of_pair[pair_of]


def _note_reached_without_data(scale: GradeScale, notes: list[Note]) -> None:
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
        "in default. If that is a grade like any other, leave the ratings out with `rating=False`, or give it a name."
    ) + layout_lines("portfolio", labels={str(name): f"Grade {name}" for name in defaults})
    caution(notes, Note(text, code="rated_default"))
    return np.where(at_odds, 1.0, pd)


def pooled_tables(
    portfolio: Portfolio, models: list[CheckedModel], draws: list[list[CheckedModel]], wanted: RowsWanted
) -> list[list[RowTable]]:
    """By scenario, under the chains of the `models` and then under each draw's; or one table by the own PDs."""
    notes = wanted.notes
    ratings = portfolio._labelling.rating
    if models and ratings is not None:
        notes.extend(note for each in models for chain in each.chains.values() for note in chain.notes)
        if portfolio.pd is not None:
            text = "The portfolio has both ratings and PDs; the ratings were used, since there is a chain."
            notes.append(Note(text, code="ratings_used"))
        scales = scales_of(models[0])
        blind = {one.first_row + i for one in scales for each in models for i in each.chains[one.segment].unobserved}
        column = models[0].column
        scale_of = None if column is None else segment_of_positions(portfolio, column, list(models[0].chains), notes)
        row = _find_rows(ratings, scale_of, scales, blind, notes)
        for scale in scales:
            _note_reached_without_data(scale, notes)
        table = GradeRows(row, scales, migrating=wanted.migrating or wanted.carried, floor=wanted.floor)
        return [[table.under(model) for model in group] for group in (models, *draws)]
    remedy = f"Pass a transition matrix or a fit too, as in `{wanted.example}`."
    if wanted.migrating:
        raise InputError(f"Migration needs a chain, and a rating for each position. {remedy}")
    if portfolio.pd is None:
        raise InputError(f"The portfolio has ratings but no PDs. {remedy}")
    if models:
        notes.append(Note("The portfolio has no ratings, so its PDs were used and the chain was not.", NO_EFFECT))
    rated = rated_in_default(portfolio)
    return [[PdRows(_with_rated_defaults(portfolio.pd, ratings, rated, notes), wanted.floor, is_booked=rated)]]
