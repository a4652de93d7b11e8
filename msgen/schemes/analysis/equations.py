"""The equations as a step sees them: dμ/dt = forces for the evolving fields, 0 = forces for the others.

μ is the part of z that M sees, scaled so that it has one entry for each evolving component: see `carried`.
Over a step each dW is ΔW/Δt times dt, and that rate is a symbol like any other.

A force here is any right side, whether or not an action gives it. For du = (−D(3u²) − D³u) dt + dW/10 there
is one, with the source rate[0]/10 and the fluxes −3u² under D and −u under D³.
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
from msgen.schemes.symbols import rates
from msgen.schemes.time_step import Array, TimeStages
from msgen.symbolic.structure import Directions, Part, Structure


@dataclass(frozen=True, eq=False)
class Force:
    """The right side  source + Σ_J D_J fluxes[J]  in the equation of the component `row`.

    The source and the fluxes are functions of the fields and their slopes at one point. In a step of r
    stages, the value at stage j enters the equation of stage i with weights[i, j], and the update to the end
    of the step with weights[r, j].
    """

    row: int
    weights: Array
    source: sp.Expr
    fluxes: dict[Directions, sp.Expr]  # those that are not zero

    @property
    def terms(self) -> list[tuple[Directions, sp.Expr]]:
        """The source and the fluxes, each with the directions of the derivative that acts on it."""
        return [((), self.source), *self.fluxes.items()]


def varying_symbols(structure: Structure) -> set[sp.Symbol]:
    """Return the symbols that differ from point to point or from stage to stage."""
    jet = structure.jet
    varying = {jet.t, *jet.x, *jet.z}
    for i in range(jet.dimension):
        varying.update(jet.slopes(i))
    for rate, noise in zip(rates(structure), structure.noises, strict=True):
        if noise.modes is not None:
            varying.add(rate)
    return varying


def has_constant_K(structure: Structure) -> bool:
    """Tell whether K + Σₖ K̃ₖ ΔWₖ/Δt is the same at all points and stages of a step."""
    varying = varying_symbols(structure)
    return not any(
        (factor * K).free_symbols & varying
        for factor, part in zip((1, *rates(structure)), structure.parts, strict=True)
        for K in part.K
    )


@lru_cache(maxsize=64)
def carried(structure: Structure) -> sp.ImmutableMatrix:
    """Return the matrix that takes z to μ, which is all that one step hands to the next.

    With E for the evolving components, μ = (M_EE)⁻¹ (M z)_E. So μ = z_E unless M holds auxiliary fields too.
    """
    evolving = list(structure.evolving)
    return (_inverse_mass(structure) * structure.M[evolving, :]).applyfunc(tidy)


def forces(structure: Structure, stages: TimeStages | None = None, fluxes: bool = True) -> list[Force]:
    """Return every force in the equations. Without stages, there is one for each component, in order.

    A constraint is imposed once and unscaled, since a factor such as Δt + εΔW can vanish. Without `fluxes`,
    or with an M that depends on x, every K zₓ stays in the source.
    """
    _require_solvable(structure)
    with_fluxes = fluxes and not structure.M.has(*structure.jet.x)
    evolving = list(structure.evolving)

    def rate_of_mu(part: Part, factor: sp.Expr) -> sp.Matrix:
        """Return a part's share of dμ/dt, with a row for each evolving component."""
        return _inverse_mass(structure) * _right_side(structure, part, factor, with_fluxes)[evolving, :]

    drift = rate_of_mu(structure.drift, sp.S.One)
    noise = sp.zeros(*drift.shape)
    for each, rate in zip(structure.noises, rates(structure), strict=True):
        noise += rate_of_mu(each.part, rate)

    # The drift and the noise make one force, unless their tableaux weight them differently.
    count = 1 if stages is None else stages.count
    own_stage = np.eye(count + 1, count)  # the weights of a force that enters its own stage's equation only
    if stages is None:
        weighted = [(own_stage, drift + noise)]
    elif np.array_equal(stages.drift, stages.noise):
        weighted = [(stages.drift, drift + noise)]
    else:
        weighted = [(stages.drift, drift), (stages.noise, noise)]

    result = []
    for weights, side in weighted:
        result += [_force(structure, a, weights, side[e, :]) for e, a in enumerate(evolving)]
    # For a null vector n of M, nᵀ M dz is zero. So nᵀ times the right side is a constraint.
    constraints = zip(structure.auxiliary, structure.null_vectors, structure.constraint_parts, strict=True)
    for a, null_vector, part in constraints:
        side = _right_side(structure, structure.parts[part], sp.S.One, with_fluxes)
        result.append(_force(structure, a, own_stage, null_vector.T * side))
    return sorted(result, key=lambda force: force.row)


@lru_cache(maxsize=64)
def applied_forces(structure: Structure) -> dict[int, sp.Expr]:
    """Return the share of each evolving component's dμ/dt that no action gives."""
    evolving = list(structure.evolving)
    applied = sp.zeros(structure.jet.size, 1)
    for factor, part in zip((1, *rates(structure)), structure.parts, strict=True):
        applied += factor * part.applied
    return dict(zip(evolving, _inverse_mass(structure) * applied[evolving, :], strict=True))


def _force(structure: Structure, row: int, weights: Array, side: sp.Matrix) -> Force:
    """Return the Force of one row of `_right_side`."""
    source, *fluxes = side
    by_direction = {J: flux for J, flux in zip(_flux_directions(structure), fluxes, strict=True) if flux != 0}
    return Force(row, weights, continued(source, structure.jet), by_direction)


def _flux_directions(structure: Structure) -> list[Directions]:
    """Return the J for which the equations may hold a term D_J(flux)."""
    first = {(i,) for i in range(structure.jet.dimension)}
    return sorted(first | {J for part in structure.parts for J, _ in part.fluxes})


def _right_side(structure: Structure, part: Part, factor: sp.Expr, with_fluxes: bool) -> sp.Matrix:
    """Return a part's share of M dz/dt: a column of sources, and one for each of `_flux_directions`.

    `factor` is d(part)/dt, which is 1 for the drift and ΔW/Δt for a noise.

    A K that varies is never formed. The action is discretised instead, which turns −K z_x into
    −(∂L/∂z)ᵀ Dz + D L and keeps the system Hamiltonian for any skew-adjoint D.
    """
    jet = structure.jet
    varying = varying_symbols(structure)
    source = sp.Matrix(part.force)
    fluxes = {J: sp.zeros(jet.size, 1) for J in _flux_directions(structure)} | dict(part.fluxes)
    for i, (L, K) in enumerate(zip(part.L, part.K, strict=True)):
        slopes = sp.Matrix(jet.slopes(i))
        K_varies = bool((factor * K).free_symbols & varying)
        modes_multiply_L = factor in varying and not L.is_zero_matrix
        if with_fluxes and (K_varies or modes_multiply_L):
            term = L.dot(slopes)
            # `force` holds the explicit ∂L/∂x. It is taken out again, since D L holds it too.
            source -= sp.Matrix(
                [derivative(term, z) + derivative(L[a], jet.x[i]) for a, z in enumerate(jet.z)]
            )
            fluxes[(i,)] += L
        else:
            source -= K * slopes
    return factor * sp.Matrix.hstack(source, *fluxes.values())


@lru_cache(maxsize=64)
def _inverse_mass(structure: Structure) -> sp.ImmutableMatrix:
    """Return (M_EE)⁻¹, the inverse of M's block among the evolving components."""
    evolving = list(structure.evolving)
    return sp.ImmutableMatrix(inverse(sp.Matrix(structure.M[evolving, evolving])))


def _require_solvable(structure: Structure) -> None:
    """Refuse equations that cannot be written as dμ/dt = force for a μ with constant coefficients."""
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
