"""Whether the grid resolves the solution. Each field is judged on its own scale."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in
from msgen.errors import GridWarning, Notice
from msgen.runtime.observing.frame import Frame
from msgen.runtime.observing.scales import Scales
from msgen.schemes.constraints import Reduction
from msgen.schemes.grid import Grid, per_grid
from msgen.schemes.sampled import Sampled
from msgen.schemes.tableau import Fourier
from msgen.symbolic.structure import Structure

TAIL = 0.01  # the share of a field's variation that may lie in the finest scales
_FEWEST = 8  # points in a direction; fewer have no scales to tell apart
_FINEST = f"over {TAIL:.0%} of the variation of {{}} lies in the finest scales that the grid can hold"
UNRESOLVED = f"The grid does not resolve the initial data: {_FINEST}. Use more cells, or smoother data."


@dataclass(frozen=True)
class Resolution:
    fields: Mapping[str, tuple[int, ...]]  # those that are watched, with their evolving components

    @classmethod
    def of(cls, structure: Structure) -> "Resolution":
        evolving = set(structure.evolving)
        fields = {
            f.name: tuple(a for a in f.components if a in evolving) for f in structure.fields if not f.hidden
        }
        return cls({name: components for name, components in fields.items() if components})

    def without(self, reduction: Reduction, rough: Collection[int]) -> "Resolution":
        """Not watching these components, nor those that they drive."""
        links = [({a}, fields_in(rate)) for a, rate in enumerate(reduction.rates)]
        links += [(set(block.unknowns), fields_in(*block.equations)) for block in reduction.blocks]
        reached = set(rough)
        for _ in links:
            reached = reached.union(*(driven for driven, drivers in links if drivers & reached))
        return Resolution({name: own for name, own in self.fields.items() if reached.isdisjoint(own)})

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
        for name in self.unresolved(frame):
            text = labels if _is_label(frame.sampled(self.fields[name][0])) else solution
            notices.append(Notice(GridWarning, text.format(name)))
        return notices

    def unresolved(self, frame: Frame) -> dict[str, NDArray]:
        """The fields that some member has too rough, and which members those are."""
        found, scales = {}, Scales(frame)
        for name, components in self.fields.items():
            sampled = [frame.sampled(a) for a in components]
            tail, variation = np.hypot.reduce([tail_and_variation(part) for part in sampled])
            if (tail > TAIL * variation).any() and not _is_label(sampled[0]):
                # Far below its natural size, a field may be nothing but the scheme's error.
                variation = np.fmax(variation, 0.05 * sum(scales.of(frame.jet.z[a]) for a in components))
            if (rough := tail > TAIL * variation).any():
                found[name] = rough
        return found


def _has_spectrum(grid: Grid) -> bool:
    return isinstance(grid.space, Fourier) or (grid.periodic and len(grid.nodes) == 1)


def _is_label(sampled: Sampled) -> bool:
    """Components with a jump act through their gradient, so that is judged where the spectrum shows it."""
    return _has_spectrum(sampled.grid) and any(map(np.any, sampled.jumps))


def tail_and_variation(sampled: Sampled) -> tuple[NDArray, NDArray]:
    """For each member, the size of the finest scales, and of all but the mean."""
    grid, members = sampled.grid, len(sampled.values)
    if max(grid.shape) < _FEWEST:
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
    """Whether the finest scales of the first member are spread over both space and wavenumber, as chance
    spreads them. Those of a step stand in one place, and those of a fast wave at one wavenumber."""
    values = np.broadcast_to(values, np.broadcast_shapes(values.shape, (1, *grid.shape)))[0]
    values = values.reshape(*grid.cells, -1)  # the values of each stage stand on a uniform grid
    for axis in (axis for axis, count in enumerate(grid.cells) if count >= 2 * _FEWEST):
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
        [(3 * abs(i) > n) & (n >= _FEWEST) for i, n in zip(index, grid.periods, strict=True)], axis=0
    )
    return fine.ravel().astype(float), 2 * np.pi * np.linalg.norm(index, axis=0).ravel()


@per_grid
def _roughness(grid: Grid) -> NDArray:
    """The two highest orthonormal polynomials on a patch of whole cells."""
    points = (np.arange(-(-_FEWEST // len(grid.nodes)))[:, None] + grid.nodes).ravel()
    scaled = 2 * (points - points.min()) / np.ptp(points) - 1
    return np.linalg.qr(legendre.legvander(scaled, len(points) - 1))[0][:, -2:]
