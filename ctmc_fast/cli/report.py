"""What a command found, as aligned text, JSON or CSV."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from ..base.codec import Codec
from ..base.csv_output import csv_text
from ..base.errors import InputError, listing
from ..base.notes import WHAT_WAS_READ, Note
from ..base.storable import Storable
from ..base.stored import plain
from ..base.text import Digits, table
from ..kernels.base.jit import Array

Panel: TypeAlias = Callable[..., Any]
_MOST_SHOWN = 40  # Rows of a long table in text.


class Table(NamedTuple):
    """The first column labels the rows.

    Text shows only the first rows of a `ranked` table. It prints the lines of the `caption`, which explain the table,
    under it; JSON and CSV leave them out.
    """

    title: str
    columns: Sequence[Any]
    rows: Sequence[Sequence[Any]]
    digits: Digits
    ranked: bool = False
    caption: Sequence[str] = ()

    @classmethod
    def of(
        cls, title: str, rows: Iterable[object], columns: Iterable[object], values: Array, digits: Digits
    ) -> "Table":
        labelled = [[label, *row] for label, row in zip(rows, values.tolist(), strict=True)]
        return cls(title, ["", *columns], labelled, digits)

    @classmethod
    def of_frame(cls, title: str, frame: Any, digits: Digits) -> "Table":
        rows = [[label, *row] for label, row in zip(frame.index.tolist(), frame.to_numpy().tolist(), strict=True)]
        return cls(title, [frame.index.name or "", *frame.columns], rows, digits)

    def captioned(self, *lines: str) -> "Table":
        return self._replace(caption=lines)

    def as_text(self) -> str:
        shown = self.rows[:_MOST_SHOWN] if self.ranked else self.rows
        text = f"{self.title}\n{table(self.columns, shown, self.digits)}"
        hidden = len(self.rows) - len(shown)
        if hidden:
            text += f"\n... and {hidden:,} more, which --csv and --json give"
        return "\n".join([text, *self.caption])


@dataclasses.dataclass
class Report:
    """`facts` are the headline's figures for programs. Each of the `panels` draws on one pair of axes."""

    headline: list[str] = dataclasses.field(default_factory=list)
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    tables: dict[str, Table] = dataclasses.field(default_factory=dict)
    findings: Sequence[str] = ()
    notes: list[Note] = dataclasses.field(default_factory=list)
    warnings: list[Note] = dataclasses.field(default_factory=list)
    result: Storable | None = None
    panels: list[Panel] = dataclasses.field(default_factory=list)

    def keep_only(self, name: str) -> None:
        if name not in self.tables:
            raise InputError(f"--only is {name!r}, but the tables are {listing(self.tables, 20)}.")
        self.tables = {name: self.tables[name]}

    def as_text(self) -> str:
        parts: list[Sequence[str]] = [self.headline, [note for note in self.notes if note.code == WHAT_WAS_READ]]
        parts += [[one.as_text()] for one in self.tables.values()]
        if self.findings:
            parts.append(["Diagnosis", *(f"- {finding}" for finding in self.findings)])
        notes = [f"Note: {note}" for note in self.notes if note.code != WHAT_WAS_READ]
        warnings = [f"Warning: {text}" for text in self.warnings]
        parts.append(notes + warnings)
        return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"

    def as_json(self) -> str:
        tables = {
            name: {label: dict(zip(one.columns[1:], cells, strict=True)) for label, *cells in one.rows}
            for name, one in self.tables.items()
        }
        facts = {
            name: Codec().write(fact, type(fact)) if isinstance(fact, Storable) else fact
            for name, fact in self.facts.items()
        }
        document = facts | tables | {"notes": self.notes, "warnings": self.warnings}
        return json.dumps(plain(document), indent=2, allow_nan=False) + "\n"

    def as_csv(self, one_table: bool) -> str:
        if one_table:
            (one,) = self.tables.values()
            return csv_text(one.columns, one.rows)
        figures = (
            (name, label, column, cell)
            for name, one in self.tables.items()
            for label, *cells in one.rows
            for column, cell in zip(one.columns[1:], cells, strict=True)
        )
        return csv_text(["table", "row", "column", "value"], figures)
