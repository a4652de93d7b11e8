"""The equations as a step sees them: dμ/dt = forces for the evolving fields, 0 = forces for the others.

Over a step each dW is ΔW/Δt times dt, and that rate is a symbol like any other.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from msgen.algebra.chain import derivative
from msgen.algebra.expressions import tidy
from msgen.algebra.linear import inverse
from msgen.errors import InputError
from msgen.schemes.analysis.removable import continued
from msgen.schemes.time import Array, TimeStages
from msgen.symbolic.structure import Directions, Part, Structure


@dataclass(frozen=True, eq=False)
class Force:
    """source + Σ_J D_J fluxes[J], in the equation of one component. Each holds fields and their slopes.

    Stage j's value enters the equation of stage i with weights[i, j], and the update with weights[r, j].
    """

    row: int
    weights: Array
    source: sp.Expr
    fluxes: dict[Directions, sp.Expr]  # those that are not zero

    @property
    def terms(self) -> list[tuple[Directions, sp.Expr]]:
        """The source and the fluxes, each with the directions of the derivative that acts on it."""
        return [((), self.source), *self.fluxes.items()]


def rates(structure: Structure) -> tuple[sp.Symbol, ...]:
    """ΔW/Δt for each noise. That of a correlated noise is a function of x."""
    return tuple(sp.Symbol(f"rate[{k}]", real=True) for k in range(len(structure.noises)))


def varying_symbols(structure: Structure) -> set[sp.Symbol]:
    """The symbols that differ from point to point or from stage to stage."""
    jet = structure.jet
    correlated = [
        rate for rate, n in zip(rates(structure), structure.noises, strict=True) if n.modes is not None
    ]
    slopes = [symbol for i in range(jet.dimension) for symbol in jet.slopes(i)]
    return {jet.t, *jet.x, *jet.z, *slopes, *correlated}


def has_constant_K(structure: Structure) -> bool:
    varying = varying_symbols(structure)
    return not any(
        (factor * K).free_symbols & varying
        for factor, part in zip((1, *rates(structure)), structure.parts, strict=True)
        for K in part.K
    )


@lru_cache(maxsize=64)
def carried(structure: Structure) -> sp.ImmutableMatrix:
    """The matrix that takes z to μ, the part of it that M sees and that one step hands to the next."""
    evolving = list(structure.evolving)
    return (_inverse_mass(structure) * structure.M[evolving, :]).applyfunc(tidy)


def forces(structure: Structure, stages: TimeStages | None = None, fluxes: bool = True) -> list[Force]:
    """Every force in the equations. Without stages, there is one for each component, in order.

    A constraint is imposed once and unscaled, since a factor such as Δt + εΔW can vanish. Without `fluxes`,
    or with an M that depends on x, every K zₓ stays in the source.
    """
    _require_solvable(structure)
    fluxes = fluxes and not structure.M.has(*structure.jet.x)
    factors = (sp.S.One, *rates(structure))
    evolving, per_mass = list(structure.evolving), _inverse_mass(structure)
    drift, *noises = (
        per_mass * _right_side(structure, part, factor, fluxes)[evolving, :]
        for factor, part in zip(factors, structure.parts, strict=True)
    )
    noise = sum(noises, sp.zeros(*drift.shape))
    plain = np.eye(2, 1) if stages is None else np.eye(stages.count + 1, stages.count)
    if stages is None or np.array_equal(stages.drift, stages.noise):
        groups = [(plain if stages is None else stages.drift, drift + noise)]
    else:
        groups = [(stages.drift, drift), (stages.noise, noise)]
    rows = [(a, weights, side[i, :]) for weights, side in groups for i, a in enumerate(evolving)]
    for a, null, index in zip(
        structure.auxiliary, structure.null_vectors, structure.constraint_parts, strict=True
    ):
        rows.append((a, plain, null.T * _right_side(structure, structure.parts[index], sp.S.One, fluxes)))
    rows.sort(key=lambda row: row[0])
    found = []
    for a, weights, (source, *others) in rows:
        own = {J: flux for J, flux in zip(_flux_directions(structure), others, strict=True) if flux != 0}
        found.append(Force(a, weights, continued(source, structure.jet), own))
    return found


def _flux_directions(structure: Structure) -> list[Directions]:
    """Return the J for which the equations may hold a term D_J(flux)."""
    first = {(i,) for i in range(structure.jet.dimension)}
    return sorted(first | {J for part in structure.parts for J, _ in part.fluxes})


def _right_side(structure: Structure, part: Part, factor: sp.Expr, with_fluxes: bool) -> sp.Matrix:
    """A part's share of M dz/dt: a column of sources, then one of fluxes for each of `_flux_directions`.

    A K that varies is never formed. The action is discretised instead, which turns −K z_x into
    −(∂L/∂z)ᵀ Dz + D L and keeps the system Hamiltonian for any skew-adjoint D.
    """
    jet, varying = structure.jet, varying_symbols(structure)
    source = sp.Matrix(part.force)
    fluxes = {J: sp.zeros(jet.size, 1) for J in _flux_directions(structure)} | dict(part.fluxes)
    for i, (L, K) in enumerate(zip(part.L, part.K, strict=True)):
        slopes = sp.Matrix(jet.slopes(i))
        varies = (factor * K).free_symbols & varying or (factor in varying and not L.is_zero_matrix)
        if with_fluxes and varies:
            term = L.dot(slopes)
            source -= sp.Matrix(
                [derivative(term, z) + derivative(L[a], jet.x[i]) for a, z in enumerate(jet.z)]
            )
            fluxes[(i,)] += L
        else:
            source -= K * slopes
    return factor * sp.Matrix.hstack(source, *fluxes.values())


@lru_cache(maxsize=64)
def _inverse_mass(structure: Structure) -> sp.ImmutableMatrix:
    evolving = list(structure.evolving)
    return sp.ImmutableMatrix(inverse(sp.Matrix(structure.M[evolving, evolving])))


def _require_solvable(structure: Structure) -> None:
    if structure.inconsistencies:
        raise InputError(f"No solver exists for these equations. {' '.join(structure.inconsistencies)}")
    if structure.M.free_symbols & (varying_symbols(structure) - set(structure.jet.x)):
        raise InputError(
            "M depends on the fields or on t, and Runge–Kutta methods are symplectic only for an M that "
            "depends on x at most, so there is no solver for this model. Change to canonical variables, in "
            "which the term in d() reads p*d(q). Derivation and proofs work as the model stands."
        )
    if not structure.evolving:
        raise InputError("M is zero, so nothing evolves. Give the action a term such as p*d(q).")
    if carried(structure).has(*structure.jet.x):
        raise InputError(
            "The combination of fields that evolves changes with x, so there is no solver for this model. "
            "Make that combination a field, so that the term in d() reads weight(x)*p*d(q)."
        )
