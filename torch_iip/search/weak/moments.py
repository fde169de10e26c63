"""The equation's residual against test functions, and the covariance that the noise gives it.

Each term is linearised about the field denoised from one half of the samples, and evaluated at the other half.
It is then linear in that half's noise, and so free of bias. The test functions are the terms of the denoised
field themselves, which that noise has not touched: instrumental variables, with the two halves taking turns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from ...errors import InputError
from ...formulas.expression import ZERO, Expr, derivative, evaluate, number, substitute, symbol
from ...formulas.tape import Program
from ...models.space import Axis
from ...models.system import System
from ...optimize.quadratic import Quadratic
from .denoising import Denoised, taper

_MAX_MODES = 30_000
# A misfit below this share of du/dt is put down to the grid rather than to a missing term.
_RESOLUTION = 0.003
_LEAST_SIGNAL = 2.0
_BATCH = 8


@dataclass(frozen=True)
class Linearised:
    """dF/du at some parameters.

    Attributes:
        slopes: for each equation, the derivative of its rate with respect to each field or derivative in it.
        weights: (U, modes) for each equation, about one over the variance of its residual in each mode.
    """

    slopes: list[dict[str, Expr]]
    weights: np.ndarray


class Moments:
    """The spectra of every term, from which the quadratic for any weights and any terms follows quickly."""

    def __init__(self, system: System, t: np.ndarray, data: np.ndarray, fields: Sequence[Denoised]) -> None:
        assert system.space is not None
        self.system, self.space, self.fields, self.shape = system, system.space, fields, data.shape[1:]
        # The taper hides the jump between the last time and the first, so time can be treated as periodic.
        self.time = Axis("t", t[0], (t[-1] - t[0]) / (len(t) - 1), len(t), True)
        self.window = taper(self.shape, [False, *(axis.periodic for axis in self.space.axes)])
        self.modes = self._strongest_modes()
        self._frequency = self._at_modes(self.time.wavenumbers().reshape(-1, *[1] * len(self.space.axes)))
        self._leak = np.square(self.time.derivative(self.window, 1, 0)).sum() / np.square(self.window).sum()
        self.formulas = _formulas(system)
        distinct = list(dict.fromkeys(formula for column in self.formulas for formula in column.values()))
        self._row = {formula: row for row, formula in enumerate(distinct)}
        self.tests, self.terms = np.empty((2, 2, len(distinct), len(self.modes)), np.complex128)
        self.rates = np.empty((2, len(fields), len(self.modes)), np.complex128)
        self.variances = np.zeros(len(fields))
        self._misses = []
        for half in range(2):
            misses = [np.where(f.held_out[half], d - f.halves[half], 0.0) for f, d in zip(fields, data, strict=True)]
            self.variances += [np.square(e).sum() / f.held_out.sum() for e, f in zip(misses, fields, strict=True)]
            self._misses.append([miss[field.held_out[half]] for miss, field in zip(misses, fields, strict=True)])
            corrections = [miss / field.held_out[half].mean() for miss, field in zip(misses, fields, strict=True)]
            self._transform(half, distinct, corrections)
        self.variances = np.maximum(self.variances, [(1e-4 * (field.field.std() or 1.0)) ** 2 for field in fields])
        if not np.isfinite(self.terms).all():
            culprit = distinct[np.isfinite(self.terms).all((0, 2)).argmin()]
            raise InputError(f"The term {culprit} cannot be evaluated on all of the field. Leave it out.")

    def presumed(self, order: int) -> Linearised:
        """Weights for an equation of which only the `order` is known, scaled to how fast the field moves."""
        squared = sum(
            np.abs(self._at_modes(self.space.symbol(tuple(row)))) ** 2
            for row in np.eye(len(self.space.axes), dtype=int)
        )
        weights = []
        for h, field in enumerate(self.fields):
            energy = np.abs(self._spectrum(field.field - field.field.mean())) ** 2 + 1e-300
            spatial = (energy @ self._frequency**2) / max(energy @ squared**order, 1e-300) * squared**order
            weights.append(1 / (self._density(h) * (self._frequency**2 + spatial + self._leak)))
        return Linearised([{} for _ in self.fields], np.array(weights))

    def linearised(self, p: np.ndarray) -> Linearised:
        """The weights treat each slope as its mean plus white scatter. They affect precision, never bias."""
        fields, slopes, weights = [field.field for field in self.fields], [], []
        for h, column in enumerate(self.formulas):
            rate = sum((number(p[i] if i >= 0 else 1) * term for i, term in column.items() if i < 0 or p[i]), ZERO)
            slopes.append({name: derivative(rate, name) for name in rate.names if name in self.space.derivatives})
            # What matters is the slope where the field is changing.
            activity = (self.window * np.gradient(fields[h], axis=0)) ** 2 + 1e-300
            means, variance = np.zeros((len(fields), len(self.modes)), complex), np.zeros(len(self.modes))
            means[h] = 1j * self._frequency
            for name, slope in slopes[h].items():
                (g, orders), values = self.space.derivatives[name], self._values(slope, fields)
                factor, mean = self._at_modes(self.space.symbol(orders)), np.average(values, weights=activity)
                means[g] -= mean * factor
                variance += self._density(g) * np.average((values - mean) ** 2, weights=activity) * np.abs(factor) ** 2
            variance += sum(self._density(g) * np.abs(mean) ** 2 for g, mean in enumerate(means))
            weights.append(1 / (variance + self._density(h) * self._leak))
        return Linearised(slopes, np.array(weights))

    def quadratic(self, p: np.ndarray, free: np.ndarray, linear: Linearised, exact: bool) -> Quadratic:
        """The chi-square of the residual against the test functions of the parameters `free`, about `p`.

        Unless `exact`, the covariance is the one that the weights imply, which costs nothing more.
        """
        blocks, grams, floors = [], [], []
        for h, column in enumerate(self.formulas):
            own = [i for i in free.tolist() if i in column]
            rows, root = [self._row[column[i]] for i in own], np.sqrt(linear.weights[h] * self._multiplicity)
            tests, terms = (_real(spectra[:, rows] * root) for spectra in (self.tests, self.terms))
            block = np.zeros((len(own), len(free) + 1))
            block[:, np.searchsorted(free, own)] = -(tests @ terms.T)
            block[:, -1] = tests @ _real(self._residual(h, p)[:, None] * root)[0]
            blocks.append(block / 2)
            grams.append(tests @ tests.T / 2)
            floors.append(_RESOLUTION**2 * np.square(_real(self.rates[:, [h]] * root)).sum() / 2 / 15)
        ends = np.cumsum([0, *map(len, blocks)])
        covariance = self._covariance(free, linear) if exact else np.zeros((ends[-1],) * 2)
        for h, (gram, floor) in enumerate(zip(grams, floors, strict=True)):
            covariance[ends[h] : ends[h + 1], ends[h] : ends[h + 1]] += gram * (floor + (not exact))
        unit = 1 / np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(covariance * unit * unit[:, None])
        whitened = (vectors / np.sqrt(np.maximum(values, 1e-10))).T @ (np.vstack(blocks) * unit[:, None])
        return Quadratic(free, whitened.T @ whitened)

    def likeness(self, first: int, second: int) -> float:
        """From 0 to 1, that of the terms of two parameters, in the modes where their field is strong."""
        for column, field in zip(self.formulas, self.fields, strict=True):
            if first in column and second in column:
                pair = self.tests[:, [self._row[column[first]], self._row[column[second]]]].mean(0)
                own, other = (pair * np.abs(self._spectrum(field.field - field.field.mean()))).view(float)
                return float(abs(own @ other) / max(np.linalg.norm(own) * np.linalg.norm(other), 1e-300))
        return 0.0

    def multipliers(self, p: np.ndarray, linear: Linearised) -> np.ndarray:
        """(U, T, ...) the adjoint: each equation's residual under its weights."""
        spectra = (-2 * weights * self._residual(h, p).mean(0) for h, weights in enumerate(linear.weights))
        return np.array([self._field(spectrum) for spectrum in spectra])

    def _residual(self, h: int, p: np.ndarray) -> np.ndarray:
        parts = [(p[i] if i >= 0 else 1.0, self._row[term]) for i, term in self.formulas[h].items() if i < 0 or p[i]]
        return self.rates[:, h] - sum(value * self.terms[:, row] for value, row in parts)

    def _covariance(self, free: np.ndarray, linear: Linearised) -> np.ndarray:
        """That of the moments, from the adjoint of the linearised equation applied to each test function."""
        pairs = [
            (h, self._row[column[i]]) for h, column in enumerate(self.formulas) for i in free.tolist() if i in column
        ]
        covariance = np.zeros((len(pairs),) * 2)
        for half in range(2):
            fields, masks = [f.halves[half] for f in self.fields], [f.held_out[half] for f in self.fields]
            slopes = [{name: self._values(slope, fields) for name, slope in row.items()} for row in linear.slopes]
            responses = [np.zeros((len(pairs), mask.sum())) for mask in masks]
            for k, (h, row) in enumerate(pairs):
                test = self._field(self.tests[half, row] * linear.weights[h])
                responses[h][k] = self.time.derivative(test, 1, 0, transposed=True)[masks[h]]
                for name, slope in slopes[h].items():
                    g, orders = self.space.derivatives[name]
                    responses[g][k] -= self.space.derivative(slope * test, orders, transposed=True)[masks[g]]
            # Each sample's own miss stands for its noise, since the denoised field errs more in some places.
            for response, miss, variance, mask in zip(
                responses, self._misses[half], self.variances, masks, strict=True
            ):
                response *= np.sqrt(0.9 * miss**2 + 0.1 * variance) / (2 * mask.mean())
                covariance += response @ response.T
        return covariance

    def _transform(self, half: int, formulas: list[Expr], corrections: list[np.ndarray]) -> None:
        fields = [field.halves[half] for field in self.fields]
        for h, (field, correction) in enumerate(zip(fields, corrections, strict=True)):
            self.rates[half, h] = self._spectrum(self.time.derivative(field + correction, 1, 0))
        names = list(dict.fromkeys(name for formula in formulas for name in formula.names))
        moving = [name for name in names if name in self.space.derivatives]
        points = np.empty((len(names) + len(moving) + 1, *self.shape))
        for row, name in enumerate(names):
            points[row] = self._values(symbol(name), fields)
        for row, name in enumerate(moving, len(names)):
            points[row] = self.space.variable(name, corrections)
        variables = [*names, *(f"d {name}" for name in moving), "unused"]
        for start in range(0, len(formulas), _BATCH):
            batch = formulas[start : start + _BATCH]
            shifted = [sum((derivative(f, name) * symbol(f"d {name}") for name in moving), f) for f in batch]
            values = Program([*batch, *shifted], variables, ())(points.reshape(len(points), -1), np.eye(2 * len(batch)))
            spectra = np.array([self._spectrum(column.reshape(self.shape)) for column in values.T])
            self.tests[half, start : start + _BATCH], self.terms[half, start : start + _BATCH] = np.split(spectra, 2)

    def _values(self, formula: Expr, fields: Sequence[np.ndarray]) -> np.ndarray:
        t = self.time.points.reshape(-1, *[1] * len(self.space.axes))
        values = {name: t if name == "t" else self.space.variable(name, fields) for name in formula.names}
        return np.broadcast_to(evaluate(formula, values, np), self.shape)

    def _density(self, field: int) -> float:
        """The variance that a field's noise has in one mode."""
        return float(self.variances[field] / self.fields[field].held_out.any(0).mean())

    def _strongest_modes(self) -> np.ndarray:
        """Those in which some field stands above its noise. Elsewhere a derivative would be all noise."""
        ratios = []
        for field in self.fields:
            energy = np.abs(fft.fftn(self.window * (field.field - field.field.mean()))) ** 2
            noise = max(field.sigma, 1e-4 * field.field.std(), 1e-150) ** 2 / field.held_out.any(0).mean()
            ratios.append(gaussian_filter(energy, 1, mode="wrap") / np.square(self.window).sum() / noise)
        power = np.max(ratios, 0)[..., : self.shape[-1] // 2 + 1]
        power[power < _LEAST_SIGNAL] = 0
        power.flat[0] = np.inf
        # Close to the Nyquist frequency a sum over the grid is no longer a good integral.
        frequencies = [np.abs(fft.fftfreq(size)) for size in self.shape[:-1]] + [fft.rfftfreq(self.shape[-1])]
        power[np.max(np.meshgrid(*frequencies, indexing="ij"), axis=0) > 0.4] = 0
        self._spectrum_shape = power.shape
        modes = np.sort(np.argsort(-power, axis=None)[: min(_MAX_MODES, np.count_nonzero(power))])
        # A real transform keeps one of each conjugate pair, so a mode off its first plane stands for two.
        self._multiplicity = np.where(modes % power.shape[-1] > 0, 2.0, 1.0)
        return modes

    def _at_modes(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, self._spectrum_shape).ravel()[self.modes]

    def _spectrum(self, values: np.ndarray) -> np.ndarray:
        return fft.rfftn(self.window * values, norm="ortho").ravel()[self.modes]

    def _field(self, spectrum: np.ndarray) -> np.ndarray:
        """The adjoint of `_spectrum`."""
        full = np.zeros(math.prod(self._spectrum_shape), complex)
        full[self.modes] = spectrum
        return self.window * fft.irfftn(full.reshape(self._spectrum_shape), self.shape, norm="ortho")


def _real(spectra: np.ndarray) -> np.ndarray:
    """(2, rows, modes) as real rows whose dot products are those of the spectra, summed over both halves."""
    return np.ascontiguousarray(spectra.swapaxes(0, 1)).view(float).reshape(spectra.shape[1], 4 * spectra.shape[2])


def _formulas(system: System) -> list[dict[int, Expr]]:
    """For each equation, the formula that each parameter multiplies; under -1, the part that has no parameter."""
    zeros, states = dict.fromkeys(system.constant_names, ZERO), len(system.states)
    columns = []
    for h, known in enumerate(system.known):
        column = {-1: substitute(known, zeros)}
        column |= {j * states + h: term for j, term in enumerate(system.terms) if system.searched[h]}
        for i, name in enumerate(system.constant_names, system.coefficient_count):
            column[i] = derivative(known, name)
            if set(column[i].names) & set(zeros):
                raise InputError(
                    f"In a partial differential equation each constant must simply multiply a term, but '{name}' "
                    "does not. Give it a value, or expand the brackets and name each coefficient."
                )
        columns.append({i: formula for i, formula in column.items() if formula != ZERO})
    return columns
