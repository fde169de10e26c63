import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from torch_iip.search.tabu_search import Penalties, explore


@given(st.integers(0, 999))
def test_tabu_search_finds_the_set_that_trying_them_all_finds(seed):
    rng, count = np.random.default_rng(seed), 8
    columns = rng.standard_normal((30, count)) + 2 * rng.standard_normal((30, 1))
    columns /= np.linalg.norm(columns, axis=0)
    target = columns @ (15 * rng.standard_normal(count) * (rng.random(count) < 0.5)) + rng.standard_normal(30)
    each, group, against = rng.uniform(2, 6, count), rng.integers(0, 2, count), rng.choice([0.0, 0, -5, 5], count)
    penalties = Penalties(each, group, rng.random((2, count + 2)), rng.random(count + 2), against)

    def score(chosen):
        values = np.linalg.lstsq(columns[:, chosen], target)[0]
        misfit, signs = target - columns[:, chosen] @ values, 5 * (values * against[chosen] > 0).sum()
        groups = penalties.by_count[[0, 1], np.bincount(penalties.group[chosen], minlength=2)]
        return misfit @ misfit + each[chosen].sum() + signs + groups.sum() + penalties.by_size[chosen.sum()]

    centre = rng.standard_normal(count)
    rows = np.column_stack([columns, columns @ centre - target])
    sets, scores = explore(rows.T @ rows, centre, penalties, np.zeros((1, count), bool), 100, rng)
    np.testing.assert_allclose(scores, [score(chosen) for chosen in sets], rtol=1e-8)
    assert scores.min() < min(score(np.array(s)) for s in itertools.product([False, True], repeat=count)) + 1e-6
