import os
from concurrent.futures.process import BrokenProcessPool

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from systems import noisy, predator_prey, solve

import torch_iip as iip
from torch_iip.estimator import DynamicsEstimator

T = np.linspace(0, 20, 90)
PREY = solve(predator_prey, [4, 1], T)

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(scope="module")
def cluster():
    local = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with local, Client(local) as client:
        yield client


def test_a_dask_cluster_gives_the_results_of_a_loop_and_a_failed_fit_loses_no_other(cluster):
    datasets = [noisy(PREY, 0.03, 0), PREY[:7], noisy(PREY, 0.03, 1)]
    in_series = iip.discover_each(datasets, T, basis="poly:2", n_jobs=1)
    with joblib.parallel_config(backend="dask"):
        first, failure, last = iip.discover_each(datasets, T, basis="poly:2", n_jobs=-1)
    assert isinstance(failure, iip.InputError)
    assert [first.equations, last.equations] == [in_series[0].equations, in_series[2].equations]
    np.testing.assert_allclose(last.simulate([4, 1], T), in_series[2].simulate([4, 1], T), rtol=1e-6)


def test_the_starts_of_one_fit_run_on_the_cluster_to_the_result_of_a_loop(cluster):
    data = noisy(solve(lambda t, c: -0.8 * c / (2 + c), [10], T), 0.01)
    options = {"names": ["c"], "equations": "c' = -top*c/(half + c)"}
    in_series = iip.discover(data, T, **options)
    with joblib.parallel_config(backend="dask"), get_task_stream(cluster) as tasks:
        spread = iip.discover(data, T, n_jobs=-1, **options)
    assert tasks.data
    assert spread.parameters == pytest.approx(in_series.parameters, rel=1e-9)
    assert spread.parameters == pytest.approx({"top": 0.8, "half": 2}, rel=0.1)


def test_a_fit_that_kills_its_worker_loses_no_other():
    class Fatal:
        """It ends the process that unpickles it."""

        def __reduce__(self):
            return os._exit, (1,)

    decays = [noisy(np.exp(-rate * T), 0.01) for rate in (0.1, 0.2, 0.3)]
    first, failure, *rest = iip.discover_each([decays[0], Fatal(), *decays[1:]], T, basis="x", n_jobs=2)
    assert isinstance(failure, BrokenProcessPool)
    assert [each.terms["x"]["x"] for each in (first, *rest)] == pytest.approx([-0.1, -0.2, -0.3], rel=0.02)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
def test_a_bad_number_of_jobs_is_refused(n_jobs):
    with pytest.raises(iip.InputError, match="n_jobs"):
        iip.discover(PREY, T, n_jobs=n_jobs)
    with pytest.raises(iip.InputError, match="n_jobs"):
        iip.discover_each([PREY], T, n_jobs=n_jobs)


def test_the_estimator_predicts_rates_and_works_in_a_grid_search():
    splits, grid = TimeSeriesSplit(2), {"basis": ["poly:1", "poly:2"]}
    search = GridSearchCV(clone(DynamicsEstimator(noise="absolute")), grid, cv=splits).fit(noisy(PREY, 0.01), T)
    assert search.best_params_ == {"basis": "poly:2"}
    assert search.best_score_ > 0.99
    np.testing.assert_allclose(search.predict(PREY), np.transpose(predator_prey(0, PREY.T)), atol=0.03)


@pytest.mark.parametrize("equations", [None, "b' = c*a*b - d*b; a' = r*a - e*a*b"])
def test_the_estimator_keeps_the_order_of_its_columns_and_refuses_another(equations):
    frame = pd.DataFrame(noisy(PREY, 0.01), columns=["a", "b"])
    estimator = DynamicsEstimator("poly:2", equations=equations).fit(frame.assign(t=T))
    assert (list(estimator.feature_names_in_), estimator.n_features_in_) == (["a", "b"], 2)
    for same in (frame, frame.assign(t=T), frame.to_numpy()):
        np.testing.assert_allclose(estimator.predict(same), np.transpose(predator_prey(0, PREY.T)), atol=0.15)
    for method in (estimator.predict, estimator.score):
        with pytest.raises(ValueError, match="same order"):
            method(frame[["b", "a"]], T)
    assert not hasattr(estimator.set_params(equations=None).fit(PREY, T), "feature_names_in_")
