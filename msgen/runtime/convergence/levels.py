"""The runs of a convergence study, and what went wrong in them."""

import warnings
from collections.abc import Callable
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import InputError, MsgenWarning, RunError
from msgen.runtime.ensemble.noise import Paths
from msgen.runtime.problem import Problem
from msgen.schemes.grid import Grid

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel

_CHUNK = 2**23  # members are taken as many at a time as need about this many numbers
_MOST_INCREMENTS = 2**28


class Levels:
    """Every level on a few members at a time, so that memory does not grow with the members."""

    def __init__(
        self,
        kernel: "Kernel",
        run: Callable[..., xr.Dataset],
        problems: list[Problem],
        grids: list[Grid],
        members: int,
        progress: Callable[[int, int], object] | None,
    ) -> None:
        self._kernel, self._run, self._problems, self._grids = kernel, run, problems, grids
        self._channels = sum(noise.channels for noise in kernel.structure.noises)
        self._costs = [prod(grid.shape) // prod(grids[0].shape) for grid in grids]
        self._progress, self._done = progress, 0
        self._total = members * int(np.dot(self._costs, [level.steps for level in problems]))
        self._failed = np.zeros((len(problems), members), bool)
        self._warnings: dict[str, dict[str, None]] = {}
        if problems[-1].steps * self._channels > _MOST_INCREMENTS:
            raise InputError(
                f"The finest run would take {problems[-1].steps:,} steps, whose increments do not fit in "
                "memory. Use fewer levels, a larger dt or a shorter t_end."
            )

    def chunks(self) -> list[range]:
        members, batch = self._failed.shape[1], self._kernel.batch
        state = self._kernel.structure.jet.size * prod(self._grids[-1].shape)
        each = self._problems[-1].steps * self._channels + 4 * state
        size = max(1, _CHUNK // each)
        size = size // batch * batch or min(batch, 8 * size)
        return [range(first, min(members, first + size)) for first in range(0, members, size)]

    def run(self, rows: range, seed: int, keep: str) -> list[xr.Dataset]:
        """The finest level draws the increments, and the others add them up. It goes first, so that a study
        which cannot fit is refused at once."""
        finest, results = self._problems[-1], list[xr.Dataset]()
        increments = Paths(self._channels, finest.dt, seed).increments(rows, 0, finest.steps)
        for level, problem in reversed(list(enumerate(self._problems))):
            shape = len(rows), problem.steps, finest.steps // problem.steps, self._channels

            def progress(done: int, total: int, cost: int = self._costs[level]) -> None:
                if self._progress is not None:
                    self._progress(self._done + cost * done, self._total)

            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MsgenWarning)
                summed = increments.reshape(shape).sum(axis=2)
                result = self._run(problem, increments=summed, keep=keep, progress=progress)
            self._done += self._costs[level] * len(rows) * problem.steps
            self._failed[level, rows] = result["status"].values > 0
            for message in result.attrs["warnings"].splitlines():
                self._warnings.setdefault(message, {})[self._name(level)] = None
            results.insert(0, result)
        return results

    def _name(self, level: int) -> str:
        return f"dt = {self._problems[level].dt:g} on {' × '.join(map(str, self._grids[level].cells))} cells"

    def _failures(self) -> str:
        counts = self._failed.sum(axis=1)
        return "; ".join(f"{count} at {self._name(level)}" for level, count in enumerate(counts) if count)

    def finished(self) -> NDArray:
        if self._failed.any(axis=0).all():
            raise RunError(
                f"No member finished at every level. Failed: {self._failures()}. Start from a smaller dt."
            )
        return self._failed.sum(axis=0) == 0

    def warnings(self) -> list[str]:
        messages = [
            f"At {', and '.join(reversed(levels))}: " * (len(levels) < len(self._problems)) + message
            for message, levels in self._warnings.items()
        ]
        if failed := self._failed.any(axis=0).sum():
            messages.append(
                f"{failed} of {self._failed.shape[1]} members failed ({self._failures()}) and are left out "
                "at every level, which may flatter the errors. Start from a smaller dt."
            )
        return messages
