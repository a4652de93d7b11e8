"""Reasons to distrust a result: data that contradict the boundary, and solutions that outgrow the grid."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import legendre
from numpy.typing import NDArray

from msgen.runtime.auxiliary import PLAINLY, Frame
from msgen.runtime.boundary import Boundary
from msgen.runtime.derivatives import at_end, mode_numbers
from msgen.runtime.evaluate import Values
from msgen.runtime.grid import Grid
from msgen.runtime.sample import on_grid
from msgen.runtime.scope import Scope
from msgen.symbolic.structure import Field

_MISMATCH = 0.01  # of a field's range, at the boundary
_TAIL = 0.01  # of a field's variation, in the finest scales of the grid


def boundary_doubts(
    scope: Scope,
    grid: Grid,
    boundary: Boundary,
    z: NDArray,
    fields: Sequence[Field],
    formulas: Mapping[Field, sp.Expr],
) -> Iterator[str]:
    """Where the initial values `z` of these fields plainly contradict the boundary."""
    structure = scope.structure
    for field in fields:
        for part, a in enumerate(field.components):
            name, least = structure.names[a], 1e-9 * abs(z).max()
            for i, coordinate in enumerate(structure.coords):
                ends, slack = _ends(scope, grid, z[a], formulas.get(field), part, i)
                allowed = _MISMATCH * max(
                    np.ptp(z[list(field.components)].reshape(len(field.components), -1), axis=1)
                )
                allowed += least + slack
                change = np.ravel(ends[1] - ends[0])
                worst = change[abs(change - boundary.jumps[i, a]).argmax()]
                if grid.periodic and abs(worst - boundary.jumps[i, a]) > allowed:
                    yield (
                        f"The initial data contradict the periodic boundary: {name} changes by {worst:.6g} across "
                        f"the box in {coordinate}, and its jump is {boundary.jumps[i, a]:.6g}. Widen the box, make "
                        "the data periodic, or, for a potential, give Periodic(jump=...)."
                    )
                for side, value in boundary.ends(a, 0.0).items():
                    if abs((start := ends[side].item()) - value) > allowed:
                        yield (
                            f"The initial data contradict the Dirichlet boundary: {name} is {start:.6g} at "
                            f"{coordinate} = {grid.domain[0][side]:g}, where the boundary sets {value:.6g}. "
                            "Expect oscillations from that end."
                        )


def _ends(
    scope: Scope, grid: Grid, values: NDArray, formula: sp.Expr | None, part: int, direction: int
) -> tuple[list[NDArray], float]:
    """A component on the two faces of the box, and how far that can be out."""
    if formula is not None:
        x = scope.structure.jet.x[direction]
        faces = [
            np.asarray(on_grid(scope, grid, {x: np.float64(end)})(formula)) for end in grid.domain[direction]
        ]
        if all(np.isfinite(face).all() for face in faces):
            return [face.imag if part else face.real for face in faces], 0.0
    line = Grid(grid.space, (grid.domain[direction],), (grid.cells[direction],), False)
    values = np.moveaxis(values, direction, -1)
    steps = abs(np.diff(values))
    if steps.shape[-1] < 4:
        return [values[..., :1], values[..., -1:]], np.inf
    # Extrapolation is to be trusted no further than the data change near the ends.
    return [at_end(line, values, side) for side in (0, 1)], 2 * steps[..., [0, 1, 2, -3, -2, -1]].max()


def jump_doubts(scope: Scope, grid: Grid, boundary: Boundary, z: NDArray) -> Iterator[str]:
    """A jump is a boundary condition only if the forces on its two sides agree, as sin u does for 2π."""
    structure, jet = scope.structure, scope.structure.jet
    forces = [force for part in structure.parts for force in part.force]
    for i, jumps in enumerate(boundary.jumps):
        moved = [force for force in forces if force.has(*(jet.z[a] for a in np.flatnonzero(jumps)))]
        first = (*[slice(None)] * i, slice(1))

        def at(shift: Any, x: Any, i: int = i) -> Values:
            state = {symbol: z[a] + shift[a] for a, symbol in enumerate(jet.z)}
            return on_grid(scope, grid, {**state, jet.t: 0.0, jet.x[i]: x})

        left = at(0 * jumps, grid.mesh[i])
        rights = [at(jumps, grid.mesh[i] + shift) for shift in (0, grid.lengths[i])]
        for force in moved:
            here = np.broadcast_to(left(force), grid.shape)
            allowed = PLAINLY * abs(here).max() + 1e-9 * (1 + abs(z).max())
            if all(abs(right(force) - here)[first].max() > allowed for right in rights):
                names = ", ".join(structure.names[a] for a in np.flatnonzero(jumps) if force.has(jet.z[a]))
                yield (
                    f"The equations change when {names} changes by its jump, so the two ends of the box do not "
                    "fit together. Jumps suit potentials, labels and angles; otherwise use Dirichlet."
                )
                break


def unresolved(frame: Frame, grid: Grid, components: Sequence[int], jumps: NDArray) -> list[int]:
    """The components with more than a hundredth of their variation in the finest scales of the grid.

    Labels and potentials act through their gradients, so those are judged. A component far smaller than the
    others is judged against a share of theirs, since it may be nothing but the scheme's error.
    """
    if min(grid.shape) < 8 and max(grid.shape) < 8:
        return []
    sizes = np.array([_variation(frame, grid, a, jumps[:, a]) for a in components])
    tail, variation, whole = sizes.swapaxes(0, 1)
    floor = np.maximum(0.05 * variation.max(axis=0), 1e-9 * whole.max(axis=0))
    return [
        a
        for a, flags in zip(components, tail > _TAIL * np.maximum(variation, floor), strict=True)
        if flags.any()
    ]


def _variation(frame: Frame, grid: Grid, a: int, jumps: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """For each member, the root mean square of the finest scales, of all but the mean, and of the whole."""
    if grid.periodic and len(grid.nodes) == 1:
        modes = abs(frame.spectrum(a)).reshape(len(frame.component(a)), -1)
        fine, wavenumbers = _scales(grid.cells, tuple(grid.lengths))
        size = modes.max(axis=1, keepdims=True) + 1e-300
        power = (modes / size) ** 2
        if jumps.any():
            ramp = np.linalg.norm(jumps / grid.lengths) * np.prod(grid.cells) / size[:, 0]
            power = power * wavenumbers**2
            tail = np.sqrt(power @ fine / (power.sum(axis=1) + ramp**2 / 2))
            # In no units, so that it neither hides the other components nor is hidden by them.
            return np.where(tail > _TAIL, np.inf, 0), 0 * tail, 0 * tail
        unit = size[:, 0] / np.prod(grid.cells)
        return unit * np.sqrt(power @ fine), unit * np.sqrt(power[:, 1:].sum(axis=1)), unit
    values = frame.periodic_part(a)
    size = abs(values).max(axis=1, keepdims=True) + 1e-300
    values, rough = values / size, _roughness(tuple(grid.nodes))
    patches = values[:, : values.shape[1] // len(rough) * len(rough)].reshape(len(values), -1, len(rough))
    tail = np.sqrt(((patches @ rough) ** 2).sum(axis=(1, 2)) / values.shape[1])
    return size[:, 0] * tail, size[:, 0] * values.std(axis=1), size[:, 0]


@lru_cache(maxsize=8)
def _scales(cells: tuple[int, ...], lengths: tuple[float, ...]) -> tuple[NDArray, NDArray]:
    """Which modes have fewer than three points to a wavelength in some direction, and |k| of each."""
    index = np.broadcast_arrays(*mode_numbers(cells))
    fine = np.any([(3 * abs(i) > n) & (n >= 8) for i, n in zip(index, cells, strict=True)], axis=0)
    k = np.linalg.norm([2 * np.pi * i / length for i, length in zip(index, lengths, strict=True)], axis=0)
    return fine.ravel().astype(float), k.ravel()


@lru_cache(maxsize=8)
def _roughness(nodes: tuple[float, ...]) -> NDArray:
    """For a patch of whole cells with 8 points or more, its orthonormal polynomials of the two highest degrees."""
    points = (np.arange(-(-8 // len(nodes)))[:, None] + np.array(nodes)).ravel()
    scaled = 2 * (points - points.min()) / np.ptp(points) - 1
    return np.linalg.qr(legendre.legvander(scaled, len(points) - 1))[0][:, -2:]
