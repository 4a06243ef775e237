"""Kinds of input that once gave a wrong number, or a message about something else. Each has its right value here."""

import io
import json
import os
import shlex
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.cli import main
from tests.support import DATA, assert_names, codes, is_named, noted, quietly, refuses, warns

ECL = "ecl matrix.csv loan.csv --correlation 0.1 --forecasts"
CAL = "fit chain.csv --horizons 1 --calibrate"
AS_OF = "--as-of 2025-12-31"
BOOK = pd.read_csv(cases.EXAMPLES / "loan-book.csv")
BOOK_ECL = 555_667


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The report of a command, or its error if it must fail. Each keyword is a table to write first."""
    monkeypatch.chdir(shutil.copytree(DATA / "faults", tmp_path / "faults"))
    shutil.copy(cases.EXAMPLES / "yearly.csv", ".")

    def run(command, *, fails=False, **tables):
        for name, table in tables.items():
            text = table if isinstance(table, str) else table.to_csv(index=False)
            (tmp_path / "faults" / f"{name}.csv").write_text(text)
        status = main([*shlex.split(command), "--json"])
        out, err = capsys.readouterr()
        assert status == 2 * fails, err or out
        return err if fails else json.loads(out)

    return run


def pds(report, horizon="1y"):
    return [row[horizon] for row in report["default_probability"].values()]


def says(report, *named, kind="notes"):
    """Whether one of a report's notes names all of these. JSON has no codes."""
    return any(all(is_named(note, name) for name in named) for note in report[kind])


def warns_of(report, *named):
    return says(report, *named, kind="warnings")


def book_ecl(run, book, flags="", **more):
    return run(
        f"ecl yearly.csv changed.csv {AS_OF} --forecasts forecasts.csv --persistence 0.4 {flags}",
        changed=book,
        forecasts=(cases.EXAMPLES / "forecasts.csv").read_text(),
        **more,
    )


# Time


def test_past_periods_of_a_forecast(run):
    report = run(f"ecl matrix.csv dated.csv --correlation 0.1 {AS_OF} --forecasts forecast_with_past.csv")
    assert report["total"] == pytest.approx(6704, rel=1e-3) and says(report, 2024, 2025)
    assert warns_of(run(f"{ECL} forecast_with_past.csv"), "--as-of", 2024)


@pytest.mark.parametrize(
    "text",
    [
        "scenario,weight,2026Q1,2026Q2,2026Q3,2026Q4,2027Q1\ns,1,-1,-3,-2.5,-1.5,2\n",
        "scenario,weight,2027,2026\ns,1,1,-2\n",
        "scenario,weight,2026,2029\ns,1,-2,1\n",
        "id,scenario,weight,2026,2027\n1,s,1,-2,1\n",
    ],
    ids=["quarters", "reversed", "gaps", "id"],
)
def test_the_periods_that_the_header_names(run, text):
    assert run(f"{ECL} f.csv", f=text)["total"] == pytest.approx(6704.39, abs=0.01)


def test_a_yearly_forecast_with_monthly_matrices(run):
    monthly = cf.CreditCycle(cf.Transitions([[980, 20]], horizon=1 / 12, states=["B", "D"]), 0.1)
    report = run(f"{ECL} f.csv --matrix-horizon 1m", f="scenario,weight,2026\ns,1,-2\n")
    assert report["total"] == pytest.approx(1e5 * (1 - monthly.matrix(-2)[0, 0] ** 12))
    assert says(report, 12, "z")
    numbered = run(f"{ECL} f.csv --matrix-horizon 1m", f="scenario,weight,1,2\ns,1,-2,-2\n")
    assert numbered["total"] == pytest.approx(1e5 * monthly.chain([-2, -2]).default_probability(1)[0])


def test_economic_series_are_not_z(run):
    assert "--forecasts-z" in run(f"{ECL} forecast_of_series.csv", fails=True)
    run(f"{ECL} forecast_of_series.csv --forecasts-z gdp_growth")


def test_a_long_forecast(run):
    by_scenario = run(f"{ECL} forecast_long.csv {AS_OF}")["by_scenario"]
    assert [row["ecl"] for row in by_scenario.values()] == pytest.approx([1519.99, 6704.39], abs=0.01)


def test_default_rates_by_month(run):
    assert warns_of(run(f"{CAL} rates_by_month.csv"), "--calibrate-time-unit months")
    down = pd.read_csv("rates_by_month.csv", index_col=0).T.rename_axis("months").reset_index()
    for report in (run(f"{CAL} rates_by_month.csv --calibrate-time-unit months"), run(f"{CAL} r.csv", r=down)):
        assert pds(report) == pytest.approx([0.03, 0.08], rel=0.01) and not report["warnings"]


@pytest.mark.parametrize("name", ["rates_plain_percent", "rates_year_headers", "rates_corner", "long"])
def test_default_rates_in_other_layouts(run, name):
    long = "rating,year,cumulative default rate\nBB,1,0.02\nBB,2,0.046\nB,1,0.07\nB,2,0.135\n"
    assert pds(run(f"{CAL} {name}.csv", long=long)) == pytest.approx([0.02, 0.07], rel=0.01)


def test_a_title_says_percent(run):
    report = run("fit good_grades.csv --horizons 1 --calibrate rates_in_percent.csv")
    assert pds(report) == pytest.approx([0.0005, 0.0016], rel=0.1)


@pytest.mark.parametrize(
    "name", ["Maturity (m)", "Maturity (mths)", "maturity_mos", "MaturityInMonths", "maturity [M]"]
)
def test_a_maturity_in_months(run, name):
    text = (DATA / "faults" / "maturity_in_months.csv").read_text().replace("Maturity (m)", name)
    report = run("ecl b.csv", b=text)
    assert report["total"] == pytest.approx(162.43, abs=0.01) and says(report, repr(name), "months")


def test_a_maturity_with_a_short_year():
    book = cf.read_portfolio(
        io.StringIO("exposure,pd,maturity date\n1,0.1,25-Sep-28\n1,0.1,25-Sep-75\n"), as_of="2025-09-25"
    )
    assert_allclose(book.maturity, [3, 50], atol=0.01)


def test_an_impaired_loan_past_its_maturity(run):
    text = "exposure,pd,lgd,maturity date,stage\n1000,0.5,0.6,2024-06-30,3\n"
    assert run(f"ecl b.csv {AS_OF}", b=text)["total"] == 600
    assert "stage 3" in run(f"ecl b.csv {AS_OF}", b=text.replace(",3", ",2"), fails=True)
    assert cf.expected_credit_loss(cf.Portfolio([1000], pd=0.5, lgd=0.6, maturity=-1, stage=3)).total == 600


def test_periods_between_month_ends(run):
    data = cf.read_transitions("month_ends.csv")
    assert_array_equal(data.horizons, [1 / 12] * 5)
    assert len(run("cycle month_ends.csv")["factors"]) == 5


def test_a_total_is_no_period(run):
    assert list(run("cycle total_block.csv")["factors"]) == [str(year) for year in range(2015, 2021)]
    unnamed = (DATA / "faults" / "total_block.csv").read_text().replace("Total", "2015-2020")
    assert len(run("cycle t.csv", t=unnamed)["factors"]) == 6


def test_default_rates_by_year(run):
    assert "--obligors" in run("cycle rates_by_year.csv", fails=True)
    report = run("cycle rates_by_year.csv --obligors 500")
    assert report["correlation"]["correlation"]["value"] == pytest.approx(0.056, abs=0.001)
    remarked = pd.read_csv("rates_by_year.csv", sep=";").assign(remark="checked")
    assert run("cycle r.csv --obligors 500", r=remarked)["correlation"] == report["correlation"]


def test_a_damaged_period(run):
    text = (DATA / "faults" / "defaults_by_segment.csv").read_text()
    assert warns_of(run("cycle d.csv", d=text.replace("2018", "2O18", 1)), "'2O18'")
    assert_names(run("cycle d.csv", d=text.replace("2018", "#REF!", 1), fails=True), "line 2", "'period'", "#REF!")


def test_notes_on_the_horizon(run):
    assert warns_of(run("losses monthly_matrix.csv book.csv --seed 1"), "--matrix-horizon")
    assert warns_of(run("fit matrix_0.25y.csv"), "--matrix-horizon", 0.25)


# Columns


def test_the_book_as_it_is(run):
    report = book_ecl(run, BOOK)
    assert report["total"] == pytest.approx(BOOK_ECL, rel=1e-3) and not report["warnings"]
    assert says(report, "maturity from 'maturity date' (dates), rate from 'interest rate', repayment, stage.")


def test_a_rate_of_exchange(run):
    report = book_ecl(run, BOOK.assign(rate=0.9))
    assert report["total"] == book_ecl(run, BOOK)["total"] and says(report, "'interest rate'", "'rate'", "--rate")
    assert "--rate" in book_ecl(run, BOOK.assign(rate=0.9).drop(columns="interest rate"), fails=True)


def test_two_maturities(run):
    changed = BOOK.assign(maturity_months=180)
    for error in (book_ecl(run, changed, fails=True), run("ecl yearly.csv changed.csv", fails=True)):
        assert_names(error, "'maturity date'", "'maturity_months'", "--maturity")
    assert book_ecl(run, changed, "--maturity 'maturity date'")["total"] == book_ecl(run, BOOK)["total"]


@pytest.mark.parametrize("name", ["payment type", "amort type"])
def test_repayments_are_known_by_their_values(run, name):
    assert book_ecl(run, BOOK.rename(columns={"repayment": name}))["total"] == book_ecl(run, BOOK)["total"]


@pytest.mark.parametrize("name", ["reporting date", "date"])
def test_two_reporting_dates(run, name):
    both = pd.concat([BOOK.assign(**{name: date}) for date in ("2025-09-30", "2025-12-31")])
    assert book_ecl(run, both)["total"] == book_ecl(run, BOOK)["total"]
    assert "--as-of" in run("losses yearly.csv changed.csv", changed=both, fails=True)
    run(f"losses yearly.csv changed.csv {AS_OF} --seed 1")
    assert len(cf.read_portfolio("changed.csv", reporting_date=False)) == 2 * len(BOOK)
    both.to_parquet("parts", partition_cols=[name])
    assert len(cf.read_portfolio("parts", as_of="2025-12-31")) == len(BOOK)
    with refuses(repr(name), "2025-09-30", "2025-12-31", "as_of="):
        cf.read_portfolio("parts", as_of="2025-11-30")


def test_a_delta_lake_folder(tmp_path):
    (tmp_path / "_delta_log").mkdir()
    BOOK.to_parquet(tmp_path / "part-0.parquet")
    (tmp_path / "_delta_log" / "0.json").write_text('{"add":{"path":"part-0.parquet"}}')
    assert len(cf.read_portfolio(tmp_path)) == len(BOOK)
    BOOK.to_parquet(tmp_path / "part-1.parquet")
    (tmp_path / "_delta_log" / "1.json").write_text('{"remove":{"path":"part-0.parquet"}}\n{"add":{}}')
    with refuses("Delta Lake"):
        cf.read_portfolio(tmp_path)


def test_the_reference_entity_is_the_obligor():
    book = cf.read_portfolio(
        io.StringIO("counterparty,reference entity,exposure,pd\nDealer,X,1,0.1\nDealer,Y,-1,0.1\n")
    )
    assert list(book.obligor) == ["X", "Y"] and noted(book, "column_chosen", "'counterparty'", "obligor=")


@pytest.mark.parametrize("name", ["days_past_due", "undrawn", "ccf", "collateral", "poci", "liquidity_horizon"])
def test_columns_that_would_matter_are_named(run, name):
    text = (DATA / "faults" / "days_past_due.csv").read_text().replace("days_past_due", name)
    assert warns_of(run("ecl b.csv", b=text), repr(name))


def test_rated_default_with_a_pd(run):
    report = run("ecl b.csv", b="rating,pd,exposure,lgd,maturity\nD,0.02,1000,0.6,1\n")
    assert report["total"] == 600 and list(report["by_stage"]) == ["3"]


def test_columns_that_are_not_the_rating(run):
    assert run("ecl matrix.csv borrowers_state.csv")["total"] == pytest.approx(20)
    assert run("ecl unused_blank.csv --pd my_pd")["total"] == pytest.approx(25)
    assert run("ecl b.csv", b="pd,exposure,maturity,duration\n0.1,10,1,\n")["total"] == pytest.approx(1)


def test_tables_of_defaults(run):
    assert pds(run("fit short_names.csv --method powers --horizons 1")) == pytest.approx([0.02, 0.08])
    report = run("cycle defaults_by_segment.csv")
    assert len(report["factors"]) == 5 and says(report, "'segment'", "--period")
    renamed = pd.read_csv("defaults_by_segment.csv").query("segment == 'Cards'").rename(columns={"period": "wave"})
    assert says(run("fit d.csv", d=renamed), "'wave'", "--period")
    assert len(run("cycle d.csv --period wave")["factors"]) == 5


def test_cycle_takes_the_flags_of_histories(run):
    assert "--rating" in run("cycle records_for_cycle.csv --cohorts 1", fails=True)
    assert len(run("cycle records_for_cycle.csv --cohorts 1 --rating arrears_band")["factors"]) >= 4


def test_a_covariate_in_another_case(run):
    columns, _ = cases.covariate_panel(300, covariates=1)
    panel = pd.DataFrame({"LTV": columns.pop("covariates")["x0"], **columns})
    given, own = (run(f"histories p.csv --covariates {name}", p=panel) for name in ("ltv", "LTV"))
    assert given["log_likelihood"] == own["log_likelihood"]


# Labels and records


def test_labels_that_were_floats(run):
    report = run("fit float_labels.csv --matrix-horizon 1m --method powers --default 60 --horizons 1")
    assert pds(report) == pytest.approx([0.2095, 0.302], abs=5e-4)
    assert run("ecl numbered.csv float_grades.csv")["total"] == pytest.approx(21, abs=0.005)


@pytest.mark.parametrize("states", [None, ["Current", "Default", "Prepaid"]])
def test_prepaid_is_a_state(states):
    rows = [(k, 0, "Current") for k in range(100)]
    rows += [(k, 1, "Default" if k < 5 else "Prepaid" if k < 25 else "Current") for k in range(100)]
    rows += [(k, 2, "Default" if k < 28 else "Prepaid" if k < 43 else "Current") for k in range(25, 100)]
    records = cf.read_histories(pd.DataFrame(rows, columns=["id", "year", "status"]), states=states)
    data = records.cohorts()
    assert data.states == ("Current", "Default", "Prepaid")
    assert not codes(data) & {"withdrawals", "withdrawals_dropped", "rows_skipped", "panel"}
    for fit in (cf.fit_em(data), cf.fit_em(records.snapshots()), cf.fit_duration(records)):
        assert fit.chain.default_probability(200)[0] == pytest.approx(8 / 43)


def test_repayment_is_kept_and_censoring_dropped(run):
    assert pds(run("fit repaid_and_censored.csv --method powers --horizons 100"), "100y")[0] == pytest.approx(
        0.25, abs=1e-3
    )


def test_two_kinds_of_rating(run):
    with quietly():
        assert cf.fit_duration(cf.read_histories("two_currencies.csv")).jumps.tolist() == [
            [0, 0, 0],
            [0, 0, 1],
            [0, 0, 0],
        ]
    text = (DATA / "faults" / "two_currencies.csv").read_text()
    text = text.replace("Currency", "Book").replace("Foreign", "one").replace("Local", "two")
    assert warns_of(run("histories h.csv", h=text), "'Book'", "--series")


def test_a_covariate_that_changes_on_a_blank_row(run):
    assert warns_of(run("histories covariate_on_blank_row.csv --covariates watch"), "'watch'", 100)


def test_repeated_records_whose_covariates_differ(run):
    columns, _ = cases.covariate_panel(300, covariates=1)
    panel = pd.DataFrame({"x": columns.pop("covariates")["x0"], **columns})
    both = pd.concat([panel, panel[:3].assign(x=9.0)])
    assert_names(run("histories p.csv --covariates x", p=both, fails=True), 3, "--same-day first")
    first = run("histories p.csv --covariates x --same-day first")
    assert first["log_likelihood"] == run("histories p.csv --covariates x", p=panel)["log_likelihood"]


def test_an_agencys_grades_in_alphabetical_order():
    data = cf.read_transitions(cases.EXAMPLES / "yearly.csv")
    order = np.argsort(data.states)
    shuffled = cf.Transitions(data.counts[:, order][:, :, order], states=np.array(data.states)[order])
    chain = cf.fit_em(shuffled).chain
    book = cf.Portfolio([1], rating="BB", duration=1)
    for depends_on_order in (
        lambda: cf.fit_cycle(shuffled),
        lambda: cf.fit_smooth(shuffled),
        lambda: cf.CreditCycle(chain, 0.1),
        lambda: cf.simulate_losses(book, chain, mode="migration", yields=cases.paper_yields(), scenarios=10),
    ):
        with pytest.warns(cf.ResultWarning) as caught:  # Others may follow from the wrong order.
            depends_on_order()
        assert "states_out_of_order" in [one.message.args[0].code for one in caught]


def test_calibrate_takes_any_frame_by_name():
    polars = pytest.importorskip("polars")
    fit, rates = cf.fit_em(cf.read_transitions(DATA / "faults" / "chain.csv")), {"B": [0.07], "BB": [0.02]}
    for table in (polars.DataFrame(rates), polars.DataFrame(rates).to_arrow(), pd.DataFrame(rates), rates):
        assert_allclose(cf.calibrate(fit, [1], table).default_probability(1)[:2], [0.02, 0.07], rtol=0.01)


def test_withdrawals_that_are_kept_need_no_row():
    data = cf.Transitions([[70, 10, 20]], states=["B", "D", "NR"], withdrawals="keep")
    assert data.states == ("B", "D", "NR") and data.default == "D" and data.counts[0, 0].tolist() == [70, 10, 20]


YEARLY = pd.read_csv(cases.EXAMPLES / "yearly.csv")
SUMS = YEARLY.iloc[:, 2:].sum().to_dict()


@pytest.mark.parametrize(
    "changed",
    [
        YEARLY.assign(**{"from": YEARLY["from"].mask(YEARLY.index == 7, YEARLY["from"].str.lower())}),
        YEARLY.iloc[:, ::-1],
        pd.concat([YEARLY, pd.DataFrame([{"year": "Total", "from": "", **SUMS}])]),
        pd.concat([YEARLY, pd.DataFrame([{"year": "", "from": "Total", **SUMS}])]),
        pd.concat([YEARLY, YEARLY.groupby("year").sum().reset_index().assign(**{"from": "Total"})]).sort_values(
            "year", kind="stable"
        ),
    ],
    ids=["case", "reversed", "total", "total as a label", "totals by year"],
)
def test_yearly_matrices_saved_in_other_ways(changed):
    clean, found = (cf.read_transitions(io.StringIO(table.to_csv(index=False))) for table in (YEARLY, changed))
    assert (found.states, found.periods) == (clean.states, clean.periods)
    assert_array_equal(found.counts, clean.counts)


def test_unusual_files_are_read(run):
    with quietly():
        assert cf.read_histories("wide_blocks.csv").snapshots().counts.sum(axis=0).tolist() == [
            [2, 2, 0],
            [1, 2, 1],
            [0, 0, 0],
        ]
    assert cf.read_transitions("foreign_pairs.csv").counts[0, :2].tolist() == [[1000, 2, 0], [1, 3, 1]]
    assert pds(run("fit stray_semicolon.csv --method powers --horizons 1")) == pytest.approx([0.01, 0.1])


# Saving, limits and platforms


def test_a_read_only_file_is_left_alone(run, tmp_path):
    kept = tmp_path / "kept.json"
    kept.write_text("mine")
    for unknown in ("generatr", "misses"):
        assert_names(run(f"fit chain.csv --only {unknown} --save {kept}", fails=True), unknown, "generator")
    kept.chmod(0o444)
    assert "read-only" in run(f"fit chain.csv --save {kept}", fails=True)
    with refuses("kept.json", "read-only"):
        cf.Figure(1.0, 0.0).save(kept)
    assert kept.read_text() == "mine"
    assert "--only" in run("fit missing.csv --only generatr", fails=True)


@pytest.mark.parametrize("horizon", [1.0, 0.25])
def test_periods_survive_a_csv_file(tmp_path, horizon):
    data = cf.read_transitions(cases.EXAMPLES / "yearly.csv", horizon=horizon)
    data.save(tmp_path / "x.csv")
    again = cf.read_transitions(tmp_path / "x.csv")
    assert again.periods == data.periods and (again.horizons == horizon).all()
    assert_array_equal(again.counts, data.counts)


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_too_many_labels_are_refused_before_the_design_is_made():
    columns, _ = cases.covariate_panel(3000, h=4, covariates=1)
    random = np.random.default_rng(0)
    columns["covariates"] = {f"c{k}": random.integers(0, 100, len(columns["time"])) for k in range(10)}
    records, names = cf.Histories(**columns), list(columns["covariates"])

    def refused():
        with refuses(6937, 3000, "allowed="):
            cf.fit_regression(records, names, categorical=names)

    assert peak_of(refused) < 8 * 990 * 12_000 / 4  # A quarter of the design.


def test_daily_periods_hold_no_matrix_for_each():
    h, days = 40, 3650
    chain = cf.MarkovChain(cases.rating_generator(h))
    book = cf.Portfolio([1.0], rating=[0], maturity=10, rate=0, stage=2)
    assert cf.expected_credit_loss(book, chain, period=1 / 365).total == pytest.approx(chain.default_probability(10)[0])
    assert peak_of(lambda: cf.expected_credit_loss(book, chain, period=1 / 365)) < 8 * h * h * days / 2


def test_a_folder_that_refuses_files_is_tried_once(monkeypatch, tmp_path):
    from ctmc_fast.kernels.base import cache

    tries = []

    def refuse(path, *_):
        tries.append(path)
        raise PermissionError(path)

    monkeypatch.setattr(os, "open", refuse)
    assert cache.writable_folder() is None
    assert 0 < len(tries) == len({os.path.dirname(path) for path in tries})


def test_arrow_keeps_to_a_cpu_quota(monkeypatch, tmp_path):
    arrow_csv = pytest.importorskip("pyarrow.csv")
    cases.write_portfolio(tmp_path / "book.csv", 40_000)
    read_csv, threaded = arrow_csv.read_csv, []

    def watched(source, options, *more):
        threaded.append(options.use_threads)
        return read_csv(source, options, *more)

    monkeypatch.setattr(arrow_csv, "read_csv", watched)
    monkeypatch.setattr("ctmc_fast.base.machine.cores", lambda: 1)
    assert len(cf.read_portfolio(tmp_path / "book.csv")) == 40_000 and threaded == [False]


# Tables as banks, supervisors and agencies lay them out. A bar is a line break.


def table(text):
    return io.StringIO(text.replace("|", "\n"))


@pytest.mark.parametrize(
    "name, dates",
    [
        ("Data Cut-Off Date", "2025-09-30 2025-12-31"),
        ("COB_DATE", "30SEP2025 31DEC2025"),
        ("Monthly Reporting Period", "092025 122025"),
        ("vintage_x", "2025-09-30 2025-12-31"),
    ],
)
def test_snapshots_under_any_name(name, dates):
    rows = "|".join(f"{k},{date},{100 * n + k},0.1" for n, date in enumerate(dates.split()) for k in (1, 2))
    assert cf.read_portfolio(table(f"loan_id,{name},ead,pd|{rows}"), as_of="2025-12-31").exposure.tolist() == [101, 102]


@pytest.mark.parametrize(
    "read, text, options, code, named",
    [
        (
            cf.read_portfolio,
            "id,scenario,ead,pd|1,a,1,0.1|2,a,1,0.1|1,b,1,0.2|2,b,1,0.2",
            {},
            "positions_repeated",
            ["'scenario'"],
        ),
        (cf.read_portfolio, "ead,pd,maturity|1,0.1,6|1,0.1,48", {}, "time_unit_assumed", ["'maturity'", 48]),
        (cf.read_portfolio, "ead,pd,interest_rate|1,0.1,0.95", {}, "doubtful_percents", ["percent='rate'"]),
        (cf.read_portfolio, "ead,Lifetime PD|1,0.1", {"pd": "Lifetime PD"}, "doubtful_horizon", ["'Lifetime PD'"]),
        (cf.read_transitions, "Year,BBB,BB|2016,0.02,0.2|2017,0.05,0.31", {}, "doubtful_percents", ["kind='percent'"]),
    ],
)
def test_doubtful_tables_warn(read, text, options, code, named):
    with warns(code, naming=named):
        read(table(text), **options)


@pytest.mark.parametrize("name", ["Current stage", "Staging", "IFRS9_STAGE_CD", "ECL bucket"])
def test_loan_terms_in_other_words(name):
    book = cf.read_portfolio(table(f"ead,pd,maturity,{name}|1,0.1,2y 6m,2"))
    assert (book.maturity, book.stage) == (2.5, 2)


@pytest.mark.parametrize(
    "text, times",
    [
        ("quarter,z|2026.1,-1|2026.2,-2", [0, 0.25]),
        ("quarter,z|202601,-1|202602,-2", [0, 0.25]),
        ("date,z|2026-12-31,-1|2027-12-29,-2", [0, 1]),
        ("scenario,Mar-26,Jun-26|base,-1,-2", [0, 0.25]),
        ("scenario,Q4 2025,Q4 2026,Q4 2027|base,3,-1,-2", [0, 1]),
        ("Model,Scenario,Variable,2020,2025,2030|M,Net Zero,z,3,-1,-2", [0, 4]),
        ("Year,Base (100%)|2026,-1|2027,-2", [0, 1]),
    ],
)
def test_forecasts_by_period_ends(text, times):
    found = cf.read_forecasts(table(text), as_of="2025-12-31").to_frame()
    assert found["time"].tolist() == times and found["z"].tolist() == [-1, -2]


@pytest.mark.parametrize(
    "text",
    [
        "Year,BB,B,Spec Grade|2016,0.2,2.0,1|2017,0.5,3.1,2|Average,0.35,2.55,1.5",
        "Rating,2016,2017|BB,0.2%,0.5%|B,2%,3.1%",
        "Annual default rates (bps)|Year,BB,B|2016,20,200|2017,50,310",
        ",BB,,B,|Year,Obligors,Defaults,Obligors,Defaults|2016,1000,2,1000,20|2017,1000,5,1000,31",
        "year,quarter,grade,obligors,default rate (bps)|"
        "2016,1,BB,1e4,20|2016,1,B,1e4,200|2017,1,BB,1e4,50|2017,1,B,1e4,310",
    ],
)
def test_default_rates_by_period(text):
    data = cf.read_transitions(table(text), horizon=1)
    assert data.states == ("BB", "B", "D") and "maybe_balances" not in [note.code for note in data.notes]
    assert_allclose(data.counts[:, :2, -1] / data.counts[:, :2].sum(axis=2), [[0.002, 0.02], [0.005, 0.031]])


def test_defaults_with_no_grades():
    assert cf.read_transitions(table("year,obligors,defaults|2016,100,2|2017,100,3")).counts[:, 0].tolist() == [
        [98, 2],
        [97, 3],
    ]


@pytest.mark.parametrize(
    "text", ["Rates, with 95% confidence|Rating,1,2,3|B,0.03,0.07,-", "Rating,PD_1Y,PD_2Y,PD_3Y|B,0.03,0.07,"]
)
def test_cumulative_rates_in_other_words(text):
    assert cf.read_default_rates(table(text))["B"].dropna().to_dict() == {1: 0.03, 2: 0.07}


@pytest.mark.parametrize(
    "read, text, named",
    [
        (cf.read_default_rates, "Marginal default rates (%)|Rating,1,2|BB,0.57,1.22", ["marginal"]),
        (cf.read_forecasts, "Scenario,2025/26,2026/27|Base,0.2,0", ["'2025/26'", "2027-03-31"]),
        (cf.read_forecasts, "period,z|2026.1,0|2026.2,0", [2026.2, "2026Q1"]),
        (
            cf.read_transitions,
            "cohort,grade,horizon,obligors,defaults|2016,B,1,99,2|2016,B,2,99,4",
            ["'horizon'"],
        ),
    ],
)
def test_other_kinds_of_table_are_refused(read, text, named):
    with refuses(*named):
        read(table(text))
