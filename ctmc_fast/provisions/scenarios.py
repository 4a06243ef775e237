"""The weighted scenarios of a provision, and the sampled chains that go with them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import checks, labels
from ..data.forecasts import ONLY_SCENARIO
from ..errors import InputError, listing
from ..kernels.base.jit import Array
from ..portfolio.segments import BookChains, book_chains

_WEIGHT_ROUNDING = 1e-6


class EconomicScenarios(NamedTuple):
    names: tuple[str, ...]
    weights: Array
    chains: list[BookChains]  # Empty if the positions have their own PDs.
    samples: list[list[BookChains]]


def _as_chain(chain: Any, name: str) -> BookChains:
    chains = book_chains(chain, name)
    for one in chains.by_segment.values():
        labels.need_default(one.states, one.default)
    return chains


def _weight(weight: Any, name: object) -> float:
    return checks.number(weight, f"The weight of {name!r}", checks.JUST_BELOW_ZERO, np.inf, "not negative")


def _weights(weights: Any, names: list[Any]) -> Array:
    if weights is None and len(names) == 1:
        return np.ones(1)
    if not hasattr(weights, "keys") or set(weights.keys()) != set(names):
        raise InputError(f"weights must map each scenario to its weight: {listing(map(repr, names), 20)}.")
    found = np.array([_weight(weights[name], name) for name in names])
    if abs(found.sum() - 1) > _WEIGHT_ROUNDING:
        each = listing(f"{name} {weight:g}" for name, weight in zip(names, found, strict=True))
        raise InputError(f"The weights sum to {found.sum():.7g}, not 1: {each}.")
    return found


def _sample(drawn: Any, k: int, names: list[Any]) -> list[BookChains]:
    if not isinstance(drawn, Mapping) and len(names) == 1:
        return [_as_chain(drawn, f"sampled_chains[{k}]")]
    if not isinstance(drawn, Mapping) or set(drawn) != set(names):
        raise InputError(f"With scenarios, each of sampled_chains must map {listing(map(repr, names))} to chains too.")
    return [_as_chain(drawn[name], f"sampled_chains[{k}][{name!r}]") for name in names]


def scenarios_of(chain: Any, weights: Any, sampled_chains: Any) -> EconomicScenarios:
    if not isinstance(chain, Mapping) and weights is not None:
        raise InputError("weights go with scenarios: pass chain as a mapping from each one's name to its chain.")
    given = dict(chain) if isinstance(chain, Mapping) else {} if chain is None else {ONLY_SCENARIO: chain}
    if isinstance(chain, Mapping) and not given:
        raise InputError("chain maps no scenario; give at least one.")
    names = list(given) or [ONLY_SCENARIO]
    chains = [_as_chain(one, "chain" if one is chain else f"The scenario {name!r}") for name, one in given.items()]
    drawn = (
        list(sampled_chains) if isinstance(sampled_chains, Iterable) and not isinstance(sampled_chains, Mapping) else []
    )
    if sampled_chains is not None and (len(drawn) < 2 or not chains):
        raise InputError(
            "sampled_chains must be a list of two or more, such as fit.sample_chains(200), beside a chain."
        )
    samples = [_sample(one, k, names) for k, one in enumerate(drawn)]
    if len({one.layout for group in (chains, *samples) for one in group}) > 1:
        raise InputError(
            "The scenarios and sampled chains must all have the same states, in one order, and the same default "
            "and segments."
        )
    return EconomicScenarios(tuple(map(str, names)), _weights(weights, names), chains, samples)
