"""Whatever a reader makes of a file, the detected layout must give again when it is passed back as strict."""

import io
import tomllib

import pandas as pd

import ctmc_fast as cf
from ctmc_fast.base.layout_lines import as_toml
from tests.support import quietly

READERS = {
    kind: getattr(cf, f"read_{kind}")
    for kind in ("transitions", "histories", "portfolio", "forecasts", "default_rates")
}


def contents(result):
    """Its tables, and what else would change a figure."""
    if isinstance(result, pd.DataFrame):
        return [result], ()
    if isinstance(result, cf.Transitions):
        facts = result.states, result.default, result.periods, result.has_sample_size
        return [pd.DataFrame(result.counts.reshape(len(result.counts), -1)), pd.DataFrame(result.horizons)], facts
    if isinstance(result, cf.Histories):
        departures = pd.DataFrame(result._cleaned.with_departures().up_to(result._cleaned.span.end).ticks)
        return [result.to_frame(), departures], (result.states, result.default)
    if isinstance(result, cf.Portfolio):
        named = {name: column.values for name, column in result._labelling.named.items()}
        return [result.to_frame(), pd.DataFrame(named)], (len(result._schedule_faults), len(result._term_faults))
    return [result.to_frame()], ()


def assert_same(first, second):
    (tables, facts), (other_tables, other_facts) = contents(first), contents(second)
    assert facts == other_facts
    for table, other in zip(tables, other_tables, strict=True):
        pd.testing.assert_frame_equal(table, other, check_dtype=False, rtol=1e-14)


def assert_round_trip(kind, source, result, /, **known):
    """`known` is the layout by which the `result` was read."""

    def afresh():
        return type(source)(source.getvalue()) if isinstance(source, io.StringIO | io.BytesIO) else source

    layout = cf.detect_layout(afresh(), kind, layout=known) | {"strict": True}
    found = {name: value for name, value in layout.items() if name not in known}
    with quietly():
        assert_same(
            result,
            READERS[kind](
                afresh(),
                layout=known | tomllib.loads(as_toml(kind, found))[kind] | {name: layout[name] for name in known},
            ),
        )
