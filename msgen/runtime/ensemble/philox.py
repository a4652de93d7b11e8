"""Standard normal numbers as a pure function of (seed, member, step, channel, stream).

Results depend on this recipe: never change it. Each number is Φ⁻¹((w + ½)/2⁵²), where w is the top 52 bits of
word `step % 4` of Philox4x64-10 at the counter (step // 4 + 1, channel, member, stream), with the key that
NumPy's SeedSequence makes from the seed.

NumPy's Philox steps along the first word of its counter only, which would cost a call for each channel.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

WORDS = 4  # that one value of the counter gives
INCREMENTS, AREAS = 0, 1  # the streams

_U = np.uint64
_MULTIPLIERS = _U(0xD2E7470EE14C6C93), _U(0xCA5A826395121157)
_KEY_STEPS = _U(0x9E3779B97F4A7C15), _U(0xBB67AE8584CAA73B)
_TILE = 256  # counters that go through the rounds together
_PIECE_BITS, _DEGREE = 7, 5  # the table has 2⁷ polynomials for each binade of probability
_LOW_BITS = 52 - _PIECE_BITS
_FIRST_PIECE = (1023 - 53) << _PIECE_BITS  # the leading bits of the least probability, 2⁻⁵³


def normals(
    seed: int,
    members: Sequence[int],
    start: int,
    stop: int,
    channels: int,
    stream: int = INCREMENTS,
    scale: float = 1.0,
    by_table: bool = False,
) -> NDArray[np.float64]:
    """The numbers of steps start, ..., stop − 1, times `scale`, as (members, steps, channels).

    Φ⁻¹ is SciPy's, unless it is taken `by_table`, which is three times as fast and agrees to round-off.
    """
    values = np.empty((len(members), stop - start, channels))
    if values.size:
        block, skip = divmod(start, WORDS)
        counter = np.array([(block + 1) % 2**64, stream], _U)  # steps before t = 0 wrap around
        numbers = np.asarray(members, _U)
        _cached_fill()(values, _key(seed), numbers, counter, skip, _quantiles(), by_table, scale)
        if not by_table:
            np.multiply(ndtri(values, out=values), scale, out=values)
    return values


@cache
def _cached_fill() -> Any:
    """Imported late, so that a Numba that cannot serve is reported when the solver is loaded."""
    from msgen.kernels.internals import cache_on_disk

    return cache_on_disk(_fill)


@lru_cache(maxsize=8)
def _key(seed: int) -> NDArray:
    return np.random.SeedSequence(seed).generate_state(2, _U)


@cache
def _quantiles() -> NDArray:
    """For each piece of (0, ½), the polynomial that interpolates Φ⁻¹(p)/(p − ½) at its Chebyshev points.

    A piece holds the doubles that share their leading bits, and is mapped to [−1, 1].
    """
    ends = ((_FIRST_PIECE + np.arange((52 << _PIECE_BITS) + 1)) << _LOW_BITS).view(float)
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    p = ends[:-1, None] + np.diff(ends)[:, None] * (1 + nodes) / 2
    values = ndtri(p) / (p - 0.5)
    # Only the small variation within a piece meets the ill-conditioned matrix.
    table = np.einsum("ij,pj->pi", np.linalg.inv(np.vander(nodes)), values - values[:, :1], order="C")
    table[:, -1] += values[:, 0]
    return table


@numba.njit(inline="always")
def _high_word(a: Any, b: Any) -> Any:
    """The upper 64 bits of a b, from products of halves, which vector units have."""
    half, mask = _U(32), _U(0xFFFFFFFF)
    middle = (a >> half) * (b & mask) + ((a & mask) * (b & mask) >> half)
    other = (a & mask) * (b >> half) + (middle & mask)
    return (a >> half) * (b >> half) + (middle >> half) + (other >> half)


@numba.njit(inline="always")
def _encrypt(words: NDArray, count: int, key: NDArray) -> None:
    """The ten rounds of Philox, on the counters in the first `count` columns."""
    a, b, c, d = words[0], words[1], words[2], words[3]
    first, second = key[0], key[1]
    for _ in range(10):
        for j in range(count):
            a[j], b[j], c[j], d[j] = (
                _high_word(_MULTIPLIERS[1], c[j]) ^ b[j] ^ first,
                _MULTIPLIERS[1] * c[j],
                _high_word(_MULTIPLIERS[0], a[j]) ^ d[j] ^ second,
                _MULTIPLIERS[0] * a[j],
            )
        first, second = first + _KEY_STEPS[0], second + _KEY_STEPS[1]


@numba.njit(inline="always")
def _quantile(u: float, table: NDArray) -> float:
    bits = np.float64(min(u, 1 - u)).view(np.int64)
    piece, x = (
        _U((bits >> _LOW_BITS) - _FIRST_PIECE),
        (bits & (2**_LOW_BITS - 1)) * 2.0 ** (1 - _LOW_BITS) - 1,
    )
    value = table[piece, 0]
    for power in range(1, _DEGREE + 1):
        value = value * x + table[piece, power]
    return value * (u - 0.5)


@numba.njit(nogil=True)
def _fill(
    values: NDArray,
    key: NDArray,
    members: NDArray,
    counter: NDArray,
    skip: int,
    table: NDArray,
    by_table: bool,
    scale: float,
) -> None:
    """Without `by_table`, the values are left as probabilities. The first `skip` words are passed over."""
    steps, channels = values.shape[1:]
    total = -(-(skip + steps) // WORDS) * channels
    words = np.empty((WORDS, _TILE + 8), _U)
    for row in range(len(members)):
        flat = values[row].reshape(steps * channels)
        for first in range(0, total, _TILE):
            count = min(_TILE, total - first)
            block, channel = first // channels, first % channels
            for j in range(count):
                words[0, j], words[1, j] = counter[0] + _U(block), channel
                words[2, j], words[3, j] = members[row], counter[1]
                block, channel = (block, channel + 1) if channel + 1 < channels else (block + 1, 0)
            _encrypt(words, count, key)
            j = 0
            while j < count:  # over the runs of channels that share a block
                block, channel = (first + j) // channels, (first + j) % channels
                run = min(count - j, channels - channel)
                for word in range(max(0, skip - WORDS * block), min(WORDS, skip + steps - WORDS * block)):
                    at = (WORDS * block + word - skip) * channels + channel
                    for i in range(run):
                        u = (np.int64(words[word, _U(j + i)] >> _U(12)) + 0.5) * 2.0**-52
                        flat[_U(at + i)] = scale * _quantile(u, table) if by_table else u
                j += run
