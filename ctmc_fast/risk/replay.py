"""What a result keeps of its run."""

from typing import NamedTuple

from .packing.book import Prepared
from .sampling.simulator import Draws


class Replay(NamedTuple):
    """What it takes to simulate any scenario of a run again."""

    prepared: Prepared
    draws: Draws
    workers: int | None
