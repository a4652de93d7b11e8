"""The stochastic Noether theorem (section 2.2 of the paper): the law of δz = Q, or the term that breaks it.

The action changes by Q·(M dz + F dt + F̃ ∘ dW). If MᵀQ = −E(ρ), that is −dρ + (∂ₜρ + Q·F) dt + Q·F̃ ∘ dW up
to a divergence. So Q is a symmetry when those coefficients are divergences, and ρ = L⁰·Q − B⁰ is conserved.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from msgen.algebra.calculus import fields_in, places, variable, vary
from msgen.algebra.polynomial import ZERO, Poly, dot, poly, total
from msgen.algebra.zero import vanishes
from msgen.errors import InputError
from msgen.laws.decide import by_noether, compensated, decide, for_each_mode
from msgen.laws.density import judge, law_of, within_budget
from msgen.laws.invented import own_density, with_potentials_changed
from msgen.laws.outcome import Outcome
from msgen.laws.paths import by_modes, with_paths
from msgen.laws.results import Law
from msgen.laws.symmetry import Vector, density_of, energy, gradient, mismatch, potential, twist
from msgen.laws.system import System
from msgen.laws.translator import Translator
from msgen.symbolic.arguments import as_expression
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.notation import Increment, d
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import with_constants


def noether(form: Structure, generator: Any) -> Law:
    """Return the law of a symmetry of the model with this evolution form."""
    if not isinstance(generator, Mapping) or not generator:
        raise InputError(
            f"The generator must map fields to their changes, as in {{u: u.diff(x)}}, but got {generator!r}."
        )
    changes = {key: as_expression(change, f"The change of {key}") for key, change in generator.items()}
    user = Translator(System(with_constants(form.multisymplectic or form, *changes.values())))
    written = _read(user, changes)
    if form.multisymplectic is None:
        return within_budget(user.system, lambda: _decide(user, written))
    equations = System(with_constants(form, *changes.values()))
    return within_budget(equations, lambda: _decide_in_own_fields(user, written, equations))


def _read(user: Translator, changes: Mapping[Any, sp.Expr]) -> dict[int, sp.Expr]:
    """Return the change of each real component that is given, in jet symbols with time derivatives."""
    structure = user.structure
    written: dict[int, sp.Expr] = {}
    for key, change in changes.items():
        if isinstance(key, sp.conjugate):
            key = key.args[0]
            change = sp.conjugate(change, evaluate=False)
        components = user.vocabulary.components(key)
        ours = user.vocabulary.read(change)
        if ours.has(Increment):
            raise InputError(f"The change of {key} holds a differential. Write it without d(), dt and dW.")
        parts = real_parts(ours)
        if len(components) == 1 and parts[1] != 0:
            raise InputError(f"{key} is real, but its change {change} is not. Give a real change.")
        for a, part in zip(components, parts, strict=False):
            if not vanishes(poly(written.setdefault(a, part) - part)):
                raise InputError(f"The generator gives {structure.z[a]} two different changes. Give one.")
    return written


def _time_shift(user: Translator, written: Mapping[int, sp.Expr]) -> Poly | None:
    """Return c times the energy if Q = c zₜ. That is its density even where zₜ has no local formula."""
    system = user.system
    own = {a for field in user.structure.fields if not field.lifted for a in field.components}
    rates = [poly(change / user.jet.symbol(a, user.jet.dimension)) for a, change in written.items()]
    is_uniform = system.calculus.is_constant(rates[0]) and not any(rate - rates[0] for rate in rates)
    moves_all = own & set(user.structure.evolving) <= written.keys()
    return rates[0] * energy(system) if is_uniform and moves_all and system.autonomous else None


def _characteristic(user: Translator, written: Mapping[int, sp.Expr]) -> dict[int, Poly]:
    """Return minus the user's changes, so that E(ρ) = MᵀQ, with the drift η for each time derivative."""
    drifts = {a: user.with_increments(user.with_velocities(change)) for a, change in written.items()}
    return {a: -with_paths(user.system, change) for a, change in drifts.items()}


def _decide(user: Translator, written: Mapping[int, sp.Expr]) -> Law:
    """Return the verdict for an action in the user's fields, which is also the model's evolution form."""
    system = user.system
    given = _characteristic(user, written)
    Q, induced = _completed(user, given)
    moves_time = any(system.calculus.increments_in(q) for q in given.values())
    density = None if moves_time else density_of(system, Q)
    strict = None if density is None else _off_shell(system, density, Q)
    if strict:
        return strict

    # With auxiliary fields that merely follow the others, the symmetry need only hold on the constraints.
    if moves_time or induced or system.structure.forced:
        if density is None:
            density = _density_on_constraints(user, given, Q)
        if density is None:
            density = _time_shift(user, written)
        if density is not None:
            return _on_solutions(system, density)
    return _no_density(user, Q, on_constraints=moves_time or induced) if strict is None else strict


def _decide_in_own_fields(user: Translator, written: Mapping[int, sp.Expr], equations: System) -> Law:
    """Find the density in an action with invented fields, and decide it by the equations as typed."""
    completed = with_potentials_changed(user.system, written)
    for density in () if completed is None else _densities(user, completed):
        own = None if density is None else own_density(user.system, density)
        if own is not None:
            return _on_solutions(equations, poly(Translator(equations).with_velocities(own.expr())))
    reason = (
        "These equations have an action only with further fields, and the change gives no density without "
        "those. If you have a density in mind, give it to `conserves`."
    )
    return Law(equations.structure, "undecided", None, reason)


def _densities(user: Translator, written: Mapping[int, sp.Expr]) -> Iterator[Poly | None]:
    """Yield what each way of finding the density of a change gives, the cheapest first."""
    yield _time_shift(user, written)
    given = _characteristic(user, written)
    Q, _ = _completed(user, given)
    if not any(user.system.calculus.increments_in(q) for q in given.values()):
        yield density_of(user.system, Q)
    yield _density_on_constraints(user, given, Q)


def _on_solutions(system: System, density: Poly) -> Law:
    return _up_to_sources(system, density, [decide(system, density, part) for part in system.parts])


def _off_shell(system: System, density: Poly, Q: Vector) -> Law:
    """Return the verdict of Noether's identity, which uses no constraint."""

    def attempts(part: int) -> list[Outcome]:
        return for_each_mode(system, part, lambda single: by_noether(single, density, part, Q))

    return _up_to_sources(system, density, [attempts(part) for part in system.parts], on_constraints=False)


def _up_to_sources(
    system: System, density: Poly, outcomes: list[list[Outcome]], on_constraints: bool = True
) -> Law:
    """Return the verdict. A change of the action that holds no field adds its integral to the density."""
    law = judge(system, density, outcomes, on_constraints)
    if law:
        return law
    if by_modes(system, density) - density:
        return law_of(system, density)
    failures = [attempts[-1] for attempts in outcomes if attempts[-1].status != "proved"]
    if any(failure.source is None for failure in failures):
        return law
    whole = compensated(system, density)
    mended = None if whole is None else law_of(system, whole)
    if mended:
        return mended
    reason = "The action changes by a term without fields, whose integral is no function of t and the paths."
    return replace(law, status="undecided", reason=reason, destroyed_by=())


def _completed(user: Translator, given: dict[int, Poly]) -> tuple[Vector, bool]:
    """Return Q for every field, and whether each auxiliary field changes only as its constraint makes it.

    A field that is left out changes as its definition says, if it has one, and otherwise not at all.
    """
    system = user.system
    calculus = system.calculus

    def settled(p: Poly) -> Poly:
        if not calculus.increments_in(p):
            return p
        return system.simplify(system.solutions.rules.reduce_increments(p))

    Q = [settled(given.get(a, ZERO)) for a in range(system.size)]

    def change(formula: Poly) -> Poly:
        rates = [*Q, *(calculus.d(q, 0) for q in Q)] if calculus.increments_in(formula) else Q
        return settled(vary(formula, calculus.jet, dict(enumerate(rates))))

    for a, definition in user.definitions.items():
        if a not in given:
            Q[a] = system.simplify(change(user.with_increments(definition)))
    induced = True
    for a in (a for a in system.structure.auxiliary if not any(system.M[a])):
        formula = system.simplify(variable(a))
        has_formula = a not in fields_in(formula)
        if a not in given:
            Q[a] = change(formula) if has_formula else ZERO
        elif not (has_formula and system.solutions.rules.implies(Q[a] - change(formula))):
            induced = False
    return Q, induced


def _pulled_back(system: System, G: Vector) -> Vector:
    """Return the 1-form G·δz on the constraints, in the fields that they leave free, up to a divergence."""
    calculus = system.calculus
    rules = system.solutions.rules
    form = total(
        rules.reduce(g, implicit=False) * calculus.d(rules.reduce(z, implicit=False), 1)
        for g, z in zip(G, calculus.block(0), strict=True)
        if not rules.implies(g)
    )
    first = calculus.increment(1, 0)  # the increments of part 1 stand for δz
    variations = calculus.euler(form, range(first, first + system.size))
    return [variations.get(first + a, ZERO) for a in range(system.size)]


def _density_on_constraints(user: Translator, given: dict[int, Poly], Q: Vector) -> Poly | None:
    """Return ρ with E(ρ) = MᵀQ on the constraints, or None.

    The part c(t, x)·zₜ of Q has the density c·(Lⁱ·z_{,i} − H), and the rest is integrated.
    """
    system = user.system
    calculus = system.calculus
    speed = _speed_in_time(system, given)
    start = speed * system.lagrangian(0)
    rest = Q
    if speed:
        drift = [speed * system.solutions.rules.reduce_increments(eta) for eta in calculus.block(1)]
        rest = [system.simplify(q - e) if L else ZERO for q, e, L in zip(Q, drift, system.L0, strict=True)]
    for guess in (start - dot(system.L0, rest), start):
        remainder = potential(system, _pulled_back(system, mismatch(system, guess, gradient(system, Q))))
        if remainder is not None and not calculus.increments_in(guess + remainder):
            return guess + remainder
    return None


def _speed_in_time(system: System, given: dict[int, Poly]) -> Poly:
    """Return c if the change of an evolving field holds c(t, x) times its own drift, and otherwise zero."""
    drifts = system.calculus.block(1)
    speeds = (given[a].diff(drifts[a].expr()) for a in system.structure.evolving if a in given)
    return next((speed for speed in speeds if speed and not places(speed)), ZERO)


def _no_density(user: Translator, Q: Vector, on_constraints: bool) -> Law:
    """Return the verdict on a change that gave no density. It is refuted if MᵀQ is no Euler derivative."""
    system = user.system
    G = gradient(system, Q)
    tied = set()
    if on_constraints:
        G = _pulled_back(system, G)
        tied = fields_in(*system.solutions.rules.remaining()) & set(system.structure.auxiliary)
    term = sp.Add(*(user.write(-g, natural=False) * d(z) for g, z in zip(G, user.structure.z, strict=True)))
    held = fields_in(*G)
    is_free = not held & tied and all(a < system.size for a in held)
    if is_free and any(vanishes(entry) is False for entry in twist(system, G)):
        return Law(user.structure, "refuted", None, "The term in d() changes by no total differential.", term)
    return Law(user.structure, "undecided", None, "No density was found, and none was ruled out.", term)
