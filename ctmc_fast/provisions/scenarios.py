"""The weighted scenarios of a provision, and the sampled chains that go with them."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ..base import checks, labels
from ..base.errors import InputError, listing
from ..data.forecasts import ONLY_SCENARIO, checked_weights
from ..kernels.base.jit import Array
from ..loans.chains import OwnCurves, loan_curves_of
from ..loans.covariates import quantities
from ..loans.curves import LoanCurves
from ..portfolio.positions import Portfolio, named_columns
from ..portfolio.segments import BookChains, book_chains


class EconomicScenarios(NamedTuple):
    """Either of chains, or of loans' own curves, each of which may serve several scenarios."""

    names: tuple[str, ...]
    weights: Array
    chains: list[BookChains]  # Empty if the positions have their own PDs.
    samples: list[list[BookChains]]
    curves: list[LoanCurves] = []
    sampled_curves: list[list[LoanCurves]] = []


def _as_chain(chain: Any, name: str) -> BookChains:
    chains = book_chains(chain, name)
    for one in chains.by_segment.values():
        labels.need_default(one.states, one.default)
    return chains


def _sample(drawn: Any, k: int, names: list[Any]) -> list[BookChains]:
    if not isinstance(drawn, Mapping) and len(names) == 1:
        return [_as_chain(drawn, f"sampled_chains[{k}]")]
    if not isinstance(drawn, Mapping) or set(drawn) != set(names):
        raise InputError(f"With scenarios, each of sampled_chains must map {listing(map(repr, names))} to chains too.")
    return [_as_chain(drawn[name], f"sampled_chains[{k}][{name!r}]") for name in names]


def _drawn(sampled_chains: Any, has_model: bool) -> list[Any]:
    is_listed = isinstance(sampled_chains, Iterable) and not isinstance(sampled_chains, Mapping)
    drawn = list(sampled_chains) if is_listed else []
    if sampled_chains is not None and (len(drawn) < 2 or not has_model):
        raise InputError(
            "sampled_chains must be a list of two or more, such as fit.sample_chains(200), beside a chain."
        )
    return drawn


def _own_curves(model: Any, name: str) -> tuple[list[Any], list[LoanCurves]]:
    """The scenarios' names, and the curves."""
    members = list(model.values()) if isinstance(model, Mapping) else [model]
    if not all(isinstance(one, OwnCurves) for one in members):
        raise InputError(f"{name} mixes curves for each loan with other kinds of chain; use one kind throughout.")
    curves = list(map(loan_curves_of, members))
    if not isinstance(model, Mapping):
        return list(curves[0].scenarios), curves
    if any(len(one.scenarios) > 1 for one in curves):
        raise InputError(f"{name} maps a scenario to chains that have several. Pass those chains by themselves.")
    return list(model), curves


def _of_own_curves(chain: Any, weights: Any, sampled_chains: Any) -> EconomicScenarios:
    names, curves = _own_curves(chain, "chain")
    if weights is None and not isinstance(chain, Mapping):
        weights = curves[0].weights
    samples = []
    for k, drawn in enumerate(_drawn(sampled_chains, has_model=True)):
        has_same_names = isinstance(drawn, Mapping) and set(drawn) == set(names)
        in_order = {name: drawn[name] for name in names} if has_same_names else drawn
        own_names, own = _own_curves(in_order, f"sampled_chains[{k}]")
        if own_names != names or len(own) != len(curves):
            raise InputError(f"sampled_chains[{k}] must be laid out like chain, with {listing(map(repr, names))}.")
        samples.append(own)
    if len({(one.count, one.states, one.default) for group in (curves, *samples) for one in group}) > 1:
        raise InputError("The scenarios and sampled chains must all have the same loans, states and default.")
    return EconomicScenarios(tuple(map(str, names)), checked_weights(weights, names), [], [], curves, samples)


def lgds_of(portfolio: Portfolio, lgd: Any, names: tuple[str, ...]) -> tuple[Array, ...]:
    """One column for all scenarios, or one for each."""
    if lgd is None:
        return (portfolio.lgd,)
    if not isinstance(lgd, Mapping) or not set(map(str, lgd)) <= set(names):
        raise InputError(
            f"lgd must map some of the scenarios ({listing(map(repr, names), 20)}) to LGDs or a column's name."
        )
    columns, count = named_columns(portfolio)
    found = dict.fromkeys(names, portfolio.lgd)
    for scenario, given in lgd.items():
        name = f"the LGD of {scenario!r}"
        if isinstance(given, str):
            if (place := labels.find(given, list(columns))) is None:
                raise InputError(f"For {name} there is no column {given!r}. There are: {listing(columns, 30)}.")
            name, given = given, list(columns.values())[place]
        values = quantities(given, name, count)
        checks.within(values, "an LGD", 0.0, 1.0, "a share from 0 to 1", functools.partial(_place, name))
        found[str(scenario)] = values
    return tuple(found.values())


def _place(name: str, loan: int) -> str:
    return f"For loan {loan}, {name}"


def scenarios_of(chain: Any, weights: Any, sampled_chains: Any) -> EconomicScenarios:
    if any(isinstance(one, OwnCurves) for one in (chain.values() if isinstance(chain, Mapping) else [chain])):
        return _of_own_curves(chain, weights, sampled_chains)
    if not isinstance(chain, Mapping) and weights is not None:
        raise InputError("weights go with scenarios: pass chain as a mapping from each one's name to its chain.")
    given = dict(chain) if isinstance(chain, Mapping) else {} if chain is None else {ONLY_SCENARIO: chain}
    if isinstance(chain, Mapping) and not given:
        raise InputError("chain maps no scenario; give at least one.")
    names = list(given) or [ONLY_SCENARIO]
    chains = [_as_chain(one, "chain" if one is chain else f"The scenario {name!r}") for name, one in given.items()]
    samples = [_sample(one, k, names) for k, one in enumerate(_drawn(sampled_chains, has_model=bool(chains)))]
    if len({one.layout for group in (chains, *samples) for one in group}) > 1:
        raise InputError(
            "The scenarios and sampled chains must all have the same states, in one order, and the same default "
            "and segments."
        )
    return EconomicScenarios(tuple(map(str, names)), checked_weights(weights, names), chains, samples)
