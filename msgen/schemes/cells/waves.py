"""The waves of the linearised equations at one point, and the way in which each runs.

With the coefficients frozen, the nodal values of a solution that grows as exp(λt) obey yₓ = A y. An
eigenvalue κ of A with a negative real part belongs to a wave that runs to the right. For uₜ + c uₓ = 0, the
only one is κ = −λ/c.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.algebra.evaluate import Values
from msgen.algebra.scaling import balance
from msgen.errors import GridWarning, Notice
from msgen.kernels.cells.ends import cell_points
from msgen.schemes.analysis.equations import carried, forces
from msgen.schemes.cells.nodal import nodal_values
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.symbols import rates
from msgen.schemes.tableau import Tableau
from msgen.symbolic.structure import Structure

_SAMPLED = 32  # points, which stand for the others
_COMMON = 2  # standard deviations of an increment that a run meets often
_TOLERATED = np.log(1e3)  # the logarithm of the factor by which a step may amplify an error


class Linearised(NamedTuple):
    """The equations λ μ z = by_field z + by_slope p, with y = T z. p has the nodal components' slopes."""

    by_field: Any
    by_slope: Any
    mu: Any
    T: Any


@lru_cache(maxsize=32)
def linearised(structure: Structure) -> Linearised:
    """Return the matrices as expressions in the fields, their slopes and the noises' rates."""
    jet = structure.jet
    nodal = nodal_values(structure)
    sources = [force.source for force in forces(structure, fluxes=False)]
    by_field = sp.Matrix([[derivative(source, z) for z in jet.z] for source in sources])
    by_slope = sp.Matrix([[derivative(source, slope) for slope in nodal.slopes] for source in sources])
    mu = sp.zeros(jet.size)
    for e, a in enumerate(structure.evolving):
        mu[a, :] = carried(structure)[e, :]
    return Linearised(by_field, by_slope, mu, sp.Matrix(nodal.matrix))


class FrozenEquations:
    """The linearised equations in a number of cases, such as points or members.

    `known` gives each parameter, x, t, each field and each slope a number, or an array over the cases.
    """

    def __init__(self, structure: Structure, known: Mapping[sp.Symbol, Any], cases: int) -> None:
        self._structure = structure
        self._known = dict(known) | dict.fromkeys(rates(structure), np.float64(0))
        self._cases = cases

    def transporting_noises(self) -> list[int]:
        """Return the numbers of the noises that multiply a slope."""
        by_slope = linearised(self._structure).by_slope
        return [k for k, rate in enumerate(rates(self._structure)) if by_slope.has(rate)]

    def with_noise(self, k: int, deviations: float, dt: float, spacing: float) -> "FrozenEquations":
        """Return the equations of a step in which noise k has an increment of so many deviations."""
        noise = self._structure.noises[k]
        variance: Any = 1.0
        if noise.white:
            variance = 1 / spacing
        elif noise.modes is not None:
            values = Values(self._known)
            variance = sum(values(mode) ** 2 for mode in noise.modes)
        noisy = FrozenEquations(self._structure, self._known, self._cases)
        noisy._known[rates(self._structure)[k]] = deviations * np.sqrt(variance / dt)
        return noisy

    def slope_matrices(self, growth: float) -> list[NDArray | None]:
        """Return A in each case for λ = growth, or None where the nodal values do not fix their slopes."""
        values = Values(self._known)
        with np.errstate(all="ignore"):
            matrices = [self._evaluated(matrix, values) for matrix in linearised(self._structure)]
        flattened = np.hstack([matrix.reshape(self._cases, -1) for matrix in matrices])
        _, firsts, kinds = np.unique(flattened, axis=0, return_index=True, return_inverse=True)
        distinct = [self._slope_matrix(Linearised(*(m[case] for m in matrices)), growth) for case in firsts]
        return [distinct[kind] for kind in kinds.ravel()]

    def _evaluated(self, matrix: sp.Matrix, values: Values) -> NDArray:
        numbers = np.zeros((self._cases, *matrix.shape))
        for (i, j), entry in matrix.todok().items():
            numbers[:, i, j] = np.ravel(values(entry))
        return numbers

    def _slope_matrix(self, equations: Linearised, growth: float) -> NDArray | None:
        """Solve the equations for z and p in terms of y. Then yₓ = T p."""
        count, size = equations.T.shape
        system = np.block(
            [
                [growth * equations.mu - equations.by_field, -equations.by_slope],
                [equations.T, np.zeros((count, count))],
            ]
        )
        if not np.isfinite(system).all():
            return None
        rows, columns = balance(np.abs(system))
        scaled = rows[:, None] * system * columns
        if not np.linalg.cond(scaled) < 1e12:
            return None
        slopes = (columns[:, None] * np.linalg.inv(scaled) * rows)[size:, size:]
        return equations.T[:, list(nodal_values(self._structure).components)] @ slopes


def turning_doubts(structure: Structure, space: Tableau, inputs: StepperInputs) -> Iterator[str]:
    """Yield a doubt if a wave's speed changes sign along the domain, so that a step amplifies its errors.

    A wave's error shrinks from cell to cell in the direction in which it runs. Where it runs both ways, the
    step's equations must pass it through one stretch against that direction, and there it grows.
    """
    jet = structure.jet
    by_slope = linearised(structure).by_slope
    if not by_slope.has(*jet.x, *jet.z):
        return
    low, high = inputs.domain[0]
    cells = inputs.shape[0] // space.stages
    spacing = (high - low) / cells
    quiet = _along_the_domain(structure, inputs, cell_points(low, high, cells, space.c))
    steps = [quiet]
    for k in quiet.transporting_noises():
        steps += [quiet.with_noise(k, deviations, inputs.dt, spacing) for deviations in (-_COMMON, _COMMON)]
    for equations in steps:
        if _amplification(equations, space, inputs.dt, spacing) * cells > _TOLERATED:
            cause = "" if equations is quiet else " in some steps, since the noise's transport outruns it"
            remedy = "Use space=Fourier()" if inputs.dirichlet is None else "Add some diffusion"
            yield Notice(
                GridWarning,
                f"A wave's speed changes sign along {structure.coords[0]}{cause}. {space!r} in space then "
                "amplifies errors, the more so the finer the cells, and the result may be worthless. "
                f"{remedy}.",
            )
            return


def _along_the_domain(structure: Structure, inputs: StepperInputs, x: NDArray) -> FrozenEquations:
    """Return the equations of the first member at evenly spread points."""
    jet = structure.jet
    chosen = np.unique(np.linspace(0, len(x) - 1, _SAMPLED).round().astype(int))
    z = inputs.starts[0]
    slopes = np.gradient(z, x, axis=1) if len(x) > 1 else np.zeros_like(z)
    known = {p.symbol: value for p, value in zip(structure.parameters, inputs.parameter_rows[0], strict=True)}
    known |= {jet.x[0]: x[chosen], jet.t: np.float64(inputs.t_start)}
    known |= dict(zip(jet.z, z[:, chosen], strict=True))
    known |= dict(zip(jet.slopes(0), slopes[:, chosen], strict=True))
    return FrozenEquations(structure, known, len(chosen))


def _amplification(equations: FrozenEquations, space: Tableau, dt: float, spacing: float) -> float:
    """Return the logarithm of the growth of an error that runs against a wave, as a mean over the cells.

    A cell multiplies a wave by R(κΔx), where R(w) = det(1 − w a + w b)/det(1 − w a) for the tableau in space.
    """
    matrices = equations.slope_matrices(2 / dt)
    regular = [A for A in matrices if A is not None]
    if not regular:
        return 0.0
    w = spacing * np.linalg.eigvals(np.array(regular))[..., None, None]
    implicit = np.eye(space.stages) - w * space.a
    with np.errstate(all="ignore"):
        factors = np.abs(np.linalg.det(implicit + w * space.b) / np.linalg.det(implicit))
        growth = np.sort(np.clip(np.nan_to_num(np.log(factors)), -10, 10), axis=1)
    rising = np.maximum(growth, 0).sum(axis=0)
    falling = np.maximum(-growth, 0).sum(axis=0)
    return float(np.minimum(rising, falling).max() / len(matrices))
