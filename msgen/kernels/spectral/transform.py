"""Transforms between the points and the modes of a FourierSpace, as traced code: one sweep for each axis."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import Array, Buffer, Work, aligned
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Whole
from msgen.kernels.layout import Layout, share
from msgen.kernels.spectral.fft import PADDED, plan_fft
from msgen.kernels.spectral.lines import VECTOR_BYTES
from msgen.kernels.spectral.series import series_table
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.spectral.sweep import (
    HALVING,
    PERIODIC,
    PHYSICAL,
    SCRATCH_ROWS,
    SPARE,
    SPECTRUM,
    WALLED,
    Sweep,
)
from msgen.kernels.tracing import loop, routine


@dataclass(frozen=True)
class Transform:
    """Complex row r of an array is its rows 2r and 2r + 1. Values at the points may be `real`.

    Both directions may overwrite their source, and end in a barrier. Their arrays come from Layout.rows.
    Of complex values without walls, the two may be the same.
    Several transforms of one solver need different names.
    """

    layout: Layout
    dimension: int
    real: bool = True
    name: str = "transform"

    @property
    def flat(self) -> bool:
        """Whether the lanes lie along the only axis."""
        return self.dimension == 1 and not self.layout.by_member

    def allocate(
        self,
        space: FourierSpace,
        team: int,
        rows: int,
        forward_parity: Any = None,
        inverse_parity: Any = None,
        planes: int | None = None,
    ) -> dict[str, NDArray]:
        """The arrays to add to the work, for up to `rows` rows. Parities are (rows, directions).

        `planes` promises that the spectra given to `to_physical` are zero beyond so many modes of axis 0.
        """
        kinds = [
            WALLED if w else HALVING if i == space.halved else PERIODIC for i, w in enumerate(space.walled)
        ]
        places = [SPECTRUM]
        for kind in kinds[:0:-1]:
            # Between walls a line gains an entry. One thread can make room by starting from the array's end.
            in_place = kind == PERIODIC or (
                kind == WALLED and team == 1 and planes is None and places[0] == SPECTRUM
            )
            places.insert(0, places[0] if in_place else SPARE + (places[0] == SPARE))
        places.insert(0, PHYSICAL)
        sweeps, plans, tables = [], list[NDArray](), list[NDArray]()
        for axis, (n, kind) in enumerate(zip(space.shape, kinds, strict=True)):
            outer = math.prod((planes or space.modes[0], *space.modes[1:])[:axis])
            inner = math.prod(space.shape[axis + 1 :]) * self.layout.batch
            groups = -(-outer // LANES) if inner == 1 else outer * -(-inner // LANES)
            parts = 2 if kind == WALLED and is_complex(space, axis) else 1
            plan, table = plan_fft(n if kind == PERIODIC or n % 2 else n // 2, self.flat)
            starts = sum(map(len, plans)), sum(map(len, tables)), sum(map(len, tables)) + len(table)
            sizes = (
                n,
                space.modes[axis],
                inner,
                outer,
                parts,
                1 + (kind != PERIODIC and n % 2),
                1 if self.flat else groups,
            )
            sweeps.append([kind, *sizes, *places[axis : axis + 2], *starts])
            plans.append(plan)
            table = np.concatenate([table, series_table(n * (kind != PERIODIC) or 1)])
            tables.append(np.pad(table, (0, -len(table) % LANES)))
        longest = max(*space.shape, *(plan[PADDED] for plan in plans)) // (LANES if self.flat else 1) + LANES
        largest = max(math.prod((*space.modes[:i], *space.shape[i:])) for i in range(self.dimension))
        spares = max(places) - SPECTRUM
        spare = self.layout.rows(spares * 2 * rows, -(-largest // LANES))
        arrays = {
            "sweeps": np.array(sweeps, np.int64),
            "plans": np.concatenate(plans),
            "tables": np.concatenate(tables, out=aligned(sum(map(len, tables)))),
            "scratch": self.layout.rows(SCRATCH_ROWS * team, longest),
            "spare": spare.reshape(spares, 2 * rows, *spare.shape[1:]),
        }
        if any(space.walled):  # without this array, no code is emitted for walls
            arrays["enclosed"] = np.array([all(space.walled)], np.int64)
        named = {f"{self.name}_{name}": array for name, array in arrays.items()}
        return named | self.routes(space, rows, forward_parity, inverse_parity)

    def routes(self, space: FourierSpace, rows: int, *parities: Any) -> dict[str, NDArray]:
        """The arrays that depend on the forward and the inverse parity."""
        routes = [route_rows(space, rows, parity, bool(inverse)) for inverse, parity in enumerate(parities)]
        factors, rows_of_jobs = map(np.array, zip(*routes, strict=True))
        return {f"{self.name}_factors": factors, f"{self.name}_rows": rows_of_jobs}

    def to_spectrum(self, work: Any, rank: Index, physical: Buffer, spectrum: Buffer, rows: Whole) -> None:
        """FourierSpace.forward, times the number of points."""
        self._sweep(self._own(work), rank, rows, *extent(physical), *extent(spectrum), inverse=False)

    def to_physical(self, work: Any, rank: Index, spectrum: Buffer, physical: Buffer, rows: Whole) -> None:
        """FourierSpace.inverse."""
        self._sweep(self._own(work), rank, rows, *extent(physical), *extent(spectrum), inverse=True)

    def _own(self, work: Any) -> Work:
        prefix = f"{self.name}_"
        own = {name.removeprefix(prefix): a for name, a in vars(work).items() if name.startswith(prefix)}
        return Work(counters=work.counters, arrivals=work.arrivals, **own)

    @routine
    def _sweep(self, work: Any, rank: Index, rows: Index, *arrays: Index, inverse: bool) -> None:
        last = self.dimension - 1
        if self.real and not inverse and hasattr(work, "enclosed"):
            # Walls all round fill only the real or the imaginary part of each row.
            for row in loop(0, rows * work.enclosed[0]):
                idle = Array.at(arrays[2] + (4 * row + 1 - work.rows[0, last, row, 1]) * arrays[3])
                for i in loop(*share(work, rank, arrays[3] // VECTOR_BYTES)):
                    idle[i] = 0.0
        for turn in loop(0, self.dimension):
            sweep = Sweep(self, work, rank, turn * -1 + last if inverse else turn, arrays)
            for job in loop(*share(work, rank, jobs := sweep.jobs(rows))):
                sweep.choose(job if inverse else jobs - 1 - job)
                (sweep.inverse if inverse else sweep.forward)()
            self.layout.barrier(work)


def extent(array: Buffer) -> tuple[Index, Index]:
    """The address of an array of rows, and the bytes from row to row."""
    return array.address(0, 0, 0), array.shape[1] * VECTOR_BYTES


def is_complex(space: FourierSpace, axis: int) -> bool:
    """Whether the values are complex when the forward transform comes to an axis."""
    return not space.real or (space.halved is not None and space.halved < axis)


def route_rows(space: FourierSpace, rows: int, parity: Any, inverse: bool) -> tuple[NDArray, NDArray]:
    """By axis and by each row of its jobs: its parity and complex factor, and its row before and after.

    A sine series has the factor −i. All of a row's factors are applied as soon as it has its place among the
    modes, which may exchange its two parts, so that the later sweeps can work in place.
    """
    odd, row = np.zeros((rows, space.dimension), bool), np.arange(2 * rows)
    if parity is not None and len(parity):
        odd[: len(parity)] = np.array(space.walled) & (np.array(parity) < 0)
    phases, placing = np.where(odd, -1j, 1).prod(axis=1), space.halved or 0
    factors, routes = (
        np.zeros((space.dimension, 2 * rows, 3)),
        np.zeros((space.dimension, 2 * rows, 2), np.int64),
    )
    for axis, walled in enumerate(space.walled):
        by_part = walled and is_complex(space, axis)
        owner = row // 2 if by_part else row % max(rows, 1)
        phase = phases[owner] * np.where(by_part & (row % 2 == 1), 1j, 1)
        placed, factor = 2 * owner + (phase.real == 0), np.ones(2 * rows, complex)
        if axis == space.halved:
            before, after, factor = owner, 2 * owner, phase.conj() if inverse else phase
        elif axis < placing:
            before = after = owner
        elif space.halved is not None or (not walled and any(space.walled[:axis])):
            before = after = row if walled else 2 * owner
        else:
            before = placed if axis else row if walled else 2 * owner
            after = placed
            factor *= phase.real + phase.imag if walled and not any(space.walled[:axis]) else 1
        routes[axis] = np.transpose([before, after])
        factor = factor * (1 if inverse else 0.5)
        factors[axis] = np.transpose([np.where(odd[owner, axis], -1, 1), factor.real, factor.imag])
    return factors, routes
