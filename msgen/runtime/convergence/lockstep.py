"""Runs several versions of the same members side by side, so that they can be compared time by time.

No version runs far ahead of the others, so memory does not grow with the saved times.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from typing import NamedTuple

from msgen.runtime.ensemble.batch import Arrays, Batch, BatchOutput
from msgen.runtime.ensemble.cluster import Cluster
from msgen.runtime.ensemble.workers import Threads
from msgen.runtime.machine import available_memory, cores
from msgen.runtime.plan import RunPlan
from msgen.runtime.request import Request
from msgen.runtime.setup import Setup

_TURN = 5.0  # seconds
_TICK = 0.1  # seconds between reports of progress


class Frames(NamedTuple):
    """What every version of some members has saved at some times."""

    rows: slice
    times: slice
    values: list[Arrays]  # for each version, by name, as (members, times, ...)
    setup: Setup  # of these members in the first version
    warnings: frozenset[str]  # that it has given so far


class _Track:
    """One version of one batch, with what it has saved and the others have not reached."""

    def __init__(self, version: int, batch: Batch) -> None:
        self.version = version
        self.batch = batch
        self.ahead: Arrays = {}
        self.is_running = False

    @property
    def lead(self) -> int:
        """The number of saved times that wait to be compared."""
        return next(iter(self.ahead.values())).shape[1] if self.ahead else 0

    def take(self, count: int) -> Arrays:
        """Hand over the first of the saved times that wait."""
        taken = {name: values[:, :count] for name, values in self.ahead.items()}
        self.ahead = {name: values[:, count:] for name, values in self.ahead.items()}
        return taken


class _Group:
    """All the versions of one batch."""

    def __init__(self, plans: Sequence[RunPlan], rows: range, known: Arrays | None) -> None:
        self.tracks = [_Track(version, plan.batch(rows)) for version, plan in enumerate(plans)]
        self.compared = 0  # saved times
        self._rows = slice(rows.start, rows.stop)
        self._setup = self.tracks[0].batch.setup(plans[0].job)
        if known is not None:
            self.tracks[0].ahead = {name: values[self._rows] for name, values in known.items()}
            self.tracks[0].batch.step = plans[0].job.setup.steps

    def behind(self) -> list[_Track]:
        """Return the versions that the others wait for, the last and costliest first."""
        return [track for track in reversed(self.tracks) if not (track.is_running or track.lead)]

    def common(self) -> Frames | None:
        """Hand over the saved times that all versions have reached, if there are any."""
        count = min(track.lead for track in self.tracks)
        if not count:
            return None
        times = slice(self.compared, self.compared + count)
        self.compared += count
        values = [track.take(count) for track in self.tracks]
        return Frames(self._rows, times, values, self._setup, self.tracks[0].batch.findings.warnings)

    def steps_done(self) -> int:
        return sum(len(track.batch.rows) * track.batch.step for track in self.tracks)


def member_steps(plans: Sequence[RunPlan]) -> int:
    """Return the steps of one member that these plans take in all, in which progress is counted."""
    return sum(len(plan.ensemble) * plan.job.setup.steps for plan in plans)


def working_bytes(plans: Sequence[RunPlan]) -> int:
    """Return about how much memory one batch takes in all its versions."""
    return sum(plan.job.kernel.working_bytes(plan.job.contents.shape) for plan in plans)


def side_by_side(
    plans: Sequence[RunPlan], request: Request, progress: Callable[[int], object], known: Arrays | None = None
) -> Iterator[Frames]:
    """Run the plans on the request's threads or cluster, and yield what they save.

    They have the same members and saved times. `progress` is told the member-steps done. If what the
    first plan would save is `known`, it is not run.
    """
    unstarted = list(plans[0].all_batches())
    times = len(plans[0].job.saves)
    most_groups = max(1, available_memory() // max(1, 2 * working_bytes(plans)))
    groups: list[_Group] = []
    running: dict[Future[BatchOutput], tuple[_Group, _Track]] = {}
    steps_finished = 0

    with ExitStack() as stack:
        workers = [stack.enter_context(closing(_workers(plan, request))) for plan in plans]
        while unstarted or groups:
            while len(running) < workers[0].capacity():
                behind = [(group, track) for group in groups for track in group.behind()]
                if behind:
                    group, track = behind[0]
                    track.is_running = True
                    running[workers[track.version].submit(track.batch, _TURN)] = (group, track)
                elif unstarted and len(groups) < most_groups:
                    groups.append(_Group(plans, unstarted.pop(0), known))
                else:
                    break

            for future in wait(running, _TICK, FIRST_COMPLETED).done:
                group, track = running.pop(future)
                output = workers[track.version].collect(future)
                track.batch = output.batch
                track.ahead = output.values
                track.is_running = False
                frames = group.common()
                if frames is not None:
                    yield frames
                if group.compared == times:
                    groups.remove(group)
                    steps_finished += group.steps_done()
            progress(steps_finished + sum(group.steps_done() for group in groups))


def _workers(plan: RunPlan, request: Request) -> Threads | Cluster:
    if request.client is not None:
        return Cluster(plan.job, request.client)
    return Threads(plan.job, max(1, (request.threads or cores()) // plan.job.threads))
