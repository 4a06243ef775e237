"""From named covariates to standardised columns, and from parameters to each rate's coefficients."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import checks, labels
from ...data.cleaned_records import CleanedRecords
from ...errors import DataWarning, InputError, caution, listing
from ...hints import Label
from ...kernels.base.jit import Array
from ...models.chain import align_frame
from ...notes import Note
from .columns import check_cleaning, levels_of, record_named, values_in

NO_PARAMETER = -1
_FAR_OUT = 10.0  # Standard deviations.
_COLLINEAR = 1e-9  # Of a standardised column's variance: what is left beside the columns before it.
_BYTES_A_CELL = 32.0  # Of the design, with its copies.
_CONSTANT = 1e-13  # Of a column's size: its deviation.


class Term(NamedTuple):
    """A column of the design: a covariate's number, or whether it has this level."""

    covariate: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.covariate if self.level is None else f"{self.covariate}={self.level}"


class Design(NamedTuple):
    terms: list[Term]
    levels: dict[str, tuple[str, ...]]  # Of each categorical covariate, the reference first.
    centres: Array  # By term: its mean or, if it has two values, the commoner.
    scales: Array
    ranges: Array  # (terms, 2): the least and the greatest value
    kept: Array  # By term: whether it can be told from the others.
    columns: Array  # (1 + kept terms, observations): ones, and then each standardised
    outliers: list[Note]  # A sentence on each term that has some.


def _independent(standard: Array, terms: list[Term], varies: Array, notes: list[Note]) -> Array:
    """Which columns are kept, in order."""
    correlations = standard @ standard.T / standard.shape[1]
    kept = np.zeros(len(terms), dtype=bool)
    for k, term in enumerate(terms):
        slopes = np.linalg.solve(correlations[np.ix_(kept, kept)], correlations[kept, k])
        if not varies[k]:
            caution(
                notes,
                Note(
                    f"The covariate {term.name!r} is constant, so its effect cannot be estimated; it was left out.",
                    code="covariate_left_out",
                ),
                DataWarning,
            )
        elif correlations[k, k] - slopes @ correlations[kept, k] < _COLLINEAR:
            others = listing(repr(terms[j].name) for j in np.flatnonzero(kept)[np.abs(slopes) > _COLLINEAR**0.5])
            caution(
                notes,
                Note(
                    f"The covariate {term.name!r} is collinear with {others}, which takes its effect; it was left out.",
                    code="covariate_left_out",
                ),
                DataWarning,
            )
        else:
            kept[k] = True
    return kept


def _outlier(cleaned: CleanedRecords, records: Array, term: Term, standard: Array) -> list[Note]:
    k = np.argmax(np.abs(standard))
    if abs(standard[k]) < _FAR_OUT:
        return []
    text = (
        f"The covariate {term.name!r} is {abs(standard[k]):.0f} standard deviations from its mean in "
        f"{record_named(cleaned, records[k])}. A few such values can set its effect: check them, or take its logarithm."
    )
    return [Note(text, code="outlier")]


def design_of(
    cleaned: CleanedRecords,
    names: Sequence[str],
    records: Array,
    *,
    categorical: Collection[str],
    check_size: Callable[[int], None],
    notes: list[Note],
) -> Design:
    """Each observation has the covariates of the record that it starts from.

    `check_size` is told the number of columns before any is made.
    """
    terms: list[Term] = []
    levels: dict[str, tuple[str, ...]] = {}
    values = {}
    for name in names:
        check_cleaning(cleaned, name, notes)
        values[name] = values_in(cleaned, name, records, as_labels=name in categorical)
        if values[name].dtype != object:
            terms.append(Term(name))
            continue
        levels[name] = levels_of(name, values[name], is_declared=name in categorical, notes=notes)
        terms += [Term(name, level) for level in levels[name][1:] or levels[name]]
    check_size(1 + len(terms))
    checks.fits_in_memory(_BYTES_A_CELL * len(terms) * len(records), f"{len(terms):,} effects", "Group the labels.")
    table = np.ones((1 + len(terms), len(records)))
    for column, (name, level) in zip(table[1:], terms, strict=True):
        column[:] = values[name] if level is None else values[name] == level
    standard = table[1:]
    ranges = np.column_stack([standard.min(axis=1), standard.max(axis=1)])
    are_flags = ((standard == ranges[:, :1]) | (standard == ranges[:, 1:])).all(axis=1)
    means, scales = standard.mean(axis=1), standard.std(axis=1)
    varies = scales > _CONSTANT * np.abs(means)
    scales = np.where(varies, scales, 1.0)
    standard -= means[:, None]
    standard /= scales[:, None]
    kept = _independent(standard, terms, varies, notes)
    quantities = np.flatnonzero(kept & ~are_flags)
    outliers = [text for k in quantities for text in _outlier(cleaned, records, terms[k], standard[k])]

    # At a flag's mean, the baseline would take a share of an effect that may be infinite.
    commoner = np.where(means > ranges.mean(axis=1), ranges[:, 1], ranges[:, 0])
    centres = np.where(are_flags, commoner, means)
    standard[are_flags] += ((means - centres) / scales)[are_flags, None]
    return Design(
        terms=terms,
        levels=levels,
        centres=centres,
        scales=scales,
        ranges=ranges,
        kept=kept,
        columns=table if kept.all() else table[np.append(True, kept)],
        outliers=outliers,
    )


def by_direction(states: tuple[Label, ...], default: int | None) -> Array:
    """Group numbers: one for all moves up, one for all moves down, and one for all exits."""
    exits = labels.possible_exits(states, default)
    places = np.where(np.arange(len(states)) == default, len(states), np.arange(len(states)))
    groups = 1 + (places[:, None] < places)
    groups[:, exits] = 3
    return groups


def _groups(given: Any, name: str, states: tuple[Label, ...]) -> Array:
    h = len(states)
    groups = checks.floats(given, name)
    if groups.shape != (h, h):
        raise InputError(f"{name} has shape {groups.shape}; it must be ({h}, {h}), with a group number for each move.")
    checks.require(
        (groups >= 0) & (groups < 1e9) & (groups % 1 == 0), groups, name, "whole numbers, and 0 for no effect"
    )
    return align_frame(given, groups, states, name)[0] if checks.is_frame(given) else groups


def number_parameters(
    covariates: Sequence[str], pairs: Array, shared: Mapping[str, Any], states: tuple[Label, ...]
) -> Array:
    """``(1 + effects, moves)``: which parameter is each move's baseline, and each effect on it."""
    rows = [np.arange(len(pairs))]
    count = len(pairs)
    for name in covariates:
        groups = 1 + np.arange(len(pairs))
        if name in shared:
            groups = _groups(shared[name], f"shared[{name!r}]", states)[pairs[:, 0], pairs[:, 1]]
        distinct = np.unique(groups[groups > 0])
        rows.append(np.where(groups > 0, count + np.searchsorted(distinct, groups), NO_PARAMETER))
        count += len(distinct)
    return np.array(rows)


def values_of(terms: Sequence[Term], levels: Mapping[str, Sequence[str]], given: Any) -> Array:
    """Each term's value, from a user's value of each covariate."""
    names = list(dict.fromkeys(term.covariate for term in terms))
    if not hasattr(given, "keys") or set(map(str, given.keys())) != set(names):
        raise InputError(f"values must map just these covariates to a value each: {listing(map(repr, names), 30)}.")
    values = {str(name): given[name] for name in given.keys()}
    for name, known in levels.items():
        spelt = str(values[name])
        values[name] = spelt if spelt in known else str(labels.tidy(values[name]))
        if values[name] not in known:
            raise InputError(f"The covariate {name!r} is {values[name]!r}, but the records had {listing(known, 30)}.")
    plain = {name: int(value) if isinstance(value, bool) else value for name, value in values.items()}
    numbers = {name: checks.number(plain[name], name, -1e100, 1e100, "finite") for name in names if name not in levels}
    return np.array([numbers[name] if level is None else values[name] == level for name, level in terms], dtype=float)
