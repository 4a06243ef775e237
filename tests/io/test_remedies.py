"""Each question that a reader asks names an option, and that option works on the command line."""

import io
import json
import re
import shlex
import sys

import pytest

from ctmc_fast import Note
from ctmc_fast.cli import _parse, main
from ctmc_fast.cli.messages import in_flags
from tests.support import DATA, ROOT

MATRIX = ",AA,B,D\nAA,900,90,10\nB,100,800,100\n"
TWO_ENDS = "from,good,bad,lost,done\ngood,900,90,10,50\nbad,100,800,100,5\n"
MOVES = "AA,AA,900{0}\nAA,B,90{0}\nAA,D,10{0}\nB,AA,100{0}\nB,B,800{0}\nB,D,100{0}\n"
STEPS = "1,{0},BB\n1,{1},D\n2,{0},BB\n2,{1},BB\n"  # One default in two obligor-years.
YEARLY = STEPS.format(2020, 2021)

# The file, the flag that the message must name, and the flags that follow them.
MATRICES = [
    (",AA,B,D\nAA,0.9,0.1,0\nB,0.09,0.8,0\nD,0.01,0.1,1\n", "--transpose", "--transpose"),
    (",AA,B,D,NR\nAA,900,90,10,\nB,100,800,100,7\n", "--blanks-are-zero", "--blanks-are-zero"),
    (",AA,B,D\nAA,9.000,900,100\nB,1.000,8.000,1.000\n", "--decimal ','", "--decimal ,"),
    (TWO_ENDS, "--default", "--default lost --withdrawn done"),
    (TWO_ENDS.replace("lost", "D"), "--withdrawn", "--withdrawn done"),
    ("from,good,bad,lost\ngood,900,90,10\nbad,100,800,100\n", "--default", "--default lost"),
    ("from,to,a,b\n" + MOVES.format(",5"), "--count", "--count a"),
    ("from,to,count,n\n" + MOVES.format(",5"), "--count", "--count count"),
    ("One-year matrix\nThree-year matrix\n" + MATRIX, "--matrix-horizon", "--matrix-horizon 1"),
    ("Period= [01/01/1990 - 31/12/2016]\n" + MATRIX, "--matrix-horizon", "--matrix-horizon 1"),
    ("AA,900,90,10,0\nB,100,800,100,0\n", "--states", "--states AA,B,D,NR"),
    (",AA,B,D\nAA,1,1,1\nB,1,1,1\n\n" + MATRIX, "--table 2", "--table 2"),
    (",AA,B,D\nAA,1.8,0.18,0.02\nB,0.1,0.8,0.1\n", "--kind", "--kind balances"),
    (
        "x,y,z,u,v,w,t\n"
        + "".join(f"{row},0,0,0,0\n" * 2 for row in "1,1,900 1,2,90 1,3,10 2,1,100 2,2,800 2,3,100".split()),
        "--origin",
        "--origin x --destination y --count z",
    ),
    ("year,AA,B\n2020,1,10\n2021,1,10\n", "--kind percent", "--kind percent"),
    (
        "grade,wave,rate\nAA,x,0.01\nB,x,0.1\nAA,y,0.01\nB,y,0.1\n".replace("rate", "default rate"),
        "--period",
        "--period wave",
    ),
    (MATRIX.replace(",", "~"), "--separator", "--separator '~'"),
    (MATRIX.encode("utf-32-le"), "--encoding", "--encoding utf-32-le"),
]
HISTORIES = [
    ("id,date,rating\n" + STEPS.format("01/02/2020", "01/02/2021"), "--dayfirst", "--dayfirst"),
    ("id,date,rating\n" + STEPS.format("2020_032", "2021_032"), "--date-format", "--date-format %Y_%j"),
    ("id,t,rating\n" + STEPS.format(0, 365), "--time-unit", "--time-unit days"),
    ("who,year,rating\n" + YEARLY, "--obligor", "--obligor who"),
    ("id,when,rating\n" + YEARLY, "--time", "--time when"),
    ("id,year,mark\n" + YEARLY, "--rating", "--rating mark"),
    ("id,year,state,status\n" + YEARLY.replace("\n", ",x\n"), "--rating", "--rating state"),
    (
        "obligor,id,year,rating\n" + "".join(f"{k},{row}\n" for k, row in enumerate(YEARLY.split())),
        "--obligor",
        "--obligor id",
    ),
    (
        "id,year,rating\n" + YEARLY.replace(",D", ",lost") + "3,2021,BB\n3,2021.001,done\n",
        "--default",
        "--default lost --withdrawn done",
    ),
    ("id,year,rating,end\n" + YEARLY.replace("\n", ",1999\n"), "--until none", "--until none"),
    ("id,a_2020,a_2021,b_2020,b_2021\n1,BB,D,x,x\n2,BB,BB,y,x\n", "--rating", "--rating a"),
    ("obligor,loan_id,year,rating\n" + "".join(f"7,{row}\n" for row in YEARLY.split()), "--series", "--series loan_id"),
]
BOOKS = [
    ("size,pd,lgd\n100,0.02,0.5\n", "--exposure", "--exposure size"),
    ("exposure,risk,lgd\n100,0.02,0.5\n", "--pd", "--pd risk"),
    ("exposure,pd,lgd\n100,2,0.5\n", "--percent pd", "--percent pd"),
    ("exposure,pd,lgd,recovery\n100,0.02,0.5,0.1\n", "--lgd", "--lgd lgd"),
    ("exposure,pd,recoveries\n100,0.02,0.5\n", "--recovery", "--recovery recoveries"),
    ("exposure,pd\n100,0.02\n", "--lgd", "--lgd 50%"),
    ("exposure;pd;lgd\n1.000;1%;10%\n", "--portfolio-decimal ','", "--portfolio-decimal ,"),
    ("id,exposure,pd,lgd,as of\n1,100,0.02,0.5,2025-12-31\n1,7,0.1,1,2025-09-30\n", "--as-of", "--as-of 2025-12-31"),
    (
        "id,exposure,pd,lgd,as of\n1,50,0.02,0.5,2025-12-31\n1,50,0.02,0.5,2025-09-30\n",
        "--reporting-date none",
        "--reporting-date none",
    ),
    ("exposure,ead_1,pd,lgd,rating\n100,1,0.02,0.5,D\n", "--rating none", "--rating none"),
    ("exposure,pd,lgd,ticker\n50,0.02,0.5,F\n50,0.02,0.5,F\n", "--obligor", "--obligor ticker"),
]
LOANS = [  # Each has a provision of 1.
    ("exposure,pd,lgd\n100,0.02,0.5\n", "--maturity", "--maturity 1"),
    ("exposure,pd,lgd,expiry date\n100,0.02,0.5,2030-01-01\n", "--as-of", "--as-of 2025-12-31"),
    ("exposure,pd,lgd,maturity,maturity_months\n100,0.02,0.5,3,60\n", "--maturity", "--maturity maturity"),
    ("exposure,pd,lgd,maturity,rate\n100,0.02,0.5,3,0.9\n", "--rate none", "--rate none"),
    (
        "exposure,pd,lgd,maturity,rate\n100,0.02,0.5,3,1.0001\n".replace("100,0.02,0.5", "100.5,0.02,0.5"),
        "--percent rate",
        "--percent rate",
    ),
    ("exposure,pd,lgd,maturity,kind\n100,0.02,0.5,3,amortising\n", "--repayment", "--repayment bullet"),
]
FORECASTS = [  # Each has z = -2 for the first year.
    ("scenario,2026\na,-2\nb,-2\n", "--weights a=0.5,b=0.5", "--weights a=0.5,b=0.5"),
    ("year,gdp,cycle score\n2026,1,-2\n", "--forecasts-z", "--forecasts-z 'cycle score'"),
    ("lag,z\n1,-2\n", "--forecasts-time", "--forecasts-time lag"),
    ("year,id,z\n2026,1,-2\n2026,2,-2\n", "--forecasts-scenario", "--forecasts-scenario id --weights 1=0.5,2=0.5"),
    ("scenario,year,z,prob,weight\na,2026,-2,1,7\n", "--forecasts-weight", "--forecasts-weight prob"),
    ("scenario,1,2,3,4\na,-2,-2,-1,-3\n", "--forecasts-time-unit", "--forecasts-time-unit quarters"),
    ("year;z\n2026;-2,000\n", "--forecasts-decimal ','", "--forecasts-decimal ,"),
    ("date,z\n01/01/2026,-2\n01/02/2026,-2\n01/12/2026,-2\n", "--dayfirst", "--dayfirst"),
]


@pytest.fixture
def follow(tmp_path, capsys):
    """Run a command, see that it names the remedy, and give the report of a run with it, which must not warn."""

    def follow(command, text, named, flags):
        path = tmp_path / "input.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        words = [*command, str(path)]
        main(words)
        assert named in "".join(capsys.readouterr())
        status = main([*words, *shlex.split(flags), "--json"])
        out, err = capsys.readouterr()
        assert status == 0 and not json.loads(out)["warnings"], err
        return json.loads(out)

    return follow


def pds(report):
    return [row["1y"] for row in report["default_probability"].values()]


@pytest.mark.parametrize(("text", "named", "flags"), MATRICES, ids=lambda value: str(value)[:20])
def test_matrices(follow, text, named, flags):
    assert pds(follow(["fit", "--horizons=1"], text, named, flags)) == pytest.approx([0.01, 0.1], rel=1e-5)


@pytest.mark.parametrize(("text", "named", "flags"), HISTORIES, ids=lambda value: str(value)[:20])
def test_histories(follow, text, named, flags):
    assert pds(follow(["histories", "--horizons=1"], text, named, flags)) == pytest.approx([0.3935], rel=3e-3)


@pytest.mark.parametrize(("text", "named", "flags"), BOOKS, ids=lambda value: str(value)[:20])
def test_books(follow, text, named, flags):
    loss = follow(["losses", "--seed", "0"], text, named, flags)["measures"]["Expected loss"]
    assert abs(loss["value"] - 1) < 4.5 * loss["standard_error"]


@pytest.mark.parametrize(("text", "named", "flags"), LOANS, ids=lambda value: str(value)[:20])
def test_loans(follow, text, named, flags):
    assert follow(["ecl"], text, named, flags)["total"] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(("text", "named", "flags"), FORECASTS, ids=lambda value: str(value)[:20])
def test_forecasts(follow, text, named, flags):
    files = [str(DATA / "faults" / name) for name in ("matrix.csv", "loan.csv")]
    command = ["ecl", *files, "--as-of=2025-12-31", "--correlation=0.1", "--forecasts"]
    assert follow(command, text, named, flags)["total"] == pytest.approx(6704.39, abs=0.01)


@pytest.mark.parametrize(
    "command, folders, prefix",
    [
        ("fit x", ["io/readers/transitions", "io/formats", "data/weighing.py", "data/layout.py"], ""),
        ("cycle x", ["io/readers/transitions", "io/readers/histories", "io/cells", "data/cleaning.py"], ""),
        ("histories x", ["io/readers/histories", "io/cells/dates.py", "data/cleaning.py"], ""),
        ("fit x", ["io/readers/default_rates.py", "io/formats"], "calibrate_"),
        ("ecl x", ["io/readers/forecasts", "io/cells/periods.py", "io/formats"], "forecasts_"),
        *((f"{name} x", ["io/readers/portfolios", "io/formats"], "portfolio_") for name in ("ecl", "risk", "losses")),
    ],
)
def test_every_option_that_a_reader_names_is_a_flag_of_its_commands(command, folders, prefix):
    paths = [path for name in folders for path in ((ROOT / "ctmc_fast" / name).rglob("*.py"))]
    paths += [ROOT / "ctmc_fast" / name for name in folders if name.endswith(".py")]
    named = {name for path in paths for name in re.findall(r"(?<!`)`(\w+)=", path.read_text(encoding="utf-8"))}
    flags = vars(_parse(command.split()))
    missing = {name for name in named if not in_flags(Note(f"`{name}=`"), flags, prefix).startswith("--")}
    assert named and missing <= ({"as_of"} if command == "cycle x" else set())  # Only forecasts read periods.


def test_standard_input_may_hold_a_saved_fit_or_a_generator(tmp_path, monkeypatch, capsys):
    (tmp_path / "matrix.csv").write_text(MATRIX)
    assert main(["fit", str(tmp_path / "matrix.csv"), "--save", str(tmp_path / "fit.json")]) == 0
    for data, expected in (((tmp_path / "fit.json").read_bytes(), 0.01), (b",A,D\nA,-0.1,0.1\nD,0,0\n", 0.0951626)):
        capsys.readouterr()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        assert main(["fit", "-", "--horizons", "1", "--json"]) == 0
        assert pds(json.loads(capsys.readouterr().out))[0] == pytest.approx(expected, rel=1e-5)
