"""Notes: sentences for a reader, with fields for programs.

In the source, a message puts any Python that it quotes between backticks, as in "Pass `horizon=` to change that." The
backticks are taken out, and what they held is kept as the message's *references*. The command line looks those up, and
shows its own flags in their place. So no code depends on the words around them.
"""

import re
from collections.abc import Callable, Iterable
from typing import Any

UNCLASSIFIED = "unclassified"  # The code of a note that was given as plain text, or saved before notes had codes.
NO_EFFECT = "no_effect"  # The code of a note that something which the user gave changes nothing.
WHAT_WAS_READ = "what_was_read"  # The code of a reader's summary of the columns that it used.

# An option with or without a value, a name, or a call. A user's own text is shown in quotes, and is left alone.
_QUOTED = re.compile(r"(?<!')`([A-Za-z_][\w.]*(?:=[^`]*|\([^`]*\))?)`")


class Note(str):
    """A message that says what was assumed, repaired or found.

    Readers, fits and simulations keep these in the `notes` of their results. A note is a string, with a code for
    programs to test.

    Attributes
    ----------
    code : str
        The kind of note, such as `"order_guessed"`. A program should test this, since the wording may change.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> book = cf.read_portfolio("examples/mixed.csv")
    >>> for note in book.notes:
    ...     print(f"{note.code}: {note}")
    what_was_read: Read rating, exposure, lgd, duration (years). With no column: an obligor for each row.
    """

    code: str
    _references: tuple[str, ...]

    def __new__(cls, text: str, code: str = UNCLASSIFIED) -> "Note":
        note = super().__new__(cls, _QUOTED.sub(r"\1", text))
        note.code = code
        note._references = tuple(dict.fromkeys([*references_of(text), *_QUOTED.findall(text)]))
        return note


def code_of(note: str) -> str:
    return note.code if isinstance(note, Note) else UNCLASSIFIED


def has_code(notes: Iterable[str], code: str) -> bool:
    return any(code_of(note) == code for note in notes)


def references_of(note: str) -> tuple[str, ...]:
    """The pieces of Python that a note quotes."""
    return note._references if isinstance(note, Note) else ()


def with_references(text: str, code: str, references: Iterable[str]) -> Note:
    """A note from its three fields, with the text as it stands."""
    note: Any = str.__new__(Note, text)
    note.code = code
    note._references = tuple(references)
    return note


def respelt(note: str, spell: Callable[[str], str]) -> Note:
    """The note with ``spell(reference)`` in place of each of its references."""
    longest_first = sorted(references_of(note), key=len, reverse=True)
    text = str(note)
    if longest_first:
        pattern = rf"(?<![\w'\"/.-])(?:{'|'.join(map(re.escape, longest_first))})(?!\w)"
        text = re.sub(pattern, lambda match: spell(match[0]), text)
    return with_references(text, code_of(note), references=())


def introduced(opening: str, note: str) -> Note:
    """The same note after an opening, such as the name of the file that it is about."""
    return with_references(opening + note, code_of(note), references_of(note))


def continued(note: Note, ending: str) -> Note:
    """The same note, of the same class, with an ending in which nothing is a reference."""
    longer: Any = str.__new__(type(note), note + ending)
    vars(longer).update(vars(note))
    return longer
