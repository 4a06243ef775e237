"""The flags of the command ecl."""

import argparse

from . import options, positions, segments
from .cycle import add_drivers
from .estimator_flags import add_estimator
from .provisions import ecl


def _add_staging(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "staging",
        "Any of these flags turns staging on; without them, the portfolio's own stages are used. A loan goes to "
        "stage 2 if it is late, or if its yearly PD, the average over its remaining life, passes all three "
        "parts of the PD test. A stage that the portfolio gives is never lowered.",
    )
    group.add_argument(
        "--staging",
        action="store_true",
        default=None,
        help="work out each loan's stage from the rise in its PD since it was made and from its days past due",
    )
    group.add_argument(
        "--staging-ratio",
        type=float,
        metavar="X",
        help="the PD test: the yearly PD must be more than this many times the loan's original PD (default: 3)",
    )
    group.add_argument(
        "--staging-increase",
        type=options.share,
        metavar="P",
        help="the PD test: the yearly PD must also exceed the original PD by more than this, such as 0.005 "
        "(default: 0)",
    )
    group.add_argument(
        "--staging-low-risk",
        type=options.share,
        metavar="P",
        help="the PD test: the yearly PD must also be above this level, up to which a loan counts as low risk "
        "(default: 0)",
    )
    group.add_argument(
        "--stage-2-days",
        type=float,
        metavar="N",
        help="a loan more than this many days past due is in at least stage 2 (default: 30)",
    )
    group.add_argument(
        "--stage-3-days",
        type=float,
        metavar="N",
        help="a loan more than this many days past due is in stage 3 (default: 90)",
    )
    group.add_argument(
        "--staging-by-scenario",
        action="store_true",
        default=None,
        help="stage the loans separately in each scenario, by its own PDs (default: one stage for each loan, "
        "from the scenarios' weighted PDs)",
    )


def add_commands(commands: options.Commands) -> None:
    examples = """
  ctmc-fast ecl yearly.csv loans.csv --forecasts forecasts.csv --as-of 2025-12-31
  ctmc-fast ecl roll-rates.csv loans.csv --matrix-horizon 1m --method powers --by sector
  ctmc-fast ecl fit.json loans.csv --forecasts economy.csv --staging --by-period
  ctmc-fast ecl loans-with-pds.csv --save positions.csv"""
    parser = options.add_command(
        commands,
        "ecl",
        ecl,
        examples,
        files="[MATRIX] PORTFOLIO",
        tables="ecl by_scenario by_stage by_stage_reason by_period by_<column> movement",
    )
    parser.add_argument(
        "matrix",
        metavar="MATRIX",
        nargs="?",
        help="a file with transition matrices for one or more periods, or a fit, cycle or regression from "
        "--save; leave it out if the portfolio has PDs",
    )
    parser.add_argument("portfolio", metavar="PORTFOLIO", help="a file with one loan in each row, with its maturity")
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--forecasts",
        metavar="FILE",
        help="a table of forecasts by scenario and period: of economic series, or of the credit cycle's factor "
        "z, which is standard normal and negative in bad times",
    )
    group.add_argument(
        "--weights",
        type=options.named_numbers,
        metavar="NAME=X,...",
        help="each scenario's probability, as in base=0.6,slump=0.4; they must sum to 1 (default: the weights in "
        "the --forecasts file)",
    )
    segments.add_flags(group)
    add_drivers(group)
    group.add_argument(
        "--persistence",
        type=float,
        metavar="X",
        help="how slowly z returns to the long run after the forecast ends: its autocorrelation from one period "
        "to the next (default: 0)",
    )
    group.add_argument(
        "--correlation",
        type=options.share,
        metavar="X",
        help="with --forecasts, the cycle's asset correlation, which sets how far z moves the matrix (default: "
        "estimated from the periods in MATRIX)",
    )
    group.add_argument(
        "--payments-every",
        type=options.years,
        metavar="T",
        help="the time between a loan's payments, in years or with a unit, as in 3m (default: 1m)",
    )
    group.add_argument(
        "--clocks",
        type=options.named_numbers,
        metavar="NAME=X,...",
        help="for a saved regression, the covariates that grow with time and their growth in a year, as in "
        "age=12 for an age in months (default: as in the records that were fitted)",
    )
    group.add_argument(
        "--curves",
        type=options.named_files,
        metavar="COLUMN=T,...",
        help="take cumulative PDs from these columns of the portfolio, in place of MATRIX; give each its "
        "horizon, as in pd1=1y,pd5=5y",
    )
    group.add_argument(
        "--scenario-lgd",
        type=options.named_files,
        metavar="NAME=X,...",
        help="the LGD in each named scenario, as a number or a column of the portfolio (default: the portfolio's LGD)",
    )
    group.add_argument(
        "--accrue",
        action="store_true",
        default=None,
        help="a default also loses the interest of the period in which it happens",
    )
    group.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="run on the Dask cluster whose scheduler has this address (default: run on this machine)",
    )
    _add_staging(parser)
    group = parser.add_argument_group("results")
    group.add_argument(
        "--by-period",
        action="store_true",
        help="also give the expected balances, defaults and losses in each future period",
    )
    group.add_argument(
        "--opening",
        metavar="FILE",
        help="the JSON file that ecl --save wrote at an earlier date; reports the movement in the allowance "
        "since then, and needs --key",
    )
    group.add_argument(
        "--key", metavar="COLUMN", help="with --opening, the column that identifies a loan at both dates"
    )
    group.add_argument(
        "--by",
        nargs="+",
        metavar="COLUMN",
        help="also give totals by each of these: position, obligor, rating or any column of the portfolio",
    )
    group.add_argument(
        "--estimation-risk",
        type=options.whole,
        metavar="N",
        help="show the uncertainty from estimating the model, as an interval for the ECL from N draws of its "
        "parameters",
    )
    group.add_argument(
        "--level", type=options.share, metavar="P", help="the level of the --estimation-risk interval (default: 0.95)"
    )
    options.add_output(
        parser,
        saved="each loan's ECL",
        plotted="the PDs by scenario, or the book's run-off if each loan has its own PDs,",
        as_csv="a table with a row for each loan",
    )
    positions.add_flags(parser, loan_terms=True)
    group = parser.add_argument_group("reading the forecasts", options.FOUND_IN_THE_FILE)
    columns = {
        "z": "the cycle's factor z",
        "scenario": "the scenarios' names",
        "time": "the periods",
        "weight": "the scenarios' probabilities",
    }
    for name, meaning in columns.items():
        group.add_argument(f"--forecasts-{name}", metavar="COLUMN", help=f"the column that holds {meaning}")
    group.add_argument(
        "--forecasts-time-unit",
        metavar="UNIT",
        help="the length of periods that are only numbered: years, quarters or months (default: the cycle's own "
        "period, or else years)",
    )
    options.add_spelling(group, "forecasts-", "the --forecasts file")
    add_estimator(parser, "em")
    options.add_matrix(parser)
