"""Itô's correction of a multiplicative white noise, on a grid and in a step.

The correction is −½ δ(0) G′G, where δ(0) = Σₖ 1/V is a sum over the waves of the grid. It has to cancel the
drift that a Stratonovich step makes when the noise acts on its own kick. A step does not always see all of
that kick: the linear part damps or turns a wave within the step, and a scheme may leave a wave out. With
Z(k) for Δt times the linear part, the drift is therefore that of

    Σₖ φ(Z(k))/V,    where φ(0) = 1 is the scheme's `kick_response`.

A stepper gets that sum in place of δ(0). It tends to δ(0) with the step, and it keeps the means right at
steps that do not resolve the shortest waves, where δ(0) itself would make the fields decay.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.algebra.evaluate import Values
from msgen.algebra.symbols import symbol_values
from msgen.errors import InputError, NoiseWarning, Notice
from msgen.kernels.spectral.space import FourierSpace
from msgen.schemes.analysis.equations import forces
from msgen.schemes.fourier.driven_modes import DrivenModes
from msgen.schemes.fourier.exponents import mode_matrices
from msgen.schemes.grids.grid import Grid
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.scheme import SpaceScheme, TimeScheme
from msgen.schemes.tableau import Tableau
from msgen.symbolic.structure import Parameter, Structure

_STIFFEST = 1e-12  # the least that an implicit Euler step leaves of a wave, so that its exponent is finite
_NUDGE = 1e-9  # parts equal eigenvalues, so that a matrix has a basis of eigenvectors
_MOST_BIAS = 0.02  # of a mean, by the end of a run


def grid_sums(structure: Structure) -> list[Parameter]:
    """Return the parameters that are sums over the waves of the grid."""
    return [parameter for parameter in structure.parameters if parameter.summand is not None]


def check_white_noise(structure: Structure, space: SpaceScheme, grid: Grid) -> None:
    """Refuse a grid on which Itô's correction of a white noise is not the one that the model holds."""
    found = structure.origin.found
    periodic = () if found is None else found.periodic
    if not periodic and not grid_sums(structure):
        return
    start = "Itô's correction of a multiplicative white noise"
    modes = "or give the noise the modes that you mean to resolve"
    if space.dealias:
        raise InputError(
            f"{start} differs from wave to wave once products are dealiased. Use Fourier() without "
            f"dealiasing, {modes}."
        )
    if np.ptp(grid.weights) > 1e-12 * grid.weights.max():
        raise InputError(
            f"{start} needs points of equal weight, which {space!r} in space lacks. Use Gauss(2) or "
            f"Fourier() in space, {modes}."
        )
    for i in periodic:
        if grid.walls[i] if space.is_fourier else not grid.periodic:
            raise InputError(
                f"{start} that is conserved or filtered is known only where the box is periodic. Make "
                f"{structure.coords[i]} periodic, {modes}."
            )


def sum_over_waves(summand: sp.Expr, grid: Grid, values: Mapping[sp.Symbol, Any]) -> Any:
    """Return Σₖ summand(k)/V, which is an array if a parameter in it is."""
    space = FourierSpace(grid.shape, grid.domain, real=False)
    k = space.wavenumbers.reshape(space.dimension, -1)
    terms = symbol_values(summand, list(k), values) * np.ones(k.shape[1])
    return terms.real.sum(axis=-1) / space.lengths.prod()


class _Seen(NamedTuple):
    """What a step sees of each of the sums, for one row of parameters."""

    values: tuple[float, ...]
    misfits: tuple[float, ...]  # by how much it differs from that value among the fields


class WhiteCorrection:
    """For one model and scheme. `static` are the directions whose highest mode the step leaves out."""

    def __init__(
        self,
        structure: Structure,
        space: SpaceScheme,
        time: TimeScheme,
        noise: Tableau | None,
        static: Sequence[int],
    ) -> None:
        self._structure = structure
        self._cells = space if isinstance(space, Tableau) else None
        self._time = time
        self._noise = noise
        self._static = static
        self._sums = grid_sums(structure)
        self._columns = [structure.parameters.index(parameter) for parameter in self._sums]
        self._known: dict[Any, _Seen] = {}

    def as_stepped(self, inputs: StepperInputs) -> StepperInputs:
        """Return the inputs with each sum replaced by what the step sees of it."""
        if not self._applies:
            return inputs
        rows = np.array(inputs.parameter_rows, float)
        for member in range(len(rows)):
            rows[member, self._columns] = self._seen(inputs, member).values
        return replace(inputs, parameters=rows.reshape(np.shape(inputs.parameters)))

    def doubts(self, inputs: StepperInputs, steps: int) -> list[Notice]:
        """Warn if no one number serves all the fields, as where the step turns short waves far."""
        if not self._applies:
            return []
        for member in np.unique(inputs.parameter_rows, axis=0, return_index=True)[1]:
            pairs = zip(self._sums, self._seen(inputs, member).misfits, strict=True)
            rate = sum(misfit * self._strength(inputs, member, total) for total, misfit in pairs)
            if rate * abs(steps * inputs.dt) > _MOST_BIAS:
                text = (
                    f"A step of {self._time!r} does not resolve the shortest waves of the grid, and so sees "
                    "only a part of a multiplicative white noise. Itô's correction cannot make up for that "
                    "in all the fields at once, so their means may be off. Use a smaller dt, or Split() in "
                    "time, which takes the noise by itself."
                )
                return [Notice(NoiseWarning, text)]
        return []

    @property
    def _applies(self) -> bool:
        return bool(self._sums) and not self._time.takes_noise_alone and bool(_corrected(self._structure))

    def _seen(self, inputs: StepperInputs, member: int) -> _Seen:
        row = inputs.parameter_rows[member]
        key = (tuple(row), inputs.shape, np.ravel(inputs.domain).tobytes(), inputs.dt, inputs.walls)
        if key not in self._known:
            self._known[key] = self._sum_up(inputs, member)
        return self._known[key]

    def _sum_up(self, inputs: StepperInputs, member: int) -> _Seen:
        structure = self._structure
        row = np.array(inputs.parameter_rows[member], float)
        k, is_stepped = self._waves(inputs)
        effective = DrivenModes(structure, self._cells, inputs, member).effective(k)
        corrected = [structure.evolving.index(a) for a in _corrected(structure)]
        without_correction = row.copy()
        without_correction[self._columns] = 0
        responses = self._responses(without_correction, inputs.dt, effective)[:, corrected][:, :, corrected]

        parameters = {
            parameter.symbol: value for parameter, value in zip(structure.parameters, row, strict=True)
        }
        volume = np.ptp(inputs.domain, axis=1).prod()
        values = []
        misfits = []
        for total in self._sums:
            weights = symbol_values(total.summand, list(k), parameters) * is_stepped / volume
            matrix = np.tensordot(weights, responses, 1).real
            values.append(float(matrix.diagonal().mean()))
            misfits.append(float(abs(matrix - values[-1] * np.eye(len(matrix))).max()))
        return _Seen(tuple(values), tuple(misfits))

    def _waves(self, inputs: StepperInputs) -> tuple[NDArray, NDArray]:
        """Return the wavevectors of the grid as (directions, waves), and which of them are stepped."""
        parity = inputs.parity(_corrected(self._structure)[0])
        lines = []
        stepped = []
        for i, (count, (low, high)) in enumerate(zip(inputs.shape, inputs.domain, strict=True)):
            if not inputs.walled[i]:
                half_periods = 2 * np.fft.fftfreq(count, 1 / count)
            else:  # cosines count from 0 and sines from 1, and the waves between two ends lie between those
                half_periods = np.arange(count) + (0.5 if parity is None else parity[i] < 0)
            lines.append(half_periods * np.pi / (high - low))
            stepped.append((abs(half_periods).round(1) < count) | (i not in self._static))
        k = np.array(np.meshgrid(*lines, indexing="ij")).reshape(len(lines), -1)
        return k, np.all(np.meshgrid(*stepped, indexing="ij"), axis=0).ravel()

    @np.errstate(all="ignore")
    def _responses(self, parameters: NDArray, dt: float, k: NDArray) -> NDArray:
        """Return φ(Z(k)) as (waves, evolving, evolving). Cells give their highest wave no finite k, and 0."""
        structure = self._structure
        evolving = list(structure.evolving)
        is_finite = np.isfinite(k).all(axis=0)
        steady, implicit = mode_matrices(structure, parameters[None], dt, np.where(is_finite, k, 0))[:, 0]
        # An implicit Euler step is 1/(1 − Z). At k = 0 a potential may leave its matrix singular.
        is_regular = np.isfinite(np.linalg.slogdet(implicit)[1])
        euler = np.tile(np.eye(implicit.shape[-1], dtype=complex), (len(implicit), 1, 1))
        euler[is_regular] = np.linalg.solve(implicit[is_regular], (implicit - steady)[is_regular])
        euler = euler[:, evolving][:, :, evolving]
        euler += _NUDGE * abs(euler).max(axis=(1, 2), keepdims=True) * np.diag(np.arange(len(evolving)))
        factors, vectors = np.linalg.eig(euler)
        exponents = 1 - 1 / np.where(abs(factors) > _STIFFEST, factors, _STIFFEST)
        seen = self._time.kick_response(exponents, self._noise) * is_finite[:, None]
        return (vectors * seen[:, None, :]) @ np.linalg.inv(vectors)

    @np.errstate(all="ignore")
    def _strength(self, inputs: StepperInputs, member: int, total: Parameter) -> float:
        """Return the rate at which one unit of a sum changes the initial data, relative to their size."""
        structure = self._structure
        state = inputs.starts[member % len(inputs.starts)]
        at_points = DrivenModes(structure, self._cells, inputs, member).at_points
        values = Values({**at_points, **dict(zip(structure.jet.z, state, strict=True))}, lambda _: 0.0)
        rows = _corrected(structure)
        terms = [derivative(force.source, total.symbol) for force in forces(structure) if force.row in rows]
        change = np.sqrt(sum(np.mean(abs(values(term)) ** 2) for term in terms))
        ratio = change / np.sqrt(np.mean(state[rows] ** 2) * len(rows))
        return float(ratio) if np.isfinite(ratio) else 0.0


@lru_cache(maxsize=32)
def _corrected(structure: Structure) -> list[int]:
    """Return the evolving components that a user knows, and whose equations hold a sum."""
    sums = [parameter.symbol for parameter in grid_sums(structure)]
    known = {a for field in structure.fields if not field.hidden for a in field.components}
    rows = {force.row for force in forces(structure) if sp.Tuple(*dict(force.terms).values()).has(*sums)}
    return sorted(rows & known & set(structure.evolving))
