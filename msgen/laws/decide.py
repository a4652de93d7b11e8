"""Decide whether one part of the differential of a density is a divergence on all solutions.

With η for the coefficient of one differential in dz, that part of dρ is E(ρ)·η + ∂ρ/∂t + div B, where E is
the Euler operator. The equations give η. What is then left beside div B is the *rate*. It is a divergence
exactly when its own Euler derivatives vanish, on the constraints if there are any.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import chain

import sympy as sp

from msgen.algebra.calculus import Calculus, Flux, add_fluxes, fields_in, places, substitute, variable, vary
from msgen.algebra.jet import SPARE_FIELD
from msgen.algebra.modes import data_of
from msgen.algebra.polynomial import Poly, dot, generator, poly, total
from msgen.algebra.primitive import is_divergence
from msgen.algebra.relations import express
from msgen.algebra.smoothness import KINKS, STEPS
from msgen.algebra.tables import tables_in
from msgen.algebra.zero import all_vanish, vanishes
from msgen.laws.excluded import rests_on_an_excluded_mean
from msgen.laws.interactions import has_no_integral
from msgen.laws.inverses import invert_fields, invert_increments
from msgen.laws.lagrange import multiples, no_multipliers
from msgen.laws.leaks import with_sources
from msgen.laws.outcome import Outcome, judge_jumps, judge_source
from msgen.laws.paths import antiderivative, explicit_rate
from msgen.laws.pinning import pinned
from msgen.laws.system import System

_MOST_UNDECIDED_MODES = 8
_HIGHEST_TAYLOR_TERM = 4


def for_each_mode(
    system: System, part: int, attempt: Callable[[System], Outcome], refute: bool = True
) -> list[Outcome]:
    """Return the outcome for a generic profile and, if that fails, those of the single modes.

    The last outcome has the verdict.
    """
    generic = attempt(system)
    if generic.status == "proved" or not system.is_generic(part):
        return [generic]
    proved: list[Outcome] = []
    undecided: list[Outcome] = []
    for single in system.modes(part):
        outcome = attempt(single)
        if outcome.status == "proved":
            proved.append(outcome)
        elif outcome.status == "refuted" or not refute:
            return [generic, *proved, outcome]
        else:
            undecided.append(outcome)
        if len(undecided) > _MOST_UNDECIDED_MODES:
            break
    is_white = system.structure.noises[part - 1].white
    return [generic] if is_white else [generic, *proved, *undecided[:1]]


def decide(
    system: System, density: Poly, part: int, Q: Sequence[Poly] | None = None, refute: bool = True
) -> list[Outcome]:
    """Return the outcomes of one part. With a Q such that E(density) = MᵀQ, try Noether's identity first."""

    def attempt(system: System) -> Outcome:
        if Q:
            outcome = by_noether(system, density, part, Q)
            if outcome.status == "proved":
                return outcome
        return by_the_equations(system, density, part, refute)

    return for_each_mode(system, part, attempt, refute)


def by_the_equations(system: System, density: Poly, part: int, refute: bool) -> Outcome:
    """Look for a local flux, then for a proof about the integral alone, and then for a refutation."""
    outcome = on_solutions(system, density, part)
    if outcome.is_open and system.calculus.increments_in(outcome.rate):
        pinned_system = pinned(system, part)
        if pinned_system is not None:
            outcome = on_solutions(pinned_system, density, part)
    if not outcome.is_open:
        return outcome

    explicit = _with_inverses(outcome, part)
    if explicit is not None and not explicit.is_local and has_no_integral(system.calculus, explicit.rate):
        return explicit.verdict("proved")
    if not refute or system.is_generic(part):
        return outcome
    outcome = _try_to_refute(outcome, part)
    if outcome.status == "undecided" and explicit is not None and _changes_for_some_state(explicit):
        outcome = explicit.verdict("refuted", "the obstruction is no divergence")
    if outcome.status == "refuted" and rests_on_an_excluded_mean(system, outcome.rate):
        return outcome.verdict(
            "undecided", "it changes only by a mean that the typed equations force to be zero"
        )
    if outcome.status == "refuted" and part == 0 and _holds_data(outcome.rate):
        return outcome.verdict("undecided", "the rate depends on the values of a sum over the noise's modes")
    return outcome


def _holds_data(rate: Poly) -> bool:
    """Tell whether a drift holds Itô's sum over modes as a table, which another term may cancel."""
    return any(data_of([node]) for node in tables_in(rate.expr()))


def _with_inverses(outcome: Outcome, part: int) -> Outcome | None:
    """Return the outcome with multipliers in place of the increments and fields that an operator hides.

    The result is None if an increment is left without a formula, or if the rate holds a field that may jump.
    """
    system = outcome.system
    jet = system.calculus.jet
    increments = invert_increments(system, outcome.rate, part)
    if increments is None:
        return None
    rate = substitute(outcome.rate, jet, increments.general)
    fields = invert_fields(system, rate)
    if fields is not None:
        rate = substitute(rate, jet, fields.general)
    if fields_in(rate) & system.shiftable:
        return None
    return replace(outcome, rate=rate)


def _changes_for_some_state(outcome: Outcome) -> bool:
    """Tell whether the rate holds only fields that may be chosen freely, and is certainly no divergence."""
    system = outcome.system
    held = fields_in(outcome.rate)
    restricted = set()
    for constraint in system.relations(None):
        inverse = invert_fields(system, constraint)
        if inverse is None or inverse.kernel or not inverse.values:
            restricted |= fields_in(constraint)
    if held & restricted or held & set(system.multipliers) or any(a >= system.size for a in held):
        return False
    rates = chain([outcome.rate], _taylor_terms(system.calculus, outcome.rate))
    return any(vanishes(e) is False for rate in rates for e in system.calculus.euler(rate).values())


def _taylor_terms(calculus: Calculus, rate: Poly) -> Iterator[Poly]:
    """Yield the first terms of a smooth rate's expansion about a uniform state, without their factorials.

    They are polynomials, so they can be evaluated on waves where a multiplier of sin u cannot. If one of them
    is no divergence, then neither is the rate.
    """
    if any(g.has(*STEPS, *KINKS) for g in rate.generators()):
        return
    fields = fields_in(rate)
    departures = {a: variable(SPARE_FIELD + a) for a in fields}
    uniform = {a: poly(sp.Symbol(f"_p_uniform{a}", real=True)) for a in fields}
    for _ in range(_HIGHEST_TAYLOR_TERM):
        rate = vary(rate, calculus.jet, departures)
        coefficient = substitute(rate, calculus.jet, uniform)
        if coefficient.expr().has(sp.zoo, sp.nan):
            return
        yield coefficient


def by_noether(system: System, density: Poly, part: int, symmetry: Sequence[Poly]) -> Outcome:
    """Decide by E(density)·η = Q·Mη = −Q·F, which for a symmetry Q is a divergence even off the solutions."""
    rate = explicit_rate(system, density, part) - dot(symmetry, system.F[part])
    outcome = Outcome(system, density, rate, _boundary(system, density, part))
    for variation in system.calculus.euler(rate).values():
        is_zero = vanishes(variation)
        if is_zero is None:
            return replace(outcome, reason="it could not be shown whether the action changes by a divergence")
        if not is_zero:
            return outcome.verdict("refuted", "the action changes by more than a divergence")
    return _with_rough_flux(judge_source(outcome), dot(symmetry, system.rough_terms(part)))


def _with_rough_flux(outcome: Outcome, work: Poly) -> Outcome:
    """Add the flux of −Q·(the terms of rough multipliers). It has one if Q keeps their constraints."""
    if not work:
        return outcome
    system = outcome.system
    rough = {a: variable(a) for a in fields_in(work) if system.is_rough(a)}
    if not all(map(system.holds, system.calculus.euler(work, rough).values())):
        return outcome.verdict("undecided", "the symmetry may not keep the constraints")
    outcome = replace(outcome, boundary=add_fluxes(outcome.boundary, system.calculus.boundary(-work, rough)))
    return judge_jumps(outcome) if outcome.status == "proved" else outcome


def _boundary(system: System, density: Poly, part: int) -> Flux:
    """Return the B that integration by parts takes out of one part of d(density)."""
    return system.calculus.boundary(density, dict(enumerate(system.calculus.block(1 + part))))


def rate_of(system: System, density: Poly, part: int) -> Poly:
    """Return E(density)·η + ∂(density)/∂t for one part, with the increments η as unknowns."""
    increments = system.calculus.block(1 + part)
    variations = system.calculus.euler(density)
    return total(e * increments[a] for a, e in variations.items()) + explicit_rate(system, density, part)


def compensated(system: System, density: Poly) -> Poly | None:
    """Return the density less the integrals of its sources, as uₜ + gt under gravity, or None."""
    for part in system.parts:
        outcomes = decide(system, density, part, refute=False)
        if outcomes[-1].status == "proved":
            continue
        source = outcomes[0].source
        integral = None if source is None else antiderivative(system, source, part)
        if integral is None:
            return None
        density -= integral
    return density


def on_solutions(system: System, density: Poly, part: int) -> Outcome:
    """Put the equations into the rate, and look for multiples of the constraints that leave a divergence."""
    calculus = system.calculus
    solutions = system.solutions
    density = system.simplify(density)
    rate = rate_of(system, density, part)
    by_formulas = with_sources(system, solutions.rules.reduce(rate, implicit=False))
    outcome = Outcome(system, density, by_formulas, _boundary(system, density, part))
    if not solutions.consistent:
        reason = "the constraints contradict the equations, so there may be no solutions"
        return outcome.verdict("undecided", reason)
    if solutions.rough and fields_in(density) & set(system.multipliers):
        return outcome.verdict("undecided", "it holds a multiplier that the noise makes white in time")
    if solutions.rules.unsolved:
        divergence = _by_plain_constraints(system, rate)
        if divergence is not None:
            return judge_source(replace(outcome, rate=divergence))

    outcome = _without_increments(outcome, part)
    if calculus.increments_in(outcome.rate):
        return outcome
    constraints = system.relations(None)
    if constraints:
        reduced = solutions.rules.reduce(outcome.rate)
        if is_divergence(calculus, reduced):
            return judge_source(replace(outcome, rate=reduced))
    divergence = _less_multiples(system, outcome.rate, constraints)
    return outcome if divergence is None else judge_source(replace(outcome, rate=divergence))


def _without_increments(outcome: Outcome, part: int) -> Outcome:
    """Move the increments that have no formula, such as that of EPDiff's velocity, into the flux."""
    system = outcome.system
    calculus = system.calculus
    rules = system.solutions.rules
    rate = outcome.rate
    if not calculus.increments_in(rate):
        return outcome
    reduced = rules.reduce(rate)
    if not calculus.increments_in(reduced):
        return replace(outcome, rate=reduced)
    relations = system.relations(part)
    unknown = set().union(*map(calculus.increments_in, (rate, *relations)))

    def weights_of_increments(p: Poly) -> dict[int, Poly]:
        return {field: rules.reduce(e) for field, e in calculus.euler(p, unknown).items()}

    target = weights_of_increments(rate)
    if not all_vanish(target.values()):
        products = multiples(calculus, calculus.euler(rate, unknown), relations)
        # A multiplier may hold an increment itself, as it does for the cubic law of Camassa–Holm.
        products += [variable(a, i) * r for r in relations for a in unknown for i in calculus.directions]
        weights = express(calculus, target, [weights_of_increments(p) for p in products])
        if weights is None:
            return outcome
        rate -= total(w * products[j] for j, w in weights.items())

    def of_degree(n: int) -> Poly:
        return rate.where(lambda m: sum(e for g, e in m if calculus.increments_in(generator(g))) == n)

    if not all_vanish(calculus.euler(of_degree(2), unknown).values()):
        return outcome
    flux = calculus.boundary(of_degree(1) + of_degree(2) * Fraction(1, 2), {a: variable(a) for a in unknown})
    return replace(outcome, rate=of_degree(0), boundary=add_fluxes(outcome.boundary, flux))


def _by_plain_constraints(system: System, rate: Poly) -> Poly | None:
    """Return the rate as a divergence, by |u|² = 1 and u·uₜ = 0 as they stand: solving brings quotients."""
    calculus = system.calculus
    rules = system.plain_rules
    constraints = [c for c in rules.remaining() if not calculus.increments_in(c)]
    constraints += [rules.reduce(calculus.d(c, 0), implicit=False) for c in constraints]
    divergence = _less_multiples(system, rules.reduce(rate, implicit=False), constraints)
    return None if divergence is None or calculus.increments_in(divergence) else divergence


def _less_multiples(system: System, rate: Poly, constraints: Sequence[Poly]) -> Poly | None:
    """Return the rate less such multiples of the constraints as leave a divergence, or None."""
    calculus = system.calculus
    target = calculus.euler(rate)
    if all_vanish(target.values()):
        return rate
    products = multiples(calculus, target, constraints)
    weights = express(calculus, target, [calculus.euler(p) for p in products]) if products else None
    return None if weights is None else rate - total(w * products[j] for j, w in weights.items())


def _try_to_refute(outcome: Outcome, part: int) -> Outcome:
    """Try to show that no multiples of the constraints turn the rate into a divergence."""
    system = outcome.system
    solutions = system.solutions
    if not solutions.complete:
        return outcome.verdict("undecided", "no flux was found, and the constraints could not be solved")
    multipliers = fields_in(outcome.rate) & set(system.multipliers)
    if multipliers:
        reduced = solutions.rules.reduce(outcome.rate)
        if not multipliers & fields_in(reduced):
            outcome = replace(outcome, rate=reduced)
    constraints = system.relations(None)
    if system.calculus.increments_in(outcome.rate):
        constraints += system.relations(part)
    constraints = [c for c in constraints if not _is_idle(system, c, [outcome.rate, *constraints])]
    if not no_multipliers(system.calculus, solutions.rules, outcome.rate, constraints):
        return outcome.verdict("undecided", "no flux was found, and none was ruled out")
    where = " on the constraints" if constraints else ""
    return outcome.verdict("refuted", f"the obstruction is no divergence{where}")


def _is_idle(system: System, constraint: Poly, everything: Sequence[Poly]) -> bool:
    """Tell whether a constraint says only that some ∂ₓ(w − g) is zero, for a w that nothing else holds.

    Its multiplier must then be a first integral, and the product is a divergence, so it cannot help.
    """
    calculus = system.calculus
    alone = set(system.multipliers) - fields_in(*(p for p in everything if p is not constraint))
    slopes = {s: J for s, (a, J) in places(constraint).items() if a in alone}
    if len(calculus.x) != 1 or [len(J) for J in slopes.values()] != [1]:
        return False
    (slope,) = slopes
    return calculus.is_constant(constraint.diff(slope)) and is_divergence(calculus, constraint)
