from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_iip as iip
from torch_iip.dynamics.module import Dynamics
from torch_iip.formulas.expression import symbol
from torch_iip.homotopy.penalties import SmoothedL1
from torch_iip.homotopy.sample_grid import estimate_start
from torch_iip.models.system import Condition, Constant
from torch_iip.paper import BASIS, experiment

T = np.linspace(0, 2, 21)
DECAY = np.exp(-T)[:, None]


def fit(model, d, t, u0=None, alphas=(1e-6,), **settings):
    settings = {"step": 0.05, "adjoint": iip.Direct(), "max_iter": 200} | settings
    trainer = iip.HomotopyTrainer(model, iip.AdjointDescent(**settings), alphas=alphas, progress=False)
    return trainer.fit(d, t, u0=u0)


def decay_model(**changes):
    return Dynamics(replace(iip.BasisDynamics("x").system, **changes))


def dense_algorithm_1(d, t, u0, alpha, steps):
    """The paper's inner loop for cos:6 with dense matrices. Returns m, u and the adjoint."""
    size, k = len(t), np.arange(1, 7)
    difference = np.eye(size) - np.eye(size, k=-1)
    average = np.diff(t, prepend=t[0])[:, None] / 2 * (np.eye(size) + np.eye(size, k=-1))
    m, u, adjoint = np.zeros(6), np.full(size, u0), np.zeros(size)
    for step in range(steps + 1):
        for _ in range(20):
            residual = difference @ u - average @ np.cos(np.outer(u, k)) @ m - u0 * np.eye(size)[0]
            jacobian = difference + average * (np.sin(np.outer(u, k)) @ (k * m))
            u = u - np.linalg.solve(jacobian, residual)
        bound = np.linalg.norm(jacobian, 1) * np.linalg.norm(jacobian, np.inf)
        for _ in range(100):
            adjoint = adjoint + jacobian @ (2 * (u - d) - jacobian.T @ adjoint) / bound
        if step < steps:
            gradient = alpha * m / np.sqrt(m**2 + 1e-8) + adjoint @ average @ np.cos(np.outer(u, k))
            m = m - 1e-3 * gradient
            m[np.abs(m) < alpha / 2] = 0
    return m, u, adjoint


@pytest.mark.parametrize("steps", [1, 3])
def test_steps_match_a_dense_version_of_algorithm_1(steps):
    data = experiment("m1", 0.1, seed=3)
    method = iip.AdjointDescent(max_iter=steps)
    trainer = iip.HomotopyTrainer(iip.BasisDynamics(BASIS), method, alphas=[0.011], progress=False)
    path = trainer.fit(data.d, data.t, u0=data.u0)
    m, u, adjoint = dense_algorithm_1(data.d.numpy()[:, 0], data.t.numpy(), 0.2, 0.011, steps)
    assert 0 < np.count_nonzero(m) < 6
    for found, expected in [(path.m, m), (path.u, u), (path.adjoint, adjoint)]:
        np.testing.assert_allclose(found[0, :, 0], expected, rtol=1e-6, atol=1e-8)


def test_the_papers_settings_recover_its_sparse_truth():
    data = experiment("m1", 0.01, seed=1000)
    trainer = iip.HomotopyTrainer(iip.BasisDynamics(BASIS), alphas=np.logspace(0, -6, 100)[:45], progress=False)
    path = trainer.fit(data.d, data.t, u0=data.u0)
    assert (path.m - data.m).flatten(1).norm(dim=1).min() < 0.02 * data.m.norm()


def test_two_coupled_states_are_recovered():
    d = np.column_stack([np.cos(T), -np.sin(T)])
    path = fit(iip.BasisDynamics("x, y", 2), d, T, u0=[1, 0], step=0.02, max_iter=500)
    np.testing.assert_allclose(path.m[0], [[0, -1], [1, 0]], atol=0.01)


def test_runs_of_unequal_length_with_gaps_and_replicates_share_one_model():
    times = [T, np.repeat(T[:8], 2)]
    exact = [DECAY, 0.5 * np.exp(-times[1])[:, None]]
    runs = [run.copy() for run in exact]
    runs[0][[3, 4, 20]] = runs[1][0] = np.nan
    path = fit(iip.BasisDynamics("x"), runs, times)
    assert path.m.item() == pytest.approx(-1, abs=0.01)
    np.testing.assert_allclose(path.u[0], np.concatenate(exact), atol=0.01)


def test_a_known_part_leaves_only_the_rest_to_fit():
    path = fit(decay_model(known=(symbol("x") * -0.25,)), DECAY, T, u0=[1])
    assert path.m.item() == pytest.approx(-0.75, abs=0.01)


def test_an_equation_without_a_hole_takes_no_terms():
    system = iip.BasisDynamics("x, y", 2).system
    model = Dynamics(replace(system, known=(symbol("y"), system.known[1]), searched=(False, True)))
    path = fit(model, np.column_stack([np.cos(T), -np.sin(T)]), T, u0=[1, 0], step=0.02)
    assert not path.m[0, :, 0].any()
    np.testing.assert_allclose(path.m[0, :, 1], [-1, 0], atol=0.02)


def test_a_callable_basis_takes_the_same_steps_as_its_text():
    paths = [fit(iip.BasisDynamics(basis), DECAY, T, max_iter=5) for basis in (torch.sin, "sin(x)")]
    torch.testing.assert_close(paths[0].m, paths[1].m)


def test_the_estimated_start_beats_the_first_sample():
    samples = [experiment("m1", 0.2, seed) for seed in range(20)]
    estimates = np.array([estimate_start(s.t.numpy(), s.d.numpy()[:, 0]) for s in samples])
    firsts = np.array([s.d[0].item() for s in samples])
    assert np.linalg.norm(estimates - 0.2) < 0.8 * np.linalg.norm(firsts - 0.2)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_fit_needs_no_grad_mode_and_keeps_the_dtype(mode, dtype):
    with mode():
        path = fit(iip.BasisDynamics("x"), torch.tensor(DECAY, dtype=dtype), T, u0=[1])
    assert {path.m.dtype, path.u.dtype, path.adjoint.dtype} == {dtype}
    assert not path.m.requires_grad
    assert path.m.item() == pytest.approx(-1, abs=0.01)


def test_a_method_used_twice_gives_the_same_path():
    method = iip.AdjointDescent(max_iter=10)
    trainers = [iip.HomotopyTrainer(iip.BasisDynamics("x"), method, alphas=[1e-3]) for _ in range(2)]
    assert torch.equal(*(trainer.fit(DECAY, T).adjoint for trainer in trainers))


def test_an_alpha_is_left_once_patience_runs_out():
    path = fit(iip.BasisDynamics("x"), DECAY, T, alphas=[1e3], patience=3)
    assert path.points[0].diagnostics["solver/iterations"] == 1 + 3


def test_ringing_does_not_stall_the_descent_above_the_noise():
    data, alphas = experiment("m2", 0.2, seed=11), np.logspace(0, -6, 100)[:56]
    path = fit(iip.BasisDynamics(BASIS), data.d, data.t, data.u0, alphas, step=1e-3, adjoint=iip.Landweber())
    assert (path.u[-1] - data.d).norm() < 1.03 * (data.u - data.d).norm()


def test_steps_that_only_ever_overshoot_are_a_divergence():
    # Each step multiplies the distance from the least-squares slope by -1.2: too little for a runaway loss.
    with pytest.raises(iip.NumericalError, match="only raised the objective"):
        fit(iip.BasisDynamics("1"), T, T, u0=[0], alphas=np.logspace(-3, -6, 12), step=1.1 / (T @ T))


@pytest.mark.parametrize(
    "changes",
    [
        {"constants": (Constant("k"),)},
        {"conditions": (Condition("x", 0.0, symbol("x")),)},
        {"outputs": (("x", symbol("x") * 2),)},
        {"terms": ()},
    ],
)
def test_models_beyond_the_paper_are_sent_to_gauss_newton(changes):
    with pytest.raises(iip.InputError, match="GaussNewton"):
        fit(decay_model(**changes), DECAY, T)


def test_one_start_for_several_runs_is_refused():
    with pytest.raises(iip.InputError, match="2 runs"):
        fit(iip.BasisDynamics("x"), [DECAY, DECAY], [T, T], u0=[1])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("step", 0),
        ("step", float("nan")),
        ("max_iter", 2.5),
        ("patience", 0),
        ("tol", 1),
        ("threshold", -1),
        ("newton", 50),
        ("adjoint", "landweber"),
        ("loss", "mse"),
        ("penalty", None),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(iip.InputError, match=name):
        iip.AdjointDescent(**{name: value})


def test_the_smoothed_penalty_is_the_papers_formula():
    assert SmoothedL1(4.0)(torch.tensor([[-3.0], [0.0]])) == 5 + 4
    with pytest.raises(iip.InputError, match="eps"):
        SmoothedL1(0)


def test_the_compiled_loop_takes_the_steps_of_the_loop_through_the_function():
    data = experiment("m2", 0.1)

    def path(**settings):
        method = iip.AdjointDescent(max_iter=60, **settings)
        trainer = iip.HomotopyTrainer(iip.BasisDynamics(BASIS), method, alphas=[1, 0.3, 0.1, 0.03], progress=False)
        return trainer.fit(data.d, data.t, u0=data.u0)

    compiled, through_torch = path(), path(loss=lambda u, d: (u - d).square().sum())
    assert compiled.m[-1].count_nonzero() > 1
    torch.testing.assert_close(compiled.m, through_torch.m)
    torch.testing.assert_close(compiled.adjoint, through_torch.adjoint)
