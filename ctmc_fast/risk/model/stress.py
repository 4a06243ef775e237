"""A stress, which fixes some factors' values over the horizon.

The kernel draws independent *drivers* Z, and the factors are ``R Z``, where R is the root of their correlation. Fixing
some factors therefore fixes Z along a few directions. It stays free along all others, so the remaining factors follow
their distribution given the fixed ones.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...base import checks, labels
from ...base.errors import DataWarning, HeldNotes, InputError, listing
from ...base.hints import Label
from ...base.notes import Note
from ...kernels.base.jit import Array
from ...portfolio.positions import Portfolio
from .options import Stress

_FARTHEST = 40.0  # Standard deviations.
_UNHEARD_OF = 6.0
_DEPENDENT = 1e-6  # A singular value, up to which fixed factors are one and the same.


class Fixed(NamedTuple):
    directions: Array  # (fixed, drivers), orthonormal
    values: Array


def factor_names(portfolio: Portfolio) -> tuple[Label, ...]:
    """Their numbers, if they have no names."""
    count = 1 if portfolio.loadings is None else portfolio.loadings.shape[1]
    return portfolio._labelling.factor_names or tuple(range(count))


def _values_by_place(given: Stress, names: tuple[Label, ...]) -> dict[int, float]:
    if not (isinstance(given, Mapping) or hasattr(given, "keys")):
        raise InputError(f"given must map a factor to its value, as in {{{names[0]!r}: -2.33}}.")
    values: dict[int, float] = {}
    for name, value in dict(given).items():  # type: ignore[arg-type]
        (label,) = labels.numbered([labels.tidy(name)])
        place = labels.find(label, names)
        if place is None and isinstance(label, int) and 0 <= label < len(names):
            place = label if all(isinstance(one, str) for one in names) else None
        if place is None:
            raise InputError(f"`given=` names the factor {name!r}, but the factors are {listing(names, 30)}.")
        if place in values:
            raise InputError(f"`given=` names the factor {names[place]!r} twice.")
        rule = "a number of standard deviations, such as -2.33"
        values[place] = checks.number(value, f"The given value of {name!r}", -_FARTHEST, _FARTHEST, rule)
    return values


def fixed_drivers(
    given: Stress | None, portfolio: Portfolio, root: Array | None, drivers: int, held_notes: HeldNotes
) -> Fixed:
    """Any driver after the factors, which sets a t copula's scale, stays free."""
    names = factor_names(portfolio)
    by_place = {} if given is None else _values_by_place(given, names)
    if not by_place:
        return Fixed(np.empty((0, drivers)), np.empty(0))
    values = np.array(list(by_place.values()))
    left, singular, directions = np.linalg.svd((np.eye(len(names)) if root is None else root)[list(by_place)], False)
    kept = singular > _DEPENDENT**0.5
    along = left.T @ values
    if np.abs(along[~kept]).max(initial=0.0) > _DEPENDENT**0.5:
        raise InputError("The given values contradict each other, since those factors are perfectly correlated.")
    fixed = along[kept] / singular[kept]

    stated = listing((f"{names[place]} at {value:g}" for place, value in by_place.items()), 30)
    text = f"Every figure is conditional on a stress, which fixes the factor {stated}. A negative value is a bad time."
    held_notes.note(Note(text, code="stressed"))
    if (distance := float(np.linalg.norm(fixed))) > _UNHEARD_OF * np.sqrt(len(fixed)):
        text = f"Under the factors' correlation, the stress lies {distance:.3g} standard deviations out."
        held_notes.caution(Note(text, code="out_of_range"), category=DataWarning)
    return Fixed(np.pad(directions[kept], ((0, 0), (0, drivers - len(names)))), fixed)
