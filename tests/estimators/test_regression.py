import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.cli import main
from tests.support import assert_covers, assert_figure, assert_mean, noted, quietly, refuses, warns

ALLOWED = cases.neighbours(3)


def panel(obligors=600, rng=0, **more):
    columns, _ = cases.covariate_panel(obligors, rng=rng)
    own = columns.pop("covariates")
    return cf.Histories(**columns, covariates=own | {name: make(own) for name, make in more.items()})


def plain_likelihood(frame, generator_of, change, end):
    """SciPy's exponential for each gap, with exact defaults and survivors' time."""
    total = 0.0
    for _, records in frame.groupby("obligor"):
        rows = records.to_dict("records")
        for this, following in zip(rows, [*rows[1:], {"time": end, "rating": None}], strict=True):
            if this["rating"] == 3:
                break
            split = np.clip(change, this["time"], following["time"])
            early, late = generator_of(this, 0), generator_of(this, 1)
            matrix = linalg.expm(early * (split - this["time"])) @ linalg.expm(late * (following["time"] - split))
            row = matrix[this["rating"] - 1]
            if following["rating"] == 3:
                total += np.log(row[:2] @ (late if following["time"] > change else early)[:2, 2])
            else:
                total += np.log(row[:2].sum() if following["rating"] is None else row[following["rating"] - 1])
    return total


def test_the_maximum_and_its_errors_are_those_of_a_plain_likelihood():
    columns, _ = cases.covariate_panel(70, reviews=4, covariates=1)
    x = columns.pop("covariates")["x0"] + 0.3 * np.sin(columns["time"])  # It changes from record to record.
    histories = cf.Histories(**columns, covariates={"x": x})
    groups = np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    terms = {"allowed": ALLOWED, "shared": {"x": groups}, "exact_default": True, "end": 6}
    fit = cf.fit_regression(histories, "x", changes=[2.5], **terms)
    base = np.log(fit.chain_for({"x": 0}).transition_matrix(1e-9)[ALLOWED] / 1e-9)
    best = np.concatenate([base, fit.effects["from 2.5"][ALLOWED], fit.effects["x"][0, 1:2]])
    frame = histories.to_frame()

    def plain(theta):
        def generator_of(record, period):
            rates = np.zeros((3, 3))
            rates[ALLOWED] = np.exp(theta[:3] + period * theta[3:6] + theta[6] * record["x"] * groups[ALLOWED])
            return cases.close_rows(rates)

        return plain_likelihood(frame, generator_of, change=2.5, end=6)

    top, steps = plain(best), 0.002 * np.eye(7)
    assert fit.converged and fit.log_likelihood == pytest.approx(top, abs=1e-7) and fit.degrees_of_freedom == 4
    up, down = np.array([[plain(best + sign * step) for step in steps] for sign in (1, -1)])
    assert np.abs(up - down).max() / 0.004 < 2e-3
    bends = np.diag(up + down - 2 * top)
    for i, j in zip(*np.triu_indices(7, 1), strict=True):
        both = plain(best + steps[i] + steps[j]) + plain(best - steps[i] - steps[j]) - 2 * top
        bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
    errors = np.sqrt(np.diag(np.linalg.inv(-bends))) * 0.002
    assert_allclose([*fit.standard_errors["from 2.5"][ALLOWED], fit.standard_errors["x"][1, 2]], errors[3:], rtol=5e-3)
    assert fit.effects["x"][1, 0] == 0 and fit.effects["x"][0, 1] == fit.effects["x"][1, 2]


def test_with_no_covariate_it_is_em_and_with_labels_it_is_em_on_each_group():
    histories = panel(kind=lambda own: np.where(own["x0"] > 0, "high", "low"))
    with quietly():
        em = cf.fit_em(histories.snapshots(), allowed=ALLOWED)
    assert_allclose(cf.fit_regression(histories, allowed=ALLOWED).chain_for().generator, em.generator, atol=1e-6)
    fit = cf.fit_regression(histories, ["kind"], allowed=ALLOWED)
    assert list(fit.effects) == [f"kind={histories.to_frame().kind.value_counts().index[-1]}"]
    assert fit.likelihood_ratio == pytest.approx(2 * (fit.log_likelihood - em.log_likelihood)) and fit.p_value < 0.01
    for kind, part in histories.to_frame().groupby("kind"):
        alone = cf.fit_em(cf.Histories(part.obligor, part.time, part.rating).snapshots(), allowed=ALLOWED)
        assert_allclose(fit.chain_for({"kind": kind}).generator, alone.generator, rtol=1e-3)


def test_a_shift_or_a_scale_changes_only_its_own_coefficient_and_the_baseline():
    histories = panel(moved=lambda own: 1e6 * own["x0"] + 5e7)
    plain, moved = (cf.fit_regression(histories, [name, "x1"], allowed=ALLOWED) for name in ("x0", "moved"))
    assert moved.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-8)
    assert_allclose([1e6 * moved.effects["moved"], moved.effects["x1"]], list(plain.effects.values()), atol=1e-7)
    assert_allclose(1e6 * moved.standard_errors["moved"], plain.standard_errors["x0"], rtol=1e-5)
    chains = plain.chain_for({"x0": 1, "x1": 2}), moved.chain_for({"moved": 5.1e7, "x1": 2})
    assert_allclose(*(chain.generator for chain in chains), rtol=1e-6)


@pytest.mark.slow
def test_the_intervals_cover():
    held = []
    for seed in range(300):
        columns, effects = cases.covariate_panel(300, rng=seed)
        ratios = cf.fit_regression(cf.Histories(**columns), ["x0", "x1"], allowed=ALLOWED, workers=1).hazard_ratios()
        inside = [
            (one.low < true) & (true < one.high) for one, true in zip(ratios.values(), np.exp(effects), strict=True)
        ]
        held.append(np.array(inside)[:, ALLOWED])
    assert_covers(held)
    shares = np.mean(held, axis=(1, 2))
    assert_mean(shares, 0.95)
    assert 0.93 <= np.mean(shares) <= 0.97


def test_the_bits_do_not_depend_on_the_threads_and_repeats_count():
    histories = panel(4000)
    one, two = (cf.fit_regression(histories, "x0", allowed=ALLOWED, workers=workers) for workers in (1, 2))
    assert one.to_frame().equals(two.to_frame()) and one.log_likelihood == two.log_likelihood
    frame = panel(100).to_frame()
    twice = pd.concat([frame, frame.assign(obligor=frame.obligor + 100)], ignore_index=True)
    single, double = (cf.fit_regression(cf.read_histories(table), "x0", allowed=ALLOWED) for table in (frame, twice))
    assert double.log_likelihood == pytest.approx(2 * single.log_likelihood)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda own: 0 * own["x0"] + 0.1, ["z", "constant"]),
        (lambda own: 3 - 2 * own["x1"], ["z", "x1"]),
    ],
)
def test_a_useless_covariate_is_named_and_the_others_still_come(make, named):
    histories = panel(z=make)
    with warns("covariate_left_out", naming=named):
        fit = cf.fit_regression(histories, ["x0", "x1", "z"], allowed=ALLOWED)
    assert np.isnan(fit.effects["z"][ALLOWED]).all()
    assert_allclose(fit.to_frame(), cf.fit_regression(histories, ["x0", "x1"], allowed=ALLOWED).to_frame())


def test_an_effect_that_runs_off_is_named():
    frame = panel().to_frame()
    frame["safe"] = (frame.groupby("obligor").rating.transform("max") < 3) & (frame.obligor % 2 == 0)
    with warns("not_identified", naming=["safe", "2→3"]):
        fit = cf.fit_regression(cf.read_histories(frame), ["safe", "x0"], allowed=ALLOWED)
    assert np.isinf(fit.standard_errors["safe"]).sum() == 1 and (fit.standard_errors["x0"][ALLOWED] < 0.2).all()
    assert "(unknown)" in cf.plot.hazard_ratios(fit).get_yticklabels()[2].get_text()


def test_a_missing_value_names_its_record_and_values_follow_their_rows():
    rows = "b,2021,B,NA,x b,2020,AA,0.5,x a,2020,AA,0.7,y a,2020,B,0.9, b,2022,D,,x a,2021,B,1,y".split()
    text = "\n".join(["id,year,rating,ltv,region", *rows])
    histories = cf.read_histories(io.StringIO(text))
    assert_allclose(histories.to_frame()["ltv"], [0.5, np.nan, np.nan, 0.9, 1])
    for name, obligor, year in (("ltv", "b", 2021), ("region", "a", 2020)):
        with refuses(name, f"{obligor} at {year}"):
            cf.fit_regression(histories, name)


def test_a_dash_is_missing_and_a_stray_word_among_numbers_warns():
    frame = panel(100).to_frame().assign(x0=lambda frame: frame.obligor % 5)

    def with_first(cell):
        text = frame.assign(x0=[cell, *frame.x0[1:]]).to_csv(index=False)
        return cf.read_histories(io.StringIO(text))

    with refuses("x0", "missing"):
        cf.fit_regression(with_first("-"), "x0", allowed=ALLOWED)
    with quietly():
        fit = cf.fit_regression(with_first("3O"), "x0", allowed=ALLOWED)
    assert noted(fit, "covariate_as_labels", "x0", "3O")


def test_one_period_of_a_fit_with_changes():
    fit = cf.fit_regression(panel(), "x0", changes=[3], allowed=ALLOWED)
    whole, (early, late) = fit.chain_for({"x0": 1}), (fit.chain_for({"x0": 1}, period=k) for k in (0, -1))
    first = 3 - panel().to_frame().time.min()
    assert_allclose(whole.transition_matrix(first + 2), early.transition_matrix(first) @ late.transition_matrix(2))
    assert noted(whole, "starts_with_the_records", "period=-1")
    with refuses("period", 2):
        fit.chain_for({"x0": 1}, period=2)


def example(**columns):
    frame = pd.read_csv(cases.EXAMPLES / "panel.csv")
    return cf.read_histories(io.StringIO(frame.assign(**columns).to_csv(index=False)))


@pytest.mark.parametrize(("marked", "others"), [("A", "B"), (1, 0), (0, 1), (True, False)])
def test_a_group_that_never_defaults_spoils_only_its_own_chain(marked, others):
    def is_marked(frame):
        return (frame.loan_id % 5 == 0) & ~frame.status.eq("Default").groupby(frame.loan_id).transform("any")

    histories = example(kind=lambda frame: is_marked(frame).map({True: marked, False: others}))
    with warns("not_identified", naming="Late→Default"):
        fit = cf.fit_regression(histories, "kind")
    frame = pd.read_csv(cases.EXAMPLES / "panel.csv")
    with quietly():
        alone = cf.fit_em(cf.read_histories(frame[~is_marked(frame)]).snapshots())
    for chain in (fit.baseline, fit.chain_for({"kind": others})):
        assert_allclose(chain.generator, alone.generator, atol=1e-3)
    with warns("not_identified", naming=["Late→Default", "PDs"]):
        fit.chain_for({"kind": marked})


def test_values_far_out_are_named():
    with quietly():
        fit = cf.fit_regression(example(ltv=lambda frame: frame.ltv.where(frame.loan_id != 7, 9999)), "ltv")
    assert noted(fit, "outlier", "ltv", 7)
    with warns("out_of_range", naming=["ltv", 0.9]):
        cf.fit_regression(example(), "ltv").chain_for({"ltv": 0.9})


def test_a_report_gives_an_effect_of_money_per_a_round_sum():
    money, plain = (cf.fit_regression(example(x=lambda frame, k=k: k * frame.ltv), "x") for k in (1e4, 1))
    ratio = plain.hazard_ratios()["x"].value[0, 1]
    assert f"x, per 100,000: Current→Late {ratio**10:.5g}" in " ".join(repr(money).split())


def test_codes_are_labels_if_so_declared_and_numbers_in_several_spellings_are_refused():
    coded = example(code=lambda frame: frame.region.map({"North": 10, "South": 47}))
    fit = cf.fit_regression(coded, "code", categorical="code")
    chains = fit.chain_for({"code": 47}), cf.fit_regression(coded, "region").chain_for({"region": "South"})
    assert_allclose(*(chain.generator for chain in chains))
    typed = cf.read_histories(coded.to_frame().astype({"code": "category"}))
    assert list(cf.fit_regression(typed, "code").effects) == ["code=10"]
    mixed = example(ltv=lambda frame: [f"{x}%" if x % 2 else x / 100 for x in frame.ltv])
    with refuses("ltv", "decimal="):
        cf.fit_regression(mixed, "ltv")


def test_sharing_by_direction_takes_in_the_changes():
    histories, groups = panel(), [[0, 2, 2], [1, 0, 2], [1, 1, 0]]
    short, spelt = (
        cf.fit_regression(histories, "x0", changes=[3], allowed=ALLOWED, shared=shared)
        for shared in ("direction", {"x0": groups, "from 3": groups})
    )
    assert short.to_frame().equals(spelt.to_frame()) and short.degrees_of_freedom == 4
    assert "x0: 1→2, 2→3" in repr(short)


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ({"covariates": "age"}, ["age", "x0", "x1"]),
        ({"changes": [99]}, ["changes", 99]),
        ({"covariates": "x0", "shared": {"x1": ALLOWED}}, ["shared", "x0"]),
        ({"covariates": "x0", "shared": {"x0": [1]}}, ["shared['x0']", "(1,)"]),
    ],
)
def test_bad_input(terms, named):
    with refuses(*named):
        cf.fit_regression(panel(20), **terms)


def test_its_chains_go_into_risk_and_provisions(tmp_path):
    fit = cf.fit_regression(panel(), "x0", changes=[3], allowed=ALLOWED)
    fit.save(tmp_path / "fit.json")
    chain = cf.load(tmp_path / "fit.json").chain_for({"x0": 1})
    loan, pd_ = cf.Portfolio([1], rating=2, maturity=5, stage=2), fit.chain_for({"x0": 1}).default_probability(5)[1]
    assert cf.expected_credit_loss(loan, chain).total == pytest.approx(pd_)
    assert_figure(cf.simulate_losses(loan, chain, horizon=5, rng=0).expected_loss(), pd_)
    with refuses("values", "x0"):
        fit.chain_for({})


def test_the_command_line(tmp_path, capsys):
    path = cases.EXAMPLES / "panel.csv"
    assert (
        main(["histories", str(path), "--covariates", "ltv,region", "--json", "--plot", str(tmp_path / "x.png")]) == 0
    )
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["hazard_ratios"]).T
    with quietly():
        assert_allclose(found.astype(float), cf.fit_regression(cf.read_histories(path), ["ltv", "region"]).to_frame())
