"""The transform along one axis of an array, LANES neighbouring lines at a time."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from msgen.kernels.arrays import Array, Work
from msgen.kernels.complex import Complex
from msgen.kernels.internals import BIT, INT64, LANES
from msgen.kernels.lanes import Index, Mask, Real, where
from msgen.kernels.spectral.fft import Scratch, Tables, fft
from msgen.kernels.spectral.lines import (
    DOUBLE_BYTES,
    VECTOR_BYTES,
    Line,
    Strip,
    gather_rows,
    scatter_lanes,
    scatter_rows,
    smaller,
)
from msgen.kernels.spectral.plans import (
    FOLDS,
    HALVING,
    PADDING,
    PERIODIC,
    PHYSICAL,
    SPARE,
    SPECTRUM,
    SWEEP,
    WALLED,
)
from msgen.kernels.spectral.series import Series
from msgen.kernels.tracing import loop, when

SCRATCH_ROWS, NEVER = 8, Mask(BIT(0))


class Sweep:
    """Traced code for one axis. `choose` turns it to one job: a group of lines of one row, or of twins.

    `arrays` are the address of the values at the points and the bytes from row to row, then the spectrum's.
    """

    def __init__(
        self, transform: Any, work: Any, rank: Index, axis: Index, inverse: bool, arrays: Sequence[Index]
    ) -> None:
        self.work, self.axis, self.inverse, self.flat = work, axis, inverse, transform.flat
        self.entry = entry = {name: work.sweeps[int(inverse), axis, i] for i, name in enumerate(SWEEP)}
        walls, real, line = hasattr(work, "clears"), transform.real, transform.dimension == 1
        self.one_group = line
        occurs = [not (line and (real or walls)), real and not (line and walls), walls]
        self.periodic, self.halving, self.walled = (
            entry["kind"].equals(kind) if occurs[kind] else NEVER for kind in (PERIODIC, HALVING, WALLED)
        )
        self.across = entry["inner"].equals(1)  # the lines are rows in memory, and go through a transposition
        self.tables = Tables(
            plan=Array.at(work.plans.address(entry["plan"]), [1], INT64),
            table=Array.at(work.tables.address(entry["table"]), [1]),
        )
        self.folds = self.tables.plan[FOLDS].equals(1) if walls and not self.flat else NEVER
        rows = [work.scratch.address(SCRATCH_ROWS * rank + row, 0, 0) for row in range(SCRATCH_ROWS)]
        *lines, self.stage = (Line.at(*rows[i : i + 2], flat=self.flat) for i in range(0, SCRATCH_ROWS, 2))
        self.scratch = Scratch(*lines)
        self.padding = None
        if hasattr(work, "padding"):
            self.padding = {name: work.padding[axis, i] for i, name in enumerate(PADDING)}
        self.sides = {
            "points": self._array(entry["before"], arrays),
            "modes": self._array(entry["after"], arrays),
        }

    def jobs(self, rows: Index) -> Index:
        """How many there are for so many of the caller's rows."""
        self.rows = rows * self.entry["parts"]
        return (self.rows + self.entry["twins"] - 1) // self.entry["twins"] * self.entry["groups"]

    def choose(self, job: Index) -> None:
        entry = self.entry
        row, group = (job, job * 0) if self.one_group else (job // entry["groups"], job % entry["groups"])
        per_slab = (entry["inner"] + (LANES - 1)) // LANES
        self.slab = where(self.across, group * LANES, group // per_slab)
        self.column = where(self.across, group * 0, group % per_slab * LANES)
        left = where(self.across, entry["outer"] - self.slab, entry["inner"] - self.column)
        self.first_row, self.count = row * entry["twins"], smaller(left, LANES)
        twins = smaller(self.rows - self.first_row, entry["twins"])
        table = self.work.tables.address(entry["series"])
        self.series = Series(entry["points"], twins, self.tables, table, self.scratch)

    def to_modes(self) -> None:
        series, (spare, folded) = self.series, self.stage
        self._periodic_to_modes()
        for twin in self._twins(self.halving, self.walled):
            (source,) = self._read("points", self.point_row, [spare])
            for _ in where_kind(self.folds):
                series.transform_folded(source, inverse=False)
            with when(~self.folds):
                for _ in where_kind(self.walled):
                    series.fold(source, folded)
                series.transform(source.unless(self.walled, folded), twin)
        for twin in self._twins(self.walled):
            with self._written_modes(self.mode_row, [spare], [self._is_sine()]) as (strip,):
                series.each_mode(series.wall_writer(strip, self.factor.real), twin)
        for twin in self._twins(self.halving):
            with self._written_modes(self.mode_row, self.stage, self._parts_of_real()) as parts:
                series.each_mode(lambda k, y, back: Line(*parts).write(k, y * self.factor, back), twin)

    def to_points(self) -> None:
        series, (spare, folded) = self.series, self.stage
        self._periodic_to_points()
        for twin in self._twins(self.halving):
            source = Line(*self._read_modes(self.mode_row, self.stage, self._parts_of_real()))
            series.gather_modes(lambda k, back: source.read(k, back) * self.factor, twin)  # noqa: B023
        for twin in self._twins(self.walled):
            (strip,) = self._read_modes(self.mode_row, [spare], [self._is_sine()])
            series.gather_modes(series.wall_reader(strip, self.factor.real), twin)
        for twin in self._twins(self.halving, self.walled):
            with self._written("points", self.point_row, [spare]) as (target,):
                for _ in where_kind(self.folds):
                    series.transform_folded(target, inverse=True)
                with when(~self.folds):
                    series.transform_back(target.unless(self.walled, folded), twin)
                    for _ in where_kind(self.walled):
                        series.unfold(folded, target)

    def _twins(self, *kinds: Mask) -> Iterator[Index]:
        """In a sweep of these kinds, turn to each of the job's real rows."""
        for _ in where_kind(*kinds):
            for twin in loop(0, self.series.count):
                place = int(self.inverse), self.axis, self.first_row + twin
                self.series.parity, *factor = (self.work.factors[(*place, i)] for i in range(3))
                self.factor = (
                    Complex(1.0 if self.inverse else 0.5) if self.walled is NEVER else Complex(*factor)
                )
                self.point_row, self.mode_row = (self.work.rows[(*place, side)] for side in range(2))
                yield twin

    def _periodic_to_modes(self) -> None:
        for _ in where_kind(self.periodic):
            point_row, mode_row = self._rows_of_job()
            with self._written_modes(mode_row, self.scratch.second, [1.0, 1.0]) as target:
                source = self._read("points", point_row, self.scratch.first)
                fft(self.tables, Line(*source), Line(*target), self.scratch)

    def _periodic_to_points(self) -> None:
        for _ in where_kind(self.periodic):
            point_row, mode_row = self._rows_of_job()
            with self._written("points", point_row, self.scratch.second) as target:
                source = self._read_modes(mode_row, self.scratch.first, [1.0, 1.0])
                fft(self.tables, Line(*source), Line(*target), self.scratch, inverse=True)

    def _rows_of_job(self) -> list[Index]:
        """Return the job's row among the points, and its row among the modes."""
        return [self.work.rows[int(self.inverse), self.axis, self.first_row, side] for side in range(2)]

    def _is_sine(self) -> Real:
        """Return 1 if the present row is a sine series, which has a highest mode, and 0 if it is not."""
        return (1 - self.series.parity) / 2

    def _parts_of_real(self) -> list[Real]:
        """Return 1 for the part in which a real row's highest mode lies, and 0 for the other."""
        size = 1.0 if self.inverse else 0.5  # of the factor, which is real or imaginary
        return [abs(part) / size for part in (self.factor.real, self.factor.imag)]

    def _read_modes(self, row: Index, stages: Sequence[Strip], highest: Sequence[Real]) -> list[Strip]:
        """Return the job's lines of modes. With padding they are copied to the stages, between zeros.

        `highest` has 1 for each strip that has a highest mode, and 0 for any other. The module `padding`
        explains that mode's weight.
        """
        padding = self.padding
        if padding is None:
            return self._read("modes", row, stages)
        kept = self._read("modes", row, self.scratch.third[: len(stages)])
        last = padding["leading"] - 1
        for source, stage, weight in zip(kept, stages, highest, strict=True):
            for i in stage.indices(padding["leading"], padding["modes"] - padding["trailing"]):
                stage.write(i, 0.0)
            for place, padded_place in self._kept_places(stage):
                stage.write(padded_place, source.read(place))
            with when(padding["has_highest"].equals(1)):
                value = source.read_one(last) * (weight * math.sqrt(0.5))
                stage.write_one(last, value)
                for _ in where_kind(self.periodic):
                    stage.write_one(padding["modes"] - last, value)
        return list(stages)

    @contextlib.contextmanager
    def _written_modes(
        self, row: Index, stages: Sequence[Strip], highest: Sequence[Real]
    ) -> Iterator[list[Strip]]:
        """Yield strips whose values end up in the job's lines of modes, less those that are not kept."""
        padding = self.padding
        if padding is None:
            with self._written("modes", row, stages) as strips:
                yield strips
            return
        yield list(stages)
        last = padding["leading"] - 1
        with self._written("modes", row, self.scratch.third[: len(stages)]) as kept:
            for target, stage, weight in zip(kept, stages, highest, strict=True):
                for place, padded_place in self._kept_places(stage):
                    target.write(place, stage.read(padded_place))
                with when(padding["has_highest"].equals(1)):
                    # A line without negative modes has the value of its highest one at −k too.
                    opposite = where(self.periodic, padding["modes"] - last, last)
                    both = stage.read_one(last) + stage.read_one(opposite)
                    target.write_one(last, both * (weight * math.sqrt(0.5)))

    def _kept_places(self, strip: Strip) -> Iterator[tuple[Index, Index]]:
        """Loop over the kept modes, and yield each one's place among them and among the padded ones."""
        assert self.padding is not None
        count = self.entry["modes"]
        for i in strip.indices(0, self.padding["leading"]):
            yield i, i
        for _ in where_kind(self.periodic):
            for i in strip.indices(count - self.padding["trailing"], count):
                yield i, i + (self.padding["modes"] - count)

    def _array(self, place: Index, arrays: Sequence[Index]) -> tuple[Index, Index]:
        spare = self.work.spare
        address, stride = spare.address(place - SPARE, 0, 0, 0), spare.shape[2] * VECTOR_BYTES
        for given in (PHYSICAL, SPECTRUM):
            address = where(place.equals(given), arrays[2 * given], address)
            stride = where(place.equals(given), arrays[2 * given + 1], stride)
        return address, stride

    def _strips(self, side: str, row: Index, count: int) -> list[Strip]:
        """The job's lines in this row, and with a `count` of 2 in the other part of its complex row."""
        (address, stride), inner = self.sides[side], self.entry["inner"]
        if not self.one_group:
            address += (self.slab * self.entry[side] * inner + self.column) * DOUBLE_BYTES
        step = VECTOR_BYTES if self.one_group else inner * DOUBLE_BYTES
        other = row + 1 - row % 2 * 2
        return list(Line.at(address + row * stride, address + other * stride, step, flat=self.flat)[:count])

    def _read(self, side: str, row: Index, stages: Sequence[Strip]) -> list[Strip]:
        """The job's lines where they lie, or else copied to the stages."""
        pairs = list(zip(self._strips(side, row, len(stages)), stages, strict=True))
        if self.one_group:
            return [strip for strip, _ in pairs]
        with when(self.across):
            for strip, stage in pairs:
                gather_rows(Work(), strip.address, self.entry[side], self.count, stage.address)
        return [strip.unless(self.across, stage) for strip, stage in pairs]

    @contextlib.contextmanager
    def _written(self, side: str, row: Index, stages: Sequence[Strip]) -> Iterator[list[Strip]]:
        """Strips whose values end up in the job's lines: those themselves, or else the stages."""
        pairs = list(zip(self._strips(side, row, len(stages)), stages, strict=True))
        if self.one_group:
            yield [strip for strip, _ in pairs]
            return
        ragged = ~self.across & (self.count < LANES)
        yield [strip.unless(self.across | ragged, stage) for strip, stage in pairs]
        with when(self.across):
            for strip, stage in pairs:
                scatter_rows(Work(), strip.address, self.entry[side], self.count, stage.address)
        with when(ragged):
            for strip, stage in pairs:
                scatter_lanes(Work(), *strip, self.entry[side], self.count, stage.address)


def where_kind(*kinds: Mask) -> Iterator[None]:
    """Like `when` for any of the masks, but the body is not even traced if they are all NEVER."""
    if any(kind is not NEVER for kind in kinds):
        with when(functools.reduce(Mask.__or__, kinds)):
            yield
