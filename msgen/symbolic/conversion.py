"""Expressions and states carried between the two forms of a model, where those are not the same.

Both forms begin with the user's own components, in the same order. The rest differ: the evolution form goes
on with velocities and abbreviations, and the multisymplectic form with hidden fields and those of the lift.
"""

from functools import lru_cache

import sympy as sp

from msgen.algebra.calculus import places, substitute, total_derivative
from msgen.algebra.chain import partial
from msgen.algebra.expressions import tidy
from msgen.algebra.jet import SPARE_FIELD, symbol
from msgen.algebra.linear import echelon
from msgen.algebra.operators import WAVENUMBERS, Multiplier, nodes
from msgen.errors import InputError
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import from_user, vocabulary_of

# A linear expression in the components of the evolution form, as the Fourier symbol that acts on each.
Linear = list[sp.Expr]


def transferred(expression: sp.Expr, source: Structure, target: Structure) -> sp.Expr:
    """Return an expression on the jet of one form as one on the jet of the other.

    What the target has no counterpart of, such as a hidden field or an increment, becomes a spare field.
    """
    if source is target:
        return expression
    held = {a for a, _ in places(expression).values()}
    return substitute(expression, source.jet, {a: _counterpart(a, source, target) for a in held})


def _counterpart(a: int, source: Structure, target: Structure) -> sp.Expr:
    field = next((field for field in source.fields if a in field.components), None)
    if field is not None and not field.lifted:
        return symbol(a)
    if field is not None and field.definition is not None:
        try:
            return from_user(target, field.definition)
        except InputError:  # the definition holds a hidden field
            pass
    return symbol(SPARE_FIELD + a)


@lru_cache(maxsize=32)
def to_action_state(form: Structure) -> sp.ImmutableMatrix | None:
    """Return the matrix T(k) with μ = T z for each Fourier mode, or None if there is none.

    z has the evolving components of an evolution form, and μ is what evolves in its multisymplectic form. A
    potential is u/(ik), and a partner has a row of zeros.
    """
    action = _multisymplectic(form)
    components = _action_components(form)
    if any(components[a] is None for a in range(action.jet.size) if any(action.M[:, a])):
        return None
    evolving = list(action.evolving)
    mixing = action.M[evolving, evolving].inv() * action.M[evolving, :]
    rows = mixing * sp.Matrix([row or [0] * form.jet.size for row in components])
    return _combinations(form, rows.tolist(), [_unit(form, a) for a in form.evolving])


@lru_cache(maxsize=32)
def from_action_state(form: Structure) -> sp.ImmutableMatrix | None:
    """Return the matrix S(k) with z = S y for each Fourier mode, or None if there is none.

    z has the evolving components of an evolution form, and y all components of its multisymplectic form.
    """
    sources = [row or [sp.S.Zero] * form.jet.size for row in _action_components(form)]
    return _combinations(form, [_unit(form, a) for a in form.evolving], sources)


def two_form(structure: Structure) -> sp.Matrix:
    """Return Ω(k), with which two solutions U and V of the evolving components have the 2-form Σₖ Ū·ΩV.

    It is M itself unless the structure is an evolution form of its own. An equation that no action gives has
    a row of zeros.
    """
    evolving = list(structure.evolving)
    if structure.multisymplectic is None:
        return structure.M[evolving, evolving]
    T = to_action_state(structure)
    if T is None:
        return sp.zeros(len(evolving))
    paired = list(structure.multisymplectic.evolving)
    adjoint = T.T.xreplace({sp.I: -sp.I})
    return (adjoint * structure.multisymplectic.M[paired, paired] * T).applyfunc(tidy)


def _multisymplectic(form: Structure) -> Structure:
    assert form.multisymplectic is not None, "only an evolution form of its own needs converting"
    return form.multisymplectic


def _unit(form: Structure, a: int) -> Linear:
    return [sp.Integer(a == b) for b in range(form.jet.size)]


def _action_components(form: Structure) -> list[Linear | None]:
    """Return each component of the multisymplectic form in those of the evolution form, if it is linear."""
    action = _multisymplectic(form)
    values = {a: symbol(a) for field in action.fields if not field.lifted for a in field.components}
    values |= {a: sp.S.Zero for field in action.fields if field.hidden for a in field.components}
    for potential, slope, i in action.potentials:
        values[potential] = Multiplier(1 / (sp.I * WAVENUMBERS[i]), symbol(slope))
    rows: list[Linear | None] = []
    for field in action.fields:
        if field.definition is None:
            rows += [_linear(form, values[a]) for a in field.components]
        else:
            definition = vocabulary_of(action).read(field.definition)
            rows.append(_linear(form, substitute(definition, action.jet, values)))
    return rows


def _linear(form: Structure, expression: sp.Expr) -> Linear | None:
    """Return the symbols of a linear expression, in which a time derivative is a velocity, or else None."""
    jet = form.jet
    velocities = dict(form.velocities)
    row = sp.zeros(1, jet.size)
    rest = expression
    for variable in [*nodes(expression), *places(expression)]:
        coefficient = partial(rest, variable)
        if coefficient == 0:
            continue
        if isinstance(variable, Multiplier):
            coefficient *= variable.symbol
            inner = _linear(form, variable.argument)
        else:
            a, J = places(variable)[variable]
            if jet.dimension not in J:
                coefficient *= sp.Mul(*(sp.I * WAVENUMBERS[i] for i in J))
                inner = _unit(form, a) if a < jet.size else None
            elif a in velocities and J.count(jet.dimension) == 1:
                inner = _linear(form, total_derivative(velocities[a], jet, *J[:-1]))
            else:
                inner = None
        if inner is None or places(coefficient):
            return None
        row += coefficient * sp.Matrix([inner])
        rest = rest.xreplace({variable: sp.S.Zero})
    return list(row) if rest == 0 else None


def _combinations(form: Structure, targets: list[Linear], sources: list[Linear]) -> sp.ImmutableMatrix | None:
    """Return the weights that make each target from the sources, given the form's linear constraints.

    The earliest sources that will do are used. None says that some target is no such combination, or that a
    weight varies in space.
    """
    rows = (_linear(form, constraint) for constraint in form.constraints)
    constraints = [row for row in rows if row is not None]
    spanning = [*constraints, *sources]
    reduced, pivots = echelon(sp.Matrix([*spanning, *targets]).T)
    if any(pivot >= len(spanning) for pivot in pivots):
        return None
    weights = sp.zeros(len(targets), len(spanning))
    for index, pivot in enumerate(pivots):
        weights[:, pivot] = reduced[index, len(spanning) :].T
    weights = weights[:, len(constraints) :]
    return None if weights.has(*form.jet.x, form.jet.t) else weights.as_immutable()
