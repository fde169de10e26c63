"""The marginal likelihood, against the density of a Gaussian that is written out in full."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from torch_iip.inference.evidence import RunColumn, Spectrum, evidence
from torch_iip.inference.options import EVIDENCE


def linear_fit(design, data):
    """The posterior mode of data = design @ z + unit noise, with z standard normal, and its residuals."""
    z = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ data)
    return z, design @ z - data


def evidence_of(t, design, data, knows_noise=True):
    z, residuals = linear_fit(design, data)
    spectrum = Spectrum([RunColumn(0, np.arange(len(t)), t, data)], 1)
    return evidence(spectrum, residuals, design, z, np.array([data.std()]), knows_noise), residuals @ residuals


def polynomials(t, count):
    return 30 * np.polynomial.legendre.legvander(2 * (t - t[0]) / np.ptp(t) - 1, count - 1)


@given(st.integers(6, 40), st.integers(1, 4), st.integers(0, 1000))
def test_the_exact_hypothesis_is_the_marginal_density_of_a_linear_model(rows, count, seed):
    rng, t = np.random.default_rng(seed), np.arange(rows, dtype=float)
    design = polynomials(t, count)
    data = design @ rng.standard_normal(count) + rng.standard_normal(rows)
    found, squares = evidence_of(t, design, data)
    density = multivariate_normal(np.zeros(rows), design @ design.T + np.eye(rows)).logpdf(data)
    expected = -2 * (density + np.log(EVIDENCE.exact_probability)) - rows * np.log(2 * np.pi)
    assert found.exact.deviance + squares == pytest.approx(expected, abs=1e-6)


@given(st.integers(0, 1000))
def test_the_order_of_replicates_and_the_clock_do_not_matter(seed):
    rng, t = np.random.default_rng(seed), np.repeat(np.arange(8.0), 3)
    design = polynomials(t, 2)
    data = design @ [1.0, 1.0] + 3 * np.sin(t) + rng.standard_normal(len(t))
    shuffled = rng.permuted(data.reshape(-1, 3), axis=1).ravel()
    first, second = evidence_of(t, design, data)[0], evidence_of(60 * t + 1e6, design, shuffled)[0]
    assert second.deviance() == pytest.approx(first.deviance(), abs=1e-6)
    assert second.coarse == pytest.approx(first.coarse, abs=1e-6)


def test_a_small_smooth_misfit_costs_little_more_in_a_long_record():
    def cost(rows):
        t = np.linspace(0, 1, rows)
        design = polynomials(t, 3)
        data = 200 * t + 0.6 * np.cos(2 * np.pi * t) + np.random.default_rng(0).standard_normal(rows)
        (found, squares), noise = evidence_of(t, design[:, :2], data), np.random.default_rng(0).standard_normal(rows)
        return found.deviance() + squares - noise @ noise, squares - noise @ noise

    (short, _), (long, chi_square) = cost(600), cost(60_000)
    assert chi_square > 5000
    assert long - short < 100


@pytest.mark.parametrize("share", [0.05, 0.6])
def test_the_size_of_a_discrepancy_is_found_however_large(share):
    t = np.linspace(0, 1, 300)
    trend, wave = np.sqrt(12) * (t - 0.5), np.sqrt(2) * np.cos(6 * np.pi * t)
    clean = np.sqrt(1 - share**2) * trend + share * wave
    data = (clean + 0.02 * np.random.default_rng(0).standard_normal(len(t))) / share
    found, _ = evidence_of(t, polynomials(t, 2), data, knows_noise=False)
    assert found.likelier is found.discrepant
    assert found.likelier.misfit[0] / data.std() == pytest.approx(share, rel=0.15)
    assert found.likelier.noise[0] * share == pytest.approx(0.02, rel=0.3)
