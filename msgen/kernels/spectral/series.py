"""Real sequences: their Fourier, cosine and sine series from a complex transform of half their length.

The even entries are its real part and the odd ones its imaginary part. No two rows share a transform, since a
weak field would then get the round-off of a strong one. An odd length therefore costs a whole transform.

Between walls, the even entries followed by the odd ones in reverse have a Fourier series that holds the
cosine series (Makhoul's method). With the odd entries negated, it holds the sine series in reverse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.complex import Complex
from msgen.kernels.lanes import Index, Lanes, where
from msgen.kernels.spectral.fft import Scratch, Tables, fft, unit_roots
from msgen.kernels.spectral.lines import DOUBLE_BYTES, Line, Strip
from msgen.kernels.tracing import when

Reader = Callable[[Index, bool], Complex]  # of mode k, which may be falling
Writer = Callable[[Index, Complex, bool], None]
UNTANGLE, HALF_CELL, NOT_FIRST = 0, 2, 4  # the rows of a series' table


def series_table(n: int) -> NDArray:
    """For k ≤ n/2: −i exp(−2πik/n), exp(−iπk/2n), and whether k > 0."""
    k = np.arange(n // 2 + 1)
    untangle, half_cell = -1j * unit_roots(k, n), unit_roots(k, 4 * n)
    return np.concatenate([untangle.real, untangle.imag, half_cell.real, half_cell.imag, k > 0])


class Series(NamedTuple):
    """Of n real points. `parity` is +1 for a cosine series and −1 for a sine series."""

    n: Index
    tables: Tables
    table: Index  # the address of its series_table
    scratch: Scratch
    parity: Lanes

    def transform(self, source: Strip) -> None:
        """Leave the complex transform in the scratch, for `each_mode`."""
        first, second, _ = self.scratch
        even = (self.n % 2).equals(0)
        with when(~even):
            for j in source.indices(0, self.n):
                first.write(j, Complex(source.read(j)))
        if first.flat:
            with when(even):
                for j in source.indices(0, self.n // 2):
                    first.write(j, Complex(*source.read_two(j, self.n)))
        fft(
            self.tables,
            first if first.flat else first.unless(even, interleaved(source)),
            second,
            self.scratch,
        )

    def each_mode(self, write: Writer) -> None:
        """Twice the discrete Fourier transform, for k ≤ n/2."""
        result, half, even = self.scratch.second, self.n // 2, (self.n % 2).equals(0)
        with when(even):
            result.write(half, result.read(0))
            for k in result.real.indices(0, half // 2 + 1):
                low, high = untangled(
                    result.read(k), result.read(half - k, True), self._row(UNTANGLE).read(k)
                )
                write(half - k, high, True)
                write(k, low, False)
        with when(~even):
            for k in result.real.indices(0, half + 1):
                write(k, result.read(k) * 2, False)

    def gather_modes(self, read: Reader) -> None:
        """Prepare `transform_back`. The imaginary part of a mode that is its own mirror image is dropped."""
        line, half, even = self.scratch.first, self.n // 2, (self.n % 2).equals(0)
        with when(even):
            for k in line.real.indices(0, half // 2 + 1):
                keep = self._row(NOT_FIRST).real.read(k)
                a, b = (Complex(y.real, y.imag * keep) for y in (read(k, False), read(half - k, True)))
                low, high = untangled(a, b, self._row(UNTANGLE).read(k).conjugate())
                line.write(half - k, high, True)
                line.write(k, low)
        with when(~even):
            for k in line.real.indices(0, half + 1):
                value = read(k, False)
                line.write(self.n - k, value.conjugate(), True)
                line.write(k, value)

    def transform_back(self, target: Strip) -> None:
        first, second, _ = self.scratch
        even = (self.n % 2).equals(0)
        result = second if first.flat else second.unless(even, interleaved(target))
        fft(self.tables, first, result, self.scratch, inverse=True)
        with when(~even):
            for j in target.indices(0, self.n):
                target.write(j, second.real.read(j))
        if first.flat:
            with when(even):
                for j in target.indices(0, self.n // 2):
                    target.write_two(j, self.n, second.real.read(j), second.imag.read(j))

    def fold(self, source: Strip, target: Strip) -> None:
        for j in target.indices(0, (self.n + 1) // 2):
            even, odd = source.read_two(j, self.n)
            target.write(self.n - 1 - j, odd * self.parity, True)
            target.write(j, even)

    def unfold(self, source: Strip, target: Strip) -> None:
        for j in source.indices(0, (self.n + 1) // 2):
            target.write_two(j, self.n, source.read(j), source.read(self.n - 1 - j, True) * self.parity)

    def wall_writer(self, target: Strip, factor: Lanes) -> Writer:
        """Each Fourier mode k of the folded sequence gives the terms k and n − k of its own series."""

        def write(k: Index, value: Complex, back: bool) -> None:
            value = (value * self._row(HALF_CELL).read(k, back)).conjugate() * factor
            low, high = self._ordered(value.real, value.imag)
            target.write(self.n - k, high, not back)
            target.write(k, low, back)

        return write

    def wall_reader(self, source: Strip, factor: Lanes) -> Reader:
        def read(k: Index, back: bool) -> Complex:
            value = Complex(*self._ordered(source.read(k, back), source.read(self.n - k, not back)))
            return (value * self._row(HALF_CELL).read(k, back)).conjugate() * factor

        return read

    def _row(self, row: int) -> Line:
        size = (self.n // 2 + 1) * DOUBLE_BYTES
        return Line(*(self.scratch.first.real.table(self.table + size * (row + i)) for i in range(2)))

    def _ordered(self, a: Any, b: Any) -> tuple[Lanes, Lanes]:
        return where(self.parity < 0, b, a), where(self.parity < 0, a, b)


def interleaved(strip: Strip) -> Line:
    return Line.at(strip.address, strip.address + strip.stride, strip.stride * 2)


def untangled(a: Complex, b: Complex, twiddle: Complex) -> tuple[Complex, Complex]:
    """Between the entries k and n/2 − k of the complex transform and those of the real one, either way."""
    even, odd = a + b.conjugate(), (a - b.conjugate()) * twiddle
    return even + odd, (even - odd).conjugate()
