"""Find the laws of a model's noiseless part, and sort them by what each noise does to them."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import sympy as sp

from msgen.algebra.budget import within
from msgen.algebra.calculus import places
from msgen.algebra.jet import path_of
from msgen.algebra.polynomial import ZERO, Poly, poly
from msgen.algebra.relations import Column, relations
from msgen.algebra.zero import all_vanish
from msgen.errors import ProofWarning, warn
from msgen.laws.candidates import Candidate, candidates, mixture
from msgen.laws.decide import compensated, decide
from msgen.laws.density import caveat_of, law_of, within_budget
from msgen.laws.moments import moments
from msgen.laws.paths import with_paths
from msgen.laws.results import Law, Laws
from msgen.laws.system import JUMP_WEIGHT, System
from msgen.laws.translator import Translator
from msgen.symbolic.structure import Structure
from msgen.symbolic.vocabulary import distinct

Fluxes = tuple[tuple[sp.Expr, ...], ...] | None  # by part and direction, or None for a law in total
_WORK_BEFORE_A_RUN = 5_000_000
_WORK_TO_SORT_ONE_LAW = 1_500_000
_WORK_FOR_A_SEARCH = 30_000_000
_WORK_FOR_MOMENTS = 20_000_000
_WORK_FOR_A_FLUX = 300_000


@dataclass(frozen=True)
class Tracked:
    """What a run integrates: the laws that hold or that only decay, and all the named densities."""

    densities: dict[str, sp.Expr]  # in the jet's symbols
    former: dict[str, sp.Expr]  # the same, scaled as in results of format 1
    conserved: dict[str, Fluxes]  # those whose integrals are constant, or decay as exp(−2γt) under damping γ
    caveats: dict[str, str]  # for those that are proved, and whose integrals may change all the same


def conservation_laws(structure: Structure, named: Mapping[str, sp.Expr]) -> Laws:
    """The verdicts on the `named` densities, which are in the jet's symbols, and on those that are found."""
    system = System(structure)
    own = _own(system, named)

    def verdict(law: Candidate) -> Law:
        shown = Translator(system).write(law.density)
        return within_budget(system, lambda: law_of(system, law.density, law.Q), shown)

    def search() -> tuple[list[Candidate], list[Candidate]]:
        found = candidates(system)
        laws = _distinctly_named(_independent(system, found), ())
        kept, costly, lost = _sorted(system, laws)
        slopes = [replace(law, Q=None) for law in _independent(system, laws + found, True)[len(laws) :]]
        return [*laws, *slopes], _beside(system, [*kept, *costly, *lost, *slopes], own)

    if (outcome := system.within(_WORK_FOR_A_SEARCH, search)) is None:
        _warn(f"{structure.name} is too large to search for laws, so only its named densities are decided.")
        return Laws(structure, {law.name: verdict(law) for law in own})
    noiseless, found = outcome[0], [*own, *outcome[1]]
    verdicts = {law.name: verdict(law) for law in found}
    proved = [law for law in found if verdicts[law.name]]
    if (more := system.within(_WORK_FOR_MOMENTS, lambda: _moments(system, noiseless, proved))) is None:
        _warn(f"{structure.name} is too large to search for boosts, dilations and other laws with t or W.")
    for law in _distinctly_named(more or [], verdicts):
        if (decided := verdict(law)) or (decided.destroyed_by and not law.name.startswith("compensated")):
            verdicts[law.name] = decided
    return Laws(structure, verdicts)


def _moments(system: System, laws: Sequence[Candidate], proved: Sequence[Candidate]) -> list[Candidate]:
    """The laws with t or W that are new, and then those of the dt part that no W can mend."""
    noiseless, noisy = moments(system, laws) if system.structure.evolving else ([], [])
    known = _independent(system, proved, slopes=True)
    found = _independent(system, [*known, *noisy], slopes=True)[len(known) :]
    survivors = Counter(law.name for law in noisy)
    for law in noiseless:
        survivors[law.name] -= 1
        if survivors[law.name] < 0 and not law.name.startswith("compensated"):
            found.append(law)
    wholes = (compensated(system, law.density) for law in found)
    return [replace(law, density=whole or law.density) for law, whole in zip(found, wholes, strict=True)]


def tracked_laws(structure: Structure, named: Mapping[str, sp.Expr]) -> Tracked:
    """`named` holds the user's own densities, in the jet's symbols."""
    system = System(structure)
    own = _own(system, named)

    def search() -> list[list[Candidate]]:
        kept, costly, lost = _sorted(system, _distinctly_named(_independent(system, candidates(system)), ()))
        if structure.damping is not None:
            kept += [law for law in lost if _failures(system, law.scaled(poly(_undamping(system)))) == {}]
        return [
            _beside(system, [law for law in laws if not _jumps(system, law)], own) for laws in (kept, costly)
        ]

    if (outcome := system.within(_WORK_BEFORE_A_RUN, search)) is None:
        _warn(f"{structure.name} is too large to search for laws, so runs track only its named densities.")
    found, skipped = outcome or ([], [])
    if skipped:
        names = ", ".join(law.name for law in skipped)
        _warn(f"Runs of {structure.name} do not track {names}, whose proof would take too long.")
    densities = {law.name: system.simplify(law.density) for law in found}
    laws = [law for law in own + found if not any(map(path_of, named.get(law.name, sp.S.One).free_symbols))]
    proofs = {law.name: system.within(_WORK_FOR_A_FLUX, partial(_proof, system, law)) for law in laws}
    return Tracked(
        dict(named) | {name: density.expr() for name, density in densities.items()},
        dict(named) | {law.name: (densities[law.name] * law.former).expr() for law in found},
        {name: proof[0] for name, proof in proofs.items() if proof and not proof[1]},
        {name: proof[1] for name, proof in proofs.items() if proof and proof[1]},
    )


def _proof(system: System, law: Candidate) -> tuple[Fluxes, str] | None:
    """The law's fluxes and its caveat, if it is proved. One mode stands for them all."""
    weight = _undamping(system)
    law = law.scaled(poly(weight))
    outcomes = [decide(system, law.density, part, law.Q, refute=False) for part in system.parts]
    if any(found[-1].status != "proved" for found in outcomes):
        return None
    caveat = caveat_of([outcome for found in outcomes for outcome in found[1:] or found])
    fluxes = [flux for found in outcomes if (flux := found[-1].flux()) is not None]
    if len(fluxes) < len(outcomes):
        return None, caveat
    plain = {JUMP_WEIGHT: sp.S.One, weight: sp.S.One}
    for profile, noise in zip(system.profiles[1:], system.structure.noises, strict=True):
        plain[profile.expr()] = (noise.modes or [sp.S.One])[-1]
    written = (sp.Tuple(*(f.expr() for f in flux)).xreplace(plain) for flux in fluxes)
    return tuple(tuple(flux.replace(sp.Derivative, sp.diff)) for flux in written), caveat


def _undamping(system: System) -> sp.Expr:
    return sp.exp(2 * (system.structure.damping or 0) * system.calculus.t)


def _own(system: System, named: Mapping[str, sp.Expr]) -> list[Candidate]:
    return [Candidate(name, with_paths(system, poly(density)), None) for name, density in named.items()]


def _warn(problem: str) -> None:
    advice = "Name the densities that you need with Model(..., densities={name: density})."
    warn(ProofWarning, f"{problem} {advice}")


def _sorted(system: System, found: Sequence[Candidate]) -> tuple[list[Candidate], ...]:
    """A basis of the laws that hold under the noise, those given up on, and those that failed."""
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
        failed = {part: b.obstruction for part, b in enumerate(outcomes) if b.status != "proved"}
        varied = {(part, a): e for part, r in failed.items() for a, e in system.calculus.euler(r).items()}
        return varied | {(part, None): ZERO if places(r) else r for part, r in failed.items()}

    return within(_WORK_TO_SORT_ONE_LAW, rates)  # so that one hard law does not cost all the others


def _fingerprint(system: System, density: Poly, slopes: bool = False) -> dict[int, Poly]:
    """Equal for densities that differ by a divergence, a constant, or what the constraints make zero.

    A slope that the lift made a field, as it does with φₓ in KdV, counts as a field only with `slopes`.
    """
    density = system.simplify(density)
    return system.calculus.euler(density if slopes else Translator(system).unlifted(density))


def _independent(system: System, found: Sequence[Candidate], slopes: bool = False) -> list[Candidate]:
    prints = [_fingerprint(system, law.density, slopes) for law in found]
    dependent = relations(system.calculus, prints)
    return [law for k, law in enumerate(found) if k not in dependent and not all_vanish(prints[k].values())]


def _beside(system: System, laws: Sequence[Candidate], named: Sequence[Candidate]) -> list[Candidate]:
    """The laws that the user has not named already, under names that the user has not taken."""

    def is_named(law: Candidate) -> bool:
        slopes = not _fingerprint(system, law.density)
        own, *others = (_fingerprint(system, each.density, slopes) for each in (law, *named))
        return any(1 in relations(system.calculus, [other, own]) for other in others)

    return _distinctly_named(
        [law for law in laws if not (named and is_named(law))], [law.name for law in named]
    )


def _distinctly_named(laws: Sequence[Candidate], taken: Collection[str]) -> list[Candidate]:
    names = distinct((law.name for law in laws), taken)
    return [replace(law, name=name) for law, name in zip(laws, names, strict=True)]


def _jumps(system: System, law: Candidate) -> bool:
    """Whether the density holds a label or a potential itself, whose jump would let it leak from a period."""
    held = system.simplify(law.density).generators()
    return law.incidental and any(system.structure.jet.z[a] in held for a in system.potentials)
