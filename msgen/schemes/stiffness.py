"""Whether linear forces damp the initial data faster than a time tableau can follow.

A symplectic tableau has |R(−∞)| = 1, so such a transient lingers where it should be gone.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.errors import Notice, StepWarning
from msgen.kernels.spectral.space import FourierSpace
from msgen.schemes.damping import opposition
from msgen.schemes.potentials import moving_components
from msgen.schemes.spectral import DAMPING, EIGENVALUE, Mode
from msgen.schemes.stages import PER_DT, entry
from msgen.schemes.tableau import Gauss, Tableau
from msgen.schemes.time import time_stages
from msgen.symbolic.structure import Structure

_VISIBLE, _LINGERING, _MODES = 0.01, 0.1, 16
_DOUBT = (
    "The linear forces damp part of the solution within a fraction of a step, but with {} that part "
    "lingers for many steps, so whatever starts or is driven out of balance comes out wrong. Shorten dt "
    "until its product with the rate of that damping is below 2, or use Split(), whose linear flow is exact."
)


@np.errstate(all="ignore")
def stiffness_doubts(structure: Structure, time: Tableau, arguments: Mapping[str, Any]) -> list[str]:
    """From the arguments of a stepper on a Fourier grid."""
    if not structure.forced:
        return []
    z = _exponents(structure, arguments, _visible_wavenumbers(structure, arguments))
    z = z[z.real < -1]
    stages = np.linalg.inv(np.eye(time.stages) - z[:, None, None] * time.a).sum(axis=2)
    lingering = np.abs(1 + z * (stages @ time.b)) - np.exp(z.real) > _LINGERING
    return [Notice(StepWarning, _DOUBT.format(repr(time)))] if lingering.any() else []


def _visible_wavenumbers(structure: Structure, arguments: Mapping[str, Any]) -> NDArray:
    """k = 0, and the highest at which some field has a visible share of its largest amplitude."""
    dimension, walls = structure.jet.dimension, arguments.get("walls")
    initial = np.asarray(arguments["initial"])
    initial = initial[0] if initial.ndim > dimension + 1 else initial
    walls = np.zeros((dimension, len(initial)), int) if walls is None else np.asarray(walls)[0]
    space = FourierSpace(initial.shape[1:], arguments["domain"], walled=[*map(any, walls)])
    ramped = {a for a, _ in moving_components(structure)}
    if (jumps := arguments.get("jumps")) is not None:
        ramped |= set(np.flatnonzero(np.any(jumps, axis=0)))
    visible = np.zeros(space.modes, bool)
    for field in structure.fields:
        if components := [a for a in field.components if a in structure.evolving and a not in ramped]:
            sizes = sum(np.abs(space.forward(initial[a], walls[:, a])) for a in components)
            visible |= sizes > _VISIBLE * np.max(sizes)
    k = space.k[:, visible]
    return np.hstack([np.zeros((dimension, 1)), k[:, np.argsort((k**2).sum(axis=0))[-_MODES:]]])


def _exponents(structure: Structure, arguments: Mapping[str, Any], k: NDArray) -> NDArray:
    """Δt times the eigenvalues of the linear part, less the damping that an exact factor takes."""
    mode, rows = _mode(structure), np.atleast_2d(arguments["parameters"])
    known = {p.symbol: column[:, None] for p, column in zip(structure.parameters, rows.T, strict=True)}
    known |= {entry("k", i): values for i, values in enumerate(k)} | {PER_DT: 1 / arguments["dt"]}
    known |= {
        entry("at.uniform", n): 1.0 * ~k[[*p.uniform]].any(axis=0) for n, p in enumerate(mode.potentials)
    }
    known |= {entry("at.symbol", i): Values(known)(symbol) for i, symbol in enumerate(mode.multipliers)}
    if structure.damping is not None:
        pure = sum(abs(Values(known)(strength)) for strength in opposition(structure)) == 0
        known[DAMPING] = Values(known)(structure.damping) * pure
    matrices = np.zeros((2, len(rows), k.shape[1], len(mode.matrix), len(mode.matrix)), complex)
    for eigenvalue, matrix in enumerate(matrices):
        values = Values(known | {EIGENVALUE: float(eigenvalue)}, lambda symbol: 0.0)
        for i, row in enumerate(mode.matrix):
            for j, value in row.items():
                matrix[..., i, j] = values(value)
    # An implicit Euler step has the eigenvalues 1/(1 − z), and 0 for each constraint.
    regular = np.isfinite(np.linalg.slogdet(matrices[1])[1])
    factors = np.linalg.eigvals(np.linalg.solve(matrices[1][regular], (matrices[1] - matrices[0])[regular]))
    return 1 - 1 / factors[np.abs(factors) > 1e-6]


@lru_cache(maxsize=32)
def _mode(structure: Structure) -> Mode:
    return Mode(structure, time_stages(Gauss(1), Gauss(1)))
