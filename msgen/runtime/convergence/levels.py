"""The runs of a convergence study, and what went wrong in them."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import FailureWarning, MsgenWarning, Notice, RunError, notices_in
from msgen.runtime.convergence.white import poolings
from msgen.runtime.ensemble.members import Ensemble
from msgen.runtime.ensemble.noise import Paths
from msgen.runtime.problem import Problem
from msgen.schemes.grids.grid import Grid

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel

_CHUNK = 2**23  # members are taken as many at a time as need about this many numbers


class Levels:
    """Runs every level on a few members at a time, so that memory does not grow with the members."""

    def __init__(
        self,
        kernel: "Kernel",
        run: Callable[..., xr.Dataset],
        problems: list[Problem],
        grids: list[Grid],
        members: int,
        progress: Callable[[int, int], object] | None,
    ) -> None:
        self._kernel = kernel
        self._run = run
        self._problems = problems
        self._grids = grids
        noises = kernel.structure.independent
        pooled = grids[0] != grids[-1] and any(noise.white for noise in noises)
        self._poolings = poolings(noises, grids) if pooled else [None] * len(grids)
        self._costs = [prod(grid.shape) // prod(grids[0].shape) for grid in grids]
        self._progress = progress
        self._done = 0  # in steps of one member on the coarsest grid
        self._total = members * int(np.dot(self._costs, [level.steps for level in problems]))
        self._failed = np.zeros((len(problems), members), bool)
        self._warnings: dict[Notice, dict[str, None]] = {}  # each with the levels that gave it
        self._causes: dict[str, None] = {}  # of failures in the finest run

    def chunks(self) -> list[range]:
        """Return the ranges of members that are run together."""
        members = self._failed.shape[1]
        batch = self._kernel.batch
        size = max(1, _CHUNK // (4 * self._kernel.structure.jet.size * prod(self._grids[-1].shape)))
        size = size // batch * batch or min(batch, 8 * size)
        return [range(first, min(members, first + size)) for first in range(0, members, size)]

    def run(self, rows: range, seed: int, keep: str, by_entry: bool) -> list[xr.Dataset]:
        """Return the result of some members at each level, the coarsest first.

        Every level joins the finest level's steps into its own. That level runs first, so that a study which
        cannot fit is refused at once. `by_entry` says whether each member has its own initial data.
        """
        results = list[xr.Dataset]()
        for level, problem in reversed(list(enumerate(self._problems))):
            ensemble = Ensemble(self._paths(level, seed), rows, rows, np.array(rows) if by_entry else None)

            def progress(done: int, total: int, cost: int = self._costs[level]) -> None:
                if self._progress is not None:
                    self._progress(self._done + cost * done, self._total)

            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MsgenWarning)
                result = self._run(problem, replay=ensemble, keep=keep, progress=progress)
            self._done += self._costs[level] * len(rows) * problem.steps
            self._failed[level, rows] = result["status"].values > 0
            for message in notices_in(result.attrs):
                self._warnings.setdefault(message, {})[self._name(level)] = None
            if not results:
                self._causes |= dict.fromkeys(result.attrs.get("failures", "").splitlines())
            results.insert(0, result)
        return results

    def _paths(self, level: int, seed: int) -> Paths:
        problem = self._problems[level]
        paths = Paths.of(self._kernel, self._grids[level], problem)
        finer = self._problems[-1].steps // problem.steps
        return replace(paths, seed=seed, finer=finer, pooling=self._poolings[level])

    def _advice(self) -> str:
        if self._failed[-1].any():
            return " ".join(["In the finest run:", *self._causes])
        coarse = "a smaller dt" if self._grids[0] == self._grids[-1] else "more cells"
        return f"None failed in the finest run, so start from {coarse}."

    def _name(self, level: int) -> str:
        step = f"dt = {self._problems[level].dt:g}"
        cells = self._grids[level].cells
        return f"{step} on {' × '.join(map(str, cells))} cells" if cells else step

    def _failures(self) -> str:
        counts = self._failed.sum(axis=1)
        return "; ".join(f"{count} at {self._name(level)}" for level, count in enumerate(counts) if count)

    def finished(self) -> NDArray:
        """Return for each member whether it finished at every level. At least one must have."""
        if self._failed.any(axis=0).all():
            raise RunError(f"No member finished at every level. Failed: {self._failures()}. {self._advice()}")
        return self._failed.sum(axis=0) == 0

    def warnings(self) -> list[Notice]:
        """Return the runs' warnings. One that only some levels gave begins with their names."""
        messages: list[Notice] = []
        for message, levels in self._warnings.items():
            if len(levels) < len(self._problems):
                message = Notice(message.category, f"At {', and '.join(reversed(levels))}: {message}")
            messages.append(message)
        failed = self._failed.any(axis=0).sum()
        if failed:
            messages.append(
                Notice(
                    FailureWarning,
                    f"{failed} of {self._failed.shape[1]} members failed ({self._failures()}) and are left "
                    f"out at every level, which may flatter the errors. {self._advice()}",
                )
            )
        return messages
