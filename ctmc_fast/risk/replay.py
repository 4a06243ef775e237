"""What a result keeps of its run."""

from typing import NamedTuple

from .packing.book import Prepared
from .sampling.conditional_loss import ConditionalLoss
from .sampling.distribution import Distribution
from .sampling.simulator import Draws


class Replay(NamedTuple):
    """What it takes to simulate any scenario of a run again."""

    prepared: Prepared
    draws: Draws
    workers: int | None
    conditional_loss: ConditionalLoss | None  # If the run was stratified.
    periods: int  # How many of the scenarios add up to the horizon.
    second_samples: "dict[float, Drawn]"  # Those drawn so far, by level.


class Drawn(NamedTuple):
    replay: Replay
    distribution: Distribution
