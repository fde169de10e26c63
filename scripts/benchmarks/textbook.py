"""Textbook models as their users would type them, with typical constants, and noisy data for them from SciPy."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import sympy
from numpy import geomspace, linspace
from scipy.integrate import odeint

from torch_iip.formulas.expression import Expr, evaluate
from torch_iip.models.equations import parse_equations
from torch_iip.models.system import System


@dataclass(frozen=True)
class Model:
    """Each truth is drawn within the factor `reach` of `constants`.

    Attributes:
        runs: for each run, the first states that the text leaves open, and the settings that are constant in it.
        relative: whether the noise is a share of each value, or of its column's standard deviation.
    """

    text: str
    columns: str
    constants: Mapping[str, float]
    t: np.ndarray
    runs: Sequence[Mapping[str, float]] = field(default_factory=lambda: [{}])
    settings: str = ""
    reach: float = 2.0
    relative: bool = False

    @cached_property
    def system(self) -> System:
        return parse_equations(self.text, [*self.columns.split(), *self.settings.split()])

    @cached_property
    def open_states(self) -> list[str]:
        return [state for state in self.system.states if all(c.state != state for c in self.system.conditions)]

    def solve(self, constants: Mapping[str, float], runs: Sequence[Mapping[str, float]]) -> np.ndarray:
        """The columns (runs, T, V) by LSODA, from t = 0."""
        system, (rates, jacobian, outputs), columns = self.system, self._functions, []
        for run in runs:
            rest = [{**constants, **run}[name] for name in (*system.inputs, *system.constant_names)]
            first = {**run, **{c.state: evaluate(c.value, constants, np) for c in system.conditions}}
            u0, t = np.array([first[state] for state in system.states], float), np.append(0, self.t)
            smallest = np.abs(u0[u0 != 0]).min(initial=1e-6)
            options = {"rtol": 1e-10, "atol": 1e-13 * smallest, "mxstep": 20_000, "tfirst": True}
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # a trial that fails has a large misfit
                u = odeint(rates, u0, t, (rest,), jacobian, **options)[1:]
                columns.append(np.column_stack(outputs(self.t, u.T, rest)))
        return np.array(columns)

    def draw(self, rng: np.random.Generator) -> tuple[dict[str, float], np.ndarray]:
        """A random truth, and its data (runs, T, V) with 2 to 5% noise."""
        truth = {name: value * self.reach ** rng.uniform(-1, 1) for name, value in self.constants.items()}
        clean = self.solve(truth, self.runs)
        noise = rng.uniform(0.02, 0.05) * rng.standard_normal(clean.shape)
        return truth, clean * np.exp(noise) if self.relative else clean + noise * clean.std((0, 1))

    def tables(self, data: np.ndarray) -> list[pd.DataFrame]:
        return [
            pd.DataFrame(values, columns=self.system.output_names).assign(
                t=self.t, **{name: run[name] for name in self.settings.split()}
            )
            for values, run in zip(data, self.runs, strict=True)
        ]

    @cached_property
    def _functions(self) -> list[Callable]:
        system = self.system
        symbols = {name: sympy.Dummy(real=True) for name in system.variables}
        t, *others = symbols.values()
        states, rest = others[: len(system.states)], others[len(system.states) :]

        def formulas(expressions: Sequence[Expr]) -> list:
            return [sympy.sympify(evaluate(expression, symbols, _SYMPY)) for expression in expressions]

        rates = formulas(system.known)
        parts = rates, sympy.Matrix(rates).jacobian(states).tolist(), formulas([f for _, f in system.outputs])
        return [sympy.lambdify((t, states, rest), part, "numpy", cse=True) for part in parts]


class _SYMPY:
    exp, log, sin, cos, tanh, cosh = sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.tanh, sympy.cosh
    sqrt, abs = sympy.sqrt, sympy.Abs


CLINIC = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24])

# fmt: off
MODELS = {
    # Kinetics
    "Robertson": Model(
        "A' = -k1*A + k3*B*C; B' = k1*A - k3*B*C - k2*B**2; C' = k2*B**2; A(0) = 1; B(0) = 0; C(0) = 0",
        "A B C", {"k1": 0.04, "k2": 3e7, "k3": 1e4}, geomspace(1e-4, 1e5, 40), reach=3),
    "enzyme, all steps": Model(
        "S' = -kf*E*S + kr*ES; E' = -kf*E*S + (kr + kcat)*ES; ES' = kf*E*S - (kr + kcat)*ES; P' = kcat*ES;"
        "S(0) = 1e-4; E(0) = 1e-6; ES(0) = 0; P(0) = 0",
        "ES P", {"kf": 1e7, "kr": 200, "kcat": 15}, geomspace(1e-4, 30, 40), reach=3),
    "consecutive steps": Model(
        "A' = -k1*A; B' = k1*A - k2*B; C' = k2*B; A(0) = 1; B(0) = 0; C(0) = 0",
        "B C", {"k1": 3e-3, "k2": 8e-4}, linspace(0, 5000, 25), reach=3),
    "fast pre-equilibrium": Model(
        "A' = -kf*A + kr*B; B' = kf*A - (kr + k2)*B; C' = k2*B; A(0) = 1; B(0) = 0; C(0) = 0",
        "A C", {"kf": 2e4, "kr": 5e4, "k2": 0.1}, geomspace(1e-6, 200, 45), reach=3),
    "Arrhenius, order n": Model(
        "c' = -a*exp(-E/(8.314*T))*c**n; c(0) = 1", "c", {"a": 1e9, "E": 85000, "n": 1.5}, linspace(0, 10, 11),
        [{"T": T} for T in (425, 450, 475, 500)], "T", reach=1.05),
    "ozone and NO": Model(
        "NO' = -k*NO*O3 + j*NO2; O3' = -k*NO*O3 + j*NO2; NO2' = k*NO*O3 - j*NO2 - w*NO2;"
        "NO(0) = 2e10; O3(0) = 5e10; NO2(0) = 0",
        "NO O3", {"k": 2e-12, "j": 8e-3, "w": 1e-3}, geomspace(1, 3000, 30)),
    "radical recombination": Model(
        "R' = -2*k2*R**2 - k1*R; absorbance = 3000*R", "absorbance", {"k2": 1e9, "k1": 500},
        np.append(0, geomspace(5e-6, 4e-3, 40)), [{"R": 1e-5}], relative=True),
    "HIRES": Model(
        "a' = -k1*a + k2*b + k6*c + 0.0007; b' = k1*a - (k2 + k3)*b; c' = -(k1 + k6)*c + k2*d + k5*e;"
        "d' = k3*b + k1*c - (k2 + k4)*d; e' = -(k1 + k5)*e + k2*f + k2*g;"
        "f' = -kp*f*h + k4*d + k1*e - k2*f + k4*g; g' = kp*f*h - (k2 + 2*k4)*g; h' = -kp*f*h + (k2 + 2*k4)*g;"
        "a(0) = 1; b(0) = 0; c(0) = 0; d(0) = 0; e(0) = 0; f(0) = 0; g(0) = 0; h(0) = 0.0057",
        "a d f h", {"k1": 1.71, "k2": 0.43, "k3": 8.32, "k4": 0.69, "k5": 0.035, "k6": 8.32, "kp": 280},
        geomspace(0.01, 400, 30), reach=1.5),
    # Binding
    "association at three doses": Model(
        "R' = kon*L*(Rmax - R) - koff*R; R(0) = 0", "R", {"kon": 1e6, "koff": 5e-3, "Rmax": 120},
        linspace(0, 400, 30), [{"L": L} for L in (1e-9, 1e-8, 1e-7)], "L", reach=3),
    "two-step binding": Model(
        "B' = kon*L*(Rmax - B - C) - (koff + k2)*B + k3*C; C' = k2*B - k3*C; signal = B + C; B(0) = 0; C(0) = 0",
        "signal", {"kon": 2e5, "koff": 0.2, "k2": 0.02, "k3": 3e-3, "Rmax": 80}, geomspace(0.2, 600, 30),
        [{"L": L} for L in (1e-7, 5e-7, 3e-6)], "L"),
    "tight binding": Model(
        "AB' = kon*(A0 - AB)*(2e-11 - AB) - koff*AB; AB(0) = 0", "AB", {"kon": 2e8, "koff": 1e-3},
        linspace(0, 2000, 20), [{"A0": A0} for A0 in (5e-12, 3e-11)], "A0", reach=3),
    # Pharmacokinetics
    "oral dose": Model(
        "gut' = -ka*gut; c' = ka*gut/V - ke*c; gut(0) = 320; c(0) = 0", "c", {"ka": 1.5, "ke": 0.09, "V": 32}, CLINIC),
    "two compartments": Model(
        "A1' = -(CL + Q)*A1/V1 + Q*A2/V2; A2' = Q*A1/V1 - Q*A2/V2; c = A1/V1; A1(0) = 100; A2(0) = 0",
        "c", {"CL": 5, "Q": 12, "V1": 10, "V2": 40}, CLINIC, relative=True),
    "saturable elimination": Model(
        "c' = -vmax*c/(km + c)", "c", {"vmax": 2.5, "km": 6}, linspace(0, 16, 12), [{"c": 5}, {"c": 40}]),
    "target-mediated disposition": Model(
        "L' = -kel*L - kon*L*R + koff*P; R' = kdeg*(R0 - R) - kon*L*R + koff*P; P' = kon*L*R - (koff + kint)*P;"
        "total = R + P; L(0) = 100; R(0) = R0; P(0) = 0",
        "L total", {"kel": 0.08, "kon": 2, "koff": 0.5, "kdeg": 0.6, "kint": 0.15, "R0": 4},
        geomspace(0.01, 40, 30), reach=1.5, relative=True),
    "indirect response": Model(
        "c' = -ke*c; R' = kin*(1 - c/(IC50 + c)) - kout*R; c(0) = 50; R(0) = kin/kout",
        "c R", {"ke": 0.3, "kin": 20, "kout": 0.25, "IC50": 3}, linspace(0, 36, 19)),
    # Epidemics and populations
    "SIR in persons": Model(
        "S' = -b*S*I; I' = b*S*I - g*I; S(0) = 6e7; I(0) = I0", "I", {"b": 8e-9, "g": 0.15, "I0": 50},
        linspace(0, 120, 41), reach=1.4),
    "SEIR, reported cases": Model(
        "S' = -b*S*I/1e6; E' = b*S*I/1e6 - s*E; I' = s*E - g*I; cases = rho*s*E; S(0) = 1e6; E(0) = 0; I(0) = 10",
        "cases", {"b": 0.7, "s": 0.25, "g": 0.2, "rho": 0.3}, linspace(1, 150, 50), reach=1.4),
    "viral dynamics": Model(
        "T' = -b*T*V; I' = b*T*V - d*I; V' = p*I - c*V; T(0) = 4e8; I(0) = 0; V(0) = 0.1",
        "I V", {"b": 3e-5, "d": 4, "p": 0.012, "c": 3}, linspace(0.5, 8, 16), reach=1.4, relative=True),
    "predator and prey, prey alone": Model(
        "x' = a*x - b*x*y; y' = d*x*y - c*y; y(0) = 4", "x", {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024},
        linspace(0, 50, 80), [{"x": 30}], reach=1.5),
    # Fermentation
    "Monod batch": Model(
        "X' = mu*S/(Ks + S)*X; S' = -mu*S/(Ks + S)*X/Y", "X S", {"mu": 0.45, "Ks": 2, "Y": 0.5},
        linspace(0, 20, 21), [{"X": 0.1, "S": 20}], reach=1.5),
    "Haldane with product": Model(
        "X' = mu*S/(Ks + S + S**2/Ki)*X - kd*X; S' = -mu*S/(Ks + S + S**2/Ki)*X/Y;"
        "P' = a*mu*S/(Ks + S + S**2/Ki)*X + b*X; X(0) = 0.2; P(0) = 0",
        "X S P", {"mu": 0.5, "Ks": 4, "Ki": 40, "kd": 0.02, "Y": 0.3, "a": 1.5, "b": 0.03}, linspace(0, 40, 21),
        [{"S": 15}, {"S": 60}], reach=1.5),
    "Gompertz": Model(
        "N' = r*N*log(K/N)", "N", {"r": 0.12, "K": 1e9}, linspace(0, 60, 20), [{"N": 1e4}], relative=True),
    # Relaxation and spiking oscillators
    "Van der Pol, position": Model(
        "x' = v; v' = mu*(1 - x**2)*v - w2*x", "x", {"mu": 12, "w2": 1}, linspace(0, 100, 300),
        [{"x": 2, "v": 0}], reach=1.5),
    "FitzHugh-Nagumo, voltage": Model(
        "V' = c*(V - V**3/3 + R); R' = -(V - a + b*R)/c", "V", {"a": 0.2, "b": 0.2, "c": 3}, linspace(0, 40, 200),
        [{"V": -1, "R": 1}], reach=1.5),
    "Brusselator": Model(
        "x' = a - (b + 1)*x + k*x**2*y; y' = b*x - k*x**2*y", "x", {"a": 1, "b": 3.5, "k": 1}, linspace(0, 40, 160),
        [{"x": 1, "y": 1}], reach=1.25),
    "Oregonator": Model(
        "x' = (q*y - x*y + x*(1 - x))/eps; y' = (-q*y - x*y + f*z)/delta; z' = x - z",
        "x z", {"q": 2e-3, "eps": 0.04, "delta": 4e-4, "f": 1}, linspace(0, 25, 250),
        [{"x": 0.01, "y": 1.2, "z": 0.01}], reach=1.3),
    "Morris-Lecar": Model(
        "V' = (I - gL*(V + 60) - gCa*(1 + tanh((V + 1.2)/18))/2*(V - 120) - gK*n*(V + 84))/20;"
        "n' = phi*cosh((V - 2)/60)*((1 + tanh((V - 2)/30))/2 - n)",
        "V", {"I": 115, "gL": 2, "gCa": 4.4, "gK": 8, "phi": 0.04}, linspace(0, 400, 200),
        [{"V": -40, "n": 0.1}], reach=1.1),
    "Hodgkin-Huxley": Model(
        "V' = I - gNa*m**3*h*(V - 50) - gK*n**4*(V + 77) - gL*(V + 54.4);"
        "m' = 0.1*(V + 40)/(1 - exp(-(V + 40)/10))*(1 - m) - 4*exp(-(V + 65)/18)*m;"
        "h' = 0.07*exp(-(V + 65)/20)*(1 - h) - h/(1 + exp(-(V + 35)/10));"
        "n' = 0.01*(V + 55)/(1 - exp(-(V + 55)/10))*(1 - n) - 0.125*exp(-(V + 65)/80)*n;"
        "m(0) = 0.053; h(0) = 0.596; n(0) = 0.318",
        "V", {"I": 14, "gNa": 120, "gK": 36, "gL": 0.3}, linspace(0, 50, 250), [{"V": -65}], reach=1.15),
    "Goodwin": Model(
        "m' = a/(1 + r**12) - b*m; p' = m - c*p; r' = p - d*r", "m r", {"a": 0.05, "b": 0.15, "c": 0.15, "d": 0.15},
        linspace(0, 120, 80), [{"m": 0.02, "p": 0.2, "r": 2}], reach=1.3),
    # Mechanics and circuits
    "damped pendulum, angle": Model(
        "theta' = w; w' = -g*sin(theta) - b*w", "theta", {"g": 30, "b": 0.2}, linspace(0, 12, 240),
        [{"theta": 2.2, "w": 0}]),
    "forced Duffing": Model(
        "x' = v; v' = -c*v - k*x - k3*x**3 + F*cos(1.3*t)", "x", {"c": 0.3, "k": 1, "k3": 0.5, "F": 1.2},
        linspace(0, 50, 200), [{"x": 1, "v": -0.5}], reach=1.5),
    "cantilever": Model(
        "x' = v; v' = -(c*v + 40*x)/m", "x", {"m": 1e-11, "c": 1e-6}, linspace(0, 4e-5, 200),
        [{"x": 2e-8, "v": 0}]),
    "DC motor": Model(
        "I' = (6 + 2*sin(4*pi*t) - R*I - kt*w)/L; w' = (kt*I - B*w)/J; I(0) = 0; w(0) = 0",
        "I w", {"R": 2, "kt": 0.05, "L": 4e-3, "B": 2e-5, "J": 1e-4}, linspace(0, 2, 400)),
    "Lorenz, x alone": Model(
        "x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z", "x", {"s": 10, "r": 28, "b": 8 / 3},
        linspace(0, 5, 250), [{"x": -8, "y": 8, "z": 27}], reach=1.15),
    # Harder ones: bursts, gains and offsets, sharp exponentials, fitted exponents
    "Hindmarsh-Rose": Model(
        "x' = y - a*x**3 + b*x**2 - z + I; y' = 1 - d*x**2 - y; z' = r*(4*(x + 1.6) - z)",
        "x", {"a": 1, "b": 3, "I": 2.5, "d": 5, "r": 0.01}, linspace(0, 120, 400), [{"x": -1, "y": -4, "z": 1.8}],
        reach=1.05),
    "repressilator": Model(
        "x' = a/(1 + z**n) - d*x; y' = a/(1 + x**n) - d*y; z' = a/(1 + y**n) - d*z; light = g*x + b",
        "light", {"a": 8, "n": 3.2, "d": 0.6, "g": 900, "b": 300}, linspace(0, 40, 120), [{"x": 1, "y": 3, "z": 6}],
        reach=1.2),
    "Van der Pol, mu = 300": Model(
        "x' = v; v' = mu*(1 - x**2)*v - k*x; v(0) = 0", "x", {"mu": 300, "k": 1}, linspace(0, 1500, 200), [{"x": 2}]),
    "Selkov, through a gain": Model(
        "x' = -x + a*y + x**2*y; y' = b - a*y - x**2*y; signal = g*y", "signal", {"a": 0.06, "b": 0.6, "g": 2e4},
        linspace(0, 80, 160), [{"x": 1, "y": 1}], reach=1.2),
    "exothermic reactor": Model(
        "c' = 1 - c - k0*exp(-E/T)*c; T' = 350 - T + H*k0*exp(-E/T)*c - U*(T - 300); c(0) = 1; T(0) = 350",
        "c T", {"k0": 7e10, "E": 8750, "H": 150, "U": 2}, linspace(0, 4, 60), reach=1.02),
    "glucose": Model(
        "G' = -(p1 + X)*G + p1*Gb; X' = -p2*X + p3*400*exp(-0.08*t); X(0) = 0",
        "G", {"p1": 0.025, "Gb": 90, "p2": 0.03, "p3": 8e-6}, geomspace(2, 180, 24), [{"G": 280}]),
    "seasonal SIRS": Model(
        "S' = w*(1 - S - I) - b*(1 + e*cos(2*pi*t/365))*S*I; I' = b*(1 + e*cos(2*pi*t/365))*S*I - 0.2*I; cases = N*I",
        "cases", {"w": 2e-3, "b": 0.4, "e": 0.2, "N": 3e5}, linspace(0, 1460, 105), [{"S": 0.55, "I": 1e-3}],
        reach=1.25),
    "diode and capacitor": Model(
        "V' = (Is*(exp((5*sin(314*t) - V)/0.05) - 1) - V/R)/1e-5; V(0) = 0", "V", {"Is": 1e-12, "R": 2e3},
        linspace(0, 0.06, 120), reach=3),
    "autocatalysis": Model(
        "a' = (k1 + k2*a**m)*(1 - a)**n; a(0) = 0", "a", {"k1": 2e-5, "k2": 4e-3, "m": 0.8, "n": 1.6},
        linspace(0, 4000, 60), reach=1.4),
    "two masses": Model(
        "x' = u; u' = (-k1*x + k2*(y - x) - c*u)/250; y' = v; v' = k2*(x - y)/40; u(0) = 0; v(0) = 0; y(0) = 0",
        "x", {"k1": 2e4, "k2": 1e4, "c": 150}, linspace(0, 5, 250), [{"x": 0.05}]),
    "chemostat": Model(
        "X' = (mu*S/(Ks + S) - D)*X; S' = D*(10 - S) - mu*S/(Ks + S)*X/Y; OD = 3e-9*X",
        "OD S", {"mu": 0.6, "Ks": 0.5, "Y": 5e7}, linspace(0, 40, 25),
        [{"X": 2e6, "S": 10, "D": D} for D in (0.1, 0.3)], "D", reach=1.5),
}
# fmt: on
