"""Economic series that drive the cycle: their values by period, their effects on z, and how well they forecast."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...base import checks, labels
from ...base.errors import InputError, counted, listing
from ...base.hints import Label
from ...base.notes import Note
from ...base.stored import Floats
from ...data.clock import without_zone
from ...data.forecasts import Forecasts, path_of
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...models.cycle import Link
from ..base.search import covariance
from .likelihood import CycleLikelihood, CyclePoint

_PERIOD_COLUMNS = ("year", "period", "date", "time", "quarter", "month")
_SPARE_PERIODS = 4  # Beyond one for each driver.
_COLLINEAR = 1e-8  # The least eigenvalue of the drivers' correlations.
_MOST_FOLDS = 20
_SAME_TIME = 0.01  # Years.


class Drivers(NamedTuple):
    names: tuple[str, ...]
    values: Floats  # (periods, drivers)

    @property
    def whitener(self) -> Array:
        """It turns the centred values into columns that are uncorrelated, with a variance of 1."""
        scales = self.values.std(axis=0)
        standard = (self.values - self.values.mean(axis=0)) / scales
        return np.linalg.inv(np.linalg.cholesky(standard.T @ standard / len(standard))).T / scales[:, None]

    @property
    def white(self) -> Array:
        return (self.values - self.values.mean(axis=0)) @ self.whitener

    def link(self, slopes: Array) -> Link:
        """From the likelihood's slopes."""
        shares = slopes[:-1] / (math.hypot(*slopes) or 1.0)
        ranges = np.column_stack([self.values.min(axis=0), self.values.max(axis=0)])
        return Link(
            self.names, self.values.mean(axis=0), self.whitener @ shares, min(float(shares @ shares), 1.0), ranges
        )


def _period_key(label: object) -> Label:
    text = without_zone(str(labels.tidy(label))).removesuffix(" 00:00:00").removesuffix("T00:00:00")
    return labels.fold(text.partition("T00:00:00.")[0])


def _rows_for(data: Transitions, keys: list[object] | None, count: int, notes: list[Note]) -> list[int]:
    """Each period's row in a table of `count` rows, which may have `keys`."""
    periods = data._periods
    if keys is None or not periods:
        if count != len(data.horizons):
            raise InputError(
                f"The drivers have {counted(count, 'row')}, and the data {counted(len(data.horizons), 'period')}. "
                "Give a row for each; or label the periods in both, as with a column 'year'."
            )
        notes.append(Note("The drivers' rows were matched to the periods in their order.", code="drivers_matched"))
        return list(range(count))
    rows = {_period_key(key): k for k, key in enumerate(keys)}
    if len(rows) < count:
        raise InputError("The drivers have several rows for one period. Give each period's mean, or pass Forecasts.")
    if missing := [period for period in periods if _period_key(period) not in rows]:
        raise InputError(f"The drivers have no row for {listing(missing)}. Their rows are {listing(keys)}.")
    return [rows[_period_key(period)] for period in periods]


def _from_table(table: Any, data: Transitions, notes: list[Note]) -> dict[str, Array]:
    if hasattr(table, "to_frame") and not hasattr(table, "columns"):
        table = table.to_frame()
    names = list(table) if isinstance(table, Mapping) else getattr(table, "columns", None)
    if names is None:
        raise InputError(
            f"drivers is a {type(table).__name__}; pass a DataFrame, or a mapping from each name to its values."
        )
    columns = {str(name): np.atleast_1d(table[name]) for name in names}
    count = max(map(len, columns.values()), default=0)
    keyed_by = next((name for name in columns if labels.fold(name) in _PERIOD_COLUMNS), None)
    keys = None if keyed_by is None else list(columns.pop(keyed_by))
    if keys is None and checks.is_frame(table) and list(table.index) != list(range(count)):
        keys = list(table.index)
    rows = _rows_for(data, keys, count, notes)
    rule = f"one number for each of the {count} rows"
    return {
        name: checks.spread(checks.floats(column, f"The driver {name!r}"), (count,), name, rule)[rows]
        for name, column in columns.items()
    }


def _from_paths(history: Forecasts, data: Transitions) -> dict[str, Array]:
    """Each period takes the mean over its time. Time 0 is the start of the first."""
    if len(history.scenarios) > 1:
        raise InputError(
            f"The drivers' history has several scenarios: {listing(history.scenarios)}. Keep what happened."
        )
    periods = data._periods
    is_yearly = data.horizons[0] == 1 and periods and all(isinstance(period, int) for period in periods)
    starts = np.array(periods, float) - min(periods) if is_yearly else np.cumsum(data.horizons) - data.horizons  # type: ignore[operator]
    last = starts.max() + data.horizons[0]
    columns = {}
    for name in history.series:
        try:
            path = path_of(history, history.scenarios[0], name)
        except InputError:
            first = data.periods[np.argmin(starts)]
            raise InputError(f"The driver {name!r} is blank for {first}, the first period of the data.") from None
        if path.end is None or path.end < last - _SAME_TIME:
            raise InputError(f"The driver {name!r} covers {path.end or 0:.4g} years, but the data run for {last:.4g}.")
        columns[name] = np.array([path.means(np.array([start, start + data.horizons[0]]))[0] for start in starts])
    return columns


def drivers_of(given: Any, data: Transitions, notes: list[Note]) -> Drivers:
    columns = _from_paths(given, data) if isinstance(given, Forecasts) else _from_table(given, data, notes)
    if not 0 < len(columns) <= len(data.horizons) - _SPARE_PERIODS:
        raise InputError(
            f"There are {counted(len(columns), 'driver')} for {len(data.horizons)} periods. A fit needs at least one, "
            f"and {_SPARE_PERIODS} periods more than drivers; it is wise to have ten periods for each."
        )
    drivers = Drivers(tuple(columns), np.column_stack(list(columns.values())))
    checks.finite(drivers.values, "a driver", lambda k, j: f"In {data.periods[k]}, {drivers.names[j]!r}")
    return checked_drivers(drivers)


def checked_drivers(drivers: Drivers) -> Drivers:
    if (is_constant := np.ptp(drivers.values, axis=0) == 0).any():
        raise InputError(
            f"The driver {drivers.names[np.argmax(is_constant)]!r} is the same in every period; leave it out."
        )
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(drivers.values.T)))[0] < _COLLINEAR:
        raise InputError(
            f"One of the drivers {listing(map(repr, drivers.names))} follows from the others; leave it out."
        )
    return drivers


def effect_errors(drivers: Drivers, point: CyclePoint) -> Array:
    """Of the effects on z, by the delta method.

    z has a variance of 1, so an effect also depends on how much the drivers happened to vary in these periods.
    """
    periods, count = drivers.values.shape
    slopes = point.parameters[-1 - count :]
    length = math.hypot(*slopes) or 1.0
    direction = slopes / length
    jacobian = drivers.whitener @ (np.eye(count + 1) - np.outer(direction, direction))[:-1] / length
    of_slopes = covariance(-point.hessian)[-1 - count :, -1 - count :] * periods / (periods - count - 1)
    link = drivers.link(slopes)
    return np.sqrt(
        np.diag(jacobian @ of_slopes @ jacobian.T) + (link.effects * link.explained) ** 2 / (2 * (periods - 1))
    )


def held_out_score(counts: Array, white: Array, start: Array) -> float:
    """The log-likelihood of each period, or run of periods, under the fit to the others, which starts from `start`."""
    possible = counts.sum(axis=0) > 0
    total = 0.0
    for fold in np.array_split(np.arange(len(counts)), min(len(counts), _MOST_FOLDS)):
        is_kept = ~np.isin(np.arange(len(counts)), fold)
        only_here = counts[fold].sum(axis=0) * (counts[is_kept].sum(axis=0) == 0)
        training = counts[is_kept] + np.minimum(only_here, 0.5) / is_kept.sum()  # Or its chance would be 0.
        model = CycleLikelihood(training, possible, white[is_kept])
        point = model.at(start)
        held = point and CycleLikelihood(counts[fold], possible, white[fold]).at(model.best(point)[0].parameters)
        total += held.value if held else -math.inf
    return total
