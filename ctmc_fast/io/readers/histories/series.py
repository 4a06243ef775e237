"""What the other columns of rating records say: whose ratings they are, and whether the counts miss something."""

import re

import numpy as np
import pandas as pd

from ....base import labels
from ....base.coded import Coded
from ....base.errors import caution, listing
from ....base.layout_lines import FILL_IN
from ....base.notes import Note
from ....data.cleaned_records import CleanedRecords
from ....kernels.base.jit import Array
from ...cells.records import Records
from ...layouts.layout import name_for, one_column

_AGENCY = r"agenc|agentur|nrsro|^cra(name|id)?$|rating(type|source|provider|scale|currency|term)"
_AGENCY_NAME = re.compile(  # Or a kind of rating.
    r"s&p|s and p|standard ?(&|and) ?poor|moody|fitch|dbrs|egan.?jones|kroll"
    r"|^(foreign|local|domestic|[fl]cy?|(long|short)[- ]term|[ls]t)\b",
    re.IGNORECASE,
)
_LOAN = r"^((loan|account|facility|bond|issue|tranche)(id|no|number)|isin|cusip)$"
_MOST_AGENCIES = 30
_MOST_KINDS = 5  # Of rating, in a column with an unknown name.
_SAMPLED = 20_000  # Records.


def _varies_within(who: Coded, codes: Array) -> bool:
    last = np.empty(len(who.names), np.int64)
    last[who.codes] = codes
    return bool((codes != last[who.codes]).any())


def _names_agencies(records: Records, j: int) -> bool:
    cells = {cell for cell in records.first_cells(j) if cell != "" and not labels.is_error(cell)}
    return 0 < len(cells) <= _MOST_AGENCIES and all(_AGENCY_NAME.search(str(cell)) for cell in cells)


def _split(who: Coded, series: Coded) -> Coded:
    codes, pairs = pd.factorize(who.codes * len(series.names) + series.codes)
    obligor, kind = np.divmod(pairs, len(series.names))
    both = zip(np.asarray(who.names)[obligor].tolist(), np.asarray(series.names)[kind].tolist(), strict=True)
    return Coded(codes, np.array([f"{name} ({label})" for name, label in both], dtype=object))


def one_series_each(records: Records, who: Coded) -> Coded:
    """Keep each agency's ratings of a name apart, since their differences would count as moves."""
    stated = records.layout.columns.get("series")
    if stated is not None:
        for column in stated if isinstance(stated, list | tuple) else [stated] * (stated is not False):
            j = one_column(column, records.names, "series")
            records.columns.setdefault("series", j)
            records.check_cells(j)
            who = _split(who, records.distinct(j, required=False))
        return who
    used = []
    agencies = records.unread(_AGENCY)
    for j in agencies + [j for j in records.unread("", but=agencies) if _names_agencies(records, j)]:
        series = records.distinct(j, required=False)
        if _varies_within(who, series.codes):
            records.check_cells(j)
            who = _split(who, series)
            records.columns.setdefault("series", j)
            used.append(name_for(j, records.names))
            records.notes.append(
                Note(
                    f"An obligor's ratings were kept apart by {records.names[j]!r}, which makes "
                    f"{len(who.names):,} histories. Pass `series=False` to merge them.",
                    code="series_kept_apart",
                )
            )
    if len(used) > 1:
        records.layout.record(("columns", "series"), used)
    for j in records.unread(_LOAN):
        if _varies_within(who, records.distinct(j, required=False)[0]):
            caution(
                records.notes,
                Note(
                    f"Some obligors have rows with different {records.names[j]!r}, and these were merged into one "
                    "history. To keep them apart, name that column with `series=`.",
                    code="series_merged",
                ),
            )
    return who


def check_unread(records: Records, *, has_default: bool) -> None:
    """Warn of columns whose names say that they would change the counts."""
    if not has_default and (flags := records.unread(r"default|chargeoff|chargedoff|writeoff|zerobalance")):
        records.warn_of_unused(
            f"No rating is named as default, and nothing was read from "
            f"{listing(repr(records.names[j]) for j in flags)}. Say which rating is default, and whether a row's "
            f"rating is how its own period ended." + records.layout.lines(outcomes=True, labels={FILL_IN: "default"})
        )
    if weights := records.unread(r"^(count|n|weight|freq|frequency)$"):
        records.warn_of_unused(f"The column {records.names[weights[0]]!r} was not read: each row counts once.")


def check_alternation(cleaned: CleanedRecords, notes: list[Note]) -> None:
    """Warn of a column whose labels take turns, and under each of which an obligor's rating seldom moves."""
    obligor, state = cleaned.obligor[:_SAMPLED], cleaned.state[:_SAMPLED]
    is_pair = obligor[1:] == obligor[:-1]
    moves = np.count_nonzero(is_pair & (state[1:] != state[:-1]))
    for name, column in cleaned.covariates.items():
        kind, kinds = pd.factorize(column[:_SAMPLED])
        if not 1 < len(kinds) <= _MOST_KINDS or 2 * np.sum(is_pair & (kind[1:] != kind[:-1])) <= is_pair.sum():
            continue
        order = np.lexsort((kind, obligor))
        is_own_pair = (np.diff(obligor[order]) == 0) & (np.diff(kind[order]) == 0)
        moves_apart = np.count_nonzero(is_own_pair & (np.diff(state[order]) != 0))
        if 2 * is_own_pair.sum() > is_pair.sum() and 2 * moves_apart * is_pair.sum() < moves * is_own_pair.sum():
            text = (
                f"Most changes of rating come with a change of {name!r}, as if it told two kinds of rating apart. "
                "If so, name it with `series=`; if not, pass `series=False`."
            )
            caution(notes, Note(text, code="series_merged"))
