"""A batch of members on one stepper, advanced a leg at a time in a thread or on a worker."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Event
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from msgen.errors import Notice, SpeedWarning, class_names, restored_notices
from msgen.runtime.ensemble.contents import Contents, frame_bytes
from msgen.runtime.ensemble.diagnosis import WINDOW, advance, diagnose
from msgen.runtime.ensemble.machine import available_memory
from msgen.runtime.ensemble.members import Ensemble
from msgen.runtime.ensemble.noise import Steps, summed
from msgen.runtime.ensemble.statistics import Grouped, grouped_moments
from msgen.runtime.ensemble.width import stepper_for

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel
    from msgen.runtime.observing.observer import Snapshot
    from msgen.runtime.setup import Setup

Arrays = dict[str, NDArray]
LEG_BYTES = 16 * 2**20  # a leg ends once it has this much to be stored
_CALL_SECONDS = 0.25  # compiled code cannot be interrupted, so no call should take much longer
SLOW = Notice(
    SpeedWarning,
    "The fast iteration does not converge, and a fallback that is several times slower is carrying the run. "
    "That does no harm to the results. A shorter step may finish sooner, unless the model holds its "
    "fields on a curved surface.",
)


@dataclass(eq=False)
class Job:
    """What all the batches of a run share."""

    kernel: "Kernel"
    setup: "Setup"
    contents: Contents
    saves: NDArray[np.int64]  # the steps that are saved, from 0 to the last
    tolerance: float | None
    threads: int = 1  # of one stepper
    alone: bool = False  # whether members run one at a time, so that the lanes had better hold points
    reusing: bool = (
        False  # whether later batches start as the first ones do, and can take over their steppers
    )
    # What one batch finds out, and spares the next:
    pace: int = 1  # steps in a call
    start: "Snapshot | None" = None  # of one member at the first time, when all are alike
    diagnoses: int = 3  # how many more failures are worth looking into
    idle: list[Any] = field(default_factory=list)  # steppers of whole batches that have finished
    beginning: Arrays = field(default_factory=dict)  # their checkpoint before the first step


@dataclass(frozen=True)
class Findings:
    """What a run has to say besides its values."""

    warnings: frozenset[str] = frozenset()
    causes: frozenset[str] = frozenset()  # of failures, each with its remedy

    def __or__(self, other: "Findings") -> "Findings":
        return Findings(self.warnings | other.warnings, self.causes | other.causes)

    def arrays(self) -> Arrays:
        """Return the findings as the arrays of text that a checkpoint stores."""
        warnings = sorted(self.warnings)
        return {
            "warnings": np.array(warnings, dtype=str),
            "warning_classes": np.array(class_names(warnings), dtype=str),
            "causes": np.array(sorted(self.causes), dtype=str),
        }

    @classmethod
    def of(cls, arrays: Arrays) -> "Findings":
        """Return the findings that `arrays` stored."""
        warnings = restored_notices(arrays.get("warnings", ()), arrays.get("warning_classes", ()))
        causes = map(str, arrays.get("causes", ()))
        return cls(frozenset(warnings), frozenset(causes))


@dataclass(frozen=True, eq=False)
class Leg:
    """What a batch produced since it last reported."""

    batch: "Batch"
    times: slice
    values: Arrays  # as (members, times, ...)
    status: NDArray | None = None  # only from the last leg of a batch
    # A member that fails is averaged in at no time, so what is to be averaged has to wait for the last leg.
    # If that is the only one, it hands over the moments in place of those values.
    moments: Grouped | None = None


class Batch:
    """The members in some `rows` of the result. They have their own `setup` if members differ.

    Its attributes are replaced and never changed in place, so a shallow copy can run by itself.
    """

    def __init__(
        self,
        rows: range,
        ensemble: Ensemble,
        groups: NDArray,
        setup: "Setup | None" = None,
        doubts: Iterable[str] = (),
    ) -> None:
        self.rows, self.groups = rows, groups
        self.step = 0
        self.saved = 0  # how many of the saved times have been observed
        self.findings = Findings(frozenset(doubts))
        self._ensemble, self._own_setup = ensemble, setup
        self._W = np.zeros((len(rows), ensemble.paths.channels))
        self._stepper: Any = None
        self._first = 0  # the step at which the stepper took over
        self._recent: Arrays = {}  # a recent checkpoint of the stepper, and the last while there is none
        self._since = 0.0  # seconds of stepping since then
        self._drawn: tuple[range, Steps] | None = None

    def start(self, job: Job) -> None:
        """Make the stepper, which compiles the kernel and checks the discrete system."""
        if self._stepper is not None:
            return
        stepper, checkpoint, shared = None, self._recent, job.reusing and len(self.rows) == job.kernel.batch
        if shared:
            with suppress(IndexError):  # another thread may take the last
                stepper, checkpoint = job.idle.pop(), checkpoint or job.beginning
        if stepper is None:
            stepper = self._stepper_at(job, job.setup.dt)
            if shared and not job.beginning:
                job.beginning = stepper.checkpoint()
        if checkpoint:
            stepper.restore(checkpoint)
        self._stepper, self._first, stepper.rescued = stepper, self.step, 0

    def run(self, job: Job, seconds: float, stop: Event | None = None) -> Leg:
        """Go on until the end, or for about so many seconds, or until told to stop."""
        self.start(job)
        deadline, first, contents = perf_counter() + seconds, self.saved, job.contents
        room = max(1, LEG_BYTES // max(1, len(self.rows) * frame_bytes(contents.kept)))
        last = min(len(job.saves), first + room)
        values = {q.name: q.zeros(len(self.rows), last - first) for q in contents.recorded}
        waiting: list[tuple[NDArray, NDArray]] = []  # states at saved times, and W
        group = self._setup(job).observe.times_at_once(len(self.rows))
        while (reached := self.saved + len(waiting)) < last:
            if self.step < job.saves[reached]:
                self._advance(job, int(job.saves[reached]) - self.step)
            if self.step == job.saves[reached]:
                waiting.append((state := self._state(), self._W))
            if len(waiting) == group or not self.step:
                self._observe(job, waiting, values, first)
            if perf_counter() > deadline or (stop is not None and stop.is_set()):
                break
        if waiting:
            self._observe(job, waiting, values, first)
        failed_at = self._stepper.failed_at
        # A member that fails has tried the fallback too.
        if self._stepper.rescued - (failed_at > 0).sum() >= max(2, (self.step - self._first) / 10):
            self.findings |= Findings(frozenset([SLOW]))
        times = slice(first, self.saved)
        values = {name: array[:, : self.saved - first] for name, array in values.items()}
        if self.saved < len(job.saves):
            return Leg(self, times, values)
        status = np.maximum(failed_at, 0)
        final = state[:, : job.kernel.structure.jet.size]
        self.findings |= Findings(
            frozenset(job.kernel.doubts(self._setup(job).inputs, job.setup.steps, final))
        )
        if job.reusing and len(self.rows) == job.kernel.batch and not status.any():
            job.idle.append(self._stepper)
        self._stepper, self._recent, self._drawn = None, {}, None
        if first:
            return Leg(self, times, values, status)
        moments = grouped_moments({q.name: values[q.name] for q in contents.averaged}, self.groups, status)
        return Leg(self, times, {q.name: values[q.name] for q in contents.kept}, status, moments)

    def _setup(self, job: Job) -> "Setup":
        return self._own_setup or job.setup

    def _stepper_at(self, job: Job, dt: float) -> Any:
        inputs = replace(self._setup(job).inputs, dt=dt)
        kernel = job.kernel.for_parameters(inputs.parameter_rows[0].tolist())
        options = {"tolerance": job.tolerance, "threads": job.threads, "alone": job.alone}
        return stepper_for(kernel, len(self.rows), inputs, **options)

    def _state(self) -> NDArray:
        """The jumps that move ride along as further components."""
        state, jumps = self._stepper.state(), self._stepper.moving_jumps()
        return np.concatenate([state, jumps], axis=1) if jumps.size else state

    def _advance(self, job: Job, most: int) -> None:
        stepper = self._stepper
        if self._drawn is None or self.step not in self._drawn[0]:
            stop = min(job.setup.steps, self._ensemble.paths.block_end(len(self.rows), self.step))
            self._drawn = range(self.step, stop), self._ensemble.draw(self.step, stop)
        span, path = self._drawn
        count = min(most, job.pace, span.stop - self.step)
        steps = slice(self.step - span.start, self.step - span.start + count)
        began = perf_counter()
        advance(stepper, path, steps)
        seconds = max(perf_counter() - began, 1e-9)
        job.pace = max(1, min(int(count * _CALL_SECONDS / seconds), max(job.pace, 16 * count)))
        if job.diagnoses > 0 and not self.findings.causes and stepper.failed_at.max() > self.step:
            self._diagnose(job)
        self._W = summed(self._W, path[0][:, steps])
        self.step, self._since = self.step + count, self._since + seconds
        if self._since > _CALL_SECONDS and self.step < job.setup.steps:
            self._recent, self._since = stepper.checkpoint(), 0.0

    def _diagnose(self, job: Job) -> None:
        job.diagnoses -= 1
        cause = "There was no memory to look for the cause. Replay one of them on a coarser grid."
        if 2 * job.kernel.working_bytes(job.contents.shape) < available_memory():
            row = int(np.argmax(self._stepper.failed_at > self.step))
            stepper_at, failed = partial(self._stepper_at, job), int(self._stepper.failed_at[row])
            checkpoint = self._recent or stepper_at(job.setup.dt).checkpoint()
            path = self._ensemble.draw(int(checkpoint["step"]), min(job.setup.steps, failed + WINDOW))
            cause = diagnose(stepper_at, job.setup.dt, checkpoint, path, row, failed)
        self.findings |= Findings(causes=frozenset([cause]))

    def _observe(self, job: Job, waiting: list[tuple[NDArray, NDArray]], values: Arrays, first: int) -> None:
        """Turn the waiting states into quantities, in `values`, which start at saved time `first`."""
        setup, count = self._setup(job), len(waiting)
        state, W = waiting[0] if count == 1 else map(np.concatenate, zip(*waiting, strict=True))
        if self.saved or self._own_setup:
            times = setup.t_start + job.saves[self.saved : self.saved + count] * setup.dt
            each = times.repeat(len(self.rows)).reshape(-1, *[1] * (state.ndim - 2))
            snapshot = setup.observe(state, times[0] if count == 1 else each, W)
        else:
            snapshot = job.start = job.start or setup.observe(state[:1], setup.t_start, W[:1])
        self.findings |= Findings(frozenset(snapshot.warnings))
        others: dict[str, Any] = {**snapshot.integrals, "error": snapshot.error, "W": W}
        for quantity in job.contents.recorded:
            value = snapshot.fields[quantity.label] if quantity.role == "field" else others[quantity.name]
            value = value.reshape(count, len(value) // count, *value.shape[1:]).swapaxes(0, 1)
            values[quantity.name][:, self.saved - first :][:, :count] = value
        self.saved += count
        waiting.clear()

    def checkpoint(self) -> Arrays:
        """All that `restore` needs to go on from here. Stores hold these arrays: never redefine one."""
        return {
            "position": np.array([self.step, self.saved]),
            **self.findings.arrays(),
            # The rest have a row for each member.
            "W": self._W,
            **{f"stepper {name}": array for name, array in self._stepper_state().items() if name != "step"},
        }

    def restore(self, checkpoint: Arrays, ours: slice) -> None:
        """Go on from the checkpoint of a batch that held these members in some of its rows."""
        self.step, self.saved = map(int, checkpoint["position"])
        self._W, self.findings = checkpoint["W"][ours], self.findings | Findings.of(checkpoint)
        self._recent = {"step": np.array(self.step)} | {
            name.removeprefix("stepper "): array[ours]
            for name, array in checkpoint.items()
            if name.startswith("stepper ")
        }

    def _stepper_state(self) -> Arrays:
        return self._recent if self._stepper is None else self._stepper.checkpoint()

    def __getstate__(self) -> dict[str, Any]:
        """A stepper cannot travel between processes, so its checkpoint does."""
        return vars(self) | {"_stepper": None, "_recent": self._stepper_state(), "_drawn": None}
