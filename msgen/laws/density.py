"""Decide whether all solutions conserve a density, and put the answer in the user's symbols."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import sympy as sp

from msgen.algebra.calculus import Flux
from msgen.algebra.polynomial import Poly, poly, term
from msgen.algebra.zero import vanishes, without_deltas
from msgen.laws.balance import balance_law
from msgen.laws.decide import decide
from msgen.laws.display.printing import over_modes
from msgen.laws.outcome import Outcome
from msgen.laws.paths import by_modes, explicit_rate, with_paths
from msgen.laws.results import Law
from msgen.laws.shortening import shortened, without_curls
from msgen.laws.system import System
from msgen.laws.translator import Translator, in_own_fields
from msgen.symbolic.arguments import as_expression
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.notation import Increment
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import from_user, with_constants

_WORK_FOR_ONE_LAW = 10_000_000
_MODE = sp.Symbol("mode", integer=True)


def conserves(structure: Structure, density: Any) -> Law:
    """A complex density is conserved if its real and its imaginary part are."""
    density = as_expression(density, "The density")
    structure = with_constants(structure, density)
    real, imaginary = real_parts(from_user(structure, in_own_fields(structure, density)))
    system = System(structure)

    def verdict() -> Law:
        parts = [real, imaginary] if imaginary != 0 else [real]
        laws = [law_of(system, with_paths(system, poly(part))) for part in parts]
        return laws[0] if len(laws) == 1 else _complex(Translator(system), *laws)

    return replace(within_budget(system, verdict), density=density)


def within_budget(system: System, verdict: Callable[[], Law], density: sp.Expr | None = None) -> Law:
    law = system.within(_WORK_FOR_ONE_LAW, verdict)
    reason = "The expressions grew too large to decide."
    return Law(system.structure, "undecided", density, reason) if law is None else law


def law_of(system: System, density: Poly, symmetry: Sequence[Poly] | None = None) -> Law:
    law = judge(system, density, [decide(system, density, part, symmetry) for part in system.parts])
    if law or not (written_out := by_modes(system, density)) - density:
        return law
    return replace(law_of(system, written_out), density=law.density)


def judge(
    system: System, density: Poly, outcomes: Sequence[Sequence[Outcome]], on_constraints: bool = True
) -> Law:
    """The Law that the outcomes of all the parts add up to."""
    user, structure = Translator(system), system.structure
    shown = user.write(system.simplify(density))
    if structure.inconsistencies:
        return Law(structure, "undecided", shown, "The equations are inconsistent; see verify().")
    if any(found[-1].status != "proved" for found in outcomes):
        law = _unproved(user, shown, outcomes, on_constraints)
        return replace(law, balance=balance_law(user, shown, outcomes)) if structure.forced else law

    if singular := system.foreign_poles(density):  # as Δ log r is a δ
        reason = f"The density has a pole from {user.write(min(singular, key=str))}, which may hide a source."
        return Law(structure, "undecided", shown, reason)

    # Where a generic profile failed, the outcomes of the single modes follow it.
    proofs = [found[1:] or found for found in outcomes]
    caveat = caveat_of([outcome for found in proofs for outcome in found])
    if not all(outcome.is_local for found in proofs for outcome in found):
        return Law(structure, "proved", shown, in_total=True, caveat=caveat, _statement=user.law(shown, None))
    fluxes: list[list[Flux]] = [[] for _ in proofs]
    for part, found in enumerate(proofs):
        for outcome in found:
            if (flux := outcome.flux()) is None or _contradicts(outcome.system, density, part, flux):
                return Law(structure, "undecided", shown, "The flux that was found does not fit.")
            fluxes[part].append(without_curls(system, flux))
    law = _proved(user, shown, _with_velocities(user, fluxes), [len(found) > 1 for found in outcomes])
    return replace(law, caveat=caveat)


def _unproved(
    user: Translator, density: sp.Expr, outcomes: Sequence[Sequence[Outcome]], on_constraints: bool
) -> Law:
    system, structure = user.system, user.structure
    failed = {part: found for part, found in enumerate(outcomes) if found[-1].status != "proved"}
    refuted = [part for part, found in failed.items() if found[-1].status == "refuted"]
    rates = {part: failed[part][0].obstruction for part in refuted or failed}
    rates = {p: shortened(system, system.simplify(r) if on_constraints else r) for p, r in rates.items()}
    if not structure.noises:
        rates = {0: user.as_velocities(rates[0], 0)}
    reasons: dict[str, list[str]] = {}
    for part in rates:
        reasons.setdefault(failed[part][-1].reason, []).append(str(user.differentials[part]))
    reason = " ".join(f"For {', '.join(names)}, {why}." for why, names in reasons.items())
    noises = () if 0 in refuted else tuple(structure.noises[p - 1].name for p in refuted)
    status = "refuted" if refuted else "undecided"
    return Law(structure, status, density, reason, user.by_parts(rates), noises)


def caveat_of(outcomes: Sequence[Outcome]) -> str:
    """Why the integral of a law with these proved parts may change on a periodic domain."""
    system, density = outcomes[0].system, outcomes[0].density
    if potentials := system.names(a for outcome in outcomes for a in outcome.leaks()):
        words = "Where that jumps across the period, the integral is not constant."
        return f"The flux holds the potential {potentials}. {words}"
    if density.generators() & {*system.calculus.x} and not all(outcome.is_local for outcome in outcomes):
        return "It holds a coordinate, so it needs the whole space, and fields and multipliers that decay."
    return ""


def _contradicts(system: System, density: Poly, part: int, flux: Flux) -> bool:
    """Put the finished law back into the equations, by a route that shares nothing with its derivation."""
    solutions = system.solutions
    if not solutions.complete or solutions.rough or any(f.expr().has(sp.Integral) for f in flux):
        return False
    law = system.calculus.d(density, part) + explicit_rate(system, density, part) * bool(part)
    law += system.calculus.divergence(flux)
    return vanishes(without_deltas(system.solutions.rules.reduce(law))) is False


def _with_velocities(user: Translator, fluxes: list[list[Flux]]) -> list[list[Flux]]:
    """Where each part holds the same multiple of an increment without a formula, write it once, as uₜ dt."""
    calculus = user.system.calculus

    def loose(f: Poly) -> Poly:
        return f.where(lambda monomial: calculus.increments_in(term(monomial)))

    def shared(flux: Flux, part: int) -> list[dict]:
        return [user.as_velocities(loose(f), part).terms for f in flux]

    if any(shared(flux, p) != shared(fluxes[0][0], 0) for p, group in enumerate(fluxes) for flux in group):
        return fluxes
    drift = tuple(user.as_velocities(f, 0) for f in fluxes[0][0])
    return [[drift], *([tuple(f - loose(f) for f in flux) for flux in group] for group in fluxes[1:])]


def _proved(user: Translator, density: sp.Expr, fluxes: list[list[Flux]], by_mode: list[bool]) -> Law:
    structure, written, shown = user.structure, [], []
    for part, group in enumerate(fluxes):
        components = list(zip(*group, strict=True))
        written.append(tuple(_for_each_mode([user.write(f) for f in options]) for options in components))
        if by_mode[part]:
            differential = Increment(f"{user.differentials[part]}_mode")
            shown.append([over_modes(f * differential) if f != 0 else f for f in written[-1]])
        else:
            shown.append([user.by_parts({part: f}) for (f,) in components])
    statement = user.law(density, [sp.Add(*terms) for terms in zip(*shown, strict=True)])
    return Law(
        structure, "proved", density, flux=written[0], flux_tilde=(*written[1:],), _statement=statement
    )


def _for_each_mode(fluxes: list[sp.Expr]) -> sp.Expr:
    if len(set(fluxes)) == 1:
        return fluxes[0]
    return sp.Add(*(sp.KroneckerDelta(_MODE, k) * flux for k, flux in enumerate(fluxes)))


def _complex(user: Translator, real: Law, imaginary: Law) -> Law:
    def both(a: Any, b: Any) -> Any:
        return tuple(map(both, a, b)) if isinstance(a, tuple) else a + sp.I * b

    if not (real and imaginary):
        worse = min(real, imaginary, key=lambda law: ("refuted", "undecided", "proved").index(law.status))
        return replace(worse, obstruction=both(real.obstruction, imaginary.obstruction), balance=None)
    law = replace(real, caveat=real.caveat or imaginary.caveat)
    if real.in_total or imaginary.in_total:
        statement = user.law(both(real.density, imaginary.density), None)
        return replace(law, flux=None, flux_tilde=None, in_total=True, _statement=statement)
    flux, flux_tilde = both((real.flux, real.flux_tilde), (imaginary.flux, imaginary.flux_tilde))
    left = both(*(cast(sp.Eq, part._statement).lhs for part in (real, imaginary)))
    return replace(law, flux=flux, flux_tilde=flux_tilde, _statement=sp.Eq(left, 0, evaluate=False))
