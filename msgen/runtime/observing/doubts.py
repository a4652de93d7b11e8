"""Reasons to distrust a problem before its first step. Each field is judged on its own scale."""

from collections.abc import Iterable, Iterator, Set
from contextlib import suppress
from functools import cached_property

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.operators import nodes
from msgen.algebra.tables import tables_in
from msgen.errors import DataWarning, InputError, Notice
from msgen.runtime.auxiliary.first_state import FirstState
from msgen.runtime.inputs.functions import is_function, match_arguments
from msgen.runtime.inputs.sample import on_grid
from msgen.runtime.inputs.scope import Scope, atoms_of, names_in
from msgen.runtime.observing.resolution import is_noise
from msgen.runtime.observing.restrictions import PLAINLY
from msgen.runtime.observing.scales import NEGLIGIBLE, Scales
from msgen.runtime.problem import Problem, leaves
from msgen.symbolic.naming import shown_name
from msgen.symbolic.structure import Field

_MISMATCH = 0.01  # of a field's range
_DEVIATIONS = 40  # a generous multiple, since the deviation may be judged from few points
_FEWEST_FOR_SCATTER = 12  # cells; fewer cannot tell a trend from chance


def parameter_doubts(scope: Scope, problem: Problem, densities: Iterable[sp.Expr]) -> Iterator[Notice]:
    """Yield a doubt wherever the problem changes a parameter on which nothing depends."""
    structure = scope.structure
    values = scope.values | scope.swept
    settable = [p for p in structure.parameters if not p.of_grid]
    changed = [p for p in settable if np.any(values[p.symbol] != complex(p.default))]
    if not changed:
        return
    symbols = atoms_of(structure).symbols | sp.Tuple(*densities).free_symbols
    names = names_in(problem)
    for parameter in changed:
        if parameter.symbol not in symbols and not {parameter.name, parameter.user.name} & names:
            yield Notice(
                DataWarning,
                f"Setting {parameter.name} changes nothing: neither the action nor the problem's data "
                "hold that symbol. Check that they were not written with its number.",
            )


def function_doubts(scope: Scope, problem: Problem) -> Iterator[Notice]:
    """Yield a doubt wherever an argument of a Python function may have been meant for something else."""
    roles = [
        ("The initial value of", problem.initial, scope.initial_offer()),
        ("The exact solution for", problem.exact or {}, scope.exact_offer()),
        ("The boundary value of", getattr(problem.boundary, "values", {}), scope.boundary_offer()),
    ]
    for role, entries, offer in roles:
        for key, value in entries.items():
            for function in (leaf for leaf, is_key in leaves(value) if not is_key and is_function(leaf)):
                call = match_arguments(f"{role} {getattr(key, 'name', key)}", function, offer)
                yield from (Notice(DataWarning, doubt) for doubt in call.doubts)


class InitialDataChecks:
    """Iterating over this yields the doubts about the initial data: at the boundary, and in constraints.

    Unless they are `detailed`, the messages hold no figures, and so are the same for every batch.
    `on_purpose` has the components that noise or a random start makes rough.
    """

    def __init__(self, scope: Scope, first: FirstState, detailed: bool, on_purpose: Set[int]) -> None:
        self._scope = scope
        self._first = first
        self._detailed = detailed
        self._on_purpose = on_purpose
        self._structure = scope.structure
        self._data = first.data
        self._z = first.z
        self._frame = first.frame
        self._grid = first.frame.grid
        self._boundary = first.frame.shared.boundary
        self._scales = Scales(first.frame)

    def __iter__(self) -> Iterator[Notice]:
        for field in self._structure.fields:
            if shown_name(self._structure, field.components[0]) is None:
                continue
            for part, a in enumerate(field.components):
                for i, wall in enumerate(self._grid.walls):
                    check = self._at_walls if wall else self._across_the_box
                    yield from check(field, part, a, i)
        yield from self._jumps()
        yield from self._auxiliaries()

    def _natural(self, a: int) -> NDArray:
        """Return the natural size of a component, as (members, 1, ...)."""
        return self._scales.of(self._frame.shared.reduction.z[a]).reshape(-1, *[1] * len(self._grid.shape))

    def _exceeds(self, field: Field, a: int, mismatch: NDArray, extent: float = 0.0) -> bool:
        """Tell whether a mismatch is more than a small part of the field's range, or of a wider `extent`."""
        ranges = np.ptp(self._z[:, field.components], axis=self._grid.axes, keepdims=True).max(axis=1)
        beyond = mismatch > _MISMATCH * np.maximum(ranges, extent)
        return bool(beyond.any() and (beyond & (mismatch > 1e-3 * self._natural(a))).any())

    def _across_the_box(self, field: Field, part: int, a: int, i: int) -> Iterator[Notice]:
        """Yield a doubt if component a does not change by its jump across the periodic direction i."""
        has_hidden_potential = any(a == slope for _, slope, _ in self._structure.potentials)
        if a in self._structure.auxiliary and not has_hidden_potential:
            return  # it would repeat the fault of another field
        name = shown_name(self._structure, a)
        x = self._structure.coords[i]
        given = self._boundary.jumps[i, a]
        jump = given
        moving = list(self._frame.shared.moving)
        if (a, i) in moving:
            jump = self._first.given[:, self._structure.jet.size + moving.index((a, i))]
        (left, right), slack = self._faces(field, part, a, i)
        change, jump = np.broadcast_arrays(right - left, jump)
        if self._exceeds(field, a, abs(change - jump) - slack):
            worst = abs(change - jump).argmax()
            how = f"across the box in {x} by other than its jump"
            if self._detailed:
                how = f"by {change.flat[worst]:.6g} across the box in {x}, "
                how += f"and its jump is {jump.flat[worst]:.6g}"
            yield Notice(
                DataWarning,
                f"The initial data contradict the periodic boundary: {name} changes {how}. Widen the "
                "box, make the data periodic, or, for a potential, give Periodic(jump=...).",
            )
        elif given and self._exceeds(field, a, abs(jump - given)):
            yield Notice(
                DataWarning,
                f"The jump given for {name} is not the one that the constraints and the initial data "
                "make, so the run takes that one. Leave the jump out, or correct it.",
            )

    def _at_walls(self, field: Field, part: int, a: int, i: int) -> Iterator[Notice]:
        """Yield a doubt for each end of direction i at which component a misses its boundary value."""
        span = self._frame.shared.span
        parity = self._boundary.parity(a)
        z = self._structure.jet.z[a]
        ends = {
            side: value(np.linspace(*span, 257)) for e, side, value in self._boundary.conditions if e == z
        }
        if parity is not None and parity[i] < 0 and a in self._structure.evolving:
            ends = dict.fromkeys((0, 1), np.zeros(1))
        if not ends:
            return
        faces, slack = self._faces(field, part, a, i)
        extent = max(np.ptp(values) for values in ends.values())
        for side, (value, *_) in ends.items():
            if self._exceeds(field, a, abs(faces[side] - value) - slack, extent):
                start = faces[side].flat[abs(faces[side] - value).argmax()]
                yield Notice(
                    DataWarning,
                    f"The initial data contradict the Dirichlet boundary: {shown_name(self._structure, a)} "
                    f"{f'is {start:.6g}' if self._detailed else 'differs'} at "
                    f"{self._structure.coords[i]} = {self._grid.domain[i][side]:g}, where the boundary "
                    f"sets {value:.6g}. Make them agree, or expect oscillations from that end.",
                )

    def _faces(self, field: Field, part: int, a: int, i: int) -> tuple[list[NDArray], NDArray | float]:
        """Return a component on the two faces of the box, and how far those values can be out."""
        grid = self._grid
        values = self._z[:, a]
        formula = self._data.formulas.get((field, 0))
        if formula is not None and not nodes(formula):
            x = self._structure.jet.x[i]
            with suppress(InputError):  # a table need not reach the far face
                faces = [
                    np.asarray(on_grid(self._scope, grid, {x: end})(formula))
                    for end in np.array(grid.domain[i])
                ]
                if all(np.isfinite(face).all() for face in faces):
                    return [face.imag if part else face.real for face in faces], 0.0
        faces = [grid.at_end(values, side, i) for side in (0, 1)]
        if grid.shape[i] < 5:
            return faces, np.inf
        # Extrapolation is to be trusted no further than the data change near the ends.
        steps = abs(np.diff(values.take([0, 1, 2, 3, -4, -3, -2, -1], axis=1 + i), axis=1 + i))
        slack = 2 * np.delete(steps, 3, axis=1 + i).max(axis=grid.axes, keepdims=True)
        if a in self._on_purpose:  # extrapolation would amplify the noise
            nearest = [values.take([end], axis=1 + i) for end in (0, -1)]
            return nearest, slack + self._scatter(values, i)
        return faces, np.inf if is_noise(grid, values) else slack

    def _scatter(self, values: NDArray, i: int) -> NDArray | float:
        """Return how far chance may take each member's values from their trend in direction i.

        Fourth differences remove the trend. Those of independent numbers are √70 times their deviation.
        """
        grid = self._grid
        if grid.cells[i] < _FEWEST_FOR_SCATTER:
            return np.inf
        same_stage = values.take(np.arange(0, grid.shape[i], len(grid.nodes)), axis=1 + i)
        differences = abs(np.diff(same_stage, 4, axis=1 + i))
        return _DEVIATIONS * differences.mean(axis=grid.axes, keepdims=True) / np.sqrt(70)

    def _jumps(self) -> Iterator[Notice]:
        """Yield a doubt for each direction in which a force differs on the two sides of a jump.

        A jump is a boundary condition only if the forces agree, as sin u does for a jump of 2π. A flux may
        change by a constant, as u does in uₓₓ.
        """
        structure = self._structure
        gauges = {a for potential in self._frame.shared.potentials for a in potential.components}
        for i, jumps in enumerate(self._boundary.jumps):
            if not jumps.any():
                continue
            jumping = [a for a in np.flatnonzero(jumps) if a not in gauges]
            for force, is_flux in self._local_forces:
                names = [structure.names[a] for a in jumping if force.has(structure.jet.z[a])]
                if names and self._changes_with_jumps(force, i, is_flux):
                    yield Notice(
                        DataWarning,
                        f"The equations change when {', '.join(names)} changes by its jump, so the two "
                        "ends of the box do not fit together. Jumps suit potentials, labels and "
                        "angles; otherwise use Dirichlet.",
                    )
                    break

    def _changes_with_jumps(self, force: sp.Expr, i: int, is_flux: bool) -> bool:
        """Tell whether the jumps in direction i change a force, whether or not x moves on by a period too."""
        grid = self._grid
        jumps = self._boundary.jumps[i]
        unshifted = self._shifted(0 * jumps, i, 0)
        here = grid.spread(unshifted(force), len(self._z))
        terms = sum(abs(unshifted(term)) for term in sp.Add.make_args(force))
        allowed = (PLAINLY * abs(here) + 1e-9 * terms).max(axis=grid.axes, keepdims=True)
        for distance in (0, grid.lengths[i]):
            change = self._shifted(jumps, i, distance)(force) - here
            if not (abs(change).take([0], axis=1 + i) > allowed).any():
                return False
            spread = np.ptp(change, axis=grid.axes)
            if is_flux and (spread <= 1e-9 * abs(change).max(axis=grid.axes)).all():
                return False
        return True

    def _shifted(self, jumps: NDArray, i: int, distance: float) -> Values:
        """Return an evaluator at z + jumps and xⁱ + distance, in which every derivative is 0."""
        jet = self._structure.jet
        known = {symbol: self._z[:, a] + jumps[a] for a, symbol in enumerate(jet.z)}
        known[jet.x[i]] = self._grid.mesh[i] + distance
        return Values(on_grid(self._scope, self._grid, known), lambda slope: 0.0)

    @cached_property
    def _local_forces(self) -> list[tuple[sp.Expr, bool]]:
        """The forces and the fluxes, each with whether only its derivative counts.

        Multipliers are left out, since they do not act on a jump, and so are tables, which end with the box.
        """
        structure = self._structure
        has_modes = [False, *(noise.modes is not None for noise in structure.noises)]
        terms = []
        for part, is_weighted in zip(structure.parts, has_modes, strict=True):
            terms += [(force, False) for force in part.force]
            terms += [(flux, not is_weighted) for _, column in part.fluxes for flux in column]
        local = []
        for term, is_flux in terms:
            left_out = dict.fromkeys(nodes(term), sp.S.Zero) | dict.fromkeys(tables_in(term), sp.S.One)
            local.append((term.xreplace(left_out), is_flux))
        return local

    def _auxiliaries(self) -> Iterator[Notice]:
        """Yield a doubt for each auxiliary field that was given a value other than its constraints'."""
        grid = self._grid
        blocks = self._frame.shared.reduction.blocks
        potentials = {block.unknowns[place] for block in blocks for place in block.potentials}
        for a in self._structure.auxiliary:
            if a not in self._data.components:
                continue
            given = self._first.given[:, a]
            computed = self._z[:, a]
            difference = given - computed
            if a in potentials:  # its constant is free
                difference = difference - grid.mean(difference)
            error = grid.mean(abs(difference))
            size = grid.mean(np.maximum(abs(given), abs(computed)))
            if (error > PLAINLY * size).any():
                size = np.maximum(size, NEGLIGIBLE * self._natural(a))
            if (error > PLAINLY * size).any():
                by = f", by {np.nanmax(error / size):.0%}" if self._detailed else ""
                yield Notice(
                    DataWarning,
                    f"The initial value given for {shown_name(self._structure, a)} contradicts the "
                    f"constraints{by}. It is an auxiliary field, so the run takes it from the "
                    "constraints and the other fields. Leave it out, or correct those.",
                )
