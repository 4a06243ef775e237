"""The plan for a bound model: one for each of its parts, joined if there are several."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.hints import Executor, Label
from ..base.notes import Note
from ..kernels.base.jit import Array
from ..portfolio.binding import Bound, Part
from .pieces import Provision
from .plans import FLOWS, LoanPlan, Plan, PooledPlan, Settings
from .staging import Stages, Staging


class _JoinedPlan(Plan):
    def __init__(self, plans: list[Plan], segments: list[Label], positions: list[Array], period: float) -> None:
        self._plans, self._segments, self._positions, self._period = plans, segments, positions, period
        self.in_default = np.concatenate([plan.in_default for plan in plans])[np.argsort(np.concatenate(positions))]

    @property
    def places(self) -> list[Array]:
        return [own[place] for plan, own in zip(self._plans, self._positions, strict=True) for place in plan.places]

    def provisions(self, staging: Staging | None, executor: Executor | None) -> Iterator[Provision]:
        for plan, own in zip(self._plans, self._positions, strict=True):
            plan.floors = Stages(self.floors.stage[own], self.floors.reason[own])
            yield from plan.provisions(staging, executor)

    def totals(self, provisions: list[Provision], executor: Executor | None) -> Array:
        left = iter(provisions)
        by_plan = [plan.totals(list(itertools.islice(left, len(plan.places))), executor) for plan in self._plans]
        return np.sum(by_plan, axis=0)

    def by_period(self) -> dict[str, Array]:
        tables = [plan.by_period() for plan in self._plans]
        count = max(len(table.pop("years")) for table in tables)
        balances, flows = {}, {name: np.zeros(count) for name in FLOWS}
        for segment, table in zip(self._segments, tables, strict=True):
            for name, column in table.items():
                padded = np.pad(column, (0, count - len(column)))
                if name in FLOWS:
                    flows[name] += padded
                else:
                    balances[name if segment == "" else f"{name} ({segment})"] = padded
        return {"years": np.arange(count) * self._period} | balances | flows


def _settings_of(part: Part[Any], settings: Settings) -> Settings:
    if (own := part.positions) is None:
        return settings
    lgd = tuple(column[own] for column in settings.lgd)
    return dataclasses.replace(settings, portfolio=part.portfolio, maturity=settings.maturity[own], lgd=lgd)


def plan_of(model: Bound, settings: Settings, notes: list[Note]) -> Plan:
    pooled, own = model.parts(notes)
    parts: list[Part[Any]] = [*pooled, *own]
    plans: list[Plan] = []
    for kind, part in zip([PooledPlan] * len(pooled) + [LoanPlan] * len(own), parts, strict=True):
        try:
            plans.append(kind(_settings_of(part, settings), part.models, part.draws, model.weights, notes))
        except InputError as error:
            raise part.placed(error) from None
    positions = [part.positions for part in parts if part.positions is not None]
    return _JoinedPlan(plans, [part.segment for part in parts], positions, settings.period) if positions else plans[0]
