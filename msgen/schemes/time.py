"""The time tableaux, arranged as the weights with which each stage's forces enter each equation."""

from dataclasses import dataclass

import mpmath
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.schemes.stages import runge_kutta
from msgen.schemes.tableau import Tableau

Array = NDArray[np.float64]
_DIGITS = 40  # so that every machine emits the same text


@dataclass(frozen=True, eq=False)
class TimeStages:
    """For dμ = F dt + G dt, where G is the noise's force times the rate ΔW/Δt, one step is

        Σⱼ difference[i, j] (μⱼ − μ₀)/Δt = Σⱼ drift[i, j] Fⱼ + noise[i, j] Gⱼ          for each stage i < r,
        μ₁ = μ₀ + Σⱼ update[j] (μⱼ − μ₀) + Δt Σⱼ drift[r, j] Fⱼ + noise[r, j] Gⱼ.

    Where the tableau's matrix is invertible its inverse is the difference, which leaves each equation with
    the forces of one stage and the update with none.
    """

    tableau: Tableau
    difference: Array
    update: Array
    drift: Array
    noise: Array
    # The θ with α = a diag(θ) and β = b θ, if there is one: stage j then sees the increment θⱼ ΔW.
    # The mixed symplecticity condition says that there is.
    shares: Array | None

    @property
    def nodes(self) -> Array:
        return self.tableau.c

    @property
    def count(self) -> int:
        return len(self.nodes)


def time_stages(time: Tableau, noise: Tableau) -> TimeStages:
    """The paper's equations in time, (3.3), as rows over the unknowns μⱼ − μ₀, Δt Fⱼ and Δt Gⱼ."""
    r = time.stages
    changes, F, G = np.split(np.eye(3 * r), 3)
    stages, end = runge_kutta(0, (time, F), (noise, G))
    equations = stages - changes
    if np.linalg.cond(time.a) < 1e8:
        with mpmath.workdps(_DIGITS):
            inverse = np.array((mpmath.matrix(time.a.tolist()) ** -1).tolist())
            equations = inverse @ equations
            end = end - time.b @ equations
    on_changes, drift, diffusion = np.split(_array(np.vstack([equations, end])), 3, axis=1)
    shares = np.divide(noise.b, time.b, out=np.ones(r), where=time.b != 0)
    if np.allclose(np.vstack([time.a, time.b]) * shares, np.vstack([noise.a, noise.b]), rtol=0, atol=1e-13):
        return TimeStages(time, -on_changes[:r], on_changes[r], drift, drift * shares, shares)
    return TimeStages(time, -on_changes[:r], on_changes[r], drift, diffusion, None)


def real_eigenbasis(matrix: Array) -> tuple[Array, Array, list[complex]] | None:
    """V, V⁻¹ and the eigenvalues of a real matrix, or None if V would amplify round-off.

    V is real. Each pair λ, λ̄ is listed once and owns two columns, on which the matrix acts as
    [[Re λ, −Im λ], [Im λ, Re λ]], so that it multiplies (first + i second) by λ.
    """
    with mpmath.workdps(_DIGITS):
        values, vectors = mpmath.eig(mpmath.matrix(matrix.tolist()))[:2]
        columns, eigenvalues = [], []
        for k in sorted(range(len(values)), key=lambda k: (float(values[k].real), float(values[k].imag))):
            value = complex(values[k])
            vector = vectors[:, k] / max(vectors[:, k], key=lambda entry: round(float(abs(entry)), 12))
            if abs(value.imag) < 1e-12:
                columns.append([entry.real for entry in vector])
                eigenvalues.append(complex(value.real))
            elif value.imag > 0:
                columns += [[entry.real for entry in vector], [-entry.imag for entry in vector]]
                eigenvalues.append(value)
        basis = mpmath.matrix(columns).T
        if np.linalg.cond(_array(basis)) > 1e3:
            return None
        return _array(basis), _array(basis**-1), eigenvalues


def number(value: float) -> sp.Expr:
    """A coefficient for SymPy: exact if it is whole, so that 0 and 1 drop out."""
    return sp.Integer(int(value)) if value == int(value) else sp.Float(float(value))


def _array(matrix: mpmath.matrix | NDArray) -> Array:
    array = np.array(matrix.tolist(), dtype=float)
    return np.where(np.abs(array) < 1e-30, 0.0, array)
