"""Reasons to distrust a problem before its first step."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in
from msgen.algebra.evaluate import Values
from msgen.runtime.inputs.boundary import Boundary
from msgen.runtime.inputs.sample import on_grid
from msgen.runtime.inputs.scope import Scope, names_in
from msgen.runtime.observing.auxiliary import PLAINLY, Frame
from msgen.runtime.problem import Problem
from msgen.schemes.grid import Grid
from msgen.symbolic.structure import Field, Structure

_MISMATCH = 0.01  # of a field's range


def parameter_doubts(scope: Scope, problem: Problem, densities: Iterable[sp.Expr]) -> Iterator[str]:
    """Where the problem changes a parameter on which nothing depends."""
    structure = scope.structure
    if not (changed := [p for p in structure.parameters if scope.values[p.symbol] != complex(p.default)]):
        return
    terms = [structure.L0, *densities, *(term for part in structure.parts for term in (part.H, *part.L))]
    terms += [mode for noise in structure.noises for mode in noise.modes or ()]
    symbols, names = sp.Tuple(*terms).free_symbols, names_in(problem)
    for parameter in changed:
        if parameter.symbol not in symbols and not {parameter.name, parameter.user.name} & names:
            yield (
                f"Setting {parameter.name} changes nothing: neither the action nor the problem's data hold "
                "that symbol. Check that they were not written with its number."
            )


def boundary_doubts(
    scope: Scope, grid: Grid, boundary: Boundary, z: NDArray, formulas: Mapping[Field, sp.Expr]
) -> Iterator[str]:
    """Where the initial values plainly contradict the boundary. `formulas` has those given as expressions."""
    structure = scope.structure
    for field, part, a in ((f, part, a) for f in structure.fields for part, a in enumerate(f.components)):
        if grid.periodic and a in structure.auxiliary:  # it would repeat the fault of another field
            continue
        tolerance = _MISMATCH * max(np.ptp(z[b]) for b in field.components) + 1e-9 * abs(z).max()
        for i, coordinate in enumerate(structure.coords):
            ends, slack = _ends(scope, grid, z[a], formulas.get(field), part, i)
            name, jump, changes = structure.names[a], boundary.jumps[i, a], np.ravel(ends[1] - ends[0])
            change = changes[abs(changes - jump).argmax()]
            if grid.periodic and abs(change - jump) > tolerance + slack:
                yield (
                    f"The initial data contradict the periodic boundary: {name} changes by {change:.6g} "
                    f"across the box in {coordinate}, and its jump is {jump:.6g}. Widen the box, make the "
                    "data periodic, or, for a potential, give Periodic(jump=...)."
                )
            for side, value in boundary.ends(a, 0.0).items():
                if abs((start := ends[side].item()) - value) > tolerance + slack:
                    yield (
                        f"The initial data contradict the Dirichlet boundary: {name} is {start:.6g} at "
                        f"{coordinate} = {grid.domain[0][side]:g}, where the boundary sets {value:.6g}. "
                        "Make them agree, or expect oscillations from that end."
                    )


def _ends(
    scope: Scope, grid: Grid, values: NDArray, formula: sp.Expr | None, part: int, direction: int
) -> tuple[list[NDArray], float]:
    """A component on the two faces of the box, and how far that can be out."""
    if formula is not None:
        x, ends = scope.structure.jet.x[direction], np.array(grid.domain[direction])
        faces = [np.asarray(on_grid(scope, grid, {x: end})(formula)) for end in ends]
        if all(np.isfinite(face).all() for face in faces):
            return [face.imag if part else face.real for face in faces], 0.0
    steps = abs(np.diff(np.moveaxis(values, direction, -1)))
    # Extrapolation is to be trusted no further than the data change near the ends.
    slack = 2 * steps[..., [0, 1, 2, -3, -2, -1]].max() if steps.shape[-1] > 3 else np.inf
    return [grid.at_end(values, side, direction) for side in (0, 1)], slack


def jump_doubts(scope: Scope, grid: Grid, boundary: Boundary, z: NDArray) -> Iterator[str]:
    """A jump is a boundary condition only if the forces on its two sides agree, as sin u does for 2π."""
    structure, jet = scope.structure, scope.structure.jet

    def shifted(jumps: NDArray, direction: int, distance: float) -> Values:
        state = {symbol: z[a] + jumps[a] for a, symbol in enumerate(jet.z)}
        return on_grid(scope, grid, {**state, jet.t: 0.0, jet.x[direction]: grid.mesh[direction] + distance})

    for i, jumps in enumerate(boundary.jumps):
        left, rights = shifted(0 * jumps, i, 0), [shifted(jumps, i, 0), shifted(jumps, i, grid.lengths[i])]
        for force in (force for part in structure.parts for force in part.force):
            if not (names := [structure.names[a] for a in np.flatnonzero(jumps) if force.has(jet.z[a])]):
                continue
            here = np.broadcast_to(left(force), grid.shape)
            allowed = PLAINLY * abs(here).max() + 1e-9 * (1 + abs(z).max())
            if all(abs(right(force) - here).take(0, axis=i).max() > allowed for right in rights):
                yield (
                    f"The equations change when {', '.join(names)} changes by its jump, so the two ends of "
                    "the box do not fit together. Jumps suit potentials, labels and angles; otherwise use "
                    "Dirichlet."
                )
                break


def constraint_doubts(
    structure: Structure, frame: Frame, given: Mapping[int, NDArray], computed: NDArray
) -> Iterator[str]:
    """`given` has the user's components, and `computed` all of them as the constraints make them."""
    grid, reduction = frame.shared.grid, frame.shared.reduction
    potentials = {block.unknowns[place] for block in reduction.blocks for place in block.potentials}
    for a in (a for a in structure.auxiliary if a in given):
        difference = given[a] - computed[a]
        if a in potentials:
            difference = difference - grid.mean(difference)
        size = grid.mean(np.maximum(abs(given[a]), abs(computed[a]))) + 1e-9 * abs(frame.shared.guess).max()
        if (misfit := (grid.mean(abs(difference)) / size).item()) > PLAINLY:
            yield (
                f"The initial value given for {structure.names[a]} contradicts the constraints, by "
                f"{misfit:.0%}. It is an auxiliary field, so the run takes it from the constraints and the "
                "other fields. Leave it out, or correct those."
            )
    for restriction in reduction.restrictions:
        if (misfit := frame.misfit(restriction)) > PLAINLY:
            names = ", ".join(structure.names[a] for a in sorted(fields_in(restriction)))
            yield (
                f"The initial data of {names} break a constraint of the model, by {misfit:.0%}, and the "
                "solution will be wrong by as much. Make them satisfy model.constraints, with the jump of "
                "any potential."
            )
            return
