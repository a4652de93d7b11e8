"""A batch of members on one stepper, advanced for one turn at a time in a thread or on a worker."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Event
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msgen.errors import Notice, SpeedWarning, class_names, restored_notices, strictest
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.ensemble.contents import Contents, frame_bytes
from msgen.runtime.ensemble.diagnosis import advance, diagnose
from msgen.runtime.ensemble.members import Ensemble
from msgen.runtime.ensemble.noise import Steps, summed
from msgen.runtime.ensemble.statistics import Grouped, grouped_moments
from msgen.runtime.ensemble.width import stepper_for
from msgen.runtime.machine import available_memory

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel
    from msgen.runtime.observing.observer import Snapshot
    from msgen.runtime.setup import Setup

Arrays = dict[str, NDArray]
OUTPUT_BYTES = 16 * 2**20  # a turn ends once it has this much to be stored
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
    reusing: bool = False  # whether later batches start as the first do, and can take over their steppers
    judging: bool = True  # whether to look for the causes of errors and failures, which a repeat need not
    strictness: float = 1  # divides the errors that a step's own substeps may have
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
        return Findings(strictest(self.warnings | other.warnings), self.causes | other.causes)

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
class BatchOutput:
    """What a batch has produced in one turn."""

    batch: "Batch"
    times: slice  # among the saved times
    values: Arrays  # as (members, times, ...)
    status: NDArray | None = None  # only from the last turn of a batch
    # A member that fails is averaged in at no time, so what is to be averaged has to wait for the last turn.
    # If that is the only one, it hands over the moments in place of those values.
    moments: Grouped | None = None


class _Unobserved(NamedTuple):
    """A saved time that waits to be observed together with others."""

    state: NDArray
    W: NDArray


def state_of(stepper: Any) -> NDArray:
    """Return a stepper's state, with the jumps that move as further components."""
    state = stepper.state()
    jumps = stepper.moving_jumps()
    return np.concatenate([state, jumps], axis=1) if jumps.size else state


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
        self.rows = rows
        self.groups = groups  # of each member, in a sweep
        self.step = 0
        self.saved = 0  # how many of the saved times have been observed
        self.findings = Findings(frozenset(doubts))
        self._ensemble = ensemble
        self._own_setup = setup
        self._W = np.zeros((len(rows), ensemble.paths.channels))
        self._stepper: Any = None
        self._first_step = 0  # at which the stepper took over
        self._recent: Arrays = {}  # a recent checkpoint of the stepper, and the last while there is none
        self._seconds_since_recent = 0.0
        self._drawn: tuple[range, Steps] | None = None  # some steps, and their increments and areas

    def start(self, job: Job) -> None:
        """Get a stepper, if the batch has none. Making one compiles the kernel and checks its system."""
        if self._stepper is not None:
            return
        stepper = self._idle_stepper(job)
        if stepper is not None:
            checkpoint = self._recent or job.beginning
        else:
            stepper = self.stepper_at(job, job.setup.dt)
            checkpoint = self._recent
            if self._shares_steppers(job) and not job.beginning:
                job.beginning = stepper.checkpoint()
        if checkpoint:
            stepper.restore(checkpoint)
        stepper.rescued = 0
        self._stepper = stepper
        self._first_step = self.step

    def run(self, job: Job, seconds: float, stop: Event | None = None) -> BatchOutput:
        """Take one turn: go on to the end, or for about so many seconds, or until told to stop."""
        self.start(job)
        deadline = perf_counter() + seconds
        members = len(self.rows)
        room = max(1, OUTPUT_BYTES // max(1, members * frame_bytes(job.contents.kept)))
        first = self.saved
        last = min(len(job.saves), first + room)
        values = {q.name: q.zeros(members, last - first) for q in job.contents.recorded}

        waiting: list[_Unobserved] = []
        times_at_once = self.setup(job).observe.times_at_once(members)
        while self.saved + len(waiting) < last:
            next_save = int(job.saves[self.saved + len(waiting)])
            if self.step < next_save:
                self._advance(job, next_save - self.step)
            if self.step == next_save:
                state = state_of(self._stepper)
                waiting.append(_Unobserved(state, self._W))
            if len(waiting) == times_at_once or self.step == 0:
                self._observe(job, waiting, values, first)
            if perf_counter() > deadline or (stop is not None and stop.is_set()):
                break
        if waiting:
            self._observe(job, waiting, values, first)

        if self._relies_on_fallback():
            self._note([SLOW])
        times = slice(first, self.saved)
        values = {name: array[:, : self.saved - first] for name, array in values.items()}
        if self.saved < len(job.saves):
            return BatchOutput(self, times, values)
        return self._finish(job, state, times, values)

    def _finish(self, job: Job, final: NDArray, times: slice, values: Arrays) -> BatchOutput:
        """Judge the final state, give up the stepper, and return the output of the last turn."""
        status = np.maximum(self._stepper.failed_at, 0)
        if job.judging:
            components = final[:, : job.kernel.structure.jet.size]
            self._note(job.kernel.doubts(self.setup(job).inputs, job.setup.steps, components))
        if self._shares_steppers(job) and not status.any():
            job.idle.append(self._stepper)
        self._stepper = None
        self._recent = {}
        self._drawn = None
        if times.start > 0:  # the recorder has the earlier times, so it must do the averaging
            return BatchOutput(self, times, values, status)
        averaged = {q.name: values[q.name] for q in job.contents.averaged}
        kept = {q.name: values[q.name] for q in job.contents.kept}
        return BatchOutput(self, times, kept, status, grouped_moments(averaged, self.groups, status))

    def _note(self, warnings: Iterable[str]) -> None:
        self.findings |= Findings(frozenset(warnings))

    def _relies_on_fallback(self) -> bool:
        """Tell whether the slow fallback has solved a tenth of this stepper's steps."""
        failures = (self._stepper.failed_at > 0).sum()  # a member that fails has tried the fallback too
        return self._stepper.rescued - failures >= max(2, (self.step - self._first_step) / 10)

    def setup(self, job: Job) -> "Setup":
        """Return the setup of these members. The step and the number of steps are always the job's."""
        return self._own_setup or job.setup

    def _shares_steppers(self, job: Job) -> bool:
        """Tell whether this batch may take over another's stepper, and pass on its own."""
        return job.reusing and len(self.rows) == job.kernel.batch

    def _idle_stepper(self, job: Job) -> Any:
        """Return the stepper of a batch that has finished, or None if there is none to take."""
        if self._shares_steppers(job):
            with suppress(IndexError):  # another thread may take the last
                return job.idle.pop()
        return None

    def stepper_at(self, job: Job, dt: float) -> Any:
        """Return a new stepper of these members, at their initial data and with this step."""
        inputs = replace(self.setup(job).inputs, dt=dt)
        kernel = job.kernel.for_parameters(inputs.parameter_rows[0].tolist())
        options = {"tolerance": job.tolerance, "threads": job.threads, "alone": job.alone}
        return stepper_for(kernel, len(self.rows), inputs, strictness=job.strictness, **options)

    def _advance(self, job: Job, most: int) -> None:
        """Take up to so many steps, in one call of the kernel that lasts about _CALL_SECONDS at most."""
        stepper = self._stepper
        drawn, path = self._path(job)
        count = min(most, job.pace, drawn.stop - self.step)
        offset = self.step - drawn.start
        steps = slice(offset, offset + count)

        began = perf_counter()
        advance(stepper, path, steps)
        seconds = max(perf_counter() - began, 1e-9)
        affordable = int(count * _CALL_SECONDS / seconds)
        job.pace = max(1, min(affordable, max(job.pace, 16 * count)))

        wants_cause = job.judging and job.diagnoses > 0 and not self.findings.causes
        if wants_cause and stepper.failed_at.max() > self.step:
            self._diagnose(job)
        increments, _ = path
        self._W = summed(self._W, increments[:, steps])
        self.step += count
        self._seconds_since_recent += seconds
        if self._seconds_since_recent > _CALL_SECONDS and self.step < job.setup.steps:
            self._recent = stepper.checkpoint()
            self._seconds_since_recent = 0.0

    def _path(self, job: Job) -> tuple[range, Steps]:
        """Return a block of steps that holds the next one, with their increments and areas."""
        if self._drawn is None or self.step not in self._drawn[0]:
            stop = min(job.setup.steps, self._ensemble.paths.block_end(len(self.rows), self.step))
            self._drawn = (range(self.step, stop), self._ensemble.draw(self.step, stop))
        return self._drawn

    def _diagnose(self, job: Job) -> None:
        """Look for the cause of the first failure in the last call, and add it to the findings."""
        job.diagnoses -= 1
        setup = self.setup(job)

        def is_resolved(stepper: Any, row: int) -> bool:
            frame = Frame(setup.observe.auxiliaries, np.nan_to_num(state_of(stepper)), setup.t_start)
            return not any(rough[row] for rough in setup.observe.resolution.unresolved(frame).values())

        cause = "There was no memory to look for the cause. Replay one of them on a coarser grid."
        if 2 * job.kernel.working_bytes(job.contents.shape) < available_memory():
            row = int(np.argmax(self._stepper.failed_at > self.step))
            failed = int(self._stepper.failed_at[row])
            stepper_at = partial(self.stepper_at, job)
            checkpoint = self._recent or stepper_at(job.setup.dt).checkpoint()
            cause = diagnose(
                stepper_at, self._ensemble, job.setup.steps, checkpoint, row, failed, is_resolved
            )
        self.findings |= Findings(causes=frozenset([cause]))

    def _observe(self, job: Job, waiting: list[_Unobserved], values: Arrays, first: int) -> None:
        """Turn the waiting states into quantities, in `values`, which start at saved time `first`."""
        count = len(waiting)
        # Several times are stacked as if they were more members.
        state, W = waiting[0] if count == 1 else map(np.concatenate, zip(*waiting, strict=True))
        snapshot = self._snapshot(job, state, W, count)
        self._note(snapshot.warnings)
        others: dict[str, Any] = {**snapshot.integrals, "error": snapshot.error, "W": W}
        times = slice(self.saved - first, self.saved - first + count)
        for quantity in job.contents.recorded:
            stacked = snapshot.fields[quantity.label] if quantity.role == "field" else others[quantity.name]
            by_time = stacked.reshape(count, len(stacked) // count, *stacked.shape[1:])
            values[quantity.name][:, times] = by_time.swapaxes(0, 1)
        self.saved += count
        waiting.clear()

    def _snapshot(self, job: Job, state: NDArray, W: NDArray, count: int) -> "Snapshot":
        """Observe the next `count` saved times. If all members start alike, the start is observed once."""
        setup = self.setup(job)
        measures = job.contents.measures
        if self.saved == 0 and self._own_setup is None:
            if job.start is None:
                job.start = setup.observe(state[:1], setup.t_start, W[:1], measures)
            return job.start
        times = setup.t_start + job.saves[self.saved : self.saved + count] * job.setup.dt
        if count == 1:
            return setup.observe(state, times[0], W, measures)
        time_of_row = times.repeat(len(self.rows)).reshape(-1, *[1] * (state.ndim - 2))
        return setup.observe(state, time_of_row, W, measures)

    def checkpoint(self) -> Arrays:
        """Return all that `restore` needs. Stores hold these arrays, so never redefine one."""
        return {
            "position": np.array([self.step, self.saved]),
            **self.findings.arrays(),
            # The rest have a row for each member.
            "W": self._W,
            **{f"stepper {name}": array for name, array in self._stepper_state().items() if name != "step"},
        }

    def restore(self, checkpoint: Arrays, share: slice) -> None:
        """Go on from the checkpoint of a batch that held these members in a `share` of its rows."""
        self.step, self.saved = map(int, checkpoint["position"])
        self._W = checkpoint["W"][share]
        self.findings |= Findings.of(checkpoint)
        self._recent = {"step": np.array(self.step)} | {
            name.removeprefix("stepper "): array[share]
            for name, array in checkpoint.items()
            if name.startswith("stepper ")
        }

    def _stepper_state(self) -> Arrays:
        return self._recent if self._stepper is None else self._stepper.checkpoint()

    def __getstate__(self) -> dict[str, Any]:
        """A stepper cannot travel between processes, so its checkpoint does."""
        return vars(self) | {"_stepper": None, "_recent": self._stepper_state(), "_drawn": None}
