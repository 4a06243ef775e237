"""The commands: each one's function, files, sections of flags, tables and examples."""

from collections.abc import Callable
from typing import NamedTuple

from . import flags as f
from .backtest import backtest
from .cycle import cycle
from .fitting import compare, fit
from .given import Given
from .histories import histories
from .layouts import layout
from .provisions import ecl
from .report import Report
from .risk import losses, risk
from .warm_up import warm_up


class Command(NamedTuple):
    """The first line of the docstring of `run` goes in the list of commands, and the rest is the description."""

    run: Callable[[Given], Report]
    examples: str
    files: dict[str, str] = {}  # With their help. One in brackets may be left out.
    groups: dict[str, list[f.Section]] = {}  # Of the help, by title. Any description follows the title after a colon.
    tables: str = ""  # Those that it can give, where a <word> stands for any text.
    gaps: dict[str, str] = {}  # In its flags' help. Any other is left empty.

    @property
    def sections(self) -> list[f.Section]:
        return [section for group in self.groups.values() for section in group]


_FOUND = "Where no default is stated, these are worked out from the file."
_MATRIX = {
    f"reading the matrix: {_FOUND} A long table has one row for each pair of states, or for each move, in place of a "
    "grid.": [f.MATRIX, f.STATES, f.RATINGS_FILE]
}
_PORTFOLIO = (
    "reading the portfolio: Columns with usual names, and the file's format, are found without these flags. A VALUE is "
    "the name of a column, or one value for every position. Give none to ignore a column other than the exposure."
)
_TUNING = [f.ALLOWED, f.EM, f.SMOOTH, f.MCMC, f.RUNNING]
_ESTIMATOR = {"estimating the generator": [f.METHOD, f.CALIBRATE, f.DEFAULT_RATES, *_TUNING]}
_LAYOUT = {"reading any file": [f.LAYOUT]}
_OUTPUT = {"output": [f.OUTPUT, f.SAVE_AND_PLOT], **_LAYOUT}
_ONLY_AS_CSV = "a name ending in .csv gets only "

_FIT_RESULTS = [f.HORIZONS, f.MATRICES, f.INTERVALS, f.EM_RESULTS]
_FIT_TABLES = (
    "generator first_step misses default_probability transition_matrix_<horizon> standard_errors generator_low "
    "generator_high default_probability_low default_probability_high momentum default_probability_calm "
    "default_probability_downgraded"
)
_FIT_GAPS = {
    "saved": "the fit, for later commands,",
    "as_csv": f"{_ONLY_AS_CSV}the fit's main table, as a rule the generator",
    "plotted": "the fit (as a rule, its generator and PD curves)",
}

_SIMULATION_FILES = {
    "[MATRIX]": "a file with a transition matrix, a labelled generator, or a fit or regression from --save; leave it "
    "out if the portfolio has PDs",
    "PORTFOLIO": "a file with one position in each row",
}
_SIMULATION = {
    **_OUTPUT,
    "the model": [f.YIELDS, f.SEGMENTS, f.CURVES, f.CLOCKS, f.ASSET_CORRELATION, f.LOSS_MODEL],
    "the engine and its precision": [f.SAMPLING, f.SCHEDULER],
    _PORTFOLIO: [f.PORTFOLIO, f.AS_OF, f.VALUES, f.LOADINGS],
    **_ESTIMATOR,
    **_MATRIX,
}
_SIMULATION_GAPS = {"method": "em", "plotted": "the loss distribution, with and without any --given stress,"}

COMMANDS = {
    "fit": Command(
        fit,
        examples="""
  ctmc-fast fit matrix.csv
  ctmc-fast fit matrix.csv --horizons 3m 1 10 --intervals --diagnose
  ctmc-fast fit notches.csv --method smooth --plot fit.png
  ctmc-fast fit shares.xlsx --obligors 250 --method mcmc --seed 1 --save fit.json
  ctmc-fast fit matrix.csv --csv --only generator""",
        files={
            "MATRIX": "a file with a transition matrix of counts, shares or percentages, a labelled generator or a fit "
            "from --save; or - for standard input"
        },
        groups={"results": _FIT_RESULTS, **_OUTPUT, **_ESTIMATOR, **_MATRIX},
        tables=_FIT_TABLES,
        gaps=_FIT_GAPS | {"method": "em", "horizons": "10d,3m,1,5,30; 1,5,10 for a saved momentum model"},
    ),
    "compare": Command(
        compare,
        examples="""
  ctmc-fast compare matrix.csv --seed 1
  ctmc-fast compare matrix.csv --methods em qog wa --horizons 3m 1 --generators""",
        files={"MATRIX": "a file with a transition matrix of counts, shares or percentages; or - for standard input"},
        groups={
            "results": [f.COMPARISON, f.HORIZONS],
            "output": [f.OUTPUT],
            **_LAYOUT,
            "the estimators": _TUNING,
            **_MATRIX,
        },
        tables="fits default_probability_<horizon> generator_<method>",
        gaps={"horizons": "1"},
    ),
    "histories": Command(
        histories,
        examples="""
  ctmc-fast histories ratings.csv --intervals
  ctmc-fast histories ratings.csv --cohorts 3m --dayfirst
  ctmc-fast histories ratings.csv --momentum --plot momentum.png
  ctmc-fast histories reviews.csv --snapshots --save fit.json
  ctmc-fast histories panel.csv --covariates ltv,region --plot effects.png
  ctmc-fast histories panel.csv --covariates score,age,unemployment --splines age=5 --step 1m --save fit.json
  ctmc-fast histories reviews.csv --exact-default --end 2024-12-31""",
        files={
            "RECORDS": "a file with one rating record in each row, or with a row for each obligor and a column for "
            "each date; or - for standard input"
        },
        groups={
            "results": [*_FIT_RESULTS, f.HISTORY_RESULTS],
            **_OUTPUT,
            "counting the moves: By default, each change of rating happens at exactly its recorded time.": [
                f.COHORTS,
                f.SNAPSHOTS,
                f.WINDOW,
                f.DURATION,
            ],
            "regression on covariates": [f.REGRESSION],
            f"reading the records: {_FOUND}": [f.RECORDS, f.STATES, f.RATINGS_FILE],
            **_ESTIMATOR,
        },
        tables=f"{_FIT_TABLES} hazard_ratios step_matrix observed_default_rate observed_default_rate_low "
        "observed_default_rate_high",
        gaps={
            **_FIT_GAPS,
            "method": "duration, or em with --cohorts, --snapshots or --exact-default",
            "duration": "duration (each move's count over the time at risk); ",
            "horizons": "10d,3m,1,5,30; 1,5,10 with --momentum; 1 for a regression; 1,2,3,5,10 for --observed",
            "cohorts": "count moves between the start and end of periods",
            "about_cohorts": "; an obligor withdrawn during a period is dropped from it, which overstates PDs",
            "with_exact_default": "; with --exact-default, the time up to which defaults were recorded, which has no "
            "default",
        },
    ),
    "risk": Command(
        risk,
        examples="""
  ctmc-fast risk matrix.csv book.csv --yields yields.csv --seed 1
  ctmc-fast risk fit.json book.csv --contributions rating --plot losses.png
  ctmc-fast risk fit.json book.csv --precision 0.001 --incremental trades.csv
  ctmc-fast risk matrix.csv book.csv --estimation-risk 200 --scenarios 1e5
  ctmc-fast risk book.csv --segment kind --matrices firm=firms.csv,state=sovereigns.csv
  ctmc-fast risk book-with-pds.csv --pd-floor 0.0003""",
        files=_SIMULATION_FILES,
        groups={"results": [f.ESTIMATION_RISK, f.LEVEL, f.PARTS], **_SIMULATION},
        tables="charges contributions idr_contributions incremental tail_factors",
        gaps={
            **_SIMULATION_GAPS,
            "saved": "the charges and their distributions of loss",
            "as_csv": f"{_ONLY_AS_CSV}the table of charges",
            "resets": "3m; IDR has no resets",
            "precision": "0.0025, unless --scenarios is given",
            "scenarios": "as many as a precision of 0.0025 needs, up to 500000",
            "importance_sampling": "on",
        },
    ),
    "losses": Command(
        losses,
        examples="""
  ctmc-fast losses book-with-pds.csv --var 0.99 0.999 --contributions sector
  ctmc-fast losses matrix.csv book.csv --horizon 5 --copula t --degrees-of-freedom 6
  ctmc-fast losses book.csv --loadings loadings.csv --given oil=-3 --plot stress.png
  ctmc-fast losses matrix.csv book.csv --yields yields.csv --liquidity-horizon 3m""",
        files=_SIMULATION_FILES,
        groups={"results": [f.LOSS_MEASURES, f.PARTS], **_SIMULATION},
        tables="measures contributions incremental tail_factors tail_probability",
        gaps={
            **_SIMULATION_GAPS,
            "saved": "the distribution of the loss",
            "as_csv": "the name cannot end in .csv",
            "resets": "no resets",
            "precision": "a fixed number of scenarios",
            "scenarios": "100000",
            "importance_sampling": "on only with --precision",
        },
    ),
    "cycle": Command(
        cycle,
        examples="""
  ctmc-fast cycle yearly.csv --plot cycle.png --save cycle.json
  ctmc-fast cycle yearly.csv --drivers economy.csv --driver-columns unemployment
  ctmc-fast cycle ratings.csv --cohorts 1""",
        files={
            "MATRIX": "a file of transition counts for each period, or of obligors and defaults by period and grade; "
            "or a cycle from --save"
        },
        groups={
            "results": [f.COHORTS, f.LEVEL, f.DRIVERS],
            **_OUTPUT,
            **_MATRIX,
            f"reading rating records, with --cohorts: {_FOUND}": [f.RECORDS, f.WINDOW],
        },
        tables="correlation drivers long_run_pd factors long_run_matrix",
        gaps={
            "saved": "the fit, for later commands,",
            "as_csv": f"{_ONLY_AS_CSV}each period's factor",
            "plotted": "each period's factor, and PDs in good and bad times,",
            "cohorts": "read MATRIX as rating records, and count moves over periods",
        },
    ),
    "ecl": Command(
        ecl,
        examples="""
  ctmc-fast ecl yearly.csv loans.csv --forecasts forecasts.csv --as-of 2025-12-31
  ctmc-fast ecl roll-rates.csv loans.csv --matrix-horizon 1m --method powers --by sector
  ctmc-fast ecl fit.json loans.csv --forecasts economy.csv --staging --by-period
  ctmc-fast ecl loans-with-pds.csv --save positions.csv""",
        files={
            "[MATRIX]": "a file with transition matrices for one or more periods, or a fit, cycle or regression from "
            "--save; leave it out if the portfolio has PDs",
            "PORTFOLIO": "a file with one loan in each row, with its maturity",
        },
        groups={
            "the model": [f.SEGMENTS, f.CURVES, f.CLOCKS, f.INDEXED, f.LOANS, f.SCHEDULER],
            "economic scenarios": [f.FORECASTS, f.WEIGHTS, f.DRIVERS, f.CYCLE, f.CYCLE_CORRELATION],
            "staging: Any of these flags turns staging on; without them, the portfolio's own stages are used. A loan "
            "goes to stage 2 if it is late, or if its yearly PD passes all three "
            "parts of the PD test. A stage that the portfolio gives is never lowered.": [
                f.STAGING,
                f.ORIGINATION,
                f.ORIGINAL_COVARIATES,
            ],
            "results": [f.PROVISION_RESULTS, f.ESTIMATION_RISK, f.LEVEL],
            **_OUTPUT,
            _PORTFOLIO: [f.PORTFOLIO, f.AS_OF],
            f"reading the forecasts: {_FOUND}": [f.FACTOR_COLUMN, f.FORECASTS_FILE],
            **_ESTIMATOR,
            **_MATRIX,
        },
        tables="ecl by_scenario by_stage by_stage_reason by_period by_<column> movement",
        gaps={
            "method": "em",
            "saved": "each loan's ECL",
            "as_csv": f"{_ONLY_AS_CSV}a table with a row for each loan",
            "plotted": "the PDs by scenario, or the book's run-off if each loan has its own PDs,",
        },
    ),
    "backtest": Command(
        backtest,
        examples="""
  ctmc-fast backtest fit.json later-years.csv --plot backtest.png
  ctmc-fast backtest cycle.json ratings.csv --cohorts 1""",
        files={
            "MODEL": "a JSON file written by --save in the command fit, histories or cycle",
            "DATA": "a file of transition counts for each period; or of rating records, if --cohorts, --portfolio or "
            "--start is given or MODEL is a regression",
        },
        groups={
            "results": [f.COHORTS, f.BACKTEST],
            "a regression's covariates: With --portfolio, these move them from --start on.": [
                f.FORECASTS,
                f.CLOCKS,
                f.INDEXED,
                f.FORECASTS_FILE,
            ],
            **_OUTPUT,
            **_MATRIX,
            f"reading rating records: {_FOUND}": [f.RECORDS],
        },
        tables="by_grade by_period by_decile by_period_and_grade",
        gaps={
            "saved": "the backtest",
            "as_csv": f"{_ONLY_AS_CSV}the table by period and grade",
            "plotted": "each period's observed and expected defaults",
            "cohorts": "read DATA as rating records, and test periods",
            "about_cohorts": " (default: 1 year for a regression or with --portfolio or --start; otherwise DATA holds "
            "counts)",
        },
    ),
    "layout": Command(
        layout,
        examples="""
  ctmc-fast layout book.csv --kind portfolio --output layout.toml
  ctmc-fast layout panel.xlsx --kind histories --layout known.toml""",
        files={"FILE": "a table that one of the other commands would read; or - for standard input"},
        groups={"options": [f.DETECTION]},
    ),
    "warm-up": Command(warm_up, examples="\n  NUMBA_CACHE_DIR=/var/cache/numba ctmc-fast warm-up"),
}
