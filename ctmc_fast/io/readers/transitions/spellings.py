"""Rows and columns that spell the same states differently: from_A and to_A, 1 and Stage 1, BBB- and R's BBB.."""

import re
from typing import Any

from ....base.hints import Label
from .blocks import as_label, counts_up, is_margin, matches

_FROM, _TO = r"(?i)^(from|de|von|start|prev(ious)?)[\W_]+", r"(?i)^(to|à|nach|end|next)[\W_]+"


def _as_r_spells(label: Label) -> str:
    name = re.sub(r"[^\w.]", ".", str(label))
    return name if name[:1].isalpha() else f"X{name}"


def _undo_r(rows: list[Label], columns: list[Label]) -> list[Label]:
    """R's read.csv makes A+ and A- into A. and A..1."""
    spellings: dict[Label, Label] = {}
    for row in rows:
        name = first = _as_r_spells(row)
        repeats = 0
        while name in spellings:
            repeats += 1
            name = f"{first}.{repeats}"
        spellings[name] = row
    return [spellings.get(column, column) for column in columns]


def _common_start(texts: list[str]) -> str:
    differing = (k for k, letters in enumerate(zip(*texts, strict=False)) if len(set(letters)) > 1)
    return texts[0][: next(differing, min(map(len, texts)))]


def _without_affix(names: list[Label]) -> list[Label]:
    """Take off the words that most of the names start or end with."""
    texts = [str(name) for name in names if not is_margin(name)]
    if len(texts) < 2:
        return names
    start = re.match(r"(.*[\s_:.>])?", _common_start(texts))
    end = re.search(r"([\s_(].*)?$", _common_start([text[::-1] for text in texts])[::-1])
    assert start is not None and end is not None
    return [as_label(str(name).removeprefix(start[0]).removesuffix(end[0]) or name) for name in names]


def without_to(header: list[Any]) -> list[Any]:
    """A header in which several cells start with "to", without that."""
    marked = [isinstance(cell, str) and re.match(_TO, cell) is not None for cell in header]
    if sum(marked) < 2:
        return header
    return [re.sub(_TO, "", cell) if is_marked else cell for cell, is_marked in zip(header, marked, strict=True)]


def _by_number(rows: list[Label], columns: list[Label]) -> list[Label]:
    """Rows that are only numbers, as the columns that hold those numbers, or else as the columns in turn."""
    if not all(isinstance(row, int) for row in rows):
        return rows
    numbered = {as_label(found[0]): column for column in columns[::-1] if (found := re.search(r"\d+", str(column)))}
    states = [column for column in columns if not is_margin(column)]
    if counts_up(rows) and len(rows) <= len(states) and not numbered.keys() >= set(rows):
        return states[: len(rows)]
    return [numbered.get(row, row) for row in rows]


def same_spelling(rows: list[Label], columns: list[Label]) -> tuple[list[Label], list[Label]]:
    """The first way of reading them under which most rows match a column."""
    distinct = list(dict.fromkeys(rows))
    if matches(distinct, columns) == len(distinct):
        return rows, columns
    readings = [
        (distinct, columns),
        (distinct, _undo_r(distinct, columns)),
        ([as_label(re.sub(_FROM, "", str(row)) or row) for row in distinct], columns),
        (distinct, _without_affix(columns)),
        (_without_affix(distinct), _without_affix(columns)),
    ]
    if not matches(distinct, columns):
        readings.insert(1, (_by_number(distinct, columns), columns))
    whole = [
        (new, titles) for new, titles in readings if len(set(new)) == len(distinct) and len(set(titles)) == len(columns)
    ]
    new, titles = max(whole or readings[:1], key=lambda reading: matches(*reading))
    respelt = dict(zip(distinct, new, strict=True))
    return [respelt[row] for row in rows], titles
