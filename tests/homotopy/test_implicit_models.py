import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_iip as iip
from torch_iip.paper import BASIS, experiment

N = 40
OPERATOR = (2.5 * torch.eye(N) - torch.eye(N).roll(1, 0).tril() - torch.eye(N).roll(1, 1).triu()).double()


class Rod(torch.nn.Module):
    """A u + cubic * u**3 = m: the temperature of a rod under the sources m."""

    jacobian = 1

    def __init__(self, cubic=0.0, shape=(N,)):
        super().__init__()
        self.cubic, self.guess = cubic, torch.zeros(N, dtype=torch.float64)
        self.m = torch.nn.Parameter(torch.zeros(shape, dtype=torch.float64))

    def residual(self, u, m):
        return OPERATOR @ u + self.cubic * u**3 - m.flatten()


def measured(model, m, sigma):
    noise = torch.randn(N, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return iip.implicit_solve(model.residual, model.guess, m) + sigma * noise


def fit(model, method, d, **options):
    return iip.HomotopyTrainer(model, method, progress=False, **options).fit(d)


SPIKES = torch.zeros(N, dtype=torch.float64).index_fill(0, torch.tensor([9, 10, 29]), 2.0)


@pytest.mark.parametrize(
    "method",
    [
        iip.QuasiNewton(iip.penalties.Tikhonov(), tol=1e-14),
        iip.AdjointDescent(0.1, threshold=0, tol=1e-12, penalty=iip.penalties.Tikhonov(), adjoint=iip.Direct()),
    ],
)
def test_a_tikhonov_path_and_its_adjoint_are_the_closed_form(method):
    d, forward = measured(Rod(), SPIKES, 0.05), OPERATOR.inverse()
    path = fit(Rod(), method, d, alphas=[3, 1])
    for alpha, m, u, adjoint in zip(path.alphas, path.m, path.u, path.adjoint, strict=True):
        expected = torch.linalg.solve(forward.T @ forward + alpha * torch.eye(N), forward.T @ d)
        torch.testing.assert_close(m, expected, atol=1e-5, rtol=0)
        torch.testing.assert_close(OPERATOR.T @ adjoint, 2 * (u - d))


@pytest.mark.parametrize("noise", [0.02, None])
def test_selection_finds_sparse_sources_without_the_truth(noise):
    model = Rod(cubic=0.1)
    model.jacobian = "dense"
    path = fit(model, iip.QuasiNewton(max_iter=60), measured(model, SPIKES, 0.02), alphas=np.logspace(0, -3, 7))
    choice = iip.select(path, noise=noise)
    errors = (path.m - SPIKES).norm(dim=1)
    assert errors[choice.index] < 1.6 * errors.min() < min(errors[0], errors[-1])
    assert choice.m.count_nonzero() < N / 2
    assert torch.equal(model.m, path.m[-1])


def test_a_path_that_never_reaches_the_noise_gives_a_choice_in_doubt():
    path = fit(Rod(), iip.QuasiNewton(iip.penalties.Tikhonov()), measured(Rod(), SPIKES, 0.02), alphas=[3, 1])
    choice = iip.select(path, noise=1e-6)
    assert [each.code for each in choice.diagnostics] == ["noise_not_reached", "alpha_at_end"]
    assert choice.warnings == [each.message for each in choice.diagnostics]
    assert not choice.confident


def test_total_variation_keeps_an_edge_and_groups_vanish_together():
    step = (torch.arange(N) >= 20).double()
    edge = fit(Rod(), iip.QuasiNewton(iip.penalties.TotalVariation()), measured(Rod(), step, 0.02), alphas=[0.1]).m[0]
    assert (edge - step).abs().max() < 0.1
    groups = iip.QuasiNewton(iip.penalties.GroupSparsity())
    rows = fit(Rod(shape=(10, 4)), groups, measured(Rod(), SPIKES, 0.01), alphas=[0.5]).m[0]
    assert (rows != 0).sum(1).tolist() == [0, 0, 4, 0, 0, 0, 0, 4, 0, 0]


def test_an_observation_operator_gaps_bounds_and_tensorboard(tmp_path):
    model, d = Rod(), measured(Rod(), SPIKES, 0.0)[::2].clone()
    model.observe, d[0] = lambda u: u[::2], torch.nan
    method = iip.QuasiNewton(iip.penalties.Tikhonov(), bounds=(0, 1))
    path = fit(model, method, d, alphas=[1, 0.01], log_dir=tmp_path, truth=SPIKES)
    assert (path.m.min(), path.m.max()) == (0, 1)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("error/m")[1].value == pytest.approx((path.m[1] - SPIKES).norm() / SPIKES.norm())
    assert "figures/parameters" in events.Tags()["images"]
    choice = iip.select(path, noise=0.01)
    assert EventAccumulator(str(tmp_path)).Reload().Scalars("answer in numbers/chosen alpha")[0].value == pytest.approx(
        choice.alpha
    )


def test_quasi_newton_fits_dynamics_with_no_step_to_choose():
    data = experiment("m1", 0.01)
    trainer = iip.HomotopyTrainer(iip.BasisDynamics(BASIS), iip.QuasiNewton(), alphas=[0.1, 0.02], progress=False)
    torch.testing.assert_close(trainer.fit(data.d, data.t, u0=data.u0).m[-1], data.m, atol=0.05, rtol=0)


def test_mistakes_in_a_model_are_named():
    with pytest.raises(iip.InputError, match=r"observes \(40,\)"):
        fit(Rod(), None, torch.zeros(7).double())
    with pytest.raises(iip.InputError, match="QuasiNewton"):
        fit(Rod(), iip.GaussNewton(), SPIKES)
    with pytest.raises(iip.InputError, match="`guess`"):
        iip.HomotopyTrainer(torch.nn.Linear(1, 1))


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        (iip.AdjointDescent(max_iter=2), {"m", "root", "adjoint", "counts", "unfitted_loss"}),
        (iip.QuasiNewton(max_iter=2), {"m", "root", "iterations", "converged"}),
    ],
)
def test_a_checkpoint_keeps_its_keys_and_replays_the_path(method, keys, tmp_path):
    d = torch.linspace(0, 1, N, dtype=torch.float64)
    first, again = (
        iip.HomotopyTrainer(Rod(), method, alphas=[1e-3, 1e-4], checkpoint=tmp_path, progress=False).fit(d)
        for _ in range(2)
    )
    with np.load(tmp_path / "00001.npz") as entry:
        assert set(entry) == keys
    assert first.m.any()
    assert torch.equal(first.m, again.m)
