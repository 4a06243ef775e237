"""The factors' values that a user gives: a stress over the horizon, a path of stress, or whole scenarios.

The kernel draws independent *drivers* Z, and the factors are ``R Z``, where R is the root of their correlation. Fixing
some factors therefore fixes Z along a few directions. It stays free along all others, so the remaining factors follow
their distribution given the fixed ones.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base import checks, labels
from ...base.errors import DataWarning, HeldNotes, InputError, counted, listing
from ...base.hints import Label
from ...base.notes import Note
from ...kernels.base.jit import Array
from ...portfolio.positions import Portfolio
from .options import Stress

_FARTHEST = 40.0  # Standard deviations.
_UNHEARD_OF, _TOO_WIDE = 6.0, 3.0  # For one stress, and for the root mean square of many scenarios.
_TOO_NARROW = 0.5  # For the standard deviation of one factor's scenarios.
_FEWEST_SCENARIOS = 50  # A shorter list may have been meant for a path of stress.
_SHAPES = "Give each factor one number, one for each step, one for each scenario, or a row of steps for each scenario."
_DEPENDENT = 1e-6  # A singular value, up to which fixed factors are one and the same.


class Fixed(NamedTuple):
    """As in the kernel's `Timeline`."""

    directions: Array  # (fixed, drivers), orthonormal
    values: Array
    given: Array


def factor_names(portfolio: Portfolio) -> tuple[Label, ...]:
    """Their numbers, if they have no names."""
    count = 1 if portfolio.loadings is None else portfolio.loadings.shape[1]
    return portfolio._labelling.factor_names or tuple(range(count))


def _items(given: Any) -> list[tuple[Any, Array]]:
    if not hasattr(given, "keys"):
        raise InputError("given must map a factor's name or number to its value, as in {0: -2.33}.")
    items = [(name, checks.floats(given[name], f"The given value of {name!r}")) for name in given.keys()]
    for name, values in items:
        rule = "a number of standard deviations, such as -2.33"
        may_be_path = values.ndim == 1 and len(values) > 1  # Its gaps are checked once that is known.
        stated = np.where(np.isnan(values), 0.0, values) if may_be_path else values
        checks.within(stated, f"The given value of {name!r}", -_FARTHEST, _FARTHEST, rule)
        if values.ndim > 2 or not values.size:
            raise InputError(f"In given, {name!r} has shape {values.shape}. {_SHAPES}")
    return items


def has_several_values(given: Stress | None) -> bool:
    return given is not None and any(values.ndim for _, values in _items(given))


def scenarios_given(given: Stress | None, *, steps: int, scenarios: int | None) -> int | None:
    """Their number, if each has its own values. A value for each of the `steps` is one path for all."""
    arrays = [values for _, values in ([] if given is None else _items(given)) if values.ndim]
    counts = {len(values) for values in arrays if not _is_path(values, steps, scenarios)}
    if len(counts) > 1 or (counts and scenarios not in (None, *counts)):
        wanted = "" if scenarios is None else f", and `scenarios=` is {scenarios:,}"
        raise InputError(
            f"`given=` has values for {listing(f'{n:,}' for n in sorted(counts))} scenarios{wanted}. {_SHAPES}"
        )
    if counts and scenarios is None and max(counts) < _FEWEST_SCENARIOS and all(one.ndim == 1 for one in arrays):
        raise InputError(
            f"`given=` has {counted(max(counts), 'value')} for a factor, but the run has {counted(steps, 'step')}. For "
            f"a path of stress, pass `step=` and a value for each step, or None to leave one random. To run just so "
            f"many scenarios, pass their number as `scenarios=`."
        )
    return counts.pop() if counts else None


def _is_path(values: Array, steps: int, scenarios: int | None) -> bool:
    return steps > 1 and (values.shape == (1, steps) or values.shape == (steps,)) and scenarios != len(values)


def _by_place(given: Stress, names: tuple[Label, ...]) -> dict[int, Array]:
    found: dict[int, Array] = {}
    for name, values in _items(given):
        (label,) = labels.numbered([labels.tidy(name)])
        place = labels.find(label, names)
        if place is None and isinstance(label, int) and 0 <= label < len(names):
            place = label if all(isinstance(one, str) for one in names) else None
        if place is None:
            raise InputError(f"`given=` names the factor {name!r}, but the factors are {listing(names, 30)}.")
        if place in found:
            raise InputError(f"`given=` names the factor {names[place]!r} twice.")
        found[place] = values
    return found


def _as_table(by_name: dict[Label, Array], steps: int, scenarios: int) -> Array:
    """``(1 or scenarios, 1 or steps, factors)``."""
    shaped = {
        name: values[:, None] if values.ndim == 1 and not _is_path(values, steps, scenarios) else np.atleast_2d(values)
        for name, values in by_name.items()
    }
    for name, values in shaped.items():
        if len(values) > 1:
            checks.finite(by_name[name], f"The given value of {name!r}")
        if values.shape[1] not in (1, steps):
            raise InputError(
                f"In given, {name!r} has {values.shape[1]:,} columns, but the run has {counted(steps, 'step')}."
            )
    if len({values.shape[1] for values in shaped.values()}) > 1:
        raise InputError("In given, some factors have a value for each step, and others do not. Give them all one way.")
    table = np.moveaxis(np.stack(np.broadcast_arrays(*shaped.values())), 0, -1)
    if any(np.isnan(values[0]).any() for values in shaped.values()):
        is_free = np.isnan(table)
        if len(table) > 1 or (is_free != is_free[..., :1]).any() or is_free.all():
            raise InputError(
                "In given, a step with no value must have none for every factor, and some step must have one."
            )
    return table


def _narrow_factors(by_name: dict[Label, Array], scenarios: int) -> list[str]:
    """Those whose scenarios vary far too little to be in standard deviations."""
    spreads = {name: one.std(axis=0).max() for name, one in by_name.items() if one.ndim and len(one) == scenarios}
    return [f"{name} ({spread:.2g})" for name, spread in spreads.items() if _DEPENDENT < spread < _TOO_NARROW]


def _note_on(names: list[Label], table: Array, run_steps: int) -> Note:
    scenarios, steps, _ = table.shape
    if scenarios > 1:
        mean = table.mean()
        variance = max(np.linalg.norm(table) ** 2 / table.size - mean**2, 0.0)
        text = (
            f"The scenarios count equally, and take the values given for the factor {listing(names)}. Those have a "
            f"mean of {mean:.2g} and a standard deviation of {variance**0.5:.2g}, where the model's have 0 and 1."
        )
        return Note(text, code="factors_given")
    paths = [listing(("no value" if np.isnan(x) else f"{x:g}" for x in path), 30) for path in table[0].T]
    stated = listing((f"{name} at {path}" for name, path in zip(names, paths, strict=True)), 30)
    when = " in the steps" if steps > 1 else f" over all {run_steps} steps together" if run_steps > 1 else ""
    text = (
        f"Every figure is conditional on a stress, which fixes the factor {stated}{when}. A negative value is a bad "
        f"time."
    )
    if (table == 0).any():
        text += " A value of 0 is a calm one, which loses less than the average does."
    return Note(text, code="stressed")


def fixed_drivers(
    given: Stress | None,
    portfolio: Portfolio,
    root: Array | None,
    *,
    drivers: int,
    steps: int,
    scenarios: int,
    held_notes: HeldNotes,
) -> Fixed:
    """Any driver after the factors, which sets a t copula's scale, stays free."""
    names, no_table = factor_names(portfolio), np.empty((0, 1, 0))
    by_place = {} if given is None else _by_place(given, names)
    if not by_place:
        return Fixed(np.empty((0, drivers)), np.empty(0), no_table)
    by_name = {names[place]: values for place, values in by_place.items()}
    table = _as_table(by_name, steps, scenarios)
    left, singular, directions = np.linalg.svd((np.eye(len(names)) if root is None else root)[list(by_place)], False)
    kept = singular > _DEPENDENT**0.5
    rows = table.reshape(-1, len(by_place))
    if (np.abs(rows @ left[:, ~kept]) > _DEPENDENT**0.5).any():
        raise InputError("The given values contradict each other, since those factors are perfectly correlated.")
    fixed = rows @ (left[:, kept] / singular[kept])

    held_notes.note(_note_on(list(by_name), table, steps))
    if len(table) >= _FEWEST_SCENARIOS and (narrow := _narrow_factors(by_name, len(table))):
        text = (
            f"The given values have a standard deviation far below 1 for the factor {listing(narrow)}. Standardise "
            f"them."
        )
        held_notes.caution(Note(text, code="out_of_range"), category=DataWarning)
    stated = fixed[~np.isnan(fixed[:, 0])] if len(table) == 1 else fixed
    distance = float(np.linalg.norm(stated) / np.sqrt(len(stated)))
    if distance > (_UNHEARD_OF if len(table) == 1 else _TOO_WIDE) * np.sqrt(kept.sum()):
        text = f"Under the factors' correlation, the given values lie {distance:.3g} standard deviations out."
        held_notes.caution(Note(text, code="out_of_range"), category=DataWarning)
    directions = np.pad(directions[kept], ((0, 0), (0, drivers - len(names))))
    if len(fixed) == 1:
        return Fixed(directions, fixed[0], no_table)
    return Fixed(directions, np.zeros(kept.sum()), fixed.reshape(*table.shape[:2], -1))
