"""Transforms between the points and the modes of a FourierSpace. Two real rows go through axis 0 as one."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from msgen.kernels.arrays import Buffer
from msgen.kernels.complex import Complex
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Whole, where
from msgen.kernels.layout import Layout, share
from msgen.kernels.spectral.fft import INNER, LENGTH, PENCILS, Line, fft, plan_transforms, scratch
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.tracing import loop, routine, when


class Pencils:
    """LANES neighbouring lines along an axis, in arrays whose rows hold real and imaginary parts in turn."""

    def __init__(self, work: Any, rank: Index, axis: Whole, group: Index, adjacent: bool) -> None:
        self.length, count, self.inner = (work.axes[axis, i] for i in (LENGTH, PENCILS, INNER))
        lines = [group * LANES + lane for lane in range(1 if adjacent else LANES)]
        lines = [where(line < count, line, count - 1) for line in lines]
        self.starts = [line // self.inner * self.inner * self.length + line % self.inner for line in lines]
        self.first, self.second = scratch(work, rank)

    def read(self, array: Buffer, row: Index, i: Index) -> Complex:
        places = [start + i * self.inner for start in self.starts]
        return Complex(array.gather(2 * row, places), array.gather(2 * row + 1, places))

    def write(self, array: Buffer, row: Index, i: Index, value: Complex) -> None:
        for part, number in enumerate((value.real, value.imag)):
            array.scatter(2 * row + part, [start + i * self.inner for start in self.starts], number)

    def source(self, array: Buffer, row: Index) -> Line:
        for i in loop(0, self.length):
            self.first.write(i, self.read(array, row, i))
        return self.first

    @contextlib.contextmanager
    def target(self, array: Buffer, row: Index) -> Iterator[Line]:
        """A Line whose values end up in these pencils."""
        yield Line.of(array, row, self.starts[0], self.inner) if len(self.starts) == 1 else self.second
        for i in loop(0, self.length) if len(self.starts) > 1 else ():
            self.write(array, row, i, self.second.read(i))


@dataclass(frozen=True)
class Transform:
    """Each direction may overwrite its source, and ends in a barrier."""

    layout: Layout
    dimension: int

    def allocate(self, space: FourierSpace, team: int, rows: int) -> dict[str, NDArray]:
        return plan_transforms(space.shape, team)

    def to_spectrum(self, work: Any, rank: Index, physical: Buffer, spectrum: Buffer, rows: int) -> None:
        """FourierSpace.forward, times the number of points."""
        self._separate(work.replace(physical=physical, spectrum=spectrum), rank, (rows + 1) // 2)
        for axis in range(1, self.dimension):
            self._along(work.replace(spectrum=spectrum), rank, axis, rows, inverse=False)

    def to_physical(self, work: Any, rank: Index, spectrum: Buffer, physical: Buffer, rows: int) -> None:
        for axis in range(1, self.dimension):
            self._along(work.replace(spectrum=spectrum), rank, axis, rows, inverse=True)
        self._merge(work.replace(physical=physical, spectrum=spectrum), rank, (rows + 1) // 2)

    def _each(self, work: Any, rank: Index, axis: Whole, rows: Index) -> Iterator[tuple[Index, Pencils]]:
        groups = (work.axes[axis, PENCILS] + (LANES - 1)) // LANES
        adjacent = (work.axes[axis, INNER] % LANES).equals(0)
        for variant in [True] if self.layout.by_member else [True, False]:
            with when(adjacent if variant else ~adjacent):
                for job in loop(*share(work, rank, groups * rows)):
                    yield job // groups, Pencils(work, rank, axis, job % groups, variant)
        self.layout.barrier(work)

    @routine
    def _separate(self, work: Any, rank: Index, pairs: Index) -> None:
        n = work.axes[0, LENGTH]
        for pair, pencils in self._each(work, rank, 0, pairs):
            source = Line.of if self.layout.by_member else pencils.source
            fft(work, rank, 0, source(work.physical, pair), pencils.second)
            for k in loop(0, n // 2 + 1):
                a, b = pencils.second.read(k), pencils.second.read(where(k.equals(0), k, n - k)).conjugate()
                pencils.write(work.spectrum, 2 * pair, k, (a + b) * 0.5)
                pencils.write(work.spectrum, 2 * pair + 1, k, (a - b) * -0.5j)

    @routine
    def _merge(self, work: Any, rank: Index, pairs: Index) -> None:
        n = work.axes[0, LENGTH]
        for pair, pencils in self._each(work, rank, 0, pairs):
            for k in loop(0, n // 2 + 1):
                a, b = (pencils.read(work.spectrum, 2 * pair + i, k) for i in range(2))
                pencils.first.write(n - k, a.conjugate() + b.conjugate() * 1j)
                pencils.first.write(k, a + b * 1j)
            with pencils.target(work.physical, pair) as target:
                fft(work, rank, 0, pencils.first, target, inverse=True)

    @routine
    def _along(self, work: Any, rank: Index, axis: Index, rows: Index, inverse: bool) -> None:
        for row, pencils in self._each(work, rank, axis, rows):
            with pencils.target(work.spectrum, row) as target:
                fft(work, rank, axis, pencils.source(work.spectrum, row), target, inverse)
