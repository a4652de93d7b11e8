"""One Runge–Kutta step in time: the stage equations, their weights in numbers, and their form in symbols.

In a cell, at time stage i and space stage m, the paper's (3.3) and (3.4) read

    Z = runge_kutta(z at the left end,  (space, Δx δₓZ)),                which also gives z at the right end,
    Z = runge_kutta(z at the old time,  (time, Δt δᴬZ), (noise, ΔW δᴹZ)),  which also gives z at the new time,
    M δᴬZ + K δₓZ = ∇H(Z),    M δᴹZ + K̃ δₓZ = ∇H̃(Z).

cells/cell.py solves the first line for the slopes, and this file the second. analysis/equations.py has the
third.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.schemes.symbols import DT, PER_DT, entry, number, rates
from msgen.schemes.tableau import Tableau
from msgen.symbolic.structure import Structure

Array = NDArray[np.float64]
Terms = Sequence[tuple[Array, Sequence[sp.Expr]]]  # the weights of a force, and its value at each stage
_DIGITS = 40  # so that every machine emits the same text


def runge_kutta(start: Any, *terms: tuple[Tableau, Any]) -> tuple[Any, Any]:
    """Return Zᵢ = z₀ + Σⱼ aᵢⱼ h δZⱼ and z₁ = z₀ + Σⱼ bⱼ h δZⱼ, with one sum for each term (tableau, h δZ)."""
    stages = start + sum(tableau.a.astype(object) @ steps for tableau, steps in terms)
    end = start + sum(tableau.b.astype(object) @ steps for tableau, steps in terms)
    return stages, end


@dataclass(frozen=True, eq=False)
class TimeStages:
    """The weights of a Runge–Kutta step of r stages, with μⱼ for the value at stage j.

    For dμ = F dt + G dt, where G is the noise's force times the rate ΔW/Δt, one step is

        Σⱼ difference[i, j] (μⱼ − μ₀)/Δt = Σⱼ drift[i, j] Fⱼ + noise[i, j] Gⱼ          for each stage i < r,
        μ₁ = μ₀ + Σⱼ update[j] (μⱼ − μ₀) + Δt Σⱼ drift[r, j] Fⱼ + noise[r, j] Gⱼ.

    Where the tableau's matrix is invertible its inverse is the difference, which leaves each equation with
    the forces of one stage and the update with none. The midpoint rule has a = 1/2, so its difference and its
    update are both 2: the stage U solves 2 (U − μ₀)/Δt = F + G, and the step ends at μ₀ + 2 (U − μ₀).
    """

    tableau: Tableau
    difference: Array
    update: Array
    drift: Array
    noise: Array
    # With (a, b) for the tableau of dt and (α, β) for that of dW, this is the θ with α = a diag(θ) and
    # β = b θ, if there is one. Stage j then sees the increment θⱼ ΔW. The mixed symplecticity condition says
    # that there is.
    shares: Array | None

    @property
    def nodes(self) -> Array:
        return self.tableau.c

    @property
    def count(self) -> int:
        return len(self.nodes)


def time_stages(time: Tableau, noise: Tableau) -> TimeStages:
    """Return the weights of the paper's equations in time, (3.3), for these tableaux of dt and of dW."""
    r = time.stages
    # Each equation is a row over the unknowns μⱼ − μ₀, Δt Fⱼ and Δt Gⱼ.
    changes, F, G = np.split(np.eye(3 * r), 3)
    stages, end = runge_kutta(0, (time, F), (noise, G))
    equations = stages - changes
    if np.linalg.cond(time.a) < 1e8:
        # Multiplying by a⁻¹ solves the stage equations for the Fᵢ, which then cancel from the update.
        with mpmath.workdps(_DIGITS):
            inverse = np.array((mpmath.matrix(time.a.tolist()) ** -1).tolist())
            equations = inverse @ equations
            end = end - time.b @ equations
    rows = _as_doubles(np.vstack([equations, end]))
    on_changes, on_drift, on_noise = np.split(rows, 3, axis=1)
    shares = _shares_of_noise(time, noise)
    if shares is not None:
        on_noise = on_drift * shares
    return TimeStages(time, -on_changes[:r], on_changes[r], on_drift, on_noise, shares)


def _shares_of_noise(time: Tableau, noise: Tableau) -> Array | None:
    """Return the θ with α = a diag(θ) and β = b θ, or None if there is none."""
    shares = np.divide(noise.b, time.b, out=np.ones(time.stages), where=time.b != 0)
    scaled = np.vstack([time.a, time.b]) * shares
    fits = np.allclose(scaled, np.vstack([noise.a, noise.b]), rtol=0, atol=1e-13)
    return shares if fits else None


def real_eigenbasis(matrix: Array) -> tuple[Array, Array, list[complex]] | None:
    """Return V, V⁻¹ and the eigenvalues of a real matrix, or None if V would amplify round-off.

    V is real. Each pair λ, λ̄ is listed once and owns two columns, on which the matrix acts as
    [[Re λ, −Im λ], [Im λ, Re λ]], so that it multiplies (first + i second) by λ.
    """
    with mpmath.workdps(_DIGITS):
        values, vectors = mpmath.eig(mpmath.matrix(matrix.tolist()))[:2]
        order = sorted(range(len(values)), key=lambda k: (float(values[k].real), float(values[k].imag)))
        columns = []
        eigenvalues = []
        for k in order:
            value = complex(values[k])
            # An eigenvector has no scale or phase of its own. Its largest entry is made 1, to fix both.
            largest = max(vectors[:, k], key=lambda item: round(float(abs(item)), 12))
            vector = vectors[:, k] / largest
            if abs(value.imag) < 1e-12:
                columns.append([item.real for item in vector])
                eigenvalues.append(complex(value.real))
            elif value.imag > 0:
                columns.append([item.real for item in vector])
                columns.append([-item.imag for item in vector])
                eigenvalues.append(value)
        basis = mpmath.matrix(columns).T
        if np.linalg.cond(_as_doubles(basis)) > 1e3:
            return None
        return _as_doubles(basis), _as_doubles(basis**-1), eigenvalues


class TimeStep:
    """The equations of TimeStages in symbols, for one component at one place.

    Under uniform damping they are those of g μ, with the integrating factor g of kernels/damping.py, which
    also explains `growth`, `damping`, `stretch` and `decay`.

    rates   for each stage, the symbol that takes the place of each noise's ΔW/Δt there
    """

    def __init__(self, structure: Structure, stages: TimeStages) -> None:
        self.stages = stages
        if structure.damping in (None, 0):
            self.growth = [sp.S.One] * stages.count
            self.damping = sp.S.Zero
            self.stretch = sp.S.One
            self.decay = sp.S.One
        else:
            self.growth = [entry("at.growth", j) for j in range(stages.count)]
            self.damping = entry("at.damping")
            self.stretch = entry("at.stretch")
            self.decay = entry("at.decay")
        self.rates = [
            {rate: entry("at.stage_rate", j, k) for k, rate in enumerate(rates(structure))}
            for j in range(stages.count)
        ]

    def change(self, j: int, mu: sp.Expr, start: sp.Expr) -> sp.Expr:
        """Return gⱼ μⱼ − μ₀, the change up to stage j."""
        return self.growth[j] * mu - start

    def residual(self, i: int, changes: Sequence[sp.Expr], start: sp.Expr, terms: Terms) -> sp.Expr:
        """Return the residual of the equation of stage i. A constraint has no changes."""
        if not changes:
            return -sum(values[i] for _, values in terms)
        difference = PER_DT / self.stretch * _dot(self.stages.difference[i], changes)
        return difference - self._drive(i, changes, start, terms)

    def end(self, changes: Sequence[sp.Expr], start: sp.Expr, terms: Terms) -> sp.Expr:
        """Return μ₁, the value at the end of the step."""
        drive = DT * self.stretch * self._drive(self.stages.count, changes, start, terms)
        return self.decay * (start + _dot(self.stages.update, changes) + drive)

    def stand_ins(self) -> dict[sp.Symbol, sp.Expr]:
        """Return the value of each of the step's own symbols without areas or an integrating factor."""
        plain = dict.fromkeys([*self.growth, self.stretch, self.decay], sp.S.One)
        plain[self.damping] = sp.S.Zero
        for at_stage in self.rates:
            plain |= {symbol: rate for rate, symbol in at_stage.items()}
        return {symbol: value for symbol, value in plain.items() if symbol.is_Symbol}

    def _drive(self, i: int, changes: Sequence[sp.Expr], start: sp.Expr, terms: Terms) -> sp.Expr:
        """Return the weighted forces of row i, less the damping that the factor accounts for."""
        total = self.damping * _dot(self.stages.drift[i], [change + start for change in changes])
        for weights, values in terms:
            total += _dot(weights[i], [g * value for g, value in zip(self.growth, values, strict=True)])
        return total


def _dot(weights: Array, values: Sequence[sp.Expr]) -> sp.Expr:
    """Return Σⱼ weights[j] values[j], without the terms whose weight is zero."""
    return sp.Add(*(number(weight) * value for weight, value in zip(weights, values, strict=True) if weight))


def _as_doubles(matrix: mpmath.matrix | NDArray) -> Array:
    """Round to doubles, with an exact 0 for what cancels in extended precision."""
    array = np.array(matrix.tolist(), dtype=float)
    return np.where(np.abs(array) < 1e-30, 0.0, array)
