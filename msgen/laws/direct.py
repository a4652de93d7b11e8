"""Find laws of the equations directly, without an action.

A density ρ = Σ wⱼ ρⱼ is conserved by dz = F dt exactly when Σ wⱼ ∫ρⱼ′[F] is zero for all fields. That is
linear in the weights w, so the laws among the terms ρⱼ of an ansatz form a null space. ansatz.py chooses the
terms, integrals.py finds the null space, and names.py names its vectors.

Only the part in dt is solved for. The results are proposals, which search.py decides under every noise.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import sympy as sp

from msgen.algebra.calculus import fields_in
from msgen.algebra.polynomial import Monomial, Poly, poly, term, total
from msgen.laws.ansatz import degree_of
from msgen.laws.candidates import Candidate
from msgen.laws.decide import decide
from msgen.laws.integrals import Flow, dependent, null_space
from msgen.laws.names import is_polynomial, named, near_rest, without_phase
from msgen.laws.system import System


def solve(flow: Flow, terms: Sequence[Poly], known: Sequence[Poly]) -> list[Poly] | None:
    """Return a basis of the laws among these terms, modulo divergences, constraints and the known densities.

    The result is None if the equations could not be solved for the rates of the terms.
    """
    system = flow.system
    repeated = dependent(system, [flow.in_free_fields(p) for p in terms])
    terms = [p for j, p in enumerate(terms) if j not in repeated]
    rates = flow.rates_of(terms)
    if rates is None:
        return None
    laws = [total(w * terms[j] for j, w in weights.items()) for weights in null_space(system, rates)]
    laws = [law for law in laws if not _is_a_gauge(system, law)]
    if not laws:
        return []
    repeated = dependent(system, [flow.in_free_fields(p) for p in (*known, *laws)])
    return [without_phase(system, law) for j, law in enumerate(laws, len(known)) if j not in repeated]


def undecayed(flow: Flow, density: Poly) -> Poly | None:
    """Return exp(λt)ρ, if the integral of the density ρ obeys d∫ρ = −λ∫ρ dt for a constant λ other than 0."""
    system = flow.system
    rates = flow.rates_of([density])
    if rates is None:
        return None
    for weights in null_space(system, [flow.in_free_fields(density), *rates]):
        if len(weights) == 2:
            decay = sp.cancel(weights[0].expr() / weights[1].expr())
            return density * poly(sp.exp(decay * system.calculus.t))
    return None


def may_have_an_energy(flow: Flow, terms: Sequence[Poly]) -> bool:
    """Tell whether the linearised equations keep some quadratic form. Under viscosity they keep none."""
    system = flow.system
    squares = [p for p in terms if degree_of(*p.terms) == 2]
    repeated = dependent(system, [flow.in_free_fields(p) for p in squares])
    linear = {a: rate.where(_is_linear) for a, rate in flow.rates.items()}
    rates = replace(flow, rates=linear).rates_of([p for j, p in enumerate(squares) if j not in repeated])
    return rates is not None and bool(dependent(system, rates))


def _is_linear(monomial: Monomial) -> bool:
    return degree_of(monomial) == 1 and is_polynomial(term(monomial))


def _is_a_gauge(system: System, density: Poly) -> bool:
    """Tell whether a density is linear and constant only by choice, as the mean of a stream function is."""
    if any(degree_of(monomial) != 1 for monomial in density.terms):
        return False
    return decide(system, density, 0, refute=False)[-1].status != "proved"


def as_candidates(system: System, densities: Sequence[Poly], taken: Collection[str]) -> list[Candidate]:
    """Name the densities. A name such as `energy` goes to the first that deserves it, unless it is taken."""
    found: list[Candidate] = []
    for density in densities:
        name, scaled = named(system, density, [*taken, *(law.name for law in found)])
        found.append(Candidate(name, scaled, None, jumps=holds_a_potential(system, scaled)))
    return found


def is_basic(law: Candidate) -> bool:
    """Tell whether a law is the energy, or has terms of at most the second degree. ∫ω³ is not basic."""
    expanded = near_rest(law.density)
    return law.name == "energy" or (is_polynomial(expanded) and min(map(degree_of, expanded.terms)) <= 2)


def holds_a_potential(system: System, density: Poly) -> bool:
    """Tell whether a density holds, undifferentiated, a field that may jump across the period."""
    z = system.calculus.jet.z
    return any(z[a] in density.generators() for a in fields_in(density) & system.shiftable)
