"""Why a member failed, found by taking the steps around its failure again, ever finer.

If finer steps pass, the step was the cause. If they fail too, they close in on the time at which the solution
itself ends, and its size there tells a blow-up from the edge of a function's domain.
"""

from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.runtime.ensemble.noise import Steps

WINDOW = 8  # steps that are taken again on either side of the one that failed
_FACTOR = 8  # by which each level shortens the step
_LEVELS = 3
_IMPROBABLE = 10  # standard deviations


@np.errstate(all="ignore")
def diagnose(
    stepper_at: Callable[[float], Any],
    dt: float,
    checkpoint: dict[str, Any],
    path: Steps,
    row: int,
    failed: int,
) -> str:
    """Return the cause and the remedy for the member in this row of a batch, which failed at this step.

    `checkpoint` is from before the failure, and `path` leads from it to WINDOW steps beyond.
    """
    alone = np.where(np.arange(len(path[0])) == row, -1, 0)  # the others are given up
    checkpoint = checkpoint | {"failed_at": alone}
    h = dt
    sizes = []  # of each component just before the failure, at each level
    kick = np.abs(path[0][row, failed - 1 - int(checkpoint["step"])]).max(initial=0) / sqrt(dt)
    for level in range(_LEVELS + 1):
        stepper = stepper_at(h)
        if level:
            stepper.restore(checkpoint)
            advance(stepper, path)
            failed = stepper.failed_at[row]
            if failed < 0:
                return f"With dt = {h:g} one of them passed the time of its failure, so use a smaller dt."
        good = failed - 1 - int(checkpoint["step"])
        back = max(0, good - (1 if level else WINDOW))  # the run's own steps may have spoilt the state
        stepper.restore(checkpoint)
        advance(stepper, path, slice(back))
        checkpoint = stepper.checkpoint()
        advance(stepper, path, slice(back, good))
        state = stepper.state()[row]
        sizes.append(np.abs(state).reshape(len(state), -1).max(axis=1))
        if sizes[-1].max() > 1e100 * max(1, np.abs(stepper.initial).max()):
            return f"The solution grows until it overflows. {_BLOW_UP}"
        h /= _FACTOR
        path = _bridged(path[0][:, back : good + 1 + WINDOW], h), None
        checkpoint.pop("guess", None)
        checkpoint["step"] = checkpoint["step"] * _FACTOR
    if kick > _IMPROBABLE:
        return (
            f"An increment of that step is over {_IMPROBABLE} times √dt. Check the scale of the increments."
        )
    finest = h * _FACTOR
    if _grows_without_bound(np.array(sizes)).any():
        return (
            f"Steps of {finest:g} fail there too. As far as they can follow it, the solution blows up. "
            f"{_BLOW_UP} If you know that it levels off, as a flame does, it needs a dt far below {finest:g}."
        )
    return (
        f"Steps of {finest:g} fail there too, so the step is hardly the cause. The solution stays bounded, "
        "and may have left the domain of a function: look for an exponential that overflows, or for a root, "
        "a logarithm or a denominator whose argument reaches zero, and regularise it."
    )


def _grows_without_bound(sizes: NDArray) -> NDArray:
    """Tell for each component whether its sizes, level by level, head for infinity.

    As a power of the time that is left, they grow by a factor at each level. As its logarithm, which is how
    u′ = eᵘ blows up, they gain about as much at each level. The gains of a bounded solution shrink.
    """
    as_power = (sizes[0] > 0) & (sizes[1:] > 1.2 * sizes[:-1]).all(axis=0) & (sizes[-1] > 4 * sizes[0])
    gains = np.diff(sizes, axis=0)
    later_gains = gains[1:].sum(axis=0)
    as_logarithm = (gains > 0).all(axis=0) & (later_gains > gains[0]) & (later_gains > 0.1 * sizes[-1])
    return as_power | as_logarithm


_BLOW_UP = "End the run before that time, or check the signs in the model and the size of the data."


def advance(stepper: Any, path: Steps, steps: slice = slice(None)) -> None:
    """Take some of the steps of a path."""
    parts = [np.ascontiguousarray(part[:, steps]) for part in path if part is not None]
    if parts[0].shape[1]:
        stepper.advance(*parts)


def _bridged(increments: NDArray, h: float) -> NDArray:
    """Return the path in steps of h, filled in by Brownian bridges as a finer run would meet it."""
    members, steps, channels = increments.shape
    parts = np.random.default_rng(0).normal(0, sqrt(h), (steps, _FACTOR, channels))
    parts = parts - parts.mean(axis=1, keepdims=True) + increments[:, :, None] / _FACTOR
    return parts.reshape(members, steps * _FACTOR, channels)
