"""Formulas for the unknowns that a linear operator hides, by Fourier multipliers.

A relation P(D) a = g, with constant coefficients, has the periodic solutions a = P⁻¹g + κ. Here P⁻¹ is the
multiplier 1/P(ik), which is given the value 0 where P(ik) is zero, and κ is any sum of the waves that P
removes. So d(u − uₓₓ) = F dt gives du = (1 − ∂ₓ²)⁻¹F dt, and Δψ = ω gives ψ up to its mean.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from msgen.algebra.calculus import fields_in, places, substitute, variable
from msgen.algebra.jet import SPARE_FIELD, place_of
from msgen.algebra.operators import WAVENUMBERS, Multiplier, adjoint, is_constant
from msgen.algebra.polynomial import ZERO, Poly, multiplied, poly, term, total
from msgen.algebra.zero import is_zero
from msgen.errors import InputError
from msgen.laws.system import System
from msgen.symbolic.multipliers import real_operators
from msgen.symbolic.structure import Parameter


@dataclass(frozen=True)
class Inverse:
    """The periodic solutions of some linear relations.

    values      for each unknown, P⁻¹g
    kernel      for each unknown, κ, written as (1 − P⁻¹P) of a spare field. Empty if P removes no wave.
    """

    values: dict[int, Poly]
    kernel: dict[int, Poly]

    @property
    def general(self) -> dict[int, Poly]:
        """Return P⁻¹g + κ for each unknown."""
        return {a: value + self.kernel.get(a, ZERO) for a, value in self.values.items()}


def invert(
    system: System, relations: Sequence[Poly], wanted: Collection[int], unknown: set[int]
) -> Inverse | None:
    """Solve the relations for the `wanted` unknowns, and for any of the others that these are tied to.

    The result is None unless the relations are linear in them, with constant coefficients, and fix them.
    """
    tied = _tied(relations, set(wanted), unknown)
    if not tied:
        return Inverse({}, {})
    relations = [relation for relation in relations if fields_in(relation) & set(tied)]
    operators = [_operators(relation, tied) for relation in relations]
    if len(relations) < len(tied) or None in operators:
        return None

    # With more relations than unknowns, as in ψₓ = v and ψ_y = −u, solve P†P a = P†g.
    matrix = sp.Matrix(operators)
    weights = sp.eye(len(tied)) if matrix.is_square else matrix.T.applyfunc(adjoint)
    determinant = sp.expand((weights * matrix).det())
    if is_zero(determinant):
        return None
    reciprocal = _reciprocal(determinant, system.calculus.jet.dimension, system.structure.parameters)
    if reciprocal is None:
        return None

    def divided(p: Poly) -> Poly:
        return total(poly(unit) * multiplied(operator, p) for unit, operator in reciprocal)

    numerators = (weights * matrix).adjugate() * weights
    sources = [
        -substitute(relation, system.calculus.jet, dict.fromkeys(tied, ZERO)) for relation in relations
    ]
    values = {}
    for row, a in enumerate(tied):
        values[a] = divided(total(map(multiplied, numerators[row, :], sources)))
    if not any(operator.has(sp.Eq) for _, operator in reciprocal):
        return Inverse(values, {})
    spares = {a: variable(SPARE_FIELD + a) for a in tied}
    return Inverse(
        values, {a: spare - divided(multiplied(determinant, spare)) for a, spare in spares.items()}
    )


def invert_increments(system: System, p: Poly, part: int) -> Inverse | None:
    """Solve for the increments in p, which belong to one part and have no local formula."""
    relations = system.relations(part)
    wanted = system.calculus.increments_in(p)
    return invert(system, relations, wanted, wanted.union(*map(system.calculus.increments_in, relations)))


def invert_fields(system: System, p: Poly) -> Inverse | None:
    """Solve the constraints for the auxiliary fields in p that they hold."""
    relations = system.relations(None)
    unknown = fields_in(*relations) & set(system.structure.auxiliary)
    return invert(system, relations, fields_in(p) & unknown, unknown)


def _tied(relations: Sequence[Poly], wanted: set[int], unknown: set[int]) -> list[int]:
    """Return the wanted unknowns, with all the unknowns that a chain of relations joins to them."""
    groups = [fields_in(relation) & unknown for relation in relations]
    tied = wanted.union(*(group for group in groups if group & wanted))
    return sorted(tied) if tied == wanted else _tied(relations, tied, unknown)


def _operators(relation: Poly, unknowns: list[int]) -> list[sp.Expr] | None:
    """Return the symbol of the operator on each unknown, or None if one is not linear or not constant."""
    symbols = dict.fromkeys(unknowns, sp.S.Zero)
    for monomial, c in relation:
        if not fields_in(term(monomial)) & symbols.keys():
            continue
        varying = [(g, exponent) for g, exponent in monomial if not is_constant(g)]
        factor, exponent = varying[0]
        argument = factor.argument if isinstance(factor, Multiplier) else factor
        if len(varying) > 1 or exponent != 1 or argument not in places(argument):
            return None
        a, directions = place_of(argument)
        symbol = sp.Mul(*(sp.I * WAVENUMBERS[i] for i in directions))
        if isinstance(factor, Multiplier):
            symbol *= factor.symbol
        symbols[a] += term(monomial - set(varying), c).expr() * symbol
    return list(symbols.values())


@lru_cache(64)
def _reciprocal(
    symbol: sp.Expr, dimension: int, parameters: tuple[Parameter, ...]
) -> list[tuple[sp.Expr, sp.Expr]] | None:
    """Return 1/symbol as a sum of real operators, each with its factor. None if it has no value at k = 0."""
    sign = -1 if symbol.could_extract_minus_sign() else 1
    defaults = {parameter.symbol: parameter.default for parameter in parameters}
    try:
        operators = real_operators(1 / (sign * symbol), dimension, defaults)
    except InputError:
        return None
    return [(sign * factor, operator) for factor, operator in operators]
