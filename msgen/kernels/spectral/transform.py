"""Transforms between the points and the modes of a FourierSpace, as traced code: one sweep for each axis."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import Array, Buffer, Work
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Whole
from msgen.kernels.layout import Layout, share
from msgen.kernels.spectral.lines import VECTOR_BYTES
from msgen.kernels.spectral.plans import PADDED, SPECTRUM, SWEEP, plan_padding, plan_sweeps, route_rows
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.spectral.sweep import SCRATCH_ROWS, Sweep
from msgen.kernels.tracing import loop, routine


@dataclass(frozen=True)
class Transform:
    """Complex row r of an array is its rows 2r and 2r + 1. Values at the points may be `real`.

    Both directions may overwrite their source, and end in a barrier. Their arrays come from Layout.rows, and
    for complex values without walls or padding may be one array.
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
        clears: bool = True,
        padded: FourierSpace | None = None,
    ) -> dict[str, NDArray]:
        """The arrays to add to the work, for up to `rows` rows. Parities are (rows, directions).

        `planes` promises that the spectra given to `to_physical` are zero beyond so many modes of axis 0.
        Walls all round fill only one part of each real row's spectrum, and `clears` zeroes the other.
        With `padded`, the points are those of that finer space, and the modes are still those of `space`.
        Each line is padded or truncated by itself, so no line of modes that are not kept is transformed.
        """
        padded = padded or space
        grows = team == 1 and planes is None
        arrays = plan_sweeps(space, padded, self.layout.batch, self.flat, grows, planes)
        if padded.shape != space.shape:  # without this array, no code is emitted for padding
            arrays["padding"] = plan_padding(space, padded)
        sweeps = dict(zip(SWEEP, arrays["sweeps"][0].T, strict=True))
        longest = max(*padded.shape, *arrays["plans"][sweeps["plan"] + PADDED]) // (LANES if self.flat else 1)
        largest = max(math.prod((*space.modes[:i], *padded.shape[i:])) for i in range(self.dimension))
        spares = sweeps["after"].max() - SPECTRUM
        spare = self.layout.rows(spares * 2 * rows, -(-largest // LANES))
        arrays["scratch"] = self.layout.rows(SCRATCH_ROWS * team, longest + LANES)
        arrays["spare"] = spare.reshape(spares, 2 * rows, *spare.shape[1:])
        if any(space.walled):  # without this array, no code is emitted for walls
            arrays["clears"] = np.array([clears and all(space.walled)], np.int64)
        named = {f"{self.name}_{name}": array for name, array in arrays.items()}
        return named | self.routes(space, rows, forward_parity, inverse_parity)

    def routes(self, space: FourierSpace, rows: int, *parities: Any) -> dict[str, NDArray]:
        """The arrays that depend on the forward and the inverse parity."""
        routes = [route_rows(space, rows, parity, bool(inverse)) for inverse, parity in enumerate(parities)]
        factors, rows_of_jobs = map(np.array, zip(*routes, strict=True))
        return {f"{self.name}_factors": factors, f"{self.name}_rows": rows_of_jobs}

    def to_spectrum(self, work: Any, rank: Index, physical: Buffer, spectrum: Buffer, rows: Whole) -> None:
        """Compute FourierSpace.forward, times the number of points. With padding, those are the padded."""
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
        if self.real and not inverse and hasattr(work, "clears"):
            for row in loop(0, rows * work.clears[0]):
                idle = Array.at(arrays[2] + (4 * row + 1 - work.rows[0, last, row, 1]) * arrays[3])
                for i in loop(*share(work, rank, arrays[3] // VECTOR_BYTES)):
                    idle[i] = 0.0
        for turn in loop(0, self.dimension):
            sweep = Sweep(self, work, rank, last - turn if inverse else turn, inverse, arrays)
            for job in loop(*share(work, rank, jobs := sweep.jobs(rows))):
                sweep.choose(job if inverse else jobs - 1 - job)
                (sweep.to_points if inverse else sweep.to_modes)()
            self.layout.barrier(work)


def extent(array: Buffer) -> tuple[Index, Index]:
    """The address of an array of rows, and the bytes from row to row."""
    return array.address(0, 0, 0), array.shape[1] * VECTOR_BYTES
