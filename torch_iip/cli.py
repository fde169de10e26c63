"""The command line's arguments and exit status. It imports nothing heavy, so that `--help` answers at once."""

import argparse
import sys
from collections.abc import Callable, Sequence

from .errors import InputError, NumericalError
from .paths import user_path
from .private_api import PrivateApiError

NUMERICAL_FAILURE, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the console cannot show must not lose the result
            stream.reconfigure(errors="backslashreplace")
    try:
        _action(options)(options)
    except (InputError, NumericalError, PrivateApiError) as error:
        print(f"error: {error}", file=sys.stderr)
        return NUMERICAL_FAILURE if isinstance(error, NumericalError) else BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted. To go on, repeat the command with --out and this run's folder.", file=sys.stderr)
        return INTERRUPTED
    return 0


def _action(options: argparse.Namespace) -> Callable[[argparse.Namespace], None]:
    if options.command == "train" and options.module is not None:
        from . import module_command

        return module_command.train
    for flag in ("penalty", "bounds", "state_bounds", "alphas"):
        if getattr(options, flag, None) is not None:
            raise InputError(f"--{flag.replace('_', '-')} is for a module of your own. Give --module, or leave it out.")
    from .integrate import precompile

    if options.command not in ("simulate", "predict"):
        precompile.begin()  # The other imports take seconds.
    from . import commands, simulation_commands

    actions = {"train": commands.train, "compile": commands.compile_kernels}
    actions |= {"simulate": simulation_commands.simulate, "predict": simulation_commands.predict}
    return actions[options.command]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torch-iip", description="Differential equations from noisy data.")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "Find the equations behind a time series or a field. Without DATA, run the paper's first experiment."
    train = commands.add_parser("train", help=about, description=about)
    train.add_argument(
        "data", nargs="*", metavar="DATA", help="a table of samples; several files are several runs; or a PEtab problem"
    )
    train.add_argument(
        "--basis",
        metavar="SPEC",
        help="candidate terms, such as poly:3, or only named laws, as in laws or laws:growth; by default, a growing "
        "library and the named laws",
    )
    train.add_argument("--laws", metavar="FILE", help="a TOML file of your own named laws, to compete with the rest")
    train.add_argument("--equations", metavar="TEXT|FILE", help="what is known, such as \"x' = v; v' = -k*x + ...\"")
    train.add_argument("--method", choices=["gauss-newton", "landweber"], help="with DATA, gauss-newton by default")
    train.add_argument(
        "--noise",
        type=_noise,
        metavar="absolute|relative|common|counts|SIGMA",
        help="its kind or its standard deviation; by default the data decide",
    )
    train.add_argument("--robust", action=argparse.BooleanOptionalAction, help="discount outliers; by default, if seen")
    train.add_argument("--interpolation", choices=["smooth", "linear", "held"], default="smooth", help="of inputs")
    train.add_argument(
        "--out", type=user_path, metavar="DIR", help="a new folder in runs/ by default; resumes a killed run"
    )
    train.add_argument("--jobs", type=int, metavar="N", help="workers for the starts; by default every core")
    train.add_argument("--effort", type=float, default=1.0, metavar="FACTOR", help="try so many times more starts")
    train.add_argument("--test", metavar="FILE", help="other data, read like DATA, on which to try a free simulation")
    train.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    own = train.add_argument_group("an inverse problem of your own, where DATA is an array and --noise may be a file")
    own.add_argument("--module", metavar="FILE.py:NAME", help="a torch module with m, guess and residual(u, m)")
    own.add_argument(
        "--penalty",
        metavar="l1|tv|tikhonov|groups|none|NAME",
        help="or one that the module or its file defines; by default L1, weighted so that units do not matter",
    )
    own.add_argument("--bounds", metavar="LOW,HIGH", help="of m; either may be empty, as in --bounds=0,")
    own.add_argument("--state-bounds", metavar="LOW,HIGH", help="the same for u")
    own.add_argument("--alphas", metavar="A,B", help="one strength of the penalty, or falling ones to choose among")
    reading = train.add_argument_group("reading DATA")
    reading.add_argument("--time", metavar="COLUMN", help="the time column")
    reading.add_argument(
        "--place",
        metavar="COLUMN|X,Y|A=X,B=Y",
        help="for a field, the column of the place; or the place of each file; or that of each sensor's column",
    )
    reading.add_argument("--columns", metavar="A,B", help="the columns to use")
    reading.add_argument("--names", metavar="X,Y", help="new names for them")
    reading.add_argument("--run", metavar="COLUMN", help="the column that tells runs apart")
    reading.add_argument("--encoding", help="such as cp1250")
    reading.add_argument("--decimal", choices=[".", ","], metavar=".|,", help="the decimal mark")
    reading.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February")
    reading.add_argument("--periodic", action=argparse.BooleanOptionalAction, help="whether a field wraps round")
    reading.add_argument("--sheet", help="the sheet of a workbook")
    reading.add_argument("--header", type=int, metavar="ROW", help="the row that names the columns, or 0 for none")
    reading.add_argument("--rows", metavar="FIRST-LAST", help="the rows to read")
    reading.add_argument("--across", action=argparse.BooleanOptionalAction, help="whether time runs across the columns")
    reading.add_argument("--variable", metavar="COLUMN", help="in a long table, the column that names the quantity")
    reading.add_argument("--value", metavar="COLUMN", help="and the one that holds it")
    reading.add_argument("--step", type=float, metavar="DT", help="the time between rows, if no column has it")
    reading.add_argument("--limit", metavar="X|A=X,B=Y", help="the limit of quantification, for cells like <LOQ")

    about = "Forecast from a saved result, or solve a model whose parameters are given, as CSV on standard output."
    simulate = commands.add_parser("simulate", help=about, description=about)
    simulate.add_argument("folder", type=user_path, nargs="?", metavar="DIR", help="the folder of a finished run")
    simulate.add_argument("--equations", metavar="TEXT|FILE", help="instead, a model with numbers, or an SBML file")
    simulate.add_argument("--run", metavar="LABEL", help="the run to take after; by default the first")
    simulate.add_argument("--u0", type=float, nargs="+", metavar="X", help="the first state; by default the fitted one")
    simulate.add_argument("--start", type=float, metavar="T", help="the first time; by default that of the data")
    simulate.add_argument("--until", type=float, metavar="T", help="the last time; by default that of the data")
    simulate.add_argument("--samples", type=int, default=201, metavar="N", help="the number of rows (default 201)")
    simulate.add_argument("--inputs", metavar="FILE", help="a table of the inputs over time, and of any doses")
    simulate.add_argument(
        "--interpolation", choices=["smooth", "linear", "held"], default="smooth", help="of --inputs to --equations"
    )
    simulate.add_argument("--band", type=float, metavar="LEVEL", help="add a forecast band, such as 0.95")

    about = "Give the measured columns at each row of a table of times, doses and inputs, as CSV on standard output."
    predict = commands.add_parser("predict", help=about, description=about)
    predict.add_argument(
        "model", metavar="MODEL", help="the folder of a finished run; or a model with numbers, as text or as a file"
    )
    predict.add_argument("table", metavar="TABLE", help="the new design, laid out like the data")
    predict.add_argument("--run", metavar="LABEL", help="the fitted run whose own parameters and first state to take")
    predict.add_argument("--u0", nargs="+", metavar="NAME=X", help="values of states at the first time")
    predict.add_argument("--band", type=float, metavar="LEVEL", help="add a band for a new measurement, such as 0.9")
    predict.add_argument("--interpolation", choices=["smooth", "linear", "held"], help="of the inputs to a model")
    reading = predict.add_argument_group("reading TABLE")
    reading.add_argument("--time", metavar="COLUMN", help="the time column")
    reading.add_argument("--encoding", help="such as cp1250")
    reading.add_argument("--decimal", choices=[".", ","], metavar=".|,", help="the decimal mark")
    reading.add_argument("--sheet", help="the sheet of a workbook")

    about = "Compile the numerical kernels now, so that the first fit need not. They stay on disk."
    commands.add_parser("compile", help=about, description=about)
    return parser


def _noise(text: str) -> str | list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        return text
