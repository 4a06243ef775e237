"""The one place where a model of any kind meets a book.

A *bound* model has the book, the scenarios with their weights, and the *draws*, which are the other models that the
data leave plausible. It falls into *parts*. One is *pooled*: it has the positions that go by a grade or by a one-year
PD. Each of the others is a segment with a model of its own, such as a curve for each loan. A part has a table of
rows for each scenario and each draw.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base import labels
from ..base.errors import InputError, in_context, listing
from ..base.hints import Label
from ..data.forecasts import ONLY_SCENARIO, checked_weights
from ..kernels.base.jit import Array
from .joined_rows import JoinedRows
from .matching import pooled_tables, segment_of_positions
from .positions import Portfolio
from .rows import OwnModel, RowsWanted, RowTable
from .segments import CheckedModel, checked_model


class Part(NamedTuple):
    """The scenarios of its `tables` follow one another, as do each draw's."""

    segment: Label  # Empty for the pooled part, and for one that is the whole book.
    positions: Array | None  # None for the whole book.
    portfolio: Portfolio  # Of those positions.
    tables: list[RowTable]
    draws: list[list[RowTable]]

    def place_of(self, own: slice) -> slice | Array:
        """Where some of its positions are in the book."""
        return own if self.positions is None else self.positions[own]


@dataclasses.dataclass(frozen=True)
class Bound:
    portfolio: Portfolio
    scenarios: tuple[str, ...]
    weights: Array
    models: list[CheckedModel]  # Empty if the positions go by their own PDs.
    draws: list[list[CheckedModel]]

    @property
    def has_own_curves(self) -> bool:
        return any(model.own for model in self.models)

    @property
    def migrates_over_any_time(self) -> bool:
        chains = [chain for model in self.models for chain in model.chains.values()]
        return bool(chains) and not self.has_own_curves and all(chain.only_length is None for chain in chains)

    def under(self, draw: list[CheckedModel]) -> "Bound":
        return dataclasses.replace(self, models=draw, draws=[])

    def for_trades(self, trades: Portfolio) -> "Bound":
        """Other positions under the same model."""
        if self.has_own_curves and trades.pd is None:
            raise InputError("The book's curves are those of its own loans, so give the trades `pd=`.")
        return dataclasses.replace(self, portfolio=trades, models=[] if self.has_own_curves else self.models, draws=[])

    def parts(self, wanted: RowsWanted) -> list[Part]:
        """The pooled one comes first. None is empty."""
        if wanted.migrating and self.has_own_curves:
            raise InputError(
                "A curve for each loan serves for losses from default alone, and not for migration. "
                "Pass `mode='default'`, or a chain for each grade."
            )
        if not self.has_own_curves or (first := self.models[0]).column is None:
            return [self._part("", None, wanted, is_pooled=not self.has_own_curves)]
        segment_of = segment_of_positions(self.portfolio, first.column, [*first.own, *first.chains], wanted.notes)
        members = [("", segment_of >= len(first.own)), *((name, segment_of == k) for k, name in enumerate(first.own))]
        parts = []
        for k, (segment, is_member) in enumerate(members):
            try:
                if len(positions := np.flatnonzero(is_member)):
                    parts.append(self._part(segment, positions, wanted, is_pooled=k == 0))
            except InputError as error:
                where = f"the segment {segment!r}" if k else "the segments that have chains"
                raise in_context(f"Among the positions of {where}: ", error) from None
        return parts

    def _part(self, segment: Label, positions: Array | None, wanted: RowsWanted, *, is_pooled: bool) -> Part:
        book = self.portfolio if positions is None else self.portfolio[positions]

        def own(model: CheckedModel) -> OwnModel:
            return model.own[segment] if positions is None else model.own[segment].among(positions, len(self.portfolio))

        if is_pooled:
            tables, *draws = pooled_tables(book, self.models, self.draws, wanted)
        else:
            tables = [own(model).rows(book, wanted) for model in self.models]
            draws = [[own(model).redrawn(book, wanted, like=tables[0]) for model in draw] for draw in self.draws]
        return Part(segment, positions, book, tables, draws)

    def rows(self, wanted: RowsWanted) -> RowTable:
        """The whole book's table, in the only scenario."""
        parts = self.under(self.models).parts(wanted)
        positions = [part.positions for part in parts if part.positions is not None]
        return JoinedRows([part.tables[0] for part in parts], positions) if positions else parts[0].tables[0]


def _scenarios_of(model: Any, name: str, *, weighted: bool, bare_length: float) -> tuple[list[Any], list[CheckedModel]]:
    """Their names, and the models that serve them."""
    if not (weighted and isinstance(model, Mapping)):
        checked = checked_model(model, name, bare_length=bare_length)
        if len(names := checked.scenarios) > 1 and not weighted:
            raise InputError(
                f"The chains have the scenarios {listing(map(repr, names))}, and only a provision takes several. "
                f"Choose it as in chains[{names[0]!r}]."
            )
        return list(names), [checked]
    if not model:
        raise InputError(f"{name} maps no scenario; give at least one.")
    models = [checked_model(one, f"The scenario {key!r} of {name}") for key, one in model.items()]
    if any(len(one.scenarios) > 1 for one in models):
        raise InputError(f"{name} maps a scenario to chains that have several. Pass those chains by themselves.")
    return list(model), models


def _listed(sampled_chains: Any, *, has_model: bool) -> list[Any]:
    is_listed = isinstance(sampled_chains, Iterable) and not isinstance(sampled_chains, Mapping)
    drawn = list(sampled_chains) if is_listed else []
    if sampled_chains is not None and (len(drawn) < 2 or not has_model):
        raise InputError(
            "sampled_chains must be a list of two or more chains, such as fit.sample_chains(200), beside a chain."
        )
    return drawn


def _check_alike(portfolio: Portfolio, models: list[CheckedModel]) -> None:
    """For several scenarios or draws."""
    if len({frozenset(model.own) for model in models}) > 1:
        raise InputError(
            "The scenarios or sampled chains mix curves for each loan with other kinds of chain. "
            "Use one kind throughout for each segment."
        )
    if len({model.layout for model in models}) > 1:
        raise InputError(
            "The scenarios and sampled chains must all have the same states, in one order, and the same default, "
            "segments and loans."
        )
    if models[0].chains and portfolio._labelling.rating is None:
        raise InputError("Scenarios and sampled chains act through ratings, and the portfolio has none.")


def bind(
    model: Any,
    portfolio: Portfolio,
    *,
    name: str = "chain",
    weighted: bool = False,
    weights: Any = None,
    sampled_chains: Any = None,
    bare_length: float = 1.0,
) -> Bound:
    """Only a `weighted` model may have several scenarios. A bare matrix is taken to cover `bare_length` years."""
    unwrap = functools.partial(_scenarios_of, weighted=weighted, bare_length=bare_length)
    names, models = ([ONLY_SCENARIO], []) if model is None else unwrap(model, name)
    if not isinstance(model, Mapping):
        brought = [own.weights for one in models for own in one.own.values()]
        if weights is not None and not brought:
            raise InputError("weights go with scenarios: pass chain as a mapping from each one's name to its chain.")
        if weights is None and len(names) > 1:
            if any(own != brought[0] for own in brought):
                raise InputError("The segments' forecasts give the scenarios different weights. Pass `weights=`.")
            weights = brought[0]

    draws = []
    for k, drawn in enumerate(_listed(sampled_chains, has_model=bool(models))):
        is_mapped = isinstance(drawn, Mapping)
        in_order = {key: drawn[key] for key in names} if is_mapped and set(drawn) == set(names) else drawn
        own_names, own = unwrap(in_order, f"sampled_chains[{k}]")
        is_nameless = len(names) == len(own_names) == 1 and not is_mapped
        if not (own_names == names or is_nameless) or len(own) != len(models):
            raise InputError(
                f"With scenarios, each of sampled_chains must map {listing(map(repr, names), labels.MOST_LISTED)} to "
                f"chains too, laid out like {name}."
            )
        draws.append(own)
    if len(models) > 1 or draws:
        _check_alike(portfolio, [one for group in (models, *draws) for one in group])
    return Bound(portfolio, tuple(map(str, names)), checked_weights(weights, names), models, draws)
