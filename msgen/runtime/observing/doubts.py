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
from msgen.runtime.inputs.functions import is_function, match_arguments
from msgen.runtime.inputs.sample import on_grid
from msgen.runtime.inputs.scope import Scope, atoms_of, names_in
from msgen.runtime.inputs.state import FirstState
from msgen.runtime.observing.resolution import is_noise
from msgen.runtime.observing.restrictions import PLAINLY
from msgen.runtime.observing.scales import Scales
from msgen.runtime.problem import Problem, leaves
from msgen.symbolic.structure import Field

_MISMATCH = 0.01  # of a field's range
_DEVIATIONS = 40  # a generous multiple, since the deviation may be judged from few points
_FEWEST_FOR_SCATTER = 12  # cells; fewer cannot tell a trend from chance


def parameter_doubts(scope: Scope, problem: Problem, densities: Iterable[sp.Expr]) -> Iterator[str]:
    """Where the problem changes a parameter on which nothing depends."""
    structure, values = scope.structure, scope.values | scope.swept
    if not (changed := [p for p in structure.parameters if np.any(values[p.symbol] != complex(p.default))]):
        return
    symbols, names = atoms_of(structure).symbols | sp.Tuple(*densities).free_symbols, names_in(problem)
    for parameter in changed:
        if parameter.symbol not in symbols and not {parameter.name, parameter.user.name} & names:
            yield Notice(
                DataWarning,
                f"Setting {parameter.name} changes nothing: neither the action nor the problem's data "
                "hold that symbol. Check that they were not written with its number.",
            )


def function_doubts(scope: Scope, problem: Problem) -> Iterator[str]:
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


class Doubts:
    """About the initial data.

    Unless they are `detailed`, the messages hold no figures, and so are the same for every batch.
    """

    def __init__(self, scope: Scope, first: FirstState, detailed: bool, on_purpose: Set[int]) -> None:
        """`on_purpose` has the components that noise or a random start makes rough."""
        frame = first.frame
        self._on_purpose = on_purpose
        self._scope, self._data, self._first, self._frame, self._z = scope, first.data, first, frame, first.z
        self._structure, self._grid, self._boundary = scope.structure, frame.grid, frame.shared.boundary
        self._detailed, self._scales = detailed, Scales(frame)

    def __iter__(self) -> Iterator[str]:
        for field in (field for field in self._structure.fields if not field.hidden):
            for part, a in enumerate(field.components):
                for i, wall in enumerate(self._grid.walls):
                    yield from (self._at_walls if wall else self._across_the_box)(field, part, a, i)
        yield from self._jumps()
        yield from self._auxiliaries()

    def _natural(self, a: int) -> NDArray:
        return self._scales.of(self._frame.shared.reduction.z[a]).reshape(-1, *[1] * len(self._grid.shape))

    def _exceeds(self, field: Field, a: int, mismatch: NDArray, extent: float = 0.0) -> bool:
        """Whether it is more than a small part of the field's range, or of a wider `extent`."""
        ranges = np.ptp(self._z[:, field.components], axis=self._grid.axes, keepdims=True).max(axis=1)
        beyond = mismatch > _MISMATCH * np.maximum(ranges, extent)
        return bool(beyond.any() and (beyond & (mismatch > 1e-3 * self._natural(a))).any())

    def _across_the_box(self, field: Field, part: int, a: int, i: int) -> Iterator[str]:
        if a in self._structure.auxiliary:  # it would repeat the fault of another field
            return
        name, x, jump = self._structure.names[a], self._structure.coords[i], self._boundary.jumps[i, a]
        given, moving = jump, self._frame.shared.moving
        if (a, i) in moving:
            jump = self._first.given[:, self._structure.jet.size + list(moving).index((a, i))]
        (left, right), slack = self._faces(field, part, a, i)
        change, jump = np.broadcast_arrays(right - left, jump)
        if self._exceeds(field, a, abs(change - jump) - slack):
            worst = abs(change - jump).argmax()
            how = f"across the box in {x} by other than its jump"
            if self._detailed:
                change, jump = change.flat[worst], jump.flat[worst]
                how = f"by {change:.6g} across the box in {x}, and its jump is {jump:.6g}"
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

    def _at_walls(self, field: Field, part: int, a: int, i: int) -> Iterator[str]:
        span, parity, z = self._frame.shared.span, self._boundary.parity(a), self._structure.jet.z[a]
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
                    f"The initial data contradict the Dirichlet boundary: {self._structure.names[a]} "
                    f"{f'is {start:.6g}' if self._detailed else 'differs'} at "
                    f"{self._structure.coords[i]} = {self._grid.domain[i][side]:g}, where the boundary "
                    f"sets {value:.6g}. Make them agree, or expect oscillations from that end.",
                )

    def _faces(self, field: Field, part: int, a: int, i: int) -> tuple[list[NDArray], NDArray | float]:
        """A component on the two faces of the box, and how far that can be out."""
        grid, values = self._grid, self._z[:, a]
        if (formula := self._data.formulas.get((field, 0))) is not None and not nodes(formula):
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

    def _jumps(self) -> Iterator[str]:
        """A jump is a boundary condition only if the forces on its two sides agree, as sin u does for 2π."""
        structure, jet, grid = self._structure, self._structure.jet, self._grid
        gauges = {a for potential in self._frame.shared.potentials for a in potential.components}

        def shifted(jumps: NDArray, i: int, distance: float) -> Values:
            state = {symbol: self._z[:, a] + jumps[a] for a, symbol in enumerate(jet.z)}
            return Values(
                on_grid(self._scope, grid, {**state, jet.x[i]: grid.mesh[i] + distance}), lambda slope: 0.0
            )

        for i, jumps in enumerate(self._boundary.jumps):
            for force in self._local_forces if jumps.any() else ():
                if not (
                    names := [
                        structure.names[a]
                        for a in np.flatnonzero(jumps)
                        if force.has(jet.z[a]) and a not in gauges
                    ]
                ):
                    continue
                left, rights = (
                    shifted(0 * jumps, i, 0),
                    [shifted(jumps, i, 0), shifted(jumps, i, grid.lengths[i])],
                )
                here = grid.spread(left(force), len(self._z))
                terms = sum(abs(left(term)) for term in sp.Add.make_args(force))
                allowed = (PLAINLY * abs(here) + 1e-9 * terms).max(axis=grid.axes, keepdims=True)
                if all((abs(right(force) - here).take([0], axis=1 + i) > allowed).any() for right in rights):
                    yield Notice(
                        DataWarning,
                        f"The equations change when {', '.join(names)} changes by its jump, so the two "
                        "ends of the box do not fit together. Jumps suit potentials, labels and "
                        "angles; otherwise use Dirichlet.",
                    )
                    break

    @cached_property
    def _local_forces(self) -> list[sp.Expr]:
        """Multipliers do not act on a jump, and tables have no values beyond the box."""
        forces = (force for part in self._structure.parts for force in part.terms)
        return [
            f.xreplace(dict.fromkeys(nodes(f), sp.S.Zero) | dict.fromkeys(tables_in(f), sp.S.One))
            for f in forces
        ]

    def _auxiliaries(self) -> Iterator[str]:
        grid, blocks = self._grid, self._frame.shared.reduction.blocks
        potentials = {block.unknowns[place] for block in blocks for place in block.potentials}
        for a in (a for a in self._structure.auxiliary if a in self._data.components):
            given, computed = self._first.given[:, a], self._z[:, a]
            error = grid.mean(abs(given - computed - (a in potentials) * grid.mean(given - computed)))
            size = grid.mean(np.maximum(abs(given), abs(computed)))
            if (error > PLAINLY * size).any():
                size = np.maximum(size, 0.05 * self._natural(a))
            if (error > PLAINLY * size).any():
                by = f", by {np.nanmax(error / size):.0%}" * self._detailed
                yield Notice(
                    DataWarning,
                    f"The initial value given for {self._structure.names[a]} contradicts the "
                    f"constraints{by}. It is an auxiliary field, so the run takes it from the "
                    "constraints and the other fields. Leave it out, or correct those.",
                )
