"""Keeps the workers busy with legs of batches, and hands what they produce to a recorder.

Only the calling thread records, so nothing needs a lock. Batches are finished in the order of their members,
so sums over members do not depend on the number of workers, and one number says how far a run has come.
"""

import signal
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Event, current_thread, main_thread

from msgen.runtime.ensemble.batch import Batch, Job, Leg
from msgen.runtime.ensemble.cluster import Cluster

Progress = Callable[[int, int], object]
_TICK = 0.1  # seconds between reports of progress
_GRACE = 1.0  # seconds that the legs under way are given after Ctrl-C


class Threads:
    """Workers in this process. The kernels release the GIL. A Cluster has the same methods."""

    def __init__(self, job: Job, count: int) -> None:
        self._job, self._count, self._stop = job, count, Event()
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="msgen")

    def capacity(self) -> int:
        """How many legs should be under way at once."""
        return self._count

    def submit(self, batch: Batch, seconds: float) -> Future[Leg]:
        return self._pool.submit(batch.run, self._job, seconds, self._stop)

    def collect(self, future: Future[Leg]) -> Leg:
        return future.result()

    def close(self) -> None:
        """The legs under way end soon."""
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

    ours = current_thread() is main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, hold)
    try:
        yield check
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    check()


def run_batches(
    batches: Iterator[Batch],
    workers: Threads | Cluster,
    record: Callable[[Leg], None],
    seconds: float,
    progress: Callable[[int], object],
) -> None:
    """Run every batch to its end in legs of `seconds`, and tell `progress` how many member-steps are done."""
    running: dict[Future[Leg], Batch] = {}
    order: deque[int] = deque()  # the first row of each batch that is not yet recorded as finished
    finished: dict[int, Leg] = {}
    recorded = 0

    def top_up() -> None:
        capacity = workers.capacity()
        while len(running) < capacity and len(order) < 2 * capacity and (batch := next(batches, None)):
            order.append(batch.rows.start)
            running[workers.submit(batch, seconds)] = batch

    def take(future: Future[Leg], go_on: bool) -> None:
        del running[future]
        leg = workers.collect(future)
        if leg.status is not None:
            finished[leg.batch.rows.start] = leg
            return
        record(leg)
        if go_on:
            running[workers.submit(leg.batch, seconds)] = leg.batch

    def release() -> int:
        steps = 0
        while order and order[0] in finished:
            leg = finished.pop(order.popleft())
            record(leg)
            steps += len(leg.batch.rows) * leg.batch.step
        return steps

    try:
        top_up()
        while running:
            try:
                under_way = [*running.values(), *(leg.batch for leg in finished.values())]
                progress(recorded + sum(len(batch.rows) * batch.step for batch in under_way))
                done = wait(running, _TICK, FIRST_COMPLETED).done
            except KeyboardInterrupt:
                # Here, and only here, no record is half made, so the last legs can still be added to it.
                if isinstance(workers, Threads):
                    workers.close()
                    for future in wait(running, _GRACE).done:
                        take(future, go_on=False)
                    release()
                raise
            for future in done:
                take(future, go_on=True)
            top_up()  # before the slow part, so that no worker waits for it
            recorded += release()
            top_up()
        progress(recorded)
    finally:
        workers.close()
