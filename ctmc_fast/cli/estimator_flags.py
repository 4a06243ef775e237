"""The flags that choose an estimator and tune it."""

import argparse

from ..estimators.mcmc.fit import SAMPLERS
from .options import add_spelling, numbers, whole

METHODS = (
    "em (expectation-maximisation, EM, which finds the maximum likelihood); smooth (for thin data, with PDs "
    "that are positive and rise with the grade); da, wa or qog (diagonal adjustment, weighted adjustment or "
    "quasi-optimisation of the generator, which repair the matrix logarithm); mcmc (the posterior mean, by "
    "Markov chain Monte Carlo, MCMC); bs05 or bs09 (mcmc with the rejection or the metropolis sampler); mode "
    "(each rate's posterior mode, which is 0 for rare moves); log-mode (the mode of each rate's logarithm, which "
    "lies near the mean, as in Smith and dos Reis)"
)


def add_estimator(parser: argparse.ArgumentParser, method: str | None, *, from_records: bool = False) -> None:
    """`method` describes the default of --method, for commands that have it."""
    group = parser.add_argument_group("estimating the generator")
    if method is not None:
        others = "duration (each move's count over the time at risk); " if from_records else ""
        others += "or powers (no generator, only powers of the matrix)"
        group.add_argument("--method", metavar="NAME", help=f"the estimator: {METHODS}; {others} (default: {method})")
        group.add_argument(
            "--calibrate",
            metavar="FILE",
            help="a table of observed cumulative default rates by grade and horizon; the fitted rates are adjusted "
            "over time so that the PDs follow it",
        )
        group.add_argument(
            "--calibrate-time-unit",
            metavar="UNIT",
            help="the unit of that table's horizons: years, quarters, months or days (default: what the file states, "
            "or else years)",
        )
        group.add_argument(
            "--calibrate-percent",
            action=argparse.BooleanOptionalAction,
            help="whether that table's rates are percentages (default: yes if the file says so, or if any is above 1)",
        )
        add_spelling(group, "calibrate-", "the --calibrate file")
    group.add_argument(
        "--allowed",
        metavar="FILE",
        help="for EM and MCMC, a matrix labelled by state, with 0 where a direct move is forbidden (default: "
        "every move is allowed)",
    )
    group.add_argument(
        "--restarts",
        type=whole,
        metavar="N",
        help="for EM, the number of extra fits from random starting points; the best fit is kept (default: 0)",
    )
    group.add_argument(
        "--tolerance",
        type=float,
        metavar="X",
        help="for EM, stop when a further step would change no rate by more than this share of its size "
        "(default: 1e-9)",
    )
    group.add_argument(
        "--max-iterations",
        type=whole,
        metavar="N",
        help="for EM, stop with a warning after this many iterations (default: 10000)",
    )
    group.add_argument(
        "--accelerate",
        action=argparse.BooleanOptionalAction,
        help="for EM, whether to speed up convergence; --no-accelerate takes plain EM steps (default: on)",
    )
    group.add_argument(
        "--strength",
        type=float,
        metavar="X",
        help="for the smooth method, how hard each rate is pulled towards a log-linear model of all the rates, "
        "as the number of observed moves that the model is worth; 0 only keeps the PDs in order (default: "
        "chosen from the data)",
    )
    group.add_argument(
        "--sampler",
        choices=SAMPLERS,
        help="for MCMC, how the unseen paths between two ratings are drawn (default: uniformization)",
    )
    group.add_argument(
        "--draws", type=whole, metavar="N", help="for MCMC, the number of draws to keep from each chain (default: 2700)"
    )
    group.add_argument(
        "--burn-in",
        type=whole,
        metavar="N",
        help="for MCMC, the number of draws to discard at the start of each chain (default: 300)",
    )
    group.add_argument(
        "--chains", type=whole, metavar="N", help="for MCMC, the number of independent chains to run (default: 4)"
    )
    group.add_argument(
        "--prior-shape",
        type=numbers,
        metavar="X[,X...]",
        help="for MCMC, the shape of each rate's gamma prior, which acts as a number of moves already seen: one "
        "number, or one for each starting state (default: 1 if --prior-rate is given; with neither flag, a "
        "weak prior centred on a smooth model of the data)",
    )
    group.add_argument(
        "--prior-rate",
        type=numbers,
        metavar="X[,X...]",
        help="for MCMC, the rate of that gamma prior, which acts as the years in which those moves were seen: "
        "one number, or one for each starting state (default: 5 if --prior-shape is given)",
    )
    group.add_argument(
        "--seed",
        type=whole,
        metavar="N",
        help="a whole number that seeds the random numbers, so that a run can be repeated exactly (default: new "
        "random numbers in each run)",
    )
    group.add_argument(
        "--workers", type=whole, metavar="N", help="the number of threads to use (default: one for each core)"
    )
