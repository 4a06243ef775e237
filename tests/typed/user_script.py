"""A user's program, for ``mypy --strict``. Each ignored error must be found, or mypy complains of the comment."""

import datetime
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import ctmc_fast as cf


def capital(folder: Path) -> float:
    data = cf.read_transitions(folder / "sp-2000.csv", horizon=1, states=None)
    fit = cf.fit_em(data, start=cf.fit_qog(data), restarts=1, rng=np.random.default_rng(1))
    book = cf.Portfolio([100.0, 50.0], rating=["A", "BB"], duration=3, sector=["x", "y"], loadings={"x": 0.3, "y": 0.4})
    yields = {str(state): 0.01 * (k + 1) for k, state in enumerate(data.states)}
    with ThreadPoolExecutor() as pool:
        charges = cf.risk_charges(book, fit, yields=yields, scenarios=20_000, rng=1, executor=pool)
    print(charges.default_losses.contributions(0.975, by="sector").value)
    return charges.idr.value


def upper_pd() -> float:
    print(cf.MarkovChain([[-0.1, 0.1], [0, 0]]))
    days = [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)] * 2
    histories = cf.Histories(["a", "a", "b", "b"], days, ["A", "A", "A", "D"])
    print(cf.fit_duration(histories, end="2022-12-31").chain.default_probability([1, 5]))
    return float(cf.fit_em(histories.snapshots()).default_interval(1.0, level=0.9).high[0])


class Flat:
    states = ("A", "D")
    default = "D"

    def transition_matrix(self, t: float, *, start: float = 0.0) -> list[list[float]]:
        return [[0.9**t, 1 - 0.9**t], [0.0, 1.0]]


def is_capital_enough(book: cf.Portfolio) -> bool:
    chains: list[cf.Chain] = [Flat(), cf.MarkovChain([[-0.1, 0.1], [0, 0]], states=["A", "D"])]
    return all(cf.simulate_losses(book[book.exposure > 0], chain).economic_capital() < 100 for chain in chains)


def mistakes(data: cf.Transitions, histories: cf.Histories, book: cf.Portfolio) -> None:
    cf.fit_em(histories.snapshots)  # type: ignore[arg-type]
    cf.fit_em(data, rng="seed")  # type: ignore[arg-type]
    cf.fit_mcmc(data, draws=2.5)  # type: ignore[arg-type]
    cf.fit_duration(data)  # type: ignore[arg-type]
    cf.simulate_losses(book, book)  # type: ignore[arg-type]
    cf.risk_charges(book, executor=4)  # type: ignore[arg-type]
    cf.read_portfolio(data)  # type: ignore[arg-type]
    cf.plot.generator(data)  # type: ignore[arg-type]
    cf.fit_emm(data)  # type: ignore[attr-defined]
