"""State labels: the agencies' scales, the one vocabulary of default, exit and missing, and how labels are matched."""

import functools
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..kernels.base.jit import Array
from .errors import InputError, listing
from .hints import Label, States
from .layout_lines import FILL_IN, layout_lines
from .notes import Note

PLAIN_SIGNS = str.maketrans(dict.fromkeys("‐‑‒–—―−﹣－", "-") | {"＋": "+", "\u200b": "", "\ufeff": ""})
_DEFAULT = re.compile(
    r"d|def|dflt|defaults?|defaulted|d/sd|sd/d|d/rd|rd/d|default\(d\)|d\(default\)|ausfall|d[eé]faut|incumplimiento"
)
_SELECTIVE_DEFAULT = re.compile(r"sd|rd|(selective|restricted)default")
_LOSS = re.compile(
    r"(charged?|writ(e|ten))[-_/]?offs?|c/o|w/o|chgoff|loss|bankrupt(cy)?|insolven(t|cy)|in[-_]?default|abschreibung"
    r"|default(ed)?[-_/(].*|.*[(/]default\)?|castigo|castigado"
)
_WITHDRAWAL = re.compile(
    r"n[./]?r\.?|w[./]?[rd]\.?|(not|un|non)[-_]?rated(\(nr\))?|norating|(ratings?_?)?withdraw.*|discontinued"
    r"|(nr|wr)[/(].*|ohnerating|nonnot[eé]e?s?|censored.*"
)
_REPAYMENT = re.compile(
    r"(fully[-_]?)?(re|pre-?)?paid[-_]?(off|out|up|in[-_]?full)?|pif|pay[-_]?offs?|(pre|re)-?pay(ments?)?"
    r"|redeemed|redemption|matured|closed|settled|sold|exit(ed)?|attrition"
)
MISSING = ("", "na", "n/a", "n.a.", "nan", "<na>", "null", "none", "missing", "unknown", "-", ".", "?", "\\n")
ERRORS = ("#n/a", "#ref!", "#div/0!", "#value!", "#name?", "#num!", "#null!", "#spill!", "#nv", "#wert!", "#bezug!")
NO_STORED_VALUE = "#UNCALCULATED!"  # Stands for a workbook's formula whose result was not saved.
_OTHER_ERRORS = re.compile(r"#[A-Z][A-Z/0_]+[!?]|Err:\d{3}")
_OUTLOOK = r"(?:cw|watch|outlook|\s)*(?:stable|sta|negative|neg|positive|pos|developing|dev|evolving)"
# Footnote marks, a unit, the marks of structured or unsolicited ratings, and outlooks.
_TRIMMINGS = re.compile(
    rf"(?<=.)(?:\s*(?:\*[-+]?|[§†‡¶¹²³⁴%]|(?<=[a-d+123-])sf|\((?:%|sf|u|{_OUTLOOK})\)|[/ ]{_OUTLOOK}(?:/.*)?))+$",
    re.IGNORECASE,
)
_UNSOLICITED = re.compile(r"(A{1,3}|B{1,3}|C{2,3})[-+]?u")  # As S&P and Fitch mark it.
_LETTERS = ["aaa", "aa", "a", "bbb", "bb", "b", "ccc", "cc", "c", "rd", "sd"]
_MOODYS = {"baa": "bbb", "ba": "bb", "caa": "ccc", "ca": "cc"}
_NOTCH = {"+": 0, "1": 0, "(high)": 0, "": 1, "2": 1, "-": 2, "3": 2, "(low)": 2}
_GRADE = re.compile(r"([a-z]+?)([-+123]|\(high\)|\(low\)|)(?:(?:[/._-]|to)c+a?-?|(?:and|&|or)(?:below|lower))?")
_WHOLE = re.compile(r"(0|[1-9][0-9]{0,14})(?:\.0+)?")
_GRADE_E = re.compile(r"e[-+\d]?")
_NOTCHES_A_LETTER = 3
_LONGEST_TRIMMED = 100  # Characters. The search for trimmings is slow on long text.
MOST_NAMES_COMPARED = 100_000  # Of obligors. More are keys from a database, in which case can matter.
_SMALL_MARKS = str.maketrans("", "", " .,")
MOST_LISTED = 30  # States or columns in a message.


def tidy(label: object) -> Label:
    """A label as it is kept: a whole number, or text with plain signs and no stray spaces."""
    if isinstance(label, int | np.integer) or (isinstance(label, float | np.floating) and float(label).is_integer()):
        return int(label)
    return " ".join(str(label).translate(PLAIN_SIGNS).split())


def numbered(names: Sequence[Label]) -> list[Label]:
    """Text such as "7" or "7.0", which is how a file holds a number, as the number."""
    matches = [_WHOLE.fullmatch(name) if isinstance(name, str) else None for name in names]
    return [int(match[1]) if match else name for name, match in zip(names, matches, strict=True)]


@functools.lru_cache(maxsize=4096)
def fold(label: Label) -> str:
    """A label as it is compared."""
    (label,) = numbered([tidy(label)])
    return unicodedata.normalize("NFKC", str(label)).replace(" ", "").casefold()


def letters_of(name: object) -> str:
    """An obligor's name without its case, spaces, points and commas. One of numbers keeps all that it has."""
    text = str(name).casefold()
    return text if text == text.upper() else text.translate(_SMALL_MARKS)


@functools.lru_cache(maxsize=4096)
def bare(label: Label) -> Label:
    """A label without what agencies print after it: BBB for BBB/Stable, and NR for NR*."""
    if not isinstance(label, str):
        return label
    trimmed = _TRIMMINGS.sub("", label[:_LONGEST_TRIMMED]) + label[_LONGEST_TRIMMED:]
    return trimmed.removesuffix("u") if _UNSOLICITED.fullmatch(trimmed) else trimmed


@functools.lru_cache(maxsize=4096)
def is_default(label: Label) -> bool:
    return _DEFAULT.fullmatch(fold(bare(label))) is not None


@functools.lru_cache(maxsize=4096)
def means_default(label: Label) -> bool:
    """Default itself, an agency's selective default, or a lender's word such as charged off."""
    text = fold(bare(label))
    return is_default(label) or bool(_SELECTIVE_DEFAULT.fullmatch(text) or _LOSS.fullmatch(text))


def defaults_among(labels: Sequence[Label]) -> list[Label]:
    """Those that mean default. On a scale of letters that goes on to E, D is a grade."""
    found = list(filter(means_default, labels))
    if found and any(_GRADE_E.fullmatch(fold(label)) for label in labels):
        return [label for label in found if fold(label) != "d"]
    return found


def words_for_default(labels: Sequence[Label]) -> list[Label]:
    """Those that mean default even if obligors leave them. A plain D may then be a grade."""
    return [label for label in defaults_among(labels) if fold(label) != "d"]


def is_repayment(label: Label) -> bool:
    """Whether a label means that the debt is gone, so that it can no longer default."""
    first, *others = fold(bare(label)).split("/")
    return _REPAYMENT.fullmatch(first) is not None and not any(map(means_default, others))


def is_exit(label: Label) -> bool:
    """Whether a label means leaving the sample: withdrawn, not rated or paid off."""
    return is_repayment(label) or _WITHDRAWAL.fullmatch(fold(bare(label))) is not None


def repayments_among(labels: Sequence[Label]) -> list[Label]:
    """Those that are states, since a loan that is repaid cannot default later.

    An agency's "paid off" is no state: it ends a rating, as any withdrawal does, while the issuer lives on.
    """
    repaid = list(filter(is_repayment, labels))
    if repaid and on_agency_scale(list({fold(bare(label)) for label in labels if rank(label) is not None})):
        return [label for label in repaid if re.match("(fully)?[-_]?pre", fold(label))]
    return repaid


def is_missing(cell: object) -> bool:
    """Whether a cell is blank, or is how R, SAS or a database writes a blank."""
    return isinstance(cell, str) and fold(cell) in MISSING


def is_error(cell: object) -> bool:
    """Whether a cell is a spreadsheet's error, such as #REF!."""
    return isinstance(cell, str) and (cell.lower() in ERRORS or _OTHER_ERRORS.fullmatch(cell) is not None)


def without_data(unobserved: Iterable[int], states: Sequence[Label]) -> tuple[int, ...]:
    """Of the states that nobody started from, those that needed data: nobody leaves one such as Prepaid."""
    return tuple(i for i in unobserved if not is_repayment(states[i]))


def possible_exits(states: Sequence[Label], default: int | None) -> list[int]:
    """The states that are named like an exit, or stand after default."""
    last_grade = default if default else len(states)  # Where default comes first, the states after it are the grades.
    return [i for i, label in enumerate(states) if i != default and (is_exit(label) or i > last_grade)]


def exits_among(states: Sequence[Label], default: int | None, moves: Array) -> list[int]:
    """The states that are named like an exit, or that stand after default and are left by none of the `moves`.

    Those are a matrix of counts, chances or rates.
    """
    return [i for i in possible_exits(states, default) if is_exit(states[i]) or not np.delete(moves[i], i).any()]


def rank(label: Label) -> int | None:
    """A grade's place on the scale of S&P, Fitch, Moody's or DBRS. A range such as CCC/C takes its best grade's."""
    if is_default(label):
        return _NOTCHES_A_LETTER * len(_LETTERS)
    match = _GRADE.fullmatch(fold(bare(label)))
    if not match:
        return None
    letters = _MOODYS.get(match[1], match[1])
    if letters not in _LETTERS:
        return None
    return _NOTCHES_A_LETTER * _LETTERS.index(letters) + _NOTCH[match[2]]


def on_agency_scale(labels: Sequence[Label]) -> bool:
    """Whether these are unmistakably an agency's grades. Plain A, B, C, and A1, A2, B1, could be anyone's."""
    ranks = [rank(label) for label in labels]
    telling = any(re.match(r"aa|bb|ba|cc|ca|[abc][-+(]", fold(label)) for label in labels)
    return telling and None not in ranks and len(set(ranks)) == len(ranks)


def listed(labels: Label | States | None) -> list[Label]:
    """None, one or several."""
    return [tidy(label) for label in np.atleast_1d(np.array([] if labels is None else labels, dtype=object))]


def state_labels(states: States | None, h: int | None = None) -> tuple[Label, ...]:
    if states is None and h is not None:
        return tuple(range(h))
    if isinstance(states, str | set) or not isinstance(states, Iterable):
        raise InputError(f"states is {states!r}; pass a list of labels, from best to worst.")
    labels = tuple(map(tidy, states))
    if h is not None and len(labels) != h:
        raise InputError(f"states has {len(labels)} labels, but the matrix has {h} states.")
    if len(set(map(str, labels))) != len(labels):
        twice = next(label for label in labels if list(map(str, labels)).count(str(label)) > 1)
        raise InputError(f"The state {twice!r} appears twice; give each state its own label.")
    return labels


def find(label: object, states: Sequence[Label]) -> int | None:
    """The one state that a label means: as written, or apart from case and spaces, or as another name for default."""
    label = tidy(label)
    if label in states:
        return states.index(label)
    matches = [i for i, state in enumerate(states) if fold(state) == fold(label)]
    if not matches and is_default(label):
        matches = [i for i, state in enumerate(states) if is_default(state)]
    return matches[0] if len(matches) == 1 else None


def match_grade(label: object, states: Sequence[Label], notes: list[Note]) -> int | None:
    """As `find`, but CCC/C also matches its best grade, CCC; a label its `bare` form; and SD or the like default."""
    index = find(label, states)
    if index is not None:
        return index
    label = tidy(label)
    same = [i for i, state in enumerate(states) if _best_grade(state) == _best_grade(label)]
    if not same and means_default(label) and not (fold(label) == "d" and "e" in map(fold, states)):
        same = [states.index(state) for state in defaults_among(states)]
    if len(same) != 1:
        return None
    notes.append(Note(f"{label} was matched with {states[same[0]]}.", code="labels_matched"))
    return same[0]


@functools.lru_cache(maxsize=4096)
def _best_grade(label: Label) -> str:
    match = _GRADE.fullmatch(fold(bare(label)))
    return match[1] + match[2] if match else fold(bare(label))


def locate(label: object, states: Sequence[Label], name: str) -> int:
    """The index of a state given by its label or, where labels are text, by its index."""
    index = find(label, states)
    if index is None and isinstance(label, numbers.Integral) and not any(fold(state).isdecimal() for state in states):
        index = int(label) if 0 <= int(label) < len(states) else None
    if index is None:
        raise InputError(f"{name} is {label!r}, which is not one of the states: {listing(states, MOST_LISTED)}.")
    return index


def are_places(axis: Iterable[object], states: Sequence[Label], default: int | None = None) -> bool:
    """Whether an axis is 0, 1, 2… only because it has no labels.

    Where those numbers are all states, they are labels. But an axis with one entry for each grade has none for
    `default`, which is the last state unless it is given.
    """
    keys = list(axis)
    if keys != list(range(len(keys))):
        return False
    found = [find(key, states) for key in keys]
    last = len(states) - 1
    return None in found or (len(keys) == last and (last if default is None else default) in found)


def by_state(values: Any, states: Sequence[Label], name: str, missing: float, *, default: int | None = None) -> Any:
    """A mapping or a Series as a list in the order of the states; anything else as it is."""
    if not hasattr(values, "keys"):
        return values
    if hasattr(values, "index") and are_places(values.index, states, default):
        return values
    found = {locate(label, states, f"A key of {name}"): value for label, value in dict(values).items()}
    return [found.get(i, missing) for i in range(len(states))]


def note_guessed_default(states: Sequence[Label], index: int | None, given: Label | None) -> list[Note]:
    if given is not None or index is None or is_default(states[index]):
        return []
    if means_default(states[index]):
        return [
            Note(f"{states[index]!r} was taken as default. Pass `default=` to change that.", code="default_guessed")
        ]
    text = f"Nobody leaves the last state, {states[index]!r}, so it was taken as default. Pass `default=` if it is not."
    return [Note(text, code="default_guessed")]


def default_index(states: Sequence[Label], absorbs: Callable[[int], object], default: Label | None) -> int | None:
    """The state named; else one that means default, and comes last or absorbs; else the last, if it absorbs."""
    if default is False:
        return None
    if default is not None:
        return locate(default, states, "default")
    last = len(states) - 1
    while last and isinstance(states[last], str) and is_repayment(states[last]):
        last -= 1
    for is_named in (is_default, means_default):
        for i in range(len(states) - 1, -1, -1):
            if isinstance(states[i], str) and is_named(states[i]) and (i == last or absorbs(i)):
                return i
    # An exit, a word for missing, or an agency's worst grade is not default just because nobody leaves it.
    means_other = isinstance(states[last], str) and (
        is_exit(states[last]) or is_missing(states[last]) or on_agency_scale(states)
    )
    if absorbs(last) and not means_other:
        return last
    words = words_for_default(states)
    return states.index(words[0]) if len(words) == 1 else None


def need_default(states: Sequence[Label], default: int | None) -> int:
    if default is None:
        raise InputError(
            f"None of the states ({listing(states, MOST_LISTED)}) is a default state, "
            "so there is no default probability. If one is, name it with `default=` when the data are read. "
            "Or say which labels mean default, and which withdrawn or repaid."
            + layout_lines("histories", labels={str(state): FILL_IN for state in states[-2:]})
        )
    return default
