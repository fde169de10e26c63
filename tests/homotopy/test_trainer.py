import numpy as np
import pandas as pd
import pytest
import torch

import torch_iip as iip
from torch_iip.homotopy.loop import DivergenceError

T = np.linspace(0, 2, 21)
DECAY = np.exp(-T)[:, None]


def trainer(basis="x", alphas=(1e-2, 1e-3, 1e-4), callbacks=(), **settings):
    method = iip.AdjointDescent(**{"step": 0.05, "adjoint": iip.Direct(), "max_iter": 200} | settings)
    model = iip.BasisDynamics(basis, dtype=torch.float64)
    return iip.HomotopyTrainer(model, method, alphas=alphas, callbacks=callbacks, progress=False)


def test_the_default_path_has_the_papers_alphas_and_shows_progress(capsys):
    model = iip.BasisDynamics("cos:6", dtype=torch.float64)
    path = iip.HomotopyTrainer(model, iip.AdjointDescent(max_iter=1)).fit(DECAY, T)
    torch.testing.assert_close(path.alphas, torch.logspace(0, -6, 100, dtype=torch.float64))
    assert (path.m.shape, path.u.shape, path.adjoint.shape) == ((100, 6, 1), (100, 21, 1), (100, 21, 1))
    assert path.complete
    assert torch.equal(model.m, path.m[-1])
    output = capsys.readouterr()
    assert "100/100" in output.err
    assert not output.out


@pytest.mark.parametrize("basis", ["x**2", "1"], ids=["no solution", "runaway loss"])
def test_divergence_names_its_alpha_and_keeps_the_path(basis):
    diverging = trainer(basis, alphas=[1e9, 1e8, 1e-3], step=10.0)
    with pytest.raises(DivergenceError, match=r"alpha = 0\.001.*step=1\)") as caught:
        diverging.fit(1 / DECAY, T, u0=[1])
    assert caught.value.path is diverging.path
    assert (len(diverging.path), diverging.path.complete) == (2, False)


@pytest.mark.parametrize(
    ("states", "headers", "columns"),
    [(["y", "x"], None, [0, 1]), (["y", "x"], ["x", "y"], [1, 0]), (["x", "y"], ["x", "y", "z"], [0, 1])],
    ids=["an array", "a frame", "a frame with a spare column"],
)
def test_columns_go_by_name_if_they_have_names_and_otherwise_in_order(states, headers, columns):
    values = DECAY * [1, 2, 3][: len(headers or states)]
    data = values if headers is None else pd.DataFrame(values, columns=headers)
    path = iip.HomotopyTrainer(iip.BasisDynamics("1", states), alphas=[1.0], progress=False).fit(data, T)
    np.testing.assert_allclose(path.u[0, 0], values[0, columns], rtol=1e-3)


def test_a_term_that_is_undefined_at_the_start_is_reported():
    with pytest.raises(iip.NumericalError, match="every term is finite"):
        trainer("log(x)").fit(-DECAY, T)


def test_a_penalty_without_a_slope_at_zero_is_reported():
    with pytest.raises(iip.NumericalError, match="gradient is not finite"):
        trainer(penalty=lambda m: m.square().sum().sqrt()).fit(DECAY, T)


def test_ctrl_c_keeps_the_path():
    class Impatient(iip.Callback):
        def on_point(self, path):
            if len(path) == 2:
                raise KeyboardInterrupt

    interrupted = trainer(callbacks=[Impatient()])
    with pytest.raises(KeyboardInterrupt):
        interrupted.fit(DECAY, T)
    assert (len(interrupted.path), interrupted.path.complete) == (2, False)
    assert torch.equal(interrupted.model.m, interrupted.path.m[-1])


def test_a_robust_loss_ignores_an_outlier():
    d = DECAY.copy()
    d[10] += 5

    def cauchy(u, d):
        return 0.1 * torch.log1p((u - d).square() / 0.1).sum()

    assert trainer(loss=cauchy).fit(d, T, u0=[1]).m[-1].item() == pytest.approx(-1, abs=0.02)
    assert trainer().fit(d, T, u0=[1]).m[-1].item() > -0.7


def test_a_quadratic_penalty_gives_ridge_regression():
    ridge = trainer("1", alphas=[10.0], step=0.01, penalty=lambda m: m.square().sum(), threshold=0, tol=0)
    assert ridge.fit(3 * T, T, u0=[0]).m.item() == pytest.approx(3 * T @ T / (T @ T + 10), rel=1e-4)


@pytest.mark.parametrize(
    "settings",
    [{"loss": lambda u, d: u - d}, {"loss": lambda u, d: (u - d).detach().sum()}, {"penalty": lambda m: 0.0}],
)
def test_a_loss_or_penalty_of_the_wrong_kind_is_refused(settings):
    with pytest.raises(iip.InputError, match=next(iter(settings))):
        trainer(**settings).fit(DECAY, T)


@pytest.mark.parametrize("alphas", [[], [0.1, 1], [1, -1], [1, float("nan")], "many"])
def test_bad_alphas_are_refused(alphas):
    with pytest.raises(iip.InputError, match="alphas"):
        trainer(alphas=alphas)


@pytest.mark.parametrize(
    ("d", "t", "u0"),
    [(DECAY, np.roll(T, 3), None), (DECAY, T[1:], None), (np.tile(DECAY, 5), T, None), (DECAY, T, [1, 2])],
    ids=["times out of order", "too few times", "too many columns", "too long a start"],
)
def test_data_that_do_not_fit_the_model_are_refused(d, t, u0):
    with pytest.raises(iip.InputError):
        trainer().fit(d, t, u0=u0)


def test_a_model_or_method_of_the_wrong_kind_is_refused():
    with pytest.raises(iip.InputError, match="BasisDynamics"):
        iip.HomotopyTrainer(torch.nn.Linear(1, 1))
    with pytest.raises(iip.InputError, match="AdjointDescent"):
        iip.HomotopyTrainer(iip.BasisDynamics("x"), "landweber")
