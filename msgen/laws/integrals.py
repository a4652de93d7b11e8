"""Linear relations among integrals over a period, and among their rates of change.

Each integrand is turned into a column, in such a way that a combination of the integrals is zero for all
fields if the same combination of the columns is zero. There are four ways, and the cheapest that fits is
taken:

- For polynomials in one dimension, the normal form under integration by parts.
- For other local integrands, the Euler derivatives.
- For polynomials with Fourier multipliers, the integral for some sets of waves. See interactions.py.
- For integrands that hold means, the integral as a function of means. See algebra/totals.py.

The waves and the values of the parameters are samples. So a relation that is found here is only a proposal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import sympy as sp

from msgen.algebra.by_parts import ByParts, is_plain
from msgen.algebra.calculus import derive, field_part, fields_in, prolonged, substitute, variable
from msgen.algebra.polynomial import ONE, ZERO, Poly, term, total
from msgen.algebra.primitive import wave_flux
from msgen.algebra.relations import Column, Weights, relations
from msgen.algebra.totals import holds_means, totals
from msgen.laws.interactions import is_product_of_waves, on_sample_waves
from msgen.laws.inverses import invert, invert_increments
from msgen.laws.symmetry import comparable
from msgen.laws.system import System


@dataclass(frozen=True)
class Flow:
    """One part of the equations, solved for the fields that may be chosen freely.

    tied    the value of each field that a linear constraint ties to the free ones, as ψ = Δ⁻¹ω
    rates   the coefficient of dt, or of one dW, in the differential of each field that has no formula
    """

    system: System
    tied: dict[int, Poly]
    rates: dict[int, Poly]

    def in_free_fields(self, density: Poly) -> Poly:
        """Return the density with the values of the tied fields. The mean of an evolving one stays free."""
        jet = self.system.calculus.jet
        density = self.system.at_uniform(_explicit(self.system, density))
        bare = {monomial for a in self.rates for monomial in variable(a).terms}
        means = density.where(lambda monomial: self.system.calculus.variable_part(monomial) in bare)
        return means + substitute(density - means, jet, self.tied)

    def rates_of(self, densities: Sequence[Poly]) -> list[Poly] | None:
        """Return the rate of each density, up to a divergence. None if that of some field is not known."""
        free = [self.in_free_fields(density) for density in densities]
        if not fields_in(*free) <= self.rates.keys():
            return None
        calculus = self.system.calculus
        if not all(rate.is_local() for rate in self.rates.values()):  # δρ/δz·F has fewer terms than ρ′[F]
            return [total(e * self.rates[a] for a, e in calculus.euler(p).items()) for p in free]
        every_term = Poly((monomial, 1) for density in free for monomial in density.terms)
        images = prolonged(every_term, calculus.jet, self.rates)
        return [derive(density, images) for density in free]


def flow_of(system: System, part: int) -> Flow:
    """Solve one part of the equations. A field for which that fails is neither tied nor given a rate."""
    calculus = system.calculus
    tied = _tied_fields(system)
    rates = {}
    tied_auxiliaries = tied.keys() - set(system.structure.evolving)
    for a in sorted(set(range(system.size)) - system.solutions.rules.explicit.keys() - tied_auxiliaries):
        rate = system.solutions.rules.reduce(variable(calculus.increment(part, a)), implicit=False)
        increments = invert_increments(system, rate, part)
        if increments is not None:
            rate = substitute(rate, calculus.jet, increments.values)
            rates[a] = substitute(rate, calculus.jet, tied)
    return Flow(system, tied, rates)


def _explicit(system: System, p: Poly) -> Poly:
    """Return p with its formula for each field that has one, as ω = Δψ."""
    return system.solutions.rules.reduce(p, implicit=False)


def _tied_fields(system: System) -> dict[int, Poly]:
    """Solve the constraints for the auxiliary fields, and then those among evolving fields, as div u = 0."""
    jet = system.calculus.jet
    constraints = system.relations(None)
    auxiliary = fields_in(*constraints) & set(system.structure.auxiliary)
    solved = invert(system, constraints, auxiliary, auxiliary)
    tied = {} if solved is None else solved.values

    others = [constraint for constraint in constraints if not fields_in(constraint) & auxiliary]
    leaders = {a for a, _ in system.solutions.rules.implicit} & fields_in(*others)
    solved = invert(system, others, leaders, leaders)
    if solved is None:
        return tied
    return {a: substitute(value, jet, solved.values) for a, value in tied.items()} | solved.values


def dependent(system: System, integrands: Sequence[Poly]) -> set[int]:
    """Return the places of the integrals that are combinations of earlier ones, or zero."""
    return set(relations(system.calculus, columns(system, _at_sample_parameters(system, integrands))))


def null_space(system: System, integrands: Sequence[Poly]) -> list[Weights]:
    """Return a basis of the constant weights w for which Σ wⱼ ∫integrandⱼ is zero.

    Elimination is slow with symbols. So it is first done with numbers for the parameters, which shows the few
    integrands that take part, and then again for those alone.
    """
    calculus = system.calculus
    found = relations(calculus, columns(system, _at_sample_parameters(system, integrands)))
    if not system.structure.parameters:
        return list(found.values())
    involved = sorted({j for weights in found.values() for j in weights})
    found = relations(calculus, columns(system, [integrands[j] for j in involved]))
    return [{involved[j]: weight for j, weight in weights.items()} for weights in found.values()]


def _at_sample_parameters(system: System, integrands: Sequence[Poly]) -> list[Poly]:
    """Give the parameters unrelated values. They are squares, so that their roots are rational too."""
    values = {}
    for index, parameter in enumerate(system.structure.parameters):
        root = Fraction(sp.prime(6 + 2 * index), sp.prime(7 + 2 * index))
        values[parameter.symbol] = ONE * root**2
    return [integrand.subs(values) for integrand in integrands]


def columns(system: System, integrands: Sequence[Poly]) -> list[Column]:
    """Return a column for each integrand. They can be compared only with those of the same call."""
    calculus = system.calculus
    if holds_means(*integrands):
        return [{"total": value} for value in totals(calculus, integrands)]
    by_parts = ByParts(calculus)
    sources = [_source(system, integrand) for integrand in integrands]
    reduced = [by_parts(integrand.where(field_part)) for integrand in integrands]

    others: Sequence[Mapping[Any, Poly]] = [{} for _ in integrands]
    shapes = {calculus.variable_part(monomial) for p in reduced for monomial in p.terms}
    if len(calculus.x) == 1 and all(map(is_plain, shapes)):
        return [{"normal form": p, "source": source} for p, source in zip(reduced, sources, strict=True)]
    if not all(p.is_local() for p in reduced):
        waves = [p.where(lambda monomial: is_product_of_waves(calculus, monomial)) for p in reduced]
        others = on_sample_waves(calculus, waves)
        reduced = [p - share for p, share in zip(reduced, waves, strict=True)]

    varied = _variations(system, reduced)
    return [{**own, **other, "source": s} for own, other, s in zip(varied, others, sources, strict=True)]


def _source(system: System, integrand: Poly) -> Poly:
    """Return the terms without fields, apart from waves, which have no integral."""
    source = integrand.where(lambda monomial: not field_part(monomial))
    return source.where(lambda monomial: wave_flux(system.calculus, term(monomial)) is None)


def _variations(system: System, integrands: Sequence[Poly]) -> list[dict[int, Poly]]:
    """Return the Euler derivatives of each integrand. Those of a term that many hold are taken once."""
    calculus = system.calculus
    groups = [integrand.collected(calculus.variable_part) for integrand in integrands]
    shapes = {shape for group in groups for shape in group}
    varied = {shape: calculus.euler(term(shape)) for shape in shapes}
    found = []
    for group in groups:
        fields = sorted({a for shape in group for a in varied[shape]})
        found.append({a: total(c * varied[m].get(a, ZERO) for m, c in group.items()) for a in fields})
    has_sums = any(g.is_Add for shape in shapes for g, _ in shape)
    return comparable(found) if has_sums else found
