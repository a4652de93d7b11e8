"""How much a run needs, and how much this machine has."""

import os
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from msgen.errors import InputError
from msgen.runtime.ensemble.batch import LEG_BYTES
from msgen.runtime.ensemble.contents import Contents, frame_bytes
from msgen.runtime.files import in_units

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel

_SMALL = 64 * 2**20  # below this, asking the system costs more than it is worth
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_memory() -> int:
    """The bytes that this process can still have, within the limits of a container or of ulimit -v."""
    process = psutil.Process()
    used, limits = process.memory_info(), [psutil.virtual_memory().available]
    for name in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        limits.append(limit - used.vms)
    return max(0, min(limits))


def result_bytes(contents: Contents, members: int, times: int) -> int:
    kept, averaged = frame_bytes(contents.kept), frame_bytes(contents.averaged)
    return members * (16 + times * kept) + 2 * times * averaged


def check_memory(
    kernel: "Kernel", contents: Contents, members: int, times: int, steppers: int, copies: int
) -> None:
    """Refuse a run whose steppers, with so many copies of the result, cannot fit."""
    lanes, frame = min(members, kernel.batch), frame_bytes(contents.quantities)
    stepping = steppers * (kernel.working_bytes(contents.shape) + 4 * lanes * frame)
    averaging = (3 * steppers * lanes + 6) * times * frame_bytes(contents.averaged)
    in_transit = 2 * steppers * min(LEG_BYTES, lanes * times * frame)
    saving = averaging + in_transit + 16 * (members + times) + copies * result_bytes(contents, members, times)
    if stepping + saving < _SMALL or stepping + saving <= (available := available_memory()):
        return
    if stepping > saving:
        cause = f"the solver's work on {prod(contents.shape):,} points"
        remedy = "Use fewer cells or stages" + (", or fewer threads." if steppers > 1 else ".")
    else:
        cause = f"{members:,} member{'s' * (members > 1)} at {times:,} saved times"
        remedies = ["raise save_every (--save-every)"] * (times > 2)
        if contents.kept and copies:
            remedies += ["stream to a .zarr store (out=, --out)", "set keep to 'statistics' (--keep)"]
        remedies += ["run fewer members or cells." if members > 1 else "use fewer cells."]
        remedy = ", or ".join(remedies)
    raise InputError(
        f"This run needs about {in_units(stepping + saving)} of memory, mostly for {cause}, but "
        f"{in_units(available)} is available. {remedy[0].upper()}{remedy[1:]}"
    )
