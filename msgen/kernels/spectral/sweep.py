"""The transform along one axis of an array, LANES neighbouring lines at a time."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

from msgen.kernels.arrays import Array, Work
from msgen.kernels.complex import Complex
from msgen.kernels.internals import BIT, INT64, LANES
from msgen.kernels.lanes import Index, Mask, where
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
from msgen.kernels.spectral.plans import FOLDS, HALVING, PERIODIC, PHYSICAL, SPARE, SPECTRUM, SWEEP, WALLED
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
        self._periodic("points", "modes")
        for twin in self._twins(self.halving, self.walled):
            (source,) = self._read("points", self.point_row, [spare])
            for _ in where_kind(self.folds):
                series.transform_folded(source, inverse=False)
            with when(~self.folds):
                for _ in where_kind(self.walled):
                    series.fold(source, folded)
                series.transform(source.unless(self.walled, folded), twin)
        for twin in self._twins(self.walled):
            with self._written("modes", self.mode_row, [spare]) as (strip,):
                series.each_mode(series.wall_writer(strip, self.factor.real), twin)
        for twin in self._twins(self.halving):
            with self._written("modes", self.mode_row, self.stage) as parts:
                series.each_mode(lambda k, y, back: Line(*parts).write(k, y * self.factor, back), twin)

    def to_points(self) -> None:
        series, (spare, folded) = self.series, self.stage
        self._periodic("modes", "points")
        for twin in self._twins(self.halving):
            source = Line(*self._read("modes", self.mode_row, self.stage))
            series.gather_modes(lambda k, back: source.read(k, back) * self.factor, twin)  # noqa: B023
        for twin in self._twins(self.walled):
            (strip,) = self._read("modes", self.mode_row, [spare])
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

    def _periodic(self, start: str, end: str) -> None:
        for _ in where_kind(self.periodic):
            place = int(self.inverse), self.axis, self.first_row
            rows = {side: self.work.rows[(*place, i)] for i, side in enumerate(self.sides)}
            with self._written(end, rows[end], self.scratch.second) as target:
                source = self._read(start, rows[start], self.scratch.first)
                fft(self.tables, Line(*source), Line(*target), self.scratch, self.inverse)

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
