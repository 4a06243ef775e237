import datetime
import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ctmc_fast as cf
from ctmc_fast.cli import main
from ctmc_fast.data.cleaning import sort_records as _sort_records
from tests.support import assert_names, assert_near, noted, quietly, refuses, warns

STATES = ["A", "B", "D"]


def histories(*rows, **options):
    return cf.Histories(*zip(*rows, strict=True), states=STATES, **options)


RECORDS = st.lists(
    st.tuples(st.integers(0, 4), st.integers(1, 15).map(lambda k: k / 4), st.sampled_from([*STATES, "NR"])),
    unique_by=lambda row: row[:2],
    max_size=25,
).map(lambda rows: [*rows, (9, 0.0, "A"), (9, 4.0, "B")])


def by_obligor(rows):
    return [[row[1:] for row in group] for _, group in itertools.groupby(sorted(rows), lambda row: row[0])]


@given(RECORDS)
def test_cohorts_match_a_plain_loop(rows):
    expected = np.zeros((4, 3, 3))
    for records, year in itertools.product(by_obligor(rows), range(4)):
        start = end = ["NR", *(rating for time, rating in records if time <= year)][-1]
        for time, rating in records:
            end = rating if year < time <= year + 1 and end in "AB" else end
        if start in "AB" and end != "NR":
            expected[year, STATES.index(start), STATES.index(end)] += 1
    assert (histories(*rows).cohorts().counts == expected).all()


@given(RECORDS)
def test_durations_and_snapshots_match_a_plain_loop(rows):
    jumps, years, pairs = np.zeros((3, 3)), np.zeros(3), np.zeros((3, 3))
    for records in by_obligor(rows):
        for (since, a), (until, b) in itertools.pairwise([*records, (4.0, "NR")]):
            if a in "AB":
                years[STATES.index(a)] += max(min(until, 3) - max(since, 1), 0)
                if b != "NR":
                    pairs[STATES.index(a), STATES.index(b)] += 1
                    jumps[STATES.index(a), STATES.index(b)] += a != b and 1 < until <= 3
    with quietly():
        fit = cf.fit_duration(histories(*rows), start=1, end=3)
    assert (fit.jumps == jumps).all() and (fit.holding_times == years).all()
    assert (histories(*rows).snapshots().counts.sum(axis=0) == pairs).all()


@given(RECORDS, st.sampled_from([None, 1, 1.1]), st.sampled_from([None, 2.9, 3, 6]), st.sampled_from(["new", "keep"]))
def test_durations_until_the_last_record_match_a_plain_loop(rows, start, end, cures):
    first = 0 if start is None else start
    last = 4 if end is None else end
    at_risk = STATES if cures == "keep" else ["A", "B"]
    jumps = np.zeros((3, 3))
    years = np.zeros(3)
    for records in by_obligor(rows):
        for (since, a), (until, b) in itertools.pairwise(records):
            if a in at_risk:
                years[STATES.index(a)] += max(min(until, last) - max(since, first), 0)
                if b not in (a, "NR") and first < until <= last:
                    jumps[STATES.index(a), STATES.index(b)] += 1
    with quietly():
        fit = cf.fit_duration(histories(*rows, cures=cures), start=start, end=end, until_last_record=True)
    assert (fit.jumps == jumps).all()
    assert_allclose(fit.holding_times, years)


def test_obligors_who_drop_out_of_sight_need_until_last_record(unstable):
    rows = []
    for years in (1, 2, 6):
        records = unstable.sample_histories(1000, horizon=years, rng=years).to_frame()
        rows += [(f"{years}-{obligor}", time, rating) for obligor, time, rating in records.itertuples(index=False)]
    panel = cf.Histories(*zip(*rows, strict=True), states=unstable.states)
    fit = cf.fit_duration(panel, until_last_record=True)
    moves = unstable.generator > 0
    assert_near(fit.generator[moves], unstable.generator[moves], fit.standard_errors()[moves])

    with warns("pds_contradicted"):
        held_to_the_end = cf.fit_duration(panel)
    assert (held_to_the_end.jumps == fit.jumps).all()
    assert (held_to_the_end.generator[moves] < 0.75 * fit.generator[moves]).all()


def test_lone_records_leave_no_time_until_the_last_record():
    with refuses("until_last_record=True"):
        cf.fit_duration(histories((1, 0, "A"), (2, 1, "B")), until_last_record=True)


@pytest.fixture
def records_file(tmp_path):
    path = tmp_path / "records.csv"
    path.write_text("obligor,time,rating\n1,0,A\n1,2,B\n1,3,B\n2,0,B\n2,4,D\n3,0,A\n3,8,A\n", encoding="utf-8")
    return str(path)


@pytest.mark.parametrize(
    ("flags", "years_in_b"), [("", 10), ("--until-last-record", 5), ("--until-last-record --start 1 --end 6", 4)]
)
def test_the_until_last_record_flag(records_file, capsys, flags, years_in_b):
    assert main(["histories", records_file, "--json", *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["generator"]["B"]["D"] == 1 / years_in_b


@pytest.mark.parametrize("flags", ["--snapshots", "--exact-default", "--cohorts 1", "--method qog"])
def test_other_estimators_refuse_the_until_last_record_flag(records_file, capsys, flags):
    assert main(["histories", records_file, "--until-last-record", *flags.split()]) == 2
    assert_names(capsys.readouterr().err, "--until-last-record")


@pytest.mark.parametrize(("rule", "kept"), [("worst", "D"), ("best", "A"), ("first", "B"), ("last", "A")])
def test_same_day_rules(rule, kept):
    found = histories((1, 0, "A"), (1, 1, "B"), (1, 1, "D"), (1, 1, "A"), (2, 0, "B"), (2, 0, "B"), same_day=rule)
    assert found.to_frame().rating.tolist() == ["A", kept, "B"]
    assert noted(found, "same_day_conflict", rule, "1 case", "2 rows") and noted(found, "rows_skipped", "1 row")


@pytest.mark.parametrize(("rule", "cures", "years_in_b"), [("new", 0, 2), ("keep", 1, 2), ("drop", 0, 0)])
def test_returns_from_default(rule, cures, years_in_b):
    found = histories((1, 0, "A"), (1, 1, "D"), (1, 2, "B"), (1, 4, "B"), cures=rule)
    with quietly():
        fit = cf.fit_duration(found)
    assert (fit.jumps[2, 1], fit.holding_times[1]) == (cures, years_in_b)
    assert noted(found, "cures", 1)


def test_withdrawals_are_counted():
    found = histories((1, 0, "A"), (1, 1, "gone"), (1, 2, "B"), (2, 0, "A"), (2, 3, "WR"), withdrawn="gone")
    assert found.notes == (noted(found, "withdrawals", "2 records", 1),)


@pytest.mark.parametrize("spell", [str, np.datetime64, datetime.date.fromisoformat])
def test_dates(spell):
    found = histories((1, spell("2020-12-31"), "B"), (1, spell("2019-12-31"), "A"), (1, spell("2021-12-31"), "D"))
    assert_allclose(found.snapshots().horizons, np.array([365, 366]) / 365.25)
    assert found.cohorts().counts[:, :2].tolist() == [[[0, 1, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 1]]]
    assert len(found.cohorts(1 / 12).horizons) == 24


def test_agency_scales_sort_themselves():
    assert cf.Histories([1] * 5, range(5), ["Ba1", "Aaa", "Baa3", "A2", "D"]).states == (
        "Aaa",
        "A2",
        "Baa3",
        "Ba1",
        "D",
    )


def test_duration_estimates_and_their_errors(unstable):
    fit = cf.fit_duration(unstable.sample_histories(2000, horizon=5, rng=0))
    moves = unstable.generator > 0
    assert ((fit.generator > 0) == moves).all()
    assert_near(fit.generator[moves], unstable.generator[moves], fit.standard_errors()[moves])
    assert_allclose(fit.standard_errors()[moves], fit.generator[moves] / np.sqrt(fit.jumps[moves]))
    bounds = fit.default_interval(2, 0.99999)
    assert (bounds.low <= unstable.default_probability(2)).all() and (
        unstable.default_probability(2) <= bounds.high
    ).all()


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        (([1, 1], [0, 1], ["A", "X"]), ["rating[1]", "'X'"]),
        (([1, 1], [0, np.nan], ["A", "B"]), ["time[1]", "NaN"]),
        (([1, None], [0, 1], ["A", "B"]), ["obligor[1]", "missing"]),
        (([1, 1], ["01/02/2020", "01/03/2020"], ["A", "B"]), ["time[0]", "read_histories"]),
        (([1, 1], [0, 1, 2], ["A", "B"]), ["obligor", "time", 2, 3]),
        (([], [], []), ["no rating records"]),
    ],
)
def test_bad_records(columns, named):
    with refuses(*named):
        cf.Histories(*columns, states=STATES)


def test_a_rating_off_the_scale_is_named():
    with warns("off_the_scale", naming="'AAA.'"):
        found = cf.Histories([1] * 5, range(5), ["BB", "AAA.", "AAA", "A", "D"])
    assert found.states == ("AAA", "A", "BB", "AAA.", "D") and found.default == "D"


def test_d_is_a_middle_grade_on_a_scale_that_goes_on():
    found = cf.Histories([1] * 8, range(8), ["AA", "A", "BB", "B", "D", "F", "E", "F"])
    assert found.states[-3:] == ("D", "E", "F") and found.default is None


def test_a_default_counts_although_the_rating_is_then_withdrawn():
    found = cf.Histories([1, 1, 1, 2, 2], [0, 0.3, 0.6, 0, 1], ["B", "D", "NR", "B", "B"], cures="keep")
    assert found.cohorts().counts.tolist() == [[[1, 1], [0, 0]]]


def test_exact_defaults_cannot_go_with_cures():
    with refuses("exact_default=True", "cures='new'"):
        cf.Histories([1, 1, 1], [0, 1, 2], ["B", "D", "B"], cures="keep").snapshots(exact_default=True)


def test_a_guessed_default_is_noted():
    assert noted(cf.Histories([1, 1, 1], [0, 1, 2], [1, 2, 3]), "default_guessed", 3)


@pytest.mark.parametrize(
    ("obligor", "time", "named"),
    [(["", ""], [0, 1], ["obligor[0]", "missing"]), ([1, 1], [20000101, 20010101], ["time", 20000101])],
)
def test_blank_names_and_packed_dates_are_refused(obligor, time, named):
    with refuses(*named):
        cf.Histories(obligor, time, ["B", "D"])


@pytest.mark.parametrize(("first", "span"), [(0, 3), (-700, 1500), (-(10**12), 2 * 10**12), (0.5, 40)])
def test_records_sort_stably_by_obligor_and_time(first, span):
    random = np.random.default_rng(0)
    columns = random.integers(0, 300, 3000), first + 1.0 * random.integers(0, span, 3000), random.integers(-1, 9, 3000)
    before = np.array(columns)
    assert list(zip(*_sort_records(*columns), strict=True)) == sorted(map(tuple, before.T), key=lambda row: row[:2])
    assert (before == columns).all()
