"""What there is to say about a prepared book. It is gathered first, so that several runs can warn of it once."""

import dataclasses

from .errors import warn


@dataclasses.dataclass
class Remarks:
    """The `cautions` are those of the `notes` that deserve a warning."""

    notes: list[str]
    cautions: list[str] = dataclasses.field(default_factory=list)

    def note(self, message: str | None) -> None:
        if message is not None:
            self.notes.append(message)

    def caution(self, message: str | None) -> None:
        if message is not None:
            self.notes.append(message)
            self.cautions.append(message)


def warn_once(*remarks: Remarks) -> None:
    for message in dict.fromkeys(message for one in remarks for message in one.cautions):
        warn(message)
