"""The order that the smooth model puts the states in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base import labels
from ...base.hints import Label
from ...data.observations import Observations


class Scale(NamedTuple):
    """States by index. An exit, such as NR or Prepaid, absorbs, and counts as better than any grade."""

    exits: list[int]
    grades: list[int]  # From best to worst.
    default: list[int]  # One state, or none.
    has_cures: bool


def scale_of(observations: Observations, states: Sequence[Label]) -> Scale:
    """An exit is a state that nobody leaves, and that is named like one or stands after default."""
    default = observations.default
    leaves = np.sum(observations.pooled, axis=1, where=~np.eye(observations.h, dtype=bool)) > 0
    others = [i for i in range(observations.h) if i != default]
    exits = [i for i in labels.possible_exits(states, default) if not leaves[i]]
    return Scale(
        exits=exits,
        grades=[i for i in others if i not in exits],
        default=[] if default is None else [default],
        has_cures=default is not None and bool(leaves[default]),
    )
