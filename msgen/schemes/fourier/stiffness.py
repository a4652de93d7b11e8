"""Whether linear forces damp the initial data faster than a time tableau can follow.

A symplectic tableau has |R(−∞)| = 1, so such a transient lingers where it should be gone.
"""

import numpy as np
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.errors import Notice, StepWarning
from msgen.schemes.analysis.damping import uniform_damping
from msgen.schemes.analysis.potentials import potentials_of
from msgen.schemes.fourier.exponents import exponents
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.tableau import Tableau
from msgen.symbolic.structure import Structure

_VISIBLE = 0.01  # of a field's largest amplitude
_LINGERING = 0.1  # by which a step's factor may exceed the exact one
_MODES = 16  # how many of the highest visible modes are examined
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
    z = _exponents(structure, inputs, _visible_wavevectors(structure, inputs))
    z = z[z.real < -1]
    stages = np.linalg.inv(np.eye(time.stages) - z[:, None, None] * time.a).sum(axis=2)
    stability = 1 + z * (stages @ time.b)  # R(z), by which a step multiplies the mode
    lingering = np.abs(stability) - np.exp(z.real) > _LINGERING
    return [Notice(StepWarning, _DOUBT.format(repr(time)))] if lingering.any() else []


def _visible_wavevectors(structure: Structure, inputs: StepperInputs) -> NDArray:
    """Return k = 0, and the highest k at which some field of some member starts with a visible amplitude."""
    space = inputs.fourier_space()
    mode_axes = tuple(range(1, inputs.dimension + 1))
    jumping = {a for a, _ in potentials_of(structure).moving_components}
    jumping |= set(np.flatnonzero(inputs.jumps.any(axis=0)))

    visible = np.zeros(space.modes, bool)
    for field in structure.fields:
        components = [a for a in field.components if a in structure.evolving and a not in jumping]
        if components:
            sizes = sum(np.abs(space.forward(inputs.starts[:, a], inputs.parity(a))) for a in components)
            largest = np.max(sizes, axis=mode_axes, keepdims=True)
            visible |= (sizes > _VISIBLE * largest).any(axis=0)
    k = space.k[:, visible]
    highest = np.argsort((k**2).sum(axis=0))[-_MODES:]
    return np.hstack([np.zeros((inputs.dimension, 1)), k[:, highest]])


def _exponents(structure: Structure, inputs: StepperInputs, k: NDArray) -> NDArray:
    """Return Δt times the eigenvalues of the linear part, less the damping that an exact factor takes."""
    z = exponents(structure, inputs.parameter_rows, inputs.dt, k)
    damping = uniform_damping(structure)
    if damping is None:
        return z
    symbols = [parameter.symbol for parameter in structure.parameters]
    values = Values(zip(symbols, inputs.parameter_rows.T[..., None, None], strict=True))
    is_pure = sum(abs(values(strength)) for strength in damping.non_damping_terms) == 0
    return z + np.where(is_pure, values(damping.rate) * inputs.dt, 0)
