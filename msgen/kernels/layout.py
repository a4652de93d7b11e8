"""What the lanes hold: several members at one point, or neighbouring points of one member."""

import math
import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.internals import INT32, INT64, LANES, emit
from msgen.kernels.lanes import Index, Whole
from msgen.kernels.system import TEAM, StepWork
from msgen.kernels.tracing import when, while_

SHORTEST_LINE = 256  # of one member that has the lanes to itself


@dataclass(frozen=True)
class Layout:
    by_member: bool

    @classmethod
    def choose(cls, shape: tuple[int, ...], alone: bool) -> "Layout":
        """For a Fourier grid. `alone` says that the run has one member, not only this batch of it.

        The two layouts round differently, so the choice must not follow how a run is shared out. On a short
        line, the time saved would seldom repay compiling the other layout.
        """
        return cls(by_member=len(shape) == 1 and not (alone and shape[0] >= SHORTEST_LINE))

    @property
    def batch(self) -> int:
        """The most members of one stepper."""
        return LANES if self.by_member else 1

    def team(self, shape: tuple[int, ...], threads: int) -> int:
        """How many threads share one member."""
        return 1 if len(shape) == 1 else max(1, min(threads, math.prod(shape) // 4096))

    def vectors(self, points: int) -> int:
        return points if self.by_member else -(-points // LANES)

    @staticmethod
    def on_members(rows: NDArray) -> NDArray:
        """(members, ...) -> (..., LANES). The idle lanes repeat the last member."""
        lanes = rows if len(rows) == LANES else rows[np.minimum(np.arange(LANES), len(rows) - 1)]
        return np.ascontiguousarray(np.moveaxis(lanes, 0, -1), dtype=float)

    def view(self, rows: NDArray, members: int, shape: tuple[int, ...]) -> NDArray:
        """(rows, vectors, LANES) -> (members, rows, *shape), in the same memory."""
        if self.by_member:
            return rows[:, : shape[0], :members].transpose(2, 0, 1)
        flat = rows.reshape(len(rows), rows.shape[1] * LANES)
        return flat[:, : math.prod(shape)].reshape(1, len(rows), *shape)

    def on_points(self, table: NDArray) -> NDArray:
        """(rows, *points) -> one number for each point, or one vector for LANES points."""
        table = table.reshape(len(table), -1)
        if self.by_member:
            return np.ascontiguousarray(table)
        return np.pad(table, [(0, 0), (0, -table.shape[1] % LANES)], "edge").reshape(len(table), -1, LANES)

    @staticmethod
    def rows(count: int, vectors: int) -> NDArray:
        """Zeros for rows of so many vectors, and of at least one more, into which transforms may read.

        Rows a power of two apart would compete for the same lines of the cache.
        """
        return aligned(count, vectors + 1 + (1 - vectors) % 4, LANES)

    def of_members(self, flags: NDArray, members: int) -> NDArray:
        """From a truth value for each lane to one for each member."""
        return flags[:members] if self.by_member else np.atleast_1d(flags.any())

    def barrier(self, work: StepWork) -> None:
        """Wait for the other threads that share this member."""
        if self.by_member:
            return
        with when(~work.counters[TEAM].equals(1)):
            ticket = Index(emit.atomic_rmw("add", work.arrivals.data, INT64(1), "seq_cst"))
            everyone = (ticket // work.counters[TEAM] + 1) * work.counters[TEAM]
            for _ in while_(
                lambda: Index(emit.load_atomic(work.arrivals.data, "seq_cst", 8, typ=INT64)) < everyone
            ):
                emit.call(
                    emit.function("SwitchToThread" if os.name == "nt" else "sched_yield", INT32, []), []
                )


def share(work: StepWork, rank: Index, count: Whole) -> tuple[Index, Index]:
    """The part of range(count) that falls to one thread."""
    return rank * count // work.counters[TEAM], (rank + 1) * count // work.counters[TEAM]
