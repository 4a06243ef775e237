"""Match a rating on one agency's scale with a state on another's, or on a coarser one."""

import re
from collections.abc import Sequence

from . import labels
from .errors import listing
from .hints import Label
from .notes import Note

_LETTERS = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "CC", "C")
_SIGNS = ("+", "", "-")
_NOTCHES = len(_SIGNS)
_FIRST_C = _LETTERS.index("CCC")
_NOTCHED = r"[a-z]+([-+123]|\(high\)|\(low\))"
_MOODYS, _STANDARD = r"(aa|a|baa|ba|b|caa)[123]|baa|ba|caa|ca", r"(aa|a|bbb|bb|b|ccc)[-+]|bbb|bb|ccc|cc"


def _spelt_as(pattern: str, label: Label) -> bool:
    return re.fullmatch(pattern, labels.fold(labels.bare(label))) is not None


def _place(label: Label) -> tuple[int, int] | None:
    """Its letters' place, and its notch; None for default and for a label on no agency's scale."""
    rank = labels.rank(label)
    return None if rank is None or rank >= _NOTCHES * len(_LETTERS) else divmod(rank, _NOTCHES)


def on_one_scale(ratings: list[Label]) -> list[Label]:
    """Where Moody's ratings are mixed with those of S&P or Fitch, all are spelt as the latter."""
    has_moodys = any(_spelt_as(_MOODYS, label) and labels.fold(label)[1].isalpha() for label in ratings)
    if not (has_moodys and any(_spelt_as(_STANDARD, label) for label in ratings)):
        return ratings
    places = [_place(label) if _spelt_as(f"{_MOODYS}|aaa|aa", label) else None for label in ratings]
    return [_LETTERS[place[0]] + _SIGNS[place[1]] if place else old for old, place in zip(ratings, places, strict=True)]


def _on_scale(label: Label, states: Sequence[Label]) -> int | None:
    """Its own notch, else its letters' only state, else the one that pools the grades from CCC down."""
    places = {i: place for i, state in enumerate(states) if (place := _place(state))}
    own = _place(label)
    if own is None or not labels.on_agency_scale([states[i] for i in places]):
        return None
    alike = [i for i, place in places.items() if place[0] == own[0]]
    if len(alike) == 1 and not _spelt_as(_NOTCHED, states[alike[0]]):
        return alike[0]
    if alike:  # Moody's letters with no number are coarser than notches, and say too little.
        is_coarse = _spelt_as("baa|ba|caa", label)
        return next((i for i in alike if places[i] == own and not is_coarse), None)
    lowest = sorted((i for i, place in places.items() if place[0] >= _FIRST_C), key=places.__getitem__)
    if own[0] < _FIRST_C or not lowest or _spelt_as(_NOTCHED, states[lowest[-1]]):
        return None
    return lowest[-1] if len(lowest) == 1 or places[lowest[-1]] < own else None


def match_ratings(ratings: Sequence[object], states: Sequence[Label], notes: list[Note]) -> list[int | None]:
    """As `labels.match_grade` for each, and then across scales, with one note for all of those."""
    found = [labels.match_grade(rating, states, notes) for rating in ratings]
    moved = []
    for k, rating in enumerate(map(labels.tidy, ratings)):
        if found[k] is None and (state := _on_scale(rating, states)) is not None:
            found[k] = state
            moved.append(f"{rating} with {states[state]}")
    if moved:
        text = f"Ratings on another or a finer scale were matched: {listing(moved, labels.MOST_LISTED)}."
        notes.append(Note(text, code="labels_matched"))
    return found
