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


@dataclass(frozen=True)
class Layout:
    by_member: bool

    @property
    def batch(self) -> int:
        """The most members of one stepper."""
        return LANES if self.by_member else 1

    def team(self, shape: tuple[int, ...], threads: int) -> int:
        """How many threads share one member."""
        return 1 if self.by_member else max(1, min(threads, math.prod(shape) // 4096))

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
        return flags[:members] if self.by_member else flags.any(keepdims=True)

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
