"""Whether the grid still resolves the solution."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from msgen.runtime.observing.auxiliary import Frame
from msgen.schemes.grid import Grid, per_grid
from msgen.symbolic.structure import Structure

_TAIL = 0.01  # the share of a field's variation that may lie in the finest scales
_FEWEST = 8  # points in a direction; fewer have no scales to tell apart
_FINEST = f"over {_TAIL:.0%} of the variation of {{}} lies in the finest scales that the grid can hold"


@dataclass(frozen=True)
class Resolution:
    names: Mapping[int, str]  # of the field of each evolving component

    @classmethod
    def of(cls, structure: Structure) -> "Resolution":
        return cls({a: f.name for f in structure.fields for a in f.components if a in structure.evolving})

    def at_start(self, frame: Frame) -> list[str]:
        names = ", ".join(dict.fromkeys(self.names[a] for a in self._unresolved(frame)))
        message = f"The grid does not resolve the initial data: {_FINEST}. Use more cells, or smoother data."
        return [message.format(names)] if names else []

    def later(self, frame: Frame) -> list[str]:
        """The words are the same at every time, so that a run says each thing once."""
        solution = (
            f"The solution has outgrown the grid: {_FINEST}. Use more cells, and check that the result does "
            "not change."
        )
        if len(frame.shared.grid.nodes) % 2 == 0:
            solution += " In a wave's velocity this may be a ripple, which odd Gauss(s) in space avoids."
        labels = (
            f"A label or potential has outgrown the grid: {_FINEST}. Labels steepen even where the velocity "
            "is smooth. Use more cells or a shorter run."
        )
        found = self._unresolved(frame)
        return [(labels if _is_label(frame, a) else solution).format(self.names[a]) for a in found]

    def _unresolved(self, frame: Frame) -> list[int]:
        if max(frame.shared.grid.shape) < _FEWEST:
            return []
        tail, variation, size = np.array([_variation(frame, a) for a in self.names]).swapaxes(0, 1)
        # A component far smaller than the others may be nothing but the scheme's error.
        plain = np.array([[not _is_label(frame, a)] for a in self.names])
        floor = plain * (plain * np.maximum(0.05 * variation, 1e-9 * size)).max(axis=0)
        rough = (tail > _TAIL * np.maximum(variation, floor)).any(axis=1)
        return [a for a, flag in zip(self.names, rough, strict=True) if flag]


def _is_uniform(grid: Grid) -> bool:
    return grid.periodic and len(grid.nodes) == 1


def _is_label(frame: Frame, a: int) -> bool:
    """Components with a jump act through their gradient, so that is judged where the spectrum shows it."""
    return _is_uniform(frame.shared.grid) and bool(frame.shared.jumps[:, a].any())


def _variation(frame: Frame, a: int) -> tuple[NDArray, NDArray, NDArray]:
    """For each member, the size of the finest scales, of all but the mean, and of the whole."""
    grid, sampled = frame.shared.grid, frame.sampled(a)
    values = abs(sampled.spectrum) if _is_uniform(grid) else sampled.periodic_part
    values = values.reshape(len(values), -1)
    unit = abs(values).max(axis=1) + 1e-300  # in which squares cannot overflow
    values = values / unit[:, None]
    if not _is_uniform(grid):
        rough = _roughness(grid)
        whole = values.shape[1] // len(rough) * len(rough)
        patches = values[:, :whole].reshape(len(values), -1, len(rough))
        return (
            unit * np.sqrt(((patches @ rough) ** 2).sum(axis=(1, 2)) / whole),
            unit * values.std(axis=1),
            unit,
        )
    (fine, k), unit = _scales(grid), unit / grid.weights.size
    power = (values * (k if _is_label(frame, a) else k > 0)) ** 2
    ramp = np.linalg.norm(frame.shared.jumps[:, a] / grid.lengths) / unit
    return unit * np.sqrt(power @ fine), unit * np.sqrt(power.sum(axis=1) + ramp**2 / 2), unit


@per_grid
def _scales(grid: Grid) -> tuple[NDArray, NDArray]:
    """Which modes have fewer than three points to a wavelength in some direction, and |k| of each."""
    index = np.broadcast_arrays(*grid.mode_numbers)
    fine = np.any([(3 * abs(i) > n) & (n >= _FEWEST) for i, n in zip(index, grid.cells, strict=True)], axis=0)
    k = np.linalg.norm([2 * np.pi * i / side for i, side in zip(index, grid.lengths, strict=True)], axis=0)
    return fine.ravel().astype(float), k.ravel()


@per_grid
def _roughness(grid: Grid) -> NDArray:
    """The two highest orthonormal polynomials on a patch of whole cells."""
    points = (np.arange(-(-_FEWEST // len(grid.nodes)))[:, None] + grid.nodes).ravel()
    scaled = 2 * (points - points.min()) / np.ptp(points) - 1
    return np.linalg.qr(legendre.legvander(scaled, len(points) - 1))[0][:, -2:]
