"""What is rough from the start, by mistake or on purpose. The run does not report it again."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in
from msgen.errors import GridWarning, Notice
from msgen.runtime.inputs.functions import takes_rng
from msgen.runtime.inputs.initial import InitialData, Key
from msgen.runtime.observing.frame import Frame
from msgen.runtime.observing.resolution import TAIL, UNRESOLVED, Resolution, is_noise, tail_and_variation
from msgen.schemes.modes import add_up
from msgen.schemes.sampled import Sampled
from msgen.symbolic.structure import Noise, Structure


def judge_start(
    structure: Structure, frame: Frame, data: InitialData, aliased: Mapping[Key, str], modes: Sequence[Any]
) -> tuple[Resolution, list[str]]:
    """What is left to watch during the run, and the doubts about the data. Some are known to be `aliased`."""
    watched, reduction = Resolution.of(structure), frame.shared.reduction
    found = watched.unresolved(frame)
    reported = {a for field, _ in aliased for a in field.components}
    by_chance = {
        a
        for key, values in data.arrays.items()
        if key not in data.formulas
        for a in _components(structure, key) & {a for own in watched.fields.values() for a in own}
        if _is_rough_by_chance(frame.sampled(a), values, takes_rng(data.functions.get(key)))
    }
    names = [name for name in watched.without(reduction, by_chance).fields if name in found]
    names = [name for name in names if reported.isdisjoint(watched.fields[name])]
    doubts = list(aliased.values())
    if names:
        doubts.append(Notice(GridWarning, UNRESOLVED.format(", ".join(names))))
    rough = reported.union(by_chance, *(watched.fields[name] for name in found))
    for noise, table in zip(structure.noises, modes, strict=True):
        rough.update(_driven(structure, noise) if _has_fine_scales(frame, noise, table) else ())
    return watched.without(reduction, rough), doubts


def _components(structure: Structure, key: Key) -> set[int]:
    """Those that an initial value or velocity goes into."""
    (field, order), velocities = key, dict(structure.velocities)
    return (
        fields_in(*(velocities[a] for a in field.components if a in velocities))
        if order
        else set(field.components)
    )


def _is_rough_by_chance(component: Sampled, given: NDArray, random: bool) -> bool:
    """Even faint noise counts, since a velocity or an instability makes more of it."""
    tail, variation = tail_and_variation(component)
    rough = (tail > TAIL**2 * variation).any()
    return bool(rough and (random or is_noise(component.grid, given)))


def _has_fine_scales(frame: Frame, noise: Noise, modes: Any) -> bool:
    grid, members = frame.grid, frame.members
    if not noise.modes:
        return noise.white
    sample = add_up(modes, grid, np.random.default_rng(0).choice([-1.0, 1.0], (members, noise.channels)))
    # Whichever way the modes reflect in a wall, one of the two extensions is smooth.
    parities = [(1,) * len(grid.shape), (-1,) * len(grid.shape)][: 1 + any(grid.walls)]
    sizes = [tail_and_variation(Sampled(grid, sample, [0] * len(grid.shape), parity=p)) for p in parities]
    return all((tail > TAIL / 2 * variation).any() for tail, variation in sizes)


def _driven(structure: Structure, noise: Noise) -> Iterator[int]:
    part, size = noise.part, structure.jet.size
    rows = [b for b in range(size) if part.force[b] != 0 or any(any(K.row(b)) for K in part.K)]
    return (a for a in structure.evolving if any(structure.M[b, a] != 0 for b in rows))
