"""Decide whether all solutions conserve a density, and put the answer in the user's symbols."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, cast

import sympy as sp

from msgen.algebra.calculus import Flux
from msgen.algebra.polynomial import Poly, poly, term
from msgen.algebra.zero import vanishes, without_deltas
from msgen.laws.balance import balance_law
from msgen.laws.decide import decide
from msgen.laws.display.printing import over_modes
from msgen.laws.excluded import constant_of_integration
from msgen.laws.invented import in_own_fields
from msgen.laws.outcome import Outcome
from msgen.laws.paths import by_modes, explicit_rate, with_paths
from msgen.laws.results import Law
from msgen.laws.shortening import shortened, without_curls
from msgen.laws.system import System
from msgen.laws.translator import Translator
from msgen.symbolic.arguments import as_expression
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.integrals import as_density, as_typed
from msgen.symbolic.notation import Increment
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import from_user, with_constants

_WORK_FOR_ONE_LAW = 10_000_000
_MODE = sp.Symbol("mode", integer=True)
_WITHOUT_SPACE = {  # how the reasons read for functions of t alone, whose only divergence is 0
    "is no divergence": "is not zero",
    " by more than a divergence": "",
    " by a divergence": "",
    "no flux was found": "no proof was found",
    "changes its integral": "changes it",
    "a source with a mean": "a source",
    ", whose integral depends on the domain": ", which may not vanish",
}


def conserves(form: Structure, density: Any) -> Law:
    """Decide a density in an evolution form. A complex one is conserved if both its parts are."""
    density = as_expression(density, "The density")
    meant = as_density(density, form.coords)
    form = with_constants(form, meant)
    real, imaginary = real_parts(from_user(form, in_own_fields(form, meant)))
    system = System(form)

    def verdict() -> Law:
        law = law_of(system, with_paths(system, poly(real)))
        if imaginary == 0:
            return law
        return _complex(Translator(system), law, law_of(system, with_paths(system, poly(imaginary))))

    return replace(within_budget(system, verdict), density=density)


def within_budget(system: System, verdict: Callable[[], Law], density: sp.Expr | None = None) -> Law:
    """Return the verdict, or "undecided" if it takes more work than one law may."""
    law = system.within(_WORK_FOR_ONE_LAW, verdict)
    reason = "The expressions grew too large to decide."
    return Law(system.structure, "undecided", density, reason) if law is None else law


def law_of(system: System, density: Poly, symmetry: Sequence[Poly] | None = None) -> Law:
    """Decide a real density. If it holds a path W(x) and fails, try again with the modes written out."""
    law = judge(system, density, [decide(system, density, part, symmetry) for part in system.parts])
    if law:
        return law
    written_out = by_modes(system, density)
    return replace(law_of(system, written_out), density=law.density) if written_out - density else law


def judge(
    system: System, density: Poly, outcomes: Sequence[Sequence[Outcome]], on_constraints: bool = True
) -> Law:
    """Return the Law that the outcomes of all the parts add up to.

    Each part has the outcome for its generic profile and, where that failed, those of its single modes.
    """
    law = _judged(system, density, outcomes, on_constraints)
    return replace(law, density=as_typed(law.density, system.structure.coords))


def _judged(
    system: System, density: Poly, outcomes: Sequence[Sequence[Outcome]], on_constraints: bool
) -> Law:
    user = Translator(system)
    structure = system.structure
    shown = user.write(system.simplify(density))
    if structure.inconsistencies:
        return Law(structure, "undecided", shown, "The equations are inconsistent; see verify().")
    if any(attempts[-1].status != "proved" for attempts in outcomes):
        law = _unproved(user, shown, outcomes, on_constraints)
        return replace(law, balance=balance_law(user, shown, outcomes)) if structure.forced else law

    singular = system.foreign_poles(density)
    if singular:  # as Δ log r is a δ
        reason = f"The density has a pole from {user.write(min(singular, key=str))}, which may hide a source."
        return Law(structure, "undecided", shown, reason)

    proofs = [attempts[1:] or attempts for attempts in outcomes]
    all_proofs = list(chain.from_iterable(proofs))
    caveat = caveat_of(all_proofs) or constant_of_integration(system, density)
    if not all(proof.is_local for proof in all_proofs):
        return Law(structure, "proved", shown, in_total=True, caveat=caveat, _statement=user.law(shown, None))
    fluxes = _checked_fluxes(system, density, proofs)
    if fluxes is None:
        return Law(structure, "undecided", shown, "The flux that was found does not fit.")
    by_mode = [len(attempts) > 1 for attempts in outcomes]
    return replace(_proved(user, shown, _with_velocities(user, fluxes), by_mode), caveat=caveat)


def _unproved(
    user: Translator, density: sp.Expr, outcomes: Sequence[Sequence[Outcome]], on_constraints: bool
) -> Law:
    """Return the verdict with the obstruction of the refuted parts or, if none is, of the undecided ones."""
    system = user.system
    failed = [part for part, attempts in enumerate(outcomes) if attempts[-1].status != "proved"]
    refuted = [part for part in failed if outcomes[part][-1].status == "refuted"]
    rates = {}
    differentials: dict[str, list[str]] = {}  # by reason
    for part in refuted or failed:
        rate = outcomes[part][0].obstruction
        rates[part] = shortened(system, system.simplify(rate) if on_constraints else rate)
        differentials.setdefault(outcomes[part][-1].reason, []).append(str(user.differentials[part]))
    if not user.structure.noises:
        rates[0] = user.as_velocities(rates[0], 0)
    reason = " ".join(f"For {', '.join(names)}, {why}." for why, names in differentials.items())
    for in_space, without_space in _WITHOUT_SPACE.items():
        reason = reason if user.structure.coords else reason.replace(in_space, without_space)
    noises = () if 0 in refuted else tuple(user.structure.noises[part - 1].name for part in refuted)
    status = "refuted" if refuted else "undecided"
    return Law(user.structure, status, density, reason, user.by_parts(rates), noises)


def caveat_of(outcomes: Sequence[Outcome]) -> str:
    """Return why the integral of a law with these proved parts may change on a periodic domain, or ""."""
    system = outcomes[0].system
    potentials = system.names(a for outcome in outcomes for a in outcome.leaks())
    if potentials:
        words = "Where that jumps across the period, the integral is not constant."
        return f"The flux holds the potential {potentials}. {words}"
    holds_coordinate = outcomes[0].density.generators() & set(system.calculus.x)
    if holds_coordinate and not all(outcome.is_local for outcome in outcomes):
        return "It holds a coordinate, so it needs the whole space, and fields and multipliers that decay."
    return ""


def _checked_fluxes(
    system: System, density: Poly, proofs: Sequence[Sequence[Outcome]]
) -> list[list[Flux]] | None:
    """Return the flux of each proof, by part. None if one is missing or fails its check."""
    fluxes: list[list[Flux]] = [[] for _ in proofs]
    for part, outcomes in enumerate(proofs):
        for outcome in outcomes:
            flux = outcome.flux()
            if flux is None or _contradicts(outcome.system, density, part, flux):
                return None
            fluxes[part].append(without_curls(system, flux))
    return fluxes


def _contradicts(system: System, density: Poly, part: int, flux: Flux) -> bool:
    """Put the finished law back into the equations, by a route that shares nothing with its derivation."""
    solutions = system.solutions
    if not solutions.complete or solutions.rough or any(f.expr().has(sp.Integral) for f in flux):
        return False
    law = system.calculus.d(density, part) + system.calculus.divergence(flux)
    if part > 0:
        law += explicit_rate(system, density, part)
    return vanishes(without_deltas(solutions.rules.reduce(law))) is False


def _with_velocities(user: Translator, fluxes: list[list[Flux]]) -> list[list[Flux]]:
    """Where each part holds the same multiple of an increment without a formula, write it once, as uₜ dt."""
    calculus = user.system.calculus

    def with_increments(f: Poly) -> Poly:
        return f.where(lambda monomial: calculus.increments_in(term(monomial)))

    def share(flux: Flux, part: int) -> list[dict]:
        return [user.as_velocities(with_increments(f), part).terms for f in flux]

    drift = fluxes[0][0]
    if any(share(flux, part) != share(drift, 0) for part, group in enumerate(fluxes) for flux in group):
        return fluxes
    noises = [[tuple(f - with_increments(f) for f in flux) for flux in group] for group in fluxes[1:]]
    return [[tuple(user.as_velocities(f, 0) for f in drift)], *noises]


def _proved(user: Translator, density: sp.Expr, fluxes: list[list[Flux]], by_mode: list[bool]) -> Law:
    """Return the proved law. A part has one flux or, if it was proved `by_mode`, one for each mode."""
    written = []
    with_differentials = []
    for part, group in enumerate(fluxes):
        by_direction = list(zip(*group, strict=True))
        flux = tuple(_for_each_mode([user.write(f) for f in modes]) for modes in by_direction)
        written.append(flux)
        if by_mode[part]:
            differential = Increment(f"{user.differentials[part]}_mode")
            with_differentials.append([over_modes(f * differential) if f != 0 else f for f in flux])
        else:
            with_differentials.append([user.by_parts({part: f}) for (f,) in by_direction])
    statement = user.law(density, [sp.Add(*terms) for terms in zip(*with_differentials, strict=True)])
    drift, *noises = written
    return Law(user.structure, "proved", density, flux=drift, flux_tilde=tuple(noises), _statement=statement)


def _for_each_mode(fluxes: list[sp.Expr]) -> sp.Expr:
    if len(set(fluxes)) == 1:
        return fluxes[0]
    return sp.Add(*(sp.KroneckerDelta(_MODE, k) * flux for k, flux in enumerate(fluxes)))


def _complex(user: Translator, real: Law, imaginary: Law) -> Law:
    """Return the verdict on a complex density from those on its two parts."""

    def joined(a: Any, b: Any) -> Any:
        return tuple(map(joined, a, b)) if isinstance(a, tuple) else a + sp.I * b

    if not (real and imaginary):
        worse = min(real, imaginary, key=lambda law: ("refuted", "undecided", "proved").index(law.status))
        return replace(worse, obstruction=joined(real.obstruction, imaginary.obstruction), balance=None)
    law = replace(real, caveat=real.caveat or imaginary.caveat)
    if real.in_total or imaginary.in_total:
        statement = user.law(joined(real.density, imaginary.density), None)
        return replace(law, flux=None, flux_tilde=None, in_total=True, _statement=statement)
    left = joined(cast(sp.Eq, real._statement).lhs, cast(sp.Eq, imaginary._statement).lhs)
    return replace(
        law,
        flux=joined(real.flux, imaginary.flux),
        flux_tilde=joined(real.flux_tilde, imaginary.flux_tilde),
        _statement=sp.Eq(left, 0, evaluate=False),
    )
