"""The cores and the memory that this process may use, which Docker or SLURM limit through its cgroups."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import ceil
from pathlib import Path, PurePosixPath

import psutil

from msgen.errors import InputError
from msgen.runtime.files import in_units

PROC = Path("/proc/self")
_SMALL = 64 * 2**20  # bytes; below this, asking the system costs more than it is worth
# In versions 2 and 1 of cgroups: the limits, the usage, and the fields of memory.stat that can be reclaimed.
_MEMORY = (
    (("memory.max", "memory.high"), "memory.current", ("inactive_file", "active_file")),
    (("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
)


def cores() -> int:
    """Return how many cores the process is bound to, or fewer if its share of their time is smaller."""
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([bound, *_quotas(PROC)])


def available_memory() -> int:
    """Return the bytes that this process can still have, within its cgroups and ulimit -v."""
    process = psutil.Process()
    used = process.memory_info()
    rooms = [psutil.virtual_memory().available]
    for folder in _cgroups(PROC, "memory"):
        rooms += _rooms_in_cgroup(folder, used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit >= 0:
            rooms.append(limit - used.vms)
    return max(0, min(rooms))


def _rooms_in_cgroup(folder: Path, resident: int) -> Iterator[int]:
    """Yield the bytes that a cgroup's limits leave, if it has any. This process has `resident` bytes."""
    for limit_files, usage_file, reclaimable in _MEMORY:
        limits = [limit for name in limit_files for limit in _numbers(folder / name)]
        if not limits:
            continue
        stat = _words(folder / "memory.stat")
        cached = sum(int(n) for name, n in zip(stat[::2], stat[1::2], strict=False) if name in reclaimable)
        # Other processes of the job count against the limit too.
        usages = [usage - cached for usage in _numbers(folder / usage_file)]
        yield min(limits) - max([resident, *usages])


def require_memory(size: float, cause: str, remedy: str) -> None:
    """Refuse a run that needs more than is available, naming the cause and the remedy."""
    if size < _SMALL:
        return
    available = available_memory()
    if size > available:
        raise InputError(
            f"This run needs about {in_units(size)} of memory, mostly for {cause}, but "
            f"{in_units(available)} is available. {remedy[0].upper()}{remedy[1:]}"
        )


@cache
def _quotas(proc: Path) -> list[int]:
    """Return the cores' worth of time that each cgroup allows. It is cached, since every run asks."""
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = []
    for folder in _cgroups(proc, "cpu"):
        numbers = [number for name in files for number in _numbers(folder / name)]
        if len(numbers) == 2 and all(numbers):
            time, period = numbers
            quotas.append(ceil(time / period))
    return quotas


def _cgroups(proc: Path, controller: str) -> Iterator[Path]:
    """Yield the folder of the process's own cgroup, and those above it, whose limits bind it too."""
    groups: dict[str, PurePosixPath] = {}  # by controller, which is empty in version 2
    for line in _lines(proc / "cgroup"):
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in _lines(proc / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"]:
            group = groups.get("")
        elif system[:1] == ["cgroup"] and controller in system[-1].split(","):
            group = groups.get(controller)
        else:
            continue
        root, folder = (re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), text) for text in mount[3:5])
        # A container may see only its own part of the tree, under a name that it has outside.
        inner = group.relative_to(root) if group and group.is_relative_to(root) else PurePosixPath()
        yield from (Path(folder, part) for part in (inner, *inner.parents))


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes()).splitlines()
    return []


def _words(path: Path) -> list[str]:
    return [word for line in _lines(path) for word in line.split()]


def _numbers(path: Path) -> list[int]:
    """Return the numbers in a file, without "max" and −1, which stand for no limit."""
    return [int(word) for word in _words(path) if word.isdecimal()]
