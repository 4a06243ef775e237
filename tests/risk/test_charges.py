import numpy as np
import pytest

import ctmc_fast as cf
from bench.suite import cases
from tests.support import assert_figure, assert_near, noted, reference, refuses

TINY_PDS = pytest.mark.filterwarnings("ignore:The one-year PD is zero or below one in a million")
GENERATORS = pytest.mark.parametrize("generator", [pytest.param("stable", marks=TINY_PDS), "unstable"])


def book(name):
    return cf.read_portfolio(cases.EXAMPLES / f"{name}.csv")


@GENERATORS
@pytest.mark.parametrize("name", ["mixed", "speculative"])
def test_the_papers_charges(generator, name):
    terms = {"yields": cases.paper_yields(), "correlation": "basel-as-loading", "scenarios": 1_500_000}
    found = cf.risk_charges(book(name), cases.paper_chain(generator), **terms, rng=0)
    printed = reference("paper")["printed_charges"][generator][name]
    assert found.irc_es.value == pytest.approx(printed["irc_es"], rel=0.03)
    assert found.irc.value == pytest.approx(printed["irc"], rel=0.05)


@GENERATORS
@pytest.mark.parametrize("name", ["mixed", "investment", "speculative"])
@pytest.mark.parametrize("convention", ["basel", "basel-as-loading"])
@pytest.mark.parametrize("shifted", [False, True])
def test_default_losses_match_the_exact_figures(generator, name, convention, shifted):
    exact, n = reference("paper")["exact_default_loss"][generator][name][convention], 1_000_000
    terms = {"correlation": convention, "importance_sampling": shifted, "scenarios": n}
    result = cf.risk_charges(book(name), cases.paper_chain(generator), **terms, rng=0).default_losses
    for beyond, key in ((np.greater, "chance_above_var"), (np.greater_equal, "chance_at_or_above_var")):
        hits = result.weights * beyond(result.losses, exact["var_999"])
        assert_near(hits.mean(), exact[key], max(hits.std(), np.sqrt(exact[key] * (1 - exact[key]))) / np.sqrt(n))
    # Where a default is a one in a million event, the sample may hold none, and then shows no spread.
    assert_figure(result.expected_shortfall(), exact["es_975"], 0.03 * (exact["var_999"] == 0))


def test_without_yields_it_gives_idr_and_says_what_irc_needs(unstable):
    found = cf.risk_charges(book("mixed"), unstable, scenarios=50_000, rng=0)
    assert found.irc is None and found.irc_es is None and noted(found, "no_irc", "yields=")
    with_yields = cf.risk_charges(book("mixed"), unstable, yields=cases.paper_yields(), scenarios=50_000, rng=0)
    assert found.idr == with_yields.idr and list(with_yields.to_frame().index) == ["IRC", "IRC-ES", "IDR"]


@pytest.mark.slow
def test_estimation_risk_shrinks_with_the_sample(unstable):
    widths = []
    for obligors in (300, 30_000):
        fit = cf.fit_mcmc(unstable.sample_transitions(obligors, rng=0), rng=0)
        terms = {"yields": cases.paper_yields(), "scenarios": 4000, "sampled_chains": fit.sample_chains(40, rng=0)}
        found = cf.risk_charges(cases.rated_book(700), fit.chain, **terms, rng=0)
        bounds = [found.interval(name) for name in ("irc", "irc_es", "idr")]
        assert all(
            one.low < getattr(found, name).value < one.high
            for name, one in zip(("irc", "irc_es", "idr"), bounds, strict=True)
        )
        widths.append(bounds[1].high - bounds[1].low)
    assert widths[0] > 4 * widths[1]


def test_two_simulations_and_their_sampled_chains_warn_once(unstable):
    bonds = cf.Portfolio([1, 2], rating=["B", "D"], duration=1)
    terms = {"yields": cases.paper_yields(), "sampled_chains": [unstable] * 3, "scenarios": 20_000}
    with pytest.warns(cf.DataWarning) as caught:
        found = cf.risk_charges(bonds, unstable, **terms, rng=0)
    (warning,) = caught
    assert warning.filename == __file__ and warning.message.args[0].code == "already_in_default"
    assert found.notes.count(str(warning.message)) == 1


def test_sampled_chains_share_their_random_numbers(unstable):
    found = cf.risk_charges(cases.rated_book(2000), unstable, sampled_chains=[unstable] * 2, scenarios=5000, rng=0)
    assert (found.samples["idr"] == found.idr.value).all()
    with refuses("sampled_chains="):
        cf.risk_charges(book("mixed"), unstable, scenarios=20_000).interval("idr")
