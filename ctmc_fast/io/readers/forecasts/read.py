"""Read forecasts, and set their periods against the date of the report."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....base import labels
from ....base.errors import InputError, caution, counted, listing, warn
from ....base.hints import Label, LayoutSource, Moment, Source
from ....base.layout_lines import FILL_IN, layout_lines
from ....base.notes import NO_EFFECT, Note, has_code, introduced
from ....data.clock import day_of
from ....data.forecasts import ONLY_SCENARIO, Forecasts
from ....data.transitions import Transitions
from ....kernels.base.jit import Array
from ....models.cycle import FACTOR
from ...cells.headers import key
from ...cells.lengths import UNITS, checked_unit
from ...cells.periods import UNIT_ASSUMED, is_calendar, read_periods
from ...cells.records import Records
from ...cells.spelt_dates import DateSpelling
from ...cells.summary import fields_of, unused_of, what_was_read
from ...formats import files
from ...formats.sheets import open_sheets
from ...layouts.layout import FileKind, FileLayout, layout_of, options_of
from .table import FACTOR_NAMES, LISTED, ROLES, find_header, number_columns, period_columns, periods_down, take_apart

FORECASTS_HAVE_NO_DATES = Note("`as_of=` has no effect on forecasts whose periods count from now.", code=NO_EFFECT)
_SAME_TIME = 1e-9
_CALENDAR_YEARS = range(1800, 2200)


def start_of(data: Transitions) -> str | None:
    """The day before the first calendar year, or the date that labels the first cohort."""
    first = _first_period(data)
    if isinstance(first, int):
        return f"{first - 1}-12-31" if first in _CALENDAR_YEARS else None
    return first if re.fullmatch(r"\d{4}-\d\d-\d\d", first) else None


def _first_period(data: Transitions) -> Label:
    return min(data.periods, key=str)


def _nothing_for_now(fault: str, history_of: Transitions | None) -> InputError:
    if history_of is None:
        return InputError(fault)
    return InputError(f"It has no row for {_first_period(history_of)}, the first period of the data.")


def _name_the_factor(series: list[str], z: str | None) -> dict[str, str]:
    """The one series that is renamed z."""
    if z is not None:
        return {series[labels.locate(z, series, "z")]: FACTOR}
    usual = [name for name in series if re.fullmatch(FACTOR_NAMES, key(name)) or series == [name] == ["value"]]
    return {usual[0]: FACTOR} if len(usual) == 1 else {}


def _late_start(scenario: str, first: pd.Series, blanks: pd.DataFrame, history_of: Transitions | None) -> InputError:
    """The cause is a blank, if the series has one that stands before the scenario's `first` entry."""
    is_own = (blanks["scenario"] == scenario) & (blanks["series"] == first["series"])
    blank = blanks[is_own & (blanks.index < first.name)]
    if len(blank):
        whose = "" if scenario == ONLY_SCENARIO else f" in the scenario {scenario!r}"
        return InputError(
            f"{first['series']!r} is blank for {listing(blank['period'], 4)}{whose}, so nothing says what holds "
            f"until {first['period']}. Fill it in."
        )
    fault = (
        f"The scenario {scenario!r} starts with {first['period']}, {first['time']:.3g} years from now, "
        "so nothing says what holds until then. Add those periods, or check `as_of=`."
    )
    return _nothing_for_now(fault, history_of)


def _without_gaps(entries: pd.DataFrame, history_of: Transitions | None, notes: list[Note]) -> pd.DataFrame:
    """A history may well begin before its data do, but a gap in it is a fault."""
    following = entries.sort_values("time").groupby(["scenario", "series"])["time"].shift(-1).reindex(entries.index)
    for period in entries["period"][(following > entries["until"] + _SAME_TIME) & (following > _SAME_TIME)].unique():
        notes.append(Note(f"There is a gap after {period}, whose values hold through it.", code="periods_missing"))
        if history_of is not None:
            warn(notes[-1])
    return entries.assign(until=np.fmax(entries["until"], following))


def _todays_values(entries: pd.DataFrame, scenarios: tuple[str, ...]) -> dict[str, dict[str, float]]:
    """Those of the period that holds today or ends on it. A scenario that is all history gives its own to the rest."""
    today = entries[(entries["time"] < -_SAME_TIME) & (entries["until"] > -_SAME_TIME)]
    history = today[~today["scenario"].isin(scenarios)].drop_duplicates(["series", "value"])
    history = history.drop_duplicates("series", keep=False)  # Two that differ settle nothing.
    rows = {name: pd.concat([history, today[today["scenario"] == name]]) for name in scenarios}
    return {name: dict(zip(own["series"], own["value"].tolist(), strict=True)) for name, own in rows.items()}


def _ahead(
    entries: pd.DataFrame, blanks: pd.DataFrame, history_of: Transitions | None, notes: list[Note]
) -> pd.DataFrame:
    """The entries that are not over yet. Each scenario's first ones start now."""
    is_past = entries["until"] <= _SAME_TIME
    if is_past.all():
        raise _nothing_for_now("Every period is over by the date of the report. Check `as_of=`.", history_of)
    if is_past.any() and history_of is None:
        past = entries["period"][is_past].unique()
        text = (
            f"Over by the date of the report, and left out of the paths: {counted(len(past), 'period')} "
            f"({listing(past, 4)})."
        )
        notes.append(Note(text, code="periods_skipped"))
    entries = entries[~is_past].sort_values("time", kind="stable")
    for scenario, own in entries.groupby("scenario", sort=False):
        first = own.iloc[0]
        if first["time"] > first["until"] - first["time"] - _SAME_TIME:
            raise _late_start(scenario, first, blanks, history_of)
        if first["time"] > _SAME_TIME:
            text = f"{first['period']} starts in {first['time']:.3g} years, and its values were taken to hold from now."
            caution(notes, Note(text, code="starts_later"))
        entries.loc[own.index[own["time"] == first["time"]], "time"] = 0.0
        for _, one in own.groupby("series", sort=False):
            gaps = one["time"].to_numpy()[1:] - one["until"].to_numpy()[:-1]
            if (gaps < -_SAME_TIME).any():
                k = int(np.argmin(gaps))
                raise InputError(
                    f"The scenario {scenario!r} has two values of {one['series'].iloc[0]!r} for one time: in "
                    f"{one['period'].iloc[k]} and {one['period'].iloc[k + 1]}. Keep one; or, if another column "
                    "tells the rows apart, name it with `scenario=`. Rows that only head a section can be skipped."
                    + layout_lines("forecasts", skip=[FILL_IN], columns={"time": FILL_IN, "scenario": FILL_IN})
                )
    return entries.sort_index()


def _table(entries: pd.DataFrame, weights: dict[str, float] | None) -> dict[str, Array]:
    rows, keys = pd.MultiIndex.from_frame(entries[["scenario", "time"]]).factorize()
    table = {"scenario": keys.get_level_values(0).to_numpy(object), "time": keys.get_level_values(1).to_numpy()}
    table["until"] = entries["until"].groupby(rows).max().to_numpy()
    if weights is not None:
        table["weight"] = np.array([weights.get(name, np.nan) for name in table["scenario"]])
    for name in entries["series"].unique():
        own = (entries["series"] == name).to_numpy()
        table[name] = np.full(len(keys), np.nan)
        table[name][rows[own]] = entries["value"][own]
    return table


class _FileContents(NamedTuple):
    entries: pd.DataFrame  # A row for each scenario, period and series, with its value, `time` and `until`.
    blanks: pd.DataFrame
    weights: dict[str, float] | None
    by_period: bool
    summary: Note


def _date_of_report(layout: FileLayout) -> tuple[Moment | None, Transitions | None]:
    """And the data whose history is being read, if any."""
    as_of = layout.option("as_of")
    if not isinstance(as_of, Transitions):
        return as_of, None
    if (start := start_of(as_of)) is None:
        raise InputError(
            f"as_of holds data whose periods are not years or dates: {listing(as_of.periods, 4)}. "
            "Give the day on which the first begins."
        )
    return start, as_of


def _contents_of(source: Source, layout: FileLayout, model_period: float | None, notes: list[Note]) -> _FileContents:
    as_of, history_of = _date_of_report(layout)
    checked_unit(layout.option("time_unit"))
    given = {role: name for role, name in layout.named.items() if role in ROLES}
    header = find_header(open_sheets(source, layout, files.MAX_MATRIX_BYTES, notes), given, notes)
    numbers, titled = number_columns(header), period_columns(header)
    records = Records(header, ROLES, notes, numeric=numbers)
    down, years = periods_down(records)
    parts, weights = take_apart(records, numbers, titled, down)
    frames = [pd.DataFrame(dict(zip(("scenario", "period", "series", "value"), part, strict=True))) for part in parts]
    if not frames or (entries := pd.concat(frames, ignore_index=True))["value"].isna().all():
        raise InputError("It has no forecast: no column of numbers stands beside the labels and the weights.")
    blanks, entries = entries[entries["value"].isna()], entries.dropna(subset="value")
    series = entries["series"].unique().tolist()
    renamed = _name_the_factor(series, layout.option("z"))
    for name in renamed.keys() - {FACTOR}:
        layout.record("z", name)
    renamed = {name: str(layout.meanings.name_of(name)) for name in series} | renamed
    entries = entries.assign(series=[renamed[name] for name in entries["series"]])
    place, cells = pd.factorize(entries["period"])
    spelling = DateSpelling.of(layout)
    if "time" in records.columns and spelling.time_unit is None:
        spelling = spelling._replace(time_unit=records.declared_unit(records.columns["time"], UNITS))
    periods = read_periods(
        cells.tolist(), records.name_of("time"), as_of=as_of, spelling=spelling, model_period=model_period, notes=notes
    )
    if "until" in records.columns and not titled:
        until = records.numbers(records.columns["until"])[0]
        periods.ends[place] = np.tile(until, len(parts))[entries.index]
    if as_of is not None and history_of is None and not is_calendar(cells[0]):
        notes.append(FORECASTS_HAVE_NO_DATES)

    fields = fields_of(records, {role: j for role, j in records.columns.items() if role != "time"})
    where = f"{records.name_of('time')!r}" if down is not None else "the header"
    has_periods = down is not None or titled
    fields += [f"periods from {where} ({periods.unit})"] if has_periods else []
    fields += [name if renamed[name] == name else f"{renamed[name]} from {name!r}" for name in series]
    entries = entries.assign(time=periods.starts[place], until=periods.ends[place])
    needs_weights = not weights and entries["scenario"][entries["until"] > _SAME_TIME].nunique() > 1
    defaults = ["one period"] * (not has_periods) + ["no weights"] * needs_weights
    return _FileContents(
        entries=entries,
        blanks=blanks.replace({"series": renamed}),
        weights=weights,
        by_period=not periods.are_days,
        summary=what_was_read(fields, defaults=defaults, unused=unused_of(records, [*numbers, *years])),
    )


def _forecasts_of(contents: _FileContents, layout: FileLayout, notes: list[Note]) -> Forecasts:
    as_of, history_of = _date_of_report(layout)
    entries = _without_gaps(contents.entries, history_of, notes)
    forecasts = Forecasts(_table(_ahead(entries, contents.blanks, history_of, notes), contents.weights))
    if contents.by_period:
        forecasts._by_period, forecasts._today = True, _todays_values(entries, forecasts.scenarios)
    if as_of is not None and is_calendar(entries["period"].iloc[0]):
        forecasts._as_of = day_of(as_of, "as_of")
    forecasts._unit_is_assumed = has_code(notes, UNIT_ASSUMED)
    return forecasts


def _of_own_scenario(contents: _FileContents, name: str) -> _FileContents:
    """For one of several files, which names no scenario."""
    entries, blanks = (table.assign(scenario=name) for table in (contents.entries, contents.blanks))
    weights = contents.weights and {name: contents.weights[ONLY_SCENARIO]}
    return contents._replace(entries=entries, blanks=blanks, weights=weights)


def _joined(each: list[_FileContents], as_of: Moment | None) -> _FileContents:
    if len({one.by_period for one in each}) > 1:
        raise InputError("Some of the files name periods, and others days or times from now. Write them all one way.")
    firsts = {str(one.entries["period"].loc[one.entries["time"].idxmin()]) for one in each}
    if as_of is None and len(firsts) > 1:
        raise InputError(f"The files start with {listing(sorted(firsts))}. Pass `as_of=`, the date of the report.")
    weights: dict[str, float] = {}
    for name, weight in (pair for one in each for pair in (one.weights or {}).items() if not np.isnan(pair[1])):
        if weights.setdefault(name, weight) != weight:
            raise InputError(f"The files give the scenario {name!r} the weights {weights[name]:g} and {weight:g}.")
    entries = pd.concat([one.entries for one in each], ignore_index=True)
    blanks = pd.concat([one.blanks for one in each], ignore_index=True)
    return each[0]._replace(entries=entries, blanks=blanks, weights=weights or None)


def forecasts_in(sources: Sequence[Source], layouts: Sequence[FileLayout], *, model_period: float | None) -> Forecasts:
    """As `read_forecasts`, where a period that is only numbered lasts `model_period` years if that is known."""
    each, all_notes = [], []
    for number, (source, layout) in enumerate(zip(sources, layouts, strict=True), start=1):
        with layout.reading(source) as notes:
            contents = _contents_of(source, layout, model_period, notes)
            forecasts = _forecasts_of(contents, layout, notes) if len(sources) == 1 else None
        if forecasts is not None:
            forecasts.notes = (*dict.fromkeys(notes), contents.summary)
            return forecasts
        name = Path(source).name if isinstance(source, str | os.PathLike) else f"scenario {number}"
        is_nameless = "scenario" not in layout.as_used().get("columns", {})
        if is_nameless and set(contents.entries["scenario"]) == {ONLY_SCENARIO}:
            contents = _of_own_scenario(contents, name.split(".")[0])
        each.append(contents)
        all_notes += [*notes, introduced(f"{name}: ", contents.summary)]
    forecasts = _forecasts_of(_joined(each, _date_of_report(layouts[0])[0]), layouts[0], all_notes)
    forecasts.notes = tuple(dict.fromkeys(all_notes))
    return forecasts


def read_forecasts(
    source: Source | Sequence[Source],
    *,
    layout: LayoutSource | None = None,
    as_of: Moment | Transitions | None = None,
    z: str | None = None,
    scenario: str | None = None,
    time: str | None = None,
    weight: str | None = None,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Forecasts:
    """Read economic forecasts of one or more series, by scenario and period.

    The periods may run down a column or along the header. Numbers whose series has no name are taken as z, the factor
    of the credit cycle.

    Parameters
    ----------
    source
        A path, an open file or a DataFrame. A file may be delimited text (gzipped or not), a workbook or Parquet.
        Several that are laid out alike go in a list, such as one for each scenario and one of history. A file that
        names no scenario then gives its own name to one.
    layout
        What the file's cells mean, as a dict or the path of a TOML file. It can hold any option below, and also say
        which cells and rows to take, each column's role and unit, and what each label means. Whatever it leaves out is
        detected, unless it is strict. An option that is passed here overrides it. See `detect_layout`.
    as_of
        The date of the report, such as `"2025-12-31"`. Periods such as 2026 or 2026Q1 are counted from it, and those
        that are over by then are left out. The one that ends on that date still gives a regression today's values. By
        default the first period starts now. For the history of a cycle's `drivers`, give the `Transitions` that will be
        fitted: time then counts from the start of their first period.
    z
        The name of the series that is the cycle's factor, if it is not a usual one.
    scenario, time, weight
        The names of the columns of scenarios, periods and scenario weights, if they are not the usual ones.
    time_unit
        `"years"`, `"quarters"`, `"months"`, `"weeks"` or `"days"`, for periods that are only numbered. By default it is
        the unit in the column's name, and otherwise years.
    dayfirst
        Whether the day comes before the month in dates such as 01/04/2026. By default the dates must settle it.
    sheet
        The name of the workbook's sheet to read. By default the sheets are searched for the table.
    separator, decimal, encoding
        How the file is written: the character between cells, such as `";"`; the decimal mark, `"."` or `","`; and the
        text encoding, such as `"cp1252"`. By default each is detected from the file.

    Returns
    -------
    Forecasts
        The path of each series in each scenario, with times in years from now, and any weights of the scenarios.

    Examples
    --------
    >>> import io
    >>> import ctmc_fast as cf
    >>> text = "scenario,weight,2025,2026,2027\\nbase,70%,0.3,0,0\\nslump,30%,0.3,-2,-1\\n"
    >>> print(cf.read_forecasts(io.StringIO(text), as_of="2025-12-31").to_frame())
      scenario  time  until  weight    z
    0     base   0.0    1.0     0.7  0.0
    1     base   1.0    2.0     0.7  0.0
    2    slump   0.0    1.0     0.3 -2.0
    3    slump   1.0    2.0     0.3 -1.0
    """
    arguments = locals().copy()
    sources: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("source is an empty list; give at least one file.")
    return forecasts_in(sources, [layout_of(FORECASTS, arguments) for _ in sources], model_period=None)


FORECASTS = FileKind(
    "forecasts",
    options_of(read_forecasts),
    roles=(*ROLES, *LISTED),
    naming_options=("scenario", "time", "weight"),
    listed_roles=LISTED,
)
