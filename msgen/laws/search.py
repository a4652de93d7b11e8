"""Find the laws of a model's noiseless part, and sort them by what each noise does to them."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import sympy as sp

from msgen.algebra.budget import within
from msgen.algebra.calculus import places, substitute
from msgen.algebra.polynomial import ZERO, Poly, poly
from msgen.algebra.relations import Column, relations
from msgen.algebra.zero import all_vanish
from msgen.errors import MsgenWarning
from msgen.laws.balance import decide
from msgen.laws.candidates import Candidate, candidates, mixture
from msgen.laws.density import law_of, within_budget
from msgen.laws.results import Law, Laws
from msgen.laws.system import System
from msgen.laws.translator import Translator
from msgen.symbolic.action import velocities_in
from msgen.symbolic.structure import Structure
from msgen.symbolic.vocabulary import distinct

_WORK_BEFORE_A_RUN = 5_000_000
_WORK_TO_SORT_ONE_LAW = 1_500_000
_WORK_FOR_A_SEARCH = 30_000_000


def conservation_laws(structure: Structure, named: Mapping[str, sp.Expr]) -> Laws:
    """The verdicts on the `named` densities, which are in the jet's symbols, and on those that are found."""
    system = System(structure)
    found = within(_WORK_FOR_A_SEARCH, lambda: _beside(system, sum(_search(system), []), named))
    if found is None:
        _warn(f"{structure.name} is too large to search for laws, so only its named densities are decided.")
    found = [*(Candidate(name, poly(density), None) for name, density in named.items()), *(found or ())]

    def verdict(law: Candidate) -> Law:
        shown = Translator(system).write(law.density)
        return within_budget(structure, lambda: law_of(system, law.density, law.Q), shown)

    return Laws(structure, {law.name: verdict(law) for law in found})


def tracked_densities(structure: Structure, named: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
    """What a run integrates: the laws that hold under the noise, and the named densities, conserved or not.

    Both `named` and the result are in the jet's symbols.
    """
    system = System(structure)

    def search() -> tuple[dict[str, sp.Expr], list[str]]:
        kept, costly, _ = _search(system)
        laws = _beside(system, [law for law in kept if not _jumps(system, law)], named)
        found = {law.name: system.simplify(law.density).expr() for law in laws}
        return found, [law.name for law in _beside(system, costly, named) if not _jumps(system, law)]

    if (outcome := within(_WORK_BEFORE_A_RUN, search)) is None:
        _warn(f"{structure.name} is too large to search for laws, so runs track only its named densities.")
    found, skipped = outcome or ({}, [])
    if skipped:
        _warn(f"Runs of {structure.name} do not track {', '.join(skipped)}, whose proof would take too long.")
    return dict(named) | found


def _warn(problem: str) -> None:
    advice = "Name the densities that you need with Model(..., densities={name: density})."
    warnings.warn(f"{problem} {advice}", MsgenWarning, stacklevel=4)


def _search(system: System) -> tuple[list[Candidate], list[Candidate], list[Candidate]]:
    """A basis of the laws that hold under the noise, those given up on, and those that failed."""
    found = _distinctly_named(_independent(system, candidates(system)), ())
    failures = [_failures(system, law) for law in found]
    kept = [law for law, failure in zip(found, failures, strict=True) if failure == {}]
    costly = [law for law, failure in zip(found, failures, strict=True) if failure is None]
    lost = [law for law, failure in zip(found, failures, strict=True) if failure]
    # A noise may destroy two laws and keep their sum, as one that depends on x − y does to the momenta.
    for weights in relations(system.calculus, [failure for failure in failures if failure]).values():
        if len(weights) > 1 and _failures(system, law := mixture(weights, lost)) == {}:
            kept.append(law)
    return kept, costly, lost


def _failures(system: System, law: Candidate) -> Column | None:
    """The source and the variations of each rate that is no divergence. None if deciding costs too much."""

    def rates() -> Column:
        outcomes = [decide(system, law.density, part, law.Q, refute=False)[-1] for part in system.parts]
        failed = {part: b.rate for part, b in enumerate(outcomes) if b.status != "proved"}
        varied = {(part, a): e for part, r in failed.items() for a, e in system.calculus.euler(r).items()}
        return varied | {(part, None): ZERO if places(r) else r for part, r in failed.items()}

    return within(_WORK_TO_SORT_ONE_LAW, rates)  # so that one hard law does not cost all the others


def _fingerprint(system: System, density: Poly) -> dict[int, Poly]:
    """Equal for densities that differ by a divergence, a constant, or what the constraints make zero."""
    density, calculus = system.simplify(density), system.calculus
    # A slope that the lift made a field, as it does with φₓ in KdV, is still a slope to the user.
    user = Translator(system)
    slopes = {a: poly(e) for a, e in user.definitions.items() if not velocities_in(e, user.jet)}
    return calculus.euler(substitute(density, calculus.jet, slopes))


def _independent(system: System, found: Sequence[Candidate]) -> list[Candidate]:
    prints = [_fingerprint(system, law.density) for law in found]
    dependent = relations(system.calculus, prints)
    return [law for k, law in enumerate(found) if k not in dependent and not all_vanish(prints[k].values())]


def _beside(system: System, laws: Sequence[Candidate], named: Mapping[str, sp.Expr]) -> list[Candidate]:
    """The laws that the user has not named already, under names that the user has not taken."""
    prints = [_fingerprint(system, poly(density)) for density in named.values()]

    def is_named(law: Candidate) -> bool:
        own = _fingerprint(system, law.density)
        return any(1 in relations(system.calculus, [other, own]) for other in prints)

    return _distinctly_named([law for law in laws if not is_named(law)], named)


def _distinctly_named(laws: Sequence[Candidate], taken: Collection[str]) -> list[Candidate]:
    names = distinct((law.name for law in laws), taken)
    return [replace(law, name=name) for law, name in zip(laws, names, strict=True)]


def _jumps(system: System, law: Candidate) -> bool:
    """Whether the density holds a label or a potential itself, whose jump would let it leak from a period."""
    held = system.simplify(law.density).generators()
    return law.incidental and any(system.structure.jet.z[a] in held for a in system.potentials)
