"""How much memory a run needs, so that one which cannot fit is refused before it starts."""

from math import prod
from typing import TYPE_CHECKING

from msgen.runtime.ensemble.batch import OUTPUT_BYTES
from msgen.runtime.ensemble.contents import Contents, frame_bytes
from msgen.runtime.machine import require_memory

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


def result_bytes(contents: Contents, members: int, times: int, groups: int) -> int:
    """Return the size of a result in which so many `groups` of members have their own means."""
    kept = frame_bytes(contents.kept)
    averaged = frame_bytes(contents.averaged)
    return members * (16 + times * kept) + 2 * groups * times * averaged


def check_memory(
    kernel: "Kernel", contents: Contents, members: int, times: int, groups: int, steppers: int, copies: int
) -> None:
    """Refuse a run whose steppers, with so many copies of the result, cannot fit."""
    lanes = min(members, kernel.batch)
    frame = frame_bytes(contents.quantities)
    drawn = 8 * 16 * contents.channels  # four steps of increments and areas, and the stepper's copy
    stepping = steppers * (kernel.working_bytes(contents.shape) + lanes * (4 * frame + drawn))
    averaging = (3 * steppers * lanes + 2 + 4 * groups) * times * frame_bytes(contents.averaged)
    in_transit = 2 * steppers * min(OUTPUT_BYTES, lanes * times * frame)
    saving = averaging + in_transit + 16 * (members + times)
    saving += copies * result_bytes(contents, members, times, groups)
    if stepping > saving:
        cause = f"the solver's work on {prod(contents.shape):,} points"
        remedy = "Use fewer cells or stages" + (", or fewer threads." if steppers > 1 else ".")
    else:
        plural = "s" if members > 1 else ""
        cause = f"{members:,} member{plural} at {times:,} saved times"
        remedies = []
        if times > 2:
            remedies.append("raise save_every (--save-every)")
        if contents.kept and copies:
            remedies.append("stream to a .zarr store (out=, --out)")
            if members > 8 * groups:  # otherwise the statistics of a sweep are no smaller than its members
                remedies.append("set keep to 'statistics' (--keep)")
        remedies.append("run fewer members or cells." if members > 1 else "use fewer cells.")
        remedy = ", or ".join(remedies)
    require_memory(stepping + saving, cause, remedy)
