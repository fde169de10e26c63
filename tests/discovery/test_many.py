import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from systems import noisy, predator_prey, solve

import torch_iip as iip
from torch_iip.estimator import DynamicsEstimator

T = np.linspace(0, 20, 90)
PREY = solve(predator_prey, [4, 1], T)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_dask_cluster_gives_the_results_of_a_loop_and_a_failed_fit_loses_no_other():
    datasets = [noisy(PREY, 0.03, 0), PREY[:7], noisy(PREY, 0.03, 1)]
    in_series = iip.discover_each(datasets, T, basis="poly:2")
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        first, failure, last = iip.discover_each(datasets, T, basis="poly:2", n_jobs=-1)
    assert isinstance(failure, iip.InputError)
    assert [first.equations, last.equations] == [in_series[0].equations, in_series[2].equations]
    np.testing.assert_allclose(last.simulate([4, 1], T), in_series[2].simulate([4, 1], T), rtol=1e-6)


def test_the_estimator_predicts_rates_and_works_in_a_grid_search():
    splits, grid = TimeSeriesSplit(2), {"basis": ["poly:1", "poly:2"]}
    search = GridSearchCV(clone(DynamicsEstimator(noise="absolute")), grid, cv=splits).fit(noisy(PREY, 0.01), T)
    assert search.best_params_ == {"basis": "poly:2"}
    assert search.best_score_ > 0.99
    np.testing.assert_allclose(search.predict(PREY), np.transpose(predator_prey(0, PREY.T)), atol=0.03)
