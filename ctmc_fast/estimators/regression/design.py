"""From named covariates to standardised columns, and from parameters to each rate's coefficients."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...base import checks, labels
from ...base.errors import InputError, caution, listing
from ...base.hints import Label
from ...base.notes import Note
from ...data.cleaned_records import CleanedRecords
from ...kernels.base.jit import Array
from ...loans.predictor import Term
from ...loans.splines import knot_names, knots_for, reference_of, splines_at
from ...models.chain import align_frame
from .columns import check_cleaning, levels_of, record_named, values_in

NO_PARAMETER = -1
_FAR_OUT = 10.0  # Standard deviations.
_COLLINEAR = 1e-9  # Of a standardised column's variance: what is left beside the columns before it.
_BYTES_A_CELL = 32.0  # Of the design, with its copies.
_FIRST_FEW = 100  # Observations, which show most columns not to be flags.
_CONSTANT = 1e-13  # Of a column's size: its deviation.


class Design(NamedTuple):
    terms: list[Term]
    levels: dict[str, tuple[str, ...]]  # Of each categorical covariate, the reference first.
    knots: dict[str, Array]  # Of each covariate with a spline.
    centres: Array  # By term: its mean; if it has two values, the commoner; for a knot, 0.
    scales: Array
    ranges: Array  # (terms, 2): the least and the greatest value
    are_flags: Array  # By term: whether it has only two values, as a label has.
    kept: Array  # By term: whether it can be told from the others.
    columns: Array  # (1 + kept terms, observations): ones, and then each standardised
    outliers: list[Note]  # A sentence on each term that has some.

    @property
    def sources(self) -> list[str]:
        """The covariate of each column after the ones."""
        return [term.covariate for term, is_kept in zip(self.terms, self.kept, strict=True) if is_kept]


def _independent(correlations: Array, terms: list[Term], varies: Array, notes: list[Note]) -> Array:
    """Which columns are kept, in order."""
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
            )
        elif correlations[k, k] - slopes @ correlations[kept, k] < _COLLINEAR:
            others = listing(repr(terms[j].name) for j in np.flatnonzero(kept)[np.abs(slopes) > _COLLINEAR**0.5])
            caution(
                notes,
                Note(
                    f"The covariate {term.name!r} is collinear with {others}, which takes its effect; it was left out.",
                    code="covariate_left_out",
                ),
            )
        else:
            kept[k] = True
    return kept


def _outlier(cleaned: CleanedRecords, records: Array, term: Term, standard: Array) -> Note:
    k = np.argmax(np.abs(standard))
    text = (
        f"The covariate {term.name!r} is {abs(standard[k]):.0f} standard deviations from its mean in "
        f"{record_named(cleaned, records[k])}. A few such values can set its effect: check them, or take its logarithm."
    )
    return Note(text, code="outlier")


def _knot_terms(name: str, knots: Array, notes: list[Note]) -> list[Term]:
    names = knot_names(knots)
    reference = names.pop(reference_of(knots))
    text = f"The effect of {name!r} is a spline, set against the value {reference} and flat beyond its outer knots."
    notes.append(Note(text, code="reference_knot"))
    return [Term(name, knot=knot) for knot in names]


def _table(terms: list[Term], values: dict[str, Array], knots: dict[str, Array], count: int) -> Array:
    """Ones, and then a row for each term."""
    table = np.empty((1 + len(terms), count))
    table[0] = 1.0
    for row, term in enumerate(terms, start=1):
        own = values[term.covariate]
        if term.knot is None:
            table[row] = own if term.level is None else own == term.level
        elif row == 1 or terms[row - 2].covariate != term.covariate:
            weights = np.eye(len(knots[term.covariate]) - 1)
            splines_at(knots[term.covariate], weights, own, out=table[row : row + len(weights)])
    return table


def _is_flag(column: Array, low: float, high: float) -> bool:
    return all(((part == low) | (part == high)).all() for part in (column[:_FIRST_FEW], column))


def design_of(
    cleaned: CleanedRecords,
    names: Sequence[str],
    records: Array,
    *,
    categorical: Collection[str],
    splines: Mapping[str, int],
    check_size: Callable[[int], None],
    notes: list[Note],
) -> Design:
    """Each observation has the covariates of the record that it starts from.

    `check_size` is told the number of columns before any is made.
    """
    terms: list[Term] = []
    levels: dict[str, tuple[str, ...]] = {}
    knots = {}
    values = {}
    for name in names:
        check_cleaning(cleaned, name, notes)
        values[name] = values_in(cleaned, name, records, as_labels=name in categorical)
        if values[name].dtype == object and name in splines:
            raise InputError(f"The covariate {name!r} holds labels, so it cannot be in `splines=`.")
        if values[name].dtype == object:
            levels[name] = levels_of(name, values[name], is_declared=name in categorical, notes=notes)
            terms += [Term(name, level) for level in levels[name][1:] or levels[name]]
        elif name in splines:
            knots[name] = knots_for(name, values[name], splines[name])
            terms += _knot_terms(name, knots[name], notes)
        else:
            terms.append(Term(name))
    check_size(1 + len(terms))
    checks.fits_in_memory(_BYTES_A_CELL * len(terms) * len(records), f"{len(terms):,} effects", "Group the labels.")
    table = _table(terms, values, knots, len(records))
    standard = table[1:]
    are_knots = np.array([term.knot is not None for term in terms], dtype=bool)
    ranges = np.zeros((len(terms), 2))
    are_flags = np.zeros(len(terms), dtype=bool)
    for k, (term, column) in enumerate(zip(terms, standard, strict=True)):
        ranges[k] = knots[term.covariate][[0, -1]] if are_knots[k] else (column.min(), column.max())
        are_flags[k] = not are_knots[k] and _is_flag(column, *ranges[k])

    # At a flag's mean, the baseline would take a share of an effect that may be infinite.
    means = standard.mean(axis=1)
    commoner = np.where(means > ranges.mean(axis=1), ranges[:, 1], ranges[:, 0])
    centres = np.select([are_knots, are_flags], [0.0, commoner], means)
    for k in np.flatnonzero(centres).tolist():
        standard[k] -= centres[k]
    covariances = standard @ standard.T / len(records) - np.outer(means - centres, means - centres)
    scales = np.sqrt(np.maximum(covariances.diagonal(), 0.0))
    varies = (scales > _CONSTANT * np.abs(means)) & (ranges[:, 1] > ranges[:, 0])
    scales = np.where(varies, scales, 1.0)
    standard *= 1 / scales[:, None]
    kept = _independent(covariances / np.outer(scales, scales), terms, varies, notes)
    farthest = np.abs(ranges - means[:, None]).max(axis=1) / scales
    far_out = np.flatnonzero(kept & ~are_flags & ~are_knots & (farthest >= _FAR_OUT))
    return Design(
        terms=terms,
        levels=levels,
        knots=knots,
        centres=centres,
        scales=scales,
        ranges=ranges,
        are_flags=are_flags,
        kept=kept,
        columns=table if kept.all() else table[np.append(True, kept)],
        outliers=[_outlier(cleaned, records, terms[k], standard[k]) for k in far_out],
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


def without_effects_on(numbers: Array, moves: Array) -> Array:
    """The parameters numbered afresh, with only a baseline for those moves."""
    kept = numbers.copy()
    kept[1:, moves] = NO_PARAMETER
    return np.where(kept == NO_PARAMETER, NO_PARAMETER, np.searchsorted(np.unique(kept[kept >= 0]), kept))
