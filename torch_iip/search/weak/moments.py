"""The generalised method of moments for a field: the residual against test functions, and its covariance.

Each term is linearised about the field denoised from one half of the samples, and evaluated at the other half.
It is then linear in that half's noise, and so free of bias. The test functions are the terms of the denoised
field themselves, which that noise has not touched. They are instrumental variables, and the two halves take turns, as
in cross-fitting.

References:
    Hansen (1982), Large sample properties of generalized method of moments estimators, Econometrica 50.
    Chernozhukov et al. (2018), Double/debiased machine learning for treatment and structural parameters, The
    Econometrics Journal 21.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter
from scipy.stats import chi2

from ...errors import InputError
from ...formulas.expression import ZERO, Expr, derivative, evaluate, number, substitute, symbol
from ...formulas.tape import Program
from ...models.fluxes import PowerFlux, flux_of
from ...models.space import Space
from ...models.system import System
from ..options import WEAK_FORM
from .denoising import taper
from .runs import FieldRun

# The formulas of one equation, by the parameter that multiplies each. The part with no parameter is under None.
Formulas = dict[int | None, Expr]


@dataclass(frozen=True)
class FieldLinearisation:
    """The equations linearised in the fields, at some parameters.

    Attributes:
        jacobian: for each equation, the derivative of its rate with respect to each field or derivative in it.
        weights: (U, modes) for each equation, about one over the variance of its residual in each mode.
    """

    jacobian: list[dict[str, Expr]]
    weights: np.ndarray


class Moments:
    """The spectra of every term in one run, from which the quadratic for any weights and any terms follows quickly."""

    def __init__(self, system: System, run: FieldRun, max_frequency: float) -> None:
        assert system.space is not None
        data, fields, space = run.data, run.fields, system.space.evened
        self.system, self.fields, self.shape, self.time_order = system, fields, data.shape[1:], space.time_order or 1
        self.grid = Space((run.time.evened, *space.axes), space.fields)
        # The taper hides the jump between the last time and the first, so a left side can be taken as periodic.
        self.time = replace(run.time.evened, periodic=True)
        self.window = taper(self.shape, [axis.periodic for axis in self.grid.axes])
        self.modes = self._strongest_modes(max_frequency)
        self._left_side = self._at_modes(self.grid.symbol((self.time_order, *[0] * len(space.axes))))
        leak = self.time.derivative(self.window, self.time_order, 0)
        self._leak = np.square(leak).sum() / np.square(self.window).sum()
        self.formulas = _formulas(system)
        distinct = list(dict.fromkeys(formula for column in self.formulas for formula in column.values()))
        self._row = {formula: row for row, formula in enumerate(distinct)}
        self.tests, self.terms = np.empty((2, 2, len(distinct), len(self.modes)), np.complex128)
        self.rates = np.empty((2, len(fields), len(self.modes)), np.complex128)
        self.variances = np.zeros(len(fields))
        self._held_out_residuals = []
        for half in range(2):
            residuals = [np.where(f.held_out[half], d - f.halves[half], 0.0) for f, d in zip(fields, data, strict=True)]
            self.variances += [np.square(e).sum() / f.held_out.sum() for e, f in zip(residuals, fields, strict=True)]
            self._held_out_residuals.append(
                [residual[field.held_out[half]] for residual, field in zip(residuals, fields, strict=True)]
            )
            corrections = [
                residual / field.held_out[half].mean() for residual, field in zip(residuals, fields, strict=True)
            ]
            self._transform(half, distinct, corrections)
            self._conserve(half, distinct, residuals)
        self.variances = np.maximum(
            self.variances, [(WEAK_FORM.least_noise * (field.field.std() or 1.0)) ** 2 for field in fields]
        )
        if not np.isfinite(self.terms).all():
            culprit = distinct[np.isfinite(self.terms).all((0, 2)).argmin()]
            raise InputError(f"The term {culprit} cannot be evaluated on all of the field. Leave it out.")

    def for_order(self, order: int) -> FieldLinearisation:
        """Weights for an equation of which only the `order` is known, scaled to how fast the field moves."""
        directions = np.eye(len(self.grid.axes), dtype=int)[1:]
        squared = sum(np.abs(self._at_modes(self.grid.symbol(tuple(row)))) ** 2 for row in directions)
        weights, temporal = [], np.abs(self._left_side) ** 2
        for h, field in enumerate(self.fields):
            energy = np.abs(self._spectrum(field.field - field.field.mean())) ** 2 + 1e-300
            spatial = (energy @ temporal) / max(energy @ squared**order, 1e-300) * squared**order
            weights.append(1 / (self._density(h) * (temporal + spatial + self._leak)))
        return FieldLinearisation([{} for _ in self.fields], np.array(weights))

    def linearised(self, p: np.ndarray) -> FieldLinearisation:
        """The weights treat each Jacobian entry as its mean plus white scatter. They affect precision, never bias."""
        fields, jacobian, weights = [field.field for field in self.fields], [], []
        for h, column in enumerate(self.formulas):
            rate = sum((number(value) * term for value, term in _active_terms(column, p)), ZERO)
            jacobian.append({name: derivative(rate, name) for name in rate.names if name in self.grid.derivatives})
            # What matters is the derivative where the field is changing.
            activity = (self.window * np.gradient(fields[h], axis=0)) ** 2 + 1e-300
            means, variance = np.zeros((len(fields), len(self.modes)), complex), np.zeros(len(self.modes))
            means[h] = self._left_side
            for name, entry in jacobian[h].items():
                (g, orders), values = self.grid.derivatives[name], self._values(entry, fields)
                factor, mean = self._at_modes(self.grid.symbol(orders)), np.average(values, weights=activity)
                means[g] -= mean * factor
                variance += self._density(g) * np.average((values - mean) ** 2, weights=activity) * np.abs(factor) ** 2
            variance += sum(self._density(g) * np.abs(mean) ** 2 for g, mean in enumerate(means))
            weights.append(1 / (variance + self._density(h) * self._leak))
        return FieldLinearisation(jacobian, np.array(weights))

    def tested(
        self, p: np.ndarray, free: np.ndarray, linear: FieldLinearisation, exact: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residual at `p` against the test functions of the parameters `free`, and the covariance of those moments.

        The moments are the last column, after their derivatives in those parameters. Unless `exact`, the covariance is
        the one that the weights imply, which costs nothing more.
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
            rate_squares = np.square(_real(self.rates[:, [h]] * root)).sum()
            floors.append(WEAK_FORM.resolution**2 * rate_squares / 2 / WEAK_FORM.resolution_chi_square)
        ends = np.cumsum([0, *map(len, blocks)])
        covariance = self._covariance(free, linear) if exact else np.zeros((ends[-1],) * 2)
        for h, (gram, floor) in enumerate(zip(grams, floors, strict=True)):
            covariance[ends[h] : ends[h + 1], ends[h] : ends[h + 1]] += gram * (floor if exact else floor + 1)
        return np.vstack(blocks), covariance

    def profiles(self, first: int, second: int) -> np.ndarray:
        """(2, N) the terms of two parameters, weighted by how strong their field is in each mode.

        They are empty unless the two are in one equation.
        """
        for column, field in zip(self.formulas, self.fields, strict=True):
            if first in column and second in column:
                pair = self.tests[:, [self._row[column[first]], self._row[column[second]]]].mean(0)
                return (pair * np.abs(self._spectrum(field.field - field.field.mean()))).view(float)
        return np.zeros((2, 0))

    def residual_power(self, p: np.ndarray, linear: FieldLinearisation) -> np.ndarray:
        """(3, U) the power of each equation's residual, the variance of that estimate, and the power of its left side.

        Each power is the product of the two halves, whose noise is independent and so drops out.
        """
        powers = []
        for h, root in enumerate(np.sqrt(linear.weights)):
            first, second = self._residual(h, p) * root
            noise = np.abs(first - second) ** 2 / 2
            powers.append([np.vdot(first, second).real, noise @ noise, np.vdot(*self.rates[:, h] * root).real])
        return np.transpose(powers)

    def multipliers(self, p: np.ndarray, linear: FieldLinearisation) -> np.ndarray:
        """(U, T, ...) the adjoint: each equation's residual under its weights."""
        spectra = (-2 * weights * self._residual(h, p).mean(0) for h, weights in enumerate(linear.weights))
        return np.array([self._field(spectrum) for spectrum in spectra])

    def _residual(self, h: int, p: np.ndarray) -> np.ndarray:
        terms = _active_terms(self.formulas[h], p)
        return self.rates[:, h] - sum(value * self.terms[:, self._row[term]] for value, term in terms)

    def _covariance(self, free: np.ndarray, linear: FieldLinearisation) -> np.ndarray:
        """The covariance of the moments, from the adjoint of the linearised equation applied to each test function."""
        pairs = [
            (h, self._row[column[i]]) for h, column in enumerate(self.formulas) for i in free.tolist() if i in column
        ]
        covariance = np.zeros((len(pairs),) * 2)
        for half in range(2):
            fields, masks = [f.halves[half] for f in self.fields], [f.held_out[half] for f in self.fields]
            jacobian = [{name: self._values(entry, fields) for name, entry in row.items()} for row in linear.jacobian]
            responses = [np.zeros((len(pairs), mask.sum())) for mask in masks]
            for k, (h, row) in enumerate(pairs):
                test = self._field(self.tests[half, row] * linear.weights[h])
                responses[h][k] = self.time.derivative(test, self.time_order, 0, transposed=True)[masks[h]]
                for name, entry in jacobian[h].items():
                    g, orders = self.grid.derivatives[name]
                    responses[g][k] -= self.grid.derivative(entry * test, orders, transposed=True)[masks[g]]
            # Each sample's own residual stands for its noise, since the denoised field errs more in some places.
            for response, residual, variance, mask in zip(
                responses, self._held_out_residuals[half], self.variances, masks, strict=True
            ):
                local_variance = WEAK_FORM.own_variance_weight * residual**2 + WEAK_FORM.mean_variance_weight * variance
                response *= np.sqrt(local_variance) / (2 * mask.mean())
                covariance += response @ response.T
        return covariance

    def _transform(self, half: int, formulas: list[Expr], corrections: list[np.ndarray]) -> None:
        """Fill in one half's spectra: the formulas as test functions, and linearised at the other half's samples."""
        fields = [field.halves[half] for field in self.fields]
        for h, (field, correction) in enumerate(zip(fields, corrections, strict=True)):
            self.rates[half, h] = self._spectrum(self.time.derivative(field + correction, self.time_order, 0))
        names = list(dict.fromkeys(name for formula in formulas for name in formula.names))
        moving = [name for name in names if name in self.grid.derivatives]
        points = np.empty((len(names) + len(moving) + 1, *self.shape))
        for row, name in enumerate(names):
            points[row] = self._values(symbol(name), fields)
        for row, name in enumerate(moving, len(names)):
            points[row] = self.grid.variable(name, corrections)
        variables = [*names, *(f"d {name}" for name in moving), "unused"]
        for start in range(0, len(formulas), WEAK_FORM.batch):
            batch = formulas[start : start + WEAK_FORM.batch]
            shifted = [sum((derivative(f, name) * symbol(f"d {name}") for name in moving), f) for f in batch]
            values = Program([*batch, *shifted], variables, ())(points.reshape(len(points), -1), np.eye(2 * len(batch)))
            spectra = np.array([self._spectrum(column.reshape(self.shape)) for column in values.T])
            rows = slice(start, start + len(batch))
            self.tests[half, rows], self.terms[half, rows] = np.split(spectra, 2)

    def _conserve(self, half: int, formulas: list[Expr], residuals: list[np.ndarray]) -> None:
        """Take each term that is the derivative of a flux in that form, which also holds across a shock.

        At a shock the denoised field is too smooth to linearise about, so there the flux is that of the samples.
        """
        unresolved = [
            self._unresolved(each, field.held_out[half]) for each, field in zip(residuals, self.fields, strict=True)
        ]
        for row, formula in enumerate(formulas):
            flux = flux_of(formula, self.grid)
            if flux is not None:
                values = self._flux(flux, half, residuals[flux.field], *unresolved[flux.field])
                self.terms[half, row] = self._spectrum(self.grid.derivative(values, flux.orders))

    def _flux(
        self, flux: PowerFlux, half: int, residual: np.ndarray, is_unresolved: np.ndarray, noise: float
    ) -> np.ndarray:
        field = self.fields[flux.field]
        smooth = field.halves[half]
        # Noise alone raises the mean of a convex flux by half its curvature times the variance.
        whole = flux(smooth + residual) - flux(smooth) - flux.power * smooth ** (flux.power - 1) * noise / 2
        change = np.where(is_unresolved, whole, smooth**flux.power * residual)
        return flux(smooth) + change / field.held_out[half].mean()

    def _unresolved(self, residual: np.ndarray, held_out: np.ndarray) -> tuple[np.ndarray, float]:
        """The held-out samples about which the residuals are far above the noise, and the variance of that noise."""
        noise = float(np.median(residual[held_out] ** 2) / chi2.median(1))
        squares, count = (gaussian_filter(each, WEAK_FORM.shock_width) for each in (residual**2, held_out * 1.0))
        return held_out & (squares > WEAK_FORM.shock_variance * noise * count), noise

    def _values(self, formula: Expr, fields: Sequence[np.ndarray]) -> np.ndarray:
        values = {name: self.grid.variable(name, fields) for name in formula.names}
        return np.broadcast_to(evaluate(formula, values, np), self.shape)

    def _density(self, field: int) -> float:
        """The variance that a field's noise has in one mode."""
        return float(self.variances[field] / self.fields[field].held_out.any(0).mean())

    def _strongest_modes(self, max_frequency: float) -> np.ndarray:
        """The modes in which some field stands above its noise, up to a frequency in cycles a sample."""
        ratios = []
        for field in self.fields:
            energy = np.abs(fft.fftn(self.window * (field.field - field.field.mean()))) ** 2
            noise = (
                max(field.sigma, WEAK_FORM.least_noise * field.field.std(), 1e-150) ** 2 / field.held_out.any(0).mean()
            )
            ratios.append(gaussian_filter(energy, 1, mode="wrap") / np.square(self.window).sum() / noise)
        power = np.max(ratios, 0)[..., : self.shape[-1] // 2 + 1]
        power[power < WEAK_FORM.least_signal] = 0
        power.flat[0] = np.inf
        frequencies = [np.abs(fft.fftfreq(size)) for size in self.shape[:-1]] + [fft.rfftfreq(self.shape[-1])]
        for size, frequency in zip(self.shape, np.meshgrid(*frequencies, indexing="ij"), strict=True):
            limit = min(max(max_frequency, WEAK_FORM.fewest_cycles / size), WEAK_FORM.max_frequency)
            power[frequency > limit] = 0
        self._spectrum_shape = power.shape
        modes = np.sort(np.argsort(-power, axis=None)[: min(WEAK_FORM.max_modes, np.count_nonzero(power))])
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


def _active_terms(formulas: Formulas, p: np.ndarray) -> list[tuple[float, Expr]]:
    """The coefficient and the formula of each term of one equation that is not zero at `p`."""
    terms = [(1.0 if index is None else p[index], formula) for index, formula in formulas.items()]
    return [(value, formula) for value, formula in terms if value != 0]


def _formulas(system: System) -> list[Formulas]:
    """The formulas of each equation, which must be linear in its parameters."""
    zeros, states = dict.fromkeys(system.constant_names, ZERO), len(system.states)
    columns = []
    for h, known in enumerate(system.known):
        column: Formulas = {None: substitute(known, zeros)}
        column |= {j * states + h: term for j, term in enumerate(system.terms) if system.searched[h]}
        for i, name in enumerate(system.constant_names, system.coefficient_count):
            column[i] = derivative(known, name)
            if set(column[i].names) & set(zeros):
                raise InputError(
                    f"In a partial differential equation each parameter must simply multiply a term, but '{name}' "
                    "does not. Give it a value, or expand the brackets and name each coefficient."
                )
        columns.append({i: formula for i, formula in column.items() if formula != ZERO})
    return columns
