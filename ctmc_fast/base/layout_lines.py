"""A file's layout as TOML: whole, or as the few lines that would settle what a message is about."""

import textwrap
from collections.abc import Mapping
from typing import Any

OPENING = " In a layout, write:\n"
FILL_IN = "..."  # Stands for what only the user knows.
_LONGEST_LINE = 100


def as_toml(kind: str, table: Mapping[str, Any]) -> str:
    """A short table, such as a few columns, stays on one line."""
    import tomlkit

    own = tomlkit.table()
    for name, value in table.items():
        if isinstance(value, Mapping):
            inline = tomlkit.inline_table()
            inline.update(value)
            value = inline if len(inline.as_string()) < _LONGEST_LINE else dict(value)
        elif isinstance(value, list):
            entries = tomlkit.array()
            entries.extend(value)
            value = entries.multiline(len(entries.as_string()) > _LONGEST_LINE)
        own[name] = value
    return tomlkit.dumps({kind: own})


def layout_lines(table_name: str, /, **table: Any) -> str:
    """The end of a message."""
    return OPENING + textwrap.indent(as_toml(table_name, table).strip(), "  ")
