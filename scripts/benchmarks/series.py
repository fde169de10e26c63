"""How often a short, imperfect series gets the law that its field would accept, and whether the verdict holds.

    python scripts/benchmarks/series.py simulated [--seed N] [--count N]
    python scripts/benchmarks/series.py real FOLDER [NAME ...]
    python scripts/benchmarks/series.py forecast FOLDER [NAME ...]
    python scripts/benchmarks/series.py forecast simulated [--seed N] [--count N]

FOLDER holds NAME.csv for each series, and laws.json, which lists each one's "name", "law" and "accepted" equations.
Simulated series with seeds below 1000 are for development, so quote figures from later ones.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from series_cases import Case, real_series, simulated_series
from series_family import Family, counted_from, with_free_numbers
from series_judge import same_solutions

import torch_iip as iip

Row = dict[str, Any]
FITTED_SHARE = 0.75
BAND = (0.05, 0.95)


def is_accepted(answer: Any, case: Case) -> bool:
    """Whether a result, or one of its rivals, has the same solutions as one of the case's accepted laws."""
    if answer.form:
        text = counted_from(case.data.t.min(), "; ".join(answer.form))
    else:
        text = with_free_numbers("; ".join([*answer.equations, *getattr(answer, "statements", ())]))
    family = Family(text, case.columns, case.inputs)
    return any(same_solutions(family, Family(law, case.columns, case.inputs)) for law in case.accepted)


def law_trial(case: Case, basis: str | None) -> Row:
    row = _described(case) | {"right": False, "in_three": False, "confident": False}
    began = time.process_time()
    try:
        result = iip.discover(case.data, basis=basis, n_jobs=1)
    except (iip.InputError, iip.NumericalError) as error:
        return row | {"seconds": time.process_time() - began, "answer": f"refused: {error}"}
    row |= {"confident": result.confident, "seconds": time.process_time() - began}
    row["right"] = is_accepted(result, case)
    row["in_three"] = row["right"] or any(is_accepted(rival, case) for rival in result.rivals[:2])
    return row | {"answer": result.law or "; ".join(result.equations)}


def forecast_trial(case: Case, basis: str | None) -> Row:
    """A forecast that fails holds none of the values, and does not beat the last one."""
    times, columns = np.unique(case.data.t), list(case.columns)
    is_past = case.data.t <= times[int(FITTED_SHARE * len(times)) - 1]
    past, future = case.data[is_past], case.data[~is_past]
    actual = future[columns].to_numpy()
    row = _described(case) | {"held_out": int(np.isfinite(actual).sum()), "inside": 0, "beats_last": False}
    try:
        result = iip.discover(past, basis=basis, n_jobs=1)
        expected, low, high = _forecast(result, case, past, future)
    except (iip.InputError, iip.NumericalError) as error:
        return row | {"answer": f"refused: {error}"}
    last = past.groupby("t")[columns].mean().ffill().iloc[-1].to_numpy()
    # Each column counts by its own spread, so that units do not decide between them.
    spread, is_measured = case.data[columns].std().to_numpy(), np.isfinite(actual)
    error_of_model, error_of_last = (np.linalg.norm(((x - actual) / spread)[is_measured]) for x in (expected, last))
    return row | {
        "inside": int(((low <= actual) & (actual <= high)).sum()),
        "beats_last": bool(error_of_model < error_of_last),
        "error_ratio": error_of_model / error_of_last,
        "answer": result.law or "; ".join(result.equations),
    }


def _forecast(result: iip.Result, case: Case, past: pd.DataFrame, future: pd.DataFrame) -> np.ndarray:
    """The forecast and the two edges of its band (3, T, V), for the rows of `future`."""
    # The forecast starts at the last time that was fitted, so that an input is known all the way from there.
    ahead = pd.concat([past.tail(1), future]).groupby("t").mean()
    given = [name for name in ahead if name not in result.r2]
    inputs = {name: ahead[name].to_numpy() for name in given} or None
    t = ahead.index.to_numpy()
    curves = [result.forecast(t, inputs=inputs), *result.forecast(t, BAND, inputs=inputs)]
    tables = [pd.DataFrame(curve, ahead.index, list(result.r2)) for curve in curves]
    return np.array([table.reindex(index=future.t, columns=list(case.columns)) for table in tables])


def _described(case: Case) -> Row:
    row: Row = {"name": case.name, "truth": case.truth, "has_law": case.has_law, "rows": len(case.data)}
    if case.noise is not None:
        row |= {"noise": case.noise, "flaws": ", ".join(case.flaws)}
    return row


def law_figures(table: pd.DataFrame) -> dict[str, str]:
    lawful, lawless = table[table.has_law], table[~table.has_law]
    return {
        "right": _share(lawful.right),
        "right among the first three": _share(lawful.in_three),
        "confident answers that are right": _share(table.right[table.confident]),
        "right answers that are confident": _share(table.confident[table.right]),
        "confident on series with no law": _share(lawless.confident),
        "seconds on one core": f"median {table.seconds.median():.1f}, longest {table.seconds.max():.1f}",
    }


def forecast_figures(table: pd.DataFrame) -> dict[str, str]:
    figures = {}
    for title, part in {"all series": table, "series with a law": table[table.has_law]}.items():
        if len(part):
            figures[f"{title}: inside the 90% band, pooled"] = f"{part.inside.sum() / part.held_out.sum():.0%}"
            figures[f"{title}: inside the 90% band, mean of series"] = f"{(part.inside / part.held_out).mean():.0%}"
            figures[f"{title}: beats the last value"] = _share(part.beats_last)
    return figures


def laws_by_truth(table: pd.DataFrame) -> pd.DataFrame:
    counts = table.assign(series=1, confident_and_wrong=table.confident & ~table.right)
    columns = ["series", "right", "in_three", "confident", "confident_and_wrong"]
    totals = counts.groupby("truth")[columns].sum()
    mistakes = table[~table.right].groupby("truth").answer.agg(lambda answers: answers.mode()[0])
    return totals.assign(commonest_mistake=mistakes).fillna("")


def forecasts_by_truth(table: pd.DataFrame) -> pd.DataFrame:
    shares = table.assign(inside=table.inside / table.held_out).groupby("truth")
    return shares.agg(series=("name", "size"), inside=("inside", "mean"), beats_last=("beats_last", "mean"))


def _share(flags: pd.Series) -> str:
    if flags.empty:
        return "none to count"
    return f"{flags.sum()} of {len(flags)} ({flags.mean():.0%})"


def _row(trial: Callable[[Case], Row], case: Case) -> Row:
    try:
        return trial(case)
    except Exception as error:
        error.add_note(f"This happened in the series {case.name}.")
        raise


def _rows(trial: Callable[[Case], Row], cases: Sequence[Case], jobs: int) -> pd.DataFrame:
    if jobs == 1:
        _warm_up()
        return pd.DataFrame(_row(trial, case) for case in cases)
    with ProcessPoolExecutor(jobs, get_context("spawn"), _warm_up) as pool:
        return pd.DataFrame(pool.map(partial(_row, trial), cases))


def _warm_up() -> None:
    """Load the compiled kernels, so that the first series is not charged for that."""
    t = np.arange(10.0)
    iip.discover(pd.DataFrame({"t": t, "x": np.round(np.exp(-t / 4), 2)}), n_jobs=1)


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--basis", help="as for discover, such as 'laws'")
    shared.add_argument("--jobs", type=int, default=1, help="how many series to work on at once")
    shared.add_argument("--csv", type=Path, help="a file for the row of each series")
    seeds = argparse.ArgumentParser(add_help=False)
    seeds.add_argument("--seed", type=int, default=0, help="that of the first simulated series")
    seeds.add_argument("--count", type=int, default=100, help="how many series to simulate")
    files = argparse.ArgumentParser(add_help=False)
    files.add_argument("folder", help="the folder of the series; for a forecast, it may be the word 'simulated'")
    files.add_argument("names", nargs="*", help="the series to run; by default all")

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("simulated", parents=[shared, seeds]).set_defaults(folder="simulated")
    commands.add_parser("real", parents=[shared, files]).set_defaults(seed=0, count=100)
    commands.add_parser("forecast", parents=[shared, files, seeds])
    return parser


def _cases(arguments: argparse.Namespace) -> list[Case]:
    if arguments.folder == "simulated":
        return [simulated_series(arguments.seed + index) for index in range(arguments.count)]
    if not (Path(arguments.folder) / "laws.json").is_file():
        raise SystemExit(f"There is no laws.json in {arguments.folder}.")
    cases = {case.name: case for case in real_series(Path(arguments.folder))}
    if unknown := [name for name in arguments.names if name not in cases]:
        raise SystemExit(f"There is no series {unknown[0]!r}. Choose from {', '.join(cases)}.")
    return [cases[name] for name in arguments.names or cases]


def main() -> None:
    arguments = _parser().parse_args()
    if arguments.command == "forecast":
        trial, by_truth, figures = forecast_trial, forecasts_by_truth, forecast_figures
    else:
        trial, by_truth, figures = law_trial, laws_by_truth, law_figures
    table = _rows(partial(trial, basis=arguments.basis), _cases(arguments), arguments.jobs)
    if arguments.csv:
        table.to_csv(arguments.csv, index=False)
    shown = by_truth(table) if arguments.folder == "simulated" else table.set_index("name").drop(columns="has_law")
    print(shown.to_string(float_format="{:.2f}".format, max_colwidth=60), end="\n\n")
    for title, figure in figures(table).items():
        print(f"{title}: {figure}")


if __name__ == "__main__":
    main()
