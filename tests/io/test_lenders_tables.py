"""Matrices and books as lenders lay them out."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from ctmc_fast.io.readers.labelled import read_labelled, read_yields
from tests.io.test_transitions import CLEAN, COUNTS, read
from tests.support import codes, noted, quietly, refuses, warns

WORDS = (
    "Pass,Pass,90\nPass,Watch,9\nPass,Default,1\nWatch,Pass,10\nWatch,Watch,70\nWatch,Doubtful,15\nWatch,Default,5\n"
)
WORDS += "Doubtful,Watch,10\nDoubtful,Doubtful,60\nDoubtful,Default,30\n"
REPAID = "from,current,late,default,prepaid\ncurrent,950,20,0,30\nlate,20,70,10,0\ndefault,0,0,10,0\nprepaid,0,0,0,10\n"


def default_shares(data):
    moves = data.to_frame()
    grades = [state for state in data.states if state != data.default]
    return (moves[data.default] / moves.sum(axis=1))[grades].tolist()


def book(text, **options):
    return cf.read_portfolio(io.StringIO(text), **options)


ONE_AND_TEN_PERCENT = {
    "rows numbered as the columns": "Stage,Stage 1,Stage 2,Stage 3\n1,90,9,1\n2,10,80,10\n3,0,0,100\n",
    "and shuffled": "Stage,S1,S2,S3\n2,10,80,10\n1,90,9,1\n",
    "rows only counted": "row,A,B,D\n0,90,9,1\n1,10,80,10\n",
    "a row of parameters": ",,Stress,1,,Correlation,0.012\n\nfrom,A,B,D\nA,0.9,0.09,0.01\nB,0.1,0.8,0.1\n",
    "parameters under a header": "rho,shock\n0.2,1.5\n\nfrom,A,B,D\nA,0.9,0.09,0.01\nB,0.1,0.8,0.1\n",
    "from and to in the labels": ",to_A,to_B,to_D\nfrom_A,90,9,1\nfrom_B,10,80,10\n",
    "R's spelling of the columns": '"","A.","A..1","D"\n"A+",90,9,1\n"A-",10,80,10\n',
    "R's row names": '"A" "B" "D"\n"A" 90 9 1\n"B" 10 80 10\n',
    "a column of PDs beside": "from,A,B,D,stressed pd\nA,0.9,0.09,0.01,0.031\nB,0.1,0.8,0.1,0.27\n",
    "a total first": "from,gesamtzahl,A,B,D\nA,200,180,18,2\nB,50,5,40,5\n",
    "a header merged over two rows": "Rating,At the end,,Default\n,A,B,\nA,90,9,1\nB,10,80,10\n",
    "the columns twice": ",n,n,n,share,share,share\nto,A,B,D,A,B,D\nA,180,18,2,0.9,0.09,0.01\nB,5,40,5,0.1,0.8,0.1\n",
    "another table on the left": "x,y,,,A,B,D\nA,0.5,,A,90,9,1\nB,0.5,,B,10,80,10\n",
    "unknown end states": "from,A,B,D,Censored_x,Unknown\nA,90,9,1,5,2\nB,10,80,10,1,0\n",
    "tabs, with spaces in the labels": "from\tStage 1\tStage 2\tWritten off\nStage 1\t90\t9\t1\nStage 2\t10\t80\t10\n",
    "long, with any headers": "de;a;cuentas\nA;A;90\nA;B;9\nA;D;1\nB;A;10\nB;B;80\nB;D;10\n",
    "long, with none": "A,A,90\nA,B,9\nA,D,1\nB,A,10\nB,B,80\nB,D,10\n",
    "long, the destination first": "x,y,z\nA,A,90\nB,A,9\nD,A,1\nA,B,10\nB,B,80\nD,B,10\n",
    "long, with numbered states": "x,y,z\n1,1,90\n1,2,9\n1,3,1\n2,1,10\n2,2,80\n2,3,10\n",
    "long, with a missing end": "from,to,n\nA,A,90\nA,B,9\nA,D,1\nA,NA,7\nB,A,10\nB,B,80\nB,D,10\n",
    "defaults by grade": "grade,obligors,defaults\nBB,100,10\nBBB,300,3\nTotal,400,13\n",
    "default rates by grade": "rating,issuers,default rate\nBBB,300,1%\nBB,100,10%\n",
    "two columns a grade": "year,BBBobligors,BBBdefaults,BBobligors,BBdefaults\n2000,100,3,50,5\n2001,200,0,50,5\n",
}


@pytest.mark.parametrize("name", ONE_AND_TEN_PERCENT)
def test_shape_tells_the_layout(name):
    assert_allclose(default_shares(read(ONE_AND_TEN_PERCENT[name])), [0.01, 0.1])


def test_a_count_column_of_any_name_gives_the_sample_sizes():
    data = read("from,transition_count,A,B,D\nA,1000,0.9,0.09,0.01\nB,500,0.1,0.8,0.1\nD,20,0,0,1\n")
    assert data.states == ("A", "B", "D")
    assert_allclose(data.counts[0], [[900, 90, 10], [50, 400, 50], [0, 0, 20]])


def test_two_blocks_parted_by_empty_rows():
    text = "BBB,90,9,1\nBB,10,80,10\n,,,\n,,,\nBBB,80,18,2\nBB,10,70,20\n"
    assert noted(read(text), "table_chosen", "table=2", "line 5")
    assert_allclose([default_shares(read(text, table=k)) for k in (None, 2)], [[0.01, 0.1], [0.02, 0.2]])
    assert_allclose(read(text, table="all").counts[:, 1, 2], [0.1, 0.2])


def test_long_tables_with_a_lenders_headers():
    text = "from_bucket,to_bucket,accounts\ncurrent,current,900\ncurrent,late,100\nlate,current,40\nlate,late,40\n"
    assert read(text + "late,default,20\n").counts[0].tolist() == [[900, 100, 0], [40, 40, 20], [0, 0, 0]]
    assert read("Inicio;fin\nA;A\nA;B\nB;B\nB;D\n").counts[0].tolist() == [[1, 1, 0], [0, 1, 1], [0, 0, 0]]


def test_yearly_default_counts_are_periods():
    data = read("year,grade,obligors,defaults\n1981,B,80,2\n1982,B,90,9\n1981,BBB,400,0\n1982,BBB,410,1\n")
    assert data.states == ("BBB", "B", "D") and "no_migration" in codes(data)
    assert data.counts[:, :2].tolist() == [[[400, 0, 0], [0, 78, 2]], [[409, 0, 1], [0, 81, 9]]]


def test_yearly_matrices_with_shares_and_counts_side_by_side():
    rows = "{0},Baa,200,0.9,0.09,0.01,180,18,2\n{0},Caa.C,50,0.1,{1},0.1,5,40,5\n"
    text = "Year,Rating,Cnt,Baa,Caa.C,Default,Baa_cnt,Caa.C_cnt,Default_cnt\n" + rows.format(1998, 0.8)
    with warns("row_sums", naming=["Caa.C", 1999, 0.9]):
        data = read(text + rows.format(1999, 0.7))
    assert_allclose(data.counts[:, :2], [[[180, 18, 2], [5, 40, 5]], [[180, 18, 2], [5, 35, 5]]])


@pytest.mark.parametrize(("first", "second"), [("SD", "D"), ("RD", "D"), ("Default", "Charged Off")])
def test_every_name_for_default_is_default_in_matrices_histories_and_books(first, second):
    text = f"from,BBB,BB,{first},{second}\nBBB,90,7,3,0\nBB,10,75,10,5\n{first},0,0,10,0\n{second},0,0,0,10\n"
    data = read(text, kind="counts")
    assert_allclose(default_shares(data), [0.03, 0.15])
    assert cf.Transitions(pd.read_csv(io.StringIO(text), index_col=0)).states == data.states
    assert len(read(text, states=["BBB", "BB", first, second]).states) == 4
    records = cf.Histories(list("aabbcc"), [0, 1] * 3, ["BBB", first, "BB", second, "BBB", "BB"])
    assert records.states == data.states and records.default == data.default
    with warns("already_in_default", naming="2 positions"):
        cf.simulate_losses(cf.Portfolio([1, 1], rating=[first, second]), data, scenarios=10)


def test_d_on_a_scale_of_letters_is_a_grade():
    records = cf.Histories(list("aabbcc"), [0, 1] * 3, ["C", "D", "D", "E", "E", "Charged Off"])
    assert records.states == ("C", "D", "E", "Charged Off") and records.default == "Charged Off"
    data = read("from,B,C,D,Default\nB,8,2,0,0\nC,1,7,2,0\nD,0,1,6,3\n")
    assert len(data.states) == 4 and data.default == "Default"


def test_charged_off_is_default_and_fully_paid_is_not():
    text = "from,Current,Late,{0},{1}\nCurrent,0.9,0.05,0,0.05\nLate,0.3,0.4,0.28,0.02\n{0},0,0,1,0\n{1},0,0,0,1\n"
    data = read(text.format("Charged Off", "Fully Paid"))
    assert data.default == "Charged Off" and data.states[-1] == "Fully Paid"
    with refuses("'Perdu'", "'Fini'", "default="):
        read(text.format("Perdu", "Fini"))


@pytest.mark.parametrize("last_row", ["0,0,0,10", "0,0,0,0"])
def test_an_exit_with_a_row_of_its_own_is_a_state(last_row):
    fit = cf.fit_em(read(REPAID.replace("0,0,0,10", last_row), horizon=1 / 12))
    by_hand = 0.02 * (1 / 3) / (0.05 - 0.02 * (2 / 3))  # The chance of ever defaulting, from the first two rows.
    assert fit.chain.default_probability(30)[0] == pytest.approx(by_hand, abs=0.01)
    assert len(read(REPAID, withdrawals="drop").states) == 3


def test_withdrawals_are_dropped_even_with_a_row():
    assert read(",AA,B,D,NR\nAA,80,5,5,10\nB,5,80,5,10\nNR,0,0,0,100\n").states == ("AA", "B", "D")


@pytest.mark.parametrize(
    ("name", "text", "sign"),
    [
        ("x.csv", "from,Current,30,60,Default\nCurrent,95,5,0,0\n30,50,15,35,0\n60,10,5,10,25\n", "days past due"),
        ("monthly.csv", CLEAN, "month"),
        ("rates_5y.csv", CLEAN, "5 years"),
        ("x.csv", "month,from,to,n\n1,AA,AA,9\n1,AA,D,1\n2,AA,AA,9\n", "'month'"),
        ("x.csv", "date,from,to,n\n2020-03-31,AA,AA,9\n2020-06-30,AA,D,1\n2020-09-30,AA,AA,9\n", "3 months"),
    ],
)
def test_signs_of_another_horizon_warn(tmp_path, name, text, sign):
    (tmp_path / name).write_text(text)
    with warns("doubtful_horizon", naming=[sign, "horizon="]):
        assert "doubtful_horizon" in codes(cf.read_transitions(tmp_path / name))
    assert not codes(cf.read_transitions(tmp_path / name, horizon=1)) & {"doubtful_horizon", "horizon_assumed"}


@pytest.mark.parametrize("footer", ["Horizon: 3 years", "Note: transitions over three years.", "Three-year matrix"])
def test_a_horizon_in_a_footer(footer):
    assert read(f"{CLEAN}\n{footer}\nSource: a 30-year study\n").horizons.tolist() == [3]


def test_words_are_ordered_by_risk_and_what_depends_on_that_warns():
    expected = ("Pass", "Watch", "Doubtful", "Default")
    lines = WORDS.splitlines(keepends=True)
    data = read("from,to,count\n" + "".join(sorted(lines)))
    pivot = data.to_frame().sort_index().sort_index(axis=1)
    assert data.states == read(pivot.to_csv()).states == cf.Transitions(pivot).states == expected
    with warns("relies_on_guessed_order", naming=expected):
        cf.fit_smooth(data)
    loans = cf.Portfolio([1], rating="Pass", duration=1)
    terms = {"yields": [0.01, 0.02, 0.05], "scenarios": 10}
    with warns("relies_on_guessed_order", naming=expected):
        cf.simulate_losses(loans, cf.fit_em(data).chain, mode="migration", **terms)
    confirmed = read("from,to,count\n" + WORDS, states=expected)
    cf.simulate_losses(loans, cf.fit_smooth(confirmed).chain, mode="migration", **terms)


def test_states_that_do_not_behave_as_their_roles_say():
    with warns("unknown_state", naming=["'Moved'", "withdrawn="]):
        read("from,AA,B,D,Moved\nAA,800,50,50,100\nB,50,700,50,200\n")
    with refuses("'done'", "'good'", "default="):
        read("from,good,bad,done\ngood,700,100,200\nbad,300,690,10\ndone,0,0,5\n")
    with warns("doubtful_order", naming=[1, "states="]):
        read(",1,2,D\n1,700,100,200\n2,300,690,10\n")


def test_balances_are_noted_and_take_a_true_sample_size():
    text = ",AA,BBB-,D\nAA,1.8e9,1.5e8,5e7\nBBB-,1e8,3e8,1e8\n"
    assert noted(read(text), "maybe_balances", "kind='balances'")
    assert not read(text, kind="balances").has_sample_size
    assert_allclose(read(text, kind="balances", obligors=[2000, 500]).counts[0], COUNTS)


def test_too_many_states_are_refused_before_any_number_is_read():
    """The first cell is one that would get another message."""
    text = pd.DataFrame(np.eye(600, dtype=int)).to_csv().replace("\n0,1,", "\n0,-1,", 1)
    with refuses(600, 512):
        read(text)


def test_a_recovery_under_a_longer_name():
    found = book("Notional,PD,Expected Recovery rate\n100,0.02,0.4\n200,0.01,0.4\n")
    assert np.sum(found.exposure * found.pd * found.lgd) == pytest.approx(2.4)


@pytest.mark.parametrize(
    ("text", "code", "named"),
    [
        ("exposure,pd,recoveries\n100,0.02,0.4\n", "column_not_used", ["'recoveries'", "recovery="]),
        ("exposure,pd,lgd,ticker\n100,0.02,1,F\n100,0.02,1,F\n", "column_not_used", ["'ticker'", "obligor="]),
        (
            "exposure,pd,lgd,Default\n100,0.02,1,Poisson\n100,0.02,1,Bernoulli\n",
            "column_not_used",
            ["1 position", "Poisson"],
        ),
        ("exposure,pd,lgd,status\n100,0.02,1,Defaulted\n", "column_not_used", ["'status'", "1 position", "D"]),
        (
            "exposure,pd,lgd,is_default\n100,0.02,1,1\n100,0.02,1,0\n100,1,1,1\n",
            "column_not_used",
            ["'is_default'", "1 position"],
        ),
        (
            "exposure,rating,lgd,Default flag\n100,B,1,Y\n100,B,1,N\n100,D,1,Y\n",
            "column_not_used",
            ["'Default flag'", "1 position"],
        ),
        ("exposure,pd,lgd,defaulted\n100,0.02,1,TRUE\n100,0.02,1,\n", "column_not_used", ["'defaulted'", "1 position"]),
        ("obligor,exposure,pd\nAcme,100,0.02\nACME,100,0.02\n", "similar_labels", ["'Acme'", "'ACME'"]),
    ],
)
def test_unread_columns_that_matter_warn(text, code, named):
    with warns(code, naming=named):
        book(text)


@pytest.mark.parametrize(
    "text",
    [
        "exposure,pd\n1,7000,0.01\n2,8000,0.02\n3,5000,0.03\n",
        '"exposure" "pd"\n"4" 7000 0.01\n"2" 8000 0.02\n"9" 5000 0.03\n',
        '"exposure";"pd"\n"a";7000;0,01\n"b";8000;0,02\n"c";5000;0,03\n',
        "Exposure,Risk,\n,PD,LGD\n7000,0.01,1\n8000,0.02,1\n5000,0.03,1\n",
        "exposure,pd\n00000000000000007000.00,0.01\n8000,0.0200\n00000000000000000005000,0.03\n",
    ],
    ids=["R's row numbers", "quoted", "R's row names", "a merged header", "leading zeros"],
)
def test_books_as_other_programs_write_them(text):
    found = book(text)
    assert (found.exposure.tolist(), found.pd.tolist()) == ([7000, 8000, 5000], [0.01, 0.02, 0.03])


def test_leading_zeros_cost_no_digits():
    assert book("exposure,pd\n00000000000000002599.75,0.01\n").exposure.tolist() == [2599.75]


@pytest.mark.parametrize("rows", ["1,500,0.01\n2,300,0.02\n", "1,0,01\n2,0,02\n"], ids=["thousands", "decimals"])
def test_split_numbers_are_not_taken_for_row_names(rows):
    with refuses("Line 2", repr(rows.split()[0].split(",")[-1])):
        book("exposure,pd\n" + rows)


def test_stray_quotes_are_named_and_a_real_line_break_is_not():
    rows = 'obligor,exposure,pd\na,1,0.1\n"b,2,0.1\nc,3,0.1\n{},4,0.1\ne,5,0.1\n'
    with refuses("line 3", "line 5"):
        book(rows.format('"d'))
    with warns("open_quote", naming=["line 3", "line 5"]):
        book(rows.format('d"'))
    assert len(book('obligor,exposure,pd\n"Acme,\nInc.",1,0.1\nb,2,0.1\n')) == 2


@pytest.mark.parametrize("name", ["NA", "NULL", "1.23457E+15", "#N/A"])
def test_obligors_that_would_merge_are_refused(name):
    with refuses("line 3", "'obligor'", repr(name)):
        book(f"obligor,exposure,pd\nAcme,1,0.1\n{name},2,0.1\n{name},3,0.1\n")


def test_na_among_country_codes_is_namibia():
    assert book("obligor,exposure,pd\nZA,1,0.1\nNA,2,0.1\nNA,3,0.1\nBW,1,0.1\n").obligor[1] == "NA"


@pytest.mark.parametrize(
    "text",
    [
        "yield,rating\n0.02,AAA\n0.05,B\n",
        "rating,yield,remarks\nAAA,0.02,from the 5y curve\nB,0.05,\n",
        "comment,rating,yield\nsafe,AAA,0.02\nrisky,B,0.05\n",
        "Curve of March\nrating;spread;yield\nAAA;0,01;2%\nB;0,04;5%\nSource: the desk\n",
        '"","rating","yield"\n"1","AAA",0.02\n"2","B",0.05\n',
        "AAA,B\n0.02,0.05\n",
    ],
)
def test_yields_are_found_like_any_table(text):
    assert read_yields(io.StringIO(text), []).to_dict() == {"AAA": 0.02, "B": 0.05}


@pytest.mark.parametrize("cell", ["#DIV/0!", "n/a", "about 0.02"])
def test_a_bad_cell_in_the_first_row_of_yields_is_named(cell):
    with refuses("line 2", "'yield'", repr(cell)):
        read_yields(io.StringIO(f"rating,yield\nAAA,{cell}\nB,0.05\nC,0.1\n"), [])


def test_a_correlation_matrix_in_rs_spelling():
    with quietly():
        table = read_labelled(io.StringIO('"","Oil.gas","Retail"\n"Oil/gas",1,0.3\n"Retail",0.3,1\n'), [])
    assert list(table.columns) == list(table.index) == ["Oil/gas", "Retail"]


@pytest.mark.parametrize(
    "text",
    [
        "exposure,rating,lgd,status\n100,D,1,Defaulted\n100,B,1,Performing\n",
        "exposure,pd,lgd,default_flag\n100,1,1,1\n100,0.02,1,0\n",
    ],
)
def test_a_default_that_the_rating_or_the_pd_confirms_needs_no_warning(text):
    assert "column_not_used" not in codes(book(text))


CURING = "from,Current,Late,Defaulted,{0}\nCurrent,90,9,1,0\nLate,10,70,20,0\nDefaulted,0,1,99,{1}\n{0},0,0,0,{1}\n"


def test_a_last_state_that_means_missing_is_not_default():
    with quietly():
        assert read(CURING.format("UNKNOWN", 0), withdrawals="keep").default == "Defaulted"


@pytest.mark.parametrize(
    ("text", "named", "remedy"),
    [
        (CURING.format("REO", 5), ["'REO'", "'Defaulted'"], "Defaulted"),
        ("from,Good,Weak,Bad,Other\nGood,90,9,1,0\nWeak,9,80,11,0\nBad,0,1,9,0\n", ["'Other'", "default="], "Bad"),
    ],
)
def test_a_doubtful_last_state_warns(text, named, remedy):
    with warns("doubtful_default", naming=named):
        read(text)
    assert read(text, default=remedy).default == remedy


def test_a_tiny_miss_of_a_row_sum_is_shown():
    data = read("from,A,B,D\nA,0.9000001,0.0666667,0.0333333\nB,0.1,0.7,0.2\n")
    assert noted(data, "rows_rescaled", "A", 1.0000001)
