import numpy as np
import pytest
from scipy.linalg import expm

import ctmc_fast as cf
from ctmc_fast.estimators.mcmc import samplers
from ctmc_fast.kernels.estimation.likelihood import Sample
from tests.support import assert_mean, assert_near, refuses
from tests.twins import likelihood as twin

# Common and rare pairs of end points. Under the unstable generator, AAA→D has a chance of 1e-6 in a quarter.
PAIRS = [(0, 0), (2, 3), (0, 7), (6, 0), (5, 5), (6, 7)]


def assert_statistics(statistics, generator, counts, t):
    """`statistics` holds independent draws of the jumps, with the holding times on the diagonal."""
    jumps, holding_times = cf.expected_statistics(generator, counts, t)
    errors = statistics.std(axis=0) / np.sqrt(len(statistics))
    # A rare event may never be drawn, and then shows no spread. Poisson's law gives the spread that it has.
    rare = np.sqrt(np.minimum(jumps + np.diag(holding_times * t), 1 / len(statistics) * 25) / len(statistics))
    assert_near(statistics.mean(axis=0), jumps + np.diag(holding_times), np.maximum(errors, rare))


def swept(sampler):
    sampler.sweep(samplers.new_record(1, h=8))
    return sampler.walk.statistics.copy()


@pytest.mark.parametrize("t", [0.25, 1, 5])
@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("rejection", [False, True])
def test_exact_samplers_match_the_estep(unstable, rejection, pair, t):
    counts = np.zeros((8, 8))
    counts[pair] = 40
    sample = cf.Transitions(counts, horizon=t)._observations.sample
    sampler = samplers.Sampler(
        sample, samplers.NO_RATES, np.array(unstable.generator), np.uint64(1), np.zeros(1, int), rejection
    )
    assert_statistics(np.array([swept(sampler) for _ in range(1000)]), unstable.generator, counts, t)


@pytest.mark.parametrize("t", [0.25, 1, 5])
def test_metropolis_moves_exact_paths_and_keeps_their_law(unstable, t):
    counts, statistics = np.zeros((8, 8)), []
    counts[tuple(np.transpose(PAIRS))] = 30
    neutral = 0.04 * (np.ones((8, 8)) - 8 * np.eye(8)) * (np.arange(8) < 7)[:, None]
    sample = cf.Transitions(counts, horizon=t)._observations.sample
    for key in np.random.default_rng(0).integers(0, 2**64, 500, np.uint64):
        sampler = samplers.MetropolisSampler(
            sample, samplers.NO_RATES, np.array(unstable.generator), key, np.zeros(1, int), neutral
        )
        before = sampler.walk.statistics.copy()
        statistics.append([swept(sampler) for _ in range(5)][-1])
        accepted, proposed = sampler.take_counts()
        assert 0 < accepted < proposed and (statistics[-1] != before).any()
    assert_statistics(np.array(statistics), unstable.generator, counts, t)


@pytest.mark.parametrize(("gap", "default_rate"), [(0.25, 0.4), (3, 0.4), (3, 4)])
@pytest.mark.parametrize("metropolis", [False, True])
def test_survivors_paths_match_block_exponentials(metropolis, gap, default_rate):
    """At the highest default rate hardly any forward path survives, so uniformization takes over."""
    generator = np.array([[0, 0.5, default_rate], [0.3, 0, 1.2 * default_rate], [0, 0, 0]])
    generator -= np.diag(generator.sum(axis=1))
    sample = Sample(
        gaps=np.array([gap], float),
        starts=np.array([0, 1]),
        origin=np.array([0]),
        destination=np.array([2]),
        weight=np.array([30.0]),
        exact=np.array([True]),
        survived=np.array([True]),
    )
    statistics = []
    for key in np.random.default_rng(0).integers(0, 2**64, 1000, np.uint64):
        common = (sample, samplers.NO_RATES, generator, key, np.zeros(1, int))
        sampler = samplers.MetropolisSampler(*common, 0.7 * generator) if metropolis else samplers.Sampler(*common)
        sampler.sweep(samplers.new_record(3, h=3))
        statistics.append(sampler.walk.statistics.copy())
    ends = np.zeros((3, 3))
    ends[0, :2] = expm(generator * gap)[0, :2]
    jumps, holding_times = twin.expected_statistics(generator, 30 * ends / ends.sum(), gap)
    assert_mean(statistics, jumps + np.diag(holding_times))


@pytest.mark.parametrize("pair", PAIRS)
def test_public_paths(unstable, pair):
    paths = unstable.sample_paths(*(unstable.states[i] for i in pair), 20_000, horizon=2, rng=0)
    for times, states in list(paths)[:100]:
        assert (states[0], states[-1]) == pair and times[0] == 0 and times[-1] < 2
        assert (np.diff(times) > 0).all() and (unstable.generator[states[:-1], states[1:]] > 0).all()
    (jumps, holding_times), counts = paths.statistics(), np.zeros((8, 8))
    counts[pair] = 1
    assert_statistics(jumps + holding_times[:, None] * np.eye(8), unstable.generator, counts, 2)


def test_a_path_with_no_route_is_refused(unstable):
    with refuses("route", "D", "AAA"):
        unstable.sample_paths("D", "AAA")


def test_paths_to_an_exact_default_time():
    """One live state, left at the very end: every path is the same."""
    data = cf.Histories([1, 1, 2, 2], [0, 2, 0, 3], ["A", "D", "A", "A"]).snapshots(exact_default=True)
    draws = cf.fit_mcmc(data, prior_shape=1, rng=0).draws[..., 0, 1].ravel()
    assert_mean(draws, (1 + 1) / (5 + 5))


@pytest.mark.parametrize("review_rate", [None, 2.0])
def test_forward_histories_end_as_the_chain_says(unstable, review_rate):
    frame = unstable.sample_histories(5000, horizon=3, review_rate=review_rate, rng=0).to_frame()
    ends = frame.groupby("obligor").rating.agg(["first", "last"])
    shares = [[np.mean(ends["last"][ends["first"] == a] == b) for b in unstable.states] for a in unstable.states[:-1]]
    chances = unstable.transition_matrix(3)[:-1]
    assert_near(shares, chances, np.sqrt(np.maximum(chances * (1 - chances), 1 / 5000) / 5000))


@pytest.mark.parametrize("exits", [(0.4, 0.4), (30.0, 0.1), (0.1, 30.0)])
def test_single_jumps_spend_their_time_as_the_estep_says(exits):
    """Equal exit rates, and either far above the other."""
    rates = np.zeros((8, 8))
    rates[0, 1], rates[1, 2] = exits
    generator = rates - np.diag(rates.sum(axis=1))
    counts = np.zeros((8, 8))
    counts[0, 1] = 3000
    sample = cf.Transitions(counts, horizon=2)._observations.sample
    sampler = samplers.Sampler(sample, samplers.NO_RATES, generator, np.uint64(1), np.zeros(1, int))
    times = np.array([swept(sampler)[0, 0] for _ in range(500)])
    assert_mean(times, cf.expected_statistics(generator, counts, 2)[1][0])
