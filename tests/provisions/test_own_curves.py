"""Stages, limits, LGDs by scenario, the table by period and the movement, for pooled curves and for loans' own."""

import functools
import io
import multiprocessing
import pickle
from concurrent.futures import Future, ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from bench.suite import loan_book
from bench.suite.cases import loan_portfolio
from tests.loan_cases import FORECASTS, chains_of, fit_of, plain_rows
from tests.support import quietly, refuses, warns
from tests.twins import provisions as twin

KINDS = ["monthly", "quarterly", "continuous", "pooled"]
WEIGHTS = FORECASTS.weights


@functools.cache
def pooled_chains():
    usual = {"score": 700, "ltv": 75, "age": 30}
    with quietly():
        return {
            name: fit_of("monthly").chain_for(usual | {"unemployment": u})
            for name, u in zip(WEIGHTS, (4, 5, 8), strict=True)
        }


def model_of(kind, table):
    return pooled_chains() if kind == "pooled" else chains_of(kind, table)


def rows_of(kind, loan, scenario, times):
    if kind == "pooled":
        return pooled_chains()[scenario].transition_matrix(times)[:, loan_book.STATES.index(loan["rating"])]
    return plain_rows(kind, loan, times, scenario)


def varied_table(n, seed):
    random = np.random.default_rng(seed)
    return loan_book.book(n, seed).assign(
        rating=random.choice(["Current", "30", "60", "Default"], n, p=[0.7, 0.15, 0.1, 0.05]),
        maturity=np.append([0, 0.02, 1, 2], random.uniform(0, 4, n - 4)),
        repayment=random.choice(["bullet", "linear", "annuity"], n),
        undrawn=random.choice([0, 3e4], n),
        original_pd=random.uniform(0.002, 0.03, n),
        days_past_due=random.choice([0, 30, 31, 90, 91], n, p=[0.8, 0.05, 0.05, 0.05, 0.05]),
        stage=random.choice([1, 2, 3], n, p=[0.85, 0.1, 0.05]),
        bad_lgd=random.uniform(0.5, 0.9, n),
    )


def book_of(table):
    others = {name: table[name] for name in ("repayment", "undrawn", "original_pd", "days_past_due", "stage")}
    return loan_portfolio(table, **others, ccf=0.4, columns={"bad_lgd": table.bad_lgd})


def provide(kind, table, **options):
    with quietly():
        return cf.expected_credit_loss(book_of(table), model_of(kind, table), weights=WEIGHTS, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("period", "by_scenario", "accrue"),
    [(1 / 12, False, False), (0.4, True, True), pytest.param(1.5, False, True, marks=pytest.mark.slow)],
)
def test_each_loan_against_a_slow_twin(kind, period, by_scenario, accrue):
    table = varied_table(40 if kind == "pooled" else 14, seed=int(10 * period))
    rules = cf.Staging(2.0, increase=0.01, low_risk=0.02, by_scenario=by_scenario)
    result = provide(
        kind, table, staging=rules, period=period, accrue=accrue, lgd={"downside": "bad_lgd", "upside": 0.1}
    )
    weights, totals = np.array(list(WEIGHTS.values())), 0.0
    for k, loan in enumerate(table.to_dict("records")):
        terms = {name: loan[name] for name in ("maturity", "rate", "repayment")} | {"period": period, "accrue": accrue}
        amounts = (loan["exposure"] + 0.4 * loan["undrawn"]) * np.array([0.1, loan["lgd"], loan["bad_lgd"]])
        curves = [lambda t, name=name, loan=loan: rows_of(kind, loan, name, t)[:, -1] for name in WEIGHTS]
        pds = np.array([curve(np.array([min(loan["maturity"], 1), loan["maturity"]])) for curve in curves])
        losses = np.array(
            [
                [twin.loan_loss(curve, amount=amount, discount_rate=None, horizon=end, **terms) for end in (1, np.inf)]
                for curve, amount in zip(curves, amounts, strict=True)
            ]
        )
        facts = {"maturity": loan["maturity"], "original_pd": loan["original_pd"], "days": loan["days_past_due"]}
        facts |= {"given": loan["stage"], "in_default": loan["rating"] == "Default", "rules": rules}
        stage = twin.stage_of(lifetime_pd=weights @ pds[:, 1], **facts)
        stages = np.array([twin.stage_of(lifetime_pd=pd, **facts) if by_scenario else stage for pd in pds[:, 1]])
        if stage == 3:
            losses[:], pds[:] = amounts[:, None], 1
        booked = np.where(stages == 1, *losses.T)
        totals = totals + booked
        assert result.stage[k] == stage
        found = [result.ecl[k], result.twelve_month[k], result.lifetime[k]]
        assert_allclose(found, [weights @ booked, *weights @ losses], rtol=1e-8, atol=1e-6)
        assert_allclose([result.twelve_month_pd[k], result.lifetime_pd[k]], weights @ pds, atol=1e-10)
    assert_allclose(list(result.by_scenario.values()), totals, rtol=1e-8)


def test_reasons():
    book = cf.Portfolio(
        np.ones(7), rating=["Current"] * 6 + ["Default"], maturity=3, rate=0, stage=[1, 2, 1, 1, 1, 2, 1],
        original_pd=[0.1, 0.1, 1e-4, 0.1, 0.1, 1e-4, 0.1], days_past_due=[30, 0, 0, 31, 91, 0, 0],
    )  # fmt: skip
    result = cf.expected_credit_loss(book, pooled_chains()["base"], staging=cf.Staging())
    assert result.stage.tolist() == [1, 2, 2, 2, 3, 2, 3]
    reasons = [
        "no significant increase",
        "given",
        "PD increase",
        "days past due",
        "days past due",
        "PD increase",
        "in default",
    ]
    assert result.stage_reason.tolist() == reasons and result.by("stage_reason")["in default"] == 1
    pds = [chain.default_probability(1.0)[0] for chain in pooled_chains().values()]
    torn = cf.Portfolio([1], rating="Current", maturity=1, rate=0, original_pd=0.3 * pds[-1])
    result = cf.expected_credit_loss(torn, pooled_chains(), weights=WEIGHTS, staging=cf.Staging(by_scenario=True))
    assert result.stage_reason.tolist() == ["PD increase in some scenarios"]


def test_staging_says_what_it_lacks():
    loan = {"exposure": [1], "pd": 0.01, "maturity": 2, "rate": 0}
    with refuses("original_pd=", "days_past_due="):
        cf.expected_credit_loss(cf.Portfolio(**loan), staging=cf.Staging())
    with warns("no_original_pd"):
        cf.expected_credit_loss(cf.Portfolio(**loan, days_past_due=0), staging=cf.Staging())
    with warns("column_not_used", naming="'days_past_due'"):
        cf.expected_credit_loss(cf.Portfolio(**loan, days_past_due=45))
    for options in ({"ratio": 0.5}, {"increase": 5}, {"stage_2_days": 100}, {"by_scenario": "yes"}):
        with refuses(*options):
            cf.Staging(**options)


@pytest.mark.parametrize("marks", ["stage\n1\nPOCI", "POCI flag\nN\nY", "original pd\n0.1\n1"])
def test_a_purchased_impaired_loan_is_named(marks):
    rows = zip(["borrower,exposure,pd,maturity", "Acme,1,0.1,2", "Bolt,1,0.5,2"], marks.split("\n"), strict=True)
    book = cf.read_portfolio(io.StringIO("\n".join(map(",".join, rows))))
    with warns("purchased_credit_impaired", naming=[1, "Bolt"]):
        cf.expected_credit_loss(book)


def test_a_file_with_limits_arrears_and_percents():
    text = "balance;pd;maturity;Unused limit;CCF;DPD;PD at origination;LGD down;lgd\n"
    text += "100;2%;1;50;40%;;1%;80%;0,5\n100;2%;1;;;45;1%;80%;0,5\n"
    book = cf.read_portfolio(io.StringIO(text))
    result = cf.expected_credit_loss(book, staging=cf.Staging(), lgd={"base": "LGD down"})
    assert_allclose(result.ecl, [120 * 0.02 * 0.8, 100 * 0.02 * 0.8])
    assert result.stage.tolist() == [1, 2]
    with warns("column_not_used", naming="'Unused limit'"):
        assert cf.read_portfolio(io.StringIO(text.replace("CCF", "x"))).undrawn is None
    assert cf.read_portfolio(io.StringIO(text.replace("CCF", "x")), ccf=0.75).ccf.tolist() == [0.75, 0.75]


@pytest.mark.parametrize("kind", ["monthly", "continuous", "pooled"])
def test_the_table_by_period_against_a_slow_twin(kind):
    table, period = varied_table(12, seed=3), 0.25
    result = provide(kind, table, staging=cf.Staging(), period=period, accrue=True, lgd={"downside": "bad_lgd"})
    found = result.by_period()
    assert list(found) == ["Current", "30", "60", "defaults", "loss", "discounted_loss"]
    assert found.index[-1] - period < table.maturity.max() <= found.index[-1]
    times, plain = found.index.to_numpy(), np.zeros((len(found), 5))
    for loan, stage in zip(table.to_dict("records"), result.stage, strict=True):
        exposure = loan["exposure"] + 0.4 * loan["undrawn"]
        terms = {name: loan[name] for name in ("maturity", "rate", "repayment")}
        terms |= {"period": period, "amount": exposure, "discount_rate": 0, "horizon": np.inf}
        balances = np.array(
            [twin.loan_loss(lambda t, start=start: 1.0 * (t > start + 1e-9), **terms) for start in times]
        )
        ends = np.minimum(times, loan["maturity"])
        for (name, weight), lgd in zip(WEIGHTS.items(), [loan["lgd"], loan["lgd"], loan["bad_lgd"]], strict=True):
            if stage == 3:
                plain[0, 3:] += weight * exposure * np.array([1, lgd])
                continue
            rows = rows_of(kind, loan, name, ends)
            plain[:, :3] += weight * balances[:, None] * rows[:, :3]
            defaults = balances[:-1] * (1 + loan["rate"] * np.diff(ends)) * np.diff(rows[:, -1])
            plain[1:, 3:] += weight * np.outer(defaults, [1, lgd])
    assert_allclose(found.iloc[:, :5], plain, rtol=1e-8, atol=1e-6)
    assert found.discounted_loss.sum() == pytest.approx(result.lifetime.sum(), rel=1e-11)


def test_the_table_by_period_with_pds_alone_and_after_saving(tmp_path):
    result = cf.expected_credit_loss(cf.Portfolio([100, 10], pd=[0.1, 1], lgd=0.5, maturity=2, rate=0), period=1)
    assert_allclose(result.by_period(), [[100, 10, 5, 5], [90, 10, 5, 5], [0, 9, 4.5, 4.5]])
    result.save(tmp_path / "ecl.json")
    for again in (cf.load(tmp_path / "ecl.json"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(again.by_period(), result.by_period())
        pd.testing.assert_frame_equal(again.to_frame(), result.to_frame())


def at_date(ids, seed):
    random = np.random.default_rng(seed)
    stage = random.choice([1, 2, 3], len(ids))
    book = cf.Portfolio(random.lognormal(9, 2, len(ids)), pd=0.05, maturity=4, rate=0, stage=stage, columns={"id": ids})
    return cf.expected_credit_loss(book)


@pytest.mark.parametrize("spell", [int, float, str])
def test_the_movement_against_a_slow_twin(spell):
    before, after = np.arange(300), np.random.default_rng(0).permutation(np.arange(80, 400))
    opening, closing = at_date(before, 1), at_date([spell(key) for key in after], 2)
    table = closing.movement(opening, key="id")
    plain = twin.movement(
        *(
            dict(zip(ids, zip(one.stage, one.ecl, strict=True), strict=True))
            for ids, one in ((before, opening), (after, closing))
        )
    )
    assert_allclose(table.iloc[:, :3], [plain[row] for row in table.index], rtol=1e-12, atol=1e-7)
    assert_allclose(table.iloc[:-1].sum(), table.loc["closing"], rtol=1e-14)
    assert len(table) == 9 and table.loc["closing", "total"] == pytest.approx(closing.total, rel=1e-14)


def test_a_movement_needs_keys_that_identify_loans():
    opening = at_date([1, 2, 3], 0)
    with refuses("closing", 0, 2, "id 1"):
        at_date([1, 2, 1], 0).movement(opening, key="id")
    with refuses("key", "'loan'"):
        opening.movement(opening, key="loan")
    with warns("no_loans_in_common", naming="'id'"):
        at_date(["001", "002"], 0).movement(opening, key="id")


def test_estimation_risk_keeps_the_stages():
    table = varied_table(60, seed=0)
    chains, book = chains_of("monthly", table), book_of(table)
    draws = chains.sample_chains(3, rng=0)
    result = cf.expected_credit_loss(book, chains, staging=cf.Staging(measure="lifetime"), sampled_chains=draws)
    staged = book_of(table.assign(stage=result.stage))
    assert_allclose(result.samples, [cf.expected_credit_loss(staged, one).total for one in draws], rtol=1e-12)
    assert np.ptp(result.samples) > 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["monthly", "pooled"])
def test_the_bits_do_not_depend_on_the_workers(kind):
    from distributed import Client

    table = varied_table(140_000, seed=0)
    run = functools.partial(provide, kind, table, staging=cf.Staging(by_scenario=True))
    one = run(workers=1)
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client,
    ):
        for other in (run(workers=2), run(executor=pool), run(executor=client)):
            assert_array_equal([other.ecl, other.lifetime_pd, other.stage], [one.ecl, one.lifetime_pd, one.stage])
            assert other.by_scenario == one.by_scenario


class Post:
    """An executor that runs a copy of each task, and counts the bytes that it was sent."""

    sent = 0

    def submit(self, function, *arguments):
        parcel = pickle.dumps((function, arguments))
        self.sent += len(parcel)
        function, arguments = pickle.loads(parcel)
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_the_book_is_sent_once_however_many_draws_there_are():
    table = varied_table(20_000, seed=0).assign(maturity=0.5)
    book, chains = book_of(table), chains_of("monthly", table)
    draws = [*chains.sample_chains(5, rng=0), chains_of("quarterly", table.copy())]
    run = functools.partial(cf.expected_credit_loss, book, chains, staging=cf.Staging(by_scenario=True))
    alone, drawn = Post(), Post()
    with quietly():
        run(executor=alone)
        assert_array_equal(run(sampled_chains=draws, executor=drawn).samples, run(sampled_chains=draws).samples)
    assert 0 < drawn.sent - alone.sent < 8 * len(table)  # Less than one more column.


@pytest.mark.slow
def test_dask_is_sent_each_piece_once_with_its_draws(monkeypatch):
    from distributed import Client

    monkeypatch.setattr("ctmc_fast.loans.curves._MOST_IN_A_PIECE", 300)
    table = varied_table(1000, seed=0)
    chains, loans_sent = chains_of("monthly", table), []
    run = functools.partial(
        cf.expected_credit_loss, book_of(table), chains, sampled_chains=chains.sample_chains(4, rng=0)
    )

    class Counting(Client):
        def submit(self, function, *arguments, **options):
            loans_sent.extend(len(one.exposure) for one in arguments if hasattr(one, "exposure"))
            return super().submit(function, *arguments, **options)

    with quietly(), Counting(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        assert_array_equal(run(executor=client).samples, run().samples)
    assert loans_sent == [300, 300, 300, 100]
