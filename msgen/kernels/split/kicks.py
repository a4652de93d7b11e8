"""Additive noise on damped fields: its kicks are transformed, and weighted mode by mode.

Each pointwise stage takes its kick through a filter. What the modes are still owed then, for their exact
variance, joins the pending linear flow at the end of the step. The module `weights` gives the formulas.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.complex import Complex, read_row, write_row
from msgen.kernels.lanes import Index
from msgen.kernels.layout import share
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.spectral.variance import distinct_rows
from msgen.kernels.split.linear import MODES, LinearFlow
from msgen.kernels.split.mathematics import SplitMathematics, SplitWork
from msgen.kernels.split.weights import kick_weights
from msgen.kernels.system import DT
from msgen.kernels.tracing import loop, routine


@dataclass(frozen=True, eq=False)
class KickWeighting:
    """The kicks of a step are numbered by stage, and within a stage by the field that they drive."""

    linear: LinearFlow
    transform: Transform

    @property
    def mathematics(self) -> SplitMathematics:
        return self.linear.mathematics

    @property
    def count(self) -> int:
        """The number of kicks in a step."""
        return len(self.mathematics.stages) * len(self.mathematics.kicks.fields)

    @property
    def width(self) -> int:
        """The size of the largest block, which every block is given in the tables."""
        return max(map(len, self.mathematics.blocks))

    def rows_at(self, stage: int) -> range:
        """Return the rows of work.kicks that belong to a stage. A complex field has two."""
        rows = len(self.mathematics.kicks.fields) * (2 if self.mathematics.paired else 1)
        return range(stage * rows, (stage + 1) * rows)

    def __call__(self, work: SplitWork, rank: Index) -> None:
        """Filter work.kicks in place, and fill work.owed. It begins and ends with a barrier."""
        self.transform.layout.barrier(work)
        self.transform.to_spectrum(work, rank, work.kicks, work.kicked_modes, self.count)
        self._weigh(work, rank)
        self.transform.layout.barrier(work)
        self.transform.to_physical(work, rank, work.kicked_modes, work.kicks, self.count)

    @routine
    def tabulate_generators(self, work: SplitWork, rank: Index) -> None:
        """Write Δt A for the block of each kicked field, from which `tables` makes the weights."""
        for mode in loop(*share(work, rank, work.sizes[MODES])):
            at = self.linear.at_mode(work, work.symbols, mode, dt=work.settings[DT])
            blocks = self.mathematics.kicks.drift(at)
            for source, block, _ in self._sources():
                for (i, j), parts in blocks[block].items():
                    row = (source * self.width + i) * self.width + j
                    write_row(work.generators, row, mode, value=Complex(*parts))

    def tables(self, generators: NDArray) -> tuple[NDArray, NDArray]:
        """Return the contents of work.filters and work.corrections, from that of work.generators."""
        nodes = tuple(self.linear.system.time_nodes)
        sources = len(self.mathematics.kicks.fields)
        matrices = (generators[::2] + 1j * generators[1::2]).reshape(sources, self.width, self.width, -1)
        filters = np.ones((sources, matrices.shape[-1]))
        corrections = np.zeros((len(nodes), sources, self.width, 2, matrices.shape[-1]))
        for source, block, row in self._sources():
            size = len(self.mathematics.blocks[block])
            own = np.moveaxis(matrices[source, :size, :size], -1, 0)
            filters[source], weights = _remembered_weights(own.tobytes(), size, row, nodes)
            corrections[:, source, :size, 0] = weights.real.T
            corrections[:, source, :size, 1] = weights.imag.T
        return filters.reshape(-1, *generators.shape[1:]), corrections.reshape(-1, *generators.shape[1:])

    def _sources(self) -> Iterator[tuple[int, int, int]]:
        """Yield the number of each kicked field among those, of its block, and of its row in the block."""
        for source, field in enumerate(self.mathematics.kicks.fields):
            for block, fields in enumerate(self.mathematics.blocks):
                if field in fields:
                    yield source, block, fields.index(field)

    @routine
    def _weigh(self, work: SplitWork, rank: Index) -> None:
        stages = len(self.mathematics.stages)
        duration = work.settings[DT] / stages
        for mode in loop(*share(work, rank, work.sizes[MODES])):
            owed = dict.fromkeys(range(self.mathematics.fields), Complex(0.0))
            for source, block, _ in self._sources():
                for kick in range(source, self.count, self.count // stages):
                    rate = read_row(work.kicked_modes, kick, mode) * work.per_point[0]
                    write_row(work.kicked_modes, kick, mode, value=rate * work.filters[source, mode])
                    for i, field in enumerate(self.mathematics.blocks[block]):
                        correction = read_row(work.corrections, kick * self.width + i, mode)
                        owed[field] = owed[field].plus_product(correction, rate)
            for field, rate in owed.items():
                write_row(work.owed, field, mode, value=rate * duration)


@functools.lru_cache(maxsize=4)
def _remembered_weights(
    data: bytes, size: int, row: int, nodes: tuple[float, ...]
) -> tuple[NDArray, NDArray]:
    """Return `kick_weights`, worked out once for each distinct matrix and for all the batches of a run."""
    entries = np.frombuffer(data, complex).reshape(-1, size * size)
    distinct, places = distinct_rows(entries)
    filters, corrections = kick_weights(distinct.reshape(-1, size, size), row, nodes)
    return filters[places], corrections[places]
