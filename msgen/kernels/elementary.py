"""Sine, cosine and exponential of all lanes at once, within two units in the last place.

Each takes a whole multiple of π/2 or ln 2 from its argument, and evaluates a Chebyshev fit on what is left.
The multiple is known to 33 digits, which bounds the accuracy right beside a zero of the sine or the cosine.
None of them branches, so the compiler shares the work of a sine and a cosine of one angle.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from msgen.kernels.internals import LANE_WORDS, LANES, VECTOR, emit
from msgen.kernels.lanes import Lanes, Mask, Real, as_vector, call_pure, where

LARGEST_ANGLE = 1e14  # beyond it, neighbouring doubles are over a hundredth of a radian apart
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the lowest bits
_QUARTER_TURN = (math.pi / 2, 6.123233995736766e-17)  # a double, and what it lacks
_LOG_TWO = (math.log(2), 2.3190468138462996e-17)
# (sin r − r)/r³ and (cos r − 1 + r²/2)/r⁴ in r², and (exp r − 1 − r)/r² in r; highest power first.
_SINE_FIT = (
    1.5915309183057952e-10, -2.5051092308431318e-08, 2.7557315910939e-06,
    -0.00019841269836385435, 0.0083333333333307, -0.16666666666666666,
)  # fmt: skip
_COSINE_FIT = (
    -1.1380868171449914e-11, 2.0876121534608454e-09, -2.7557317151858866e-07,
    2.480158729853226e-05, -0.0013888888888887241, 0.041666666666666664,
)  # fmt: skip
_EXPONENTIAL_FIT = (
    2.0914707069612355e-09, 2.510524515390137e-08, 2.7557273594799413e-07, 2.755725533255441e-06,
    2.480158732558584e-05, 0.00019841269874873975, 0.0013888888888883737, 0.00833333333332612,
    0.04166666666666667, 0.1666666666666667, 0.5,
)  # fmt: skip


def sincos(angle: Real) -> tuple[Real, Real]:
    """Both are NaN beyond LARGEST_ANGLE."""
    if not isinstance(angle, Lanes):
        return np.sin(angle), np.cos(angle)
    turns, r = _reduce_by(angle, _QUARTER_TURN)
    square, one = r * r, where(abs(angle) > LARGEST_ANGLE, math.nan, 1.0)
    sine = r * one + r * square * _polynomial(_SINE_FIT, square)
    cosine = one + square * _polynomial((*_COSINE_FIT, -0.5), square)
    odd = Mask(emit.icmp_unsigned("!=", emit.and_(turns, _words(1)), _words(0)))
    return (
        _negated_by(turns, where(odd, cosine, sine)),
        _negated_by(emit.add(turns, _words(1)), where(odd, sine, cosine)),
    )


def sin(angle: Real) -> Real:
    return sincos(angle)[0]


def cos(angle: Real) -> Real:
    return sincos(angle)[1]


def exp(x: Real) -> Real:
    if not isinstance(x, Lanes):
        return np.exp(x)
    bits, r = _reduce_by(where(x > 710, 710.0, where(x < -746, -746.0, x)), _LOG_TWO)
    value = 1 + (r + r * r * _polynomial(_EXPONENTIAL_FIT, r))
    # 2ⁿ in two factors, since it may itself overflow or be subnormal.
    n = emit.sub(bits, emit.bitcast(as_vector(_ROUNDER), LANE_WORDS))
    half = emit.ashr(n, _words(1))
    for power in (half, emit.sub(n, half)):
        value *= Lanes(emit.bitcast(emit.shl(emit.add(power, _words(1023)), _words(52)), VECTOR))
    return value


def _reduce_by(x: Lanes, unit: tuple[float, float]) -> tuple[Any, Lanes]:
    """x = n unit + r. Returns words whose lowest bits are n, and r."""
    rounded = _fused(x, 1 / unit[0], _ROUNDER)
    n = rounded - _ROUNDER
    return emit.bitcast(rounded.value, LANE_WORDS), _fused(n, -unit[1], _fused(n, -unit[0], x))


def _fused(a: Real, b: Real, c: Real) -> Lanes:
    """a b + c with one rounding, on any processor."""
    return Lanes(call_pure(f"llvm.fma.v{LANES}f64", VECTOR, [*map(as_vector, (a, b, c))]))


def _polynomial(coefficients: Sequence[Real], x: Lanes) -> Real:
    """By Estrin's scheme. Horner's would leave the processor waiting for each product in turn."""
    if len(coefficients) == 1:
        return coefficients[0]
    odd = len(coefficients) % 2
    pairs = [
        high * x + low for high, low in zip(coefficients[odd::2], coefficients[odd + 1 :: 2], strict=True)
    ]
    return _polynomial([*coefficients[:odd], *pairs], x * x)


def _negated_by(words: Any, value: Lanes) -> Lanes:
    """−value where the second bit of the word is set."""
    sign = emit.shl(emit.and_(words, _words(2)), _words(62))
    return Lanes(emit.bitcast(emit.xor(emit.bitcast(value.value, LANE_WORDS), sign), VECTOR))


def _words(number: int) -> Any:
    return LANE_WORDS([number] * LANES)
