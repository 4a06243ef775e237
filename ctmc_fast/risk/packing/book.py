"""A portfolio and a model, checked and laid out as the simulation kernel takes them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ... import checks
from ...data.transitions import Transitions
from ...errors import DataWarning, HeldNotes
from ...hints import ArrayLike, ByLabel
from ...kernels.base.jit import Array
from ...kernels.portfolio.conditional_loss import MeanLossTables
from ...kernels.portfolio.factors import Mixture, Timeline
from ...kernels.portfolio.losses import DEFAULT, Book, Holdings
from ...kernels.portfolio.recovery import RandomLgd
from ...models.piecewise import Chain
from ...notes import Note
from ...portfolio import warnings
from ...portfolio.positions import Portfolio
from ...portfolio.rows import ChainLike, Grades, RatedGrades, as_model, grades_of, is_bare
from ..model import recovery, valuation
from ..model.copula import Copula, check_variance, factor_root, loadings_by_grade
from ..model.loadings import Loadings, on_indices, on_one_factor
from ..model.schedule import Schedule, schedule_of
from .cost import Cost, cost_of
from .obligor_order import ObligorOrder, order_obligors
from .tiles import packed_obligors

_SHORTEST_HORIZON, _LONGEST_HORIZON = 1e-9, 1e6  # Years.
_BYTES_A_POSITION = 250.0
_BYTES_A_COLUMN = 16  # More for each position, for each outcome and each factor.
_FLOOR_REMEDY = "Set a floor such as `pd_floor=0.0003`, or estimate with `fit_smooth`."
_NO_CONDITIONAL_LOSS = MeanLossTables(
    first_index=0, table_of_period=np.empty(0, np.int64), tables=np.empty((0,) * 4), scales=np.ones(1)
)


@dataclasses.dataclass(frozen=True)
class Terms:
    """The arguments of `simulate_losses` that define the model, as the user gave them."""

    mode: str
    horizon: float
    liquidity_horizon: ArrayLike | str | None
    yields: ByLabel | None
    correlation: str | float
    factor_correlation: ArrayLike | None
    copula: str
    degrees_of_freedom: float | None
    pd_floor: float | None
    lgd_correlation: float
    large_first: bool  # Not of the model: whether the largest obligors' fate is to be drawn with the factors.


class Prepared(NamedTuple):
    """The kernel's `book`, and what it was made from."""

    book: Book
    portfolio: Portfolio
    chain: Chain | Transitions | None
    terms: Terms
    schedule: Schedule
    loadings: Loadings
    obligor_order: ObligorOrder
    chances: Array  # (cut tables, classes, outcomes)
    cost: Cost
    held_notes: HeldNotes

    @property
    def resets(self) -> bool:
        """Whether any position is reset before the horizon."""
        return len(self.book.timeline.grid) > 2


class _Classes(NamedTuple):
    """A class is a grade in a tier."""

    chances: Array  # (cut tables, classes, outcomes)
    stay: Array  # (classes,): the outcome that is no move.
    periods: Array  # (classes,): how many make up the horizon.
    of_position: Array

    @property
    def reached(self) -> Array:
        """Which outcomes can happen."""
        return self.chances.max(axis=(0, 1)) > 0

    @property
    def moving(self) -> Array:
        """Each class's chance of moving in a full period."""
        return 1 - self.chances[0, np.arange(len(self.stay)), self.stay]

    @property
    def defaults(self) -> Array:
        """Each class's expected number of defaults over the horizon."""
        return (self.periods - 1) * self.chances[0, :, 0] + self.chances[-1, :, 0]

    @property
    def downgrades(self) -> Array:
        """``(classes, outcomes)``: the moves down, short of default, that can happen."""
        outcomes = np.arange(self.chances.shape[2])
        down = (outcomes > 0) & (outcomes < self.stay[:, None])
        return down & (self.chances.max(axis=0) > 0)


def _check_memory(portfolio: Portfolio, outcomes: int, factors: int) -> None:
    bytes_each = _BYTES_A_POSITION + _BYTES_A_COLUMN * (outcomes + factors)
    checks.fits_in_memory(len(portfolio) * bytes_each, f"{len(portfolio):,} positions", "Split the book.")


def _classes(grades: Grades, schedule: Schedule) -> _Classes:
    count = len(grades.stay)
    tiers = schedule.lengths.shape[1]
    keys, of_position = np.unique(schedule.tier * count + grades.of_position, return_inverse=True)
    tier, grade = np.divmod(keys, count)
    edges = np.searchsorted(tier, np.arange(tiers + 1))
    by_tier = np.split(grade, edges[1:-1])
    chances = []
    for cut_table in schedule.lengths:
        parts = [grades.chances(members, length) for members, length in zip(by_tier, cut_table, strict=True)]
        chances.append(np.concatenate(parts))
    periods = np.diff(schedule.first_period)[tier]
    return _Classes(chances=np.array(chances), stay=grades.stay[grade], periods=periods, of_position=of_position)


def _loadings(portfolio: Portfolio, grades: Grades, correlation: str | float, root: Array | None) -> Loadings:
    if portfolio.loadings is None:
        loadings = on_one_factor(loadings_by_grade(correlation, grades)[grades.of_position])
    else:
        loadings = on_indices(portfolio.loadings, root)
    check_variance(loadings.variance)
    return loadings


def holdings_of(by_position: Array, starts: Array, random_lgd: RandomLgd) -> Holdings:
    held = np.flatnonzero(np.diff(starts))
    if len(held) == len(by_position) == len(starts) - 1:
        by_obligor = by_position
    else:
        by_obligor = np.zeros((len(starts) - 1, by_position.shape[1]))
        by_obligor[held] = np.add.reduceat(by_position, starts[held])
    return Holdings(by_obligor=by_obligor, by_position=by_position, starts=starts, random_lgd=random_lgd)


def _timeline(portfolio: Portfolio, schedule: Schedule, copula: Copula, loadings: Loadings) -> Timeline:
    drivers = loadings.factors if copula.degrees is None else loadings.factors + 1
    return Timeline(
        grid=schedule.grid,
        periods=schedule.periods,
        windows=schedule.windows(portfolio.exposure, drivers),
        log_scale=copula.log_scale(),
        basis=loadings.basis,
        mixture=Mixture(shifts=np.empty((0, 2, drivers)), shares=np.empty(0)),
    )


def _review(
    portfolio: Portfolio,
    grades: Grades,
    *,
    classes: _Classes,
    obligor_order: ObligorOrder,
    table: Array,
    held_notes: HeldNotes,
) -> None:
    class_of = classes.of_position
    if portfolio.maturity is not None:
        held_notes.note(
            Note(
                "The simulation does not use maturities: every position is at risk up to the horizon.",
                code="maturities_not_used",
            )
        )
    held_notes.note(warnings.certain_defaults(grades.certain_to_default()))
    held_notes.caution(warnings.repeated_defaults(classes.defaults, class_of), DataWarning)
    if isinstance(grades, RatedGrades):
        if grades.default is not None:
            pds = grades.one_year_pd()
            held_notes.caution(
                warnings.missing_pds(portfolio, pds, grades.of_position, grades.states, remedy=_FLOOR_REMEDY),
                DataWarning,
            )
        held_notes.caution(
            warnings.costly_downgrades(
                portfolio,
                grades,
                table,
                positions=obligor_order.positions,
                downgrades=classes.downgrades,
                class_of=class_of,
            ),
            DataWarning,
        )


def prepare(
    portfolio: Portfolio,
    chain: ChainLike | None,
    terms: Terms,
    *,
    review: bool = True,
    schedule: Schedule | None = None,
) -> Prepared:
    """The caller warns, from the held_notes. Without a `review`, they leave out what could mislead in the figures.

    A `schedule` stands in for the one that the terms would give.
    """
    held_notes = HeldNotes(list(portfolio.notes))
    migrating = checks.choice(terms.mode, "mode", ("default", "migration")) == "migration"
    horizon = checks.number(terms.horizon, "horizon", _SHORTEST_HORIZON, _LONGEST_HORIZON, "a positive number of years")
    copula = Copula.of(terms.copula, terms.degrees_of_freedom)
    root = factor_root(terms.factor_correlation, portfolio)
    lgd_correlation = recovery.check_correlation(terms.lgd_correlation)
    model = as_model(chain, horizon)
    grades = grades_of(portfolio, model, migrating=migrating, floor=terms.pd_floor, held_notes=held_notes)
    if isinstance(grades, RatedGrades) and is_bare(chain):
        held_notes.caution(warnings.assumed_horizon(horizon), DataWarning)
    if migrating:
        valuation.check_migration(portfolio, terms.yields)
    factors = 1 if portfolio.loadings is None else portfolio.loadings.shape[1]
    _check_memory(portfolio, grades.outcomes, factors)
    if lgd_correlation and review and not recovery.is_random(portfolio).any():
        held_notes.caution(
            Note(
                "No position has a random LGD, so `lgd_correlation=` has no effect. Give them an lgd_std.",
                code="no_effect",
            ),
            DataWarning,
        )

    if schedule is None:
        schedule = schedule_of(portfolio, horizon, terms.liquidity_horizon, held=grades.certain_to_default())
    if isinstance(grades, RatedGrades):
        grades.check_resets(schedule.lengths[0], horizon)
    loadings = _loadings(portfolio, grades, terms.correlation, root)
    obligor_order = order_obligors(portfolio, grades.of_position, loadings, schedule, large_first=terms.large_first)
    classes = _classes(grades, schedule)
    table = valuation.loss_table(
        portfolio, grades, terms.yields, reached=classes.reached, positions=obligor_order.positions
    )
    if review:
        _review(portfolio, grades, classes=classes, obligor_order=obligor_order, table=table, held_notes=held_notes)
    random_lgd = recovery.random_lgd(portfolio, obligor_order.positions, lgd_correlation)
    table[np.flatnonzero(random_lgd.exposure), DEFAULT] = 0.0

    cuts = np.array([copula.cuts(cut_table) for cut_table in classes.chances])
    book = Book(
        groups=obligor_order.groups,
        large_groups=obligor_order.large_groups,
        obligors=packed_obligors(
            obligor_order,
            loadings,
            risk_class=classes.of_position[obligor_order.examples],
            stay=classes.stay,
            cuts=cuts,
        ),
        holdings=holdings_of(table, obligor_order.starts, random_lgd),
        timeline=_timeline(portfolio, schedule, copula, loadings),
        conditional_loss=_NO_CONDITIONAL_LOSS,
    )
    return Prepared(
        book=book,
        portfolio=portfolio,
        chain=model,
        terms=terms,
        schedule=schedule,
        loadings=loadings,
        obligor_order=obligor_order,
        chances=classes.chances,
        cost=cost_of(book, classes.moving),
        held_notes=held_notes,
    )
