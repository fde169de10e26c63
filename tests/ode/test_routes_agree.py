"""Each seed draws a right-hand side, a route to its solution and a derivative, and compares them with SciPy.

The equation is x' = -k*x + b*y + forcing(t) + gain*tanh(y), y' = -x - y/2, perhaps with a dose. Its derivatives along
a random direction in all of its numbers are compared with finite differences. `--seeds N` draws N times as many.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

import torch_iip as iip
from torch_iip.dynamics.module import Dynamics
from torch_iip.integrate.forcing import Forcing
from torch_iip.models.equations import parse_equations

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")

DRAWS = 30
NUMBERS = {"k": 0.7, "b": 0.9, "gain": 0.3, "lag": 0.8, "x0": 1.0, "y0": -0.5, "first": 0.1, "last": 1.9}
KNOTS, LEVELS = np.array([0.0, 0.5, 1.25, 3.0]), np.array([1.0, -0.5, 2.0, 2.0])
DOSE = 1.5


def held(t):
    return LEVELS[np.searchsorted(KNOTS, t, "right") - 1]


def linear(t):
    return np.interp(t, KNOTS, LEVELS)


# name: (in NumPy, in torch)
FORCINGS = {
    "smooth": (np.cos, torch.cos),
    "where": (lambda t: float(t < 1.25), lambda t: torch.where(t < 1.25, 1.0, 0.0)),
    "branch": (lambda t: float(t < 1.25), lambda t: 1.0 if t < 1.25 else 0.0),
    "table": (held, lambda t: torch.tensor(LEVELS)[(torch.tensor(KNOTS) <= t).sum() - 1]),
    "numpy": (linear, lambda t: float(linear(t.detach().item()))),
}
# These hide the time from autograd, or from torch.func, and so have only first derivatives by backward passes.
OPAQUE = ("numpy", "buffer")


def function(draw, p):
    forcing, buffer = FORCINGS[draw.forcing][1], torch.zeros(2, dtype=torch.float64)

    def rate(t, u):
        x, y = u.unbind(-1)
        value = torch.stack([-p["k"] * x + p["b"] * y + forcing(t) + p["gain"] * y.tanh(), -x - y / 2], -1)
        return buffer.detach_().copy_(value) if draw.form == "buffer" else value

    return rate


def model(draw, p):
    """The network's term is added in the drawn way. The numbers are plain tensors in place of the parameters."""

    def extra(u):
        return p["gain"] * torch.stack([u[..., 1].tanh(), 0 * u[..., 0]], -1)

    class Forward(Dynamics):
        def forward(self, t, u):
            return self.rate(t, u, self.m) + extra(u)

    class Rate(Dynamics):
        def rate(self, t, u, m):
            return super().rate(t, u, m) + extra(u)

    text = "x' = -k*x + b*y + w" + " + gain*tanh(y)" * (draw.form == "model") + "; y' = -x - y/2"
    text += {"none": "", "bolus": f"; x += {DOSE} at lag", "infusion": f"; x += {DOSE} over 0.3 at lag"}[draw.dose]
    own = {"forward": Forward, "rate": Rate}.get(draw.form, Dynamics)(parse_equations(text, "xyw"), torch.float64)
    own.follow(Forcing(KNOTS, LEVELS[:, None], draw.forcing))
    constants = torch.stack([p[name] for name in own.constant_names])
    if draw.form == "functional":
        return lambda t, u: torch.func.functional_call(own, {"constants": constants}, (t, u)) + extra(u)
    del own.constants
    own.constants = constants
    if draw.form == "hook":
        own.register_forward_hook(lambda _, arguments, rate: rate + extra(arguments[1]))
    return (lambda t, u: own(t, u) + extra(u)) if draw.form == "wrapper" else own


class Holder(nn.Module):
    def __init__(self, f):
        super().__init__()
        self.f = f

    def forward(self, t, u):
        return self.f(t, u)


def by_event(f, u0, t, _):
    return iip.odeint_event(f, u0, t[0], event_fn=lambda time, u: time - t[-1])[1][-1]


def by_adjoint(f, u0, t, numbers):
    return iip.odeint_adjoint(Holder(f), u0, t, adjoint_params=(numbers,), rtol=1e-8, atol=1e-10)[-1]


def by_odeint(**options):
    return lambda f, u0, t, _: iip.odeint(f, u0, t, **options)[-1]


ROUTES = {
    "default": by_odeint(),
    "radau9": by_odeint(method="radau9"),
    "dopri5": by_odeint(method="dopri5", rtol=1e-9),
    "listed atol": by_odeint(atol=torch.tensor([1e-10, 1e-9], dtype=torch.float64), rtol=1e-9),
    "dense": lambda f, u0, t, _: iip.odeint_dense(f, u0, t[0], 2.0)(t[-1]),
    "event": by_event,
    "adjoint": by_adjoint,
}
RATES_ONLY = ("dense", "event", "adjoint")
DERIVATIVES = {
    "backward": ROUTES,
    "second": ("default", "radau9", "event"),
    "forward": ("default", "radau9"),
    "func.grad": ("default", "radau9"),
}


@dataclass(frozen=True)
class Draw:
    form: str
    forcing: str
    dose: str
    route: str
    derivative: str
    moves_times: bool

    @classmethod
    def by(cls, random):
        def pick(options):
            return list(options)[random.integers(len(options))]

        form = pick(
            ["function", "function", "buffer", "model", "model", "wrapper", "functional", "hook", "forward", "rate"]
        )
        if form in ("function", "buffer"):
            forcing, dose = pick(FORCINGS), "none"
        else:
            forcing, dose = pick(["held", "linear"]), pick(["none", "bolus", "infusion"])
        derivative = "backward" if {form, forcing} & {*OPAQUE} else pick([*DERIVATIVES, "backward"])
        return cls(form, forcing, dose, pick(DERIVATIVES[derivative]), derivative, bool(random.integers(3)))

    def loss(self, numbers):
        p = dict(zip(NUMBERS, numbers.unbind(), strict=True))
        f = (function if self.form in ("function", "buffer") else model)(self, p)
        t = torch.tensor([NUMBERS["first"], 0.6, NUMBERS["last"]], dtype=torch.float64)
        if self.moves_times:
            t = torch.stack([p["first"], t[1], p["last"]])
        x, y = ROUTES[self.route](f, torch.stack([p["x0"], p["y0"]]), t, numbers)
        return x**2 + y

    def expected(self, numbers):
        p = dict(zip(NUMBERS, numbers, strict=True))
        forcing = {"held": held, "linear": linear}.get(self.forcing) or FORCINGS[self.forcing][0]
        u, stops = np.array([p["x0"], p["y0"]]), sorted([p["first"], *KNOTS[1:3], p["lag"], p["lag"] + 0.3, p["last"]])
        for start, end in itertools.pairwise(stops):
            u[0] += DOSE * (self.dose == "bolus" and start == p["lag"])
            inflow = DOSE / 0.3 * (self.dose == "infusion" and start == p["lag"])

            def rate(t, u, start=start, end=end, inflow=inflow):
                push = inflow + forcing(np.clip(t, start + 1e-13, end - 1e-13))
                return [-p["k"] * u[0] + p["b"] * u[1] + push + p["gain"] * np.tanh(u[1]), -u[0] - u[1] / 2]

            u = solve_ivp(rate, (start, end), u, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        return u[0] ** 2 + u[1]


def differentiated(draw, numbers, direction):
    """The loss, and its first or second derivative along the direction."""
    if draw.derivative == "forward":
        return torch.func.jvp(draw.loss, (numbers,), (direction,))
    if draw.derivative == "func.grad":
        gradient, value = torch.func.grad_and_value(draw.loss)(numbers)
        return value, gradient @ direction
    value = draw.loss(numbers.requires_grad_())
    (gradient,) = torch.autograd.grad(value, numbers, create_graph=draw.derivative == "second")
    if draw.derivative == "second":
        (gradient,) = torch.autograd.grad(gradient @ direction, numbers)
    return value, gradient @ direction


@pytest.mark.parametrize("index", range(DRAWS))
def test_a_route_gives_the_right_derivative_or_refuses_the_model(any_seed, index):
    random = np.random.default_rng([any_seed, index])
    draw, numbers = Draw.by(random), np.array(list(NUMBERS.values()))
    direction = random.normal(size=len(numbers))
    direction[-2:] *= draw.moves_times
    arguments = draw, torch.tensor(numbers), torch.tensor(direction)
    if draw.dose != "none" and draw.route in RATES_ONLY:
        with pytest.raises(iip.InputError, match="jumps"):
            differentiated(*arguments)
        return
    value, derivative = differentiated(*arguments)
    h = 1e-3
    before, here, after = (draw.expected(numbers + step * direction) for step in (-h, 0, h))
    expected = (after - 2 * here + before) / h**2 if draw.derivative == "second" else (after - before) / (2 * h)
    assert value.item() == pytest.approx(here, abs=2e-5), draw
    assert derivative.item() == pytest.approx(expected, rel=3e-4, abs=3e-4), draw
