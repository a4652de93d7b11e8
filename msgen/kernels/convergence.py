"""The test that ends a step's iteration, for each lane by itself."""

import math

from msgen.kernels.lanes import Mask, Real, compare, maximum, where
from msgen.kernels.system import TOLERANCE, StepWork

ALIVE, STATUS, LAST, OLDER, RATIO, ENVELOPE = range(6)  # work.progress
# The values of work.progress[STATUS].
BUSY = 1.0
SETTLED = 0.0
STUCK = -1.0


def start_judging(work: StepWork, busy: Real) -> None:
    """It serves traced code and the Python side alike."""
    work.progress[STATUS] = busy
    for row in (LAST, OLDER, RATIO, ENVELOPE):
        work.progress[row] = math.nan


def judge(work: StepWork, change: Real, size: Real, newton: bool, patience: float, slowest: float) -> None:
    """Mark each busy lane settled or stuck, given the size of its latest correction and of its solution.

    A lane settles when the error left, extrapolated from the rate of contraction, is within the tolerance, or
    when round-off has stopped a correction that was already small. It is stuck when the correction is NaN, or
    is above an envelope that starts at `patience` times the first one and shrinks by `slowest` each time.
    """
    status, last, older, envelope = (work.progress[row] for row in (STATUS, LAST, OLDER, ENVELOPE))
    ratio = change / last
    bound = work.settings[TOLERANCE] * size
    if newton:
        rate = ratio
        left = change * ratio
        stalled = (ratio > 0.5) & (change < 1e-9 * size)
    else:
        # One ratio of a linear iteration can be small by luck. The update takes one more half sweep.
        rate = maximum(ratio, work.progress[RATIO])
        left = change * rate * rate
        stalled = change < where(change > slowest * older, 1e-12, 3e-14) * size
    settled = ((change <= bound) | (left < (1 - rate) * bound) | stalled) & compare(size, "<", math.inf)
    envelope = where(compare(envelope, "!=", envelope), patience * change, slowest * envelope)
    hopeful = (change <= envelope) & (envelope < math.inf)
    work.progress[STATUS] = where(status > 0, where(settled, SETTLED, where(hopeful, BUSY, STUCK)), status)
    for row, value in {LAST: change, OLDER: last, RATIO: ratio, ENVELOPE: envelope}.items():
        work.progress[row] = value


def corrected(value: Real, correction: Real, busy: Mask) -> Real:
    """Choosing between the old and the new value would become a masked store, which is slow with AVX2."""
    return value + where(busy, correction, 0.0)


def any_busy(work: StepWork) -> Mask:
    return (work.progress[STATUS] > 0).any()
