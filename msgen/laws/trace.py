"""Trace formulas: the rate at which the mean of an integral changes.

Let dz = F dt + Σₖ Gₖ ∘ dWₖ, with k running over all modes of all noises, and write δ_F and δₖ for the
derivatives along F and Gₖ. Itô's formula gives

    d/dt E∫ρ = E∫r,    with    r = δ_F ρ + ½ Σₖ δₖ δₖ ρ.

Only the integral of r matters, so divergences are dropped from it.
"""

from fractions import Fraction
from typing import Any

import sympy as sp

from msgen.algebra.calculus import fields_in, substitute
from msgen.algebra.jet import path_of
from msgen.algebra.modes import filtered_modes, for_each_mode
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.polynomial import ZERO, Monomial, Poly, poly, term, total
from msgen.algebra.waves import as_single_waves
from msgen.algebra.zero import vanishes
from msgen.errors import InputError
from msgen.laws.decide import by_the_equations, rate_of
from msgen.laws.interactions import has_no_integral
from msgen.laws.invented import in_own_fields, invented_fields
from msgen.laws.inverses import invert_fields, invert_increments
from msgen.laws.leaks import leaks, with_sources
from msgen.laws.paths import by_modes, with_paths
from msgen.laws.results import Laws
from msgen.laws.shortening import in_lowest_terms, plainest
from msgen.laws.system import JUMP_WEIGHT, System
from msgen.laws.translator import Translator
from msgen.symbolic.arguments import as_expression
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.grid_sums import covariance
from msgen.symbolic.integrals import as_density, as_typed, is_total, total_of
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import from_user, with_constants
from msgen.symbolic.views import rate_and_slopes

_WORK = 30_000_000
_LARGEST_DENOMINATOR = 10**15  # a sum over many modes has hundreds of digits, and is given as a float


def mean_rate(form: Structure, density: Any) -> sp.Expr:
    """Return r with d/dt E∫density = E∫r, in the user's symbols. `form` is the model's evolution form."""
    given = as_expression(density, "The density")
    density = as_density(given, form.coords)
    form = with_constants(form, density)
    if form.inconsistencies:
        raise InputError(f"The equations have no solutions, and so no mean rate. {form.inconsistencies[0]}")
    real, imaginary = real_parts(from_user(form, in_own_fields(form, density)))
    system = System(form)
    user = Translator(system)

    def written() -> sp.Expr:
        rate = _drift(system, poly(real)) + _drift(system, poly(imaginary)) * poly(sp.I)
        shown = user.write(in_lowest_terms(system, _with_plain_symbols(rate)))
        return (total_of if is_total(given, form.coords) else as_typed)(shown, form.coords)

    rate = system.within(_WORK, written)
    if rate is None:
        raise InputError(
            f"The mean rate of {density} grew too large to work out. Ask for each term by itself."
        )
    long_fractions = (number for number in rate.atoms(sp.Rational) if number.q > _LARGEST_DENOMINATOR)
    return rate.xreplace({number: sp.Float(number, 17) for number in long_fractions})


def broken_by_noise(form: Structure, laws: Laws) -> dict[str, sp.Expr | str]:
    """Return the mean rate of each law that a noise breaks, by name, or the reason why it has none."""
    differentials = {noise.differential for noise in form.noises}
    rates: dict[str, sp.Expr | str] = {}
    for name, law in laws.destroyed.items():
        if law.status == "refuted" and law.obstruction.free_symbols & differentials:
            try:
                rates[name] = mean_rate(form, law.density)
            except InputError as error:
                rates[name] = str(error)
    return rates


def _with_plain_symbols(rate: Poly) -> Poly:
    """Return the rate with α/(αk² + 1) for a symbol 1/(k² + 1/α), which has no value at α = 0."""

    def plain(symbol: sp.Expr, argument: sp.Expr) -> sp.Expr:
        if not symbol.is_rational_function(*WAVENUMBERS) or symbol.free_symbols <= set(WAVENUMBERS):
            return Multiplier(symbol, argument)
        constant, core = sp.factor(sp.cancel(symbol)).as_independent(*WAVENUMBERS, as_Add=False)
        return constant * Multiplier(core, argument)

    return rate if rate.is_local() else poly(rate.expr().replace(Multiplier, plain))


def _drift(system: System, density: Poly) -> Poly:
    """Return δ_F ρ + ½ Σₖ δₖ δₖ ρ for a real density."""
    density = system.simplify(by_modes(system, with_paths(system, density)))
    rate = _change(system, density, 0)
    for part in system.parts[1:]:
        rate += _second_changes(system, density, part) * Fraction(1, 2)
    rate = as_single_waves(rate.subs({JUMP_WEIGHT: ZERO}))
    return _without_divergences(system, rate, density)


def _second_changes(system: System, density: Poly, part: int) -> Poly:
    """Return Σₖ δₖ δₖ ρ over the modes of one noise."""
    noise = system.structure.noises[part - 1]
    names_modes = any(path_of(s) for s in density.symbols())
    if noise.modes and (names_modes or not system.solutions.consistent):
        return total(_second_change(single, density, part) for single in system.modes(part))
    share = _second_change(system, density, part)
    if noise.white and share and not has_no_integral(system.calculus, share):
        on_grid = _over_points(system, share, part)
        if on_grid is not None:
            return on_grid
        raise InputError(
            f"{noise.differential} is white in space, so its share of the mean rate is a sum over all the "
            "waves that a grid holds, and depends on the grid. Give the noise the modes that you mean, as in "
            f'wiener("{noise.name}", modes=[sin(x), cos(x)]).'
        )
    return share if noise.modes is None else _over_modes(system, share, part)


def _over_points(system: System, share: Poly, part: int) -> Poly | None:
    """Return the sum over the modes of white noise, if it is filtered or holds only the model's own δ(0)."""
    structure = system.structure
    filters = {}
    for view, function in system.unknown_profiles(part).items():
        filters[function] = structure.noises[view - 1].differential.filter
    known = {parameter.user for parameter in structure.parameters}

    def with_profile(monomial: Monomial) -> Monomial:
        return frozenset(item for item in monomial if item[0].has(*filters))

    sums = []
    for factors, cofactor in share.collected(with_profile).items():
        views = [rate_and_slopes(base, structure.jet) for base, power in factors for _ in range(int(power))]
        if len(views) != 2 or not all(function in filters for function, _ in views):
            return None
        symbols = []
        for function, slopes in views:
            derivative = sp.Mul(*(sp.I * WAVENUMBERS[i] for i in slopes))
            symbols.append(derivative if filters[function] is None else derivative * filters[function])
        total_sum = covariance(*symbols)
        if total_sum not in known and all(filters[function] is None for function, _ in views):
            return None
        if not total_sum.summand.has(sp.I):  # otherwise it is odd, and the waves k and −k cancel
            sums.append(cofactor * poly(total_sum.ours))
    return total(sums)


def _second_change(system: System, density: Poly, part: int) -> Poly:
    return _change(system, _change(system, density, part), part)


def _change(system: System, density: Poly, part: int) -> Poly:
    """Return the derivative of a density along one part of the equations, up to a divergence."""
    outcome = by_the_equations(system, density, part, refute=False)
    if outcome.status == "proved" and not outcome.source and not outcome.leaks():
        return ZERO
    rate = system.eliminate(with_sources(system, rate_of(system, density, part)))
    if system.calculus.increments_in(rate) and not system.calculus.increments_in(outcome.rate):
        rate = system.eliminate(outcome.rate)  # an integration by parts has made the inverse needless
    return _without_divergences(system, _in_the_fields(system, rate, part), density)


def _in_the_fields(system: System, rate: Poly, part: int) -> Poly:
    """Return the rate with a formula for each increment, and for each field that the user does not know."""
    calculus = system.calculus
    if not system.solutions.consistent:
        raise InputError("The constraints contradict the equations, so there is no mean rate. See verify().")
    unnamed = invented_fields(system.structure)

    def unknowns(p: Poly) -> set[int]:
        return calculus.increments_in(p) | (fields_in(p) & unnamed)

    if unknowns(rate):
        reduced = system.solutions.rules.reduce(rate)
        rate = rate if unknowns(reduced) else reduced
    increments = invert_increments(system, rate, part)
    if increments is not None:
        rate = system.simplify(substitute(rate, calculus.jet, increments.values))
    fields = invert_fields(system, rate) if unknowns(rate) else None
    if fields is not None:
        rate = substitute(rate, calculus.jet, {a: v for a, v in fields.values.items() if a in unnamed})
    if unknowns(rate):
        raise InputError(
            f"The mean rate needs the change of {system.names(unknowns(rate))}, which the equations give "
            "only through an operator whose coefficients vary, so it has no formula. Ask about a density in "
            "what stands under d()."
        )
    return rate


def _without_divergences(system: System, rate: Poly, density: Poly) -> Poly:
    """Return the plainest rate with the same integral. A divergence stays if a potential's jump feeds it."""
    if vanishes(rate):
        return ZERO
    plain = plainest(system, rate, density)
    return rate if leaks(system, rate - plain) else plain


def _over_modes(system: System, share: Poly, part: int) -> Poly:
    """Return the sum over the modes of an expression in the profile σ that stands for any of them."""
    modes = {}
    for view, function in system.unknown_profiles(part).items():
        noise = system.structure.noises[view - 1]
        modes[function] = filtered_modes(noise.modes or (), noise.filter)

    def with_profile(monomial: Monomial) -> Monomial:
        return frozenset(item for item in monomial if item[0].has(*modes))

    sums = []
    for factors, cofactor in share.collected(with_profile).items():
        products = for_each_mode(term(factors).expr(), modes)
        sums.append(cofactor * as_single_waves(total(map(poly, products))))
    return total(sums)
