"""Given population models as a user fits them: published fits, the result's uses, and the messages."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from studies import BOLUS, TIMES, bolus_level, bolus_study, dosed, runs_table
from systems import warned

import torch_iip as iip
from torch_iip.cli import main

MODEL = BOLUS + "CL, V vary; sd(DV) = b*DV"


@pytest.fixture(scope="module")
def fit():
    return iip.discover(bolus_study(0, 30, WT=np.linspace(50, 90, 30)), equations=MODEL + "; report half = log(2)*V/CL")


def test_phenobarbital_agrees_with_nonmem(outside_data):
    text = BOLUS + "CL = t1*WT; V = t2*WT*(1 + t3*(APGR < 5)); CL, V vary; sd(DV) = b*DV"
    result = iip.discover(outside_data / "doses" / "pheno_sd.csv", equations=text)
    assert result.to_dict()["population"]["objective"] == pytest.approx(586.276, abs=0.01)
    assert result.parameters == pytest.approx({"t1": 0.0046956, "t2": 0.98426, "t3": 0.15892, "b": 0.11507}, rel=0.005)
    assert result.variation == pytest.approx({"CL": 0.02935**0.5, "V": 0.02791**0.5}, rel=0.005)
    assert result.shrinkage == pytest.approx({"CL": 0.47, "V": 0.13}, abs=0.015)
    assert result.individuals.V.median() == pytest.approx(0.98 * 1.3, rel=0.15)


def test_the_truth_lies_within_the_intervals(fit):
    truth = {"CL": 2, "V": 10, "b": 0.1, "sd(CL)": 0.3, "sd(V)": 0.2, "half": 5 * np.log(2)}
    assert fit.confident
    for name, value in truth.items():
        low, high = fit.intervals[name]
        assert low < value < high < 2.2 * low
    own = fit.individuals
    np.testing.assert_allclose(own.half, np.log(2) * own.V / own.CL)


def test_a_new_subject_has_the_typical_curve_and_a_band_with_the_variation(fit):
    design = pd.DataFrame({"TIME": [0, 1e-6, 6], "AMT": [200, 0, 0]})
    predicted = fit.predict(design, (0.05, 0.95), noise=False, draws=1000)
    clearance, volume = fit.parameters["CL"], fit.parameters["V"]
    assert predicted.DV[2] == pytest.approx(bolus_level(clearance, volume, 6, 200), rel=1e-6)
    # Just after the dose, only the volume counts.
    spread = np.hypot(fit.variation["V"], fit.std_errors["V"] / volume)
    expected = 200 / volume * np.exp(spread * stats.norm.ppf([0.05, 0.95]))
    assert predicted.loc[1, ["DV_q0.05", "DV_q0.95"]].tolist() == pytest.approx(expected, rel=0.04)


def test_a_fitted_subject_has_its_own_values_everywhere(fit):
    own, run = fit.individuals.loc["30"], fit.of_run(30)
    expected = bolus_level(own.CL, own.V, np.array([14.0, 20.0]))
    design = pd.DataFrame({"ID": 30, "TIME": [0, 14, 20], "AMT": [100, 0, 0]})
    predicted = fit.predict(design, (0.05, 0.95), noise=False, draws=100)[1:]
    np.testing.assert_allclose(predicted.DV, expected, rtol=1e-6)
    assert (predicted["DV_q0.95"] < 2 * predicted["DV_q0.05"]).all()
    np.testing.assert_allclose(fit.forecast([14, 20])[:, 0], expected, rtol=1e-6)
    assert np.isfinite(fit.forecast([14, 20], (0.1, 0.9), draws=20)).all()
    np.testing.assert_allclose(run.simulate(None, [0, 14, 20])[1:, 0] / own.V, expected, rtol=1e-6)
    rate = run.model(torch.tensor(1.0), torch.ones(1, dtype=torch.float64))
    assert rate.item() == pytest.approx(-own.CL / own.V)
    assert run.parameters == fit.parameters


def test_it_is_saved_and_pickled_whole(fit, tmp_path):
    fit.of_run(3).save(tmp_path)
    for copy in (iip.load(tmp_path), pickle.loads(pickle.dumps(fit))):
        assert copy.to_dict() == fit.to_dict()
        pd.testing.assert_frame_equal(copy.residuals, fit.residuals)


def test_the_predictive_check_holds_the_data_of_the_true_model(fit):
    from torch_iip.results.predictive_check import predictive_checks

    (check,) = predictive_checks(fit._fitted, fit._findings)
    np.testing.assert_array_equal(check.centres, TIMES)
    low, high = check.simulated
    assert ((low < check.observed) & (check.observed < high)).mean() > 0.85
    assert (high[0] < low[2]).all()


def test_the_command_line_writes_the_report_and_resumes(tmp_path):
    bolus_study(1, 8, WT=np.arange(60, 68), sex=["<b>", "f"] * 4).to_csv(file := tmp_path / "study.csv", index=False)
    equations = MODEL + "; CL may depend on WT, sex"
    assert not main(["train", str(file), "--equations", equations, "--out", str(tmp_path / "run")])
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    for title in (
        "Variation between runs",
        "Each run",
        "Visual predictive check",
        "Effects against",
        "covariates were",
    ):
        assert title in page
    first, again = (iip.discover(file, equations=equations, checkpoint=tmp_path / "steps") for _ in range(2))
    assert first.to_dict() == again.to_dict()
    assert first.parameters == iip.load(tmp_path / "run").parameters


def test_an_open_first_value_varies_if_the_data_show_it():
    rng, t = np.random.default_rng(0), np.arange(8.0)
    rates, noise = 0.3 * np.exp(0.2 * rng.standard_normal((12, 1))), 0.02 * rng.standard_normal((12, 8))
    for starts, names in ((5.0, {"k"}), (5 * np.exp(0.3 * rng.standard_normal((12, 1))), {"k", "x0"})):
        result = iip.discover(runs_table(t, starts * np.exp(-rates * t) + noise), equations="x' = -k*x; k varies")
        assert set(result.variation) == names
        assert result.parameters["x0"] == pytest.approx(stats.gmean(starts, None), rel=0.01)
        np.testing.assert_allclose(result.individuals.k, rates[:, 0], rtol=0.03)


def test_oscillators_of_differing_frequencies():
    rng, t = np.random.default_rng(0), np.linspace(0, 20, 60)
    frequencies = 2 * np.exp(0.1 * rng.standard_normal(8))
    values = np.cos(np.outer(frequencies, t)) + 0.05 * rng.standard_normal((8, 60))
    result = iip.discover(runs_table(t, values), equations="x'' = -w**2*x; x(0) = 1; x'(0) = 0; w varies")
    np.testing.assert_allclose(result.individuals.w, frequencies, rtol=0.005)


def test_a_variance_of_zero_and_few_runs_are_told():
    levels = bolus_level(2 * np.exp(np.linspace(-0.4, 0.4, 5))[:, None], 10.0)
    result = iip.discover(dosed(levels * (1 + 0.05 * np.array([1, -1, -1, 1, 1, -1]))), equations=MODEL)
    assert result.variation["V"] == 0
    assert warned(result, "zero_variance")
    assert warned(result, "few_runs")
    assert result.intervals["sd(V)"][0] == 0 < result.intervals["sd(V)"][1] < 0.3


def test_a_singular_block_is_told():
    size = np.exp(np.linspace(-0.4, 0.4, 10))[:, None]
    levels = bolus_level(2 * size**2, 10 * size) * (1 + 0.05 * np.array([1, -1, -1, 1, 1, -1]))
    result = iip.discover(dosed(levels), equations=BOLUS + "CL, V vary together; sd(DV) = b*DV")
    assert result.correlations["CL"]["V"] > 0.995
    assert warned(result, "singular_block")


def test_a_missing_compartment_and_a_redundant_parameter_are_doubts():
    rng = np.random.default_rng(0)
    levels = (8 * np.exp(-1.5 * TIMES) + 2 * np.exp(-0.1 * TIMES)) * np.exp(0.2 * rng.standard_normal((20, 1)))
    assert warned(iip.discover(dosed(levels * rng.normal(1, 0.03, levels.shape)), equations=MODEL), "lack_of_fit")
    assert warned(iip.discover(bolus_study(0, 10), equations=MODEL.replace("+= AMT", "+= F*AMT")), "not_identifiable")


def test_a_mistaken_value_is_named():
    table = bolus_study(0, 10)
    table.loc[3, "DV"] *= 10
    assert "at t = 2 in run 1 " in warned(iip.discover(table, equations=MODEL), "outliers").message


def test_each_run_starts_in_its_own_steady_state():
    rng, t = np.random.default_rng(0), np.arange(12.0)
    rates = 0.5 * np.exp(0.3 * rng.standard_normal((8, 1)))
    values = (5 - 2 * np.exp(-rates * t)) / rates + rng.normal(0, 0.05, (8, 12))
    result = iip.discover(runs_table(t, values), equations="x' = a + where(t > 0, b, 0) - k*x; steady state; k varies")
    assert result.confident
    assert (result.parameters["a"], result.parameters["b"]) == pytest.approx((3, 2), rel=0.05)
    np.testing.assert_allclose(result.individuals.k, rates[:, 0], rtol=0.05)


def test_a_simulation_refuses_variation():
    with pytest.raises(iip.InputError, match="only a fit"):
        iip.simulate("x' = -k*x; k = 1; x(0) = 1; k varies", [0, 1])


def test_runs_in_blocks_are_told_apart_whatever_the_headers():
    trees = pd.DataFrame(
        {"tree": np.repeat([1, 2, 3], 4), "age": [118, 484, 664, 1004] * 3, "girth": np.arange(12) ** 2}
    )
    for table in (trees, trees[["girth", "age", "tree"]], trees.assign(tree=np.repeat(["c", "a", "b"], 4))):
        data = iip.observe(table)
        assert (data.time_label, data.names, len(data.runs)) == ("age", ("girth",), 3)
    replicates = pd.DataFrame({"when": np.repeat([1, 2, 3, 4], 3), "copy": [1, 2, 3] * 4, "y": np.arange(12.0)})
    assert iip.observe(replicates).time_label == "when"


STUDY = bolus_study(0, 4, WT=[60, 70, 80, 90], SITE=[1] * 4)


@pytest.mark.parametrize(
    ("table", "text", "message"),
    [
        (STUDY[STUDY.ID < 3], "CL varies", "at least 3 runs.*CL per run"),
        (STUDY.assign(WT=STUDY.WT.where(STUDY.ID != 2)), "CL varies; CL may depend on WT", "WT is missing in run.*'2'"),
        (STUDY.assign(WT=STUDY.WT + STUDY.TIME), "CL varies; CL may depend on WT", "WT changes within run"),
        (STUDY, "CL may depend on SITE", "same in every run"),
        (STUDY, "CL may depend on wt", "no column 'wt'.*WT"),
        (STUDY, "Cl varies", "not a parameter.*CL"),
        (STUDY, "A varies", r"A\(0\)"),
        (STUDY, "DV varies", "is a column"),
        (STUDY, "CL varies; CL, V vary together", "twice"),
        (STUDY, "CL varies; CL per run", "free value in each run"),
        (STUDY, "CL varies; V may differ", "written in full"),
        (STUDY, "CL varies widely", "looks like CL varies"),
    ],
)
def test_mistakes_are_named(table, text, message):
    with pytest.raises(iip.InputError, match=message):
        iip.discover(table, equations=BOLUS + text)


def test_other_results_have_no_variation():
    result = iip.discover(STUDY, equations=BOLUS)
    assert result.variation == result.correlations == result.covariates == result.shrinkage == {}
    assert result.individuals.empty
