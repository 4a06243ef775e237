"""The flags of the commands risk and losses."""

import argparse

from ..risk.charges import ES_LEVEL, VAR_LEVEL
from ..risk.sampling.distribution import MEASURES
from . import options, positions, segments
from .estimator_flags import add_estimator
from .risk import losses, risk


def _years_or_column(text: str) -> float | str:
    return options.years(text) if text[:1].isdigit() or text[:1] == "." else text


def _add_files(parser: argparse.ArgumentParser, results: options.Group, stored: str, as_csv: str | None = None) -> None:
    parser.add_argument(
        "matrix",
        metavar="MATRIX",
        nargs="?",
        help="a file with a transition matrix, a labelled generator or a fit from --save; leave it out if the "
        "portfolio has PDs",
    )
    parser.add_argument("portfolio", metavar="PORTFOLIO", help="a file with one position in each row")
    results.add_argument(
        "--contributions",
        metavar="BY",
        help="split ES, or VaR with --measure var, into parts that add up to it: by position, obligor, rating or "
        "any column of the portfolio",
    )
    results.add_argument(
        "--measure", choices=tuple(MEASURES), help="the measure that --contributions splits (default: es)"
    )
    results.add_argument(
        "--incremental",
        metavar="TRADES",
        help="a file of new positions, read with the same flags as PORTFOLIO; reports how much they would add to "
        "each VaR and ES",
    )
    results.add_argument(
        "--incremental-by",
        metavar="BY",
        help="report what each group of those trades would add by itself: by position, obligor, rating or any "
        "column (default: all the trades together)",
    )
    results.add_argument(
        "--parts-precision",
        type=options.share,
        metavar="X",
        help="draw more scenarios until the largest contributions, and what the trades add, have this relative "
        "standard error, such as 0.01",
    )
    results.add_argument(
        "--tail-factors",
        action="store_true",
        help="also give each systematic factor's mean in the scenarios beyond VaR, as a reverse stress test",
    )
    options.add_output(
        parser, saved=stored, plotted="the loss distribution, with and without any --given stress,", as_csv=as_csv
    )


def _add_model(parser: argparse.ArgumentParser, liquidity: str, resets: str) -> None:
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--yields",
        metavar="FILE",
        help="a table with a yield for each rating, which with the durations values a change of rating; with "
        "--segment, it may be one file for each segment, as VALUE=FILE,VALUE=FILE",
    )
    segments.add_flags(group)
    group.add_argument(
        "--rollover",
        action="store_true",
        default=None,
        help="renew whatever matures or is repaid, so that every position stays whole up to the horizon",
    )
    group.add_argument(
        "--given",
        type=options.named_numbers,
        metavar="FACTOR=X,...",
        help="a stress test: fix these factors at values in standard deviations, as in oil=-3; name a factor, or "
        "number it from 0",
    )
    group.add_argument(
        "--liquidity-horizon",
        type=_years_or_column,
        metavar="T",
        help=f"how often positions are reset to their starting rating{resets}: a time in years or with a unit, as "
        "in 3m, or the name of a column (default: the portfolio's liquidity horizons if it has them, or "
        f"else {liquidity})",
    )
    group.add_argument(
        "--correlation",
        type=options.number_or_name,
        metavar="X",
        help="the asset correlation, for a portfolio with no loadings: a number; basel, for the Basel IRB "
        "formula for corporates; or basel-as-loading, which takes that formula as the factor loading, to "
        "reproduce Smith and dos Reis (default: basel)",
    )
    group.add_argument("--loadings", metavar="FILE", help="a table of each sector's loadings on the systematic factors")
    group.add_argument(
        "--factor-correlation",
        metavar="FILE",
        help="the factors' correlation matrix, labelled with their names (default: independent factors)",
    )
    group.add_argument(
        "--copula",
        choices=("gaussian", "t"),
        help="the copula that links obligors; t, Student's t, adds tail dependence and needs "
        "--degrees-of-freedom (default: gaussian)",
    )
    group.add_argument(
        "--degrees-of-freedom",
        type=float,
        metavar="X",
        help="the degrees of freedom of the t copula; fewer give more tail dependence",
    )
    group.add_argument(
        "--pd-floor",
        type=options.share,
        metavar="P",
        help="raise any lower one-year PD to this, such as 0.0003 (default: no floor)",
    )
    group.add_argument(
        "--lgd-correlation",
        type=options.share,
        metavar="X",
        help="how far a random LGD (see --lgd-std) rises in bad times: the share of its latent variance, from 0 "
        "to 1, that comes from the systematic factors (default: 0)",
    )


def _add_simulation(parser: argparse.ArgumentParser, *, precision: str, scenarios: str, shift: str) -> None:
    group = parser.add_argument_group("the simulation")
    group.add_argument(
        "--precision",
        type=options.share,
        metavar="X",
        help="simulate until each VaR and ES has this relative standard error, such as 0.01 for 1%% (default: "
        f"{precision})",
    )
    group.add_argument(
        "--scenarios",
        type=options.whole,
        metavar="N",
        help=f"the number of scenarios to simulate (default: {scenarios}); with --precision, the most to simulate "
        "(default: 5000000)",
    )
    group.add_argument(
        "--importance-sampling",
        action=argparse.BooleanOptionalAction,
        help="whether to draw large losses more often and reweight them, to measure the tail with fewer "
        f"scenarios (default: {shift})",
    )
    group.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="run on the Dask cluster whose scheduler has this address (default: run on this machine)",
    )


def _add_shared(parser: argparse.ArgumentParser, *, liquidity: str, resets: str = "", **simulation: str) -> None:
    """The keywords are the command's defaults, as its help shows them. `resets` names the figures that have resets."""
    _add_model(parser, liquidity, resets)
    _add_simulation(parser, **simulation)
    positions.add_flags(parser)
    add_estimator(parser, "em")
    options.add_matrix(parser)


def _add_risk(commands: options.Commands) -> None:
    examples = """
  ctmc-fast risk matrix.csv book.csv --yields yields.csv --seed 1
  ctmc-fast risk fit.json book.csv --contributions rating --plot losses.png
  ctmc-fast risk fit.json book.csv --precision 0.001 --incremental trades.csv
  ctmc-fast risk matrix.csv book.csv --estimation-risk 200 --scenarios 1e5
  ctmc-fast risk book.csv --segment kind --matrices firm=firms.csv,state=sovereigns.csv
  ctmc-fast risk book-with-pds.csv --pd-floor 0.0003"""
    parser = options.add_command(
        commands,
        "risk",
        risk,
        examples,
        files="[MATRIX] PORTFOLIO",
        tables="charges contributions idr_contributions incremental tail_factors",
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--estimation-risk",
        type=options.whole,
        metavar="N",
        help="show the uncertainty from estimating the generator: take the charges from the mean of its MCMC "
        "posterior, and intervals for them from N draws of that posterior",
    )
    group.add_argument(
        "--level", type=options.share, metavar="P", help="the level of the --estimation-risk intervals (default: 0.95)"
    )
    _add_files(parser, group, stored="the charges and their simulated losses", as_csv="the table of charges")
    _add_shared(
        parser,
        liquidity="3m",
        resets=" in IRC and IRC-ES",
        precision="0.0025, unless --scenarios is given",
        scenarios="as many as a precision of 0.0025 needs, up to 500000",
        shift="on",
    )


def _add_losses(commands: options.Commands) -> None:
    examples = """
  ctmc-fast losses book-with-pds.csv --var 0.99 0.999 --contributions sector
  ctmc-fast losses matrix.csv book.csv --horizon 5 --copula t --degrees-of-freedom 6
  ctmc-fast losses book.csv --loadings loadings.csv --given oil=-3 --plot stress.png
  ctmc-fast losses matrix.csv book.csv --yields yields.csv --liquidity-horizon 3m"""
    parser = options.add_command(
        commands,
        "losses",
        losses,
        examples,
        files="[MATRIX] PORTFOLIO",
        tables="measures contributions incremental tail_factors tail_probability",
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--mode",
        choices=("default", "migration"),
        help="the losses to count: from default alone, or from rating migration as well (default: migration if "
        "--yields is given, or else default)",
    )
    group.add_argument(
        "--horizon",
        type=options.years,
        default=1.0,
        metavar="T",
        help="the time over which losses build up, in years or with a unit, as in 3m (default: 1 year)",
    )
    group.add_argument(
        "--var",
        type=options.share,
        nargs="+",
        default=[VAR_LEVEL],
        metavar="P",
        help="one or more confidence levels for VaR (default: 0.999)",
    )
    group.add_argument(
        "--es",
        type=options.share,
        nargs="+",
        default=[ES_LEVEL],
        metavar="P",
        help="one or more confidence levels for ES (default: 0.975)",
    )
    group.add_argument(
        "--tail-probability",
        type=float,
        nargs="+",
        metavar="LOSS",
        help="also give the probability of losing more than each of these amounts, in the units of the exposures",
    )
    _add_files(parser, group, stored="the simulated losses")
    _add_shared(
        parser,
        liquidity="no resets",
        precision="a fixed number of scenarios",
        scenarios="100000",
        shift="on only with --precision",
    )


def add_commands(commands: options.Commands) -> None:
    _add_risk(commands)
    _add_losses(commands)
