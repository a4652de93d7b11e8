"""White noise behind a Fourier multiplier: its rates are transformed, scaled and brought back."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from msgen.kernels.arrays import Array
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index
from msgen.kernels.layout import Layout, share
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.spectral.synthesis import entry_of
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.system import TEAM
from msgen.kernels.tracing import loop, routine

BY_FILTER = ("filtering_factors", "filtering_rows")  # what the transform knows of a row's parities


class Filtering:
    """Each filter is given by two entries of its noise's `modes`:

    filter      (members or 1, *modes): the multiplier's symbol at the modes of a real FourierSpace
    parities    (2, directions): of the noise about the walls before and after it, or 0 where periodic
    """

    def __init__(self, layout: Layout, dimension: int) -> None:
        self.layout = layout
        self.transform = Transform(layout, dimension, name="filtering")

    @classmethod
    @functools.cache
    def of(cls, layout: Layout, dimension: int) -> "Filtering":
        return cls(layout, dimension)

    def allocate(self, work: Any, shape: tuple[int, ...], domain: Any, filters: Sequence[Mapping]) -> None:
        if not all("filter" in given for given in filters):
            raise ValueError('A filtered noise needs the entry "filter" in `modes`: see Filtering.')
        layout = self.layout
        parities = [np.array(given.get("parities", np.zeros((2, len(shape)))), int) for given in filters]
        space = FourierSpace(shape, domain, walled=parities[0][0] != 0)
        arrays = self.transform.allocate(space, work.counters[TEAM], 1, parities[0][:1], parities[0][1:])
        routes = [self.transform.routes(space, 1, own[:1], own[1:]) for own in parities]
        arrays |= {name: np.array([route[name] for route in routes]) for name in BY_FILTER}
        for name, array in arrays.items():
            setattr(work, name, array)

        count = math.prod(space.modes)
        gains = []
        for given in filters:
            # The forward transform leaves out the division by the number of points.
            gain = np.reshape(given["filter"], (-1, count)) / math.prod(shape)
            parts = np.stack([gain.real, gain.imag], axis=1)
            gains.append(layout.on_members(parts) if layout.by_member else layout.on_points(parts[0]))
        work.filter_gains = np.array(gains)
        work.filter_modes = layout.rows(2, layout.vectors(count))

    @routine
    def apply(self, work: Any, rank: Index, number: Index, row: Index) -> None:
        """Put work.noise[row] through the filter with this number. All the threads must call it."""
        own = work.replace(**{name: entry_of(getattr(work, name), number) for name in BY_FILTER})
        values = Array.at(work.noise.address(row, 0, 0), [1, work.noise.shape[1], LANES])
        modes = work.filter_modes
        self.layout.barrier(work)
        self.transform.to_spectrum(own, rank, values, modes, 1)
        for i in loop(*share(work, rank, work.filter_gains.shape[2])):
            real = modes[0, i]
            imaginary = modes[1, i]
            even = work.filter_gains[number, 0, i]
            odd = work.filter_gains[number, 1, i]
            modes[0, i] = even * real - odd * imaginary
            modes[1, i] = even * imaginary + odd * real
        self.layout.barrier(work)
        self.transform.to_physical(own, rank, modes, values, 1)
