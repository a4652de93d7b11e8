"""The rates at which the linear part of the equations turns and damps each Fourier mode."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.schemes.fourier.mode import EIGENVALUE, Mode
from msgen.schemes.symbols import PER_DT, entry
from msgen.schemes.tableau import Gauss
from msgen.schemes.time_step import time_stages
from msgen.symbolic.structure import Structure


@lru_cache(maxsize=32)
def midpoint_mode(structure: Structure) -> Mode:
    """Return the equations of a mode with one stage, whose matrix has a row for each component."""
    return Mode(structure, time_stages(Gauss(1), Gauss(1)))


@np.errstate(all="ignore")
def exponents(
    structure: Structure, parameters: NDArray, dt: float, k: NDArray, frozen: Sequence[float] = ()
) -> NDArray:
    """Return Δt times the eigenvalues of the linear part, as (rows of parameters, modes, components).

    `k` is (directions, modes). `frozen` has values for the mode's derivatives of the other forces, which are
    otherwise left out. A constraint has no eigenvalue, and leaves a NaN.
    """
    # An implicit Euler step has the eigenvalues 1/(1 − z), and 0 for each constraint.
    steady, implicit = mode_matrices(structure, parameters, dt, k, frozen)
    regular = np.isfinite(np.linalg.slogdet(implicit)[1])
    factors = np.zeros(implicit.shape[:-1], complex)
    factors[regular] = np.linalg.eigvals(np.linalg.solve(implicit[regular], (implicit - steady)[regular]))
    return np.where(np.abs(factors) > 1e-6, 1 - 1 / factors, np.nan)


@np.errstate(all="ignore")
def mode_matrices(
    structure: Structure, parameters: NDArray, dt: float, k: NDArray, frozen: Sequence[float] = ()
) -> NDArray:
    """Return −A and B/Δt − A for the linear part B dz/dt = A z, each as (rows of parameters, modes, ...)."""
    mode = midpoint_mode(structure)
    known = {p.symbol: column[:, None] for p, column in zip(structure.parameters, parameters.T, strict=True)}
    known[PER_DT] = 1 / dt
    known |= {entry("k", i): values for i, values in enumerate(k)}
    known |= {entry("frozen", i): value for i, value in enumerate(frozen)}
    for n, jump in enumerate(mode.moving_jumps):
        known[entry("at.uniform", n)] = np.where(k[list(jump.uniform)].any(axis=0), 0.0, 1.0)
    known |= {entry("at.symbol", i): Values(known)(symbol) for i, symbol in enumerate(mode.multipliers)}

    size = len(mode.matrix)
    matrices = np.zeros((2, len(parameters), k.shape[1], size, size), complex)
    for eigenvalue, matrix in enumerate(matrices):
        values = Values(known | {EIGENVALUE: float(eigenvalue)}, lambda symbol: 0.0)
        for i, row in enumerate(mode.matrix):
            for j, value in row.items():
                matrix[..., i, j] = values(value)
    return matrices
