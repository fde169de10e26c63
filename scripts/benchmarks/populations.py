"""Population models: agreement with NONMEM, nlmixr2 and mkin, time, covariates, laws and coverage.

    python scripts/benchmarks/populations.py FOLDER [references] [nlmixr2] [growth] [covariates] [laws] [coverage]

FOLDER holds these public data sets as CSV files: pheno_sd, theo_sd and warfarin of the R package nlmixr2data;
bauer_402, bauer_501 and bauer_ad3tr4, which are the data of Bauer's NONMEM tutorials (2019); and dimethenamid_parent of
the R package mkin. The parts `nlmixr2` and `laws` need `Rscript` on the path, and the first needs the package nlmixr2.
"""

import argparse
import io
import math
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import torch_iip as iip

BOLUS = "A' = -CL/V*A; DV = A/V; A += AMT\n"
ORAL = "gut' = -ka*gut; A' = ka*gut - CL/V*A\n"
TWO = "A' = -(CL + Q)/V1*A + Q/V2*B; B' = Q/V1*A - Q/V2*B; A += AMT\n"
PROPORTIONAL = "sd(DV) = b*DV\n"
CENSORED_BELOW = -3.5


class Reference(NamedTuple):
    """A published fit. Its `estimates` are typical values by name, and variances as "var NAME"."""

    equations: str
    source: str
    objective: float
    estimates: dict[str, float]


REFERENCES = {
    "pheno_sd": Reference(
        BOLUS + PROPORTIONAL + "CL = t1*WT; V = t2*WT*(1 + t3*(APGR < 5)); t1, t2 vary",
        "NONMEM",
        586.276,
        {"t1": 0.0046956, "t2": 0.98426, "t3": 0.15892, "b": 0.013241**0.5, "var t1": 0.02935, "var t2": 0.02791},
    ),
    "theo_sd": Reference(
        ORAL + "gut += AMT; DV = A/V; ka, CL, V vary; sd(DV) = a",
        "nlmixr2",
        116.835,
        {"ka": 1.610, "CL": 2.751, "V": 31.85, "a": 0.695},
    ),
    "bauer_402": Reference(
        TWO + PROPORTIONAL + "DV = A/V1; V1, CL, V2, Q vary",
        "NONMEM",
        196.008,
        {"V1": 9.7603, "CL": 3.8768, "V2": 30.818, "Q": 8.7739, "b": 0.008841**0.5}
        | {"var V1": 0.01487, "var CL": 0.01997, "var V2": 0.02919, "var Q": 0.02318},
    ),
    "bauer_501": Reference(
        BOLUS
        + PROPORTIONAL
        + "CL = cl*(WT/70)**a1*(AGE/50)**b1*c1**SEX; V = v*(WT/70)**a2*(AGE/50)**b2*c2**SEX; cl, v vary together",
        "NONMEM",
        1058.304,
        {"cl": 3.0313, "a1": 0.6598, "b1": -0.5341, "c1": 0.9039, "v": 32.384, "a2": 1.3215, "b2": 0.0523, "c2": 0.9468}
        | {"b": 0.05026**0.5, "var cl": 0.03072, "var v": 0.04661},
    ),
    "bauer_ad3tr4": Reference(
        TWO + "DV = log(A/V1); CL, V1, Q, V2 vary together; sd(DV) = a",
        "NONMEM's Laplace",
        -131.094,
        {"CL": math.exp(1.70), "V1": math.exp(1.65), "Q": math.exp(0.809), "V2": math.exp(2.45), "a": 0.292},
    ),
    "warfarin": Reference(
        ORAL + "gut += amt; cp = A/V; CL = cl*(wt/70)**0.75; V = v*wt/70; ka, cl, v vary\n"
        "sd(cp) = sqrt(a**2 + (b*cp)**2)",
        "nlmixr2",
        394.514,
        {"ka": 0.578, "cl": 0.1362, "v": 7.98, "a": 0.698, "b": 0.119},
    ),
    # mkin gives the log likelihood -393.30, which has the constant of its 155 values.
    "dimethenamid_parent": Reference(
        "value' = -k*value; value(0) varies normally; k varies; sd(value) = a",
        "mkin",
        2 * 393.30 - 155 * math.log(2 * math.pi),
        {},
    ),
}
# Each is the body of `ini` and of `model`. The starts are the published estimates to two digits, and `linCmt` is
# nlmixr2's closed form, which is faster than its solver.
NLMIXR2 = {
    "pheno_sd": (
        "l1 <- log(0.0047); l2 <- log(0.98); t3 <- 0.16; e1 ~ 0.029; e2 ~ 0.028; b <- 0.12",
        "cl <- exp(l1 + e1)*WT; v <- exp(l2 + e2)*WT*(1 + t3*(APGR < 5)); linCmt() ~ prop(b)",
    ),
    "theo_sd": (
        "lk <- log(1.6); lc <- log(2.8); lv <- log(32); e1 ~ 0.4; e2 ~ 0.068; e3 ~ 0.021; a <- 0.7",
        "ka <- exp(lk + e1); cl <- exp(lc + e2); v <- exp(lv + e3); linCmt() ~ add(a)",
    ),
    "bauer_402": (
        "l1 <- log(9.8); l2 <- log(3.9); l3 <- log(31); l4 <- log(8.8); e1 ~ 0.015; e2 ~ 0.02; e3 ~ 0.029; e4 ~ 0.023; "
        "b <- 0.094",
        "v <- exp(l1 + e1); cl <- exp(l2 + e2); v2 <- exp(l3 + e3); q <- exp(l4 + e4); linCmt() ~ prop(b)",
    ),
    "bauer_501": (
        "l1 <- log(3); a1 <- 0.66; b1 <- -0.53; c1 <- -0.1; l2 <- log(32); a2 <- 1.3; b2 <- 0.052; c2 <- -0.055; "
        "e1 + e2 ~ c(0.031, 0.0015, 0.047); b <- 0.22",
        "cl <- exp(l1 + e1 + a1*log(WT/70) + b1*log(AGE/50) + c1*SEX); "
        "v <- exp(l2 + e2 + a2*log(WT/70) + b2*log(AGE/50) + c2*SEX); linCmt() ~ prop(b)",
    ),
    "warfarin": (
        "lk <- log(0.58); lc <- log(0.14); lv <- log(8); e1 ~ 0.5; e2 ~ 0.071; e3 ~ 0.023; a <- 0.7; b <- 0.12",
        "ka <- exp(lk + e1); cl <- exp(lc + e2)*(wt/70)^0.75; v <- exp(lv + e3)*wt/70; linCmt() ~ add(a) + prop(b)",
    ),
}
R_SCRIPT = """
suppressMessages(library(nlmixr2)); rxode2::setRxThreads(1)
data <- read.csv("{file}"); f <- function() {{ ini({{ {ini} }}); model({{ {model} }}) }}
run <- function() {{
  spent <- system.time(fit <- nlmixr2(f, data, "focei", control = list(print = 0), table = list(cwres = FALSE)))
  cat("\\nRESULT", spent[["elapsed"]], fit$objf, "\\n")
}}
run(); run()
"""


def table_of(folder: Path, name: str) -> pd.DataFrame:
    """As both programs can read it."""
    table = pd.read_csv(folder / f"{name}.csv", skiprows=int(name.startswith("bauer")), na_values=".")
    if name == "bauer_ad3tr4":
        is_censored = (table.LOGC < CENSORED_BELOW) & (table.EVID == 0)
        table = table[["ID", "TIME", "AMT", "EVID"]].assign(DV=table.LOGC.clip(CENSORED_BELOW), CENS=is_censored * 1)
    if name == "warfarin":
        table = table[table.dvid == "cp"]
    return table.drop(columns="C", errors="ignore")


def timed_fit(table: object, equations: str | None) -> tuple[iip.Result, float]:
    """With its errors and intervals, on one core."""
    began = time.perf_counter()
    result = iip.discover(table, equations=equations, n_jobs=1)
    str(result)
    return result, time.perf_counter() - began


def references(folder: Path) -> None:
    for name, reference in REFERENCES.items():
        result, seconds = timed_fit(table_of(folder, name), reference.equations)
        found = result.parameters | {f"var {name}": sd**2 for name, sd in result.variation.items()}
        gap = max((abs(found[name] / value - 1) for name, value in reference.estimates.items()), default=None)
        objective = result.to_dict()["population"]["objective"]
        within = "" if gap is None else f"; estimates within {gap:.2%}"
        print(f"{name}: {objective:.3f}, {reference.source} {reference.objective:.3f}{within}; {seconds:.1f} s")


def nlmixr2(folder: Path) -> None:
    """Its whole time has the compiling of the model. A second fit in the same process finds that done."""
    for name, (ini, model) in NLMIXR2.items():
        table = table_of(folder, name)
        with tempfile.TemporaryDirectory() as scratch:
            file = Path(scratch) / "data.csv"
            table.fillna({"AMT": 0}).drop(columns="dvid", errors="ignore").to_csv(file, index=False)
            printed = _r(R_SCRIPT.format(file=file.as_posix(), ini=ini, model=model))
        (whole, objective), (again, _) = (
            map(float, line.split()[1:]) for line in printed.splitlines() if "RESULT" in line
        )
        result, seconds = timed_fit(table, REFERENCES[name].equations)
        print(
            f"{name}: {seconds:.2f} s, nlmixr2 {whole:.1f} s (ratio {seconds / whole:.2f}) and {again:.1f} s again "
            f"({seconds / again:.2f}); objective {result.to_dict()['population']['objective']:.3f}, its {objective:.3f}"
        )


def _r(code: str) -> str:
    one_core = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(["Rscript", "-"], input=code, capture_output=True, text=True, check=True, env=one_core).stdout


TIMES = np.array([0.5, 1, 2, 4, 8, 12, 24])
TYPICAL = {"ka": 1.2, "CL": 3.0, "V": 30.0}
STUDY = ORAL + PROPORTIONAL + "gut += AMT; DV = A/V; ka, CL, V vary\n"


def study(seed: int, subjects: int, has_covariates: bool = False) -> pd.DataFrame:
    """One oral dose, five of seven times for each subject, 30% variation and 15% noise.

    With covariates, CL depends on WT and CRCL, and V on WT. AGE goes with CRCL, and SEX with WT.
    """
    rng = np.random.default_rng(seed)
    sex, age = rng.integers(0, 2, subjects), rng.uniform(20, 80, subjects)
    weight = 65 * np.exp(0.15 * sex + 0.22 * rng.standard_normal(subjects))
    renal = 90 * (age / 50) ** -0.4 * np.exp(0.3 * rng.standard_normal(subjects))
    ka, clearance, volume = (value * np.exp(0.3 * rng.standard_normal(subjects)) for value in TYPICAL.values())
    if has_covariates:
        clearance, volume = clearance * (weight / 70) ** 0.75 * (renal / 90) ** 0.6, volume * weight / 70
    rows = []
    for i in range(subjects):
        t, k = np.sort(rng.choice(TIMES, 5, replace=False)), clearance[i] / volume[i]
        level = 100 / volume[i] * ka[i] / (ka[i] - k) * (np.exp(-k * t) - np.exp(-ka[i] * t)) * rng.normal(1, 0.15, 5)
        own = pd.DataFrame({"ID": i + 1, "TIME": [0, *t], "AMT": [100, *0 * t], "DV": [np.nan, *level]})
        rows.append(own.assign(WT=weight[i], AGE=age[i], SEX=sex[i], CRCL=renal[i]))
    return pd.concat(rows, ignore_index=True)


def growth(_: Path) -> None:
    seconds = [timed_fit(study(0, subjects), STUDY)[1] for subjects in (30, 300, 3000)]
    print("30, 300 and 3,000 subjects:", ", ".join(f"{each:.1f} s" for each in seconds), end="; ")
    print(f"ratios {seconds[1] / seconds[0]:.1f} and {seconds[2] / seconds[1]:.1f}")


def covariates(folder: Path) -> None:
    text = BOLUS + PROPORTIONAL + "CL, V vary together; CL, V may depend on WT, AGE, SEX"
    print("bauer_501:", iip.discover(table_of(folder, "bauer_501"), equations=text).covariates)
    exact = 0
    for seed in range(10):
        result, _ = timed_fit(study(seed, 100, True), STUDY + "CL, V may depend on WT, AGE, SEX, CRCL")
        found = {(name, covariate) for name, own in result.covariates.items() for covariate in own}
        exact += found == {("CL", "WT"), ("CL", "CRCL"), ("V", "WT")}
        print(f"seed {seed}: {sorted(found)}")
    print(f"Exactly the three true effects of eight in {exact} of 10 studies of 100 subjects.")


def laws(folder: Path) -> None:
    tables = {name: table_of(folder, name) for name in ("theo_sd", "bauer_402", "bauer_501", "pheno_sd", "warfarin")}
    for name in ("Indometh", "Orange"):
        tables[name] = pd.read_csv(io.StringIO(_r(f"write.csv({name}, row.names = FALSE)")))
    for name, table in tables.items():
        result, seconds = timed_fit(table, None)
        rival = f"; next {result.rivals[0].law}, {result.rivals[0].weight:.0%}" if result.rivals else ""
        print(f"{name}: {result.law}, {result.weight:.0%}, with {[*result.variation]} varying{rival}; {seconds:.0f} s")


def coverage(_: Path) -> None:
    truth = TYPICAL | {f"sd({name})": 0.3 for name in TYPICAL}
    held = dict.fromkeys(truth, 0)
    for seed in range(100):
        intervals = timed_fit(study(1000 + seed, 30), STUDY)[0].intervals
        for name, value in truth.items():
            held[name] += intervals[name][0] <= value <= intervals[name][1]
    print("Of 100 studies of 30 subjects, the 95% interval holds the truth in:", held)


PARTS = {part.__name__: part for part in (references, nlmixr2, growth, covariates, laws, coverage)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    arguments = parser.parse_args()
    timed_fit(study(0, 4), STUDY)  # the solver is compiled once for all models, when it is first used
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.folder)
