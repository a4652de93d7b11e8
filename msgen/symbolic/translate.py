"""Expressions carried between the user's symbols and those of a Structure."""

from dataclasses import replace
from typing import Any

import sympy as sp

from msgen.algebra.calculus import total_derivative
from msgen.algebra.chain import partial
from msgen.algebra.jet import parameter_symbol
from msgen.errors import InputError
from msgen.symbolic import additions
from msgen.symbolic.action import velocities_in
from msgen.symbolic.arguments import as_expression, with_volume
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.grid_sums import GridSum
from msgen.symbolic.integrals import USER_VOLUME, as_density
from msgen.symbolic.notation import Increment, d, dt, dW
from msgen.symbolic.structure import Parameter, Part, Structure
from msgen.symbolic.vocabulary import Vocabulary


def to_user(structure: Structure, expression: Any) -> Any:
    """Return an expression or a matrix in the user's symbols. Symbols that are not the Structure's stay."""
    return vocabulary_of(structure).write(expression)


def from_user(structure: Structure, expression: Any) -> sp.Expr:
    """Return a function of the fields and their space derivatives, in jet symbols.

    A complex field becomes p + I q.

    The time derivative of a second-order field is replaced by the velocity that the lift gave it.
    """
    expression = as_expression(expression, "It")
    jet = structure.jet
    ours = vocabulary_of(structure).read(expression)
    if ours.has(Increment):
        raise InputError(f"{expression} holds a differential. Write it without d(), dt and dW.")
    known = dict(structure.velocities)
    for symbol in velocities_in(ours, jet):
        a, (*space, _) = jet.variables(symbol)[symbol]
        if a not in known or jet.dimension in space:
            raise InputError(
                f"{to_user(structure, symbol)} has no value at an instant, since the equations give only its "
                "differential. Write the expression with the fields and their space derivatives."
            )
        ours = ours.xreplace({symbol: total_derivative(known[a], jet, *space)})
    return ours


def real_form(structure: Structure, expression: Any) -> sp.Expr:
    """Do as `from_user` does, for an expression that must be real."""
    real, imaginary = real_parts(from_user(structure, expression))
    if imaginary != 0:
        raise InputError(
            f"{expression} is not real: its imaginary part is {to_user(structure, imaginary)}. "
            "Take its re, im or Abs."
        )
    return real


def density_form(structure: Structure, expression: Any) -> sp.Expr:
    """Do as `real_form` does, for a density. One that is the same at all points, as a(t)² is, counts once."""
    return real_form(structure, as_density(as_expression(expression, "It"), structure.coords))


def with_constants(structure: Structure, *expressions: sp.Expr) -> Structure:
    """Return the structure with a parameter for each new symbol in a question, such as the rate
    of a damping term.

    A symbol that bears the name of something else is likely meant for that, and is left to be refused.
    """
    taken = {
        *"xyzt",
        *structure.names,
        *(field.name for field in structure.fields),
        *(parameter.name for parameter in structure.parameters),
        *(name for noise in structure.noises for name in (noise.name, noise.label)),
        *(s.name for s in (structure.time, *structure.coords, dW, *differentials(structure))),
    }
    if structure.coords and USER_VOLUME in sp.Tuple(*expressions).free_symbols:
        structure = replace(structure, parameters=with_volume(structure.parameters))
    known = {parameter.user for parameter in structure.parameters}
    symbols = sorted(sp.Tuple(*expressions).free_symbols - known, key=sp.default_sort_key)
    plain = (
        s
        for s in symbols
        if not isinstance(s, Increment | GridSum) and not vocabulary_of(structure).path(s.name)
    )
    new = {s.name: s for s in plain if s.name not in taken}
    constants = (
        Parameter(name, parameter_symbol(index), symbol, sp.S.One)
        for index, (name, symbol) in enumerate(new.items(), len(known))
    )
    return replace(structure, parameters=(*structure.parameters, *constants))


def differentials(structure: Structure) -> tuple[sp.Symbol, ...]:
    return (dt, *(noise.differential for noise in structure.noises))


def shown_modes(structure: Structure, noise: int, count: int | None = None) -> list[sp.Basic]:
    """Return the first modes of an independent noise in the user's symbols. A vector is a Tuple."""
    views = {view.differential: view for view in structure.noises}
    first = structure.noises[noise]
    components = [(views[component].modes or ())[:count] for component in first.differential.components]
    modes = [sp.Tuple(*entries) for entries in zip(*components, strict=True)]
    return [to_user(structure, mode if first.is_vector else mode[0]) for mode in modes]


def first_order_action(structure: Structure) -> sp.Expr:
    """Return L⁰·dz + Σ (Lⁱ·z_{,i} − H) d(part), in the user's symbols."""
    jet = structure.jet
    action = structure.L0.dot([d(z) for z in jet.z])
    for part, differential in zip(structure.parts, differentials(structure), strict=True):
        action += (sum(L.dot(jet.slopes(i)) for i, L in enumerate(part.L)) - part.H) * differential
    return to_user(structure, action)


def equations(structure: Structure) -> list[sp.Eq]:
    """Return M dz + Σ Kⁱ z_{,i} d(part) = Σ force d(part), row by row, in the user's symbols."""
    jet = structure.jet
    left = structure.M * sp.Matrix([d(z) for z in jet.z])
    right = sp.zeros(jet.size, 1)
    for part, differential in zip(structure.parts, differentials(structure), strict=True):
        for i, K in enumerate(part.K):
            left += K * sp.Matrix(jet.slopes(i)) * differential
        right += part.force * differential
    left = to_user(structure, left)
    right = to_user(structure, right)
    for noise in structure.noises:
        for J, column in noise.part.fluxes:
            axes = [structure.coords[i] for i in J]
            fluxes = to_user(structure, column) * noise.differential
            right += sp.Matrix([flux if flux == 0 else sp.Derivative(flux, *axes) for flux in fluxes])
        for x, L in zip(structure.coords, noise.part.L, strict=True):
            if noise.differential.varies(x):
                right += to_user(structure, L) * sp.Derivative(noise.differential, x)
    return [sp.Eq(a, b, evaluate=False) for a, b in zip(left, right, strict=True)]


def constraints(structure: Structure) -> list[sp.Eq]:
    return [sp.Eq(to_user(structure, c), 0, evaluate=False) for c in structure.constraints if c != 0]


def gradient(structure: Structure, part: Part) -> sp.ImmutableMatrix:
    """Return ∇H of a part, in the user's symbols."""
    return to_user(structure, sp.ImmutableMatrix(additions.gradient(part.H, structure.jet)))


def hessian(structure: Structure, part: Part) -> sp.ImmutableMatrix:
    z = structure.jet.z
    return to_user(structure, sp.ImmutableMatrix([[partial(partial(part.H, a), b) for b in z] for a in z]))


def vocabulary_of(structure: Structure) -> Vocabulary:
    return Vocabulary(
        structure.time, structure.coords, structure.fields, structure.parameters, structure.noises
    )
