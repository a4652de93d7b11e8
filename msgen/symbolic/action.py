"""An action as one real Lagrangian for dt and one for each dW."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import euler, total_derivative
from msgen.algebra.expressions import collect
from msgen.algebra.jet import Jet
from msgen.algebra.polynomial import poly
from msgen.algebra.zero import all_vanish, is_zero, without_deltas
from msgen.errors import InputError
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.notation import Increment, d, dt
from msgen.symbolic.views import directions_of, noises_among, read_modes, slopes_among
from msgen.symbolic.vocabulary import Vocabulary

_MOST_SUSPECTS = 30


@dataclass(frozen=True)
class Action:
    """Σₚ lagrangians[p] · d(part p). Part 0 is dt, and only its Lagrangian holds time derivatives."""

    lagrangians: tuple[sp.Expr, ...]
    noises: tuple[Increment, ...]
    modes: tuple[tuple[sp.Expr, ...] | None, ...]  # for each noise, without its slopes
    dropped: sp.Expr  # the imaginary part, with its differentials
    forces: tuple[tuple[sp.Expr, ...], ...] = ()  # for each part, the force on each component

    def xreplace(self, rule: dict[sp.Expr, sp.Expr]) -> "Action":
        return replace(self, lagrangians=tuple(lagrangian.xreplace(rule) for lagrangian in self.lagrangians))

    def varies(self, part: int, coordinate: sp.Symbol) -> bool:
        """Tell whether the differential of a part depends on a coordinate, through any
        component of its modes.
        """
        if not part:
            return False
        if self.modes[part - 1] == ():
            return coordinate != Jet(0, 0).t
        views = zip(self.noises, self.modes, strict=True)
        stem = self.noises[part - 1].stem
        return any(coordinate in _symbols_of(modes) for noise, modes in views if noise.stem == stem and modes)


@lru_cache(maxsize=64)
def _symbols_of(modes: tuple[sp.Expr, ...]) -> set[sp.Symbol]:
    return set(sp.Tuple(*modes).free_symbols)


def read_action(expression: sp.Expr, vocabulary: Vocabulary, forces: Sequence[sp.Expr] = ()) -> Action:
    """`forces` has that on each component, in the jet's symbols. They may bring noises of their own."""
    try:
        action = _read(expression, vocabulary, sp.Tuple(*forces).atoms(Increment))
    except InputError as error:
        # A message shows a complex field by its parts, in which users may not recognise their own term.
        terms = () if vocabulary.all_real else sp.Add.make_args(sp.expand_mul(expression))
        for term in terms if len(terms) <= _MOST_SUSPECTS else ():
            try:
                _read(sp.Add(*terms) - term, vocabulary, set())
            except InputError:
                continue
            raise InputError(f"{error} The term at fault is {term}.") from None
        raise
    # An action takes a noise's slope by parts. A force cannot, so there each slope gets a part of its own.
    slopes = slopes_among(sp.Tuple(*forces).atoms(Increment))
    action = replace(
        action,
        lagrangians=(*action.lagrangians, *[sp.S.Zero] * len(slopes)),
        noises=(*action.noises, *slopes),
        modes=(*action.modes, *(read_modes(slope, vocabulary) for slope in slopes)),
    )
    rows = [by_differential(force, (dt, *action.noises), vocabulary, is_force=True) for force in forces]
    return replace(action, forces=tuple(zip(*rows, strict=True)))


def _read(expression: sp.Expr, vocabulary: Vocabulary, further: set[Increment]) -> Action:
    ours = _without_noise_slopes(vocabulary.read(expression), vocabulary)
    jet = vocabulary.jet
    if vocabulary.all_real and expression.has(sp.I):
        for conjugated in sorted(expression.atoms(sp.conjugate), key=str):
            field = conjugated.args[0]
            if isinstance(field, AppliedUndef):
                raise InputError(
                    f"{conjugated} treats {field.name} as complex, but a plain Function is a real field. "
                    f'Make it with fields("{field.name}", complex=True).'
                )
    noises = noises_among(ours.atoms(Increment) | further)
    coefficients = by_differential(ours, (dt, *noises), vocabulary)
    pairs = [real_parts(coefficient) for coefficient in coefficients]
    modes = tuple(read_modes(noise, vocabulary) for noise in noises)
    dropped = sp.Add(*(_as_written(b * n, jet) for (_, b), n in zip(pairs, (dt, *noises), strict=True)))
    action = Action(tuple(real for real, _ in pairs), noises, modes, dropped)
    for part, (_, imaginary) in enumerate(pairs):
        if not _is_total_derivative(imaginary, action, part, jet):
            term = _imaginary_culprit(imaginary, action, part, jet) * (dt, *noises)[part]
            raise InputError(
                f"The action has the imaginary part {vocabulary.write(term)}, which is not a total "
                "derivative. An action must be real, so it cannot describe gain or loss. Give those as "
                "Model(..., forces={psi: I*gamma*psi*dt}), or type the equation itself into "
                "Model.from_equations."
            )
    if vocabulary.all_real and velocities_in(pairs[0][1], jet) and not velocities_in(pairs[0][0], jet):
        raise InputError(
            "The term in d() is imaginary, but the fields are real, so nothing evolves. Make a complex field "
            "with fields(..., complex=True)."
        )
    return action


def _without_noise_slopes(expression: sp.Expr, vocabulary: Vocabulary) -> sp.Expr:
    """Write c ∂ₓdW as −cₓ dW."""
    slopes = [noise for noise in expression.atoms(Increment) if noise.slopes]
    for slope, c in collect(expression, slopes).items() if slopes else ():
        if slope in slopes:
            moved = total_derivative(c, vocabulary.jet, *directions_of(slope, vocabulary))
            expression = (
                expression.xreplace({slope: sp.S.Zero}) + (-1) ** len(slope.slopes) * moved * slope.noise
            )
    return expression


def by_differential(
    expression: sp.Expr, differentials: tuple[sp.Symbol, ...], vocabulary: Vocabulary, is_force: bool = False
) -> list[sp.Expr]:
    """Return the coefficient of each differential, the first of which is dt."""
    terms = collect(expression, expression.atoms(Increment))
    for monomial, coefficient in terms.items():
        if monomial == 1 and is_zero(coefficient):
            continue
        if isinstance(monomial, Increment) and monomial not in differentials:
            raise InputError(f"{monomial} is not a noise of this model. Use the differentials of its action.")
        if monomial not in differentials:
            fault = "has no differential" if monomial == 1 else "is not linear in the differentials"
            term = vocabulary.write(_as_written(coefficient * monomial, vocabulary.jet))
            raise InputError(
                f"The term {term} {fault}. Each term must hold exactly one factor d(field), dt or dW."
            )
        velocities = velocities_in(coefficient, vocabulary.jet)
        if monomial != dt and not is_force and velocities:
            term = sp.Add(*(c * m for m, c in collect(coefficient, velocities).items() if m != 1))
            raise InputError(
                f"The term {vocabulary.write(term * monomial)} multiplies a time derivative by a noise, so "
                "it is not linear in the differentials. Give the field a momentum, as in v*d(u), and use v."
            )
    return [terms.get(differential, sp.S.Zero) for differential in differentials]


def velocities_in(expression: sp.Expr, jet: Jet) -> list[sp.Symbol]:
    return [symbol for symbol, (_, J) in jet.variables(expression).items() if jet.dimension in J]


def _as_written(term: sp.Expr, jet: Jet) -> sp.Expr:
    """Return the term with d(u) where it was read as uₜ dt."""
    increments = {jet.symbol(a, jet.dimension): d(z) / dt for a, z in enumerate(jet.z)}
    return sp.expand_mul(term.xreplace(increments)) if term.has(dt) and term.has(*increments) else term


def _is_total_derivative(lagrangian: sp.Expr, action: Action, part: int, jet: Jet) -> bool:
    """Tell whether every variation vanishes, whatever the profile of a correlated noise."""
    varying = [x for x in jet.x if action.varies(part, x)]
    weighted = poly(sp.Function("sigma", real=True)(*varying) if varying else 1) * poly(lagrangian)
    return all_vanish(without_deltas(euler(weighted, jet, a)) for a in range(jet.size))


def _imaginary_culprit(imaginary: sp.Expr, action: Action, part: int, jet: Jet) -> sp.Expr:
    """Return the imaginary part without those of its terms that are total derivatives, alone or in pairs."""
    terms = sp.Add.make_args(sp.expand_mul(imaginary))
    terms = [term for term in terms if not _is_total_derivative(term, action, part, jet)]
    slopes = {s for s, (_, J) in jet.variables(imaginary).items() if J}
    moving = sp.Add(*(term for term in terms if term.free_symbols & slopes))
    harmless = moving if _is_total_derivative(moving, action, part, jet) else 0
    return sp.factor_terms(sp.Add(*terms) - harmless)
