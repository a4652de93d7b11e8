"""Find the laws of a model without its noise, and sort them by what each noise does to them.

Densities are proposed in four ways:

- by a Lie–Poisson bracket, which has a Hamiltonian and Casimirs (casimirs.py),
- by the symmetries of the action (candidates.py),
- by a null space over an ansatz (direct.py), and
- by undoing a linear drift among densities with functions of t and W (moments.py).

Whatever proposed it, a density is written in the user's own fields and is decided in the evolution form.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import sympy as sp

from msgen.algebra.budget import within
from msgen.algebra.calculus import places, substitute
from msgen.algebra.jet import path_of
from msgen.algebra.polynomial import ONE, ZERO, Poly, poly
from msgen.algebra.relations import Column, relations
from msgen.algebra.zero import all_vanish
from msgen.errors import InputError, ProofWarning, warn
from msgen.laws import ansatz, direct
from msgen.laws.candidates import Candidate, candidates, described, mixture
from msgen.laws.casimirs import periodic_part, polynomial_casimirs
from msgen.laws.decide import compensated, decide
from msgen.laws.density import caveat_of, law_of, within_budget
from msgen.laws.integrals import Flow, columns, flow_of
from msgen.laws.losses import has_linear_damping, has_other_forces, without_losses
from msgen.laws.mechanics import in_mechanical_terms, without_functions_of_linear_laws
from msgen.laws.moments import moments
from msgen.laws.names import by_density, common_factor, energy_scale
from msgen.laws.paths import with_paths
from msgen.laws.results import Law, Laws
from msgen.laws.shortening import in_lowest_terms
from msgen.laws.system import JUMP_WEIGHT, System
from msgen.laws.translator import Translator
from msgen.symbolic.conversion import transferred
from msgen.symbolic.poisson.hamiltonian import drift
from msgen.symbolic.poisson.search import LiePoisson
from msgen.symbolic.structure import Structure
from msgen.symbolic.vocabulary import distinct

Fluxes = tuple[tuple[sp.Expr, ...], ...] | None  # by part and direction, or None for a law in total
_WORK_BEFORE_A_RUN = 5_000_000
_WORK_TO_SORT_ONE_LAW = 1_500_000
_WORK_FOR_A_SEARCH = 30_000_000
_WORK_FOR_AN_ANSATZ = 500_000
_WORK_FOR_HIGHER_LAWS = 100_000_000
_WORK_FOR_MOMENTS = 20_000_000
_WORK_FOR_A_FLUX = 300_000
_USUAL_DEGREE = 4
_MOST_MONOMIALS = 20_000
_MOST_MODES = 8  # of a noise, that are written out to look for a combination that it keeps
WITH_ITS_FACTOR = "{} with its factor"  # in `Tracked.former`: an energy as the action's Hamiltonian has it
_NAME_THEM = "Name the densities that you need with Model(..., densities={name: density})."


@dataclass(frozen=True)
class Tracked:
    """What a run integrates: the laws that hold or that only decay, and all the named densities."""

    densities: dict[str, sp.Expr]  # on the jet of the evolution form
    former: dict[str, sp.Expr]  # the same, named and scaled as in results of format 1
    conserved: dict[str, Fluxes]  # those whose integrals are constant, or decay as exp(−2γt) under damping γ
    caveats: dict[str, str]  # for those that are proved, and whose integrals may change all the same


@dataclass(frozen=True)
class _Sorted:
    """Laws of the noiseless equations, by what becomes of them under the noises and the forces."""

    kept: list[Candidate]  # a basis of those that hold, which may have combinations of lost ones
    costly: list[Candidate]  # too large to decide
    lost: list[Candidate]


class _Search:
    """The proposals for one model. They are on the jet of its evolution form, unless said otherwise."""

    def __init__(
        self, form: Structure, named: Mapping[str, sp.Expr], bracket: LiePoisson | None = None
    ) -> None:
        self.system = System(form)
        self.bracket = bracket
        self.action = self.system if form.multisymplectic is None else System(form.multisymplectic)
        self.is_typed = self.action.structure.origin.found is not None
        self.own = [Candidate(name, with_paths(self.system, poly(e)), None) for name, e in named.items()]
        self.unsought: list[str] = []  # the kinds of law whose search ran out of its budget
        # With a bracket this action gives little of the equations, so the search can do without its laws.
        self._symmetries = bracket and self.action.within(_WORK_BEFORE_A_RUN, self._of_symmetries)
        self.skips_action = bracket is not None and self._symmetries is None

    def of_symmetries(self) -> tuple[list[Candidate], list[Candidate]]:
        """Return the independent laws of the action, and then those like ∫φₓ, on the action's jet."""
        if self.skips_action:
            return [], []
        return self._symmetries or self._of_symmetries()

    def _of_symmetries(self) -> tuple[list[Candidate], list[Candidate]]:
        found = candidates(self.action)
        if not self.action.calculus.x:
            found = without_functions_of_linear_laws(self.action, in_mechanical_terms(self.action, found))
        laws = _distinctly_named(_independent(self.action, found), ())
        slopes = _independent(self.action, laws + found, slopes=True)[len(laws) :]
        laws = [self._normalised(law) if law.name == "energy" else law for law in laws]
        return laws, [replace(law, Q=None) for law in slopes]

    def _normalised(self, energy: Candidate) -> Candidate:
        """Return the energy without the factor that it owes to an action of a part of the equations.

        The action of the β-plane holds the Rossby waves alone, and its Hamiltonian is β times the energy.
        """
        system = self.system
        if not self.is_typed or not any(system.applied(0)) or system.structure.damping is not None:
            return energy
        (moved,) = self.from_action([energy])
        density = system.simplify(moved.density)
        factor = common_factor(system, density)
        if factor == 1 and self._lossless is None:
            return energy
        scale = energy_scale(system, in_lowest_terms(system, density * poly(1 / factor)))
        factor /= sp.Rational(scale or 1)
        density = in_lowest_terms(self.action, energy.density * poly(1 / factor))
        return replace(energy, density=density, former=energy.former * poly(factor), removed=poly(factor))

    @cached_property
    def _lossless(self) -> System | None:
        """Return the equations without damping and sources, if the action gives only a part even of those."""
        return without_losses(self.system) if self.is_typed and has_other_forces(self.system) else None

    def is_foreign(self, law: Candidate) -> bool:
        """Tell whether a proposal fails even without the noises, the damping and the sources."""
        lossless = self._lossless
        if lossless is None:
            return False

        def fails() -> bool:
            outcomes = (decide(each, law.density, 0, law.Q, refute=False) for each in (self.system, lossless))
            return all(found[-1].status != "proved" for found in outcomes)

        return bool(within(_WORK_TO_SORT_ONE_LAW, fails))

    def from_action(self, laws: Sequence[Candidate]) -> list[Candidate]:
        """Return laws of the action on the jet of the evolution form, in which they have no symmetry."""
        if self.action is self.system:
            return list(laws)
        moved = []
        for law in laws:
            density = self.action.simplify(law.density).expr()
            density = transferred(density, self.action.structure, self.system.structure)
            jumps = law.jumps and direct.holds_a_potential(self.system, poly(density))
            moved.append(replace(law, density=poly(density), Q=None, jumps=jumps))
        return moved

    def with_basic_laws(self, laws: list[Candidate]) -> list[Candidate]:
        """Add the energy and the quadratic invariants of typed equations, as far as the budget reaches."""
        if not self.is_typed:
            return laws

        def with_quadratics() -> list[Candidate]:
            return _joined(laws, self._solved(ansatz.quadratics, laws) or [])

        def with_energy() -> list[Candidate]:
            if any(law.name == "energy" and not self._is_broken_by_forces(law) for law in laws):
                return laws
            if not direct.may_have_an_energy(self._drift, ansatz.quadratics(self.system)):
                return laws
            found = self._solved(ansatz.energy_terms, laws) or []
            return _joined(laws, [law for law in found if direct.is_basic(law)])

        for kind, widen in (("quadratic invariants", with_quadratics), ("an energy", with_energy)):
            widened = within(_WORK_FOR_AN_ANSATZ, widen)
            if widened is None:
                self.unsought.append(kind)
            else:
                laws = widened
        return laws if self.system.calculus.x else without_functions_of_linear_laws(self.system, laws)

    @cached_property
    def _drift(self) -> Flow:
        return flow_of(self.system, 0)

    def of_bracket(self, known: Sequence[Candidate]) -> list[Candidate]:
        """Return a bracket's Hamiltonian, and its linear and quadratic Casimirs, unless they are known."""
        bracket = self.bracket
        if bracket is None:
            return []
        system = self.system
        taken = [law.name for law in known]
        proposed = []
        for density in polynomial_casimirs(bracket):
            is_trivial = not system.calculus.euler(substitute(density, system.calculus.jet, bracket.formulas))
            if not is_trivial:  # as ∫q is if q = Δψ
                proposed.append(Candidate(by_density(system, density), density, None))
        energy = periodic_part(drift(bracket.hamiltonian, bracket.equations), bracket)
        if "energy" not in taken and any(ansatz.degree_of(monomial) != 1 for monomial in energy.terms):
            proposed.append(Candidate("energy", energy, None))
        independent = _independent(system, [*known, *proposed])
        return _distinctly_named([law for law in independent if any(law is own for own in proposed)], taken)

    def decay_rate(self, law: Candidate) -> sp.Expr | None:
        """Return λ if the integral is proved to decay as exp(−λt) under every noise, and otherwise None."""
        density = direct.undecayed(self._drift, law.density)
        if density is None or _failures(self.system, Candidate(law.name, density, None)) != {}:
            return None
        growth = sp.cancel(density.expr() / law.density.expr())
        return sp.cancel(growth.diff(self.system.calculus.t) / growth)

    def with_higher_laws(self, laws: list[Candidate], order: int, degree: int) -> list[Candidate]:
        """Add the polynomial laws up to an order and a degree, or warn that the search is impossible."""
        choose = partial(ansatz.polynomials, order=order, degree=degree)
        outcome = self.system.within(_WORK_FOR_HIGHER_LAWS, lambda: [self._solved(choose, laws)])
        name = self.system.structure.name
        if outcome is None:
            problem = f"The search of {name} up to order {order} and degree {degree} is too large."
            warn(ProofWarning, f"{problem} It was left out. Lower the order or the degree.")
        elif outcome[0] is None:
            problem = f"{name} has constraints that cannot be solved, so no higher laws were searched for."
            warn(ProofWarning, f"{problem} Give each density that you suspect to model.conserves.")
        else:
            return _joined(laws, outcome[0])
        return laws

    def _solved(
        self, choose: Callable[[System], list[Poly]], known: Sequence[Candidate]
    ) -> list[Candidate] | None:
        """Return the new laws in an ansatz. They may take the name of a known one that the forces break."""
        system = self.system
        known = [law for law in known if not (_is_customary(law) and self._is_broken_by_forces(law))]
        densities = direct.solve(self._drift, choose(system), [law.density for law in known])
        if densities is None:
            return None
        return direct.as_candidates(system, densities, [law.name for law in known])

    def _is_broken_by_forces(self, law: Candidate) -> bool:
        if not self.action.structure.forced:
            return False
        return decide(self.system, law.density, 0, law.Q, refute=False)[-1].status != "proved"

    def with_t_or_paths(self, laws: Sequence[Candidate], proved: Sequence[Candidate]) -> list[Candidate]:
        """Return the new laws with t or W, and then those of the dt part that no W can mend.

        `laws` are those of the action, on its own jet.
        """
        if not self.action.structure.evolving or self.skips_action:
            return []
        system = self.system
        noiseless, noisy = map(self.from_action, moments(self.action, laws))
        known = _independent(system, proved, slopes=True)
        found = _independent(system, [*known, *noisy], slopes=True)[len(known) :]
        survivors = Counter(law.name for law in noisy)
        for law in noiseless:
            survivors[law.name] -= 1
            if survivors[law.name] < 0 and not law.name.startswith("compensated"):
                found.append(law)
        return [replace(law, density=compensated(system, law.density) or law.density) for law in found]

    def decaying(self, laws: Sequence[Candidate], size: tuple[int, int] | None) -> list[Candidate]:
        """Return exp(λt)ρ for each law ρ of the undamped equations that decays at a constant rate λ.

        `laws` are the proposals so far, and `size` is the order and the degree of any higher laws.
        """
        system = self.system
        if not self.is_typed or not has_linear_damping(system):
            return []
        laws = [law for law in laws if not self.is_foreign(law)]
        if self._lossless is not None or size is not None:
            undamped = _Search(without_losses(system).structure, {})
            laws = undamped.with_basic_laws(laws)
            if size is not None:
                choose = partial(ansatz.polynomials, order=size[0], degree=size[1])
                higher = within(_WORK_FOR_MOMENTS // 2, lambda: undamped._solved(choose, laws))
                laws = _joined(laws, higher or [])
        found = []
        for law in laws:
            density = direct.undecayed(self._drift, law.density)
            if density is not None:
                found.append(Candidate(f"compensated_{law.name}", density, None))
        return found

    def verdict(self, law: Candidate) -> Law:
        shown = Translator(self.system).write(law.density)
        return within_budget(self.system, lambda: law_of(self.system, law.density, law.Q), shown)


def conservation_laws(
    form: Structure,
    named: Mapping[str, sp.Expr],
    order: int | None = None,
    degree: int | None = None,
    bracket: LiePoisson | None = None,
) -> Laws:
    """Return the verdicts on the `named` densities, which are on the form's jet, and on those found."""
    search = _Search(form, named, bracket)
    system = search.system
    size = _checked_size(system, order, degree)

    def propose() -> tuple[list[Candidate], list[Candidate], list[Candidate]]:
        of_action, slopes = search.of_symmetries()
        return of_action, slopes, search.with_basic_laws(search.from_action(of_action))

    def arrange() -> list[Candidate]:
        found = _sorted(system, laws)
        others = [law for law in (*found.lost, *search.from_action(slopes)) if not search.is_foreign(law)]
        return _beside(system, [*found.kept, *found.costly, *others], search.own)

    found = None
    proposed = system.within(_WORK_FOR_A_SEARCH, propose)
    if proposed is not None:
        of_action, slopes, laws = proposed
        laws = laws + (system.within(_WORK_TO_SORT_ONE_LAW, lambda: search.of_bracket(laws)) or [])
        if size is not None:
            laws = _beside_slopes(search, laws, search.from_action(slopes), *size)
        found = system.within(_WORK_FOR_A_SEARCH, arrange)
    if found is None:
        problem = f"{form.name} is too large to search for laws, so only its named densities are decided."
        warn(ProofWarning, f"{problem} {_NAME_THEM}")
        return Laws(form, {law.name: search.verdict(law) for law in search.own})

    found = [*search.own, *found]
    verdicts = {law.name: search.verdict(law) for law in found}
    proved = [law for law in found if verdicts[law.name]]
    more = system.within(_WORK_FOR_MOMENTS, lambda: search.with_t_or_paths([*of_action, *slopes], proved))
    if more is None:
        problem = f"{form.name} is too large to search for boosts, dilations and other laws with t or W."
        warn(ProofWarning, f"{problem} {_NAME_THEM}")
    for law in _distinctly_named(more or [], verdicts):
        verdict = search.verdict(law)
        if verdict or (verdict.destroyed_by and not law.name.startswith("compensated")):
            verdicts[law.name] = verdict
        if verdict:
            proved.append(law)

    def decaying() -> list[Candidate]:
        new = [law for law in search.decaying(laws, size) if law.name not in verdicts]
        known = _independent(system, proved, slopes=True) if new else []
        return _independent(system, [*known, *new], slopes=True)[len(known) :]

    for law in system.within(_WORK_FOR_MOMENTS, decaying) or []:
        verdict = search.verdict(law)
        if verdict:
            verdicts[law.name] = verdict
    return Laws(form, verdicts, _note_on(search.unsought))


def _note_on(unsought: list[str]) -> str:
    """Return what a report says of the searches that were too large, if any was."""
    if not unsought:
        return ""
    return (
        f"The direct search for {' and '.join(unsought)} was too large, so this list may lack some. Give a "
        "density that you suspect to model.conserves."
    )


def _beside_slopes(
    search: _Search, laws: list[Candidate], slopes: list[Candidate], order: int, degree: int
) -> list[Candidate]:
    """Return the laws with the higher ones, none of which repeats a law like ∫φₓ."""
    widened = search.with_higher_laws([*laws, *slopes], order, degree)
    return [law for law in widened if not any(law is slope for slope in slopes)]


def _checked_size(system: System, order: Any, degree: Any) -> tuple[int, int] | None:
    """Return the order and the degree of the search for higher laws, or None if there is to be none."""
    if order is None:
        if degree is not None:
            raise InputError(f"`degree` needs an `order` too, as in order=2, degree={degree!r}.")
        return None
    degree = _USUAL_DEGREE if degree is None else degree
    for name, value, least in (("order", order, 0), ("degree", degree, 1)):
        if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
            raise InputError(f"`{name}` must be a whole number, {least} or more, but got {value!r}.")
    order = int(order)
    degree = int(degree)
    if order * degree > _MOST_MONOMIALS or ansatz.count_polynomials(system, order, degree) > _MOST_MONOMIALS:
        raise InputError(
            f"There are over {_MOST_MONOMIALS} monomials up to order {order} and degree {degree}, which are "
            "too many to search. Lower the order or the degree, or give a density to model.conserves."
        )
    return order, degree


def tracked_laws(form: Structure, named: Mapping[str, sp.Expr], bracket: LiePoisson | None = None) -> Tracked:
    """Return what runs track. `named` holds the user's own densities, on the jet of the evolution form."""
    search = _Search(form, named, bracket)
    system = search.system

    def find() -> list[list[Candidate]]:
        of_action, _ = search.of_symmetries()
        found = _sorted(system, search.with_basic_laws(search.from_action(of_action)))
        kept = list(found.kept)
        if form.damping is not None:
            undamping = poly(_undamping(system))
            kept += [law for law in found.lost if _failures(system, law.scaled(undamping)) == {}]
        sealed = ([law for law in laws if not law.jumps] for laws in (kept, found.costly))
        return [_beside(system, laws, search.own) for laws in sealed]

    outcome = system.within(_WORK_BEFORE_A_RUN, find)
    found, skipped = outcome or ([], [])
    of_bracket = system.within(_WORK_BEFORE_A_RUN, lambda: _tracked_of_bracket(search, found))
    kept, decaying = of_bracket or ([], [])
    found = [*found, *kept, *(law for law, _ in decaying)]
    if outcome is None and not found:
        problem = f"{form.name} is too large to search for laws, so runs track only its named densities."
        warn(ProofWarning, f"{problem} {_NAME_THEM}")
    if skipped:
        names = ", ".join(law.name for law in skipped)
        problem = f"Runs of {form.name} do not track {names}, whose proof would take too long."
        warn(ProofWarning, f"{problem} {_NAME_THEM}")

    densities = {law.name: system.simplify(law.density) for law in found}
    without_paths = [law for law in search.own if not any(map(path_of, named[law.name].free_symbols))]
    proofs = {}
    for law in (*without_paths, *found):
        proof = system.within(_WORK_FOR_A_FLUX, partial(_proof, system, law))
        if proof is not None:
            proofs[law.name] = proof
    for law, rate in decaying:
        proofs[law.name] = (None, f"It decays as exp(-λ t), with λ = {Translator(system).write(poly(rate))}.")
    former = {law.name: (densities[law.name] * law.former).expr() for law in found}
    former |= {law.former_name: former[law.name] for law in found if law.former_name}
    for law in found:
        if law.removed - ONE:
            former[WITH_ITS_FACTOR.format(law.name)] = (densities[law.name] * law.removed).expr()
    return Tracked(
        densities=dict(named) | {name: density.expr() for name, density in densities.items()},
        former=former | dict(named),
        conserved={name: fluxes for name, (fluxes, caveat) in proofs.items() if not caveat},
        caveats={name: caveat for name, (_, caveat) in proofs.items() if caveat},
    )


def _tracked_of_bracket(
    search: _Search, known: Sequence[Candidate]
) -> tuple[list[Candidate], list[tuple[Candidate, sp.Expr]]]:
    """Return the further laws of a bracket that hold, and those that a drag makes decay, with their rates."""
    system = search.system
    kept = []
    decaying = []
    for law in _beside(system, search.of_bracket(known), search.own):
        failures = _failures(system, law)
        rate = search.decay_rate(law) if failures and has_linear_damping(system) else None
        if failures == {}:
            kept.append(law)
        elif rate is not None:
            decaying.append((law, rate))
    return kept, decaying


def _proof(system: System, law: Candidate) -> tuple[Fluxes, str] | None:
    """Return the law's fluxes and its caveat, if it is proved. One mode stands for them all."""
    weight = _undamping(system)
    law = law.scaled(poly(weight))
    outcomes = [decide(system, law.density, part, law.Q, refute=False) for part in system.parts]
    if any(found[-1].status != "proved" for found in outcomes):
        return None
    caveat = caveat_of([outcome for found in outcomes for outcome in found[1:] or found])
    fluxes = [flux for flux in (found[-1].flux() for found in outcomes) if flux is not None]
    if len(fluxes) < len(outcomes):
        return None, caveat
    plain = {JUMP_WEIGHT: sp.S.One, weight: sp.S.One}
    for profile, noise in zip(system.profiles[1:], system.structure.noises, strict=True):
        plain[profile.expr()] = (noise.modes or [sp.S.One])[-1]
    written = (sp.Tuple(*(f.expr() for f in flux)).xreplace(plain) for flux in fluxes)
    return tuple(tuple(flux.replace(sp.Derivative, sp.diff)) for flux in written), caveat


def _undamping(system: System) -> sp.Expr:
    """Return exp(2γt), which undoes the decay of a quadratic law under uniform damping."""
    return sp.exp(2 * (system.structure.damping or 0) * system.calculus.t)


def _is_customary(law: Candidate) -> bool:
    return law.name.startswith(("mass", "momentum", "energy"))


def _joined(known: Sequence[Candidate], new: Sequence[Candidate]) -> list[Candidate]:
    """Return both lists. A new mass, momentum or energy replaces the action's, which the forces break."""
    replaced = {law.name for law in new if _is_customary(law)}
    known = [law for law in known if law.name not in replaced]
    return [*known, *_distinctly_named(new, [law.name for law in known])]


def _sorted(system: System, laws: Sequence[Candidate]) -> _Sorted:
    failures = [_failures(system, law) for law in laws]
    kept = [law for law, failure in zip(laws, failures, strict=True) if failure == {}]
    costly = [law for law, failure in zip(laws, failures, strict=True) if failure is None]
    lost = [law for law, failure in zip(laws, failures, strict=True) if failure]

    # A noise may destroy two laws and keep their sum, as one that depends on x − y does to the momenta.
    changes = within(_WORK_TO_SORT_ONE_LAW, lambda: _changes(system, lost)) if len(lost) > 1 else None
    for weights in relations(
        system.calculus, changes or [failure for failure in failures if failure]
    ).values():
        combined = mixture(weights, lost)
        is_new = len(weights) > 1 and _is_new(system, combined, kept)
        if is_new and _failures(system, combined) == {}:
            kept.append(combined if system.has_action else described(system, combined))
    return _Sorted(kept, costly, lost)


def _is_new(system: System, law: Candidate, others: Sequence[Candidate]) -> bool:
    """Tell whether a combination of lost laws is none of those that the direct search has found already."""
    prints = [_fingerprint(system, each.density, slopes=True) for each in (*others, law)]
    return len(others) not in relations(system.calculus, prints)


def _changes(system: System, laws: Sequence[Candidate]) -> list[Column] | None:
    """Return the rates of the laws' integrals in every part and mode. None if they have no formula."""
    found: list[dict] = [{} for _ in laws]
    for part in system.parts:
        has_few_modes = part > 0 and 0 < system.structure.noises[part - 1].channels <= _MOST_MODES
        systems = system.modes(part) if has_few_modes and system.is_generic(part) else [system]
        for mode, single in enumerate(systems):
            rates = flow_of(single, part).rates_of([law.density for law in laws])
            if rates is None or any(system.calculus.t in law.density.symbols() for law in laws):
                return None
            for whole, column in zip(found, columns(single, rates), strict=True):
                whole |= {(part, mode, label): entry for label, entry in column.items()}
    return list(found)


def _failures(system: System, law: Candidate) -> Column | None:
    """Return the source and the variations of each rate that is no divergence. None if too costly."""

    def failures() -> Column:
        found: dict[tuple[int, int | None], Poly] = {}
        for part in system.parts:
            outcome = decide(system, law.density, part, law.Q, refute=False)[-1]
            if outcome.status != "proved":
                rate = outcome.obstruction
                found |= {(part, a): varied for a, varied in system.calculus.euler(rate).items()}
                found[part, None] = ZERO if places(rate) else rate
        return found

    return within(_WORK_TO_SORT_ONE_LAW, failures)  # so that one hard law does not cost all the others


def _fingerprint(system: System, density: Poly, slopes: bool = False) -> dict[int, Poly]:
    """Return what is equal for densities that differ by a divergence, a constant, or by the constraints.

    A slope that the lift made a field, as it does with φₓ in KdV, counts as a field only with `slopes`.
    """
    density = system.at_uniform(system.simplify(density))
    return system.calculus.euler(density if slopes else Translator(system).unlifted(density))


def _independent(system: System, found: Sequence[Candidate], slopes: bool = False) -> list[Candidate]:
    """Return the laws that are not trivial, and are no combinations of earlier ones."""
    prints = [_fingerprint(system, law.density, slopes) for law in found]
    dependent = relations(system.calculus, prints)
    return [law for k, law in enumerate(found) if k not in dependent and not all_vanish(prints[k].values())]


def _beside(system: System, laws: Sequence[Candidate], named: Sequence[Candidate]) -> list[Candidate]:
    """Return the laws that the user has not named already, under names that the user has not taken."""

    def is_named(law: Candidate) -> bool:
        slopes = not _fingerprint(system, law.density)
        own, *others = (_fingerprint(system, each.density, slopes) for each in (law, *named))
        return any(1 in relations(system.calculus, [other, own]) for other in others)

    unnamed = [law for law in laws if not (named and is_named(law))]
    return _distinctly_named(unnamed, [law.name for law in named])


def _distinctly_named(laws: Sequence[Candidate], taken: Collection[str]) -> list[Candidate]:
    names = distinct((law.name for law in laws), taken)
    return [replace(law, name=name) for law, name in zip(laws, names, strict=True)]
