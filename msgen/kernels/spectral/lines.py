"""The sequences on which a transform works, and the shuffles that bring them into the lanes."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

from msgen.kernels.arrays import Array, Work
from msgen.kernels.complex import Complex
from msgen.kernels.internals import (
    INT32,
    LANE_BITS,
    LANE_FLAGS,
    LANE_NUMBERS,
    LANES,
    VECTOR,
    VOID,
    emit,
    pointer_to,
)
from msgen.kernels.lanes import Index, Lanes, Mask, Real, Whole, as_integer, as_vector, where
from msgen.kernels.tracing import loop, routine, when

DOUBLE_BYTES, VECTOR_BYTES = 8, 8 * LANES
BACKWARDS = range(LANES - 1, -1, -1)


class Strip(NamedTuple):
    """LANES real sequences side by side: the address of the first entry, and the bytes to the next.

    An index that falls while its loop's rises is marked `back`, which matters to a FlatStrip.
    """

    address: Index
    stride: Whole

    def read(self, i: Whole, back: bool = False) -> Lanes:
        return Array.at(self.address + i * self.stride)[0]

    def write(self, i: Whole, value: Real, back: bool = False) -> None:
        Array.at(self.address + i * self.stride)[0] = value

    def read_one(self, i: Whole) -> Lanes:
        """Return entry i alone. A FlatStrip has it in every lane."""
        return self.read(i)

    def write_one(self, i: Whole, value: Real) -> None:
        self.write(i, value)

    def read_two(self, j: Index, length: Index) -> tuple[Lanes, Lanes]:
        """The entries 2j and 2j + 1. The second means nothing if it lies beyond the length."""
        return self.read(2 * j), self.read(smaller(2 * j + 1, length - 1))

    def write_two(self, j: Index, length: Index, even: Lanes, odd: Lanes) -> None:
        self.write(smaller(2 * j + 1, length - 1), odd)
        self.write(2 * j, even)

    def indices(self, start: Whole, stop: Index) -> Iterator[Index]:
        return loop(start, stop)

    def table(self, address: Index) -> "Strip":
        """Doubles that go with this strip's indices."""
        return TableStrip(address, DOUBLE_BYTES)

    def unless(self, mask: Mask, other: "Strip") -> Self:
        parts = zip(other, self, strict=True)
        return type(self)(*(a if a is b else where(mask, Index(as_integer(a)), b) for a, b in parts))


class TableStrip(Strip):
    def read(self, i: Whole, back: bool = False) -> Lanes:
        return Array.at(self.address, [1])[i]


class FlatStrip(Strip):
    """One real sequence, of which the lanes hold neighbouring entries. Its stride is that of a double."""

    def read(self, i: Whole, back: bool = False) -> Lanes:
        return shuffle(super().read(i - (LANES - 1)), 0.0, BACKWARDS) if back else super().read(i)

    def write(self, i: Whole, value: Real, back: bool = False) -> None:
        super().write(*((i - (LANES - 1), shuffle(value, 0.0, BACKWARDS)) if back else (i, value)))

    def read_one(self, i: Whole) -> Lanes:
        return Array.at(self.address, [1])[i]

    def write_one(self, i: Whole, value: Real) -> None:
        Array.at(self.address, [1])[i] = value

    def read_two(self, j: Index, length: Index) -> tuple[Lanes, Lanes]:
        a, b = self.read(2 * j), self.read(2 * j + LANES)
        return shuffle(a, b, range(0, 2 * LANES, 2)), shuffle(a, b, range(1, 2 * LANES, 2))

    def write_two(self, j: Index, length: Index, even: Lanes, odd: Lanes) -> None:
        for start in (0, LANES):
            lanes = [i // 2 + i % 2 * LANES for i in range(start, start + LANES)]
            self.write(2 * j + start, shuffle(even, odd, lanes))

    def indices(self, start: Whole, stop: Index) -> Iterator[Index]:
        """The last vector overlaps the one before, so a loop must not write what it reads."""
        return (smaller(i, stop - LANES) for i in loop(start, stop, LANES))

    def table(self, address: Index) -> Strip:
        return FlatStrip(address, DOUBLE_BYTES)


class Line(NamedTuple):
    """A complex sequence: two strips with one stride."""

    real: Strip
    imag: Strip

    @staticmethod
    def at(real: Index, imag: Index, stride: Whole = VECTOR_BYTES, *, flat: bool = False) -> "Line":
        return Line(
            *(FlatStrip(part, DOUBLE_BYTES) if flat else Strip(part, stride) for part in (real, imag))
        )

    @property
    def flat(self) -> bool:
        return isinstance(self.real, FlatStrip)

    @property
    def place(self) -> tuple[Index, Index, Whole]:
        """The arguments of `at`, as a routine can take them."""
        return self.real.address, self.imag.address, self.real.stride

    def read(self, i: Whole, back: bool = False) -> Complex:
        return Complex(self.real.read(i, back), self.imag.read(i, back))

    def write(self, i: Whole, value: Complex, back: bool = False) -> None:
        self.real.write(i, value.real, back)
        self.imag.write(i, value.imag, back)

    def exchanged(self) -> "Line":
        """With the real and imaginary parts exchanged, which turns a forward transform into its inverse."""
        return Line(self.imag, self.real)

    def unless(self, mask: Mask, other: "Line") -> "Line":
        return Line(self.real.unless(mask, other.real), self.imag.unless(mask, other.imag))


def smaller(a: Index, b: Whole) -> Index:
    return where(a < b, a, b)


def shuffle(a: Real, b: Real, lanes: Iterable[int]) -> Lanes:
    """These lanes of a and b joined."""
    return Lanes(emit.shuffle_vector(as_vector(a), as_vector(b), LANE_NUMBERS(list(lanes))))


def transposed(rows: Sequence[Lanes]) -> list[Lanes]:
    """A square of LANES vectors. Each round exchanges one bit between the row's number and the lane's."""
    rows = list(rows)
    for bit in (2**power for power in range(LANES.bit_length() - 1)):
        low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
        for i in (i for i in range(LANES) if not i & bit):
            a, b = rows[i], rows[i + bit]
            rows[i], rows[i + bit] = shuffle(a, b, low), shuffle(a, b, [lane + bit for lane in low])
    return rows


def store_first(address: Index, value: Lanes, count: Index) -> None:
    """Write the first `count` lanes, which are fewer than all."""
    bits = emit.trunc((Index(emit.shl(as_integer(1), count.value)) - 1).value, LANE_BITS)
    mask = emit.bitcast(bits, LANE_FLAGS)
    arguments = [value.value, emit.inttoptr(address.value, pointer_to(VECTOR)), INT32(8), mask]
    emit.call(emit.function(f"llvm.masked.store.v{LANES}f64.p0", VOID, arguments), arguments)


@routine
def gather_rows(work: Work, first: Index, length: Index, count: Index, vectors: Index) -> None:
    """Put `count` rows of doubles, one after another in memory, side by side in the lanes."""
    rows = [first + smaller(count - 1, lane) * length * DOUBLE_BYTES for lane in range(LANES)]
    for i in loop(0, length, LANES):
        for j, column in enumerate(transposed([Array.at(row + i * DOUBLE_BYTES)[0] for row in rows])):
            Array.at(vectors)[i + j] = column


@routine
def scatter_rows(work: Work, first: Index, length: Index, count: Index, vectors: Index) -> None:
    """The inverse of `gather_rows`."""
    rows = [first + smaller(count - 1, lane) * length * DOUBLE_BYTES for lane in range(LANES)]

    def square(i: Index) -> Iterable[tuple[Index, Lanes]]:
        values = transposed([Array.at(vectors)[i + j] for j in range(LANES)])
        return reversed([(row + i * DOUBLE_BYTES, value) for row, value in zip(rows, values, strict=True)])

    with when(length < LANES):
        for address, value in square(length * 0):
            store_first(address, value, length)
    with when(~(length < LANES)):
        for i in loop(0, length, LANES):
            for address, value in square(smaller(i, length - LANES)):
                Array.at(address)[0] = value


@routine
def scatter_lanes(
    work: Work, first: Index, stride: Index, length: Index, count: Index, vectors: Index
) -> None:
    """Write the first `count` lanes of each vector."""
    for i in loop(0, length):
        store_first(first + i * stride, Array.at(vectors)[i], count)
