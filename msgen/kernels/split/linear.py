"""The linear flow: a transform, a small matrix for each mode, and the transform back."""

import math
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.complex import Complex, read_row, write_row
from msgen.kernels.lanes import Index, Real, Whole, compare, is_number, sqrt, where
from msgen.kernels.layout import share
from msgen.kernels.spectral.matrices import (
    Matrix,
    exponential,
    from_parts,
    parts_in,
    pattern_of_powers,
    times_vector,
)
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.split.mathematics import Blocks, SplitMathematics, SplitWork
from msgen.kernels.system import POINTS, At, System
from msgen.kernels.tracing import loop, routine, when

MODES, POTENTIAL_MODES, JUMPING = range(3)  # work.sizes
BEFORE, AFTER, DRIVERS = range(3)  # work.spans[stage]


def bent_path(speeds: list[Real], dt: Real, variance: Real, offset: Real) -> list[Real]:
    """Return how far a driver moves before, between and after the pointwise stages, from its speeds there.

    With one stage that is half its increment ΔW each. With two, the stages lie at ΔW/2 + A ∓ C/2, so that
    they have the path's mean. On the parabola through ΔW and A the gap would be ΔW/√3. A Brownian path has
    the further `variance` about it, which the gap takes in to match the mean of ∫W² as well (Foster, dos Reis
    and Strange). If the drift is `offset` times this driver, it is their sum that is matched.
    """
    increment = sum(speeds) * dt / len(speeds)
    if len(speeds) == 1:
        return [increment / 2, increment / 2]
    area = (speeds[0] - speeds[1]) * dt / math.sqrt(48)
    gap = increment / math.sqrt(3)
    if not is_number(variance, 0):
        whole = gap + offset * dt / math.sqrt(3)
        root = sqrt(whole * whole + variance)
        gap += where(variance > 0, variance / (whole + where(whole < 0, -root, root)), 0.0)
    return [(increment - gap) / 2 + area, gap, (increment - gap) / 2 - area]


@dataclass(frozen=True, eq=False)
class LinearFlow:
    """exp(τ₂A₀) exp(Σⱼ spanⱼ Aⱼ) exp(τ₁A₀). The first and last come from tables, as one if they commute."""

    system: System
    mathematics: SplitMathematics
    transform: Transform

    @property
    def tables(self) -> int:
        """How many one flow uses. What a noise is owed comes between the two, as the drivers do."""
        return 1 if self.mathematics.drivers.commuting and not self.mathematics.kicks.fields else 2

    def __call__(self, work: SplitWork, rank: Index, stage: int, affine: bool = True) -> None:
        """Move work.state by work.spans[stage]. It begins and ends with a barrier.

        A tangent takes the flow without its `affine` terms: the ramps, and what the noise is owed.
        """
        self.transform.layout.barrier(work)
        fields = self.mathematics.fields
        if not fields:
            return
        self._shift(work, rank, stage, -1, affine)
        self.transform.to_spectrum(work, rank, work.state, _spectrum(work), fields)
        ends_a_step = stage in (0, len(self.mathematics.stages))
        self._propagate(work, rank, stage, int(affine and ends_a_step))
        self.transform.layout.barrier(work)
        self.transform.to_physical(work, rank, _spectrum(work), work.state, fields)
        self._shift(work, rank, stage, 1, affine)

    @routine
    def tabulate_symbols(self, work: SplitWork, rank: Index) -> None:
        """The highest mode of an even grid is both k and −k, and takes the mean of the two."""
        at = self.at_mode(work)
        dimension = self.system.dimension
        tables = [(work.k, work.symbols, MODES), (work.potential_k, work.potential_symbols, POTENTIAL_MODES)]
        for k, symbols, size in tables[: 1 + bool(self.mathematics.potentials)]:
            for mode in loop(*share(work, rank, work.sizes[size])):
                values = (
                    self.mathematics.symbols([k[first + i, mode] for i in range(dimension)], at)
                    for first in (0, dimension)
                )
                for i, (one, other) in enumerate(zip(*values, strict=True)):
                    symbols[i, mode] = (one + other) / 2

    def at_mode(self, work: SplitWork, symbols: Buffer = None, mode: Whole = 0, **more: Any) -> At:
        count = 0 if symbols is None else self.mathematics.symbol_count
        parameters = [work.parameters[i] for i in range(len(self.system.defaults))]
        return At(parameters=parameters, symbol=[symbols[i, mode] for i in range(count)], **more)

    def _durations(self, work: SplitWork, stage: Whole) -> list[Real]:
        before = work.spans[stage, BEFORE]
        after = work.spans[stage, AFTER]
        return [before + after] if self.tables == 1 else [before, after]

    def _spans(self, work: SplitWork, stage: Whole) -> list[Real]:
        return [work.spans[stage, DRIVERS + j] for j in range(self.mathematics.drivers.count)]

    @routine
    def _propagate(self, work: SplitWork, rank: Index, stage: Index, adds_owed: Index) -> None:
        mathematics = self.mathematics
        first = stage * self.tables
        for i, duration in enumerate(self._durations(work, stage)):
            with when(compare(work.durations[rank, first + i], "!=", duration).any()):
                work.durations[rank, first + i] = duration
                self._tabulate(work, rank, first + i)
        spans = self._spans(work, stage)
        points = 1 / work.per_point[0]
        for mode in loop(*share(work, rank, work.sizes[MODES])):
            at = self.at_mode(work, work.symbols, mode, dt=1.0, span=spans)
            matrices = zip_longest(_complex(mathematics.drift(at)), _complex(mathematics.drivers.matrix(at)))
            for b, (drift, driven) in enumerate(matrices):
                block = mathematics.blocks[b]
                pattern = pattern_of_powers(drift, len(mathematics.blocks[b]))
                factors = [
                    from_parts(
                        pattern,
                        [work.propagators[self._row(first + i, b, e), mode] for e in range(len(pattern))],
                    )
                    for i in range(self.tables)
                ]
                factors.insert(1, exponential(driven or {}, len(block)))
                values = [read_row(_spectrum(work), field, mode) for field in block]
                values = times_vector(factors[0], values)
                if mathematics.kicks.fields:
                    for i, field in enumerate(block):
                        values[i] += read_row(work.owed, field, mode).unless(
                            adds_owed.equals(0), Complex(0.0)
                        )
                for factor in factors[1:]:
                    values = times_vector(factor, values)
                for field, value in zip(block, values, strict=True):
                    write_row(_spectrum(work), field, mode, value=value * (points if self.tables == 2 else 1))

    @routine
    def _tabulate(self, work: SplitWork, rank: Index, table: Index) -> None:
        for mode in loop(*share(work, rank, work.sizes[MODES])):
            at = self.at_mode(work, work.symbols, mode, dt=work.durations[rank, table])
            for b, drift in enumerate(_complex(self.mathematics.drift(at))):
                size = len(self.mathematics.blocks[b])
                for e, part in enumerate(parts_in(pattern_of_powers(drift, size), exponential(drift, size))):
                    work.propagators[self._row(table, b, e), mode] = part * work.per_point[0]

    def _row(self, table: Whole, block: int, entry: int) -> Whole:
        starts = self.mathematics.block_starts
        return table * starts[-1] + (starts[block] + entry)

    def _shift(self, work: SplitWork, rank: Index, stage: Whole, sign: int, ramps: bool) -> None:
        if ramps:
            with when(work.sizes[JUMPING].equals(1)):
                self._add_ramps(work, rank, stage, sign)
                self.transform.layout.barrier(work)

    @routine
    def _add_ramps(self, work: SplitWork, rank: Index, stage: Index, sign: Index) -> None:
        """Only what is periodic is transformed. Each call adds half of what the flow makes of the ramps."""
        directions = range(self.system.dimension)
        components = range(len(self.system.components))
        slopes = [[work.slopes[i, a] for a in components] for i in directions]
        at = self.at_mode(work, dt=sum(self._durations(work, stage)), span=self._spans(work, stage))
        changes, _ = self.mathematics.on_ramps(slopes, at)
        for point in loop(*share(work, rank, work.counters[POINTS])):
            for row, a in enumerate(self.mathematics.rows):
                ramp = sum(slopes[i][a] * (work.x[i, point] - work.origin[i]) for i in directions)
                work.state[row, point] += sign.lanes() * ramp + changes[row] / 2


def _spectrum(work: SplitWork) -> Buffer:
    return getattr(work, "spectrum", work.state)


def _complex(blocks: Blocks) -> list[Matrix]:
    return [{place: Complex(*parts) for place, parts in block.items()} for block in blocks]
