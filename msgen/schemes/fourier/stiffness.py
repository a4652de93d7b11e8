"""Whether linear forces damp the initial data faster than a time tableau can follow.

A symplectic tableau has |R(−∞)| = 1, so such a transient lingers where it should be gone.
"""

import numpy as np
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.errors import Notice, StepWarning
from msgen.schemes.analysis.damping import opposition
from msgen.schemes.analysis.potentials import moving_components
from msgen.schemes.fourier.exponents import exponents
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.tableau import Tableau
from msgen.symbolic.structure import Structure

_VISIBLE, _LINGERING, _MODES = 0.01, 0.1, 16
_DOUBT = (
    "The linear forces damp part of the solution within a fraction of a step, but with {} that part "
    "lingers for many steps, so whatever starts or is driven out of balance comes out wrong. Shorten dt "
    "until its product with the rate of that damping is below 2, or use Split(), whose linear flow is exact."
)


@np.errstate(all="ignore")
def stiffness_doubts(structure: Structure, time: Tableau, inputs: StepperInputs) -> list[str]:
    """Warn of modes that the equations damp within a step, and the tableau does not."""
    if not structure.forced:
        return []
    z = _exponents(structure, inputs, _visible_wavenumbers(structure, inputs))
    z = z[z.real < -1]
    stages = np.linalg.inv(np.eye(time.stages) - z[:, None, None] * time.a).sum(axis=2)
    lingering = np.abs(1 + z * (stages @ time.b)) - np.exp(z.real) > _LINGERING
    return [Notice(StepWarning, _DOUBT.format(repr(time)))] if lingering.any() else []


def _visible_wavenumbers(structure: Structure, inputs: StepperInputs) -> NDArray:
    """k = 0, and the highest at which some field of a member has a visible share of its largest amplitude."""
    dimension = inputs.dimension
    space = inputs.fourier_space()
    ramped = {a for a, _ in moving_components(structure)}
    ramped |= set(np.flatnonzero(inputs.jumps.any(axis=0)))
    visible = np.zeros(space.modes, bool)
    for field in structure.fields:
        if components := [a for a in field.components if a in structure.evolving and a not in ramped]:
            sizes = sum(np.abs(space.forward(inputs.starts[:, a], inputs.parity(a))) for a in components)
            largest = np.max(sizes, axis=tuple(range(1, dimension + 1)), keepdims=True)
            visible |= (sizes > _VISIBLE * largest).any(axis=0)
    k = space.k[:, visible]
    return np.hstack([np.zeros((dimension, 1)), k[:, np.argsort((k**2).sum(axis=0))[-_MODES:]]])


def _exponents(structure: Structure, inputs: StepperInputs, k: NDArray) -> NDArray:
    """Δt times the eigenvalues of the linear part, less the damping that an exact factor takes."""
    rows = inputs.parameter_rows
    z = exponents(structure, rows, inputs.dt, k)
    if structure.damping is None:
        return z
    columns = rows.T[..., None, None]
    values = Values(zip([parameter.symbol for parameter in structure.parameters], columns, strict=True))
    pure = sum(abs(values(strength)) for strength in opposition(structure)) == 0
    return z + values(structure.damping) * pure * inputs.dt
