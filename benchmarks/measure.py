"""What the benchmarks share: clocks, pinning, fresh processes and tables."""

import argparse
import atexit
import math
import multiprocessing
import os
import platform
import resource
import shutil
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import psutil

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

CAN_PIN = hasattr(os, "sched_setaffinity")
CORES = sorted(os.sched_getaffinity(0)) if CAN_PIN else list(range(os.cpu_count() or 1))
_PATIENCE = 8.0  # seconds after which a job is not repeated


def parser(description: str | None, repeats: int | None = None) -> argparse.ArgumentParser:
    """A command line, with the options of `Timer` if `repeats` gives their default."""
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    if repeats:
        made.add_argument(
            "--repeats", type=int, default=repeats, help="runs to take the best of (%(default)s)"
        )
        made.add_argument("--cpu-time", action="store_true", help="count CPU time, for use on a busy machine")
    return made


@dataclass(frozen=True)
class Timer:
    repeats: int
    cpu_time: bool = False

    def __post_init__(self) -> None:
        if self.repeats < 1:
            raise SystemExit("--repeats must be at least 1.")

    def now(self) -> float:
        if not self.cpu_time:
            return time.perf_counter()
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    def once(self, job: Callable[..., object], *arguments: object) -> float:
        start = self.now()
        job(*arguments)
        return self.now() - start

    def best(self, jobs: Mapping[Key, Callable[[], object]]) -> dict[Key, float]:
        """The least time of each job. The jobs take turns, so that a slow spell is felt by all of them."""
        times: dict[Key, list[float]] = {key: [] for key in jobs}
        for _ in range(self.repeats):
            for key, job in jobs.items():
                if sum(times[key]) < _PATIENCE:
                    times[key].append(self.once(job))
        return {key: min(taken) for key, taken in times.items()}

    def __str__(self) -> str:
        return f"{'CPU' if self.cpu_time else 'wall'} time, best of up to {self.repeats}"


def pin(cores: Iterable[int]) -> None:
    """Keep every thread of this process on these cores, and so all that it starts from now on."""
    if CAN_PIN:
        allowed = set(cores)
        for thread in psutil.Process().threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, allowed)


def pin_to_one_core() -> None:
    pin(CORES[-1:])


def machine() -> str:
    """The processor and its load, to be quoted with any figure."""
    name = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    pinning = "" if CAN_PIN else ", processes cannot be pinned here"
    return f"{name}, {len(CORES)} cores, load {psutil.getloadavg()[0]:.1f}{pinning}"


def scratch() -> Path:
    """A new folder that lasts as long as this process."""
    folder = tempfile.mkdtemp(prefix="msgen-benchmark-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextmanager
def fresh_process(**environment: str) -> Iterator[ProcessPoolExecutor]:
    """A new interpreter with these environment variables, to which functions can be submitted."""
    before = os.environ.copy()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        os.environ.update(environment)
        try:
            process.submit(int).result()  # the interpreter starts with its first task
        finally:
            os.environ.clear()
            os.environ.update(before)
        yield process


def in_fresh_process(function: Callable[..., Value], *arguments: Any, **environment: str) -> Value:
    with fresh_process(**environment) as process:
        return process.submit(function, *arguments).result()


def allocated_megabytes(job: Callable[[], object]) -> float:
    """The most that a job holds at once, in Python objects and in NumPy's and Numba's arrays."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def resident_megabytes() -> float:
    """The largest resident size that this process has had, or NaN where Linux does not tell."""
    # getrusage would not do: its peak includes that of the parent at the time of the fork.
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((float(line.split()[1]) for line in lines if line.startswith("VmHWM")), math.nan) * 1024 / 1e6


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table in Markdown, aligned for a terminal."""
    cells = [list(header), *([_shown(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)


def against_target(claim: str, value: float, at_most: float | None) -> None:
    verdict = "" if at_most is None else f" (target {at_most:g}: {'met' if value <= at_most else 'MISSED'})"
    print(f"{claim}: {_shown(value)}{verdict}", flush=True)


def _shown(value: object) -> str:
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value)
    if 0 < abs(value) < 1e-3:
        return f"{value:.1e}"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
