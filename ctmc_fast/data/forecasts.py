"""Forecasts of one or more series, under one or more scenarios."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..base import checks, labels
from ..base.coded import Coded
from ..base.errors import InputError, counted, listing
from ..base.hints import Column, Frame
from ..base.notes import Note
from ..base.storable import Storable
from ..base.stored import Entries
from ..base.text import table as aligned_table
from ..base.text import with_notes
from ..kernels.base.jit import Array

if TYPE_CHECKING:
    import pandas as pd

ONLY_SCENARIO = "base"  # The name of a scenario that has none.
_FIELDS = ("scenario", "time", "until", "weight")
_LONGEST = 1000.0  # Years.
_LONGEST_REVERSION, _MONTH = 100.0, 1 / 12
_SAME_TIME = 1e-9
_WEIGHT_ROUNDING = 1e-6
_MOST_SHOWN = 24  # Rows.


class SeriesPath(NamedTuple):
    """One series in one scenario. Value k holds from ``times[k]``; the first of those is 0."""

    times: Array
    values: Array
    end: float | None  # Of the last value; None if it stands alone, and nothing tells how long it lasts.

    def at(self, times: Array) -> Array:
        return self.values[np.searchsorted(self.times, times) - 1]

    def lagged(self, today: float, lag: float) -> SeriesPath:
        """Each value begins `lag` years later, or at the end of its own period if that is sooner."""
        lengths = np.diff(self.times, append=np.inf if self.end is None else self.end)
        return SeriesPath(
            np.append(0.0, self.times + np.minimum(lag, lengths)), np.append(today, self.values), self.end
        )

    def means(self, edges: Array) -> Array:
        """The mean between each two of some rising times. The last value holds for good."""
        knots = np.append(self.times, max(edges[-1], self.times[-1]) + 1)
        integral = np.append(0.0, np.cumsum(self.values * np.diff(knots)))
        means = np.diff(np.interp(edges, knots, integral)) / np.diff(edges)
        first = np.searchsorted(self.times, edges[:-1] + _SAME_TIME) - 1
        last = np.searchsorted(self.times, edges[1:] - _SAME_TIME) - 1
        return np.where(first == last, self.values[first], means)  # Exactly, where one value holds throughout.


def _columns_of(table: object) -> dict[str, Array]:
    names = list(table) if isinstance(table, Mapping) else getattr(table, "columns", None)
    if names is None:
        raise InputError(
            f"table is a {type(table).__name__}; pass a DataFrame or a mapping of columns, or use read_forecasts."
        )
    columns = {str(name): np.asarray(table[name]) for name in names}  # type: ignore[index]
    if "time" not in columns:
        raise InputError(
            f"Forecasts need a column 'time', of years from now; there are {listing(columns, 20)}. "
            "read_forecasts takes dates, named periods and other layouts."
        )
    shape = np.atleast_1d(columns["time"]).shape
    rule = f"one value, or one for each of the {shape[0]:,} times"
    return {name: checks.spread(column, shape[:1], name, rule) for name, column in columns.items()}


def _weights_of(column: Array, scenario: Coded, names: tuple[str, ...]) -> Array:
    """A scenario's weight may stand in all its rows, or in some."""
    given = checks.floats(column, "weight")
    checks.within(np.nan_to_num(given), "weight", 0.0, 1.0, "a share from 0 to 1")
    weights = np.empty(len(names))
    for k, name in enumerate(names):
        own = np.unique(given[(scenario.codes == k) & ~np.isnan(given)])
        if len(own) != 1:
            raise InputError(f"The scenario {name!r} must have one weight, but has {listing(own) or 'none'}.")
        weights[k] = own[0]
    return weights


class Forecasts(Storable):
    """Forecasts of one or more series, such as unemployment or the credit cycle's factor z, under weighted scenarios.

    To read a file, or a table with dates or named periods, use `read_forecasts`.

    Parameters
    ----------
    table
        A DataFrame, or a mapping of columns, with a row for each scenario and time. Its columns are:

        - `time`, in years from now. A value holds from its time until the next, and each scenario needs a row at
          time 0 or earlier.
        - `scenario`, the name of the row's scenario. Without it there is one scenario, called `"base"`.
        - `weight`, which is optional: the probability of the row's scenario, from 0 to 1.
        - `until`, which is optional: the time at which the last value ends. Without it, the last value lasts as
          long as the one before it.
        - Every other column is a series. NaN in a series means that there is no new value at that time.

    Attributes
    ----------
    notes : tuple of Note
        What `read_forecasts` assumed in reading the table.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> table = {"scenario": ["base", "slump", "slump"], "time": [0, 0, 1], "z": [0, -2, -1], "weight": 0.5}
    >>> forecasts = cf.Forecasts(table)
    >>> print(forecasts.to_frame())
      scenario  time  weight    z
    0     base   0.0     0.5  0.0
    1    slump   0.0     0.5 -2.0
    2    slump   1.0     0.5 -1.0
    >>> forecasts.weights
    {'base': 0.5, 'slump': 0.5}
    """

    notes: tuple[Note, ...]
    _columns: dict[str, Entries]
    _unit_is_assumed: bool = False  # Whether its periods were only numbered, and were taken as years.
    _by_period: bool = False  # Whether each value is that of a period, such as 2026Q1, and not that of a day.
    _today: dict[str, dict[str, float]] = {}  # If so, by scenario and series: that of the period which holds today.
    _as_of: str | None = None
    _csv_has_index = False

    def __init__(self, table: Frame | Mapping[str, Column]) -> None:
        columns = _columns_of(table)
        time = checks.floats(columns["time"], "time, in years from now,")
        if not len(time):
            raise InputError("The forecasts have no rows.")
        checks.within(time, "time", -_LONGEST, _LONGEST, "years from now; read_forecasts takes calendar years")
        scenario = Coded.of(columns.get("scenario", ONLY_SCENARIO), "scenario", len(time))
        names = tuple(map(str, labels.state_labels(scenario.names)))
        series = [name for name in columns if name not in _FIELDS]
        if not series:
            raise InputError("The forecasts have no series. Add a column such as 'z'.")
        self.notes, self._today = (), {}

        ordered = {"scenario": np.array(names, dtype=object)[scenario.codes], "time": time}
        if "until" in columns:
            ordered["until"] = checks.floats(columns["until"], "until")
            is_later = (ordered["until"] > time) & (ordered["until"] <= _LONGEST)
            checks.require(is_later, ordered["until"], "until", "in years from now, and after its row's time")
        if "weight" in columns:
            ordered["weight"] = _weights_of(columns["weight"], scenario, names)[scenario.codes]
        for name in series:
            ordered[name] = checks.floats(columns[name], f"The series {name!r}")
            checks.finite(np.nan_to_num(ordered[name], posinf=np.inf, neginf=-np.inf), name)
        rows = np.lexsort((time, scenario.codes))
        self._columns = {name: column[rows] for name, column in ordered.items()}
        self._check_times()

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names of the scenarios."""
        return tuple(dict.fromkeys(self._columns["scenario"].tolist()))

    @property
    def series(self) -> tuple[str, ...]:
        """The names of the series that are forecast."""
        return tuple(name for name in self._columns if name not in _FIELDS)

    @property
    def weights(self) -> dict[str, float] | None:
        """The weight of each scenario by its name, in the form that `expected_credit_loss` takes.

        If no weights were given, a single scenario has the weight 1, and with several scenarios this is None.
        """
        if "weight" not in self._columns:
            return {self.scenarios[0]: 1.0} if len(self.scenarios) == 1 else None
        return dict(zip(self._columns["scenario"].tolist(), self._columns["weight"].tolist(), strict=True))

    def _check_times(self) -> None:
        scenario, time = self._columns["scenario"], self._columns["time"]
        is_same = scenario[1:] == scenario[:-1]
        if (twice := is_same & (np.diff(time) < _SAME_TIME)).any():
            k = np.argmax(twice)
            raise InputError(f"The scenario {scenario[k]!r} has two rows for the time {time[k]:g}; keep one.")
        if (late := np.append(True, ~is_same) & (time > _SAME_TIME)).any():
            k = np.argmax(late)
            raise InputError(
                f"The scenario {scenario[k]!r} starts at the time {time[k]:g}, so nothing says what holds now. "
                "A value holds from its time until the next: give one for the time 0."
            )

    def reverting(self, to: Mapping[str, float], *, over: float) -> Forecasts:
        """Carry some series on from their last values to their long-run levels, in a straight line.

        Without this, a regression holds the last value of each series for good.

        Parameters
        ----------
        to
            A mapping from the name of a series to its long-run level. Other series are left as they are.
        over
            The years that it takes to reach that level, from the end of each scenario's forecast. The line is followed
            in periods as long as the forecast's last one.

        Returns
        -------
        Forecasts
            The same scenarios, with more rows.

        Examples
        --------
        >>> import ctmc_fast as cf
        >>> slump = cf.Forecasts({"time": [0, 1], "unemployment": [7, 9]})
        >>> print(slump.reverting({"unemployment": 5}, over=2).to_frame())
          scenario  time  unemployment
        0     base   0.0           7.0
        1     base   1.0           9.0
        2     base   2.0           7.0
        3     base   3.0           5.0
        """
        if not isinstance(to, Mapping) or not to:
            raise InputError(f"to must map a series to its long-run level, as in {{{self.series[0]!r}: 5.0}}.")
        years = checks.number(over, "over", checks.JUST_BELOW_ZERO, _LONGEST_REVERSION, "a number of years")
        columns = self._columns
        for name, level in to.items():
            if not (series := series_named(self, name)):
                raise InputError(f"to names {name!r}, but the series are {listing(map(repr, self.series), 20)}.")
            target = checks.number(level, f"The level of {name!r}", -np.inf, np.inf, "finite")
            for scenario in self.scenarios:
                columns = _with_rows(
                    columns, scenario, series, _way_back(path_of(self, scenario, series), target, years)
                )
        reverted = copy.copy(self)
        reverted._columns = Forecasts(columns)._columns
        return reverted

    def to_frame(self) -> pd.DataFrame:
        """Return the forecasts as a table.

        It has the paths alone. Forecasts that are made from it again do not know today's values or their periods'
        names, so each value then acts from its `time`.

        Returns
        -------
        pandas.DataFrame
            A row for each scenario and time, with each scenario's rows in order of time. The columns are `scenario`
            and `time`, then `until` and `weight` if they were given, and then the series.
        """
        import pandas as pd

        return pd.DataFrame(self._columns)

    def __repr__(self) -> str:
        rows = list(zip(*(column.tolist() for column in self._columns.values()), strict=True))
        text = f"Forecasts of {listing(self.series)}: {counted(len(self.scenarios), 'scenario')}\n"
        text += aligned_table(list(self._columns), rows[:_MOST_SHOWN], ".4g")
        if len(rows) > _MOST_SHOWN:
            text += f"\n... and {counted(len(rows) - _MOST_SHOWN, 'more row')}"
        return with_notes(text, self.notes)

    def _checked(self) -> Self:
        self._columns = Forecasts(self._columns)._columns
        checks.finite(np.array([value for own in self._today.values() for value in own.values()]), "today's value")
        return self


def _way_back(path: SeriesPath, level: float, years: float) -> SeriesPath:
    """What follows the path. Its times do not start at 0."""
    length = _MONTH if path.end is None else path.end - path.times[-1]
    count = max(math.ceil(years / length - _SAME_TIME), 1)
    done = np.append(np.arange(1, count) * length / (years or 1.0), 1.0)
    times = path.times[-1] + length * np.arange(1, count + 1)
    return SeriesPath(times, (1 - done) * path.values[-1] + done * level, times[-1] + length)


def _with_rows(columns: dict[str, Array], scenario: str, series: str, more: SeriesPath) -> dict[str, Array]:
    """A value goes into the scenario's row for its time, or into a new one."""
    is_same = (columns["scenario"] == scenario) & (np.abs(columns["time"] - more.times[:, None]) < _SAME_TIME)
    which, row = np.nonzero(is_same)
    known = columns[series].copy()
    known[row] = more.values[which]
    is_new = ~is_same.any(axis=1)
    until = np.append(more.times[1:], np.array(more.end))
    new = {"scenario": np.full(len(until), scenario, object), "time": more.times, "until": until, series: more.values}
    blank = np.full(len(until), np.nan)
    return {name: np.append(old, new.get(name, blank)[is_new]) for name, old in (columns | {series: known}).items()}


def need_forecasts(forecasts: object) -> None:
    if not isinstance(forecasts, Forecasts):
        raise InputError(f"forecasts is a {type(forecasts).__name__}; make Forecasts of it, or use read_forecasts.")


def series_named(forecasts: Forecasts | None, name: str) -> str:
    """The forecasts' own spelling of it, or nothing."""
    place = None if forecasts is None else labels.find(name, forecasts.series)
    return "" if forecasts is None or place is None else forecasts.series[place]


def path_of(forecasts: Forecasts, scenario: str, series: str) -> SeriesPath:
    columns = forecasts._columns
    own = columns["scenario"] == scenario
    times, values = columns["time"][own], columns[series][own]
    given = np.flatnonzero(~np.isnan(values))
    begun = given[times[given] <= _SAME_TIME]
    if not len(begun):
        raise InputError(f"The scenario {scenario!r} has no value of {series!r} for now. Fill in its first period.")
    last = given[-1]
    end = None
    if "until" in columns:
        end = float(columns["until"][own][last])
    elif last + 1 < len(times):
        end = float(times[last + 1])
    elif len(given) > 1:
        end = float(2 * times[last] - times[given[-2]])
    kept = given[given >= begun[-1]]
    return SeriesPath(np.append(0.0, times[kept[1:]]), values[kept], end)


def todays_value(forecasts: Forecasts, scenario: str, series: str) -> float | None:
    """None if the forecasts have only periods that lie wholly ahead."""
    if forecasts._by_period:
        return forecasts._today.get(scenario, {}).get(series)
    return float(path_of(forecasts, scenario, series).values[0])


def _weight(weight: Any, name: object) -> float:
    return checks.number(weight, f"The weight of {name!r}", checks.JUST_BELOW_ZERO, np.inf, "not negative")


def checked_weights(weights: Any, names: list[Any]) -> Array:
    """Those of the named scenarios, in their order."""
    if weights is None and len(names) == 1:
        return np.ones(1)
    if not hasattr(weights, "keys") or set(weights.keys()) != set(names):
        raise InputError(f"weights must map each scenario to its weight: {listing(map(repr, names), 20)}.")
    found = np.array([_weight(weights[name], name) for name in names])
    if abs(found.sum() - 1) > _WEIGHT_ROUNDING:
        each = listing(f"{name} {weight:g}" for name, weight in zip(names, found, strict=True))
        raise InputError(f"The weights sum to {found.sum():.7g}, not 1: {each}.")
    return found
