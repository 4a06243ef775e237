"""The table of flags, in *sections*, from which `commands.py` makes up each command.

An entry has the flag as a user writes it, and its help, in which a command fills any {gap}. The *placeholder* after the
flag says how its value is parsed, as `values.py` lists, and a + after that allows several. A flag that is not given is
None, so that the library's default applies.

A flag that is given must have an effect. `NEEDS` has those that mean nothing without another. A section that serves
only some runs says which under `ONLY_FOR`, and any of its flags that a run does not take is refused.
"""

from typing import NamedTuple

from ..data.weighing import KINDS, WITHDRAWALS
from ..estimators.mcmc.fit import SAMPLERS
from ..io.layouts.loading import KINDS as FILE_KINDS
from ..portfolio.fields import FIELDS, fields_from
from ..provisions.staging import MEASURES
from ..risk.contributions import SPLIT_MEASURES
from ..risk.engines import ENGINES

Section = dict[str, str]
ONLY_FOR = "only for"


class Flag(NamedTuple):
    spellings: list[str]
    is_switch: bool  # It has a --no- form too.
    placeholder: str
    help: str

    @property
    def name(self) -> str:
        return self.spellings[0].lstrip("-").replace("-", "_")


def flags_in(section: Section) -> list[Flag]:
    flags = []
    for entry, text in section.items():
        written, _, placeholder = entry.partition(" ")
        if entry != ONLY_FOR:
            flags.append(Flag(written.replace("[no-]", "").split("/"), "[no-]" in written, placeholder, text))
    return flags


def spelt(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _spelling(prefix: str, file: str) -> Section:
    return {
        f"--{prefix}sheet NAME": f"the sheet to read, if {file} is a workbook",
        f"--{prefix}separator C": f"what separates the columns of {file}: a character, or the word tab or space",
        f"--{prefix}decimal C": f"the decimal mark in {file}: a point (.) or a comma (,)",
        f"--{prefix}encoding NAME": f"the text encoding of {file}, such as utf-8 or cp1250",
    }


def _fields(*sources: str, placeholder: str, opening: str = "") -> Section:
    return {f"{spelt(name)} {placeholder}": opening + field.help for name, field in fields_from(*sources).items()}


LAYOUT = {
    ONLY_FOR: "files that are tables, and of a kind that it has a table for",
    "--layout FILE": "a TOML file that says what the cells of the input files mean, with a table for each kind of "
    "input; the command layout prints one to start from",
}
DETECTION = {
    f"--kind {{{','.join(FILE_KINDS)}}}": "what FILE holds; it must be given",
    "--layout FILE": "a TOML file with what you know already; the rest is detected",
    "--output/-o FILE": "write the layout to this file instead of printing it",
}

# Reading a matrix or rating records.

STATES = {
    ONLY_FOR: "a table, and not a saved file",
    "--states BEST,...,WORST": "the rating states, in order from best to worst",
    "--default STATE|none": "the state that means default, or none if there is no such state",
}
RATINGS_FILE = {
    ONLY_FOR: "a table of moves or records, and not a saved file or a generator",
    "--withdrawn A,B,...": "the ratings that mean withdrawn, besides usual names such as NR and WR",
    **_spelling("", "the file"),
}
MATRIX = {
    ONLY_FOR: "a table of moves, and not a saved file, a generator or rating records",
    "--matrix-horizon T": "the time that one matrix covers, in years or with a unit, as in 3m (default: what the file "
    "states, or else 1 year)",
    f"--kind {{{','.join(KINDS)}}}": "what the numbers are: counts of obligors, shares that sum to 1 in each row, "
    "percentages, or balances of money",
    "--obligors X[,X...]": "for a matrix of shares, the number of obligors behind each row: one number for all, or one "
    "for each state; intervals and MCMC need it",
    f"--withdrawals {{{','.join(WITHDRAWALS)}}}": "what to do with withdrawn ratings, such as a column NR: drop them, "
    "censor them as a competing exit, count them as a stay in the grade or as a default, or keep them as a state "
    "(default: drop)",
    "--table N|all": "which table to read if the file has several, counting from 1; or all, to read each as one period",
    "--[no-]transpose": "whether the starting states are the columns, instead of the rows",
    "--blanks-are-zero": "read empty cells as zero (default: only if the rows still sum to 1 or 100)",
    "--origin COLUMN|none": "in a long table, the column of starting states",
    "--destination COLUMN|none": "in a long table, the column of end states",
    "--count COLUMN|none": "in a long table, the column of counts, or none if each row is one move",
    "--period COLUMN|none": "in a long table, the column of periods, or none to pool the periods",
}
RECORDS = {
    ONLY_FOR: "a table of rating records, and not a saved file or a matrix (see --cohorts)",
    "--obligor COLUMN": "the column that holds each record's obligor",
    "--time COLUMN": "the column that holds each record's time",
    "--rating COLUMN": "the column that holds each record's rating",
    "--until COLUMN|none": "the column that holds the time at which each rating ends, or none to ignore such a column",
    "--series COLUMN|none": "a column, such as the agency, that splits an obligor's records into separate histories; "
    "or none to merge them",
    "--[no-]panel": "whether every obligor has a record in each period, so that one whose records stop has left the "
    "sample; otherwise its last rating holds on",
    "--[no-]dayfirst": "whether the day comes before the month in dates such as 01/02/2020",
    "--date-format FORMAT": "the format of the dates in strptime codes, such as %d.%m.%Y",
    "--time-unit UNIT": "the unit of times that are plain numbers: years, quarters, months or days",
    "--same-day RULE": "which of an obligor's ratings on the same day counts: worst, best, first or last (default: "
    "worst)",
    "--cures RULE": "what to do with a rating that follows a default: new starts a new history, keep counts a move out "
    "of default, and drop ignores it and all later ones (default: new)",
}

# Counting the moves in records.

WINDOW = {
    ONLY_FOR: "rating records that go into cohorts or the duration estimator",
    "--start TIME": "the start of the observation window, as a date such as 2020-12-31 or a number of years (default: "
    "the first record)",
    "--end TIME": "the end of the observation window (default: the last record){with_exact_default}",
}
COHORTS = {
    ONLY_FOR: "an estimator that takes a matrix, and not with snapshots, duration, a regression or momentum",
    "--cohorts T": "{cohorts} of this length, in years or with a unit, as in 3m{about_cohorts}",
}
SNAPSHOTS = {
    ONLY_FOR: "records that are reviews, and not with the duration estimator or --exact-times",
    "--snapshots": "treat each record as a review: the rating was seen at that time, and may have changed unseen "
    "between reviews",
    "--exact-default": "like --snapshots, but defaults and withdrawals carry their true dates; give --end too, or PDs "
    "are overstated",
}
DURATION = {
    ONLY_FOR: "the duration estimator",
    "--until-last-record": "for the duration estimator, end each obligor's time at risk at its own last record, "
    "instead of at the end of the window",
}
REGRESSION = {
    ONLY_FOR: "a regression, which --covariates, --step or --changes asks for, and not with --momentum",
    "--covariates A,B,...": "estimate how these columns change the rate of each move, as hazard ratios; records are "
    "treated as snapshots unless --exact-times is given",
    "--step T": "for a panel with this time between records, such as 1m, fit a multinomial logit to the moves over one "
    "step, which gives odds ratios",
    "--splines NAME=X,...": "give these covariates a smooth, non-linear effect: a cubic spline with X degrees of "
    "freedom, as in age=5",
    "--exact-times": "treat each record as a change of rating at exactly its time, instead of as a snapshot",
    "--categorical A,B,...": "the covariates whose numbers are labels, such as sector codes",
    "--shared {direction}": "give each covariate one effect on all moves up, one on all moves down and one on exits "
    "(default: an effect on each move)",
    "--changes TIME+": "the times, as dates or numbers of years, at which every rate may change to a new level",
}

# Estimating a generator.

_METHODS = (
    "em (expectation-maximisation, EM, which finds the maximum likelihood); smooth (for thin data, with PDs "
    "that are positive and rise with the grade); da, wa or qog (diagonal adjustment, weighted adjustment or "
    "quasi-optimisation of the generator, which repair the matrix logarithm); mcmc (the posterior mean, by "
    "Markov chain Monte Carlo, MCMC); bs05 or bs09 (mcmc with the rejection or the metropolis sampler); mode "
    "(each rate's posterior mode, which is 0 for rare moves); log-mode (the mode of each rate's logarithm, which "
    "lies near the mean, as in Smith and dos Reis)"
)
METHOD = {
    ONLY_FOR: "estimating one chain from data, and not with a saved model, a generator, a cycle, a regression, "
    "momentum or a portfolio's own PDs",
    "--method NAME": f"the estimator: {_METHODS}; {{duration}}or powers (no generator, only powers of the matrix) "
    "(default: {method})",
}
CALIBRATE = {
    ONLY_FOR: "one generator, and not with powers, --estimation-risk, a cycle, a regression, momentum or a "
    "portfolio's own PDs",
    "--calibrate FILE": "a table of observed cumulative default rates by grade and horizon; the fitted rates are "
    "adjusted over time so that the PDs follow it",
}
DEFAULT_RATES = {
    "--calibrate-time-unit UNIT": "the unit of that table's horizons: years, quarters, months or days (default: what "
    "the file states, or else years)",
    "--[no-]calibrate-percent": "whether that table's rates are percentages (default: yes if the file says so, or if "
    "any is above 1)",
    **_spelling("calibrate-", "the --calibrate file"),
}
ALLOWED = {
    ONLY_FOR: "a new fit by EM, MCMC or regression",
    "--allowed FILE": "for EM and MCMC, a matrix labelled by state, with 0 where a direct move is forbidden (default: "
    "every move is allowed)",
}
EM = {
    ONLY_FOR: "a new fit by EM",
    "--restarts N": "for EM, the number of extra fits from random starting points; the best fit is kept (default: 0)",
    "--tolerance X": "for EM, stop when a further step would change no rate by more than this share of its size "
    "(default: 1e-9)",
    "--max-iterations N": "for EM, stop with a warning after this many iterations (default: 10000)",
    "--[no-]accelerate": "for EM, whether to speed up convergence; --no-accelerate takes plain EM steps (default: on)",
}
SMOOTH = {
    ONLY_FOR: "a new fit by the smooth method",
    "--strength X": "for the smooth method, how hard each rate is pulled towards a log-linear model of all the rates, "
    "as the number of observed moves that the model is worth; 0 only keeps the PDs in order (default: chosen from the "
    "data)",
}
MCMC = {
    ONLY_FOR: "a new fit by MCMC",
    f"--sampler {{{','.join(SAMPLERS)}}}": "for MCMC, how the unseen paths between two ratings are drawn (default: "
    "uniformization)",
    "--draws N": "for MCMC, the number of draws to keep from each chain (default: 2700)",
    "--burn-in N": "for MCMC, the number of draws to discard at the start of each chain (default: 300)",
    "--chains N": "for MCMC, the number of independent chains to run (default: 4)",
    "--prior-shape X[,X...]": "for MCMC, the shape of each rate's gamma prior, which acts as a number of moves already "
    "seen: one number, or one for each starting state (default: 1 if --prior-rate is given; with neither flag, a weak "
    "prior centred on a smooth model of the data)",
    "--prior-rate X[,X...]": "for MCMC, the rate of that gamma prior, which acts as the years in which those moves "
    "were seen: one number, or one for each starting state (default: 5 if --prior-shape is given)",
}
RUNNING = {
    "--seed N": "a whole number that seeds the random numbers, so that a run can be repeated exactly (default: new "
    "random numbers in each run)",
    "--workers N": "the number of threads to use (default: one for each core)",
}

# Reports on a model.

HORIZONS = {
    "--horizons HORIZON+": "the horizons of the PDs, in years or with a unit (d, w, m, q or y), as in 10d 3m 5 "
    "(default: {horizons})",
}
MATRICES = {
    ONLY_FOR: "one chain, and not a regression",
    "--matrices": "also give the whole transition matrix at each horizon",
}
INTERVALS = {
    ONLY_FOR: "a fit, and not a saved chain, which has no data from which to find intervals",
    "--intervals": "also give the generator's standard errors, and intervals for its rates and the PDs; needs a fit by "
    "EM, MCMC or the duration estimator",
    "--level P": "the confidence level of the intervals; giving it turns on --intervals (default: 0.95)",
}
EM_RESULTS = {
    ONLY_FOR: "a fit by EM, and not a regression or momentum",
    "--interval-method {profile,delta}": "how to find the intervals of an EM fit's PDs: profile likelihood, or the "
    "delta method, which is faster but far too narrow for a grade with few defaults (default: profile)",
    "--diagnose": "check the data and an EM fit, and report the findings in words",
}
HISTORY_RESULTS = {
    "--observed": "also give the cumulative default rates seen in yearly cohorts, with intervals and with no model",
    "--momentum": "estimate rating momentum: how a recent downgrade changes the rates and the PDs, and for how long",
}
COMPARISON = {
    "--methods METHOD+": f"the estimators to run, from: {_METHODS} (default: em da wa qog, and also bs05 bs09 mode if "
    "the matrix has counts or --obligors is given)",
    "--generators": "also give each estimator's generator",
}
LEVEL = {"--level P": "the confidence level of the intervals (default: 0.95)"}
BACKTEST = {
    "--portfolio FILE": "test only this book's obligors, for one period from --start; MODEL may then hold each loan's "
    "own curve",
    "--start TIME": "the date of the first cohort and of the portfolio, such as 2020-12-31; or the time in years, if "
    "the records have no dates (default: the first record)",
    "--cells": "also give a table with the test of each grade in each period",
}
OUTPUT = {
    "--json": "give the report as JSON, at full precision",
    "--csv": "give the report as CSV, with one line for each figure; with --only, as that table in its own rows and "
    "columns",
    "--only TABLE": "report only this table, which must be one that the run produces: {tables}",
    "--output/-o FILE": "write the report to this file instead of printing it; a name ending in .json or .csv chooses "
    "that format",
}
SAVE_AND_PLOT = {
    "--save FILE": "save {saved} to this file as JSON; {as_csv}",
    "--plot FILE": "draw {plotted} in this file, whose name must end in .png, .svg or .pdf",
}

# Reading a portfolio.

_A_BOOKS_TABLE = "a portfolio in a table, and not a saved one"
PORTFOLIO = {
    ONLY_FOR: _A_BOOKS_TABLE,
    **_fields("column", placeholder="COLUMN|none", opening="the column of "),
    "--reporting-date COLUMN|none": "the column of reporting dates; if it has several, only the rows of --as-of are "
    "read",
    "--lgd VALUE": FIELDS["lgd"].help,
    "--recovery VALUE": "the recovery rate, which is 1 minus the LGD",
    **_fields("column or value", "term", "optional term", placeholder="VALUE"),
    "--[no-]dayfirst": "whether the day comes before the month in dates such as 01/02/2030",
    "--percent A,B,...": "the columns that hold percentages without saying so",
    **_spelling("portfolio-", "PORTFOLIO"),
}
AS_OF = {"--as-of DATE": "the reporting date, such as 2025-12-31, from which the time to any other date is measured"}
VALUES = {
    ONLY_FOR: _A_BOOKS_TABLE,
    "--values A,B,...": "the columns of each position's value in each end state, which then set its losses from "
    "migration and default (default: those named like value_AAA to value_D)",
}
LOADINGS = {
    ONLY_FOR: "a portfolio in a table, whose loadings come either from its columns or from a file",
    "--loading-columns A,B,...": "the columns of each position's loadings on the factors (default: those named "
    "loading_...)",
    "--loadings FILE": "a table of each sector's loadings on the systematic factors",
}

# A portfolio's model.

SEGMENTS = {
    "--segment COLUMN": "the column of the portfolio that splits it into segments, each with its own matrix from "
    "--matrices",
    "--matrices VALUE=FILE,...": "the matrix or saved fit for each value of the --segment column, in place of MATRIX",
}
CURVES = {
    "--curves COLUMN=T,...": "take cumulative PDs from these columns of the portfolio, in place of MATRIX; give each "
    "its horizon, as in pd1=1y,pd5=5y",
}
CLOCKS = {
    ONLY_FOR: "a saved regression",
    "--clocks NAME=X,...": "for a saved regression, the covariates that grow with time and their growth in a year, as "
    "in age=12 for an age in months (default: as in the records that were fitted)",
}
ESTIMATION_RISK = {
    "--estimation-risk N": "show the uncertainty from estimating the model, as intervals from N draws of it; a "
    "generator's figures are then those of the mean of its MCMC posterior",
}
SCHEDULER = {
    "--scheduler ADDRESS": "run on the Dask cluster whose scheduler has this address (default: run on this machine)",
}

# Simulating.

YIELDS = {
    ONLY_FOR: "losses from migration, and not with --mode default",
    "--yields FILE": "a table with a yield for each rating, which with the durations values a change of rating; or "
    "with a curve of zero rates for each, by tenor, on which coupons and maturities are valued; with "
    "--segment, it may be one file for each segment, as VALUE=FILE,VALUE=FILE",
}
ASSET_CORRELATION = {
    ONLY_FOR: "a portfolio with no loadings of its own",
    "--correlation X|NAME": "the asset correlation, for a portfolio with no loadings: a number; basel, for the Basel "
    "IRB formula for corporates; or basel-as-loading, which takes that formula as the factor loading, to reproduce "
    "Smith and dos Reis (default: basel)",
}
LOSS_MODEL = {
    "--rollover": "renew whatever matures or is repaid, so that every position stays whole up to the horizon",
    "--given NAME=X,...": "a stress test: fix these factors at values in standard deviations, as in oil=-3; name a "
    "factor, or number it from 0",
    "--liquidity-horizon T|COLUMN": "how often positions are reset to their starting rating: a time in years or with a "
    "unit, as in 3m, or the name of a column (default: the portfolio's liquidity horizons if it has them, or else "
    "{resets})",
    "--factor-correlation FILE": "the factors' correlation matrix, labelled with their names (default: independent "
    "factors)",
    "--copula {gaussian,t}": "the copula that links obligors; t, Student's t, adds tail dependence and needs "
    "--degrees-of-freedom (default: gaussian)",
    "--degrees-of-freedom X": "the degrees of freedom of the t copula; fewer give more tail dependence",
    "--pd-floor P": "raise any lower one-year PD to this, such as 0.0003 (default: no floor)",
    "--lgd-correlation P": "how far a random LGD (see --lgd-std) rises in bad times: the share of its latent variance, "
    "from 0 to 1, that comes from the systematic factors (default: 0)",
}
SAMPLING = {
    f"--engine {{{','.join(ENGINES)}}}": "integrate draws only the factors, and always runs to a precision, by default "
    "0.0025; simulate draws every obligor in every scenario; auto integrates a run to a precision, unless simulating "
    "would be sooner or is needed (default: auto)",
    "--precision P": "go on until each VaR and ES has this relative standard error, such as 0.01 for 1% (default: "
    "{precision})",
    "--scenarios N": "the number of scenarios to simulate (default: {scenarios}); with --precision, the most "
    "scenarios, or paths of the factors, to draw (default: 5000000)",
    "--[no-]importance-sampling": "whether a simulation draws large losses more often and reweights them, to measure "
    "the tail with fewer scenarios; --no-importance-sampling always simulates (default: {importance_sampling})",
}
LOSS_MEASURES = {
    "--mode {default,migration}": "the losses to count: from default alone, or from rating migration as well (default: "
    "migration if --yields is given, or else default)",
    "--horizon T": "the time over which losses build up, in years or with a unit, as in 3m (default: 1 year)",
    "--step T": "draw new factors after each such time, and carry each obligor's rating forward (default: one draw for "
    "the whole horizon)",
    "--var P+": "one or more confidence levels for VaR (default: 0.999)",
    "--es P+": "one or more confidence levels for ES (default: 0.975)",
    "--tail-probability X+": "also give the probability of losing more than each of these amounts, in the units of the "
    "exposures",
}
PARTS = {
    "--contributions BY": "split ES, or another --measure, into parts that add up to it: by position, obligor, rating "
    "or any column of the portfolio",
    f"--measure {{{','.join(SPLIT_MEASURES)}}}": "the measure that --contributions splits; capital is VaR less the "
    "expected loss (default: es)",
    "--incremental FILE": "a file of trades, read with the same flags as PORTFOLIO; reports how much they would add to "
    "each VaR and ES",
    "--incremental-by BY": "report what each group of those trades would add by itself: by position, obligor, rating "
    "or any column (default: all the trades together)",
    "--parts-precision P": "go on until the largest contributions, and what the trades add, have this relative "
    "standard error, such as 0.01",
    "--tail-factors": "also give each systematic factor's mean in the outcomes beyond VaR, as a reverse stress test",
}

# The cycle and provisions.

DRIVERS = {
    ONLY_FOR: "a cycle that is estimated from several periods",
    "--drivers FILE": "a table with the history of economic series, such as unemployment, on which the cycle's factor "
    "z depends linearly",
    "--driver-columns A,B,...": "the series in the --drivers file to use (default: all)",
}
FORECASTS = {
    "--forecasts FILE...": "a table of forecasts by scenario and period: of economic series, or of the credit cycle's "
    "factor z, which is standard normal and negative in bad times; repeat the flag for each further file",
    "--revert NAME=X,...": "after its forecast ends, take each of these series to this long-run level in a straight "
    "line, as in unemployment=5",
    "--revert-over T": "the time that --revert takes, in years or with a unit",
}
INDEXED = {
    ONLY_FOR: "a saved regression",
    "--indexed NAME=SERIES,...": "let these ratios move with each loan's scheduled balance, and inversely with a "
    "series of the forecasts, as in ltv=prices",
}
WEIGHTS = {
    ONLY_FOR: "a model with scenarios, such as those of --forecasts",
    "--weights NAME=X,...": "each scenario's probability, as in base=0.6,slump=0.4; they must sum to 1 (default: the "
    "weights in the --forecasts file)",
}
CYCLE = {
    ONLY_FOR: "the credit cycle, and not a regression",
    "--persistence X": "how slowly z returns to the long run after the forecast ends: its autocorrelation from one "
    "period to the next (default: 0)",
}
FACTOR_COLUMN = {
    ONLY_FOR: "the credit cycle with forecasts in a table, and not a regression or saved forecasts",
    "--forecasts-z COLUMN": "the column that holds the cycle's factor z",
}
CYCLE_CORRELATION = {
    ONLY_FOR: "making a cycle of a matrix or a fit, and not a saved cycle or a regression",
    "--correlation P": "with --forecasts, the cycle's asset correlation, which sets how far z moves the matrix "
    "(default: estimated from the periods in MATRIX)",
}
FORECASTS_FILE = {
    ONLY_FOR: "forecasts in a table, and not saved ones",
    "--forecasts-scenario COLUMN": "the column that holds the scenarios' names",
    "--forecasts-time COLUMN": "the column that holds the periods",
    "--forecasts-weight COLUMN": "the column that holds the scenarios' probabilities",
    "--forecasts-time-unit UNIT": "the length of periods that are only numbered: years, quarters or months (default: "
    "the cycle's own period, or else years)",
    **_spelling("forecasts-", "the --forecasts file"),
}
LOANS = {
    "--payments-every T": "the time between a loan's payments, in years or with a unit, as in 3m (default: 1m)",
    "--scenario-lgd NAME=VALUE,...": "the LGD in each named scenario, as a number or a column of the portfolio "
    "(default: the portfolio's LGD)",
    "--lgd-curve NAME:X=P,...": "take the LGD from a covariate at the date of default, by straight lines through these "
    "points, as in ltv:60=0.2,100=0.5",
    "--accrue": "a default also loses the interest of the period in which it happens",
}
STAGING = {
    "--staging": "work out each loan's stage from the rise in its PD since it was made and from its days past due",
    "--staging-ratio X": "the PD test: the yearly PD must be more than this many times the loan's original PD "
    "(default: 3)",
    "--staging-increase P": "the PD test: the yearly PD must also exceed the original PD by more than this, such as "
    "0.005 (default: 0)",
    "--staging-low-risk P": "the PD test: the yearly PD must also be above this level, up to which a loan counts as "
    "low risk (default: 0)",
    f"--staging-measure {{{','.join(MEASURES)}}}": "the PD test: average the yearly PD over the next year, or over the "
    "loan's remaining life (default: lifetime)",
    "--stage-2-days X": "a loan more than this many days past due is in at least stage 2 (default: 30)",
    "--stage-3-days X": "a loan more than this many days past due is in stage 3 (default: 90)",
    "--staging-by-scenario": "stage the loans separately in each scenario, by its own PDs (default: one stage for each "
    "loan, from the scenarios' weighted PDs)",
}
ORIGINATION = {
    "--origination FILE": "the matrix or saved model as it stood when the loans were made, which gives their original "
    "PDs; the portfolio needs their ages and original ratings",
}
ORIGINAL_COVARIATES = {
    ONLY_FOR: "an --origination that is a saved regression",
    "--original-covariates NAME=VALUE,...": "the covariates as they were expected at origination, each as a column or "
    "a number, as in ltv=first_ltv,unemployment=5; clocks are set back by the age, and any that never changed in the "
    "records keep today's value",
}
PROVISION_RESULTS = {
    "--by-period": "also give the expected balances, defaults and losses in each future period",
    "--opening FILE": "the JSON file that ecl --save wrote at an earlier date; reports the movement in the allowance "
    "since then, and needs --key",
    "--key COLUMN": "with --opening, the column that identifies a loan at both dates",
    "--through CAUSE=FILE,...": "with --opening, split the remeasurement by these saved provisions of the closing "
    "book, each with one more thing brought up to date",
    "--by COLUMN+": "also give totals by each of these: position, obligor, rating or any column of the portfolio",
}

SWITCHES = {flag.name for flag in flags_in(MATRIX | RECORDS | DEFAULT_RATES | EM | SAMPLING) if flag.is_switch}
# Each flag on the right needs one of those on the left, in any command that has them.
NEEDS = {
    ("matrix", "matrices"): ["yields", "forecasts", "estimation_risk"],
    ("calibrate",): [flag.name for flag in flags_in(DEFAULT_RATES)],
    ("estimation_risk",): ["level"],
    ("contributions",): ["measure"],
    ("incremental",): ["incremental_by"],
    ("contributions", "incremental"): ["parts_precision"],
    ("drivers",): ["driver_columns"],
    ("forecasts",): [
        *(flag.name for flag in flags_in(DRIVERS | CYCLE | CYCLE_CORRELATION | FACTOR_COLUMN | FORECASTS_FILE)),
        "revert",
        "indexed",
    ],
    ("revert",): ["revert_over"],
    ("revert_over",): ["revert"],
    ("origination",): ["original_covariates"],
    ("segment",): ["matrices"],
    ("matrices",): ["segment"],
    ("opening",): ["key", "through"],
    ("key",): ["opening"],
}
