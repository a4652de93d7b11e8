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
    """Those that the process is bound to, or fewer if its share of processor time is smaller."""
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([bound, *_quotas(PROC)])


def available_memory() -> int:
    """The bytes that this process can still have, within the limits of its cgroups and of ulimit -v."""
    process = psutil.Process()
    used, rooms = process.memory_info(), [psutil.virtual_memory().available]
    for folder in _cgroups(PROC, "memory"):
        for limits, usage, reclaimable in _MEMORY:
            if found := [limit for name in limits for limit in _numbers(folder / name)]:
                stat = _words(folder / "memory.stat")
                cached = sum(
                    int(n) for name, n in zip(stat[::2], stat[1::2], strict=False) if name in reclaimable
                )
                # Other processes of the job count against the limit too.
                rooms.append(min(found) - max([used.rss, *(n - cached for n in _numbers(folder / usage))]))
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        rooms.append(limit - used.vms)
    return max(0, min(rooms))


def require_memory(size: float, cause: str, remedy: str) -> None:
    if size >= _SMALL and size > (available := available_memory()):
        raise InputError(
            f"This run needs about {in_units(size)} of memory, mostly for {cause}, but "
            f"{in_units(available)} is available. {remedy[0].upper()}{remedy[1:]}"
        )


@cache
def _quotas(proc: Path) -> list[int]:
    """Every run asks, and a short one should not spend its time on these files."""
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    found = ([n for name in names for n in _numbers(folder / name)] for folder in _cgroups(proc, "cpu"))
    return [ceil(numbers[0] / numbers[1]) for numbers in found if len(numbers) == 2 and all(numbers)]


def _cgroups(proc: Path, controller: str) -> Iterator[Path]:
    """The folder of the process's own cgroup, and those above it, whose limits bind it too."""
    own: dict[str, PurePosixPath] = {}  # by controller, which is empty in version 2
    for line in _lines(proc / "cgroup"):
        _, controllers, path = line.split(":", 2)
        own |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in _lines(proc / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"]:
            group = own.get("")
        elif system[:1] == ["cgroup"] and controller in system[-1].split(","):
            group = own.get(controller)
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
    """Without "max" and −1, which stand for no limit."""
    return [int(word) for word in _words(path) if word.isdecimal()]
