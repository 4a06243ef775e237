"""The command that shows how a file would be read."""

import textwrap
import warnings

from ..base.errors import InputError, ResultWarning, message_of
from ..base.layout_lines import OPENING, as_toml
from ..base.notes import Note
from . import inputs
from .given import Given
from .report import Report

_WIDTH = 100


def _comment(opening: str, note: Note) -> list[str]:
    sentences, lead, lines = note.partition(OPENING)
    text = textwrap.wrap(opening + sentences + lead, _WIDTH) + lines.splitlines()
    return [f"# {line}" for line in text]


def layout(given: Given) -> Report:
    """Show how a file would be read, as a layout to edit.

    Prints the layout that would be used for FILE, in TOML: which cells are taken, each column's role and unit, and the
    states. Edit it, and pass it to any other command with --layout. Add strict = true, and nothing is guessed. If the
    file cannot be read as it stands, the layout holds what was found, and a comment gives the reason.
    """
    from ..io.readers.detection import detected

    if given.kind is None:
        raise InputError("Say what the file holds with --kind. See ctmc-fast layout --help.")
    with warnings.catch_warnings(record=True, action="always", category=ResultWarning) as caught:
        table, error = detected(inputs.source_of(given.file), given.kind, given.layout)
    doubts = [one.message.args[0] for one in caught if isinstance(one.message, ResultWarning)]
    comments = [line for note in doubts for line in _comment("Warning: ", note)]
    if error is not None:
        comments += _comment("This layout is not enough. ", message_of(error))
    return Report([*comments, as_toml(given.kind, table).rstrip()])
