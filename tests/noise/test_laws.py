import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import torch_iip as iip
from torch_iip.noise.laws import Counts, Laplace, Normal
from torch_iip.noise.likelihood import Block, Levels, Likelihood
from torch_iip.noise.model import NoiseModel
from torch_iip.noise.robust import robust_loss
from torch_iip.noise.wrappers import Censored, Logarithmic
from torch_iip.optimize.forward_model import Prediction

PREDICTED, OBSERVED = np.array([2.0, 5.5, 9.0, 20.0]), np.array([3.0, 5.0, 12.0, 14.0])
SCALE, SIDE, ONES = np.array([0.5, 1.0, 2.0, 3.0]), np.array([-1, 1, 1, -1]), np.ones(4)
# Each law, with SciPy's log likelihood of the observations for predictions m and scales s.
LAWS = {
    "normal": (Normal(), lambda m, s: stats.norm.logpdf(OBSERVED, m, s)),
    "laplace": (Laplace(), lambda m, s: stats.laplace.logpdf(OBSERVED, m, s)),
    "log-normal": (Logarithmic(Normal()), lambda m, s: stats.lognorm.logpdf(OBSERVED, s, scale=m)),
    "log-laplace": (Logarithmic(Laplace()), lambda m, s: stats.loglaplace.logpdf(OBSERVED, 1 / s, scale=m)),
    "poisson": (Counts(0.0), lambda m, s: stats.poisson.logpmf(OBSERVED, m)),
    "negative binomial": (Counts(0.25), lambda m, s: stats.nbinom.logpmf(OBSERVED, 4, 4 / (4 + m))),
    "censored": (Censored(Normal(), SIDE), lambda m, s: stats.norm.logcdf(SIDE * (m - OBSERVED) / s)),
    "censored log-normal": (
        Censored(Logarithmic(Normal()), SIDE),
        lambda m, s: stats.norm.logcdf(SIDE * np.log(m / OBSERVED) / s),
    ),
}


@pytest.mark.parametrize(("law", "log_likelihood"), LAWS.values(), ids=LAWS)
def test_a_law_has_scipys_likelihood_and_its_derivatives(law, log_likelihood):
    weights, step = np.array([1.0, 0.5, 2.0, 1.0]), 1e-6
    part = law.contribution(PREDICTED, OBSERVED, SCALE, weights)
    assert part.deviance == pytest.approx(-2 * weights @ log_likelihood(PREDICTED, SCALE))
    in_prediction = log_likelihood(PREDICTED - step, SCALE) - log_likelihood(PREDICTED + step, SCALE)
    in_scale = log_likelihood(PREDICTED, SCALE * (1 - step)) - log_likelihood(PREDICTED, SCALE * (1 + step))
    np.testing.assert_allclose(part.residuals * part.derivatives, in_prediction / (2 * step), atol=1e-7)
    np.testing.assert_allclose(part.scale_residuals * part.scale_derivatives, in_scale / (2 * step), atol=1e-7)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (Normal(), stats.norm(8, 0.3)),
        (Laplace(), stats.laplace(8, 0.3)),
        (Logarithmic(Normal()), stats.lognorm(0.3, scale=8)),
        (Counts(0.0), stats.poisson(8)),
        (Counts(0.25), stats.nbinom(4, 1 / 3)),
    ],
)
def test_a_law_draws_from_itself(law, expected):
    drawn = law.sample(np.full(40_000, 8.0), 0.3, np.random.default_rng(0))
    assert (drawn.mean(), drawn.std()) == pytest.approx((expected.mean(), expected.std()), rel=0.02)


@pytest.mark.parametrize("first", [Normal(), Laplace()])
def test_a_level_is_at_its_likeliest_under_any_laws(first):
    blocks = [Block(first, slice(0, 3)), Block(Censored(Normal(), SIDE[3:]), slice(3, 4))]

    def misfit(is_estimated, scale=1.0):
        levels = Levels(np.zeros(4, np.int64), np.array([is_estimated]), np.zeros(1))
        return Likelihood(OBSERVED, blocks, levels, scale=scale)(Prediction(PREDICTED, np.zeros((4, 0))))

    best = minimize_scalar(lambda scale: misfit(False, scale).deviance, bounds=(0.1, 20), options={"xatol": 1e-8})
    assert (misfit(True).levels[0], misfit(True).deviance) == pytest.approx((best.x, best.fun), rel=1e-5)


def test_dispersion_is_found_only_where_there_is_some():
    rng, mean = np.random.default_rng(0), np.full(4000, 30.0)
    assert Counts().estimated(mean, rng.poisson(mean)).dispersion == 0
    assert Counts().estimated(mean, rng.negative_binomial(5, 5 / 35, 4000)).dispersion == pytest.approx(0.2, rel=0.1)


def test_the_robust_weights_are_the_derivative_of_the_loss_in_the_squares():
    def loss(z):
        weights, charge = robust_loss(np.array([z]))
        return weights[0] * z**2 + charge

    for z in (1.0, 5.0, 40.0):
        assert robust_loss(np.array([z]))[0][0] == pytest.approx((loss(z + 1e-5) - loss(z - 1e-5)) / (4e-5 * z), 1e-4)


def test_an_unknown_law_is_refused_with_the_known_ones():
    with pytest.raises(iip.InputError, match="normal, laplace, counts"):
        NoiseModel.named("cauchy")
