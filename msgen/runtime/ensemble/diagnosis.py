"""Why a member failed, found by taking the steps around its failure again, ever finer.

If finer steps pass, the step was the cause. If they fail too, they close in on the time at which the solution
on this grid ends, and its size there tells a blow-up from the edge of a function's domain. This is quick, and
is all that a batch can do. Where the work allows, convergence/breakdown.py then tries finer grids too.
"""

from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.runtime.ensemble.bridge import halved
from msgen.runtime.ensemble.members import Ensemble
from msgen.runtime.ensemble.noise import Steps

_WINDOW = 8  # steps that are taken again on either side of the one that failed
_HALVINGS = 3  # of the step, from one level to the next
_LEVELS = 3
_IMPROBABLE = 10  # standard deviations

SMALLER_STEP = "so use a smaller dt"
HARDLY_THE_STEP = "the step is hardly the cause"
BLOW_UP = "End the run before that time, or check the signs in the model and the size of the data."
ABSURD_INCREMENT = (
    f"An increment of that step is over {_IMPROBABLE} times √dt. Check the scale of the increments."
)
OUTGROWN = (
    "The solution had outgrown the grid by then, and shorter steps fail too. Use more cells. If it fails at "
    "nearly the same time on every grid, it is singular there."
)


def passes_with(step: float) -> str:
    return f"With dt = {step:g} one of them passed the time of its failure, {SMALLER_STEP}."


def blows_up(step: float) -> str:
    return (
        f"Steps of {step:g} fail there too. As far as they can follow it, the solution blows up. {BLOW_UP} "
        f"If you know that it levels off, as a flame does, it needs a dt far below {step:g}."
    )


def is_bounded(step: float) -> str:
    return (
        f"Steps of {step:g} fail there too, so {HARDLY_THE_STEP}. The solution stays bounded, "
        "and may have left the domain of a function: look for an exponential that overflows, or for a root, "
        "a logarithm or a denominator whose argument reaches zero, and regularise it."
    )


def is_too_stiff(step: float) -> str:
    return (
        f"Steps of {step:g} are unstable too. A term that the scheme takes explicitly is stiff, "
        f"{SMALLER_STEP}, far below that, or fewer cells, or Gauss(r) in time."
    )


@np.errstate(all="ignore")
def diagnose(
    stepper_at: Callable[[float], Any],
    members: Ensemble,
    steps: int,
    checkpoint: dict[str, Any],
    row: int,
    failed: int,
    is_resolved: Callable[[Any, int], bool],
) -> str:
    """Return the cause and the remedy for the member in this row of a batch, which failed at this step.

    `checkpoint` is from before the failure, and the run has so many `steps`. `is_resolved` tells whether the
    grid resolves a row of a stepper.
    """
    alone = np.where(np.arange(len(members)) == row, -1, 0)  # the others are given up
    checkpoint = checkpoint | {"failed_at": alone}
    kick = np.abs(members.draw(failed - 1, failed)[0][row]).max(initial=0) / sqrt(members.paths.dt)
    stop = steps
    sizes = []  # of each component just before the failure, at each level
    was_resolved = True
    was_unstable = False
    for level in range(_LEVELS + 1):
        h = members.paths.dt
        stepper = stepper_at(h)
        start = int(checkpoint["step"])
        path = members.draw(start, stop if level else failed)
        if level:
            stepper.restore(checkpoint)
            advance(stepper, path)
            failed = int(stepper.failed_at[row])
            if failed < 0:
                return passes_with(h)
            was_unstable = stepper.was_unstable(row)
        good = failed - 1 - start
        may_be_spoilt = level == 0 or was_unstable  # by the run's own steps, or by unstable ones
        back = max(0, good - (_WINDOW if may_be_spoilt else 1))
        stepper.restore(checkpoint)
        advance(stepper, path, slice(back))
        checkpoint = stepper.checkpoint()
        was_resolved = was_resolved and (level > 0 or is_resolved(stepper, row))
        advance(stepper, path, slice(back, good))
        state = stepper.state()[row]
        sizes.append(np.abs(state).reshape(len(state), -1).max(axis=1))
        if was_resolved and sizes[-1].max() > 1e100 * max(1, np.abs(stepper.initial).max()):
            return f"The solution grows until it overflows. {BLOW_UP}"

        for _ in range(_HALVINGS):
            members = halved(members)
        stop = min(stop, failed + _WINDOW) * 2**_HALVINGS
        checkpoint.pop("guess", None)
        checkpoint["step"] = checkpoint["step"] * 2**_HALVINGS
    if kick > _IMPROBABLE:
        return ABSURD_INCREMENT
    if not was_resolved:
        return OUTGROWN
    if grows_without_bound(np.array(sizes)).any():
        return blows_up(h)
    return is_too_stiff(h) if was_unstable else is_bounded(h)


def grows_without_bound(sizes: NDArray) -> NDArray:
    """Tell for each component whether its sizes, level by level, head for infinity.

    As a power of the time that is left, they grow by a factor at each level. As its logarithm, which is how
    u′ = eᵘ blows up, they gain about as much at each level. The gains of a bounded solution shrink.
    """
    as_power = (sizes[0] > 0) & (sizes[1:] > 1.2 * sizes[:-1]).all(axis=0) & (sizes[-1] > 4 * sizes[0])
    gains = np.diff(sizes, axis=0)
    later_gains = gains[1:].sum(axis=0)
    as_logarithm = (gains > 0).all(axis=0) & (later_gains > gains[0]) & (later_gains > 0.1 * sizes[-1])
    return as_power | as_logarithm


def advance(stepper: Any, path: Steps, steps: slice = slice(None)) -> None:
    """Take some of the steps of a path."""
    parts = [np.ascontiguousarray(part[:, steps]) for part in path if part is not None]
    if parts[0].shape[1]:
        stepper.advance(*parts)
