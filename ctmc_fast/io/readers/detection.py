"""Show how a file would be read."""

from __future__ import annotations

import warnings
from typing import Any

from ...base import checks
from ...base.errors import InputError, ResultWarning
from ...base.hints import LayoutSource, Source
from ..layouts.layout import FileLayout
from .default_rates import DEFAULT_RATES, read_default_rates
from .forecasts.read import FORECASTS, read_forecasts
from .histories.read import HISTORIES, read_histories
from .portfolios.read import PORTFOLIO, read_portfolio
from .transitions.read import TRANSITIONS, read_transitions

READERS: dict[str, Any] = {
    TRANSITIONS.name: (TRANSITIONS, read_transitions),
    HISTORIES.name: (HISTORIES, read_histories),
    PORTFOLIO.name: (PORTFOLIO, read_portfolio),
    FORECASTS.name: (FORECASTS, read_forecasts),
    DEFAULT_RATES.name: (DEFAULT_RATES, read_default_rates),
}


def detected(source: Source, kind: str, layout: LayoutSource | None) -> tuple[dict[str, Any], InputError | None]:
    """The layout, and any error at which the reader stopped."""
    file_kind, read = READERS[checks.choice(kind, "kind", READERS)]
    recorded = FileLayout(file_kind, layout)
    try:
        read(source, layout=recorded)
    except InputError as error:
        if not recorded.sheet_count:
            raise
        return recorded.as_used(), error
    return recorded.as_used(), None


def detect_layout(source: Source, kind: str, *, layout: LayoutSource | None = None) -> dict[str, Any]:
    """Find the layout by which a reader would read a file, so that you can check it, edit it and pass it back.

    A layout says which cells and rows to take, each column's role and unit, and what each label means. With
    `strict=True` added, the reader guesses nothing, and refuses a file that has changed.

    Parameters
    ----------
    source
        A path, an open file or a DataFrame.
    kind
        What the file holds: `"transitions"`, `"histories"`, `"portfolio"`, `"forecasts"` or `"default_rates"`.
    layout
        What you know already, as a dict or the path of a TOML file. The rest is detected.

    Returns
    -------
    dict
        The layout, for the reader's `layout=`. If the reader would refuse the file, it holds what was found up to
        there. A file that cannot be opened at all is an error.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> layout = cf.detect_layout("examples/panel.csv", "histories")
    >>> layout["columns"]
    {'obligor': 'loan_id', 'time': 'date', 'rating': 'status'}
    >>> cf.read_histories("examples/panel.csv", layout=layout | {"strict": True}).states
    ('Current', 'Late', 'Default')
    """
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        return detected(source, kind, layout)[0]
