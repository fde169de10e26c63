import numpy as np
import pytest

from torch_iip.noise.correlation import SerialOrder
from torch_iip.noise.runs import runs_probability


@pytest.mark.parametrize("replicates", [1, 2])
def test_white_noise_comes_in_runs_as_often_as_the_level_says(replicates):
    t, rng = np.repeat(np.arange(10.0), replicates), np.random.default_rng(0)
    order = SerialOrder(np.arange(len(t)), np.zeros(len(t), int), np.diff(t), 1.0, 9.0)
    basis = np.column_stack([np.exp(-0.3 * t), t * np.exp(-0.3 * t)])
    chances = np.array([runs_probability(order, rng.normal(size=len(t)), basis) for _ in range(400)])
    assert np.mean(chances < 0.1) == pytest.approx(0.1, abs=0.04)
    assert runs_probability(order, (t - 4) ** 2, basis) < 0.01
