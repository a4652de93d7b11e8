"""The discrete Fourier transform of a Line of any length, which is an argument and not compiled in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msgen.kernels.arrays import Buffer, Work
from msgen.kernels.complex import Complex
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Whole, as_integer
from msgen.kernels.spectral.lines import VECTOR_BYTES, Line, transposed
from msgen.kernels.spectral.plans import (
    CHIRP,
    FIRST_PASS,
    FOLDING_RADICES,
    LAST_RADICES,
    LENGTH,
    ORDER,
    PADDED,
    PASSES,
    RADICES,
)
from msgen.kernels.tracing import loop, routine, when

# Of an entry, by its index and a flag: here whether it lies in the second half, in a series whether it falls.
Reader = Callable[[Index, bool], Complex]
Writer = Callable[[Index, Complex, bool], None]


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


def twiddled_pass(work: Tables, p: Whole, radix: int, block: Whole, read: Reader, line: Line) -> None:
    span, table = work.plan[FIRST_PASS + 3 * p + 1], work.plan[FIRST_PASS + 3 * p + 2]
    for j in loop(0, span):
        places = [block + j + span * q for q in range(radix)]
        for q, y in enumerate(butterfly([read(i, 2 * q >= radix) for q, i in enumerate(places)])):
            twiddle = table + (j * (radix - 1) + (q - 1)) * 2
            line.write(places[q], y * Complex(work.table[twiddle], work.table[twiddle + 1]) if q else y)


def last_pass(work: Tables, p: Index, radix: int, line: Line, write: Writer) -> None:
    span, order = work.plan[FIRST_PASS + 3 * p + 1], work.plan[ORDER]
    for k in loop(0, span):
        block = work.plan[order + k]
        for q, y in enumerate(butterfly([line.read(block + q) for q in range(radix)])):
            write(k + span * q, y, 2 * q >= radix)


@routine
def run_passes(work: Tables, length: Index, start: Index, stop: Index, *lines: Whole) -> None:
    """Decimation in frequency, from a source through a contiguous line to a target in natural order.

    Only the first pass reads the source and only the last one writes the target, so they may be the same, and
    may be strided without keeping the passes between them out of the fastest cache.
    """
    source, line, target = Line.at(*lines[:3]), Line.at(*lines[3:5]), Line.at(*lines[5:])
    for p in loop(start, stop):
        kind, given = work.plan[FIRST_PASS + 3 * p], line.unless(p.equals(0), source)
        for radix in RADICES:
            with when(kind.equals(radix)):
                for block in loop(0, length, work.plan[FIRST_PASS + 3 * p + 1] * radix):
                    twiddled_pass(work, p, radix, block, given.read, line)
        for radix in LAST_RADICES:
            with when(kind.equals(-radix)):
                last_pass(work, p, radix, given, target.write)


@routine
def folded_fft(work: Tables, sign: Index, *lines: Whole, inverse: bool) -> None:
    """With a source, or in the inverse a target, whose second half is another line times the sign.

    The pass at that end has an even radix, so each leg of its butterflies stays in one half.
    """
    halves, line = (Line.at(*lines[:3]), Line.at(*lines[3:6])), Line.at(*lines[6:8])
    length, last, factors = work.plan[LENGTH], work.plan[PASSES] - 1, (1, sign.lanes())
    if inverse:
        run_passes(work, length, 0, last, *line.place, *line.place[:2], *line.place)
        for radix in (radix for radix in LAST_RADICES if radix in FOLDING_RADICES):
            with when(work.plan[FIRST_PASS + 3 * last].equals(-radix)):
                last_pass(
                    work, last, radix, line, lambda i, y, half: halves[half].write(i, y * factors[half])
                )
        return
    for radix in (radix for radix in RADICES if radix in FOLDING_RADICES):
        with when(work.plan[FIRST_PASS].equals(radix)):
            twiddled_pass(work, 0, radix, 0, lambda i, half: halves[half].read(i) * factors[half], line)
    run_passes(work, length, 1, last + 1, *line.place, *line.place[:2], *lines[8:])


@routine
def join_lanes(work: Tables, count: Index, *lines: Whole) -> None:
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
        run_passes(work, count, 0, work.plan[PASSES], *given, VECTOR_BYTES, *given, *middle, VECTOR_BYTES)
        join_lanes(work, count, *middle, *target.place[:2])
    else:
        contiguous = Index(as_integer(source.real.stride)).equals(VECTOR_BYTES)
        middle = scratch.first.unless(
            contiguous & ~source.real.address.equals(target.real.address), source
        ).place[:2]
        run_passes(work, work.plan[PADDED], 0, work.plan[PASSES], *source.place, *middle, *target.place)


@routine
def bluestein(work: Tables, *places: Whole, flat: bool) -> None:
    """For a length with a large prime factor: a convolution with a chirp, at a padded length."""
    source, target, *lines = (Line.at(*places[i : i + 3], flat=flat) for i in range(0, len(places), 3))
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
