"""The marginal likelihood against closed forms, formulas written out with SciPy, and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from studies import BOLUS, TIMES, bolus_level, bolus_study, runs_table

import torch_iip as iip
from torch_iip.discovery import posed
from torch_iip.homotopy.loop import Task
from torch_iip.population import marginal
from torch_iip.population.estimation import Estimator


def objective_of(table, equations, values, noise=None, choice=0, n_jobs=1, **reading):
    observations, system, _ = posed(iip.observe(table, **reading), None, equations, "smooth")
    fitter = iip.GaussNewton(noise).start(Task(system, observations, None))._fitter
    return Estimator(fitter.samples, fitter.noises, values, n_jobs).objectives[choice]


def evaluated(objective, p):
    objective.restart()
    return objective.evaluate(np.array(p, float), np.ones(len(p)), 1e-9)


def test_a_linear_model_has_the_exact_likelihood_and_its_maximum():
    rng, t = np.random.default_rng(0), np.arange(5.0)
    design = np.column_stack([np.ones(5), t])
    lines = rng.multivariate_normal([10, 2], [[4, 0.5], [0.5, 0.25]], 15) @ design.T + rng.normal(0, 0.5, (15, 5))
    result = iip.discover(runs_table(t, lines), equations="x' = b; x(0) = a; a, b vary together normally; sd(x) = s")

    def cost(q):
        root = np.array([[q[2], 0], [q[3], q[4]]])
        covariance = design @ root @ root.T @ design.T + q[5] ** 2 * np.eye(5)
        return -stats.multivariate_normal(design @ q[:2], covariance).logpdf(lines).sum()

    best = optimize.minimize(cost, [10, 2, 2, 0.2, 0.4, 0.5], tol=1e-9)
    q, slope_sd = best.x, np.hypot(*best.x[3:5])
    assert result.neg_log_likelihood == pytest.approx(best.fun, abs=1e-3)
    assert result.parameters == pytest.approx({"a": q[0], "b": q[1], "s": q[5]}, rel=2e-3)
    assert result.variation == pytest.approx({"a": q[2], "b": slope_sd}, rel=5e-3)
    assert result.correlations["b"]["a"] == pytest.approx(q[3] / slope_sd, abs=5e-3)
    # In a balanced design, the errors are those of the mean of the runs' own lines.
    own = np.linalg.lstsq(design, lines.T)[0]
    assert [result.std_errors[name] for name in "ab"] == pytest.approx(own.std(1) / np.sqrt(15), rel=0.01)
    omega = np.array([[q[2] ** 2, q[2] * q[3]], [q[2] * q[3], slope_sd**2]])
    covariance = design @ omega @ design.T + q[5] ** 2 * np.eye(5)
    predictors = q[:2] + (lines - design @ q[:2]) @ np.linalg.solve(covariance, design @ omega)
    np.testing.assert_allclose(result.individuals[["a", "b"]], predictors, rtol=2e-3)
    values, vectors = np.linalg.eigh(covariance)
    whitened = (lines - design @ q[:2]) @ vectors / np.sqrt(values) @ vectors.T
    np.testing.assert_allclose(result.residuals.CWRES, whitened.ravel(), atol=0.01)
    assert result.aic == pytest.approx(2 * best.fun + 12, abs=1e-2)


def test_foce_with_interaction_is_the_published_formula():
    table, total = bolus_study(1, subjects=4), 0.0
    objective = objective_of(table, BOLUS + "CL, V vary; sd(DV) = b*DV", {"CL": 2, "V": 10, "b": 0.1})
    omega = np.array([0.09, 0.04])
    for _, rows in table.dropna().groupby("ID"):

        def joint(eta, y=rows.DV.to_numpy()):  # noqa: B008
            f = bolus_level(*np.exp(eta) * (2, 10))
            return -2 * stats.norm.logpdf(y, f, 0.1 * f).sum() + eta @ (eta / omega)

        mode = optimize.minimize(joint, np.zeros(2), tol=1e-10)
        rate = 0.2 * np.exp(mode.x[0] - mode.x[1])
        slopes = np.column_stack([-rate * TIMES, rate * TIMES - 1])  # of log f
        information = (1 / 0.1**2 + 2) * slopes.T @ slopes
        total += mode.fun + np.log(omega).sum() + np.linalg.slogdet(np.diag(1 / omega) + information)[1]
    assert evaluated(objective, [2, 10, 0.1, *omega]).deviance == pytest.approx(total, abs=1e-4)


def laplace_deviance(log_likelihood, variance):
    """Of one run with one effect."""
    mode = optimize.minimize_scalar(lambda eta: eta**2 / variance - 2 * log_likelihood(eta), (-0.1, 0.1), tol=1e-12)
    curvature = -np.diff([log_likelihood(mode.x + step) for step in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
    return mode.fun + np.log1p(variance * curvature)


def censored_study():
    table = bolus_study(2, subjects=5)
    return table.assign(CENS=(table.DV < 2).astype(int), DV=table.DV.clip(lower=2))


def test_censored_values_take_laplaces_method():
    table, total = censored_study(), 0.0
    objective = objective_of(table, BOLUS + "CL varies; sd(DV) = a", {"CL": 2, "V": 10, "a": 1})
    for _, rows in table.dropna().groupby("ID"):

        def log_likelihood(eta, rows=rows):
            law = stats.norm(bolus_level(2 * np.exp(eta), 10), 1.0)
            return np.where(rows.CENS, law.logcdf(rows.DV), law.logpdf(rows.DV)).sum()

        total += laplace_deviance(log_likelihood, 0.09)
    assert table.CENS.sum() > 3
    assert evaluated(objective, [2, 10, 1, 0.09]).deviance == pytest.approx(total, abs=1e-3)


COUNTS = np.random.default_rng(3).poisson(40 * np.exp(-np.outer([0.2, 0.3, 0.5, 0.35], TIMES)))
DECAY = "x' = -k*x; x(0.5) = 35; k varies"


@pytest.mark.parametrize("choice", [0, 1], ids=["Poisson", "negative binomial"])
def test_counts_take_laplaces_method(choice):
    objective = objective_of(runs_table(TIMES, COUNTS), DECAY, {"k": 0.3}, "counts", choice)

    def log_likelihood(counts, eta):
        mean = 35 * np.exp(-0.3 * np.exp(eta) * (TIMES - 0.5))
        return (stats.nbinom(25, 25 / (25 + mean)) if choice else stats.poisson(mean)).logpmf(counts).sum()

    total = sum(laplace_deviance(lambda eta, own=own: log_likelihood(own, eta), 0.1) for own in COUNTS)
    assert evaluated(objective, [0.3, *[0.2] * choice, 0.1]).deviance == pytest.approx(total, abs=1e-3)


GRADIENTS = {
    "a block": (
        bolus_study(4, 5),
        BOLUS + "CL, V vary together; sd(DV) = b*DV",
        None,
        0,
        [2.2, 9, 0.15, 0.1, 0.05, 0.3],
    ),
    "a level": (bolus_study(4, 5), BOLUS + "CL varies; V varies normally", "relative", 0, [2.2, 9, 0.15, 0.1, 0.05]),
    "censored": (censored_study(), BOLUS + "CL, V vary together", "absolute", 0, [2.2, 9, 0.8, 0.1, 0.05, 0.3]),
    "counts": (runs_table(TIMES, COUNTS), DECAY, "counts", 1, [0.3, 0.2, 0.1]),
}


@pytest.mark.parametrize(("table", "equations", "noise", "choice", "p"), GRADIENTS.values(), ids=GRADIENTS)
def test_the_gradient_is_that_of_finite_differences(table, equations, noise, choice, p):
    objective = objective_of(table, equations, {"CL": 2, "V": 10, "b": 0.1, "k": 0.3}, noise, choice)
    steps = 1e-3 * np.diag(p)
    changes = [evaluated(objective, p + step).deviance - evaluated(objective, p - step).deviance for step in steps]
    np.testing.assert_allclose(evaluated(objective, p).gradient * p, np.array(changes) / 4e-3, atol=5e-3, rtol=2e-3)


def test_the_result_does_not_depend_on_the_workers(monkeypatch):
    monkeypatch.setattr(marginal, "ESTIMATION", replace(marginal.ESTIMATION, cohort_seconds=1e-5))
    arguments = bolus_study(5, 9), BOLUS + "CL, V vary; sd(DV) = b*DV", {"CL": 2, "V": 10, "b": 0.1}
    alone, shared = (evaluated(objective_of(*arguments, n_jobs=n), [2, 10, 0.1, 0.09, 0.04]) for n in (1, 2))
    assert len(shared.modes) > 1
    assert alone.deviance == shared.deviance
    np.testing.assert_array_equal(alone.gradient, shared.gradient)
