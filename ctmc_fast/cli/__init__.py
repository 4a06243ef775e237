"""The ``ctmc-fast`` command."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..base.errors import InputError, ResultWarning, message_of
from ..base.layout_lines import OPENING
from ..base.text import STAND_INS
from . import output
from .given import Given
from .messages import in_flags
from .parser import parse as _parse

_OBJECTS_A_COLLECTION = 100_000


def _run(parsed: dict[str, Any]) -> None:
    command = parsed["command"]
    given = Given(parsed, command.sections)
    given.refuse_lonely()
    output.check_destinations(given, command)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResultWarning)
        report = command.run(given)
        given.refuse_unused()
        picture = output.draw(report, given)
    found = [one.message.args[0] for one in caught if isinstance(one.message, ResultWarning)]
    report.warnings = list(filter(None, (given.respelt.get(note, note) for note in found)))
    output.deliver(report, picture, given)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 2 for bad input, 1 for any other failure, 130 after Ctrl-C."""
    if argv is None:  # The process is ours. Numba and pandas make many objects, and few are garbage.
        gc.set_threshold(_OBJECTS_A_COLLECTION)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=STAND_INS)
    parsed: dict[str, Any] = {}
    try:
        parsed = vars(_parse(sys.argv[1:] if argv is None else argv))
        _run(parsed)
        return 0
    except KeyboardInterrupt:
        message, status = "interrupted", 130
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except InputError as error:
        message, status = str(in_flags(message_of(error), parsed)), 2
    except ImportError as error:
        message, status = str(error), 1
    except Exception as error:
        if os.environ.get("CTMC_FAST_TRACEBACK"):
            raise
        message, status = f"{type(error).__name__}: {error} (set CTMC_FAST_TRACEBACK=1 to see where)", 1
    sentences, opening, lines = message.partition(OPENING)
    print("ctmc-fast: error:", " ".join(sentences.splitlines()) + opening + lines, file=sys.stderr)
    return status
