"""Ratings that are carried from step to step, one obligor at a time."""

import numpy as np
from scipy import stats

from tests.twins import bonds
from tests.twins.provisions import balances


def simulate(table, chain, curves, *, edges, migration, degrees=None, lgd_correlation=0.0, path=None, scenarios, seed):
    """``(scenarios, positions, steps)``: the losses, on one factor. States run from the best down to default."""
    random, default = np.random.default_rng(seed), len(chain.states) - 1
    quantile = stats.norm.ppf if degrees is None else stats.t(degrees).ppf
    shape = scenarios, len(edges) - 1
    factors = random.standard_normal(shape) if path is None else np.broadcast_to(path, shape)
    scales = np.ones(shape) if degrees is None else np.sqrt(random.chisquare(degrees, shape) / degrees)
    so_far = np.zeros((scenarios, len(table), len(edges)))
    for _, own in table.groupby("obligor"):
        first, loading = chain.states.index(own.rating.iloc[0]), own.loadings.iloc[0]
        state = np.full(scenarios, first)
        for k, (start, end) in enumerate(zip(edges, edges[1:], strict=False)):
            index = (loading * factors[:, k] + np.sqrt(1 - loading**2) * random.standard_normal(scenarios)) / scales[
                :, k
            ]
            at_or_below = chain.transition_matrix(end - start, start=start)[:, ::-1].cumsum(axis=1)[:, :-1]
            after = default - (index[:, None] >= quantile(at_or_below.clip(0, 1))[state]).sum(axis=1)
            defaults = (after == default) & (state != default)
            latent = np.sqrt(1 - lgd_correlation) * random.standard_normal(scenarios)
            latent -= np.sqrt(lgd_correlation) * factors[:, k]

            def is_by(t, state=state, index=index, start=start):
                """Whether the default has come by then."""
                return index < quantile(chain.transition_matrix(max(t - start, 0), start=start)[:, default])[state]

            payments = sum(~is_by(month / 12) for month in range(1, int(np.ceil(12 * end - 1e-9))))
            for n, one in own.iterrows():
                terms = {"maturity": one.maturity, "rate": one.rate, "repayment": one.repayment}
                flows, owed = bonds.flows_after(end, **terms), np.array(balances(**terms, period=1 / 12) + [0] * 99)
                values = np.array([bonds.value_of(flows, curves.loc[grade]) for grade in chain.states[:-1]] + [0])
                size = one.lgd * (1 - one.lgd) / one.lgd_std**2 - 1 if one.lgd_std else None
                lgd = (
                    one.lgd
                    if size is None
                    else stats.beta.ppf(stats.norm.cdf(latent[defaults]), one.lgd * size, (1 - one.lgd) * size)
                )
                at_risk = (owed[payments] * is_by(min(one.maturity, end)))[defaults]
                left = owed[int(12 * end + 1e-9)] * (one.maturity > end) * migration
                so_far[:, n, k + 1] = np.where(
                    state == default, so_far[:, n, k], left * (values[first] - values[after])
                )
                so_far[defaults, n, k + 1] = at_risk * (values[first] - 1 + lgd)
            state = after
    return np.diff(so_far, axis=2) * table.exposure.to_numpy()[:, None]
