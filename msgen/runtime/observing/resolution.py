"""Whether the grid resolves the solution. Each field is judged on its own scale."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in
from msgen.errors import GridWarning, Notice, StepWarning
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.observing.scales import Scales
from msgen.schemes.grids.grid import Grid, per_grid
from msgen.schemes.grids.sampled import Sampled
from msgen.symbolic.structure import Structure

TAIL = 0.01  # the share of a field's variation that may lie in the finest scales
FEWEST = 8  # points in a direction; fewer have no scales to tell apart
_ROUND_OFF = 1e-13  # of the initial variation
_MEMBERS_EXAMINED = 8
_FEWEST_TURNS = 24  # points at which values could turn; fewer cannot tell chance from design
_FINEST = f"over {TAIL:.0%} of the variation of {{}} lies in the finest scales that the grid can hold"
_LINGERING = (
    f"The solution has decayed, but its finest scales have lingered: {_FINEST}. A long step damps those too "
    "slowly. Use a smaller dt, or Split(), whose linear flow is exact."
)
UNRESOLVED = f"The grid does not resolve the initial data: {_FINEST}. Use more cells, or smoother data."


@dataclass(frozen=True)
class Resolution:
    fields: Mapping[str, tuple[int, ...]]  # those that are watched, with their evolving components
    # The components that noise or a random start makes rough.
    on_purpose: frozenset[int] = field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, structure: Structure) -> "Resolution":
        """Watch each field that evolves, or that stands in an abbreviation which does."""
        evolving = set(structure.evolving)
        for own in structure.fields:
            if own.abbreviates is not None and own.components[0] in structure.evolving:
                evolving |= fields_in(own.abbreviates)
        shown = [own for own in structure.fields if not own.hidden and own.abbreviates is None]
        fields = {own.name: tuple(a for a in own.components if a in evolving) for own in shown}
        return cls({name: components for name, components in fields.items() if components})

    def without(self, rough: Set[int]) -> "Resolution":
        """Return the same, but not watching the fields that have any of these components."""
        return Resolution({name: own for name, own in self.fields.items() if rough.isdisjoint(own)})

    def later(self, frame: Frame) -> list[str]:
        """The words are the same at every time, so that a run says each thing once."""
        solution = (
            f"The solution has outgrown the grid: {_FINEST}. Use more cells, and check that the result does "
            "not change."
        )
        if len(frame.grid.nodes) % 2 == 0:
            solution += " In a wave's velocity this may be a ripple, which odd Gauss(s) in space avoids."
        labels = (
            f"A label or potential has outgrown the grid: {_FINEST}. Labels steepen even where the velocity "
            "is smooth. Use more cells or a shorter run."
        )
        notices: list[str] = []
        for name, rough in self.unresolved(frame).items():
            if _is_label(frame.sampled(self.fields[name][0])):
                notices.append(Notice(GridWarning, labels.format(name)))
                continue
            tail, variation = self._sizes(frame, name)
            first_tail, first_variation = map(frame.by_member, self._sizes(Frame.first(frame.shared), name))
            # A solution may decay until nothing is left of it but the round-off of its start.
            rough = rough & (tail > _ROUND_OFF * first_variation)
            lingering = (tail <= first_tail) & (variation < 0.1 * first_variation)
            if (rough & ~lingering).any():
                notices.append(Notice(GridWarning, solution.format(name)))
            if (rough & lingering).any():
                notices.append(Notice(StepWarning, _LINGERING.format(name)))
        return notices

    def _sizes(self, frame: Frame, name: str) -> NDArray:
        """Return the size of a field's finest scales and that of its variation, each for every member."""
        return np.hypot.reduce([tail_and_variation(frame.sampled(a)) for a in self.fields[name]])

    def unresolved(self, frame: Frame) -> dict[str, NDArray]:
        """The fields that some member has too rough, and which members those are."""
        found, scales = {}, Scales(frame)
        for name, components in self.fields.items():
            tail, variation = self._sizes(frame, name)
            if (tail > TAIL * variation).any() and not _is_label(frame.sampled(components[0])):
                # Far below its natural size, a field may be nothing but the scheme's error.
                variation = np.fmax(variation, 0.05 * sum(scales.of(frame.jet.z[a]) for a in components))
            if (rough := tail > TAIL * variation).any():
                found[name] = rough
        return found


def _has_spectrum(grid: Grid) -> bool:
    return grid.space.is_fourier or (grid.periodic and len(grid.nodes) == 1)


def _is_label(sampled: Sampled) -> bool:
    """Components with a jump act through their gradient, so that is judged where the spectrum shows it."""
    return _has_spectrum(sampled.grid) and any(map(np.any, sampled.jumps))


def tail_and_variation(sampled: Sampled) -> tuple[NDArray, NDArray]:
    """For each member, the size of the finest scales, and of all but the mean."""
    grid, members = sampled.grid, len(sampled.values)
    if max(grid.shape) < FEWEST:
        return np.zeros(members), np.zeros(members)
    values = (abs(sampled.spectrum) if _has_spectrum(grid) else sampled.periodic_part).reshape(members, -1)
    unit = abs(values).max(axis=1) + 1e-300  # in which squares cannot overflow
    values = values / unit[:, None]
    if not _has_spectrum(grid):
        rough = _roughness(grid)
        whole = values.shape[1] // len(rough) * len(rough)
        patches = values[:, :whole].reshape(members, -1, len(rough))
        return unit * np.sqrt(((patches @ rough) ** 2).sum(axis=(1, 2)) / whole), unit * values.std(axis=1)
    (fine, k), unit, ramp = _scales(grid), unit / (2 * len(values[0])) * 2**0.5, 0.0
    if _is_label(sampled):
        jumps = [abs(grid.spread(jump, members)).max(axis=grid.axes) for jump in sampled.jumps]
        values, ramp = values * k, np.hypot.reduce(jumps) / unit
    power = values[:, 1:] ** 2
    return unit * np.sqrt(power @ fine[1:]), unit * np.sqrt(power.sum(axis=1) + ramp**2)


def is_noise(grid: Grid, values: NDArray) -> bool:
    """Return whether the values, which may have a first axis of members, look as if chance made them."""
    values = np.broadcast_to(values, np.broadcast_shapes(values.shape, (1, *grid.shape)))
    return _has_noisy_fine_scales(grid, values[0]) or _zigzags(grid, values[:_MEMBERS_EXAMINED])


def _zigzags(grid: Grid, values: NDArray) -> bool:
    """Return whether the values turn at about every other point, and with no one wavenumber.

    Independent numbers turn at two points in three, and a random walk at one in two. A step never does. This
    sees no faint noise, but it needs only short lines, if there are several members or directions.
    """
    values = values.reshape(len(values), *grid.cells, -1)
    for axis, count in enumerate(grid.cells, 1):
        steps = np.diff(np.moveaxis(values, axis, -1).reshape(-1, count))
        if count < 5 or len(steps) * (count - 2) < _FEWEST_TURNS or not steps.any():
            continue
        steps = steps / abs(steps).max()
        turns = (steps[:, 1:] * steps[:, :-1].conj()).real < -1e-5
        if turns.mean() > 0.35:
            around = np.hstack(
                [steps[:256], -steps[:256].sum(axis=1, keepdims=True)]
            )  # and back to the start
            power = abs(np.fft.fft(around)) ** 2
            # A real wave has two wavenumbers, and may leak into their neighbours.
            if np.median([_spread(line) for line in power]) > min(3 + 0.1 * count, 0.42 * count):
                return True
    return False


def _has_noisy_fine_scales(grid: Grid, values: NDArray) -> bool:
    """Whether the finest scales of one member are spread over both space and wavenumber, as chance
    spreads them. Those of a step stand in one place, and those of a fast wave at one wavenumber."""
    values = values.reshape(*grid.cells, -1)  # the values of each stage stand on a uniform grid
    for axis in (axis for axis, count in enumerate(grid.cells) if count >= 2 * FEWEST):
        fine = np.diff(np.moveaxis(values, axis, -1), 4)
        if abs(fine).max() <= 1e-9 * abs(values).max():
            continue
        fine = fine / abs(fine).max()
        modes = np.fft.fft(fine)[..., len(fine.T) // 3 : len(fine.T) // 2 + 1]
        by_place, by_wavenumber = ((abs(f) ** 2).reshape(-1, f.shape[-1]).sum(axis=0) for f in (fine, modes))
        if _spread(by_place) > 0.15 * len(by_place) and _spread(by_wavenumber) > 1 + 0.15 * len(
            by_wavenumber
        ):
            return bool(by_wavenumber.sum() > 0.02 * len(by_place) * by_place.sum())
    return False


def _spread(power: NDArray) -> float:
    """How many entries share the total."""
    return power.sum() ** 2 / ((power**2).sum() or 1)


@per_grid
def _scales(grid: Grid) -> tuple[NDArray, NDArray]:
    """Which modes have fewer than three points to a wavelength in some direction, and |k| L of each."""
    index = np.broadcast_arrays(*grid.mode_numbers)
    fine = np.any(
        [(3 * abs(i) > n) & (n >= FEWEST) for i, n in zip(index, grid.periods, strict=True)], axis=0
    )
    return fine.ravel().astype(float), 2 * np.pi * np.linalg.norm(index, axis=0).ravel()


@per_grid
def _roughness(grid: Grid) -> NDArray:
    """The two highest orthonormal polynomials on a patch of whole cells."""
    points = (np.arange(-(-FEWEST // len(grid.nodes)))[:, None] + grid.nodes).ravel()
    scaled = 2 * (points - points.min()) / np.ptp(points) - 1
    return np.linalg.qr(legendre.legvander(scaled, len(points) - 1))[0][:, -2:]
