"""A provision's date, release and digest, its losses by scenario, and the movement between two."""

import pickle

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.support import quietly, refuses, warns

LOANS = {"exposure": [100, 200, 300], "rating": "A", "maturity": 3, "rate": 0.05, "stage": [1, 2, 3]}


def chain(pd):
    return cf.Transitions([[1 - pd, pd]], states=["A", "D"])


def provide(loans=LOANS, bad=0.1, **options):
    options = {"weights": {"good": 0.75, "bad": 0.25}} | options
    with quietly():
        return cf.expected_credit_loss(cf.Portfolio(**loans), {"good": chain(0.01), "bad": chain(bad)}, **options)


def test_the_digest_changes_with_each_input_and_with_nothing_else():
    aged = LOANS | {"age": 1, "original_rating": "A"}
    results = [
        provide(),
        provide(bad=0.11),
        provide(LOANS | {"exposure": [100, 200, 301]}),
        provide(LOANS | {"repayment": "linear"}),
        provide(weights={"good": 0.5, "bad": 0.5}),
        provide(lgd={"bad": 0.5}),
        provide(lgd=cf.LgdCurve("rate", [0, 1], [0, 1])),
        provide(lgd=cf.LgdCurve("rate", [0, 1], [0, 0.9])),
        provide(accrue=True),
        provide(period=1),
        provide(as_of="2025-12-31"),
        *(provide(aged, staging=cf.Staging(ratio, origination=chain(pd))) for ratio in (2, 3) for pd in (0.01, 0.02)),
    ]
    assert len({one.digest for one in results}) == len(results)
    assert provide(workers=1).digest == pickle.loads(pickle.dumps(provide())).digest == results[0].digest


def test_the_record_and_the_scenarios_are_saved(tmp_path):
    found = provide(as_of=pd.Timestamp("2025-12-31"))
    found.save(tmp_path / "ecl.json")
    loaded = cf.load(tmp_path / "ecl.json")
    assert (loaded.as_of, loaded.release, loaded.digest) == ("2025-12-31", cf.__version__, found.digest)
    for name, one_year_pd in {"good": 0.01, "bad": 0.1}.items():
        alone = cf.expected_credit_loss(cf.Portfolio(**LOANS), chain(one_year_pd))
        assert_allclose(loaded.to_frame()[f"ecl_{name}"], alone.ecl, rtol=1e-12)


def test_the_date_is_that_at_which_the_book_was_read():
    book = cf.read_portfolio(pd.DataFrame({"exposure": [1], "pd": 0.1, "maturity": "2030-01-01"}), as_of="2025-12-31")
    assert cf.expected_credit_loss(book).as_of == cf.expected_credit_loss(book[[0]]).as_of == "2025-12-31"
    with refuses("2026-03-31", "2025-12-31"):
        cf.expected_credit_loss(book, as_of="2026-03-31")


def test_forecasts_of_another_date_get_a_warning():
    with quietly():
        fit = cf.fit_regression(cf.Histories([1, 1, 2, 2], [0, 1] * 2, list("AAAD")), step=1)
    book = cf.Portfolio(**LOANS, columns={"ltv": [1, 1, 1]})
    prices = cf.read_forecasts(pd.DataFrame({"year": [2025, 2026], "prices": 1}), as_of="2025-12-31")
    chains = fit.chains_for(book, forecasts=prices, indexed={"ltv": "prices"})
    assert cf.expected_credit_loss(book, chains).as_of == "2025-12-31"
    with warns("other_date"):
        cf.expected_credit_loss(book, chains, as_of="2026-03-31")


def test_dates_in_the_wrong_order_are_refused():
    loans = LOANS | {"obligor": list("abc")}
    opening, closing = provide(loans, as_of="2025-09-30"), provide(loans, as_of="2025-12-31")
    assert closing.movement(opening, key="obligor").total["remeasurement"] == 0
    with refuses("2025-09-30", "2025-12-31"):
        opening.movement(closing, key="obligor")


def test_the_remeasurement_is_split_by_cause():
    opening = provide(LOANS | {"obligor": list("abc")})
    later = {"exposure": [180, 90, 50], "rating": "A", "maturity": 2, "stage": [2, 2, 1], "obligor": list("bad")}
    backwards = {name: value[::-1] if isinstance(value, list) else value for name, value in later.items()}
    aged, gloomier, closing = provide(backwards), provide(later, bad=0.2), provide(later, bad=0.2, lgd={"good": 0.5})
    table = closing.movement(opening, key="obligor", through={"time": aged, "economy": gloomier})
    totals = np.array([opening.ecl[:2].sum(), aged.ecl[1:].sum(), gloomier.ecl[:2].sum(), closing.ecl[:2].sum()])
    causes = table.filter(like="remeasurement: ", axis=0)
    assert [name.split()[1] for name in causes.index] == ["time", "economy", "other"]
    assert_allclose(causes["stage 2"], np.diff(totals))
    assert_allclose(causes.sum(), closing.movement(opening, key="obligor").loc["remeasurement"])
    with refuses("time", "'d'"):
        closing.movement(opening, key="obligor", through={"time": opening})
    with refuses("through"):
        closing.movement(opening, key="obligor", through=[aged])


def test_defaulted_and_purchased_impaired_loans_are_shown_apart():
    def one_year(obligors, exposure, stage):
        with quietly():
            return cf.expected_credit_loss(cf.Portfolio(exposure, pd=0.1, maturity=1, stage=stage, obligor=obligors))

    opening = one_year(list("abcdef"), [10, 20, 40, 80, 160, 320], [1, 1, 1, 3, "POCI", 2])
    closing = one_year(list("bcefg"), [0, 0, 100, 320, 50], [1, 3, 3, 2, "POCI"])
    table = closing.movement(opening, key="obligor")
    assert_allclose(table.loc["loans gone"], [-3, 0, 0, 0, -3])
    assert_allclose(table.loc["defaulted loans gone"], [-4, 0, -80, 0, -84])
    assert_allclose(table.POCI[["opening", "new loans", "remeasurement", "closing"]], [16, 5, 84, 105])
    assert_allclose(table[:-1].sum(), table.loc["closing"], atol=1e-12)


def test_the_obligors_column_keeps_its_name_as_a_key_and_each_step_lies_between_the_dates():
    table = pd.DataFrame({"loan": [7, 8], "exposure": 1, "pd": 0.1, "maturity": 2})
    first, opening, closing = (
        cf.expected_credit_loss(cf.read_portfolio(table, obligor="loan"), as_of=f"{year}-12-31")
        for year in (2020, 2024, 2025)
    )
    assert closing.movement(opening, key="loan").equals(closing.movement(opening, key="obligor"))
    with refuses("time", "2020-12-31"):
        closing.movement(opening, key="loan", through={"time": first})
