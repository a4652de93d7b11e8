"""How much of a solution lies beyond each coarser Fourier grid, and where in the box that part is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msgen.runtime.convergence.reference import compared_components, without_ramps
from msgen.runtime.setup import Setup
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.structure import Structure

_EDGE = 0.03  # of the box, on either side
_CONCENTRATED = 0.5  # the share of the finest scales that a kink has within _EDGE of itself


@dataclass(frozen=True, eq=False)
class Tails:
    """For each direction, the relative norm of the modes that 0, 1, 2, ... cells cannot hold."""

    by_direction: tuple[NDArray, ...]

    @classmethod
    def of(cls, structure: Structure, setup: Setup, grid: Grid, values: NDArray) -> "Tails":
        """Return the tails of some compared values (members, components, *points), in root mean square."""
        power = sum(abs(modes) ** 2 for modes in _spectra(structure, setup, grid, values))
        power = power * np.where(grid.mode_numbers[-1] > 0, 2, 1)  # it is half of the spectrum
        totals = power.sum(axis=grid.axes, keepdims=True)
        shares = (power / np.where(totals > 0, totals, 1)).mean(axis=0)
        tails = []
        for direction, cells in enumerate(grid.cells):
            needs = np.broadcast_to(_cells_needed(grid, direction), shares.shape)
            by_need = np.bincount(needs.ravel(), shares.ravel(), minlength=cells + 1)
            tails.append(np.sqrt(by_need[::-1].cumsum()[::-1]))
        return cls(tuple(tails))

    def __or__(self, other: "Tails") -> "Tails":
        return Tails(tuple(map(np.fmax, self.by_direction, other.by_direction)))

    def beyond(self, cells: tuple[int, ...]) -> float:
        """Return the relative norm of all that a grid cannot hold."""
        tails = [
            tail[min(count, len(tail) - 1)] for tail, count in zip(self.by_direction, cells, strict=True)
        ]
        return float(np.linalg.norm(tails))

    def cells_for(self, direction: int, wanted: float) -> float:
        """Return the cells at which one tail falls to a size. Beyond its end it is taken to fall evenly."""
        tail = self.by_direction[direction]
        trusted = int(0.85 * (len(tail) - 1))  # aliasing spoils the rest
        enough = np.flatnonzero(tail[: trusted + 1] <= wanted)
        if enough.size:
            return float(enough[0])
        earlier = trusted // 2
        rate = np.log(tail[earlier] / tail[trusted]) / max(1, trusted - earlier)
        return trusted + np.log(tail[trusted] / wanted) / rate if rate > 0 else np.inf

    @np.errstate(all="ignore")
    def order(self, direction: int) -> float:
        """Return the power of the cells as which a tail falls, between an eighth and a half of its length."""
        tail = self.by_direction[direction]
        return float(np.log(tail[len(tail) // 8] / tail[len(tail) // 2]) / np.log(4))


def _cells_needed(grid: Grid, direction: int) -> NDArray:
    """Return for each mode the most cells that are still too few for it."""
    return 2 * abs(grid.mode_numbers[direction]) * grid.cells[direction] // grid.periods[direction]


def _spectra(structure: Structure, setup: Setup, grid: Grid, values: NDArray) -> list[NDArray]:
    scale = abs(values).max() or 1.0
    spectra = []
    for place, component in enumerate(compared_components(structure)):
        periodic = without_ramps(values[:, place], grid, setup, component)
        spectra.append(grid.spectrum(periodic / scale, setup.inputs.parity(component)))
    return spectra


@dataclass(frozen=True)
class Kink:
    """A place at which the finest scales gather."""

    direction: int
    position: float | None  # or None at the edges of the box


def find_kink(structure: Structure, setup: Setup, grid: Grid, values: NDArray) -> Kink | None:
    """Return where the finest scales of the first member's compared values are, unless they are all over."""
    spectra = _spectra(structure, setup, grid, values[:1])
    densities = []
    for direction, cells in enumerate(grid.cells):
        # A smooth window keeps what it lets through where it was.
        window = np.sin(np.pi * np.clip(2 * _cells_needed(grid, direction) / cells - 1, 0, 1)) ** 2
        density = np.sum([grid.from_spectrum(modes * window)[0] ** 2 for modes in spectra], axis=0)
        densities.append(np.moveaxis(density, direction, 0).reshape(cells, -1).sum(axis=1))
    direction = int(np.argmax([density.sum() for density in densities]))
    density = densities[direction]
    reach = max(3, round(_EDGE * len(density)))
    if density[:reach].sum() + density[-reach:].sum() > _CONCENTRATED * density.sum():
        return Kink(direction, None)
    if np.sort(density)[-2 * reach :].sum() > _CONCENTRATED * density.sum():
        return Kink(direction, float(grid.points[direction][density.argmax()]))
    return None
