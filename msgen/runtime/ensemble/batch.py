"""A batch of members on one stepper, advanced a leg at a time in a thread or on a worker."""

from dataclasses import dataclass, field
from threading import Event
from time import perf_counter
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from msgen.runtime.ensemble.contents import Contents, frame_bytes
from msgen.runtime.ensemble.noise import Ensemble
from msgen.runtime.ensemble.statistics import Moments

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel
    from msgen.runtime.observing.observer import Snapshot
    from msgen.runtime.setup import Setup

LEG_BYTES = 16 * 2**20  # a leg ends once it has this much to hand over
NOISE_BLOCK = 2**18  # increments are drawn about this many at a time
_CALL_SECONDS = 0.25  # compiled code cannot be interrupted, so no call should take much longer


def key(kind: str, variable: str) -> str:
    """The name of an array in a checkpoint, which must be fit for a file in an archive."""
    return f"{kind} {quote(variable, safe='')}"


@dataclass(eq=False)
class Job:
    """What all the batches of a run share."""

    kernel: "Kernel"
    setup: "Setup"
    contents: Contents
    saves: NDArray[np.int64]  # the steps that are saved, from 0 to the last
    tolerance: float | None
    threads: int  # of one stepper
    # What one batch finds out, and spares the next:
    pace: int = 1  # steps in a call
    start: "Snapshot | None" = None  # of one member at t = 0, when all are alike


@dataclass(frozen=True, eq=False)
class Leg:
    """What a batch produced since it last reported."""

    batch: "Batch"
    times: slice
    values: dict[str, NDArray]  # the kept quantities, as (members, times, ...)
    # Only from the last leg of a batch:
    status: NDArray | None = None
    moments: dict[str, Moments] = field(default_factory=dict)


class Batch:
    """The members in some `rows` of the result."""

    def __init__(self, rows: range, ensemble: Ensemble) -> None:
        self.rows = rows
        self.step = 0
        self.saved = 0  # how many of the saved times have been observed
        self.warnings: set[str] = set()
        self._ensemble = ensemble.only(rows)
        self._W = np.zeros((len(rows), ensemble.paths.channels))
        # A member that fails is averaged in at no time, so what is to be averaged waits here until the end.
        self._to_average: dict[str, NDArray] = {}
        self._stepper: Any = None
        self._parked: dict[str, NDArray] = {}  # the stepper's checkpoint, while there is no stepper
        self._block = np.empty((len(rows), 0, ensemble.paths.channels))  # the increments from self.step on

    def start(self, job: Job) -> None:
        """Make the stepper, which compiles the kernel and checks the discrete system."""
        if self._stepper is None:
            stepper = job.kernel.stepper(
                len(self.rows), tolerance=job.tolerance, threads=job.threads, **job.setup.stepper_arguments
            )
            if self._parked:
                stepper.restore(self._parked)
            self._stepper, self._parked = stepper, {}

    def run(self, job: Job, seconds: float, stop: Event | None = None) -> Leg:
        """Go on until the end, or for about so many seconds, or until told to stop."""
        self.start(job)
        deadline, first = perf_counter() + seconds, self.saved
        room = max(1, LEG_BYTES // max(1, len(self.rows) * frame_bytes(job.contents.kept)))
        last = min(len(job.saves), first + room)
        values = {q.name: q.zeros(len(self.rows), last - first) for q in job.contents.kept}
        waiting: list[tuple[NDArray, NDArray]] = []  # states at saved times, and W
        group = job.setup.observe.times_at_once(len(self.rows))
        while (reached := self.saved + len(waiting)) < last:
            if self.step < job.saves[reached]:
                self._advance(job, int(job.saves[reached]) - self.step)
            if self.step == job.saves[reached]:
                waiting.append((self._stepper.state(), self._W))
            if len(waiting) == group or not self.step:
                self._observe(job, waiting, values, first)
            if perf_counter() > deadline or (stop is not None and stop.is_set()):
                break
        if waiting:
            self._observe(job, waiting, values, first)
        times = slice(first, self.saved)
        values = {name: array[:, : self.saved - first] for name, array in values.items()}
        if self.saved < len(job.saves):
            return Leg(self, times, values)
        status = np.maximum(self._stepper.failed_at, 0)
        moments = {name: Moments.of(array[status == 0]) for name, array in self._to_average.items()}
        self._stepper, self._to_average = None, {}
        return Leg(self, times, values, status, moments)

    def _advance(self, job: Job, most: int) -> None:
        if not self._block.shape[1]:
            stop = min(job.setup.steps, self.step + max(1, NOISE_BLOCK // max(1, self._W.size)))
            self._block = self._ensemble.increments(self.step, stop)
        count = min(most, job.pace, self._block.shape[1])
        increments, self._block = np.ascontiguousarray(self._block[:, :count]), self._block[:, count:]
        began = perf_counter()
        self._stepper.advance(increments)
        fitting = int(count * _CALL_SECONDS / max(perf_counter() - began, 1e-9))
        job.pace = max(1, min(fitting, max(job.pace, 16 * count)))
        # Summed strictly in order, W does not depend on how the steps were split.
        self._W = np.concatenate([self._W[:, None], increments], axis=1).cumsum(axis=1)[:, -1]
        self.step += count

    def _observe(
        self, job: Job, waiting: list[tuple[NDArray, NDArray]], values: dict[str, NDArray], first: int
    ) -> None:
        """Turn the waiting states into quantities, in `values`, which start at saved time `first`."""
        count, (state, W) = len(waiting), map(np.concatenate, zip(*waiting, strict=True))
        steps = job.saves[self.saved : self.saved + count]
        if self.saved:
            each = steps.repeat(len(self.rows)).reshape(-1, *[1] * (state.ndim - 2))
            snapshot = job.setup.observe(state, (steps[0] if count == 1 else each) * job.setup.dt, W)
        else:
            snapshot = job.start = job.start or job.setup.observe(state[:1], 0.0, W[:1])
        self.warnings.update(snapshot.warnings)
        others: dict[str, Any] = {**snapshot.integrals, "error": snapshot.error, "W": W}
        for quantity in job.contents.quantities:
            value = snapshot.fields[quantity.label] if quantity.role == "field" else others[quantity.name]
            value = value.reshape(count, len(value) // count, *value.shape[1:]).swapaxes(0, 1)
            if quantity.kept:
                values[quantity.name][:, self.saved - first :][:, :count] = value
            if quantity.statistics:
                if quantity.name not in self._to_average:
                    self._to_average[quantity.name] = quantity.zeros(len(self.rows), len(job.saves))
                self._to_average[quantity.name][:, self.saved :][:, :count] = value
        self.saved += count
        waiting.clear()

    def checkpoint(self) -> dict[str, NDArray]:
        """All that `restore` needs to go on from here. Stores hold these arrays: never redefine one."""
        return {
            "position": np.array([self.step, self.saved]),
            "warnings": np.array(sorted(self.warnings), dtype=str),
            # The rest have a row for each member.
            "W": self._W,
            **{key("held", name): array[:, : self.saved] for name, array in self._to_average.items()},
            **{f"stepper {name}": array for name, array in self._stepper_state().items() if name != "step"},
        }

    def restore(self, job: Job, checkpoint: dict[str, NDArray], first: int) -> None:
        """Go on from the checkpoint of a batch that started at row `first` and held all of these rows."""
        ours = slice(self.rows.start - first, self.rows.stop - first)
        self.step, self.saved = map(int, checkpoint["position"])
        self._W, self.warnings = checkpoint["W"][ours], set(checkpoint["warnings"].tolist())
        for quantity in job.contents.averaged:
            self._to_average[quantity.name] = quantity.zeros(len(self.rows), len(job.saves))
            self._to_average[quantity.name][:, : self.saved] = checkpoint[key("held", quantity.name)][ours]
        self._parked = {"step": np.array(self.step)} | {
            name.removeprefix("stepper "): array[ours]
            for name, array in checkpoint.items()
            if name.startswith("stepper ")
        }

    def _stepper_state(self) -> dict[str, NDArray]:
        return self._parked if self._stepper is None else self._stepper.checkpoint()

    def __getstate__(self) -> dict[str, Any]:
        """A stepper cannot travel between processes, so its checkpoint does."""
        return vars(self) | {"_stepper": None, "_parked": self._stepper_state(), "_block": self._block[:, :0]}
