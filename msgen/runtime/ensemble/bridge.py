"""The members of a run on their own Brownian paths, filled in for a shorter step or a finer grid.

A seed's path at Δt/2 has nothing to do with its path at Δt, and given increments have no finer steps at all.
So what a finer run needs is drawn under the condition that it adds up to what the run itself used.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any, Protocol, Self

import numpy as np

from msgen.runtime.ensemble.members import Ensemble
from msgen.runtime.ensemble.noise import Array, Paths, Steps
from msgen.runtime.ensemble.philox import AREAS, normals

_STREAMS = 4  # of random numbers, for each refinement
_FEWEST_JUDGED = 16  # given increments; fewer cannot show that a path is not Brownian
_SMOOTH = 0.1  # of √Δt: given increments that are smaller, as a root mean square, are those of a smooth path


@dataclass(frozen=True, eq=False, kw_only=True)
class Refined(Ensemble):
    """Members whose paths are those of a `source`, in more detail. `paths` only describes the result."""

    source: Ensemble

    def only(self, rows: Sequence[int]) -> Self:
        return replace(super().only(rows), source=self.source.only(rows))

    @property
    def depth(self) -> int:
        """How many refinements lie between the run's own paths and these."""
        return self.source.depth + 1 if isinstance(self.source, Refined) else 1

    def _normals(self, start: int, stop: int, channels: int, purpose: int, deviation: float) -> Array:
        """Return fresh normal numbers, which depend on nothing but the member, the step and their purpose."""
        stream = AREAS + _STREAMS * self.depth + purpose
        seed = self.paths.seed or 0
        return normals(seed, self.numbers, start, stop, channels, stream, deviation, by_table=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Halved(Refined):
    """Each step h, with its increment ΔW and its area A, is cut in two by the Brownian bridge:

        ΔW₁,₂ = ΔW/2 ± (3A/2 + Z),    A₁,₂ = A/4 − Z/2 ± N/2,

    where Z and N are normal with the variances h/16 and h/12. An area that is not known is drawn too.
    """

    roughness: float  # 1, or 0 for a smooth path, which is only interpolated

    def draw(self, start: int, stop: int) -> Steps:
        first = start // 2
        last = (stop + 1) // 2
        increments, areas = self.source.draw(first, last)
        h = self.source.paths.dt

        def normal(purpose: int, variance: float) -> Array:
            return self._normals(first, last, self.paths.channels, purpose, self.roughness * sqrt(variance))

        wanted = slice(start - 2 * first, stop - 2 * first)
        if areas is None and not self.paths.area:
            return _in_pairs(increments / 2, normal(0, h / 4))[:, wanted], None
        if areas is None:
            areas = normal(1, h / 12)
        Z = normal(0, h / 16)
        halves = _in_pairs(increments / 2, 1.5 * areas + Z)[:, wanted]
        if not self.paths.area:
            return halves, None
        return halves, _in_pairs(areas / 4 - Z / 2, normal(2, h / 12) / 2)[:, wanted]


def _in_pairs(mean: Array, offset: Array) -> Array:
    """Return mean + offset and mean − offset in turn, along the axis of steps."""
    members, steps, channels = mean.shape
    pairs = np.empty((members, steps, 2, channels))
    with np.errstate(all="ignore"):  # an increment that overflows fails its member
        np.add(mean, offset, out=pairs[:, :, 0])
        np.subtract(mean, offset, out=pairs[:, :, 1])
    return pairs.reshape(members, 2 * steps, channels)


def halved(members: Ensemble) -> Ensemble:
    """Return the members on the same paths, in steps of half the length.

    A path that was truncated is filled in as it was used, and not truncated again.
    """
    paths = members.paths
    source = members
    roughness = members.roughness if isinstance(members, _Halved) else 1.0
    if paths.given is not None:
        increments, areas = paths.given
        source = replace(members, paths=replace(paths, area=areas is not None))
        roughness = 0.0 if _is_smooth(increments, paths.dt) else 1.0
    return _Halved(
        _described(paths, dt=paths.dt / 2),
        members.labels,
        members.numbers,
        members.entries,
        source=source,
        roughness=roughness,
    )


@np.errstate(all="ignore")
def _is_smooth(increments: Array, dt: float) -> bool:
    """Tell whether given increments are far too small for a Brownian motion, as those of W = 0 are."""
    return increments.size >= _FEWEST_JUDGED and bool(np.mean(increments**2) < _SMOOTH**2 * dt)


class Coupling(Protocol):
    """Makes the motions of all noises on another grid from those on the run's own and from fresh numbers."""

    @property
    def channels(self) -> int:
        """The number of motions on the other grid."""

    @property
    def fresh(self) -> int:
        """The number of fresh numbers that a step takes."""

    def __call__(self, own: Array, fresh: Array) -> Array:
        """Return the other grid's numbers. All three arrays have a row for each step of each member."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _OnOtherGrid(Refined):
    coupling: Coupling

    def draw(self, start: int, stop: int) -> Steps:
        increments, areas = self.source.draw(start, stop)
        dt = self.paths.dt
        moved = self._moved(increments, start, stop, 0, dt)
        return moved, None if areas is None else self._moved(areas, start, stop, 1, dt / 12)

    def _moved(self, values: Array, start: int, stop: int, purpose: int, variance: float) -> Array:
        members, steps, channels = values.shape
        fresh = self._normals(start, stop, self.coupling.fresh, purpose, sqrt(variance))
        moved = self.coupling(values.reshape(-1, channels), fresh.reshape(members * steps, -1))
        return moved.reshape(members, steps, -1)


def on_other_grid(members: Ensemble, coupling: Coupling) -> Ensemble:
    """Return the members with the same white noise on another grid."""
    paths = _described(members.paths, channels=coupling.channels)
    return _OnOtherGrid(
        paths, members.labels, members.numbers, members.entries, source=members, coupling=coupling
    )


def _described(paths: Paths, **changes: Any) -> Paths:
    """Return a description of refined paths, from which nothing is drawn."""
    return replace(paths, given=None, truncate=None, pooling=None, finer=1, **changes)
