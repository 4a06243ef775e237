"""A date with a time zone is the local date that it shows, however it arrives."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ctmc_fast as cf
from tests.support import DATA

OBLIGORS, RATINGS = [1, 1, 1, 2, 2, 2], ["A", "A", "D", "A", "A", "A"]
DAYS = pd.Series(pd.to_datetime(["2019-12-31", "2020-06-30", "2020-12-31"] * 2))  # Two have summer time.
ZONES = pytest.mark.parametrize("zone", ["America/New_York", "Asia/Kolkata"])
COLUMNS = {
    "series": lambda dates: dates,
    "index": pd.DatetimeIndex,
    "categories": lambda dates: dates.astype("category"),
    "datetimes": lambda dates: [date.to_pydatetime() for date in dates],
    "text": lambda dates: [date.isoformat() for date in dates],
    "polars": lambda dates: pytest.importorskip("polars").from_pandas(dates),
    "arrow": lambda dates: pytest.importorskip("pyarrow").array(dates),
    "arrow in pandas": lambda dates: dates.astype(pd.ArrowDtype(pytest.importorskip("pyarrow").array(dates).type)),
}


def assert_local(histories):
    assert_array_equal(histories.to_frame()["time"], DAYS)
    assert histories.cohorts(1, start="2019-12-31", end="2020-12-31").counts.tolist() == [[[1, 1], [0, 0]]]


def records(dates):
    return pd.DataFrame({"id": OBLIGORS, "date": dates, "rating": RATINGS})


@ZONES
@pytest.mark.parametrize("kind", COLUMNS)
def test_records_keep_their_local_dates(zone, kind):
    dates = COLUMNS[kind](DAYS.dt.tz_localize(zone))
    assert_local(cf.Histories(OBLIGORS, dates, RATINGS))
    if kind not in ("polars", "arrow"):
        assert_local(cf.read_histories(records(dates)))


@ZONES
def test_parquet_keeps_its_local_dates(zone):
    pytest.importorskip("pyarrow")
    assert_local(cf.read_histories(io.BytesIO(records(DAYS.dt.tz_localize(zone)).to_parquet())))


@ZONES
@pytest.mark.parametrize(
    ("written", "date_format"),
    [
        ("%Y-%m-%dT%H:%M:%S%z", None),
        ("%Y-%m-%d %H:%M:%S.%f %z", None),
        ("%d/%m/%Y %I:%M %p GMT%z", None),
        ("%Y-%m-%dT%H%z", "ISO8601"),
        ("%d %b %z %Y", "%d %b %z %Y"),
    ],
)
def test_text_keeps_its_local_dates(zone, written, date_format):
    text = records(DAYS.dt.tz_localize(zone).dt.strftime(written)).to_csv(index=False)
    assert_local(cf.read_histories(io.StringIO(text), date_format=date_format))


@ZONES
@pytest.mark.parametrize("spell", [lambda date: date, pd.Timestamp.isoformat], ids=["date", "text"])
def test_a_header_and_a_window_keep_their_local_dates(zone, spell):
    dates = [spell(date) for date in DAYS[:3].dt.tz_localize(zone)]
    wide = pd.DataFrame([[1, *RATINGS[:3]], [2, *RATINGS[3:]]], columns=["id", *dates])
    assert_local(cf.read_histories(wide))
    data = cf.Histories(OBLIGORS, DAYS, RATINGS).cohorts(1, start=dates[0], end=dates[-1])
    assert data.periods == ("2019-12-31",) and data.counts.tolist() == [[[1, 1], [0, 0]]]


@pytest.mark.parametrize("as_of", ["2025-12-31", "2025-12-31T00:00+09:00", pd.Timestamp("2025-12-31 23:00-05:00")])
def test_a_book_is_chosen_by_its_local_date(as_of):
    book = cf.read_portfolio(DATA / "faults" / "book_with_zone.csv", as_of=as_of)
    assert cf.expected_credit_loss(book).total == pytest.approx(2)


def test_maturities_and_forecasts_keep_their_local_dates():
    text = "exposure,pd,maturity\n1,0.1,2026-12-31T00:00:00+09:00\n"
    assert cf.read_portfolio(io.StringIO(text), as_of="2025-12-31").maturity.tolist() == [365 / 365.25]
    text = "date,z\n2026-01-01T00:00:00+01:00,-1\n2026-04-01T00:00:00+02:00,-2\n"
    forecasts = cf.read_forecasts(io.StringIO(text), as_of="2025-12-31").to_frame()
    assert np.array(forecasts[["time", "until", "z"]]).tolist() == [[0, 0.25, -1], [0.25, 0.5, -2]]
