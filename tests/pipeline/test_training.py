import copy
import pickle

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy.optimize import minimize
from sparse_regression import BIAS, WEIGHTS, linear, samples, squared_loss, trainer_of
from systems import warned
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_iip as iip

X, Y = DATA = samples()
ALPHAS = [1.0, 0.1, 0.01]


def lasso(alpha):
    """By SciPy, with the weights split into their positive and negative parts, and a free bias."""
    x, y = X.numpy(), Y.numpy()[:, 0]

    def objective(z):
        return np.mean((x @ (z[:6] - z[6:12]) + z[12] - y) ** 2) + alpha * z[:12].sum()

    z = minimize(objective, np.zeros(13), bounds=[(0, None)] * 12 + [(None, None)], tol=1e-14).x
    return z[:6] - z[6:12], z[12]


def test_the_path_is_the_lassos_with_exact_zeros_and_the_bias_is_free():
    model, alphas = linear(), [10, 2, 0.3, 0.01]
    path = trainer_of(model, method={"threshold": 0}, alphas=alphas).fit([DATA])
    expected = np.array([lasso(alpha)[0] for alpha in alphas])
    np.testing.assert_allclose(path.m[:, 0], expected, atol=3e-4)
    np.testing.assert_array_equal(path.m[:, 0] == 0, np.abs(expected) < 1e-7)
    assert model.bias.item() == pytest.approx(lasso(0.01)[1], abs=3e-4)
    assert torch.equal(model.weight, path.m[-1])


def test_the_threshold_removes_what_is_small_beside_the_largest():
    weights, _ = lasso(0.8)
    assert 0 < abs(weights[3]) < 0.1 * weights[0]
    path = trainer_of(linear(), method={"threshold": 0.9}, alphas=[0.8]).fit([DATA])
    assert path.m[0, 0].nonzero().tolist() == [[0]]


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda parameters: torch.optim.AdamW(parameters, 0.05, weight_decay=1e-4),
        lambda parameters: torch.optim.LBFGS(parameters, max_iter=2, line_search_fn="strong_wolfe"),
    ],
    ids=["AdamW", "LBFGS"],
)
def test_selection_gives_least_squares_on_the_true_terms(optimizer):
    model = linear()
    optimizer = optimizer(model.parameters())
    rate = optimizer.param_groups[0]["lr"]
    trainer = trainer_of(model, method={"optimizer": optimizer, "patience": 4})
    result = iip.select(trainer.fit([DATA], validation=[samples(1)]))
    expected = np.linalg.lstsq(np.column_stack([X[:, 0], X[:, 3], np.ones(len(X))]), Y.numpy()[:, 0])[0]
    assert result.terms == pytest.approx({"weight[0, 0]": expected[0], "weight[0, 3]": expected[1]}, abs=0.01)
    assert model.bias.item() == pytest.approx(BIAS, abs=0.03)
    assert result.loss == pytest.approx(squared_loss(model, samples(1)).item())
    assert result.losses_without["weight[0, 3]"] == pytest.approx(0.5**2, rel=0.3)
    assert result.confident
    assert optimizer.param_groups[0]["lr"] == rate


class Gauge(nn.Module):
    """Rates that are measured with an unknown offset."""

    def __init__(self):
        super().__init__()
        self.dynamics, self.offset = iip.BasisDynamics("x, x**2, x**3"), nn.Parameter(torch.zeros(()))

    def forward(self, u):
        return self.dynamics(0.0, u) + self.offset


def test_a_basis_inside_a_module_is_found_logged_and_left_masked(tmp_path):
    x = torch.linspace(-1.5, 1.5, 60)[:, None]
    rates = 1 + x - 0.5 * x**3 + 0.01 * torch.randn(60, 1, generator=torch.Generator().manual_seed(0))
    model = Gauge()
    method = iip.MinibatchDescent(squared_loss, torch.optim.Adam(model.parameters(), 0.05))
    trainer = iip.HomotopyTrainer(model, method, log_dir=tmp_path, truth=[1, 0, -0.5], progress=False)
    result = iip.select(trainer.fit([(x, rates)]))
    assert result.terms == pytest.approx({"x in x'": 1, "x**3 in x'": -0.5}, abs=0.01)
    assert model.dynamics.mask.flatten().tolist() == [True, False, True]
    assert result.m.dtype == torch.float32
    assert str(pickle.loads(pickle.dumps(result))).startswith(model.dynamics.equations[0])
    pyplot.close(result.plot())
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("answer in numbers/number of terms")[0].value == 2
    assert events.Scalars("coefficients/x in x'")[-1].value == result.path.m[-1, 0, 0]
    assert events.Scalars("error/m")[-1].value < 0.05
    assert "answer/2 path" in events.Tags()["images"]


def test_a_mask_is_kept_by_a_pipeline_and_refused_by_the_other_methods():
    model, x = iip.BasisDynamics("x, x**3"), torch.linspace(-1, 1, 20)[:, None]
    model.mask[0] = False
    method = {"coefficients": None}
    path = trainer_of(model, lambda f, u: (f(0.0, u) - u).square().mean(), method, alphas=[0.01]).fit([x])
    assert (path.m[0, :, 0] != 0).tolist() == [False, True]
    with pytest.raises(iip.InputError, match="mask"):
        iip.HomotopyTrainer(model).fit(x, torch.arange(20.0))


def shuffled():
    return DataLoader(TensorDataset(*DATA), 60, shuffle=True)


def test_a_killed_run_resumes_to_the_same_answer_and_leaves_the_random_state_alone(tmp_path):
    calls = []

    def run(most_calls=None, loader=None, **options):
        def loss(model, batch):
            calls.append(None)
            if len(calls) == most_calls:
                raise KeyboardInterrupt
            return squared_loss(model, batch)

        calls.clear()
        model = linear()
        optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.5)
        trainer, state = (
            trainer_of(model, loss, {"optimizer": optimizer}, alphas=ALPHAS, **options),
            torch.get_rng_state(),
        )
        result = iip.select(trainer.fit(loader or shuffled()))
        assert torch.equal(torch.get_rng_state(), state)
        return result

    whole = run()
    total = len(calls)
    with pytest.raises(KeyboardInterrupt):
        run(total // 2, checkpoint=tmp_path)
    resumed = run(checkpoint=tmp_path)
    assert len(calls) < 0.75 * total
    assert torch.equal(resumed.path.m, whole.path.m)
    assert torch.equal(resumed.m, whole.m)
    with pytest.raises(iip.InputError, match="other data or another loss"):
        run(loader=[samples(1)], checkpoint=tmp_path)


def test_early_stopping_goes_by_the_validation_data():
    model = linear()
    slow = {"optimizer": torch.optim.SGD(model.parameters(), 0.003)}
    trainer_of(model, method=slow, alphas=[0.001]).fit([DATA], validation=[samples(1, weights=WEIGHTS / 2)])
    assert model.weight[0, 0].item() == pytest.approx(1, abs=0.3)


def test_traced_leaves_the_model_and_its_modes_as_they_were():
    model = nn.Sequential(linear(), nn.Dropout(0.5).eval())
    before = copy.deepcopy(model.state_dict())
    path = trainer_of(model, method={"coefficients": model[0].weight}, alphas=[0.01]).traced([DATA])
    assert path.m[0, 0, 0].item() == pytest.approx(2, abs=0.05)
    torch.testing.assert_close(model.state_dict(), before)
    assert [module.training for module in model.modules()] == [True, True, False]


def test_a_rate_that_blows_up_is_lowered_and_a_hopeless_one_is_told():
    def trainer(rate):
        def loss(model, batch):
            return squared_loss(model, batch).float().square().sqrt()  # It overflows early.

        model = linear()
        method = {"optimizer": torch.optim.SGD(model.parameters(), rate), "patience": 4}
        return trainer_of(model, loss, method, alphas=[0.01])

    point = trainer(1.5).fit([DATA]).points[0]
    assert point.diagnostics["solver/failed_epochs"] >= 1
    np.testing.assert_allclose(point.m[0], lasso(0.01)[0], atol=0.01)
    with pytest.raises(iip.NumericalError, match="Lower that rate"):
        trainer(1e6).fit([DATA])


@pytest.mark.parametrize(
    ("code", "weights", "method", "alphas"),
    [
        ("no_terms", 0 * WEIGHTS, {"tolerance": 0.2}, ALPHAS),
        ("alpha_at_end", WEIGHTS, {}, [3, 2]),
        ("not_converged", WEIGHTS, {"max_epochs": 1}, ALPHAS),
        ("competing_models", WEIGHTS, {"tolerance": 28}, ALPHAS),
    ],
)
def test_doubts_are_told(code, weights, method, alphas):
    result = iip.select(trainer_of(linear(), method=method, alphas=alphas).fit([samples(weights=weights)]))
    assert warned(result, code)
    assert not result.confident


@pytest.mark.parametrize(
    ("words", "settings", "data"),
    [
        ("no sparse coefficients", {"coefficients": None}, [DATA]),
        ("no parameter 'weigth'", {"coefficients": "weigth"}, [DATA]),
        ("does not hold the coefficients", {"optimizer": torch.optim.SGD(linear().parameters(), 0.1)}, [DATA]),
        ("function of the model and a batch", {"loss": nn.MSELoss()}, [DATA]),
        ("one number", {"loss": lambda model, batch: model(batch[0])}, [DATA]),
        ("no gradient in the coefficients", {"loss": lambda model, batch: squared_loss(model, batch).detach()}, [DATA]),
        ("does not depend on weight", {"loss": lambda model, batch: model.bias.square().sum()}, [DATA]),
        ("read many times", {}, iter([DATA])),
        ("read many times", {}, X),
        ("no batches", {}, []),
    ],
)
def test_bad_input_is_refused_with_its_cause(words, settings, data):
    settings = dict(settings)
    with pytest.raises(iip.InputError, match=words):
        trainer_of(linear(), settings.pop("loss", squared_loss), settings).fit(data)


def test_data_with_a_nan_are_refused_before_any_training():
    with pytest.raises(iip.NumericalError, match="before any training"):
        trainer_of(linear()).fit([DATA, (X, Y * torch.nan)])
