"""What errors are measured from: a finer run brought onto a coarser grid, or the exact solution."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import fields_in
from msgen.algebra.evaluate import Values
from msgen.algebra.jet import path_of
from msgen.algebra.operators import Multiplier
from msgen.runtime.observing.exact import in_best_gauge, norm
from msgen.runtime.setup import Setup
from msgen.schemes.grids.grid import Grid
from msgen.schemes.grids.jumps import jump_of
from msgen.schemes.tableau import Gauss
from msgen.symbolic.structure import Structure


def compared_components(structure: Structure) -> list[int]:
    """Return the components in which errors are measured: those of the saved fields that evolve."""
    saved = [field.components for field in structure.fields if not field.lifted]
    evolving = [group for group in saved if set(group) & set(structure.evolving)]
    return [a for group in evolving or saved for a in group]


def compared_values(structure: Structure, grid: Grid, fields: Mapping[str, NDArray]) -> NDArray:
    """Return the compared components as (members, components, *points), from the saved fields by name."""
    parts: dict[int, NDArray] = {}
    for field in structure.fields:
        if not field.lifted:
            values = at_points(grid, fields[field.name])
            parts.update(zip(field.components, (values.real, values.imag), strict=False))
    return np.stack([parts[a] for a in compared_components(structure)], axis=1)


def at_points(grid: Grid, values: NDArray) -> NDArray:
    """Return a saved field as (members, *points), even if it is a function of t alone."""
    if values.ndim > 1:
        return values
    return grid.spread(values.reshape(-1, *[1] * len(grid.shape)), len(values))


def difference(
    structure: Structure, setup: Setup, grid: Grid, values: NDArray, finer: Grid, reference: NDArray
) -> NDArray:
    """Return the compared values less those of a finer run, at their own points and in the best gauge."""
    compared = compared_components(structure)
    parts = [interpolate(reference[:, i], finer, grid, setup, a) for i, a in enumerate(compared)]
    return in_best_gauge(grid, values - np.stack(parts, axis=1), setup.gauges[compared])


def interpolate(values: NDArray, source: Grid, target: Grid, setup: Setup, component: int) -> NDArray:
    """Return a component (members, *points) on another grid, far more accurately than the scheme."""
    if source == target:
        return values
    if not source.space.is_fourier:
        return source.interpolate(values, target)
    onto = partial(source.interpolate, onto=target, parity=setup.inputs.parity(component))
    ramps: Any = 0.0
    for jump, unit in _jumps(values, source, setup, component):
        values = values - jump * source.ramp(unit)
        ramps = ramps + onto(jump) * target.ramp(unit)
    return onto(values) + ramps


def without_ramps(values: NDArray, grid: Grid, setup: Setup, component: int) -> NDArray:
    """Return a component (members, *points) on a Fourier grid, less the ramps that its jumps make."""
    return values - sum(jump * grid.ramp(unit) for jump, unit in _jumps(values, grid, setup, component))


def _jumps(values: NDArray, grid: Grid, setup: Setup, component: int) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield each jump of a component, at the points and with the unit vector of its direction."""
    for direction, unit in enumerate(np.eye(len(grid.shape))):
        jump = setup.inputs.jumps[direction, component]
        if (component, direction) in setup.observe.auxiliaries.moving:
            jump = jump_of(grid, values, direction, jump)
        if np.any(jump):
            yield jump + np.zeros_like(values), unit


class ExactReference:
    """The exact solution's norm, and its integrals of the `densities` that it suffices for."""

    def __init__(self, setup: Setup, densities: Mapping[str, sp.Expr]) -> None:
        shared = setup.observe.auxiliaries
        reduction = shared.reduction
        exact = setup.observe.exact
        assert exact is not None
        self._exact = exact
        self._parameters = shared.parameters
        self._jet = reduction.jet
        self._time = setup.t_start + setup.steps * setup.dt
        self._grid = setup.grid
        self._formulas = {
            a: (part, formula) for _, places, formula in exact.formulas for part, a in enumerate(places)
        }
        # A sum of modes is known only at the points of the run, and has no symbolic derivative.
        tabulated = any(modes is not None for _, modes in exact.paths.values())
        if not (tabulated or self._grid.space.is_fourier):
            self._grid = replace(self._grid, space=Gauss(len(self._grid.nodes) + 3))
        opaque = tabulated or any(formula.has(AppliedUndef) for _, _, formula in exact.formulas)
        self.densities: dict[str, sp.Expr] = {}
        for name, density in densities.items():
            if density.has(Multiplier) or any(map(path_of, density.free_symbols)):
                continue  # the finer run measures it
            reduced = reduction.reduced(density)
            unmixed = all(reduction.z[a] == self._jet.z[a] for a in fields_in(reduced))
            forms = [density, reduced] if unmixed else [density]
            for form in forms:
                places = self._jet.variables(form).values()
                if all(a in self._formulas and not (directions and opaque) for a, directions in places):
                    self.densities.setdefault(name, form)

    @np.errstate(all="ignore")
    def __call__(self, W: NDArray) -> tuple[NDArray, dict[str, NDArray]]:
        """Return the norm and the integrals at the end of the run, where the paths are `W`."""
        jet = self._jet
        grid = self._grid
        known = Values({**self._parameters, jet.t: self._time, **dict(zip(jet.x, grid.mesh, strict=True))})
        size = norm(grid, self._exact.at(grid, known, W))

        def lookup(symbol: sp.Symbol) -> Any:
            place = jet.locate(symbol)
            if place is None:
                return known(symbol)
            a, directions = place
            part, formula = self._formulas[a]
            for direction in directions:
                formula = formula.diff(jet.x[direction])
            return np.imag(known(formula)) if part else np.real(known(formula))

        values = Values((), lookup)
        return size, {name: grid.integral(values(form)) + 0 * size for name, form in self.densities.items()}
