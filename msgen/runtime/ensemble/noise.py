"""The Brownian paths of a run, as each step's increment ΔW and space-time Lévy area A.

For a step h, A = ∫(W(s) − sΔW/h) ds / h is normal with variance h/12, and independent of ΔW.
"""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import floor, log, sqrt
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msgen.errors import InputError
from msgen.runtime.compat import first_step_of, rounded_first_step
from msgen.runtime.ensemble.philox import AREAS, INCREMENTS, WORDS, normals
from msgen.runtime.inputs.noises import channel_counts
from msgen.runtime.problem import Problem
from msgen.schemes.grids.grid import Grid

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel

Array = NDArray[np.float64]
Steps = tuple[Array, Array | None]  # increments and areas, each (members, steps, channels)
_BLOCK = 2**18  # about this many numbers are drawn at a time
_FEW_MODES = 4096  # the first release went this far, and its seeds keep their increments to the last bit
_TIE = 0.5 + sqrt(2) / 1000  # a start this far into a step, or further, counts as the next step


@dataclass(frozen=True, eq=False)
class Paths:
    """Drawn from `seed`, unless they are `given`. With `truncate` = k, ΔW/√Δt is clipped at ±√(2k |ln Δt|).

    Runs that differ in `dt` and agree in `dt / finer` follow the same paths.
    """

    channels: int
    dt: float
    seed: int | None = None
    given: Steps | None = None
    truncate: float | None = None
    area: bool = False  # whether the areas are wanted
    t_start: float = 0.0
    finer: int = 1  # how many of the seed's steps make one
    pooling: Any = None  # a sparse matrix from the seed's channels to these, if they differ
    by_table: bool = False  # whether the increments may take the faster Φ⁻¹, as the areas do
    shift: int = 0  # of the count of steps, to stay on the paths of an early release

    @classmethod
    def of(cls, kernel: "Kernel", grid: Grid, problem: Problem) -> "Paths":
        """What this run needs of its paths, which have neither a seed nor increments yet."""
        structure = kernel.structure
        many = any(noise.white or noise.channels > _FEW_MODES for noise in structure.noises)
        many = many or not structure.coords  # where the noise is most of a step's cost
        channels = sum(channel_counts(structure, grid))
        return cls(channels, problem.dt, area=kernel.time.area, t_start=problem.t_start, by_table=many)

    def draw(self, members: Sequence[int], start: int, stop: int) -> Steps:
        """Steps start, ..., stop − 1 of these members' paths. Given paths are counted by their rows."""
        if self.given is not None:
            rows = np.asarray(members)
            increments, areas = (None if part is None else part[rows, start:stop] for part in self.given)
            assert increments is not None
            areas = None if not self.area else np.zeros_like(increments) if areas is None else areas
        else:
            increments, areas = self._from_seed(members, start, stop)
        if self.truncate is None:
            return increments, areas
        bound = sqrt(2 * self.truncate * abs(log(self.dt)) * self.dt)
        clipped = None if areas is None else areas.clip(-bound / sqrt(12), bound / sqrt(12))
        return increments.clip(-bound, bound), clipped

    def increments(self, members: Sequence[int], start: int, stop: int) -> Array:
        return self.draw(members, start, stop)[0]

    def block_end(self, members: int, start: int) -> int:
        """Where to stop a draw, so that it stays in the processor's cache and wastes no word of Philox."""
        stop = start + max(1, _BLOCK // max(1, members * self._drawn * self.finer))
        return stop if self.finer > 1 else stop + -(stop + self.first_step) % WORDS

    @property
    def first_step(self) -> int:
        """The number of the seed's step with which the run begins.

        Steps are counted from t = 0, so that a continued run goes on along the same paths. For that, a start
        one step later must have the next number, whatever the round-off. So the count is rounded to the
        nearest whole number, but the tie is moved off one half, to where nobody starts a run.
        """
        return floor(self.t_start / self.dt * self.finer + 1 - _TIE) + self.shift

    def following(self, record: Mapping[str, Any]) -> "Paths":
        """Return these paths, with their steps counted as in the run that has these attributes or settings.

        Early releases counted otherwise from a start at half a step.
        """
        recorded_run = replace(self, t_start=record.get("t_start") or 0.0, dt=record["dt"], shift=0)
        return replace(self, shift=first_step_of(record) - recorded_run.first_step)

    def recorded_first_step(self) -> int | None:
        """Return what `following` needs to find in the record of this run, or None if it needs nothing."""
        is_drawn = self.given is None and self.channels > 0 and self.finer == 1
        if is_drawn and self.first_step != rounded_first_step(self.t_start, self.dt):
            return self.first_step
        return None

    def _from_seed(self, members: Sequence[int], start: int, stop: int) -> Steps:
        h = self.dt / self.finer
        span = (self.first_step + start * self.finer, self.first_step + stop * self.finer)
        increments = self._normals(members, *span, INCREMENTS, sqrt(h))
        areas = self._normals(members, *span, AREAS, sqrt(h / 12)) if self.area else None
        increments, areas = coarsen(increments, areas, self.finer)
        return increments, areas if self.area else None

    def _normals(self, members: Sequence[int], start: int, stop: int, stream: int, scale: float) -> Array:
        assert self.seed is not None
        values = normals(
            self.seed, members, start, stop, self._drawn, stream, scale, self.by_table or stream == AREAS
        )
        if self.pooling is None:
            return values
        return (values.reshape(-1, self._drawn) @ self.pooling.T).reshape(*values.shape[:2], self.channels)

    @property
    def _drawn(self) -> int:
        return self.channels if self.pooling is None else self.pooling.shape[1]


def coarsen(increments: Array, areas: Array | None, factor: int) -> Steps:
    """The same paths in steps `factor` times as long. Without areas they are piecewise linear.

    A = Σ δWⱼ (1/2 − sⱼ) + Σ aⱼ / factor, where sⱼ is the midpoint of part j as a fraction of the step.
    """
    if factor == 1:
        return increments, areas
    members, steps, channels = increments.shape
    parts = increments.reshape(members, steps // factor, factor, channels)
    with np.errstate(all="ignore"):  # an increment that overflows fails its member
        total = np.einsum("msjc,j->msc", parts, 0.5 - (np.arange(factor) + 0.5) / factor, order="C")
        return parts.sum(axis=2), total if areas is None else total + areas.reshape(parts.shape).mean(axis=2)


def summed(W: Array, increments: Array) -> Array:
    """W after these steps. Summed strictly in order, it does not depend on how the steps were split."""
    if W.size < 256:
        return np.concatenate([W[:, None], increments], axis=1).cumsum(axis=1)[:, -1]
    W = W.copy()
    for increment in increments.swapaxes(0, 1):
        W += increment
    return W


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


def checked_increments(increments: ArrayLike, steps: int, channels: int) -> Steps:
    """The steps of the user's paths, which may be finer, in arrays of our own."""
    expected = f"real numbers of shape (members, steps, noises) = (members, {steps}, {channels})"
    try:
        array = np.asarray(increments)
        if array.dtype.kind not in "iufO":
            raise TypeError(f"their type is {array.dtype}")
        array = np.asarray(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"increments must be {expected}, but {error}. To reuse the paths of a result, pass it as replay."
        ) from error
    if array.ndim != 3 or array.shape[2] != channels or array.shape[1] % steps or 0 in array.shape[:2]:
        raise InputError(
            f"increments must be {expected}, but their shape is {array.shape}. A finer path may have any "
            "whole multiple of the steps. A noise with modes counts once for each mode, and white noise once "
            "for each point."
        )
    if not np.isfinite(array).all():
        member, step, channel = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"increments must be finite, but increments[{member}, {step}, {channel}] is "
            f"{array[member, step, channel]}."
        )
    factor = array.shape[1] // steps
    return coarsen(array, None, factor) if factor > 1 else (array.copy(), None)
