"""PySINDy at its best: it is counted right if any of its settings finds the true terms."""

import re
import warnings
from collections.abc import Iterator

import numpy as np
import pysindy as ps
from problems import Problem, Terms

THRESHOLDS = 15


def finds_terms(problem: Problem, runs: list[np.ndarray], truth: Terms) -> bool:
    """Try 6 ways to treat the derivative, by 3 optimisers, by 15 thresholds."""
    library = ps.PolynomialLibrary(problem.degree).fit(runs[0])
    names = [name.replace(" ", "*").replace("^", "**") for name in library.get_feature_names(problem.names)]
    wanted = np.array([[name in truth[state] for name in names] for state in problem.names])
    smallest = min(abs(c) for terms in truth.values() for c in terms.values())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # most settings in a sweep remove every term, and PySINDy says so
        regressions = [*_weak_forms(problem, runs), *_smoothed_differences(problem, runs)]
        for kind in ("plain", "normalised", "ensemble"):
            for features, rates in regressions:
                for optimiser in _optimisers(kind, smallest, float(np.linalg.norm(rates, axis=0).min())):
                    if np.array_equal(optimiser.fit(features, rates).coef_ != 0, wanted):
                        return True
    return False


def field_models(u: np.ndarray, t: np.ndarray, x: np.ndarray, truth: Terms) -> Iterator[Terms]:
    """A model for each of 3 widths of test function by 2 optimisers by 15 thresholds, for a field (T, X)."""
    grid = np.stack(np.meshgrid(x, t, indexing="ij"), -1)
    smallest = min(map(abs, truth["u"].values()))
    for share in (0.03, 0.07, 0.15):
        np.random.seed(0)  # noqa: NPY002 (PySINDy places its test functions with the global generator)
        library = ps.WeakPDELibrary(
            ps.PolynomialLibrary(3, include_bias=False),
            derivative_order=4,
            spatiotemporal_grid=grid,
            K=400,
            H_xt=[share * np.ptp(x), max(share, 0.1) * np.ptp(t)],
            include_bias=True,
            p=6,
        )
        samples = ps.AxesArray(u.T[..., None], {"ax_spatial": 0, "ax_time": 1, "ax_coord": 2})
        features, rates = np.asarray(library.fit_transform(samples)), library.convert_u_dot_integral(samples)
        # Its name for u**2*u_xx is u^2u_11.
        names = [re.sub(r"(?<=.)u_", "*u_", name).replace("^", "**") for name in library.get_feature_names(["u"])]
        names = [re.sub(r"_1+", lambda match: match[0].replace("1", "x"), name) for name in names]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for kind in ("plain", "normalised"):
                for optimiser in _optimisers(kind, smallest, float(np.linalg.norm(rates))):
                    coefficients = optimiser.fit(features, np.asarray(rates)).coef_[0]
                    yield {"u": {name: c for name, c in zip(names, coefficients, strict=True) if c}}


def weak_form(t: np.ndarray, degree: int, share: float) -> ps.WeakPDELibrary:
    """The weak library with 200 test functions, each reaching `share` of the time to either side."""
    np.random.seed(0)  # noqa: NPY002 (PySINDy places them with the global generator)
    return ps.WeakPDELibrary(ps.PolynomialLibrary(degree), spatiotemporal_grid=t, K=200, H_xt=share * np.ptp(t))


def _weak_forms(problem: Problem, runs: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for share in (0.02, 0.05, 0.12):
        library = weak_form(problem.t, problem.degree, share)
        features = [np.asarray(library.fit_transform(u)) for u in runs]
        yield np.vstack(features), np.vstack([library.convert_u_dot_integral(u) for u in runs])


def _smoothed_differences(problem: Problem, runs: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for window in (9, 21, 51) if len(problem.t) > 51 else (5, 7, 11):
        method, features, rates = ps.SmoothedFiniteDifference(smoother_kws={"window_length": window}), [], []
        for u in runs:
            rates.append(method(u, problem.t))
            features.append(np.asarray(ps.PolynomialLibrary(problem.degree).fit_transform(method.smoothed_x_)))
        yield np.vstack(features), np.vstack(rates)


def _optimisers(kind: str, smallest: float, rate_norm: float) -> Iterator[ps.BaseOptimizer]:
    if kind == "normalised":
        for threshold in rate_norm * np.geomspace(0.003, 1, THRESHOLDS):
            yield ps.STLSQ(threshold, alpha=1e-6, normalize_columns=True)
        return
    # The thresholds are placed about the smallest true coefficient, which no user knows.
    for threshold in smallest * np.geomspace(0.1, 1.5, THRESHOLDS):
        optimiser = ps.STLSQ(threshold, alpha=1e-6 if kind == "ensemble" else 1e-3)
        yield ps.EnsembleOptimizer(optimiser, bagging=True, n_models=9) if kind == "ensemble" else optimiser
