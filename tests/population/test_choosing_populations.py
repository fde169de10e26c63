"""The searches among population models: covariates, compartments, and one law for runs that differ."""

import numpy as np
import pandas as pd
import pytest
from studies import BOLUS, bolus_level, bolus_study, dosed, runs_table

import torch_iip as iip


def test_the_true_covariates_are_found_along_a_path():
    rng = np.random.default_rng(0)
    weight, score, age = rng.uniform(40, 110, 60), rng.normal(0, 1, 60), rng.uniform(20, 80, 60)
    site = rng.choice(["north", "south", "west"], 60, p=(0.5, 0.25, 0.25))
    clearance = 2 * (weight / 70) ** 0.75 * np.exp(0.25 * score) * np.where(site == "west", 0.6, 1)
    table = bolus_study(1, 60, clearance, sd=(0.15, 0.2), WT=weight, score=score, AGE=age, site=site)
    result = iip.discover(table, equations=BOLUS + "CL, V vary; CL, V may depend on WT, score, AGE and site")
    assert {name: set(own) for name, own in result.covariates.items()} == {"CL": {"WT", "score", "site"}}
    effects = result.covariates["CL"]
    assert (effects["WT"], effects["score"]) == pytest.approx((0.75, 0.25), rel=0.25)
    assert effects["site"] == pytest.approx({"north": 1, "south": 1, "west": 0.6}, rel=0.15)
    sizes = [int((point.constants != 0).sum()) for point in result.path.points]
    assert sizes == sorted(sizes)
    assert sizes[0] == 2
    assert sizes[-1] > 6
    chosen = result._on_path()
    assert (chosen.is_exact, sizes[chosen.index]) == (True, 6)

    design = pd.DataFrame({"TIME": [0, 5], "AMT": [100, 0], "WT": 100, "score": 0, "site": "west"})
    expected = bolus_level(2 * (100 / 70) ** 0.75 * 0.6, 10, 5)
    assert result.predict(design).DV[1] == pytest.approx(expected, rel=0.15)
    again = iip.discover(table, equations="\n".join(result.form))
    assert again.neg_log_likelihood == pytest.approx(result.neg_log_likelihood, abs=0.01)


def test_a_covariate_acts_on_a_formula():
    weight = np.linspace(40, 110, 24)
    table = bolus_study(2, 24, 2 * weight / 70, sd=(0.1, 0.1), WT=weight)
    result = iip.discover(table, equations=BOLUS + "CL = exp(logCL); CL, V vary; CL may depend on WT")
    assert result.covariates["CL"]["WT"] == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose(np.log(result.individuals.CL * 35 / weight), 0, atol=0.35)


T = np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12, 24])


@pytest.mark.parametrize(
    ("law", "curve"),
    [
        ("absorption with one compartment", lambda a, b: 10 * a * (np.exp(-0.15 * b * T) - np.exp(-1.2 * T))),
        ("two compartments", lambda a, b: a * (8 * np.exp(-1.5 * b * T) + 2 * np.exp(-0.1 * b * T))),
    ],
)
def test_a_dosing_table_with_no_model_gets_its_compartments(law, curve):
    rng = np.random.default_rng(0)
    levels = curve(*np.exp(0.1 * rng.standard_normal((2, 8, 1)))) * rng.normal(1, 0.08, (8, len(T)))
    result = iip.discover(dosed(levels, T, V=np.arange(8)))
    assert result.law == law
    assert result.variation


def test_one_subject_gets_its_compartments_with_no_variation():
    levels = bolus_level(2, 10, T) * np.random.default_rng(0).normal(1, 0.03, len(T))
    result = iip.discover(dosed([levels], T))
    assert (result.law, result.variation) == ("one compartment", {})
    assert result.parameters["CL"] == pytest.approx(2, rel=0.05)
    assert "one compartment" in str(result).lower()


def test_runs_that_differ_get_one_law_and_what_varies():
    rng, t = np.random.default_rng(0), np.arange(0, 20.0, 2)
    capacities = 100 * np.exp(0.3 * rng.standard_normal((8, 1)))
    values = capacities / (1 + (capacities / 3 - 1) * np.exp(-0.5 * t)) + rng.normal(0, 1, (8, len(t)))
    result = iip.discover(runs_table(t, values), basis="laws:growth")
    assert (result.law, set(result.variation)) == ("logistic growth", {"K"})
    np.testing.assert_allclose(result.individuals.K, capacities[:, 0], rtol=0.03)


def test_bauers_covariates_are_found(outside_data):
    text = BOLUS + "CL, V vary together; sd(DV) = b*DV; CL, V may depend on WT, AGE, SEX"
    result = iip.discover(outside_data / "doses" / "bauer_501.csv", equations=text)
    assert {name: set(own) for name, own in result.covariates.items()} == {"CL": {"WT", "AGE"}, "V": {"WT"}}
