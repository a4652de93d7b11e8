"""Which quadratic invariants aliasing breaks on a Fourier grid, so that they need Galerkin's method.

Let Q be quadratic with constant coefficients, and let λ = δQ/δμ. Both schemes in space keep what the linear
part of the equations does to Q. The other terms D_J f_J change it at the rate

    Σ_J ∫ (−D)_J λ · f_J.

Galerkin's method takes this integral exactly, and so keeps Q if the equations do. Collocation sums over the
points, where there is no product rule. It keeps Q only if the sum over J vanishes at every point, as it does
for the mass of a Schrödinger equation. That is tried here on a few random plane waves.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import places
from msgen.algebra.evaluate import Values
from msgen.algebra.jet import place_of
from msgen.algebra.operators import WAVENUMBERS, Multiplier, nodes
from msgen.algebra.tables import tables_in
from msgen.errors import InputError
from msgen.schemes.fourier.exponents import midpoint_mode, mode_matrices
from msgen.schemes.fourier.galerkin import products_of
from msgen.symbolic.structure import Directions, Structure

_WAVES = 4
_POINTS = 8
_SHORT_STEP = 1e-6  # an implicit Euler step of this length gives rates that obey even the hidden constraints
_NEGLIGIBLE = 1e-3  # a relative size between 1 and the error of that step


def needs_dealiasing(structure: Structure, conserved: Mapping[str, sp.Expr]) -> list[str]:
    """Return the names of the conserved densities that Fourier(dealias=True) keeps and Fourier() does not.

    `structure` is the evolution form. The list is empty if there are none, or if no Fourier solver exists.
    """
    if not structure.coords:
        return []
    try:
        return [name for name, density in conserved.items() if is_aliased(structure, density)]
    except InputError:
        return []


def is_quadratic(structure: Structure, density: sp.Expr) -> bool:
    """Tell whether a density is of degree two in the fields, with constant coefficients."""
    return any(entry != 0 for entry in (_hessian(structure, density) or {}).values())


def is_aliased(structure: Structure, density: sp.Expr) -> bool:
    """Tell whether a conserved density is one that Galerkin's method keeps, and collocation does not."""
    return galerkin_keeps(structure, density) and not _waves(structure).vanishes_pointwise(density)


@lru_cache(maxsize=256)
def galerkin_keeps(structure: Structure, density: sp.Expr) -> bool:
    """Tell whether exact products keep a conserved density: whether it is at most quadratic in μ.

    Its coefficients must be constant, or its gradient would have modes that the grid does not keep.
    """
    if not products_of(structure).is_polynomial or _hessian(structure, density) is None:
        return False
    return _waves(structure).gradient(density) is not None


@lru_cache(maxsize=256)
def _hessian(structure: Structure, density: sp.Expr) -> dict[tuple[sp.Expr, sp.Expr], sp.Expr] | None:
    """Return the second derivatives by the jet's symbols and the multipliers, or None if they vary."""
    constants = {parameter.symbol for parameter in structure.parameters}
    if density.free_symbols - constants - set(places(density)):
        return None
    for node in density.atoms(Multiplier):
        if not _is_polynomial(node.argument, 1):
            return None
    if not _is_polynomial(density, 2):
        return None
    names = {node: sp.Dummy(real=True) for node in nodes(density)}
    plain = density.xreplace(names)
    names |= {symbol: symbol for symbol in places(plain)}
    return {(a, b): plain.diff(names[a], names[b]) for a in names for b in names}


def _is_polynomial(expression: sp.Expr, degree: int) -> bool:
    """Tell whether it has at most this degree in the jet's symbols and the multipliers."""
    names = {node: sp.Dummy(real=True) for node in nodes(expression)}
    plain = expression.xreplace(names)
    variables = [*names.values(), *places(plain)]
    if not variables:
        return True
    return bool(plain.is_polynomial(*variables) and sp.total_degree(plain, *variables) <= degree)


@lru_cache(maxsize=32)
def _waves(structure: Structure) -> "_RandomWaves":
    return _RandomWaves(structure)


class _RandomWaves:
    """A sum of plane waves that obeys the linear constraints, at arbitrary values of the parameters.

    The amplitudes of a quantity have the waves on their last axis. A component that a nonlinear constraint
    defines takes arbitrary values.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._mode = midpoint_mode(structure)
        # RandomState's streams, unlike Generator's, are frozen across releases of NumPy.
        random = np.random.RandomState(0)
        self._k = random.uniform(0.6, 1.6, (structure.jet.dimension, _WAVES))
        self._phases = np.exp(2j * np.pi * random.uniform(size=(_WAVES, _POINTS)))
        self._parameters = {
            parameter.symbol: random.uniform(0.7, 1.3) * (-1 if float(parameter.default) < 0 else 1)
            for parameter in structure.parameters
        }
        row = np.array([list(self._parameters.values())])
        steady, implicit = mode_matrices(structure, row, _SHORT_STEP, self._k)[:, 0]
        # The matrices from a forcing of each equation to the change that it makes in one short step.
        self._response = np.linalg.pinv(np.nan_to_num(implicit), rcond=1e-15)

        size = structure.jet.size
        start, forcing = random.normal(size=(2, _WAVES, size, 1, 2)) @ [1, 1j]
        is_forced = [any(term.row == a for term in self._mode.terms) for a in range(size)]
        amplitudes = start
        for _ in range(3):  # each step mends one more level of the hidden constraints
            right_side = np.nan_to_num(implicit - steady) @ amplitudes + forcing * np.c_[is_forced]
            amplitudes = self._response @ right_side
        self._amplitudes = amplitudes[..., 0].T

    def gradient(self, density: sp.Expr) -> NDArray | None:
        """Return the amplitudes of λ for each equation, or None if the density is not quadratic in μ.

        It is not if it holds a component that a nonlinear term changes at once, and not only in time.
        """
        hessian = _hessian(self._structure, density)
        assert hessian is not None
        by_components = np.zeros(self._amplitudes.shape, complex)
        for (first, second), coefficient in hessian.items():
            of_second = (self._symbols(second) * self._amplitudes).sum(axis=0)
            by_components += self._symbols(first).conj() * self._evaluated(coefficient) * of_second
        by_equations = np.einsum("wab,aw->bw", self._response.conj(), by_components) / _SHORT_STEP
        by_equations[[a for a in range(len(by_equations)) if not self._has_terms(a)]] = 0
        is_bounded = abs(by_equations).max() * _NEGLIGIBLE <= abs(by_components).max()
        return by_equations if is_bounded else None

    def vanishes_pointwise(self, density: sp.Expr) -> bool:
        """Tell whether Σ_J (−D)_J λ · f_J is zero at every point."""
        gradient = self.gradient(density)
        assert gradient is not None
        known = {}
        for a, direction in self._mode.inputs:
            directions = () if direction is None else (direction,)
            symbol = self._structure.jet.symbol(a, *directions)
            known[symbol] = self._at_points(self._amplitudes[a] * self._derivative(directions))
        values = self._evaluator(known)

        rate = np.zeros(_POINTS)
        size = 0.0
        for term in self._mode.terms:
            if places(term.value):  # a source is the same to both schemes
                force = values(_without_tables(term.value))
                rate += self._at_points(gradient[term.row] * self._derivative(term.directions).conj()) * force
                size += abs(gradient).max() * abs(force).max()
        return not abs(rate).max() > _NEGLIGIBLE * size

    def _has_terms(self, a: int) -> bool:
        """Tell whether equation a has a term that is evaluated at the points and holds a field."""
        return any(term.row == a and places(term.value) for term in self._mode.terms)

    def _symbols(self, linear: sp.Expr) -> NDArray:
        """Return what a linear expression multiplies each component's amplitude by."""
        unit = np.eye(self._structure.jet.size)[:, :, None]

        def of_symbol(symbol: sp.Symbol) -> NDArray:
            a, directions = place_of(symbol)
            return unit[a] * self._derivative(directions)

        def of_multiplier(node: Multiplier, argument: Any) -> NDArray:
            return np.nan_to_num(self._evaluated(node.symbol)) * argument

        return Values(self._parameters, of_symbol, of_multiplier)(linear)

    @np.errstate(all="ignore")
    def _evaluated(self, expression: sp.Expr) -> Any:
        """Return the value of a function of the parameters and the wavenumbers."""
        wavenumbers = dict(zip(WAVENUMBERS, self._k, strict=False))
        return Values(self._parameters | wavenumbers)(_without_tables(expression))

    def _evaluator(self, known: dict[sp.Symbol, NDArray]) -> Values:
        """Return an evaluator at the points, in which x, t and the noises take arbitrary values."""
        random = np.random.RandomState(1)
        return Values(self._parameters | known, lambda _: random.uniform(0.3, 0.9, _POINTS))

    def _derivative(self, directions: Directions) -> NDArray:
        return np.prod(1j * self._k[list(directions)], axis=0)

    def _at_points(self, amplitudes: NDArray) -> NDArray:
        return (amplitudes @ self._phases).real


def _without_tables(expression: sp.Expr) -> sp.Expr:
    """Put a number in place of each table, which need not reach the arbitrary points."""
    return expression.xreplace(
        {node: sp.Float(0.6 + 0.07 * i) for i, node in enumerate(tables_in(expression))}
    )
