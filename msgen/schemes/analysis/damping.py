"""Uniform linear damping, as the collocation schemes need to know it.

The derivation finds the rate γ, in symbolic/forces.py. A step may then take the damping exactly, by the
integrating factor of kernels/damping.py. This file says what else that factor would act on.
"""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from msgen.algebra.calculus import fields_in
from msgen.algebra.zero import is_zero
from msgen.schemes.analysis.additive import at_rest, white_strengths
from msgen.schemes.analysis.equations import forces, varying_symbols
from msgen.schemes.analysis.potentials import potentials_of
from msgen.schemes.symbols import rates
from msgen.symbolic.structure import Structure


@dataclass(frozen=True)
class UniformDamping:
    """Each entry is a function of the parameters alone."""

    rate: sp.Expr  # γ: the 2-form decays as exp(−2γt)
    # These all vanish where the damping is pure: z = 0 is a solution, and the force is −γMz itself. Friction
    # is only a part of that.
    non_damping_terms: list[sp.Expr]
    white_noise: list[sp.Expr]  # these all vanish where no white noise is additive
    has_other_forces: bool  # whether there are forces beyond −γMz, such as friction or viscosity


@lru_cache(maxsize=32)
def uniform_damping(structure: Structure) -> UniformDamping | None:
    """Return the model's uniform damping, or None if it has none."""
    if structure.damping is None or structure.damping == 0:
        return None
    action = structure.multisymplectic or structure  # the rate is that of its 2-form
    return UniformDamping(
        rate=structure.damping,
        non_damping_terms=_non_damping_terms(action),
        white_noise=white_strengths(structure),
        has_other_forces=not all(is_zero(force) for force in _forces_beyond_damping(action)),
    )


def _non_damping_terms(structure: Structure) -> list[sp.Expr]:
    """Return the constant factors of the sources, and of the forces beyond −γMz."""
    sources = [at_rest(structure, force.source) for force in forces(structure)]
    expressions = [*sources, *white_strengths(structure), *_forces_beyond_damping(structure)]
    if sp.Tuple(*expressions).has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        return [sp.S.One]
    varying = [*varying_symbols(structure), *rates(structure)]
    strengths = []
    for expression in expressions:
        if is_zero(expression):
            continue
        for term in sp.Add.make_args(sp.expand_mul(expression)):
            strength, _ = term.as_independent(*varying, as_Add=False)
            strengths.append(strength)
    return list(dict.fromkeys(strengths))


def _forces_beyond_damping(structure: Structure) -> list[sp.Expr]:
    """Return the rows of applied + γMz, but for those that join a potential to its own slope.

    A potential need not be damped along with its slope, since the constraint between them does that.
    """
    pairs = [fields_in(relation.constraint) for relation in potentials_of(structure).slopes]
    pairs = [fields for fields in pairs if len(fields) == 2]
    beyond = structure.drift.applied + structure.damping * structure.M * sp.Matrix(structure.jet.z)
    return [force for a, force in enumerate(beyond.expand()) if {a} | fields_in(force) not in pairs]
