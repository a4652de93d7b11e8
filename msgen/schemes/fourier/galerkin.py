"""What Galerkin's method needs of a model: the products in its equations, for which the grid is padded.

kernels/spectral/padding.py says how far. A function of the fields that is no polynomial has every mode, so no
grid makes it exact. It is padded for as a cubic term is, which leaves a smaller aliasing error.
"""

from functools import lru_cache, reduce

import sympy as sp

from msgen.algebra.calculus import places
from msgen.kernels.spectral.padding import Padding
from msgen.schemes.analysis.additive import at_rest
from msgen.schemes.analysis.equations import varying_symbols
from msgen.schemes.fourier.exponents import midpoint_mode
from msgen.schemes.fourier.highest_mode import free_directions
from msgen.schemes.symbols import rates
from msgen.symbolic.structure import Directions, Structure

Factors = tuple[int, int]  # how many fields a product has, and how many coefficients that vary in space
_CONSTANT = (0, 0)
_FIELD = (1, 0)
_COEFFICIENT = (0, 1)
_CUBIC = (3, 0)


class Products:
    """The terms of the equations that are evaluated at the points.

    largest         the factors of each product that no other exceeds
    coefficients    the functions of x that multiply a field or are a source. The modes of noises are not.
    is_polynomial   whether every term is a polynomial in the fields, so that padding can make it exact
    """

    def __init__(self, structure: Structure) -> None:
        jet = structure.jet
        self._x = set(jet.x)
        self._noises = {s for s in varying_symbols(structure) - {jet.t, *jet.x} if not places(s)}
        self._white = {rate for rate, n in zip(rates(structure), structure.noises, strict=True) if n.white}
        self.coefficients: list[sp.Expr] = []
        self.is_polynomial = True

        terms = midpoint_mode(structure).terms
        products = {factors for term in terms for factors in self._factors(term.value)}
        if not self.is_polynomial:
            products.add(_CUBIC)
        self.largest = tuple(sorted(_largest(products)))

    def _factors(self, term: sp.Basic) -> set[Factors]:
        """Return the factors of the products that a term would have if it were multiplied out."""
        if self._is_coefficient(term):
            if not term.free_symbols & self._x:
                return {_CONSTANT}
            if term not in self.coefficients:
                self.coefficients.append(term)
            return {_COEFFICIENT}
        if term.is_Symbol:
            return {_COEFFICIENT if term in self._noises - self._white else _FIELD}
        if term.is_Add:
            return _largest(set().union(*map(self._factors, term.args)))
        if term.is_Mul:
            coefficient = sp.Mul(*filter(self._is_coefficient, term.args))
            others = [factor for factor in term.args if not self._is_coefficient(factor)]
            return reduce(_multiplied, map(self._factors, [coefficient, *others]))
        if term.is_Pow and term.exp.is_Integer and term.exp > 0:
            power = int(term.exp)
            return {(fields * power, others * power) for fields, others in self._factors(term.base)}
        if term.is_Piecewise and all(self._is_coefficient(holds) for _, holds in term.args):
            return self._factors(sp.Add(*(value * _indicator(holds) for value, holds in term.args)))
        self.is_polynomial = False
        return {_FIELD}

    def _is_coefficient(self, term: sp.Basic) -> bool:
        return not places(term) and not term.free_symbols & self._noises


@lru_cache(maxsize=32)
def products_of(structure: Structure) -> Products:
    return Products(structure)


@lru_cache(maxsize=32)
def padding_of(structure: Structure) -> Padding:
    """Return what a solver needs in order to pad any grid."""
    sources = tuple(_source_of(structure, rate) for rate in rates(structure))
    return Padding(products_of(structure).largest, free_directions(structure), sources)


def _source_of(structure: Structure, rate: sp.Symbol) -> tuple[int, Directions] | None:
    """Return the first equation to which a noise is added, with the derivative that acts on it there."""
    for term in midpoint_mode(structure).terms:
        if at_rest(structure, term.value).has(rate):
            return term.row, term.directions
    return None


def _indicator(condition: sp.Basic) -> sp.Expr:
    return sp.Piecewise((1, condition), (0, True))


def _multiplied(first: set[Factors], second: set[Factors]) -> set[Factors]:
    return _largest({(a + c, b + d) for a, b in first for c, d in second})


def _largest(products: set[Factors]) -> set[Factors]:
    """Return the products that no other one matches or exceeds in both counts."""

    def is_exceeded(own: Factors) -> bool:
        return any(other != own and other[0] >= own[0] and other[1] >= own[1] for other in products)

    return {factors for factors in products if not is_exceeded(factors)}
