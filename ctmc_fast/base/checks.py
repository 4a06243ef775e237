"""Checks on arguments, which also settle the one dtype and layout that the kernels take."""

import sys
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from ..kernels.base.checks import MAX_COUNT, MAX_STATES, scan_generators
from ..kernels.base.jit import Array
from ..kernels.estimation.exponential import MAX_SPAN
from . import machine
from .errors import InputError, listing
from .hints import Seed

_FAR = 1e6  # A limit beyond this, or within its inverse of 0, is one of arithmetic and not of meaning.
JUST_BELOW_ZERO = -1e-300  # An open bound that lets 0 in.
_FINEST_PRECISION = 1e-9
_ALWAYS_FITS = 2**28  # Bytes.
_ROUNDED_ROWS = 1e-14  # A row sum this small, relative to its exit rate, is left as it is.


def is_frame(value: object) -> bool:
    """Whether `value` is a pandas DataFrame, without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def floats(value: Any, name: str, *, copy: bool = False) -> Array:
    """`value` as a writable, aligned, C-ordered float64 array. Unless `copy`, it may be the caller's own."""
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind in "cmM":
            raise TypeError(f"it holds {'None' if value is None else array.dtype}")
        if hasattr(value, "filled"):  # What a masked array hides is missing.
            array = value.astype(np.float64).filled(np.nan)
        plain = array.flags.writeable and array.flags.aligned and not copy
        return np.array(array, dtype=np.float64, order="C", copy=None if plain else True)
    except (TypeError, ValueError, OverflowError) as error:
        if hasattr(getattr(value, "chain", value), "transition_matrix"):
            raise InputError(
                f"{name} is a {type(value).__name__}, but only numbers can stand here. "
                "A chain gives its matrix as chain.transition_matrix(t)."
            ) from None
        if hasattr(value, "toarray"):
            raise InputError(f"{name} is a sparse matrix. Pass it as a dense one, by its method toarray().") from None
        raise InputError(f"{name} must be real numbers, in rows of equal length: {error}") from None


def frozen(array: Array) -> Array:
    """A read-only view to hand out, so that checked data stay checked."""
    view = array.view()
    view.flags.writeable = False
    return view


class NotGiven(str):
    """A default value, which can be told from the same word given by the user."""


def require(good: Array, values: Array, name: str, rule: str, place: Callable[..., str] | None = None) -> None:
    """Name the first entry that is not `good`. `place` turns its indices into words."""
    if not good.all():
        index = tuple(int(k) for k in np.unravel_index(np.argmin(good), good.shape))
        subscript = f"[{', '.join(map(str, index))}]" if index else ""
        where = place(*index) if place else name + subscript
        raise InputError(f"{where} is {values[index]:g}; {name} must be {rule}.".replace(" is nan;", " is NaN;"))


def _rule_for(value: float, low: float, high: float, rule: str) -> str:
    """A `rule` such as "a positive number" leaves far limits unsaid, so a value that breaks one is told of it."""
    if _FAR <= high <= value < np.inf:
        return f"at most {high:g}"
    if -np.inf < value <= low <= -_FAR or 0 < value <= low <= 1 / _FAR:
        return f"at least {low:g}"
    return rule


def within(
    values: Array, name: str, low: float, high: float, rule: str, place: Callable[..., str] | None = None
) -> None:
    if values.size == 1:  # Far quicker than a reduction.
        inside = low <= values.item() <= high
    else:
        inside = not values.size or low <= values.min() <= values.max() <= high
    if not inside:
        good = (values >= low) & (values <= high)
        require(good, values, name, _rule_for(values.flat[np.argmin(good)], low, high, rule), place)


def finite(values: Array, name: str, place: Callable[..., str] | None = None) -> None:
    within(values, name, -1e100, 1e100, "finite", place)


def number(value: Any, name: str, low: float, high: float, rule: str) -> float:
    """A real number strictly between the bounds."""
    if type(value) is not float and (isinstance(value, bool | str) or np.ndim(value) or floats(value, name).ndim):
        raise InputError(f"{name} is {value!r}; it must be one number, {rule}.")
    if not low < float(value) < high:
        raise InputError(f"{name} is {value}; it must be {_rule_for(float(value), low, high, rule)}.")
    return float(value)


def positive(value: Any, name: str) -> float:
    return number(value, name, 1e-100, 1e100, "positive and finite")


def level(value: Any, name: str = "level") -> float:
    return number(value, name, 0.0, 1.0, "between 0 and 1, such as 0.95")


def precision(value: Any) -> float | None:
    rule = "a relative standard error below 0.2, such as 0.0025 for 0.25%"
    return None if value is None else number(value, "precision", _FINEST_PRECISION, 0.2, rule)


def whole(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        if least <= value <= MAX_COUNT and value == int(value):
            return int(value)
    raise InputError(f"{name} is {value!r}; it must be a whole number, at least {least}.")


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; it must be True or False.")
    return bool(value)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in options:
        raise InputError(f"{name} is {value!r}; choose one of {listing(map(repr, options), 20)}.")
    return value.lower()


def spread(values: Array, shape: tuple[int, ...], name: str, rule: str) -> Array:
    """A fresh array of `shape`, by broadcasting."""
    out = np.empty(shape, values.dtype)
    try:
        out[...] = values
    except ValueError:
        raise InputError(f"{name} has shape {values.shape}; it must be {rule}.") from None
    return out


def times(value: Any, name: str = "t") -> Array:
    array = floats(value, name)
    within(array, name, 0.0, 1e100, "a finite time in years, not negative")
    return array


def start(value: Any) -> float:
    return max(number(value, "start", JUST_BELOW_ZERO, 1e100, "a time in years from today, not negative"), 0.0)


def state_count(h: int) -> None:
    if not 2 <= h <= MAX_STATES:
        raise InputError(f"The number of states is {h:,}; a chain takes from 2 to {MAX_STATES}.")


def square(array: Array, name: str) -> int:
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise InputError(f"{name} has shape {array.shape}; it must be square, with a row and a column for each state.")
    state_count(array.shape[-1])
    return array.shape[-1]


def generators(array: Array, labels: Sequence[object] | None = None) -> tuple[Array, float]:
    """Check a stack of generators. Return it with rounding taken out of the diagonals, and its largest exit rate."""
    h = square(array, "generator")
    stack = array.reshape(-1, h, h)
    bad, fastest, worst = scan_generators(stack)
    if bad >= 0:
        member, i = divmod(bad, h)
        names = labels or range(h)
        row = stack[member, i]
        which = f"In generator {member}, " if array.ndim > 2 else "In the generator, "
        good = np.isfinite(row) & ((row >= 0) | (np.arange(h) == i))
        require(good, row, "a rate", "finite and not negative", lambda j: f"{which}{names[i]}→{names[j]}")
        hint = (
            "For a transition matrix, use `fit_em`."
            if row[i] >= 0
            else "Set the diagonal to minus the other entries' sum."
        )
        raise InputError(f"{which}row {names[i]} sums to {row.sum():.6g}, not 0. {hint}")
    if worst > _ROUNDED_ROWS:
        array = np.where(np.eye(h, dtype=bool), 0.0, array)
        array -= np.eye(h) * array.sum(axis=-1, keepdims=True)
    return array, fastest


def span(fastest: float, horizons: Array) -> None:
    if horizons.size and not fastest * horizons.max() <= MAX_SPAN:
        raise InputError(
            f"An exit rate of {fastest:g} times a horizon of {horizons.max():g} is past the limit of {MAX_SPAN:g}."
        )


def random_generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(f"rng is {rng!r}; pass a seed that is not negative, or a NumPy Generator: {error}") from None


def random_keys(rng: Seed, count: int) -> Array:
    """Keys for the kernels' random streams."""
    return random_generator(rng).integers(0, 2**64, count, dtype=np.uint64)


def fits_in_memory(size: float, what: str, remedy: str) -> None:
    """Refuse at once a request for more bytes than this process may use."""
    if size <= _ALWAYS_FITS:
        return
    limit = machine.memory()
    if size > limit:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, and this process may use {limit / 1e9:,.1f} GB. {remedy}"
        )
