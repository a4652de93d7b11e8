"""Decide whether one part of the differential of a density is a divergence on all solutions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from msgen.laws.calculus import Flux, add_fluxes, fields_in, variable
from msgen.laws.linear import express
from msgen.laws.multipliers import multiples, no_multipliers
from msgen.laws.polynomial import ZERO, Poly, dot, total
from msgen.laws.primitive import is_divergence, primitive, source, wave_flux
from msgen.laws.system import System
from msgen.laws.zero import all_vanish, vanishes

Status = Literal["proved", "refuted", "undecided"]


@dataclass(frozen=True)
class Balance:
    """On solutions, this part of d(density) is rate + div(boundary)."""

    system: System
    status: Status
    rate: Poly
    boundary: Flux
    reason: str = ""

    def flux(self, hints: Sequence[Poly]) -> Flux:
        """For a proved balance, F with d(density) + div F = 0."""
        system, rest = self.system, source(self.rate)
        hints = [*hints, *map(system.lagrangian, system.parts)]
        pieces = [self.boundary, primitive(system.calculus, self.rate - rest, hints)]
        pieces += filter(None, [wave_flux(system.calculus, rest)])
        return tuple(-system.eliminate(piece) for piece in add_fluxes(*pieces))


def balances(system: System, part: int, attempt: Callable[[System], Balance]) -> list[Balance]:
    """The balance for a generic profile and, if that will not do, for each mode up to the first that fails."""
    result = [attempt(system)]
    if result[0].status != "proved" and system.is_generic(part):
        for single in system.modes(part):
            result.append(attempt(single))
            if result[-1].status != "proved":
                break
    return result


def decide(
    system: System, density: Poly, part: int, symmetry: Sequence[Poly] | None = None, refute: bool = True
) -> list[Balance]:
    """The last balance has the verdict. With a `symmetry` Q, E(density) = MᵀQ, Noether's identity goes first."""

    def attempt(system: System) -> Balance:
        found = by_noether(system, density, part, symmetry) if symmetry else None
        return found if found and found.status == "proved" else _on_solutions(system, density, part)

    result = balances(system, part, attempt)
    if refute and result[-1].status == "undecided" and not result[-1].reason:
        result[-1] = _try_to_refute(result[-1], part)
    return result


def by_noether(system: System, density: Poly, part: int, symmetry: Sequence[Poly]) -> Balance:
    """E(density)·η = Q·Mη = −Q·F on solutions, and for a symmetry that is a divergence identically."""
    rate = _explicit_rate(system, density, part) - dot(symmetry, system.F[part])
    found = Balance(system, "undecided", rate, _boundary(system, density, part))
    for varied in system.calculus.euler(rate).values():
        if (zero := vanishes(varied)) is None:
            return replace(found, reason="it could not be shown whether the action changes by a divergence")
        if not zero:
            return replace(found, status="refuted", reason="the action changes by more than a divergence")
    return _judge_source(found)


def _explicit_rate(system: System, density: Poly, part: int) -> Poly:
    return density.diff(system.calculus.t) if part == 0 else ZERO


def _boundary(system: System, density: Poly, part: int) -> Flux:
    return system.calculus.boundary(density, dict(enumerate(system.calculus.block(1 + part))))


def _judge_source(exact: Balance) -> Balance:
    """Any function of x alone is a divergence, but only a wave leaves the integral of the density alone."""
    calculus, rest = exact.system.calculus, source(exact.rate)
    zero = vanishes(rest)
    if zero or wave_flux(calculus, rest) is not None:
        return replace(exact, status="proved")
    if zero is False and not rest.symbols() & set(calculus.x):
        return replace(exact, status="refuted", rate=rest, reason="a uniform source changes its integral")
    return replace(exact, rate=rest, reason="there is a source, whose integral depends on the domain")


def _on_solutions(system: System, density: Poly, part: int) -> Balance:
    calculus, solutions, rules = system.calculus, system.solutions, system.solutions.rules
    density = system.simplify(density)
    increments = calculus.block(1 + part)
    rate = total(slope * increments[a] for a, slope in calculus.euler(density).items())
    rate = rules.reduce(rate + _explicit_rate(system, density, part), implicit=False)
    found = Balance(system, "undecided", rate, _boundary(system, density, part))
    if system.structure.inconsistencies or not solutions.consistent:
        return replace(found, reason="the constraints contradict the equations, so there may be no solutions")
    if solutions.rough and fields_in(density) & set(system.multipliers):
        return replace(found, reason="it holds a multiplier that the noise makes white in time")

    found = _without_increments(found, part)
    if calculus.increments_in(found.rate):
        return found
    exact = _as_divergence(system, found.rate)
    return found if exact is None else _judge_source(replace(found, rate=exact))


def _relations(system: System, part: int | None) -> list[Poly]:
    """The implicit relations on the increments of one part or, with None, on the fields alone."""
    return [
        relation
        for relation in system.solutions.rules.remaining()
        if {system.part_of(f) for f in system.calculus.increments_in(relation)} == {part} - {None}
    ]


def _without_increments(found: Balance, part: int) -> Balance:
    """Move the increments that have no formula, such as that of EPDiff's velocity, into the flux."""
    system, rate = found.system, found.rate
    calculus, rules = system.calculus, system.solutions.rules
    if not calculus.increments_in(reduced := rules.reduce(rate)):
        return replace(found, rate=reduced) if calculus.increments_in(rate) else found
    relations = _relations(system, part)
    unknown = set().union(*map(calculus.increments_in, (rate, *relations)))

    def weights_of_increments(p: Poly) -> dict[int, Poly]:
        return {field: rules.reduce(e) for field, e in calculus.euler(p, unknown).items()}

    if not all_vanish((target := weights_of_increments(rate)).values()):
        products = multiples(calculus, calculus.euler(rate, unknown), relations)
        weights = express(calculus, target, [weights_of_increments(p) for p in products])
        if weights is None:
            return found
        rate -= total(w * products[j] for j, w in weights.items())
    flux = calculus.boundary(rate, {field: variable(field) for field in unknown})
    if any(map(system.is_rough, fields_in(*flux))):
        return found
    rate = rate.where(lambda monomial: not calculus.increments_in(Poly([(monomial, 1)])))
    return replace(found, rate=rate, boundary=add_fluxes(found.boundary, flux))


def _as_divergence(system: System, rate: Poly) -> Poly | None:
    """A divergence that equals the rate on the constraints, if one can be found."""
    calculus, constraints = system.calculus, _relations(system, None)
    if constraints and is_divergence(calculus, reduced := system.solutions.rules.reduce(rate)):
        return reduced
    target = calculus.euler(rate)
    if all_vanish(target.values()):
        return rate
    products = multiples(calculus, target, constraints)
    weights = express(calculus, target, [calculus.euler(p) for p in products]) if products else None
    return None if weights is None else rate - total(w * products[j] for j, w in weights.items())


def _try_to_refute(found: Balance, part: int) -> Balance:
    system, solutions = found.system, found.system.solutions
    if not solutions.complete:
        return replace(found, reason="no flux was found, and the constraints could not be solved")
    constraints = _relations(system, None)
    if system.calculus.increments_in(found.rate):
        constraints += _relations(system, part)
    if no_multipliers(system.calculus, solutions.rules, found.rate, constraints):
        where = " on the constraints" if constraints else ""
        return replace(found, status="refuted", reason=f"the obstruction is no divergence{where}")
    return replace(found, reason="no flux was found, and none was ruled out")
