import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from torch_iip.linalg.smoother import back_substitute, eliminate


@given(st.integers(1, 6), st.integers(1, 3), st.integers(0, 3), st.sampled_from([1.0, 1e4]), st.integers(0, 99))
def test_the_smoother_solves_what_dense_least_squares_solves(count, states, parameters, weight, seed):
    rng = np.random.default_rng(seed)
    links = weight * rng.standard_normal((count, states, 2 * states + parameters + 1))
    links[:, :, states : 2 * states] += 4 * weight * np.eye(states)
    links[0, :, :states] = 0
    nodes = np.sort(rng.integers(0, count, parameters + 4))
    data = rng.standard_normal((len(nodes), states + parameters + 1))

    size = count * states
    dense = np.zeros((size + len(nodes), states + size + parameters + 1))
    for k in range(count):
        dense[k * states : (k + 1) * states, k * states : (k + 2) * states] = links[k, :, : 2 * states]
    for i, k in enumerate(nodes):
        dense[size + i, (k + 1) * states : (k + 2) * states] = data[i, :states]
    dense = dense[:, states:]
    dense[:, size:] = np.vstack([links[:, :, 2 * states :].reshape(size, -1), data[:, states:]])
    expected = np.linalg.lstsq(dense[:, :-1], -dense[:, -1])[0]

    carry = np.zeros(links.shape[1:])
    factor, innovations, log_variance = eliminate(links, data, nodes, carry)
    p = np.linalg.lstsq(innovations[:, :-1], -innovations[:, -1])[0]
    x = back_substitute(factor, carry, np.append(p, 1.0))
    np.testing.assert_allclose(np.concatenate([x.ravel(), p]), expected, rtol=1e-6, atol=1e-8)
    spread = dense[size:, :size] @ np.linalg.inv(dense[:size, :size])
    np.testing.assert_allclose(log_variance, np.linalg.slogdet(np.eye(len(nodes)) + spread @ spread.T)[1], atol=1e-9)
