"""The discrete Fourier transform of a Line of any length, which is an argument and not compiled in."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import Buffer, Work
from msgen.kernels.complex import Complex
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, as_integer
from msgen.kernels.spectral.lines import VECTOR_BYTES, Line, transposed
from msgen.kernels.tracing import Variable, loop, routine, when

RADICES = [8, 4, 3, 5, 7]
# A last pass has no twiddle factors, which leaves registers for a larger radix.
LAST_RADICES = [1, 2, 3, 4, 5, 7, 8, *[16] * (LANES > 4)]
# The head of a plan. A radix and a span for each pass follow, and then the order of the last pass's blocks.
LENGTH, PADDED, PASSES, ORDER, CHIRP, TWIDDLES, FIRST_PASS = range(7)


class Tables(Work):
    """What `plan_fft` made."""

    plan: Buffer
    table: Buffer


class Scratch(NamedTuple):
    """Lines of one thread, each long enough for the padded length."""

    first: Line
    second: Line
    third: Line


def unit_root(k: int, n: int) -> complex:
    """exp(−2πi k/n), exact where it is ±1 or ±i."""
    return (1, -1j, -1, 1j)[4 * k // n % 4] if 4 * k % n == 0 else complex(np.exp(-2j * np.pi * (k % n) / n))


def butterfly(x: list[Any]) -> list[Any]:
    """The discrete Fourier transform of a short list."""
    n = len(x)
    if n % 2 == 0:
        odd = [y * unit_root(k, n) for k, y in enumerate(butterfly(x[1::2]))]
        pairs = list(zip(butterfly(x[::2]), odd, strict=True))
        return [a + b for a, b in pairs] + [a - b for a, b in pairs]
    half = range(1, n // 2 + 1)
    sums, differences = {j: x[j] + x[-j] for j in half}, {j: x[j] - x[-j] for j in half}
    y = [sum(sums.values(), x[0])] * n
    for k in half:
        cosines = sum((sums[j] * unit_root(j * k, n).real for j in half), x[0])
        sines = sum(differences[j] * unit_root(j * k, n).imag for j in half) * 1j
        y[k], y[-k] = cosines + sines, cosines - sines
    return y


@routine
def run_passes(work: Tables, length: Index, *lines: Index) -> None:
    """Decimation in frequency, from a source through a contiguous line to a target in natural order.

    Only the first pass reads the source and only the last one writes the target, so they may be the same, and
    may be strided without keeping the passes between them out of the fastest cache.
    """
    source, line, target = [Variable(part) for part in lines[:3]], Line.at(*lines[3:5]), Line.at(*lines[5:])
    table = Variable(work.plan[TWIDDLES])
    for p in loop(0, work.plan[PASSES]):
        kind, span = work.plan[FIRST_PASS + 2 * p], work.plan[FIRST_PASS + 2 * p + 1]
        given = Line.at(*(part.value for part in source))
        for radix in RADICES:
            with when(kind.equals(radix)):
                for block in loop(0, length, span * radix):
                    for j in loop(0, span):
                        places = [block + j + span * q for q in range(radix)]
                        for q, y in enumerate(butterfly([given.read(i) for i in places])):
                            place = table.value + (j * (radix - 1) + (q - 1)) * 2
                            line.write(
                                places[q], y * Complex(work.table[place], work.table[place + 1]) if q else y
                            )
        for radix in LAST_RADICES:
            with when(kind.equals(-radix)):
                for k in loop(0, span):
                    block = work.plan[work.plan[ORDER] + k]
                    for q, y in enumerate(butterfly([given.read(block + q) for q in range(radix)])):
                        target.write(k + span * q, y)
        table.value += span * (kind - 1) * 2
        for part, value in zip(source, line.place, strict=True):
            part.value = value


@routine
def join_lanes(work: Tables, count: Index, *lines: Index) -> None:
    """Finish a flat transform, given in each lane the transform of every LANES-th entry."""
    source, target = Line.at(*lines[:2]), Line.at(*lines[2:], flat=True)
    twiddles = Line.at(work.table.address(0), work.table.address(LANES), 2 * VECTOR_BYTES)
    for k in target.real.indices(0, count):
        rows = [source.read(k + i) * twiddles.read(k + i) for i in range(LANES)]
        columns = map(Complex, transposed([y.real for y in rows]), transposed([y.imag for y in rows]))
        for q, y in enumerate(butterfly(list(columns))):
            target.write(k + count * q, y)


def smooth_fft(work: Tables, source: Line, target: Line, scratch: Scratch) -> None:
    """Of the padded length. A contiguous source is overwritten."""
    if source.flat:
        count, given, middle = work.plan[PADDED] // LANES, source.place[:2], scratch.third.place[:2]
        run_passes(work, count, *given, VECTOR_BYTES, *given, *middle, VECTOR_BYTES)
        join_lanes(work, count, *middle, *target.place[:2])
    else:
        contiguous = Index(as_integer(source.real.stride)).equals(VECTOR_BYTES)
        middle = scratch.first.unless(
            contiguous & ~source.real.address.equals(target.real.address), source
        ).place[:2]
        run_passes(work, work.plan[PADDED], *source.place, *middle, *target.place)


@routine
def bluestein(work: Tables, *places: Index, flat: bool) -> None:
    """For a length with a large prime factor: a convolution with a chirp, at a padded length."""
    source, target, *lines = (Line.at(*places[i : i + 3], flat) for i in range(0, len(places), 3))
    n, padded, (first, second, _) = work.plan[LENGTH], work.plan[PADDED], lines
    rows = [first.real.table(work.table.address(work.plan[CHIRP] + padded * row)) for row in range(4)]
    chirp, kernel, indices = Line(*rows[:2]), Line(*rows[2:]), first.real.indices
    for i in indices(0, n):
        second.write(i, source.read(i) * chirp.read(i))
    for i in indices(n, padded):
        second.write(i, Complex(0.0))
    smooth_fft(work, second, first, Scratch(*lines))
    for i in indices(0, padded):
        second.write(i, first.read(i) * kernel.read(i))
    smooth_fft(work, second.exchanged(), first.exchanged(), Scratch(*lines))
    for i in indices(0, n):
        target.write(i, first.read(i) * chirp.read(i))


def fft(work: Tables, source: Line, target: Line, scratch: Scratch, inverse: bool = False) -> None:
    """The source may be the first line of the scratch, and the target its second. Both are overwritten."""
    if inverse:
        source, target = source.exchanged(), target.exchanged()
    smooth = work.plan[LENGTH].equals(work.plan[PADDED])
    with when(smooth):
        smooth_fft(work, source, target, scratch)
    with when(~smooth):
        bluestein(
            work, *(part for line in (source, target, *scratch) for part in line.place), flat=source.flat
        )


@functools.cache
def radices_of(n: int) -> tuple[int, ...] | None:
    """The fewest passes that make up this length, or None if it has a large prime factor."""
    if n in LAST_RADICES:
        return (n,)
    options = [(radix, *rest) for radix in RADICES if n % radix == 0 and (rest := radices_of(n // radix))]
    return min(options, key=lambda radices: (len(radices), max(radices), -radices[-1]), default=None)


def padded_length(n: int, flat: bool) -> int:
    """n if it can be transformed as it is, or else the length of Bluestein's convolution."""
    width = LANES if flat else 1

    def smooth(length: int) -> bool:
        return length % width == 0 and length >= width**2 and radices_of(length // width) is not None

    return n if smooth(n) else next(filter(smooth, itertools.count(2 * n)))


@functools.lru_cache(maxsize=32)
def plan_fft(n: int, flat: bool) -> tuple[NDArray, NDArray]:
    """The plan and the table for Lines of length n, flat or not."""
    padded = padded_length(n, flat)
    span = length = padded // (LANES if flat else 1)
    *radices, last = radices_of(length) or ()
    passes, twiddles = list[int](), [np.zeros(0, complex)]
    order, digits = np.zeros(length // last, np.int64), np.arange(length // last)
    for radix in radices:
        span //= radix
        passes += [radix, span]
        twiddles.append(unit_roots(np.outer(np.arange(span), np.arange(1, radix)).ravel(), span * radix))
        order, digits = order + digits % radix * span, digits // radix
    passes += [-last, length // last]

    lanes = unit_roots(np.outer(np.arange(length * flat), np.arange(LANES)), padded)
    chirps = np.zeros((2, padded * (padded > n)), complex)
    if padded > n:
        chirps[0, :n] = unit_roots(np.arange(n) ** 2, 2 * n)
        chirps[1, :n] = chirps[1, -np.arange(n)] = chirps[0, :n].conj()
        chirps[1] = np.fft.fft(chirps[1], norm="forward")
    lanes, chirps = (np.stack([table.real, table.imag], axis=1).ravel() for table in (lanes, chirps))
    head = [n, padded, len(radices) + 1, FIRST_PASS + len(passes), lanes.size, lanes.size + chirps.size]
    table = np.concatenate([lanes, chirps, np.concatenate(twiddles).view(float)])
    return np.array([*head, *passes, *order], np.int64), table


def unit_roots(k: NDArray, n: int) -> NDArray:
    return np.exp(-2j * math.pi * (k % n) / n)
