"""Whether the grid resolves the solution. Each field is judged on its own scale."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in
from msgen.errors import GridWarning, Notice, StepWarning
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.observing.scales import NEGLIGIBLE, Scales
from msgen.schemes.grids.grid import Grid, per_grid
from msgen.schemes.grids.sampled import Sampled
from msgen.symbolic.naming import field_name
from msgen.symbolic.structure import Structure

TAIL = 0.01  # the share of a field's variation that may lie in the finest scales
FEWEST = 8  # points in a direction; fewer have no scales to tell apart
_ROUND_OFF = 1e-13  # of a field's initial size
_LEFT_BEHIND = 1e-4  # of a field's initial size: a ripple that may stay once the waves have left by an end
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
    """Watches some fields for variation in the finest scales of the grid."""

    fields: Mapping[str, tuple[int, ...]]  # those that are watched, with their evolving components
    # The components that noise or a random start makes rough.
    on_purpose: frozenset[int] = field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, structure: Structure) -> "Resolution":
        """Watch each field that evolves, or that stands in an abbreviation which does."""
        if not structure.coords:
            return cls({})
        evolving = set(structure.evolving)
        for f in structure.fields:
            if f.abbreviates is not None and f.components[0] in structure.evolving:
                evolving |= fields_in(f.abbreviates)
        evolving -= structure.uniform
        shown = [f for f in structure.fields if not f.hidden and f.abbreviates is None]
        fields = {field_name(structure, f): tuple(a for a in f.components if a in evolving) for f in shown}
        return cls({name: components for name, components in fields.items() if components})

    def without(self, rough: Set[int]) -> "Resolution":
        """Return the same, but not watching the fields that have any of these components."""
        return Resolution({name: parts for name, parts in self.fields.items() if rough.isdisjoint(parts)})

    def later(self, frame: Frame) -> list[Notice]:
        """Return the warnings at a saved time. Their words never vary, so a run says each thing once."""
        if not self.fields:
            return []
        solution = (
            f"The solution has outgrown the grid: {_FINEST}. Use more cells, and check that the result does "
            "not change."
        )
        if len(frame.grid.nodes) % 2 == 0:
            solution += " In a wave's velocity this may be a ripple, which odd Gauss(s) in space avoids."
        elif len(frame.grid.nodes) == 1 and frame.shared.boundary.conditions:
            solution += (
                " In a velocity this may be a ripple from moving ends, which Gauss(3) in space makes small."
            )
        labels = (
            f"A label or potential has outgrown the grid: {_FINEST}. Labels steepen even where the velocity "
            "is smooth. Use more cells or a shorter run."
        )
        notices: list[Notice] = []
        for name, rough in self.unresolved(frame).items():
            if _is_label(frame.sampled(self.fields[name][0])):
                notices.append(Notice(GridWarning, labels.format(name)))
                continue
            tail, variation = self._sizes(frame, name)
            first = Frame.first(frame.shared)
            first_tail, first_variation = map(frame.by_member, self._sizes(first, name))
            sizes = [first.size(first.sampled(a).values) for a in self.fields[name]]
            first_size = frame.by_member(np.sum(sizes, axis=0))
            # A solution may decay until nothing is left of it but the round-off of its start.
            rough = rough & (tail > _ROUND_OFF * np.fmax(first_variation, first_size))
            if frame.shared.boundary.is_open:
                natural = np.sum([Scales(first).of(frame.jet.z[a]) for a in self.fields[name]], axis=0)
                rough = rough & (tail > _LEFT_BEHIND * frame.by_member(natural))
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
        """Return the fields that are too rough in some member, each with a flag for every member."""
        scales = Scales(frame)
        unresolved = {}
        for name, components in self.fields.items():
            tail, variation = self._sizes(frame, name)
            if (tail > TAIL * variation).any() and not _is_label(frame.sampled(components[0])):
                # Far below its natural size, a field may be nothing but the scheme's error.
                natural = sum(scales.of(frame.jet.z[a]) for a in components)
                variation = np.fmax(variation, NEGLIGIBLE * natural)
            rough = tail > TAIL * variation
            if rough.any():
                unresolved[name] = rough
        return unresolved


def _has_spectrum(grid: Grid) -> bool:
    return grid.space.is_fourier or (grid.periodic and len(grid.nodes) == 1)


def _is_label(sampled: Sampled) -> bool:
    """Tell whether to judge a component by its gradient, through which one with a jump acts."""
    return _has_spectrum(sampled.grid) and any(map(np.any, sampled.jumps))


def tail_and_variation(sampled: Sampled) -> tuple[NDArray, NDArray]:
    """Return for each member the root mean square of the finest scales, and that of all but the mean."""
    grid = sampled.grid
    members = len(sampled.values)
    if max(grid.shape) < FEWEST:
        return np.zeros(members), np.zeros(members)
    values = abs(sampled.spectrum) if _has_spectrum(grid) else sampled.periodic_part
    values = values.reshape(members, -1)
    unit = abs(values).max(axis=1) + 1e-300  # in which squares cannot overflow
    values = values / unit[:, None]
    if _has_spectrum(grid):
        return _sizes_by_modes(sampled, values, unit)
    return _sizes_by_patches(grid, values, unit)


def _sizes_by_modes(sampled: Sampled, amplitudes: NDArray, unit: NDArray) -> tuple[NDArray, NDArray]:
    """Return the tail and the variation by Parseval's sum, from the moduli of the modes in some unit."""
    grid = sampled.grid
    members, modes = amplitudes.shape
    is_fine, k = _scales(grid)
    unit = unit / (2 * modes) * 2**0.5
    ramp = 0.0
    if _is_label(sampled):
        jumps = [abs(grid.spread(jump, members)).max(axis=grid.axes) for jump in sampled.jumps]
        ramp = np.hypot.reduce(jumps) / unit
        amplitudes = amplitudes * k
    power = amplitudes[:, 1:] ** 2
    return unit * np.sqrt(power @ is_fine[1:]), unit * np.sqrt(power.sum(axis=1) + ramp**2)


def _sizes_by_patches(grid: Grid, values: NDArray, unit: NDArray) -> tuple[NDArray, NDArray]:
    """Return the tail and the variation on cells, where the tail is in a patch's highest polynomials."""
    polynomials = _roughness(grid)
    patch = len(polynomials)
    covered = values.shape[1] // patch * patch
    coefficients = values[:, :covered].reshape(len(values), -1, patch) @ polynomials
    tail = np.sqrt((coefficients**2).sum(axis=(1, 2)) / covered)
    return unit * tail, unit * values.std(axis=1)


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
            back_to_start = -steps[:256].sum(axis=1, keepdims=True)
            around = np.hstack([steps[:256], back_to_start])
            power = abs(np.fft.fft(around)) ** 2
            # A real wave has two wavenumbers, and may leak into their neighbours.
            if np.median([_spread(line) for line in power]) > min(3 + 0.1 * count, 0.42 * count):
                return True
    return False


def _has_noisy_fine_scales(grid: Grid, values: NDArray) -> bool:
    """Tell whether the finest scales of one member are spread over both space and wavenumber.

    Chance spreads them so. Those of a step stand in one place, and those of a fast wave at one wavenumber.
    """
    values = values.reshape(*grid.cells, -1)  # the values of each stage stand on a uniform grid
    for axis, count in enumerate(grid.cells):
        if count < 2 * FEWEST:
            continue
        fine = np.diff(np.moveaxis(values, axis, -1), 4)
        if abs(fine).max() <= 1e-9 * abs(values).max():
            continue
        fine = fine / abs(fine).max()
        modes = np.fft.fft(fine)[..., len(fine.T) // 3 : len(fine.T) // 2 + 1]
        by_place, by_wavenumber = ((abs(f) ** 2).reshape(-1, f.shape[-1]).sum(axis=0) for f in (fine, modes))
        fills_space = _spread(by_place) > 0.15 * len(by_place)
        fills_spectrum = _spread(by_wavenumber) > 1 + 0.15 * len(by_wavenumber)
        if fills_space and fills_spectrum:
            return bool(by_wavenumber.sum() > 0.02 * len(by_place) * by_place.sum())
    return False


def _spread(power: NDArray) -> float:
    """Return (Σp)²/Σp², the number of entries that share the total."""
    return power.sum() ** 2 / ((power**2).sum() or 1)


@per_grid
def _scales(grid: Grid) -> tuple[NDArray, NDArray]:
    """Return 1 for each mode with under three points to a wavelength in some direction, and its |k| L."""
    index = np.broadcast_arrays(*grid.mode_numbers)
    fine = np.any(
        [(3 * abs(i) > n) & (n >= FEWEST) for i, n in zip(index, grid.periods, strict=True)], axis=0
    )
    return fine.ravel().astype(float), 2 * np.pi * np.linalg.norm(index, axis=0).ravel()


@per_grid
def _roughness(grid: Grid) -> NDArray:
    """Return the two highest orthonormal polynomials on a patch of whole cells."""
    points = (np.arange(-(-FEWEST // len(grid.nodes)))[:, None] + grid.nodes).ravel()
    scaled = 2 * (points - points.min()) / np.ptp(points) - 1
    return np.linalg.qr(legendre.legvander(scaled, len(points) - 1))[0][:, -2:]
