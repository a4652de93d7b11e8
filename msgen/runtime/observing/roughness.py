"""What is rough from the start, by mistake or on purpose. The run does not report it again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in
from msgen.errors import GridWarning, Notice
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.inputs.initial import InitialData, Key
from msgen.runtime.observing.resolution import (
    FEWEST,
    TAIL,
    UNRESOLVED,
    Resolution,
    is_noise,
    tail_and_variation,
)
from msgen.schemes.analysis.constraints import Reduction
from msgen.schemes.grids.noise_modes import add_up
from msgen.schemes.grids.sampled import Sampled
from msgen.symbolic.structure import Noise, Structure

Link = tuple[set[int], set[int]]  # some components, and those that drive them


def judge_start(
    structure: Structure, frame: Frame, data: InitialData, aliased: Mapping[Key, Notice], modes: Sequence[Any]
) -> tuple[Resolution, list[Notice]]:
    """Return what is left to watch in the run, and the doubts about the data, with those of `aliased`."""
    watched = Resolution.of(structure)
    links = _links(structure, frame.shared.reduction)
    fine_noises = [
        n for n, table in zip(structure.noises, modes, strict=True) if _has_fine_scales(frame, n, table)
    ]
    by_noise = _reached(links, {a for noise in fine_noises for a in _driven(structure, noise)})

    by_chance = set()
    all_watched = {a for components in watched.fields.values() for a in components}
    for key in data.arrays.keys() - data.formulas.keys():
        for a in _components(structure, key) & all_watched:
            # An array for a field that the noise makes rough is most likely an earlier state of that field.
            is_expected = key in data.random or (a in by_noise and key not in data.functions)
            if _is_rough_by_chance(frame.sampled(a), data.arrays[key], is_expected):
                by_chance.add(a)
    by_chance = _reached(links, by_chance)

    unresolved = watched.unresolved(frame)
    reported = {a for field, _ in aliased for a in field.components}
    names = [name for name in watched.without(by_chance | reported).fields if name in unresolved]
    doubts = list(aliased.values())
    if names:
        doubts.append(Notice(GridWarning, UNRESOLVED.format(", ".join(names))))
    by_mistake = _reached(links, reported.union(*(watched.fields[name] for name in unresolved)))
    on_purpose = frozenset(by_noise | by_chance)
    return replace(watched.without(by_mistake | on_purpose), on_purpose=on_purpose), doubts


@lru_cache(maxsize=32)
def _links(structure: Structure, reduction: Reduction) -> list[Link]:
    """Return what drives each component: through its rate, a constraint, or the factor of a noise."""
    links = [({a}, fields_in(rate)) for a, rate in enumerate(reduction.rates)]
    links += [(set(block.unknowns), fields_in(*block.equations)) for block in reduction.blocks]
    # Where φₓ = u, a noise that acts on either makes both rough.
    links += [(fields_in(restriction), fields_in(restriction)) for restriction in reduction.restrictions]
    for noise in structure.noises:
        links += [
            ({a}, fields_in(*map(reduction.reduced, terms))) for a, terms in _driven(structure, noise).items()
        ]
    return links


def _reached(links: Sequence[Link], components: set[int]) -> set[int]:
    """Return these components, and all that they drive, directly or through others."""
    reached = set(components)
    for _ in links:
        reached = reached.union(*(driven for driven, drivers in links if drivers & reached))
    return reached


def _components(structure: Structure, key: Key) -> set[int]:
    """Return the components that an initial value or velocity goes into."""
    field, order = key
    if not order:
        return set(field.components)
    velocities = dict(structure.velocities)
    return fields_in(*(velocities[a] for a in field.components if a in velocities))


def _is_rough_by_chance(component: Sampled, given: NDArray, is_expected: bool) -> bool:
    """Tell whether initial data hold noise. Even faint noise counts, since an instability makes more."""
    if is_expected and max(component.grid.shape) < FEWEST:
        return True
    tail, variation = tail_and_variation(component)
    rough = (tail > TAIL**2 * variation).any()
    return bool(rough and (is_expected or is_noise(component.grid, given)))


def _has_fine_scales(frame: Frame, noise: Noise, modes: Any) -> bool:
    """Tell whether a sample of a noise reaches the finest scales of the grid."""
    grid = frame.grid
    members = frame.members
    if not noise.modes and noise.filter is None:
        return noise.white
    channels = noise.channels or grid.weights.size
    sample = add_up(modes, grid, np.random.default_rng(0).choice([-1.0, 1.0], (members, channels)))
    # Whichever way the modes reflect in a wall, one of the two extensions is smooth.
    signs = (1, -1) if any(grid.walls) else (1,)
    parities = [(sign,) * len(grid.shape) for sign in signs]
    sizes = [tail_and_variation(Sampled(grid, sample, [0] * len(grid.shape), parity=p)) for p in parities]
    return all((tail > TAIL / 2 * variation).any() for tail, variation in sizes)


@lru_cache(maxsize=64)
def _driven(structure: Structure, noise: Noise) -> dict[int, list[sp.Expr]]:
    """Return the evolving components on which a noise acts, each with the terms that multiply the noise.

    Those are the force, K zₓ and the fluxes. A noise that varies in space adds the L at its slope.
    """
    jet = structure.jet
    part = noise.part
    columns = [part.force, *(K * sp.Matrix(jet.slopes(i)) for i, K in enumerate(part.K))]
    columns += [column for _, column in part.fluxes]
    if noise.modes is not None:
        columns += part.L
    evolving = list(structure.evolving)
    per_mass = structure.M[evolving, evolving].inv()
    driven = {}
    for place, a in enumerate(evolving):
        rows = [b for i, b in enumerate(evolving) if per_mass[place, i] != 0]
        terms = [column[b] for column in columns for b in rows if column[b] != 0]
        if terms:
            driven[a] = terms
    return driven
