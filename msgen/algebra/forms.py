"""Differential forms on the jet space: sums of f δz_J ∧ δz_K ∧ ..., with δ the exterior derivative.

A Fourier multiplier N(g) is a coordinate of its own, with the differential δN(g).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import reduce

import sympy as sp

from msgen.algebra.calculus import Calculus, fields_in, places, variable, vary
from msgen.algebra.jet import SPARE_FIELD, place_of
from msgen.algebra.operators import nodes
from msgen.algebra.polynomial import ONE, ZERO, Poly, generator, total
from msgen.algebra.zero import vanishes, without_deltas

Basis = tuple[sp.Expr, ...]


class Form:
    """A map from wedge products of differentials, each in ascending order, to their coefficients."""

    def __init__(self, terms: Iterable[tuple[Basis, Poly]] = ()) -> None:
        self.terms: dict[Basis, Poly] = {}
        for basis, coefficient in terms:
            if coefficient and len(set(basis)) == len(basis):
                swaps = sum(_rank(a) > _rank(b) for a, b in itertools.combinations(basis, 2))
                key = tuple(sorted(basis, key=_rank))
                self.terms[key] = self.terms.get(key, ZERO) + coefficient * (-1) ** swaps
        self.terms = {basis: c for basis, c in self.terms.items() if c}

    def __add__(self, other: Form) -> Form:
        return Form([*self.terms.items(), *other.terms.items()])

    def __sub__(self, other: Form) -> Form:
        return self + scalar(-ONE).wedge(other)

    def wedge(self, other: Form) -> Form:
        return Form((a + b, f * g) for a, f in self.terms.items() for b, g in other.terms.items())

    def delta(self) -> Form:
        return Form(((s, *basis), f.diff(s)) for basis, f in self.terms.items() for s in _coordinates(f))

    def derive(self, derivation: Callable[[Poly], Poly]) -> Form:
        """Extend a derivation of functions, such as Dᵢ, by the product rule and by commuting it with δ."""
        terms = [(basis, derivation(f)) for basis, f in self.terms.items()]
        for basis, f in self.terms.items():
            for k, s in enumerate(basis):
                image = scalar(derivation(generator(s))).delta()
                terms += [(basis[:k] + new + basis[k + 1 :], f * g) for new, g in image.terms.items()]
        return Form(terms)

    def pull_back(self, substitution: Callable[[Poly], Poly]) -> Form:
        """Restrict to the submanifold on which each function equals its image."""

        def image(f: Poly) -> Form:
            return scalar(substitution(f))

        factors = ([image(f), *(image(generator(s)).delta() for s in key)] for key, f in self.terms.items())
        return add(reduce(Form.wedge, forms) for forms in factors)

    def along(self, calculus: Calculus, i: int) -> Poly:
        """Return a 1-form with the derivative in direction i in place of δ."""
        return total(f * calculus.D(generator(s), i) for (s,), f in self.terms.items())

    def pruned(self) -> Form:
        """Return the form without the terms that are proved zero wherever the coefficients are smooth."""
        smooth = ((basis, without_deltas(f)) for basis, f in self.terms.items())
        return Form((basis, f) for basis, f in smooth if not vanishes(f))

    def vanishes_in_total(self, calculus: Calculus) -> bool:
        """Tell whether its integral over a periodic domain is zero, on any variations of the fields."""

        def varied(s: sp.Expr, k: int) -> Poly:
            change = {a: variable((k + 1) * SPARE_FIELD + a) for a in fields_in(s)}
            return vary(generator(s), calculus.jet, change)

        def value(basis: Basis) -> Poly:
            if len(basis) == 1:
                return varied(basis[0], 0)
            return varied(basis[0], 0) * varied(basis[1], 1) - varied(basis[0], 1) * varied(basis[1], 0)

        whole = total(f * value(basis) for basis, f in self.terms.items())
        first = [a for a in fields_in(whole) if a // SPARE_FIELD == 1]
        return all(vanishes(without_deltas(e)) for e in calculus.euler(whole, first).values())


def _coordinates(f: Poly) -> list[sp.Expr]:
    return [*places(f), *nodes(sp.Tuple(*(g for g in f.generators() if not g.is_Symbol)))]


def _rank(s: sp.Expr) -> tuple:
    return (0, place_of(s)) if s.is_Symbol else (1, sp.default_sort_key(s))


def scalar(f: Poly) -> Form:
    return Form([((), f)])


def add(forms: Iterable[Form]) -> Form:
    return Form(term for form in forms for term in form.terms.items())


def one_form(z: Sequence[sp.Symbol], coefficients: Sequence[Poly]) -> Form:
    """Return Σ Lₐ δzᵃ."""
    return Form(((s,), f) for s, f in zip(z, coefficients, strict=True))


def two_form(z: Sequence[sp.Symbol], matrix: Sequence[Sequence[Poly]]) -> Form:
    """Return ½ Σ Kₐᵦ δzᵃ ∧ δzᵇ."""
    return Form(((z[a], z[b]), f * Fraction(1, 2)) for a, row in enumerate(matrix) for b, f in enumerate(row))
