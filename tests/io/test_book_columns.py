"""A book's column means the same in rating records, after saving, and in a part of the book."""

import io
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from ctmc_fast.cli import main
from tests.support import DATA, quietly

PERCENTS = DATA / "faults" / "percent_columns.csv"


def saved(book, folder):
    book.save(folder / "book.json")
    return cf.load(folder / "book.json")


def fit_on(name, low, high):
    """Of 20 loans with each value, 2 and 8 default in a year. A model with one slope fits both shares exactly."""
    lines = [f"obligor;time;rating;{name}"]
    for loan, (cell, ends) in enumerate(
        zip([low] * 20 + [high] * 20, "DD" + "B" * 18 + "D" * 8 + "B" * 12, strict=True)
    ):
        lines += [f"{loan};0;B;{cell}", f"{loan};1;{ends};{cell}"]
    return cf.fit_regression(cf.read_histories(io.StringIO("\n".join(lines))), [name], step=1)


def provisions(book, fit):
    return cf.expected_credit_loss(book, fit.chains_for(book)).ecl


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("bureau_pd_pct", "2", "6"),
        ("bureau_pd", "2%", "6%"),
        ("bureau_pd_bps", "200", "600"),
        ("ltv", "40,5%", "80,5%"),
        ("pd_pct", "2", "6"),
        ("pd", "2%", "6%"),
    ],
)
def test_a_covariate_means_the_same_in_records_and_in_a_book(name, low, high, tmp_path):
    text = f"exposure;rating;maturity;stage;{name}\n100;B;1;1;{low}\n100;B;1;1;{high}\n"
    with quietly():
        fit, book = fit_on(name, low, high), cf.read_portfolio(io.StringIO(text))
        for one in (book, saved(book, tmp_path)):
            assert_allclose(provisions(one, fit), [10, 40], rtol=1e-4)
            assert_allclose(provisions(one[[1]], fit), [40], rtol=1e-4)


def test_a_column_that_is_declared_as_percents_becomes_shares(tmp_path):
    text = "exposure,rating,maturity,stage,score\n100,B,1,1,2\n100,B,1,1,6\n"
    with quietly():
        book = saved(cf.read_portfolio(io.StringIO(text), percent="score"), tmp_path)
        assert_allclose(provisions(book, fit_on("score", "0.02", "0.06")), [10, 40], rtol=1e-4)


def test_curves_in_percents_survive_saving(tmp_path, capsys):
    with quietly():
        cf.read_portfolio(PERCENTS).save(tmp_path / "book.json")
    for path in (PERCENTS, tmp_path / "book.json"):
        assert main(["ecl", str(path), "--curves", "c1_pd_pct=1y", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["total"] == pytest.approx(40 * (2 - 0.995**2 - 0.991**2))


@pytest.mark.parametrize(("name", "cell"), [("lgd_down_pct", "0.5"), ("down", "0.5%"), ("lgd_down_bps", "50")])
def test_lgds_of_a_scenario_are_shares(name, cell, tmp_path):
    with quietly():
        book = cf.read_portfolio(io.StringIO(f"exposure,pd,maturity,stage,lgd,{name}\n1000,0.1,1,1,1,{cell}\n"))
        for one in (book, saved(book, tmp_path)):
            total = cf.expected_credit_loss(one, lgd={"base": name}).ecl.sum()
            assert total == pytest.approx(0.5)


def test_columns_keep_their_entries_and_types(tmp_path):
    text = "EAD,pd,ltv,age,income,region\n1,0.1,45%,3,1.5,North\n2,0.1,50%,4,,South\n"
    book = cf.read_portfolio(io.StringIO(text))
    loaded = saved(book, tmp_path)
    assert list(loaded.columns) == list(book.columns) == ["ltv", "age", "income", "region"]
    assert list(loaded.columns["ltv"]) == ["45%", "50%"]
    assert loaded.to_frame().equals(book.to_frame())


def test_a_blank_still_forms_a_group_after_saving(tmp_path):
    book = cf.Portfolio([1, 2], pd=0.5, columns={"desk": np.array(["x", np.nan], dtype=object)})
    with quietly():
        first, second = (
            cf.simulate_losses(one, scenarios=200, rng=0).contributions(0.5, by="desk")
            for one in (book, saved(book, tmp_path))
        )
    assert list(first.labels) == list(second.labels) == ["x", ""]
    assert_array_equal(first.value, second.value)


@pytest.mark.parametrize("damage", [{"unit": 0}, {"parsed": None, "entries": ["a"] * 9}, {"parsed": [1.0]}])
def test_damaged_columns_are_refused(damage, tmp_path):
    with quietly():
        cf.read_portfolio(PERCENTS).save(path := tmp_path / "book.json")
    document = json.loads(path.read_text())
    document["contents"]["named"]["c1_pd_pct"] |= damage
    path.write_text(json.dumps(document))
    with pytest.raises(cf.InputError):
        cf.load(path)
