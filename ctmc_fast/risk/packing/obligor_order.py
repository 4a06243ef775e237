"""The order in which the kernel takes obligors.

Obligors have one *profile* if they share their row, liquidity horizon and loadings. A *group* is a run of obligors that
the kernel takes at once. In a group that is all *alike*, with one profile, it leaps from one that moves to the next. In
any other it *screens* them: a quick bound rules out most moves. The few *large* obligors can be put first.

The order depends on the portfolio alone, never on the chain's rates, so that different chains share random numbers.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from ...base.coded import Coded, first_places
from ...base.errors import InputError
from ...base.layout_lines import layout_lines
from ...kernels.base.jit import Array
from ...kernels.portfolio.losses import FIRST, MOST_LARGE
from ...kernels.portfolio.movers import MAX_GROUP, TILE
from ...portfolio.positions import Portfolio, exposure_at_default
from ..model.loadings import Loadings, common_profiles, patterns
from ..model.schedule import Schedule

MANY_ALIKE = 96  # From this many obligors of one profile, geometric gaps beat the screen.
_MOST_SCREENED = 1024  # Obligors in a screened group, whose tiles must stay in cache.
_OBLIGORS_A_LARGE_ONE, _FEW = 8, 2 * TILE  # At least so many for each, unless the large ones are few.
_LARGE_SHARE = 1e-3  # A large obligor's squared size is at least this share of the sum of the smaller ones'.

_Size = TypeVar("_Size", int, Array)


class ObligorOrder(NamedTuple):
    groups: Array
    large_groups: int
    positions: Array  # The portfolio's positions, in the kernel's order.
    starts: Array  # (obligors + 1,): where each obligor's positions start in that order.

    @property
    def examples(self) -> Array:
        """A position of each obligor."""
        return self.positions[self.starts[:-1]]


def tiles_for(obligors: _Size) -> _Size:
    return (obligors + TILE - 1) // TILE


def _first_positions(obligors: Coded, traits: dict[str, Array | None]) -> Array:
    """Each obligor's first position, once its others are seen to share its traits."""
    codes, names = obligors
    firsts = first_places(codes, len(names))
    for name, trait in traits.items():
        if trait is None:
            continue
        differs = (trait != trait[firsts[codes]]).reshape(len(codes), -1).any(axis=1)
        if differs.any():
            position = int(np.argmax(differs))
            raise InputError(
                f"Positions {firsts[codes[position]]} and {position} are both on the obligor "
                f"{names[codes[position]]}, but differ in {name}. An obligor's positions move together, "
                "so give them the same."
                + (layout_lines("portfolio", split_ratings="worst") if "rating" in name else "")
            )
    return firsts


def _large_obligors(portfolio: Portfolio, obligors: Coded | None, at_risk: Array) -> Array:
    """Whether each is one of the few whose own fate makes much of the book's noise."""
    if portfolio.values is None:
        sizes = exposure_at_default(portfolio) * portfolio.lgd
    else:
        sizes = np.ptp(portfolio.values, axis=1)
    sizes = sizes * at_risk
    if obligors is not None:
        sizes = np.bincount(obligors.codes, sizes)
    squares = np.square(sizes)
    ascending = np.sort(squares)
    most = min(MOST_LARGE, max(len(sizes) // _OBLIGORS_A_LARGE_ONE, _FEW), len(sizes))
    count = np.count_nonzero((ascending > _LARGE_SHARE * np.cumsum(ascending))[len(sizes) - most :])
    return squares > (ascending[-1 - count] if count < len(sizes) else 0.0)


def _narrow(keys: Array) -> Array:
    """Small whole numbers in the smallest type that holds them, in which they sort far faster."""
    return keys.astype(np.min_scalar_type(keys.max())) if keys.dtype.kind == "i" else keys


def _groups(run: Array, tier: Array, alike: Array, first_period: Array) -> Array:
    """Cut each run of obligors into groups that fit the cache."""
    edges = np.flatnonzero(np.diff(run, prepend=-1, append=-1))
    groups = []
    tiles = 0
    for start, end in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        longest = MAX_GROUP if alike[start] else _MOST_SCREENED
        for first in range(start, end, longest):
            size = min(longest, end - first)
            periods = first_period[tier[first] : tier[first] + 2]
            groups.append((first, size, *periods, tiles, alike[first]))
            tiles += 1 if alike[first] else tiles_for(size)
    return np.array(groups, dtype=np.int64)


def _positions(order: Array, obligors: Coded | None) -> tuple[Array, Array]:
    """The positions of the obligors in `order`, and where each one's start. Without `obligors`, they have one each."""
    if obligors is None:
        return order, np.arange(len(order) + 1)
    place = np.argsort(order)[obligors.codes]
    starts = np.concatenate([[0], np.cumsum(np.bincount(place))])
    return np.argsort(place, kind="stable"), starts


def order_obligors(
    portfolio: Portfolio,
    grade: Array,
    loadings: Loadings,
    schedule: Schedule,
    *,
    at_risk: Array,
    large_first: bool,
    all_screened: bool,
) -> ObligorOrder:
    """With `large_first`, the largest obligors get the first groups to themselves."""
    obligors = portfolio._labelling.obligor
    if obligors is not None and len(obligors.names) == len(portfolio):
        obligors = None
    traits = {"segment, rating or PD": grade, "loadings": portfolio.loadings, "liquidity horizon": schedule.tier}
    firsts = slice(None) if obligors is None else _first_positions(obligors, traits)
    tier = schedule.tier[firsts]
    past_tiers = len(schedule.first_period)
    kind = grade * past_tiers + schedule.tier
    if portfolio.loadings is None:  # Then they follow from the chain's rates, which the order must not depend on.
        profile = np.unique(kind[firsts], return_inverse=True)[1]
        profile[np.bincount(profile)[profile] < MANY_ALIKE] = -1
    else:
        profile = common_profiles(loadings, kind, firsts, MANY_ALIKE)

    large = _large_obligors(portfolio, obligors, at_risk) if large_first else np.zeros(len(tier), dtype=bool)
    alike = ~large & (profile >= 0) & (not all_screened)
    run = np.where(large, tier, past_tiers + np.where(alike, past_tiers + profile, tier))
    order = np.lexsort((_narrow(patterns(loadings)[firsts]), _narrow(run)))
    positions, starts = _positions(order, obligors)
    groups = _groups(run[order], tier[order], alike[order], schedule.first_period)
    large_groups = int(np.count_nonzero(groups[:, FIRST] < large.sum()))
    return ObligorOrder(groups=groups, large_groups=large_groups, positions=positions, starts=starts)
