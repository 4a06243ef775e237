"""Put states in order from best to worst: by a known scale if there is one, and otherwise by their risk."""

import re
from collections.abc import Sequence

import numpy as np

from ..base.errors import caution, listing
from ..base.hints import Label
from ..base.labels import MOST_LISTED, defaults_among, fold, is_default, is_exit, on_agency_scale, rank
from ..base.notes import Note
from ..kernels.base.jit import Array

ORDER_GUESSED = "order_guessed"  # The code of a note that the order rests on the data alone.
_GUESS = "The states are on no known scale; they were ordered"
_SHORT_CODE = r"[a-z]{1,3}[-+\d]?"
_UP_TO_DATE = r"c|curr?(ent)?|performing|ontime|uptodate|nodue|regular|good|clean"
_STEPS = 3  # Periods over which risk is compared, so that a grade with no default of its own has some.


def sort_by_scale(labels: Sequence[Label]) -> list[Label]:
    return sorted(labels, key=lambda label: rank(label) or 0)


def _natural(label: Label) -> list[tuple[float, str]]:
    return [(float(digits or -1), text) for digits, text in re.findall(r"(\d+(?:\.\d+)?)|(\D+)", fold(label))]


def mend_order(labels: Sequence[Label]) -> list[Label]:
    """Labels as they came, unless they are an agency's, or numbered grades that are shuffled or start with default."""
    if on_agency_scale(labels):
        return sort_by_scale(labels)
    grades = [label for label in labels if not is_default(label)]
    defaults = [label for label in labels if is_default(label)]
    stems = {re.sub(r"\d+$", "#", fold(label)) for label in grades}
    if len(stems) != 1 or not stems.pop().endswith("#"):
        return list(labels)
    ascending = sorted(grades, key=_natural)
    if grades not in (ascending, ascending[::-1]):
        return ascending + defaults
    if is_default(labels[0]) and grades != ascending:
        return list(labels[::-1])
    return list(labels)


def _off_the_scale(labels: Sequence[Label], notes: list[Note]) -> list[Label] | None:
    """An agency's grades with a few strays among them, or several agencies' grades."""
    graded = [label for label in labels if rank(label) is not None]
    is_mixed = len(graded) > len(set(map(rank, graded))) and any(fold(label)[:2] == "ba" for label in graded)
    lettered = "e" in map(fold, labels)
    if not is_mixed and (2 * len(graded) <= len(labels) or not on_agency_scale(graded) or lettered):
        return None
    if is_mixed:
        caution(
            notes,
            Note(
                "The ratings mix the scales of several agencies, and each became a state. Map them to one scale.",
                code="mixed_scales",
            ),
        )
    defaults = defaults_among(labels)
    strays = [label for label in labels if rank(label) is None]
    if unknown := [label for label in strays if label not in defaults]:
        caution(
            notes,
            Note(
                "These ratings are not on the scale of the others, and were made states after the worst grade: "
                f"{listing(map(repr, unknown))}. Correct them, or pass `states=` in your own order.",
                code="off_the_scale",
            ),
        )
    return sorted([*sort_by_scale(graded), *strays], key=defaults.__contains__)


def _by_spelling(grades: Sequence[Label]) -> list[Label] | None:
    """Letters, one word with a number, or buckets of days after the one that is up to date."""
    texts = [fold(label) for label in grades]
    stems = {re.sub(r"[\d.]+", "#", text) for text in texts}
    are_codes = all(re.fullmatch(r"[a-z][-+\d]?|(.)\1+[-+]?|\d+", text) for text in texts)
    if len(stems) == 1 or are_codes:
        return sorted(grades, key=_natural)
    days = [re.search(r"\d+", text) for text in texts]
    if all(found or re.fullmatch(_UP_TO_DATE, text) for found, text in zip(days, texts, strict=True)):
        numbers = [int(found[0]) if found else -1 for found in days]
        if len(set(numbers)) == len(numbers):
            return [grades[k] for k in np.argsort(numbers)]
    return None


def by_scale(labels: Sequence[Label], notes: list[Note]) -> list[Label] | None:
    """Order labels that came in no order, if their spelling tells how. Default comes last."""
    defaults = defaults_among(labels)
    grades = [label for label in labels if label not in defaults]
    if on_agency_scale(labels):
        return sort_by_scale(labels)
    if (mended := _off_the_scale(labels, notes)) is not None:
        return mended
    ordered = _by_spelling(grades)
    if ordered is None:
        return None
    if len(grades) > 1 and not all(fold(label).isdecimal() for label in grades):
        notes.append(
            Note(
                f"{_GUESS} {listing(ordered + defaults, MOST_LISTED)}. Pass `states=` to change that.",
                code="order_by_spelling",
            )
        )
    return ordered + defaults


def risk_of(labels: Sequence[Label], moves: Array) -> Array:
    """Each state's chance of default within a few periods or, with no name for default, of being absorbed."""
    totals = moves.sum(axis=1, keepdims=True)
    shares = np.where(totals > 0, moves / np.where(totals > 0, totals, 1.0), np.eye(len(moves)))
    defaults = defaults_among(labels)
    ends = np.array([label in defaults for label in labels]) if defaults else np.diagonal(shares) == 1
    shares[ends] = np.eye(len(moves))[ends]
    return np.where(ends, np.inf, np.linalg.matrix_power(shares, _STEPS) @ ends)


def by_risk(labels: Sequence[Label], moves: Array, notes: list[Note]) -> list[Label]:
    """Order labels by the `moves` among them. Ties keep the order that they came in."""
    risks = risk_of(labels, moves)
    ordered = [labels[k] for k in np.argsort(risks, kind="stable")]
    finite = risks[np.isfinite(risks)]
    reason = "by their chance of default" if finite.any() else "as they first appear"
    note = Note(f"{_GUESS} {listing(ordered, MOST_LISTED)}, {reason}. Pass `states=` to change that.", ORDER_GUESSED)
    if len(set(finite.tolist())) < len(finite):
        caution(notes, note)
    else:
        notes.append(note)
    return ordered


def is_alphabetical(labels: Sequence[Label]) -> bool:
    """Whether words stand as a pivot table would sort them, which says nothing of their order."""
    defaults = defaults_among(labels)
    grades = [label for label in labels if label not in defaults]
    texts = [str(label).casefold() for label in labels]
    is_sorted = texts == sorted(texts) or list(map(str, labels)) == sorted(map(str, labels))
    codes = [label for label in grades if rank(label) is not None or re.fullmatch(_SHORT_CODE, fold(label))]
    return is_sorted and len(grades) > 1 and 2 * len(codes) <= len(grades)


def doubt_of(what: str, states: Sequence[Label], *, is_guess: bool) -> Note | None:
    """For a method that depends on the order of the states: a note if that was guessed, or is not their agency's."""
    defaults = defaults_among(states)
    grades = [state for state in states if state not in defaults and not is_exit(state)]
    if on_agency_scale(grades) and grades != sort_by_scale(grades):
        return Note(
            f"{what} depends on the order of the states, and these do not run from best to worst: "
            f"{listing(states, MOST_LISTED)}. Put them in that order, or pass a labelled DataFrame, which is sorted.",
            code="states_out_of_order",
        )
    if not is_guess:
        return None
    return Note(
        f"{what} depends on the order of the states, which was guessed: {listing(states, MOST_LISTED)}. "
        "To confirm or change it, pass `states=` when the data are read.",
        code="relies_on_guessed_order",
    )


def warn_of_doubt(what: str, states: Sequence[Label], *, is_guess: bool, notes: list[Note]) -> None:
    if doubt := doubt_of(what, states, is_guess=is_guess):
        caution(notes, doubt)
