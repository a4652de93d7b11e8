"""Sines and cosines of the coordinates: their products, and what a Fourier multiplier does to them."""

from fractions import Fraction
from functools import lru_cache

import sympy as sp

from msgen.algebra.calculus import holds_fields
from msgen.algebra.jet import coordinate
from msgen.algebra.operators import WAVENUMBERS, Multiplier, adjoint, on_constants
from msgen.algebra.polynomial import ONE, Monomial, Poly, generator, poly, term, total

_COORDINATES = tuple(coordinate(i) for i in range(len(WAVENUMBERS)))


def as_single_waves(p: Poly) -> Poly:
    """Return p with each multiplier of waves carried out, and each product of waves written as a sum."""
    nodes = [g for g in p.generators() if isinstance(g, Multiplier) and not holds_fields(g)]
    p = p.replace({node: _filtered(node) for node in nodes})
    return total(_product(waves) * rest for waves, rest in p.collected(_waves_in).items())


def _waves_in(monomial: Monomial) -> Monomial:
    return frozenset((g, n) for g, n in monomial if n > 0 and n % 1 == 0 and _wave_vector(g) is not None)


@lru_cache(8192)
def _wave_vector(factor: sp.Expr) -> tuple[sp.Expr, ...] | None:
    """Return k if the factor is the sine or the cosine of k·x + θ."""
    if not isinstance(factor, sp.sin | sp.cos) or holds_fields(factor):
        return None
    phase = factor.args[0]
    held = phase.free_symbols
    vector = tuple(phase.diff(x) if x in held else sp.S.Zero for x in _COORDINATES)
    return vector if any(k != 0 for k in vector) and not sp.Tuple(*vector).has(*_COORDINATES) else None


def _product(waves: Monomial) -> Poly:
    """Return the product of the waves as a sum of single ones."""
    result = ONE
    for wave, exponent in waves:
        for _ in range(int(exponent)):
            terms = result.collected(_waves_in).items()
            result = total(rest * _times(single, wave) for single, rest in terms)
    return result


def _times(single: Monomial, wave: sp.Expr) -> Poly:
    """Multiply a wave by 1 or by another wave, as in sin a cos b = (sin(a + b) + sin(a − b))/2."""
    if not single:
        return generator(wave)
    ((other, _),) = single
    if isinstance(other, sp.cos):
        first = wave
        second = other
    else:
        first = other
        second = wave
    plus = sp.expand(first.args[0] + second.args[0])
    minus = sp.expand(first.args[0] - second.args[0])
    if isinstance(second, sp.sin):
        return (poly(sp.cos(minus)) - poly(sp.cos(plus))) * Fraction(1, 2)
    return (poly(first.func(plus)) + poly(first.func(minus))) * Fraction(1, 2)


def _filtered(node: Multiplier) -> Poly:
    """Return N(f) for a sum of waves f, and the node itself for any other f.

    The symbol of a real operator is E + iO with E even and O odd. It takes cos θ to E cos θ − O sin θ.
    """
    pieces = []
    for waves, factor in as_single_waves(poly(node.argument)).collected(_waves_in).items():
        if factor.symbols() & set(_COORDINATES):
            return generator(node)
        if not waves:
            pieces.append(factor * poly(on_constants(node.symbol)))
            continue
        ((wave, _),) = waves
        at_wave = dict(zip(WAVENUMBERS, _wave_vector(wave) or (), strict=True))
        forward = node.symbol.xreplace(at_wave)
        backward = adjoint(node.symbol).xreplace(at_wave)
        turned = sp.cos(wave.args[0]) if isinstance(wave, sp.sin) else -sp.sin(wave.args[0])
        even = poly((forward + backward) / 2)
        odd = poly(sp.expand((forward - backward) / (2 * sp.I)))
        pieces.append(factor * (even * term(waves) + odd * poly(turned)))
    return total(pieces)
