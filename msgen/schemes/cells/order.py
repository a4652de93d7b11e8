"""The order in x of a model's equations, which is the number of conditions that their ends take.

Put z = exp(λt + κx) into the linearised equations, at a state and a noise that have nothing special about
them. That gives a matrix P(κ), and the order is the degree of det P(κ). For uₜ + u uₓ + a uₓₓₓ = 0 it is 3,
unless a = 0. It is then 1.
"""

import random
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from msgen.algebra.calculus import places
from msgen.algebra.chain import partial
from msgen.algebra.expressions import collect
from msgen.symbolic.constraints import space_terms
from msgen.symbolic.structure import Structure

_KAPPA = sp.Dummy("kappa")


class LinearTerm(NamedTuple):
    """The term  constant · function · κ^power  in one entry of P."""

    row: int
    column: int
    power: int
    constant: sp.Expr  # of the parameters
    function: sp.Expr  # of all else: λ, the noises, x, t and the fields


@lru_cache(maxsize=32)
def linear_terms_of(structure: Structure) -> tuple[LinearTerm, ...]:
    """Return the terms of P."""
    growth = sp.Dummy("lambda")
    sides = growth * structure.M * sp.Matrix(structure.jet.z) + space_terms(structure.drift, structure.jet)
    for noise in structure.noises:
        sides += sp.Dummy("rate") * space_terms(noise.part, structure.jet)
    parameters = {parameter.symbol for parameter in structure.parameters}

    terms = []
    for row, side in enumerate(sides):
        for variable, (column, directions) in places(side).items():
            coefficient = partial(side, variable)
            for function, constant in collect(coefficient, coefficient.free_symbols - parameters).items():
                terms.append(LinearTerm(row, column, len(directions), constant, sp.sympify(function)))
    return tuple(terms)


def order_in_space(structure: Structure, values: Mapping[sp.Symbol, sp.Expr]) -> int | None:
    """Return the degree of det P(κ) where some parameters have these values, and the others are generic.

    It is −1 if the determinant vanishes, and None if the equations divide by 0.
    """
    generator = random.Random(0)
    generic = {p.symbol: sp.Rational(generator.randint(1000, 2000), 1009) for p in structure.parameters}
    samples = {sp.S.One: 1}
    P = sp.zeros(structure.jet.size)
    for term in linear_terms_of(structure):
        constant = sp.sympify(term.constant).xreplace({**generic, **values})
        if not (constant.is_number and constant.is_real):
            return None
        if not constant.is_Rational:
            constant = sp.Rational(float(constant))
        if term.function.xreplace(values) != 0:
            sample = samples.setdefault(term.function, generator.randint(2, 10**6))
            P[term.row, term.column] += constant * sample * _KAPPA**term.power
    determinant = DomainMatrix.from_Matrix(P).convert_to(sp.QQ[_KAPPA]).det()
    return int(determinant.degree()) if determinant else -1
