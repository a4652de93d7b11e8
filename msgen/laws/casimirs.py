"""The Casimirs of a Lie–Poisson bracket: the integrals C with P(Z) δC/δZ = 0, which every Hamiltonian keeps.

They come in families ∫w f(a), with any function f. Each family is proposed by its shape, and is listed only
if it is proved for the bracket at hand. So the enstrophy is listed for Euler's flow, and not once the flow
advects a buoyancy.

The proof takes f(a) = exp(κa). The identity is linear in f and a few of its derivatives at one point, and
exponentials span all values of those. So it then holds for every f.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import sympy as sp

from msgen.algebra.calculus import euler, field_part, substitute, total_derivative, variable
from msgen.algebra.expressions import shortest
from msgen.algebra.polynomial import ONE, Poly, dot, poly
from msgen.algebra.zero import all_vanish, vanishes
from msgen.laws.ansatz import degree_of
from msgen.laws.names import is_polynomial
from msgen.symbolic.poisson.brackets import Block, Bracket, CrossProduct, Jacobian
from msgen.symbolic.poisson.search import LiePoisson


@dataclass(frozen=True)
class Casimir:
    """The densities weight · f(arguments), in which state i stands as field i. Without arguments f is 1."""

    weight: Poly
    arguments: tuple[Poly, ...] = ()

    def members(self) -> list[Poly]:
        """Return the densities in which f is a monomial of at most the second degree."""
        factors = [ONE, *self.arguments]
        products = [a * b for k, a in enumerate(factors) for b in factors[k:]]
        return [self.weight * product for product in products]


def casimirs(bracket: Bracket) -> list[Casimir]:
    """Return the proposed Casimirs that are proved."""
    proposals = (proposal for block in bracket.blocks for proposal in _proposals(bracket, block))
    return [proposal for proposal in proposals if is_casimir(bracket, proposal)]


def is_casimir(bracket: Bracket, claim: Casimir) -> bool:
    """Tell whether it is proved that P δC/δZ = 0, for every function f."""
    exponent = sp.Add(*(sp.Symbol(f"_kappa{k}", real=True) * a.expr() for k, a in enumerate(claim.arguments)))
    density = claim.weight * poly(sp.exp(exponent))
    states = [variable(i) for i in range(bracket.size)]
    gradients = [euler(density, bracket.family.jet, i) for i in range(bracket.size)]
    return all_vanish(bracket.flow(states, gradients))


def _proposals(bracket: Bracket, block: Block) -> Iterator[Casimir]:
    """Yield what is a Casimir for some block of this family."""
    family = bracket.family
    m = [variable(i) for i in block.momenta]
    scalars = tuple(variable(i) for i in block.scalars)
    if isinstance(family, CrossProduct):
        yield Casimir(ONE, (dot(m, m),))
    elif isinstance(family, Jacobian):
        yield Casimir(ONE, (m[0],))
        yield from (Casimir(weight, scalars) for weight in (ONE, m[0]) if scalars)
    elif block.densities:
        density, *others = (variable(i) for i in block.densities)
        carried = (*scalars, *(other * density**-1 for other in others))
        yield Casimir(density, carried)
        yield from _of_circulation([component * density**-1 for component in m], density, carried, bracket)
    elif len(m) == 1:
        yield Casimir(m[0] ** Fraction(1, 2))


def _of_circulation(
    v: Sequence[Poly], density: Poly, carried: tuple[Poly, ...], bracket: Bracket
) -> Iterator[Casimir]:
    """Yield what Kelvin's theorem suggests for the momentum per mass v: potential vorticity and helicity."""
    family = bracket.family

    def curl(i: int, j: int) -> Poly:
        return total_derivative(v[j], family.jet, i) - total_derivative(v[i], family.jet, j)

    if len(v) == 1:
        yield Casimir(v[0])
    elif len(v) == 2:
        yield Casimir(density, (curl(0, 1) * density**-1,))
        if carried:
            yield Casimir(curl(0, 1), carried)
    else:
        vorticity = [curl(1, 2), curl(2, 0), curl(0, 1)]
        yield Casimir(dot(v, vorticity))
        if len(carried) == 1:
            yield Casimir(density, (*carried, dot(vorticity, family.gradient(carried[0])) * density**-1))


def in_typed_fields(system: LiePoisson, p: Poly) -> sp.Expr:
    """Return a function of the states on the user's jet, in the fields for which the equations were typed."""
    values = {i: state.expr() for i, state in enumerate(system.typed_states)}
    if any(exponent % 1 for monomial in p.terms for _, exponent in monomial):  # a root needs the state's sign
        values = {i: system.scales[i].expr() * value for i, value in values.items()}
    return shortest(substitute(p.expr(), system.equations.jet, values))


def polynomial_casimirs(system: LiePoisson) -> list[Poly]:
    """Return the Casimirs that are linear or quadratic in the typed fields, without their terms like βy."""
    found: list[Poly] = []
    for casimir in casimirs(system.bracket):
        for member in casimir.members():
            density = periodic_part(poly(in_typed_fields(system, member)), system)
            is_small = is_polynomial(density) and degree_in_fields(density) in (1, 2)
            if is_small and not any(vanishes(density - other) for other in found):
                found.append(density)
    return found


def degree_in_fields(density: Poly) -> int:
    return int(max(map(degree_of, density.terms), default=0))


def periodic_part(density: Poly, system: LiePoisson) -> Poly:
    """Return the terms that hold a field, and no bare coordinate."""
    x = system.equations.jet.x
    return density.where(lambda monomial: field_part(monomial) and not any(g in x for g, _ in monomial))


def shown(system: LiePoisson, casimir: Casimir) -> sp.Expr:
    """Return the densities in the user's symbols, with a function whose name is free."""
    vocabulary = system.equations.vocabulary
    weight, *arguments = (
        vocabulary.write(in_typed_fields(system, p)) for p in (casimir.weight, *casimir.arguments)
    )
    return weight * sp.Function(vocabulary.unused("f"))(*arguments) if arguments else weight
