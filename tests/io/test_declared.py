"""What a layout declares is taken as it stands, and a strict one leaves nothing to a guess."""

import io
import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.base.layout_lines import OPENING
from ctmc_fast.base.scales import match_ratings
from tests.io.round_trip import READERS, assert_round_trip, assert_same
from tests.support import DATA, noted, quietly, refuses, warns

BOOK = "name,exposure,pd,lgd,term\nAlder,100,0.01,0.4,36\nBirch,50,0.02,0.5,60\n"
PANEL = "id,month,status\n" + "".join(
    f"{n},{t},{s}\n" for n, own in enumerate(["0012", "0010", "0000"]) for t, s in enumerate(own)
)
MATRIX = "from,A,B,D\nA,90,8,2\nB,5,85,20\n"
TEXTS = {
    "portfolio": BOOK,
    "histories": PANEL,
    "transitions": MATRIX,
    "forecasts": "year,gdp,oil\n1,1.5,60\n2,-2,50\n",
    "default_rates": "rating,1y,2y\nA,0.01,0.03\nB,0.05,0.09\n",
}


def read(kind, text, /, **layout):
    return READERS[kind](io.StringIO(text), layout=layout)


def strict_layout(kind, text):
    return cf.detect_layout(io.StringIO(text), kind) | {"strict": True}


@pytest.mark.parametrize("kind", READERS)
def test_every_example_and_fixture_comes_back_under_its_strict_layout(kind):
    count = 0
    for path in (*cases.EXAMPLES.glob("*.csv"), *(DATA / "faults").iterdir()):
        if path.stat().st_size > 50_000 and kind != "histories":
            continue
        try:
            with quietly():
                result = READERS[kind](path)
        except cf.InputError:
            assert isinstance(cf.detect_layout(path, kind), dict)
            continue
        assert_round_trip(kind, path, result)
        count += 1
    assert count >= 5


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("form", ["text", "workbook"])
def test_a_block_of_cells_reads_as_the_table_alone(kind, form, tmp_path):
    rows = [line.split(",") for line in TEXTS[kind].splitlines()]
    width = len(rows[0])
    around = [["Report", 1, 2, 3], [], *(["x", "", *row, "", 7, 8] for row in rows), ["y", "", *[9] * width]]
    path = tmp_path / ("table.csv" if form == "text" else "table.xlsx")
    if form == "text":
        path.write_text("\n".join(",".join(map(str, row)) for row in around))
    else:
        pd.DataFrame(around).to_excel(path, header=False, index=False)
    block = f"C3:{'CDEFGH'[width - 1]}{len(rows) + 2}"
    assert_same(read(kind, TEXTS[kind]), READERS[kind](path, layout={"cells": block}))


def test_a_fault_in_a_block_has_its_place_in_the_file():
    with refuses("line 4", "'pd'", "'x'"):
        read("portfolio", "a,b\n,exposure,pd\n,1,0.1\n,2,x\n", cells="B2:")


@pytest.mark.parametrize("kind", READERS)
def test_a_strict_layout_refuses_a_new_column(kind):
    header, *rows = TEXTS[kind].splitlines()
    changed = "\n".join([f"{header},extra", *(f"{row},0" for row in rows)])
    with refuses("'extra'"), quietly():
        read(kind, changed, **strict_layout(kind, TEXTS[kind]))


@pytest.mark.parametrize(
    ("kind", "text", "named"),
    [
        ("portfolio", BOOK + "Total,150,,,\n", ["skip", "Total"]),
        ("portfolio", "Loan book\n" + BOOK, ["cells", "A2:"]),
        ("portfolio", BOOK.replace("lgd", "LGD (%)"), ["'lgd'", "LGD (%)"]),
        ("portfolio", BOOK.replace(",", ";"), ["separator="]),
        ("histories", PANEL + "2,4,9\n", [9]),
    ],
)
def test_a_strict_layout_refuses_other_changes(kind, text, named):
    with refuses(*named), quietly():
        read(kind, text, **strict_layout(kind, TEXTS[kind]))


def test_a_strict_layout_takes_next_months_longer_file():
    layout = strict_layout("portfolio", f"Loan book\n{BOOK}Total,150,,,\n")
    longer = f"Loan book\n{BOOK}Cedar,25,0.1,0.3,12\nTotal,175,,,\n"
    assert read("portfolio", longer, **layout).exposure.tolist() == [100, 50, 25]


@pytest.mark.parametrize("kind", READERS)
def test_a_strict_layout_is_shown_the_lines_that_it_lacks(kind):
    text = TEXTS[kind].replace(",", ";").replace(".", ",")
    with refuses("separator") as raised:
        read(kind, text, strict=True)
    lines = tomllib.loads(str(raised.value).partition(OPENING)[2])[kind]
    assert_same(read(kind, TEXTS[kind]), read(kind, text, strict=True, **lines))


@pytest.mark.parametrize(
    ("layout", "named"),
    [
        ({"colums": {}}, ["'colums'", "'columns'"]),
        ({"columns": {"exposur": "name"}}, ["'exposur'", "'exposure'"]),
        ({"columns": {"exposure": "size"}}, ["'size'"]),
        ({"columns": {"exposure": 1.5}}, ["exposure", 1.5]),
        ({"columns": {"lgd": "lgd"}, "lgd": 0.4}, ["lgd"]),
        ({"labels": {"1..3": "A", "3..": "B"}}, ["'1..3'", "'3..'"]),
        ({"labels": {"2": "A", "..5": "B"}}, ["'2'", "'..5'"]),
        ({"labels": {"5..1": "A"}}, ["'5..1'"]),
        ({"labels": {"1": True}}, ["'1'", "True"]),
        ({"units": {"tenor": "months"}}, ["'tenor'"]),
        ({"units": {"term": "moons"}}, ["'term'", "'moons'"]),
        ({"units": {"pd": "months"}}, ["'pd'"]),
        ({"where": {"region": "North"}}, ["'region'"]),
        ({"where": {"name": "Oak"}}, ["'Oak'", "Alder"]),
        ({"where": {"term": "__import__('os')"}}, ["'term'"]),
        ({"cells": "C3:A1"}, ["'C3:A1'"]),
        ({"strict": "yes"}, ["strict", "'yes'"]),
        ({"time_zone": "Mars/Olympus"}, ["'Mars/Olympus'"]),
        ({"portfolio": {}, "historys": {}}, ["'historys'", "'histories'"]),
    ],
)
def test_a_wrong_layout_is_refused_by_name(layout, named):
    with refuses(*named):
        read("portfolio", BOOK, **layout)


def test_a_toml_file_as_windows_saves_it(tmp_path):
    path = tmp_path / "layout.toml"
    path.write_text("[portfolio]\r\nlgd = 0.25\r\n", encoding="utf-8-sig")
    assert cf.read_portfolio(io.StringIO(BOOK), layout=path).lgd.tolist() == [0.25, 0.25]
    noted(cf.read_transitions(io.StringIO(MATRIX), layout=path), "no_effect", "[transitions]")
    path.write_text("[portfolio]\nlgd = \n")
    with refuses("layout.toml", "line 2"):
        cf.read_portfolio(io.StringIO(BOOK), layout=path)


def test_an_option_overrides_the_layout():
    layout = {"columns": {"lgd": "pd", "pd": "lgd"}}
    assert cf.read_portfolio(io.StringIO(BOOK), layout=layout).lgd.tolist() == [0.01, 0.02]
    assert cf.read_portfolio(io.StringIO(BOOK), layout=layout, lgd=0.3).lgd.tolist() == [0.3, 0.3]


def test_a_unit_means_the_same_in_records_and_in_a_book():
    units = {"ltv": "percent", "age": "months"}
    book = read("portfolio", "exposure,pd,ltv,age\n1,0.1,80,18\n", units=units | {"pd": "bps"})
    records = read("histories", "id,year,rating,ltv,age\n1,2020,A,80,18\n1,2021,D,80,18\n", units=units).to_frame()
    found = {name: column.values[0] for name, column in book._labelling.named.items()}
    assert [found["ltv"], found["age"]] == records.loc[0, ["ltv", "age"]].tolist() == [0.8, 1.5]
    assert book.pd[0] == pytest.approx(1e-5)


def test_a_warning_shows_its_lines():
    with warns("time_unit_assumed") as notes:
        read("portfolio", BOOK, columns={"maturity": "term"})
    lines = tomllib.loads(notes[0].partition(OPENING)[2])["portfolio"]
    assert read("portfolio", BOOK, columns={"maturity": "term"}, **lines).maturity.tolist() == [3, 5]


def test_one_rating_for_all():
    book = read("portfolio", "exposure,lgd\n1,0.4\n2,0.5\n", rating="BBB")
    assert book.rating.tolist() == ["BBB", "BBB"]
    with refuses("'Grade'"):
        read("portfolio", "exposure,lgd\n1,0.4\n2,0.5\n", rating="Grade")


def test_labels_merge_the_states_of_a_matrix():
    meanings = {"A": "Good", "B": "Good", "X": "default"}
    wide = read("transitions", "from,A,B,C,X\nA,90,8,1,1\nB,5,80,10,6\nC,0,9,40,20\n", labels=meanings)
    moves = "A,A,90\nA,B,8\nA,C,1\nA,X,1\nB,A,5\nB,B,80\nB,C,10\nB,X,6\nC,B,9\nC,C,40\nC,X,20\n"
    long = read("transitions", "from,to,n\n" + moves, labels=meanings | {"C": "C"})
    for data in (wide, long):
        assert data.states == ("Good", "C", "Default") and data.counts[0, :2].tolist() == [[183, 11, 7], [9, 40, 20]]
    with refuses("'Good'"):
        read("transitions", "from,A,B,X\nA,0.9,0.08,0.02\nB,0.1,0.8,0.1\n", labels=meanings)


def hazard_panel(seed, times):
    """Loans that enter late, skip periods and repeat rows. Status 1 is default, and 2 repaid."""
    random, rows = np.random.default_rng(seed), []
    for loan in range(300):
        for time in times[random.integers(4) :]:
            x = random.normal()
            odds = np.exp([0.0, -2.5 + 0.8 * x, -2 - 0.5 * x])
            status = random.choice(3, p=odds / odds.sum())
            rows += [(loan, time, status, x)] * random.choice(3, p=[0.05, 0.9, 0.05])
            if status:
                break
    return pd.DataFrame(rows, columns=["id", "time", "status", "x"]).sample(frac=1, random_state=seed)


@pytest.mark.parametrize(
    ("times", "unit"),
    [(range(1, 13), {"time_unit": "months"}), (pd.date_range("2023-11-30", periods=12, freq="ME"), {})],
)
def test_a_logit_on_outcomes_is_that_of_statsmodels_on_the_same_rows(times, unit):
    sm = pytest.importorskip("statsmodels.api")
    table = hazard_panel(0, times)
    layout = {"outcomes": True, "labels": {0: "Current", 1: "default", 2: "repaid"}, **unit}
    records, rows = cf.read_histories(table, layout=layout), table.drop_duplicates()
    with quietly():
        fit = cf.fit_regression(records, "x", step=1 / 12)
        assert records.cohorts(1 / 12).counts.sum(axis=0)[0].tolist() == np.bincount(rows["status"]).tolist()
    theirs = sm.MNLogit(rows["status"], sm.add_constant(rows["x"])).fit(disp=False)
    assert_allclose(fit.effects["x"][0, 1:], theirs.params.loc["x"], rtol=1e-6)
    assert fit.log_likelihood == pytest.approx(theirs.llf, rel=1e-10)


def test_a_missing_period_is_not_told_of_as_a_withdrawal():
    table = hazard_panel(0, range(1, 13))
    meanings = {0: "Current", 1: "default", 2: "repaid", 3: "withdrawn"}

    def notes_on(rows):
        with quietly():
            records = cf.read_histories(rows, time_unit="months", layout={"outcomes": True, "labels": meanings})
            return records, records.snapshots(), cf.fit_regression(records, "x", step=1 / 12)

    assert not {"withdrawals", "withdrawals_dropped"} & {note.code for one in notes_on(table) for note in one.notes}
    leaver = pd.DataFrame({"id": 300, "time": [1, 2], "status": [0, 3], "x": 0.0})
    records, *counted = notes_on(pd.concat([table, leaver]))
    noted(records, "withdrawals", 1)
    for one in counted:
        noted(one, "withdrawals_dropped", 1)


def test_outcomes_among_several_live_states_start_with_the_second_period():
    records = read("histories", PANEL, outcomes=True, labels={0: "Current", 1: "Late", 2: "default"})
    noted(records, "column_read", 3)
    assert records.snapshots().counts.sum(axis=0)[:2].tolist() == [[5, 2, 0], [1, 0, 1]]


def test_spells_with_a_gap_an_unknown_end_and_an_overlap():
    text = "id,from,to,first,last\n1,2020,2021,A,B\n1,2022,2023,B,D\n2,2020,2021,A,A\n2,2021,2023,A,\n"
    columns = {"time": "from", "until": "to", "rating": "first", "end_rating": "last"}
    with quietly():
        rates = cf.fit_duration(read("histories", text, columns=columns)).chain.generator
    assert_allclose([rates[0, 1], rates[1, 2]], [1 / 4, 1], rtol=1e-6)
    with refuses("line 2", "'to'"):
        read("histories", text.replace("1,2020,2021", "1,2020,2023"), columns=columns)


@pytest.mark.parametrize(
    ("states", "expected"),
    [
        ("AAA AA A BBB BB B C D", {"Aa3": "AA", "BBB-": "BBB", "B2": "B", "CCC+": "C", "Ca": "C", "BB (low)": "BB"}),
        ("Aaa Aa A Baa Ba B Caa Ca-C D", {"BBB+": "Baa", "CCC-": "Caa", "CC": "Ca-C", "C": "Ca-C"}),
        ("Baa1 Baa2 Baa3 Ba1 D", {"BBB-": "Baa3", "BBB": "Baa2", "BB": None, "A": None}),
        ("BBB+ BBB BBB- CCC+ CCC- D", {"Baa1": "BBB+", "Baa": None, "CC": None}),
        ("A B C D", {"A+": None, "BB": None, "Ba2": None}),
    ],
)
def test_ratings_are_matched_across_scales_or_not_at_all(states, expected):
    states = states.split()
    found = match_ratings(list(expected), states, notes=[])
    assert [None if i is None else states[i] for i in found] == list(expected.values())


def test_labels_rename_a_series_of_forecasts():
    text = "year,Unemployment rate,gdp\n2026,5,2\n2027,6,1\n"
    forecasts = read("forecasts", text, as_of="2025-12-31", labels={"Unemployment rate": "jobless"})
    assert forecasts.to_frame()[["jobless", "gdp"]].to_numpy().tolist() == [[5, 2], [6, 1]]
    noted(forecasts, "what_was_read", "jobless", "'Unemployment rate'")


def test_two_numbered_ends_leave_default_in_doubt():
    with warns("doubtful_default", naming=[1, 2]):
        cf.read_histories(hazard_panel(0, range(1, 13)).drop(columns="x"), time_unit="months", panel=True)


def test_messages_about_outcomes_give_the_files_own_times():
    table = hazard_panel(0, range(1, 13)).drop_duplicates()
    layout = {"outcomes": True, "labels": {0: "Current", 1: "default", 2: "repaid"}, "time_unit": "quarters"}
    with quietly():
        records = cf.read_histories(table, layout=layout)
        assert cf.backtest(cf.fit_em(records.snapshots()), records).periods == (0, 1, 2)
    loan = table.id[table.time == 7].iloc[0]
    gappy = cf.read_histories(table.assign(x=table.x.mask((table.id == loan) & (table.time == 7))), layout=layout)
    with refuses(int(loan), "1.75 years"):
        cf.fit_regression(gappy, "x", step=0.25)


def test_all_the_ratings_that_a_chain_lacks_are_named_at_once():
    chain = cf.MarkovChain([[-0.1, 0.1], [0, 0]], states=["Good", "D"])
    with refuses("Weak", "Poor"):
        cf.simulate_losses(cf.Portfolio([1, 1, 1], rating=["Good", "Weak", "Poor"]), chain)
