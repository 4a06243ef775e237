"""Expected losses, which need no paths.

Where a position's loss in each outcome is fixed, they follow from the outcomes' chances. A stress, a random LGD or a
date of default needs an integral over the obligor's own index, which the trapezoid rule takes on the nodes.
"""

import collections
from collections.abc import Callable

import numpy as np

from ...base.figure import Figure
from ...base.parallel import row_chunks
from ...kernels.base.jit import Array
from ...kernels.integration.outcomes import Nodes
from ...kernels.integration.tables import TERMS, weigh_positions
from ..packing.book import Prepared
from .integrator import Integrator

_MEAN = 1  # The term of a series.
_OF_FIXED_LGDS, _OF_RANDOM_LGDS = 1e-6, 5e-5  # The relative error of the chances, and of a table of quantiles.


def have_closed_form(prepared: Prepared) -> bool:
    holdings = prepared.holdings
    others = holdings.random_lgd.exposure, holdings.maturities.amount, holdings.is_short
    return not any(map(len, (*others, prepared.timeline.fixed_values)))


def _chances(prepared: Prepared, classes: Array) -> Array:
    return prepared.expected[classes, : prepared.holdings.by_position.shape[1]]


def closed_form(prepared: Prepared, gross: bool = False) -> Array:
    """By position, in the kernel's order. If `gross`, gains count as losses."""
    holdings = prepared.holdings
    classes = np.repeat(prepared.thresholds.risk_class, np.diff(holdings.starts))
    means = []
    for part in row_chunks(*holdings.by_position.shape):
        losses = holdings.by_position[part]
        means.append(np.einsum("no,no->n", _chances(prepared, classes[part]), np.abs(losses) if gross else losses))
    return np.concatenate(means)


def _rules(nodes: Nodes) -> Array:
    """``(2, nodes)``: the weights of the trapezoid rule, and of the same on every other node for the factors."""
    normals = (
        np.linspace(nodes.normals[0], nodes.normals[-1], len(nodes.scales)) if len(nodes.scales) > 1 else np.zeros(1)
    )
    weights = np.exp(-0.5 * np.add.outer(normals**2, nodes.normals**2))
    rules = np.array([weights, weights * (np.arange(len(nodes.normals)) % 2)]).reshape(2, -1)
    return rules / rules.sum(axis=1, keepdims=True)


def _errors(prepared: Prepared, by_rule: Array) -> Array:
    """The error of the trapezoid rule is at most about the square of that on half the nodes, as shares of the mean."""
    means, gaps = np.abs(by_rule[..., 0]), np.abs(by_rule[..., 1] - by_rule[..., 0])
    share = _OF_RANDOM_LGDS if len(prepared.holdings.random_lgd.exposure) else _OF_FIXED_LGDS
    return share * means + gaps * np.minimum(gaps / np.maximum(means, np.finfo(float).tiny), 1.0)


def exact_mean(integrator: Integrator) -> Figure:
    prepared = integrator.prepared
    if have_closed_form(prepared):
        return Figure(float(closed_form(prepared).sum()), 0.0)
    nodes = integrator.nodes(fineness=1)
    by_direction = [
        stretch.repeats * len(periods) * integrator.unit * np.einsum("dn,rn->dr", own.tables[..., _MEAN], _rules(nodes))
        for stretch in integrator.stretches
        for _, periods, own in integrator.tables_in(stretch, nodes)
    ]
    by_rule = np.concatenate(by_direction)
    of_hedges = _OF_FIXED_LGDS * closed_form(prepared, gross=True).sum()  # Their means cancel, but not their errors.
    return Figure(float(by_rule[:, 0].sum()), float(_errors(prepared, by_rule).sum() + of_hedges))


def means_by_position(prepared: Prepared, integrator: Callable[[], Integrator]) -> tuple[Array, Array]:
    """And their errors, in the portfolio's order."""
    places = np.argsort(prepared.obligor_order.positions)
    if have_closed_form(prepared):
        return closed_form(prepared)[places], np.zeros(len(places))
    own = integrator()
    nodes = own.nodes(fineness=1)
    weights = np.zeros((1, 2, len(_rules(nodes)[0]), TERMS))
    weights[0, ..., _MEAN] = _rules(nodes)
    by_rule = np.zeros((len(places), 2))
    for kind, count in collections.Counter(own.book.kinds).items():
        sheet = own.book.sheets[kind]
        for run in own.runs(sheet, np.ones(len(sheet.obligors), dtype=bool), nodes)[0]:
            positions = sheet.positions_of(run.obligors)
            out = np.zeros((len(positions), 2))
            weigh_positions(
                sheet.sheet, sheet.with_latents(nodes), run.obligors, 0 * run.table_of, weights.reshape(1, 2, -1), out
            )
            by_rule[positions] += count * own.unit * out
    return by_rule[places, 0], _errors(prepared, by_rule)[places]
