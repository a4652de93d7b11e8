"""Decide whether all solutions conserve a density, and put the answer in the user's symbols."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from msgen.algebra.budget import within
from msgen.algebra.calculus import Flux
from msgen.algebra.polynomial import Poly, poly, term
from msgen.algebra.zero import vanishes, without_deltas
from msgen.laws.balance import Balance, decide
from msgen.laws.display.printing import over_modes
from msgen.laws.results import Law
from msgen.laws.shortening import shortened, without_curls
from msgen.laws.system import System
from msgen.laws.translator import Translator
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
    real, imaginary = real_parts(from_user(structure, density))
    system = System(structure)

    def verdict() -> Law:
        laws = [law_of(system, poly(part)) for part in ([real, imaginary] if imaginary != 0 else [real])]
        return laws[0] if len(laws) == 1 else _complex(*laws)

    return replace(within_budget(structure, verdict), density=density)


def within_budget(structure: Structure, verdict: Callable[[], Law], density: sp.Expr | None = None) -> Law:
    law = within(_WORK_FOR_ONE_LAW, verdict)
    reason = "The expressions grew too large to decide."
    return Law(structure, "undecided", density, reason) if law is None else law


def law_of(system: System, density: Poly, symmetry: Sequence[Poly] | None = None) -> Law:
    return judge(system, density, [decide(system, density, part, symmetry) for part in system.parts])


def judge(
    system: System, density: Poly, outcomes: Sequence[Sequence[Balance]], on_constraints: bool = True
) -> Law:
    """The Law that the balances of all the parts add up to."""
    user, structure = Translator(system), system.structure
    shown = user.write(system.simplify(density))
    if structure.inconsistencies:
        return Law(structure, "undecided", shown, "The equations are inconsistent; see verify().")
    failed = {part: found for part, found in enumerate(outcomes) if found[-1].status != "proved"}
    if failed:
        refuted = [part for part, found in failed.items() if found[-1].status == "refuted"]
        rates = {part: failed[part][0].rate for part in refuted or failed}
        rates = {p: shortened(system, system.simplify(r) if on_constraints else r) for p, r in rates.items()}
        if not structure.noises:
            rates = {0: user.as_velocities(rates[0], 0)}
        reasons: dict[str, list[str]] = {}
        for part in rates:
            reasons.setdefault(failed[part][-1].reason, []).append(str(user.differentials[part]))
        reason = " ".join(f"For {', '.join(names)}, {why}." for why, names in reasons.items())
        noises = () if 0 in refuted else tuple(structure.noises[p - 1].name for p in refuted)
        status = "refuted" if refuted else "undecided"
        return Law(structure, status, shown, reason, user.by_parts(rates), noises)

    # Where a generic profile failed, the balances of the single modes follow it.
    proofs = [found[1:] or found for found in outcomes]
    fluxes = [[without_curls(system, balance.flux([density])) for balance in found] for found in proofs]
    pairs = ((p, b, flux) for p in system.parts for b, flux in zip(proofs[p], fluxes[p], strict=True))
    if any(_contradicts(b.system, density, part, flux) for part, b, flux in pairs):
        return Law(structure, "undecided", shown, "The flux that was found does not fit.")
    return _proved(user, shown, _with_velocities(user, fluxes), [len(found) > 1 for found in outcomes])


def _contradicts(system: System, density: Poly, part: int, flux: Flux) -> bool:
    """Put the finished law back into the equations, by a route that shares nothing with its derivation."""
    solutions = system.solutions
    if not solutions.complete or solutions.rough or any(f.expr().has(sp.Integral) for f in flux):
        return False
    law = system.calculus.d(density, part) + system.calculus.divergence(flux)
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


def _complex(real: Law, imaginary: Law) -> Law:
    def both(a: Any, b: Any) -> Any:
        return tuple(map(both, a, b)) if isinstance(a, tuple) else a + sp.I * b

    if real._statement is not None and imaginary._statement is not None:
        statement = sp.Eq(both(real._statement.lhs, imaginary._statement.lhs), 0, evaluate=False)
        flux, flux_tilde = both((real.flux, real.flux_tilde), (imaginary.flux, imaginary.flux_tilde))
        return replace(real, flux=flux, flux_tilde=flux_tilde, _statement=statement)
    worse = min(real, imaginary, key=lambda law: ("refuted", "undecided", "proved").index(law.status))
    return replace(worse, obstruction=both(real.obstruction, imaginary.obstruction))
