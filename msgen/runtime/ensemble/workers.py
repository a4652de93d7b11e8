"""Keeps the workers busy with batches, and hands what they produce to a recorder.

A worker advances a batch for a *turn* of some seconds, after which a checkpoint can be written.

Only the calling thread records, so nothing needs a lock. Batches are finished in the order of their members,
so sums over members do not depend on the number of workers, and one number says how far a run has come.
"""

import signal
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Event, current_thread, main_thread

from msgen.runtime.ensemble.batch import Batch, BatchOutput, Job
from msgen.runtime.ensemble.cluster import Cluster

Progress = Callable[[int, int], object]
_TICK = 0.1  # seconds between reports of progress
_GRACE = 1.0  # seconds that the turns under way are given after Ctrl-C


class Threads:
    """Workers in this process. The kernels release the GIL. A Cluster has the same methods."""

    def __init__(self, job: Job, count: int) -> None:
        self._job = job
        self._count = count
        self._stop = Event()
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="msgen")

    def capacity(self) -> int:
        """Return how many turns should be under way at once."""
        return self._count

    def submit(self, batch: Batch, seconds: float) -> Future[BatchOutput]:
        return self._pool.submit(batch.run, self._job, seconds, self._stop)

    def collect(self, future: Future[BatchOutput]) -> BatchOutput:
        return future.result()

    def close(self) -> None:
        """Tell the turns under way to end soon."""
        self._stop.set()
        self._pool.shutdown(wait=False)


@contextmanager
def interrupts_deferred() -> Iterator[Callable[[], None]]:
    """Hold Ctrl-C back until the function that this yields is called, so that it cuts no write short.

    A second Ctrl-C is not held back.
    """
    pressed = Event()

    def check() -> None:
        if pressed.is_set():
            raise KeyboardInterrupt

    def hold(*_: object) -> None:
        check()
        pressed.set()

    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    can_defer = has_default_handler and current_thread() is main_thread()
    if can_defer:
        signal.signal(signal.SIGINT, hold)
    try:
        yield check
    finally:
        if can_defer:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    check()


def run_batches(
    batches: Iterator[Batch],
    workers: Threads | Cluster,
    record: Callable[[BatchOutput], None],
    seconds: float,
    progress: Callable[[int], object],
) -> None:
    """Run every batch to its end in turns of `seconds`, and tell `progress` the member-steps done."""
    queue = _Queue(batches, workers, record, seconds)
    try:
        queue.top_up()
        while queue.running:
            try:
                progress(queue.steps_done())
                ended = wait(queue.running, _TICK, FIRST_COMPLETED).done
            except KeyboardInterrupt:
                # Here, and only here, no record is half made, so the last turns can still be added to it.
                if isinstance(workers, Threads):
                    workers.close()
                    for future in wait(queue.running, _GRACE).done:
                        queue.collect(future, go_on=False)
                    queue.record_finished()
                raise
            for future in ended:
                queue.collect(future, go_on=True)
            queue.top_up()  # before the slow part, so that no worker waits for it
            queue.record_finished()
            queue.top_up()
        progress(queue.steps_done())
    finally:
        workers.close()


class _Queue:
    """The batches that are under way, and those that have finished and wait for an earlier one."""

    def __init__(
        self,
        batches: Iterator[Batch],
        workers: Threads | Cluster,
        record: Callable[[BatchOutput], None],
        seconds: float,
    ) -> None:
        self._batches = batches
        self._workers = workers
        self._record = record
        self._seconds = seconds
        self.running: dict[Future[BatchOutput], Batch] = {}
        self._order: deque[int] = deque()  # the first row of each batch that is not yet recorded as finished
        self._finished: dict[int, BatchOutput] = {}  # by the first row
        self._steps_recorded = 0

    def top_up(self) -> None:
        """Start new batches while a worker is free, unless too many wait behind a slow one."""
        capacity = self._workers.capacity()
        while len(self.running) < capacity and len(self._order) < 2 * capacity:
            batch = next(self._batches, None)
            if batch is None:
                return
            self._order.append(batch.rows.start)
            self._submit(batch)

    def collect(self, future: Future[BatchOutput], go_on: bool) -> None:
        """Take the output of a turn. An unfinished batch is recorded at once, and may `go_on`."""
        del self.running[future]
        output = self._workers.collect(future)
        if output.status is not None:
            self._finished[output.batch.rows.start] = output
            return
        self._record(output)
        if go_on:
            self._submit(output.batch)

    def record_finished(self) -> None:
        """Record the finished batches that have no unfinished one before them."""
        while self._order and self._order[0] in self._finished:
            output = self._finished.pop(self._order.popleft())
            self._record(output)
            self._steps_recorded += len(output.batch.rows) * output.batch.step

    def steps_done(self) -> int:
        """Return the sum over the members of the steps that each has taken."""
        unrecorded = [*self.running.values(), *(output.batch for output in self._finished.values())]
        return self._steps_recorded + sum(len(batch.rows) * batch.step for batch in unrecorded)

    def _submit(self, batch: Batch) -> None:
        self.running[self._workers.submit(batch, self._seconds)] = batch
