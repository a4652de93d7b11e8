"""Decide whether one part of the differential of a density is a divergence on all solutions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction

from msgen.algebra.calculus import Flux, add_fluxes, fields_in, places, substitute, variable
from msgen.algebra.polynomial import Poly, dot, generator, total
from msgen.algebra.primitive import is_divergence
from msgen.algebra.relations import express
from msgen.algebra.zero import all_vanish, vanishes
from msgen.laws.interactions import has_no_integral
from msgen.laws.inverses import invert_fields, invert_increments
from msgen.laws.lagrange import multiples, no_multipliers
from msgen.laws.leaks import with_sources
from msgen.laws.outcome import Outcome, judge_jumps, judge_source
from msgen.laws.paths import antiderivative, explicit_rate
from msgen.laws.pinning import pinned
from msgen.laws.system import System

_MOST_UNDECIDED_MODES = 8


def for_each_mode(
    system: System, part: int, attempt: Callable[[System], Outcome], refute: bool = True
) -> list[Outcome]:
    """The outcome for a generic profile and, if that fails, one for each mode. The last has the verdict."""
    result = [attempt(system)]
    if result[0].status == "proved" or not system.is_generic(part):
        return result
    doubts: list[Outcome] = []
    for single in system.modes(part):
        found = attempt(single)
        if found.status == "refuted" or (found.status == "undecided" and not refute):
            return [*result, found]
        (result if found.status == "proved" else doubts).append(found)
        if len(doubts) > _MOST_UNDECIDED_MODES:
            break
    return result[:1] if system.structure.noises[part - 1].white else result + doubts[:1]


def decide(
    system: System, density: Poly, part: int, Q: Sequence[Poly] | None = None, refute: bool = True
) -> list[Outcome]:
    """With a symmetry Q such that E(density) = MᵀQ, Noether's identity is tried first."""

    def attempt(system: System) -> Outcome:
        # Noether's flux would hold the hidden fields, so it comes second if there are any.
        if system.hidden and (found := on_solutions(system, density, part)).status != "undecided":
            return found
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
        return explicit.verdict("refuted", "the obstruction is no divergence")
    return outcome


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
    return any(vanishes(variation) is False for variation in system.calculus.euler(outcome.rate).values())


def by_noether(system: System, density: Poly, part: int, symmetry: Sequence[Poly]) -> Outcome:
    """E(density)·η = Q·Mη = −Q·F on solutions, and for a symmetry that is a divergence identically."""
    rate = explicit_rate(system, density, part) - dot(symmetry, system.F[part])
    found = Outcome(system, density, rate, _boundary(system, density, part))
    for varied in system.calculus.euler(rate).values():
        if (zero := vanishes(varied)) is None:
            return replace(found, reason="it could not be shown whether the action changes by a divergence")
        if not zero:
            return found.verdict("refuted", "the action changes by more than a divergence")
    return _with_rough_flux(judge_source(found), dot(symmetry, system.rough_terms(part)))


def _with_rough_flux(found: Outcome, work: Poly) -> Outcome:
    """Rough multipliers add −Q·(their terms), a divergence if Q keeps the constraints that they impose."""
    if not work:
        return found
    system = found.system
    rough = {a: variable(a) for a in fields_in(work) if system.is_rough(a)}
    if not all(map(system.holds, system.calculus.euler(work, rough).values())):
        return found.verdict("undecided", "the symmetry may not keep the constraints")
    found = replace(found, boundary=add_fluxes(found.boundary, system.calculus.boundary(-work, rough)))
    return judge_jumps(found) if found.status == "proved" else found


def _boundary(system: System, density: Poly, part: int) -> Flux:
    return system.calculus.boundary(density, dict(enumerate(system.calculus.block(1 + part))))


def rate_of(system: System, density: Poly, part: int) -> Poly:
    """One part of d(density), with the derivatives of the increments integrated by parts."""
    increments, varied = system.calculus.block(1 + part), system.calculus.euler(density)
    return total(slope * increments[a] for a, slope in varied.items()) + explicit_rate(system, density, part)


def compensated(system: System, density: Poly) -> Poly | None:
    """The density less the integrals of its sources, as uₜ + gt under gravity. None if that cannot be."""
    for part in system.parts:
        found = decide(system, density, part, refute=False)
        if found[-1].status != "proved":
            source = found[0].source
            if source is None or (integral := antiderivative(system, source, part)) is None:
                return None
            density -= integral
    return density


def on_solutions(system: System, density: Poly, part: int) -> Outcome:
    calculus, solutions, rules = system.calculus, system.solutions, system.solutions.rules
    density = system.simplify(density)
    rate = rate_of(system, density, part)
    found = Outcome(
        system,
        density,
        with_sources(system, rules.reduce(rate, implicit=False)),
        _boundary(system, density, part),
    )
    if not solutions.consistent:
        return replace(found, reason="the constraints contradict the equations, so there may be no solutions")
    if solutions.rough and fields_in(density) & set(system.multipliers):
        return replace(found, reason="it holds a multiplier that the noise makes white in time")
    if rules.unsolved and (exact := _by_plain_constraints(system, rate)) is not None:
        return judge_source(replace(found, rate=exact))

    found = _without_increments(found, part)
    if calculus.increments_in(found.rate):
        return found
    constraints = system.relations(None)
    if constraints and is_divergence(calculus, reduced := rules.reduce(found.rate)):
        return judge_source(replace(found, rate=reduced))
    exact = _less_multiples(system, found.rate, constraints)
    return found if exact is None else judge_source(replace(found, rate=exact))


def _without_increments(found: Outcome, part: int) -> Outcome:
    """Move the increments that have no formula, such as that of EPDiff's velocity, into the flux."""
    system, rate = found.system, found.rate
    calculus, rules = system.calculus, system.solutions.rules
    if not calculus.increments_in(reduced := rules.reduce(rate)):
        return replace(found, rate=reduced) if calculus.increments_in(rate) else found
    relations = system.relations(part)
    unknown = set().union(*map(calculus.increments_in, (rate, *relations)))

    def weights_of_increments(p: Poly) -> dict[int, Poly]:
        return {field: rules.reduce(e) for field, e in calculus.euler(p, unknown).items()}

    if not all_vanish((target := weights_of_increments(rate)).values()):
        products = multiples(calculus, calculus.euler(rate, unknown), relations)
        # A multiplier may hold an increment itself, as it does for the cubic law of Camassa–Holm.
        products += [variable(a, i) * r for r in relations for a in unknown for i in calculus.directions]
        weights = express(calculus, target, [weights_of_increments(p) for p in products])
        if weights is None:
            return found
        rate -= total(w * products[j] for j, w in weights.items())

    def of_degree(n: int) -> Poly:
        return rate.where(lambda m: sum(e for g, e in m if calculus.increments_in(generator(g))) == n)

    if not all_vanish(calculus.euler(of_degree(2), unknown).values()):
        return found
    flux = calculus.boundary(of_degree(1) + of_degree(2) * Fraction(1, 2), {a: variable(a) for a in unknown})
    return replace(found, rate=of_degree(0), boundary=add_fluxes(found.boundary, flux))


def _by_plain_constraints(system: System, rate: Poly) -> Poly | None:
    """A divergence, with |u|² = 1 and u·uₜ = 0 as they stand, since solving them brings quotients."""
    calculus, rules = system.calculus, system.plain_rules
    constraints = [c for c in rules.remaining() if not calculus.increments_in(c)]
    constraints += [rules.reduce(calculus.d(c, 0), implicit=False) for c in constraints]
    exact = _less_multiples(system, rules.reduce(rate, implicit=False), constraints)
    return None if exact is None or calculus.increments_in(exact) else exact


def _less_multiples(system: System, rate: Poly, constraints: Sequence[Poly]) -> Poly | None:
    """The rate less such multiples of the constraints as leave a divergence."""
    calculus, target = system.calculus, system.calculus.euler(rate)
    if all_vanish(target.values()):
        return rate
    products = multiples(calculus, target, constraints)
    weights = express(calculus, target, [calculus.euler(p) for p in products]) if products else None
    return None if weights is None else rate - total(w * products[j] for j, w in weights.items())


def _try_to_refute(found: Outcome, part: int) -> Outcome:
    system, solutions = found.system, found.system.solutions
    if not solutions.complete:
        return replace(found, reason="no flux was found, and the constraints could not be solved")
    if multipliers := fields_in(found.rate) & set(system.multipliers):
        reduced = solutions.rules.reduce(found.rate)
        found = found if multipliers & fields_in(reduced) else replace(found, rate=reduced)
    constraints = system.relations(None)
    if system.calculus.increments_in(found.rate):
        constraints += system.relations(part)
    constraints = [c for c in constraints if not _is_idle(system, c, [found.rate, *constraints])]
    if no_multipliers(system.calculus, solutions.rules, found.rate, constraints):
        where = " on the constraints" if constraints else ""
        return found.verdict("refuted", f"the obstruction is no divergence{where}")
    return replace(found, reason="no flux was found, and none was ruled out")


def _is_idle(system: System, constraint: Poly, everything: Sequence[Poly]) -> bool:
    """Whether it says only that some ∂ₓ(w − g) is zero, for a field w that nothing else holds.

    Its multiplier must then be a first integral, and the product is a divergence, so it cannot help.
    """
    calculus, elsewhere = system.calculus, fields_in(*(p for p in everything if p is not constraint))
    own = [
        (s, J) for s, (a, J) in places(constraint).items() if a not in elsewhere and a in system.multipliers
    ]
    is_slope = len(own) == 1 and len(own[0][1]) == 1 and calculus.is_constant(constraint.diff(own[0][0]))
    return len(calculus.x) == 1 and is_slope and is_divergence(calculus, constraint)
