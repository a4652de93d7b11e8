"""The discrete Fourier transform of LANES sequences at a time, whose length is not compiled in."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import Array, Buffer
from msgen.kernels.complex import Complex, read
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Whole
from msgen.kernels.layout import Layout
from msgen.kernels.tracing import loop, routine, when

RADICES = [3, 4, 5, 7]
LAST_RADICES = [1, 2, 3, 4, 5, 7, 8]  # a last pass has no twiddle factors
LENGTH, PADDED, PASSES, INNER, PENCILS = range(5)  # work.axes[axis]


class Line(NamedTuple):
    """Complex vectors in memory: the addresses of the first one's parts, and the bytes to the next."""

    real: Index
    imag: Index
    stride: Whole

    @staticmethod
    def of(array: Buffer, row: Whole, start: Whole = 0, stride: Whole = LANES) -> "Line":
        """In rows 2 row and 2 row + 1, with `start` and `stride` counted in doubles."""
        return Line(*(array.address(2 * row + part, 0, start) for part in range(2)), stride * 8)

    def read(self, i: Whole) -> Complex:
        return Complex(*(Array.at(part + i * self.stride)[0] for part in self[:2]))

    def write(self, i: Whole, value: Complex) -> None:
        for address, part in zip(self[:2], (value.real, value.imag), strict=True):
            Array.at(address + i * self.stride)[0] = part

    def exchanged(self) -> "Line":
        return Line(self.imag, self.real, self.stride)


def scratch(work: Any, rank: Index) -> tuple[Line, Line]:
    return Line.of(work.pencil, 2 * rank), Line.of(work.pencil, 2 * rank + 1)


def unit_root(k: int, n: int) -> complex:
    """exp(−2πi k/n), exact where it is ±1 or ±i."""
    return (1, -1j, -1, 1j)[4 * k // n % 4] if 4 * k % n == 0 else complex(np.exp(-2j * np.pi * (k % n) / n))


def butterfly(x: list[Any]) -> list[Any]:
    """The discrete Fourier transform of a short list."""
    n = len(x)
    if n % 2 == 0:
        even, odd = butterfly(x[::2]), [y * unit_root(k, n) for k, y in enumerate(butterfly(x[1::2]))]
        return [a + b * sign for sign in (1, -1) for a, b in zip(even, odd, strict=True)]
    half = range(1, n // 2 + 1)
    sums, differences = {j: x[j] + x[-j] for j in half}, {j: x[j] - x[-j] for j in half}
    y = [sum(sums.values(), x[0])] * n
    for k in half:
        cosines = sum((sums[j] * unit_root(j * k, n).real for j in half), x[0])
        sines = sum(differences[j] * unit_root(j * k, n).imag for j in half) * 1j
        y[k], y[-k] = cosines + sines, cosines - sines
    return y


@routine
def run_passes(work: Any, axis: Index, real: Index, imag: Index, *target: Any) -> None:
    """Decimation in frequency."""
    line, target, length = Line(real, imag, 8 * LANES), Line(*target), work.axes[axis, PADDED]
    for p in loop(0, work.axes[axis, PASSES]):
        kind, span, table = (work.passes[axis, p, i] for i in range(3))
        for radix in RADICES:
            with when(kind.equals(radix)):
                for block in loop(0, length, span * radix):
                    for j in loop(0, span):
                        places = [block + j + span * q for q in range(radix)]
                        for q, y in enumerate(butterfly([line.read(i) for i in places])):
                            twiddle = read(work.twiddles, axis, table + j * (radix - 1) + (q - 1)) if q else 1
                            line.write(places[q], y * twiddle)
        for radix in LAST_RADICES:
            with when(kind.equals(-radix)):
                for k in loop(0, length // radix):
                    block = work.order[axis, k]
                    for q, y in enumerate(butterfly([line.read(block + q) for q in range(radix)])):
                        target.write(k + length // radix * q, y)


@routine
def convolve(work: Any, rank: Index, axis: Index, real: Index, imag: Index, *target: Any) -> None:
    """Bluestein's transform, for a length with a large prime factor: a convolution with a chirp."""
    source, target = Line(real, imag, 8 * LANES), Line(*target)
    n, padded = work.axes[axis, LENGTH], work.axes[axis, PADDED]
    first, second = scratch(work, rank)
    for i in loop(0, n):
        first.write(i, source.read(i) * read(work.chirps, axis, 0, i))
    for i in loop(n, padded):
        first.write(i, Complex(0.0))
    run_passes(work, axis, *first[:2], *second)
    for i in loop(0, padded):
        second.write(i, second.read(i) * read(work.chirps, axis, 1, i))
    run_passes(work, axis, *second.exchanged()[:2], *first.exchanged())
    for i in loop(0, n):
        target.write(i, first.read(i) * read(work.chirps, axis, 0, i))


def fft(work: Any, rank: Index, axis: Whole, source: Line, target: Line, inverse: bool = False) -> None:
    """The source is contiguous, and is overwritten."""
    if inverse:
        source, target = source.exchanged(), target.exchanged()
    direct = work.axes[axis, LENGTH].equals(work.axes[axis, PADDED])
    with when(direct):
        run_passes(work, axis, *source[:2], *target)
    with when(~direct):
        convolve(work, rank, axis, *source[:2], *target)


def plan_transforms(shape: tuple[int, ...], team: int) -> dict[str, NDArray]:
    """The tables for one shape. In one dimension, the lanes are a further axis that is left alone."""
    padded = [n if radices_of(n) else next(filter(radices_of, itertools.count(2 * n))) for n in shape]
    size, half = max(padded), (shape[0] // 2 + 1, *shape[1:], *[LANES] * (len(shape) == 1))
    axes, passes = np.zeros((len(shape), 5), np.int64), np.zeros((len(shape), 64, 3), np.int64)
    order = np.zeros((len(shape), size), np.int64)
    twiddles, chirps = np.zeros((len(shape), 2 * size), complex), np.zeros((len(shape), 2, size), complex)
    for axis, (n, length) in enumerate(zip(shape, padded, strict=True)):
        radices, span, table, digits = radices_of(length), length, 0, np.arange(length)
        axes[axis] = n, length, len(radices), math.prod(half[axis + 1 :]), math.prod(half) // half[axis]
        for p, radix in enumerate(radices):
            span //= abs(radix)
            passes[axis, p] = radix, span, table
            angles = np.outer(np.arange(span), np.arange(1, abs(radix))).ravel() / (span * abs(radix))
            twiddles[axis, table : table + angles.size] = np.exp(-2j * np.pi * angles)
            order[axis, :length] += digits % abs(radix) * span
            table, digits = table + angles.size, digits // abs(radix)
        chirp = np.exp(-1j * np.pi * (np.arange(n) ** 2 % (2 * n)) / n)
        kernel = np.zeros(length, complex)
        kernel[:n] = kernel[-np.arange(n)] = chirp.conj()
        chirps[axis, 0, :n], chirps[axis, 1, :length] = chirp, np.fft.fft(kernel) / length
    twiddles, chirps = (array.view(float).reshape(*array.shape, 2) for array in (twiddles, chirps))
    tables = {"axes": axes, "passes": passes, "order": order, "twiddles": twiddles, "chirps": chirps}
    return tables | {"pencil": Layout.rows(4 * team, size + 1)}


def radices_of(n: int) -> Any:
    """The passes' radices, the last one negated; None if n has a large prime factor."""
    twos = (n & -n).bit_length() - 1
    last = [] if twos % 2 == 0 else [min(2**twos, 8)]
    n, radices = n // math.prod(last), []
    for radix in RADICES:
        while n % radix == 0:
            n, radices = n // radix, [*radices, radix]
    *radices, last = radices + last or [1]
    return [*radices, -last] if n == 1 else None
