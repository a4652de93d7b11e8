"""Brownian increments: drawn as a pure function of (seed, member, step, channel), or given by the user."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import log, sqrt
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from msgen.errors import InputError

Array = NDArray[np.float64]
_WORDS = 4  # Philox gives four 64-bit words for each value of its counter


@dataclass(frozen=True, eq=False)
class Paths:
    """The increments of an ensemble: from `seed`, unless they are `given` as (members, steps, channels).

    With `truncate` = k, ΔW/√Δt is clipped at ±√(2k |ln Δt|).
    """

    channels: int
    dt: float
    seed: int | None = None
    given: Array | None = None
    truncate: float | None = None

    def increments(self, members: Sequence[int], start: int, stop: int) -> Array:
        """ΔW of these members over steps start, ..., stop − 1, as (members, steps, channels)."""
        if self.given is not None:
            values = self.given[np.asarray(members), start:stop]
        else:
            assert self.seed is not None
            values = sqrt(self.dt) * normals(self.seed, members, start, stop, self.channels)
        if self.truncate is None:
            return values
        bound = sqrt(2 * self.truncate * abs(log(self.dt)) * self.dt)
        return values.clip(-bound, bound)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Some members and their paths. Given paths have a row for each."""

    paths: Paths
    labels: Sequence[int]  # the members' numbers in the result

    def increments(self, start: int, stop: int) -> Array:
        numbers = self.labels if self.paths.given is None else range(len(self.labels))
        return self.paths.increments(numbers, start, stop)

    def only(self, rows: range) -> "Ensemble":
        """The least that another process needs to make these members' increments."""
        given = None if self.paths.given is None else self.paths.given[rows.start : rows.stop]
        return Ensemble(replace(self.paths, given=given), self.labels[rows.start : rows.stop])


def normals(seed: int, members: Sequence[int], start: int, stop: int, channels: int) -> Array:
    """Standard normal numbers, as (members, steps, channels). Results depend on this recipe: never change it.

    Each is Φ⁻¹((w + ½)/2⁵²), where w is the top 52 bits of word `step % 4` of Philox4x64-10 at the counter
    (step // 4 + 1, channel, member, 0), with the key that NumPy's SeedSequence makes from the seed.
    """
    generator = np.random.Philox(seed)
    state: Any = generator.state
    block, skip = divmod(start, _WORDS)
    words = np.empty((len(members), stop - start, channels), np.uint64)
    for row, member in enumerate(members):
        for channel in range(channels):
            state["state"]["counter"][:3] = block, channel, member
            generator.state = state
            words[row, :, channel] = generator.random_raw(skip + stop - start)[skip:]
    return ndtri(((words >> np.uint64(12)) + 0.5) * 2.0**-52)


def checked_seed(seed: object) -> int:
    if seed is None:
        return secrets.randbits(53)  # small enough for JSON readers that hold numbers as doubles
    # A result holds a seed beyond 63 bits as text.
    if isinstance(seed, str) and seed.isdecimal():
        return int(seed)
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, or None to draw one, but got {seed!r}.")
    return int(seed)


def checked_truncation(k: object, dt: float) -> float | None:
    if k is None or k is False:
        return None
    if not isinstance(k, Real) or not 1 <= float(k) < np.inf:
        raise InputError(
            f"truncate is the k of the bound sqrt(2 k |ln dt|) on dW/sqrt(dt), and must be 1 or more, "
            f"but got {k!r}. Leave it out to keep the increments whole."
        )
    if dt >= 1:
        raise InputError(
            f"The bound sqrt(2 k |ln dt|) of truncate is meant for small steps, but dt is {dt:g}. "
            "Leave truncate out, or take dt below 1."
        )
    return float(k)


def checked_increments(increments: ArrayLike, steps: int, channels: int) -> Array:
    """A private copy of the user's increments."""
    expected = f"real numbers of shape (members, steps, noises) = (members, {steps}, {channels})"
    try:
        array = np.asarray(increments)
        if array.dtype.kind not in "iufO":
            raise TypeError(f"their type is {array.dtype}")
        array = np.array(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"increments must be {expected}, but {error}. To reuse the paths of a result, pass it as replay."
        ) from error
    if array.shape[1:] != (steps, channels) or not len(array):
        raise InputError(
            f"increments must be {expected}, but their shape is {array.shape}. A noise with modes counts "
            "once for each mode."
        )
    if not np.isfinite(array).all():
        member, step, channel = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"increments must be finite, but increments[{member}, {step}, {channel}] is "
            f"{array[member, step, channel]}."
        )
    return array
