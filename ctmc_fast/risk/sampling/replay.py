"""What a result keeps of its run."""

from typing import NamedTuple

from ..packing.book import Prepared
from .distribution import Distribution
from .simulator import Draws


class Replay(NamedTuple):
    """What it takes to simulate any scenario of a run again."""

    prepared: Prepared
    draws: Draws
    workers: int | None


class Drawn(NamedTuple):
    replay: Replay
    distribution: Distribution
