"""What became of one part of the differential of a density, and the last steps to its verdict.

A rate whose Euler derivatives vanish is a divergence plus a source without fields. The law holds if a flux
exists and the source is none, or is a wave.
"""

from dataclasses import dataclass, replace
from typing import Literal

import sympy as sp

from msgen.algebra.calculus import Calculus, Flux, add_fluxes, places
from msgen.algebra.jet import place_of
from msgen.algebra.operators import generic, is_removable, nodes, on_constants
from msgen.algebra.polynomial import ZERO, Poly, poly, term
from msgen.algebra.primitive import (
    at_rest,
    is_divergence,
    is_harmless,
    is_regular,
    primitive,
    proper,
    wave_flux,
)
from msgen.algebra.totals import holds_means, totals
from msgen.algebra.waves import as_single_waves
from msgen.algebra.zero import vanishes
from msgen.laws.leaks import leaks, with_sources
from msgen.laws.system import System

Status = Literal["proved", "refuted", "undecided"]


@dataclass(frozen=True)
class Outcome:
    """The state of the proof for one part. On solutions, that part of d(density) is rate + div(boundary)."""

    system: System
    density: Poly
    rate: Poly
    boundary: Flux
    status: Status = "undecided"
    reason: str = ""
    source: Poly | None = None  # if the rate is this, which holds no field, plus a divergence

    def verdict(self, status: Status, reason: str = "") -> "Outcome":
        """Return the outcome with this status, and with a reason that completes "For dt, ..."."""
        return replace(self, status=status, reason=reason)

    @property
    def is_open(self) -> bool:
        """Tell whether there is no verdict yet, and no reason why there can be none."""
        return self.status == "undecided" and not self.reason

    @property
    def obstruction(self) -> Poly:
        """Return what keeps the law from holding: the source if one was found, and otherwise the rate."""
        return self.rate if self.source is None else self.source

    @property
    def is_local(self) -> bool:
        return self.rate.is_local() and self.density.is_local()

    def leaks(self) -> set[int]:
        """Return the fields whose jumps across the period would change the integral."""
        return leaks(self.system, self.rate + self.system.calculus.divergence(self.boundary))

    def split(self, rate: Poly) -> tuple[Flux, Poly] | None:
        """Return a flux and a source for a rate. They may hold functions of the density and equations."""
        system = self.system
        return primitive(system.calculus, rate, [self.density, *system.ingredients])

    def flux(self) -> Flux | None:
        """Return F with d(density) + div F = 0. There is one for every proved outcome that is local."""
        flux_and_source = self.split(self.rate) if self.is_local else None
        if flux_and_source is None:
            return None
        flux, source = flux_and_source
        of_noise, source = _noise_flux(self.system, source)
        waves = wave_flux(self.system.calculus, ZERO if vanishes(source) else source)
        if waves is None:
            return None
        whole = add_fluxes(self.boundary, flux, of_noise, waves)
        return tuple(-proper(self.system.eliminate(f)) for f in whole)


def _noise_flux(system: System, source: Poly) -> tuple[Flux, Poly]:
    """Return the flux of the terms c Dᵢσ of a source, for a σ that is periodic, and the other terms."""
    calculus = system.calculus
    flux = [ZERO for _ in calculus.directions]
    for slope in (g for g in source.generators() if isinstance(g, sp.Derivative)):
        periodic = [x for x in slope.variables if x in system.periodic_profiles.get(slope.expr, ())]
        coefficient = source.collected(frozenset([(slope, 1)]).intersection).get(
            frozenset([(slope, 1)]), ZERO
        )
        if periodic and not coefficient.expr().has(*calculus.x):
            others = list(slope.variables)
            others.remove(periodic[0])
            flux[calculus.x.index(periodic[0])] += coefficient * poly(
                slope.expr.diff(*others) if others else slope.expr
            )
            source -= coefficient * poly(slope)
    return tuple(flux), source


def judge_source(exact: Outcome) -> Outcome:
    """Return the verdict on a rate whose Euler derivatives vanish."""
    calculus = exact.system.calculus
    if holds_means(exact.rate) and vanishes(totals(calculus, [exact.rate])[0]):
        return judge_jumps(replace(exact, source=ZERO))
    rate = with_sources(exact.system, exact.rate)
    if rate is not exact.rate and is_divergence(calculus, rate):
        exact = replace(exact, rate=rate)
    if _lacks_a_moment(exact):
        return exact.verdict("undecided", "a multiplier is too singular at k = 0 to have moments in x")
    source = _source_of(exact)
    if source is None:
        return exact.verdict("undecided", "the rate is not continuous, and no flux was found for it")
    exact = replace(exact, source=source)
    _, rest = _noise_flux(exact.system, source)
    if is_harmless(calculus, rest) or is_harmless(calculus, as_single_waves(rest)):
        return judge_jumps(exact)

    # A jump that moves could take up a part of the source, and so could a flux such as x f(u).
    is_whole = is_regular(exact.rate) and exact.leaks() <= exact.system.shiftable
    if is_whole and _is_the_same_for_all_states(exact):
        if _has_one_sign(calculus, source):
            return exact.verdict("refuted", "a source of one sign changes its integral")
        if _has_a_mean(calculus, source):
            return exact.verdict("refuted", "a source with a mean changes its integral")
    return exact.verdict("undecided", "there is a source, whose integral depends on the domain")


def _source_of(exact: Outcome) -> Poly | None:
    """Return the s without fields in rate = s + div F. For a continuous rate that is its value at rest."""
    calculus = exact.system.calculus
    source = at_rest(exact.rate) if is_regular(exact.rate) else None
    if source is not None and is_harmless(calculus, source):
        return source
    local = exact.rate.where(lambda monomial: term(monomial).is_local())
    nonlocal_ = exact.rate - local
    if not is_regular(nonlocal_) or (nonlocal_ and not is_divergence(calculus, local)):
        return source
    flux_and_source = exact.split(local)
    return source if flux_and_source is None else flux_and_source[1] + at_rest(nonlocal_)


def _has_one_sign(calculus: Calculus, source: Poly) -> bool:
    _, shape = sp.factor_terms(source.expr()).as_independent(*calculus.x, as_Add=False)
    return vanishes(source) is False and bool(shape.is_nonnegative or shape.is_nonpositive)


def _has_a_mean(calculus: Calculus, source: Poly) -> bool:
    """Tell whether the source is waves plus a term that is the same at all points, and is not zero."""
    source = as_single_waves(source)
    mean = source.where(lambda monomial: not term(monomial).symbols() & set(calculus.x))
    return vanishes(mean) is False and is_harmless(calculus, source - mean)


def _lacks_a_moment(exact: Outcome) -> bool:
    """Tell whether the rate holds some xⁿ N(f) whose integral, an n-th derivative at k = 0, has no value."""
    for monomial in exact.rate.terms:
        degree = sum(e for g, e in monomial if g in exact.system.calculus.x)
        for node in nodes(term(monomial).expr()) if degree else ():
            order = len(place_of(node.argument)[1]) if node.argument in places(node.argument) else 0
            is_singular = on_constants(generic(node.symbol)) != on_constants(node.symbol)
            has_pole = is_singular and not (on_constants(node.symbol).is_nonzero or is_removable(node.symbol))
            if has_pole or (node.symbol.has(sp.sign, sp.Abs) and order <= degree):
                return True
    return False


def _is_the_same_for_all_states(exact: Outcome) -> bool:
    """Tell whether all uniform states feel the same source. With a flux such as x f(u) they do not."""
    uniform = exact.rate.subs({s: ZERO for s, (_, J) in places(exact.rate).items() if J})
    return is_harmless(exact.system.calculus, uniform - at_rest(uniform))


def judge_jumps(exact: Outcome) -> Outcome:
    """Return the verdict on a divergence without a source. A force γφₓ is one, and yet damps ∫φₓ."""
    jumping = exact.leaks() if exact.system.structure.forced else set()
    if not jumping:
        return exact.verdict("proved")
    names = exact.system.names(jumping)
    reason = f"the flux would hold {names}, whose jump across the period changes the integral"
    return replace(exact, source=None).verdict("undecided", reason)
