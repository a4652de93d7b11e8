"""Real sequences: their Fourier, cosine and sine series from a complex transform of half their length.

The even entries are its real part and the odd ones its imaginary part. At an odd length two rows, the twins,
are the two parts instead. Each is first scaled to its own size, or a weak field would get the round-off of a
strong one.

Between walls, the even entries followed by the odd ones in reverse have a Fourier series that holds the
cosine series (Makhoul's method). With the odd entries negated, it holds the sine series in reverse.
"""

from collections.abc import Iterator
from typing import Any

from msgen.kernels.complex import Complex
from msgen.kernels.internals import LANE_WORDS, LANES, VECTOR, emit
from msgen.kernels.lanes import Index, Lanes, compare, maximum, where
from msgen.kernels.spectral.fft import Reader, Scratch, Tables, Writer, fft, folded_fft
from msgen.kernels.spectral.lines import DOUBLE_BYTES, Line, Strip
from msgen.kernels.spectral.plans import HALF_CELL, NOT_FIRST, UNTANGLE
from msgen.kernels.tracing import Variable, when


class Series:
    """Of `count` rows of n real points: one, or two if n is odd. The methods take each `twin` in turn."""

    parity: Lanes  # of the present row: +1 for a cosine series and −1 for a sine series

    def __init__(self, n: Index, count: Index, tables: Tables, table: Index, scratch: Scratch) -> None:
        """`table` is the address of its series_table."""
        self.n, self.count, self.tables, self.table, self.scratch = n, count, tables, table, scratch
        self.half, self.even, self.flat = n // 2, (n % 2).equals(0), scratch.first.flat
        self.sizes = Variable(0.0), Variable(0.0)

    def transform(self, source: Strip, twin: Index) -> None:
        """After the last twin, the complex transform is in the scratch for `each_mode`."""
        first, second, _ = self.scratch
        with when(~self.even):
            self._measure(twin, (abs(source.read(j)) for j in source.indices(0, self.n)))
            part, scale = first.real.unless(twin.equals(1), first.imag), reciprocal(self._size(twin))
            for j in source.indices(0, self.n):
                part.write(j, source.read(j) * scale)
            with when(self.count.equals(1)):
                for j in source.indices(0, self.n):
                    first.imag.write(j, 0.0)
        if self.flat:
            with when(self.even):
                for j in source.indices(0, self.half):
                    first.write(j, Complex(*source.read_two(j, self.n)))
        with when(self.count.equals(twin + 1)):
            fft(self.tables, self._packed(source, first), second, self.scratch)

    def each_mode(self, write: Writer, twin: Index) -> None:
        """Twice the discrete Fourier transform, for k ≤ n/2."""
        result, half = self.scratch.second, self.half
        result.write(where(self.even, half, self.n), result.read(0))
        with when(self.even):
            for k in result.real.indices(0, half // 2 + 1):
                low, high = untangled(
                    result.read(k), result.read(half - k, True), self._row(UNTANGLE).read(k)
                )
                write(half - k, high, True)
                write(k, low, False)
        with when(~self.even):
            result, size = result.unless(twin.equals(1), result.exchanged()), self._size(twin)
            signed = where(twin.equals(1), -size, size)
            for k in result.real.indices(0, half + 1):
                value = result.read(k) + result.read(self.n - k, True).conjugate()
                write(k, Complex(value.real * size, value.imag * signed), False)

    def gather_modes(self, read: Reader, twin: Index) -> None:
        """Prepare `transform_back`. The imaginary part of a mode that is its own mirror image is dropped."""
        (first, second, third), half = self.scratch, self.half

        def cleaned(k: Index, value: Complex) -> Complex:
            return Complex(value.real, value.imag * self._row(NOT_FIRST).real.read(k))

        def stored(line: Line) -> Iterator[Lanes]:
            for k in line.real.indices(0, half + 1):
                line.write(k, value := cleaned(k, read(k, False)))
                yield abs(value.real) + abs(value.imag)

        with when(self.even):
            for k in first.real.indices(0, half // 2 + 1):
                a, b = cleaned(k, read(k, False)), cleaned(k, read(half - k, True))
                low, high = untangled(a, b, self._row(UNTANGLE).read(k).conjugate())
                first.write(half - k, high, True)
                first.write(k, low)
        with when(~self.even):
            self._measure(twin, stored(second.unless(twin.equals(1), third)))

    def transform_back(self, target: Strip, twin: Index) -> None:
        first, second, third = self.scratch
        with when(twin.equals(0)):
            with when(~self.even):
                scales = [reciprocal(size.value) for size in self.sizes]
                other = third.unless(self.count.equals(1), second)
                for k in first.real.indices(0, self.half + 1):
                    a, b = second.read(k) * scales[0], other.read(k) * scales[1]
                    first.write(self.n - k, a.conjugate() + b.conjugate() * 1j, True)
                    first.write(k, a + b * 1j)
            fft(self.tables, first, self._packed(target, second), self.scratch, inverse=True)
        with when(~self.even):
            part, size = second.real.unless(twin.equals(1), second.imag), self._size(twin)
            for j in target.indices(0, self.n):
                target.write(j, part.read(j) * size)
        if self.flat:
            with when(self.even):
                for j in target.indices(0, self.half):
                    target.write_two(j, self.n, second.real.read(j), second.imag.read(j))

    def transform_folded(self, strip: Strip, inverse: bool) -> None:
        """As `fold` and `transform`, or `transform_back` and `unfold`, in a pass less. The plan must fold."""
        (address, stride), (first, second, _) = strip, self.scratch
        end = address + (2 * self.n - 1) * stride
        lines = [
            Line.at(address, address + 2 * stride, 4 * stride),
            Line.at(end, end - 2 * stride, -4 * stride),
            first,
        ]
        places = [part for line in lines for part in (line.exchanged() if inverse else line).place]
        sign = where((self.parity < 0).any(), self.n * 0 - 1, 1)
        folded_fft(self.tables, sign, *places[:8], *second.place, inverse=inverse)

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
        target = self._in_order(target)

        def write(k: Index, value: Complex, back: bool) -> None:
            value = (value * self._row(HALF_CELL).read(k, back)).conjugate() * factor
            low, high = self._ordered(value.real, value.imag)
            target.write(self.n - k, high, not back)
            target.write(k, low, back)

        return write

    def wall_reader(self, source: Strip, factor: Lanes) -> Reader:
        source = self._in_order(source)

        def read(k: Index, back: bool) -> Complex:
            value = Complex(*self._ordered(source.read(k, back), source.read(self.n - k, not back)))
            return (value * self._row(HALF_CELL).read(k, back)).conjugate() * factor

        return read

    def _row(self, row: int) -> Line:
        size = (self.n // 2 + 1) * DOUBLE_BYTES
        return Line(*(self.scratch.first.real.table(self.table + size * (row + i)) for i in range(2)))

    def _in_order(self, strip: Strip) -> Strip:
        """A sine series comes in reverse. A flat strip cannot be turned round, and needs `_ordered`."""
        backwards = Strip(strip.address + self.n * strip.stride, strip.stride * -1)
        return strip if self.flat else strip.unless((self.parity < 0).any(), backwards)

    def _ordered(self, a: Any, b: Any) -> tuple[Lanes, Lanes]:
        return (where(self.parity < 0, b, a), where(self.parity < 0, a, b)) if self.flat else (a, b)

    def _packed(self, strip: Strip, copy: Line) -> Line:
        """The even and the odd entries as a complex line where they lie, if that can be, or else the copy."""
        interleaved = Line.at(strip.address, strip.address + strip.stride, strip.stride * 2)
        return copy if self.flat else copy.unless(self.even, interleaved)

    def _measure(self, twin: Index, terms: Iterator[Lanes]) -> None:
        """Set the twin's size to a power of two near the sum of the terms. It is 0 only if they all are."""
        total = Variable(0.0)
        for term in terms:
            total.value += term
        size = sum(total.value.apart()) if self.flat else total.value
        size = where(compare(size, "==", 0.0), 0.0, power_of_two(maximum(size, 1e-300)))
        for i, variable in enumerate(self.sizes):
            variable.value = where(twin.equals(i), size, variable.value)

    def _size(self, twin: Index) -> Lanes:
        return where(twin.equals(0), *(size.value for size in self.sizes))


def power_of_two(value: Lanes) -> Lanes:
    """The number with its mantissa cleared."""
    exponent = emit.and_(emit.bitcast(value.value, LANE_WORDS), LANE_WORDS([0x7FF << 52] * LANES))
    return Lanes(emit.bitcast(exponent, VECTOR))


def reciprocal(size: Lanes) -> Lanes:
    return where(size > 0, 1 / size, 0.0)


def untangled(a: Complex, b: Complex, twiddle: Complex) -> tuple[Complex, Complex]:
    """Between the entries k and n/2 − k of the complex transform and those of the real one, either way."""
    even, odd = a + b.conjugate(), (a - b.conjugate()) * twiddle
    return even + odd, (even - odd).conjugate()
