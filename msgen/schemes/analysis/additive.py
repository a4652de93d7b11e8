"""The additive parts of a model's noises, which are what is left of their forces where all fields are 0."""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from msgen.algebra.chain import derivative
from msgen.algebra.zero import is_zero
from msgen.schemes.analysis.equations import forces
from msgen.schemes.symbols import rates
from msgen.symbolic.structure import Directions, Structure


@dataclass(frozen=True)
class Kick:
    """The term profile(x) dW in the equation of one component, or a derivative of that term."""

    noise: int
    white: bool
    directions: Directions  # of the derivative
    profile: sp.Expr  # without factors that depend on t alone
    strengths: tuple[sp.Expr, ...]  # functions of the parameters that all vanish where the term does


@lru_cache(maxsize=32)
def kicks(structure: Structure) -> tuple[Kick, ...]:
    """Return the additive terms of all the noises."""
    terms = []
    for force in forces(structure):
        for directions, expression in force.terms:
            for k, rate in enumerate(rates(structure)):
                if not expression.has(rate):
                    continue
                coefficient = at_rest(structure, derivative(expression, rate))
                if not coefficient.has(sp.nan, sp.zoo, sp.oo, -sp.oo) and not is_zero(coefficient):
                    terms.append(_kick(structure, k, directions, coefficient))
    return tuple(dict.fromkeys(terms))


def white_strengths(structure: Structure) -> list[sp.Expr]:
    """Return functions of the parameters that all vanish where no white noise is additive."""
    strengths = (strength for kick in kicks(structure) if kick.white for strength in kick.strengths)
    return list(dict.fromkeys(strengths))


def is_additive(structure: Structure) -> bool:
    """Tell whether dμ holds the noises as G dW, with a G that is free of the fields.

    Each noise must be white or the same everywhere, and may not stand under a derivative.
    """
    if any(noise.modes is not None and not noise.white for noise in structure.noises):
        return False
    all_rates = rates(structure)
    for force in forces(structure):
        if sp.Tuple(*force.fluxes.values()).has(*all_rates):
            return False
        G = [derivative(force.source, rate) for rate in all_rates]
        if structure.jet.variables(sp.Tuple(*G)):
            return False
    return True


def at_rest(structure: Structure, expression: sp.Expr) -> sp.Expr:
    """Return the expression where all fields and their slopes are 0."""
    jet = structure.jet
    slopes = [slope for i in range(jet.dimension) for slope in jet.slopes(i)]
    return expression.xreplace(dict.fromkeys([*jet.z, *slopes], sp.S.Zero))


def _kick(structure: Structure, noise: int, directions: Directions, coefficient: sp.Expr) -> Kick:
    jet = structure.jet
    profile = sp.S.Zero
    strengths = []
    for term in sp.Add.make_args(sp.expand_mul(coefficient)):
        strength, varying = term.as_independent(jet.t, *jet.x, as_Add=False)
        _, in_space = varying.as_independent(*jet.x, as_Add=False)
        profile += strength * in_space
        strengths.append(strength)
    is_white = structure.noises[noise].white or not jet.dimension  # it then drives the only mode there is
    return Kick(noise, is_white, directions, profile, tuple(strengths))
