"""Each numeric field in the table reaches the constructor, the table, the reader, the stored form and the flags."""

import inspect

import pytest

import ctmc_fast as cf
from ctmc_fast.cli import main
from ctmc_fast.portfolio.fields import FIELDS, NUMBERS, RANGES
from tests.support import refuses

USUAL = {"exposure": [1.0], "pd": 0.1, "lgd": 0.5, "undrawn": 1.0, "ccf": 0.5}


def test_the_signatures_have_the_fields():
    assert set(inspect.signature(cf.Portfolio).parameters) == {*FIELDS, "columns"}
    assert set(inspect.signature(cf.read_portfolio).parameters) >= set(FIELDS)


@pytest.mark.parametrize("name", NUMBERS)
def test_a_field_is_checked_tabulated_read_and_stored(name, tmp_path):
    book = cf.Portfolio(**USUAL | {name: [0.25]})
    book.save(tmp_path / "book.json")
    for one in (book, cf.read_portfolio(book.to_frame()), cf.load(tmp_path / "book.json")):
        assert getattr(one, name).tolist() == [0.25]
    with refuses(name):
        cf.Portfolio(**USUAL | {name: [2 * RANGES[name].high]})


def test_each_field_has_a_flag(capsys):
    assert main(["risk", "absent.csv", *(f"--{name.replace('_', '-')}=x" for name in NUMBERS)]) == 2
    assert "absent.csv" in capsys.readouterr().err
