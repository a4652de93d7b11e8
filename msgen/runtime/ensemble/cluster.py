"""Workers on a Dask cluster. They need msgen, but neither the model file nor a shared disk."""

import copy
import pickle
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from time import monotonic
from typing import Any

from msgen._version import __version__
from msgen.errors import InputError, MsgenError, RunError
from msgen.runtime.ensemble.batch import Batch, BatchOutput, Job
from msgen.runtime.files import import_extra

_PATIENCE = 10  # seconds to wait for a scheduler
_distributed = partial(import_extra, "distributed", "Running on a cluster needs Dask", "dask[distributed]")


def connect(address: str) -> Any:
    """Return a client of the scheduler at this address."""
    client = _distributed().Client
    try:
        return client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`, and its "
            "workers with `dask worker ADDRESS`."
        ) from error


def check_client(client: object) -> None:
    if not isinstance(client, _distributed().Client):
        raise InputError(f"client must be a dask.distributed.Client, but got {client!r}.")
    if client.status != "running":  # type: ignore[attr-defined]
        raise InputError("The Dask client is closed. Pass a new one.")


class Cluster:
    """Each turn of a batch is one task, which Dask runs again elsewhere if its worker dies."""

    def __init__(self, job: Job, client: Any) -> None:
        import cloudpickle

        self._client = client
        # A task, not scattered data: Dask can then make the job again after losing the workers that held it.
        self._job = client.submit(_unpack, cloudpickle.dumps(job), __version__, pure=False)
        self._threads: dict[str, int] = {}
        self._asked = float("-inf")
        self._placed: dict[Future[BatchOutput], str | None] = {}

    def capacity(self) -> int:
        """Return the number of threads and one to spare. Workers may come and go during a run."""
        if monotonic() > self._asked + 1:
            with self._watched():
                self._threads = self._client.nthreads()
            self._asked = monotonic()
        return 1 + sum(self._threads.values())

    def submit(self, batch: Batch, seconds: float) -> Future[BatchOutput]:
        # Left to itself, Dask queues every task at the worker that holds the job.
        load = Counter(self._placed.values())
        worker = min(self._threads, key=lambda name: load[name] / self._threads[name], default=None)
        wish = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
        with self._watched(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a checkpoint has to travel
            future = self._client.get_executor(pure=False, **wish).submit(
                _take_turn, self._job, batch, seconds
            )
        self._placed[future] = worker
        return future

    def collect(self, future: Future[BatchOutput]) -> BatchOutput:
        del self._placed[future]
        with self._watched():
            return future.result()

    def close(self) -> None:
        if self._client.status == "running":
            for future in self._placed:
                future.cancel()
            self._job.release()

    @contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            yield
        except MsgenError:
            raise
        except Exception as error:
            raise RunError(
                f"The Dask cluster could not finish the run ({type(error).__name__}: {error}). See its logs; "
                "a run that streams to a .zarr store can be resumed."
            ) from error


def _unpack(job: bytes, version: str) -> Job:
    if version != __version__:
        raise RunError(
            f"A Dask worker has msgen {__version__}, but the client has {version}. Install one version."
        )
    return pickle.loads(job)


def _take_turn(job: Job, batch: Batch, seconds: float) -> BatchOutput:
    # A task may run twice, so it must leave its argument as it was.
    return copy.copy(batch).run(job, seconds)
