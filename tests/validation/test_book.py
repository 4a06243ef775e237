"""The backtest of a book's obligors."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from ctmc_fast.cli import main
from tests.support import refuses

RECORDS = [
    ("a", 0, "A"), ("a", 3, "A"),
    ("b", 0, "A"), ("b", 0.5, "B"), ("b", 1.5, "D"),
    ("c", 0, "B"), ("c", 1.5, "NR"),
    ("d", 0, "B"), ("d", 2.5, "D"),
    ("not held", 0, "B"), ("not held", 1.2, "D"),
]  # fmt: skip
HISTORIES = cf.Histories(*zip(*RECORDS, strict=True))
BOOK = cf.Portfolio([1] * 5, obligor=list("dcbaa"), pd=[0.4, 0.36, 0.2, 0.01, 0.01])


def test_each_obligor_counts_once_with_its_own_pd():
    result = cf.backtest(None, HISTORIES, portfolio=BOOK, start=1)
    assert result.obligors.tolist() == [[1, 3, 0]] and result.observed.tolist() == [[0, 1, 0]]
    watched = [0.36 - (1 - 0.64 ** (1 - share)) for share in (0.2, 0.5)]  # The dates around c's withdrawal.
    assert result.expected[0, 0] == pytest.approx(0.01)
    assert result.expected[0, 1] == pytest.approx(0.6 + np.mean(watched), abs=2e-4)  # Interpolated between months.
    assert result.log_likelihood == pytest.approx(np.log(0.99 * 0.2 * 0.6))
    assert result.brier == pytest.approx((0.01**2 + 0.8**2 + 0.4**2) / 3)


def test_a_chain_on_a_book_of_everyone_is_its_first_cohort():
    chain = cf.MarkovChain([[-0.2, 0.15, 0.05], [0.1, -0.4, 0.3], [0, 0, 0]], states=["A", "B", "D"])
    book = cf.Portfolio([1] * 5, obligor=["a", "b", "c", "d", "not held"], rating=list("ABBBB"))
    found, wanted = (cf.backtest(chain, HISTORIES, start=1, portfolio=one) for one in (book, None))
    assert len(wanted.periods) == 2
    for figure in ("obligors", "expected", "observed"):
        assert_allclose(getattr(found, figure), getattr(wanted, figure)[:1])


def test_obligors_that_the_histories_lack_are_warned_of():
    with pytest.warns(cf.DataWarning) as caught:
        result = cf.backtest(None, HISTORIES, portfolio=cf.Portfolio([1, 1], obligor=["a", "z"], pd=0.1))
    assert caught[0].message.args[0].code == "obligors_not_found" and result.obligors.sum() == 1


@pytest.mark.parametrize(
    ("data", "book", "named"),
    [
        (HISTORIES, None, "portfolio="),
        (HISTORIES, cf.Portfolio([1], pd=0.1), "obligor="),
        (HISTORIES, cf.Portfolio([1], pd=0.1, obligor=["z"]), "start="),
        (HISTORIES, cf.Portfolio([1, 1], pd=[0.1, 0.2], obligor=["a", "a"]), "'a'"),
        (cf.Transitions([[9, 1]], states=["A", "D"]), BOOK, "Histories"),
    ],
)
def test_refusals(data, book, named):
    with refuses(named):
        cf.backtest(None, data, portfolio=book)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cf.DefaultCurves([1], [BOOK.pd]).save("curves.json")
    BOOK.save("book.csv")
    HISTORIES.save("records.json")
    assert main("backtest curves.json records.json --portfolio book.csv --start 1 --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["log_likelihood"] == pytest.approx(np.log(0.99 * 0.2 * 0.6))
