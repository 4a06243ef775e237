"""A prepared book with larger or smaller positions, whose obligors keep their order and so their random numbers."""

import copy
import dataclasses

from ...base import checks
from ...kernels.base.jit import Array
from ...portfolio.positions import Portfolio
from .book import Prepared
from .holdings import scaled_holdings


def _scaled_portfolio(portfolio: Portfolio, scale: Array) -> Portfolio:
    scaled = copy.copy(portfolio)
    scaled.exposure = checks.frozen(portfolio.exposure * scale)
    for name in ("undrawn", "market_value"):
        if (amounts := getattr(portfolio, name)) is not None:
            setattr(scaled, name, checks.frozen(amounts * scale))
    if portfolio.values is not None:
        scaled.values = checks.frozen(portfolio.values * scale[:, None])
    return scaled


def resized(prepared: Prepared, scale: Array) -> Prepared:
    """`scale` has been checked, and has an entry for each position, in the portfolio's order. Any sign will do."""
    portfolio = _scaled_portfolio(prepared.portfolio, scale)
    holdings = scaled_holdings(prepared.holdings, scale[prepared.obligor_order.positions])
    return prepared._replace(
        holdings=holdings,
        portfolio=portfolio,
        model=dataclasses.replace(prepared.model, portfolio=portfolio),
    )
