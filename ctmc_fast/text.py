"""Aligned tables, for reprs and the command line."""

from collections.abc import Iterable, Sequence


def table(columns: Sequence[object], rows: Iterable[Sequence[object]], digits: str = ".6f") -> str:
    """Align the first column left and the others right. Floats take the format `digits`."""

    def show(cell: object) -> str:
        if isinstance(cell, float):
            return "n/a" if cell != cell else "0" if cell == 0 else format(cell, digits)
        return str(cell)

    lines = [[str(column) for column in columns], *([show(cell) for cell in row] for row in rows)]
    widths = [max(len(line[k]) for line in lines) for k in range(len(columns))]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip() for line in lines
    )


def matrix_table(states: Sequence[object], matrix: Iterable[Iterable[float]], digits: str = ".6f") -> str:
    return table(["", *states], ([state, *row] for state, row in zip(states, matrix, strict=True)), digits)


def with_notes(text: str, notes: Iterable[str]) -> str:
    return "\n".join([text, *(f"Note: {note}" for note in notes)])
