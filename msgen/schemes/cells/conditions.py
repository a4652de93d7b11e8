"""A boundary condition on fields and their derivatives, rewritten in the values at the ends of cells."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp

from msgen.algebra.calculus import total_derivative
from msgen.algebra.expressions import collect, tidy
from msgen.algebra.linear import echelon
from msgen.errors import InputError
from msgen.schemes.cells.nodal import Nodal, nodal_values
from msgen.symbolic.constraints import space_terms
from msgen.symbolic.naming import shown_name, shown_names
from msgen.symbolic.structure import Structure

Place = tuple[int, int]  # the component of a nodal value, and how many times it is differentiated in time


class Rewritten(NamedTuple):
    """The identity  factor · expression = Σ terms[a, n] dⁿyₐ/dtⁿ,  in which the yₐ are the nodal values.

    The coefficients are functions of x, t and the parameters. They have no denominators, so they have values
    on an axis too. Without terms, the expression vanishes on every solution.
    """

    factor: sp.Expr
    terms: dict[Place, sp.Expr]


@lru_cache(maxsize=128)
def in_nodal_values(
    structure: Structure, expression: sp.Expr, zeros: frozenset[sp.Symbol]
) -> Rewritten | None:
    """Rewrite an expression in the nodal values by the constraints, or return None if that cannot be done.

    The parameters in `zeros` vanish.
    """
    nodal = nodal_values(structure)
    values = {(a, 0): value for a, value in zip(nodal.components, nodal.values, strict=True)}
    return _rewritten(structure, expression, structure.constraints, values, zeros)


@lru_cache(maxsize=128)
def in_nodal_rates(
    structure: Structure, expression: sp.Expr, zeros: frozenset[sp.Symbol]
) -> Rewritten | None:
    """Do the same with the rates of the nodal values too, and with each equation that has no noise.

    So the velocity of a string is the rate of its displacement, and uₓ is the rate of v where vₜ = uₓ.
    """
    jet = structure.jet
    nodal = nodal_values(structure)
    time = jet.dimension
    values = {(a, 0): value for a, value in zip(nodal.components, nodal.values, strict=True)}
    for a, value in zip(nodal.components, nodal.values, strict=True):
        if not value.has(*nodal.rates):
            values[a, 1] = total_derivative(value, jet, time)

    equations = structure.M * sp.Matrix(jet.slopes(time)) + space_terms(structure.drift, jet)
    noises = [space_terms(noise.part, jet) for noise in structure.noises]
    quiet = [equation for a, equation in enumerate(equations) if all(noise[a] == 0 for noise in noises)]
    constraint_rates = [total_derivative(constraint, jet, time) for constraint in structure.constraints]
    return _rewritten(
        structure, expression, [*structure.constraints, *constraint_rates, *quiet], values, zeros
    )


def _rewritten(
    structure: Structure,
    expression: sp.Expr,
    relations: Sequence[sp.Expr],
    values: Mapping[Place, sp.Expr],
    zeros: frozenset[sp.Symbol],
) -> Rewritten | None:
    """Express an expression in the earliest `values` that will do, given that the relations vanish."""
    jet = structure.jet
    order = max(directions.count(0) for _, directions in jet.variables(expression).values())
    vanishing = [total_derivative(r, jet, *[0] * n) for r in relations for n in range(max(order, 1))]
    columns = sp.Tuple(*vanishing, *values.values(), expression).xreplace(dict.fromkeys(zeros, sp.S.Zero))
    variables = [*jet.variables(columns), *nodal_values(structure).rates]
    by_monomial = [collect(column, variables) for column in columns]
    monomials = dict.fromkeys(monomial for column in by_monomial for monomial in column)
    reduced, pivots = echelon(sp.Matrix([[column.get(m, 0) for column in by_monomial] for m in monomials]))
    if len(columns) - 1 in pivots:
        return None
    places = list(values)
    weights = {
        places[pivot - len(vanishing)]: sp.together(reduced[row, -1])
        for row, pivot in enumerate(pivots)
        if pivot >= len(vanishing) and reduced[row, -1] != 0
    }
    factor = sp.Mul(*{sp.denom(weight) for weight in weights.values()})
    return Rewritten(factor, {place: tidy(factor * weight) for place, weight in weights.items()})


def settable_fields(structure: Structure, nodal: Nodal, parameters: Mapping[sp.Symbol, Any]) -> str:
    """Return, for a message, the fields that can take a value at an end."""
    return shown_names(structure, nodal.plain(parameters)) or "none"


def check_targets(
    structure: Structure, nodal: Nodal, parameters: Mapping[sp.Symbol, Any], targets: list[Any]
) -> None:
    """Refuse a condition on a component that is no nodal value, and too many conditions or too few."""
    usable = nodal.plain(parameters)
    choices = settable_fields(structure, nodal, parameters)
    for target in targets:
        if not isinstance(target, tuple) and target not in usable:
            raise InputError(
                f"{shown_name(structure, target) or 'A field'} cannot take a Dirichlet value: the equations "
                "do not differentiate it in x, or only in a combination with other fields. The fields that "
                f"can: {choices}."
            )
    if len(targets) == len(nodal.components):
        return
    gauges = sum(a in targets for a, _, _ in structure.potentials)
    needed = len(nodal.components) - gauges
    raise InputError(
        f"This model takes {needed} boundary {'condition' if needed == 1 else 'conditions'}, counting both "
        f"ends, and Dirichlet gives {len(targets) - gauges}. Choose among {choices}; None in a pair "
        "(left, right) frees an end. An end takes one for each wave that enters there, and none for a wave "
        "that leaves."
    )
