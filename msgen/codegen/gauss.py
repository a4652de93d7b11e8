"""What the templates need for a Runge–Kutta method in space, and the checks that come before a first step."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.linear import echelon
from msgen.codegen.plan import Plan
from msgen.codegen.printer import Printer
from msgen.codegen.profiles import Profiles
from msgen.codegen.sampling import COUNT, Samples, evaluate, matrices, nullity
from msgen.codegen.sweep import plan_sweep
from msgen.errors import InputError
from msgen.kernels.cells.ends import end_conditions
from msgen.schemes.cell import Cell
from msgen.schemes.equations import has_constant_K, rates
from msgen.schemes.gauge import floating_potentials, gauges
from msgen.schemes.stages import PER_DT, PER_DX, entry
from msgen.schemes.tableau import Tableau
from msgen.schemes.time import TimeStages
from msgen.symbolic.structure import Structure

# Values of 1/Δt and 1/Δx. A model in physical units is regular to working precision only at some of them.
_UNITS = [(7.3 * 1e6**i, 2.9 * 1e5**j) for j in (0, 1, -1, 2, -2, 3) for i in (0, 1, -1, 2, -2, 3)]


class GaussPlan(Plan):
    template = "cells.py.j2"

    def __init__(self, structure: Structure, space: Tableau, stages: TimeStages) -> None:
        if structure.jet.dimension != 1:
            raise InputError(
                f"{space!r} in space needs one space dimension, and this model has "
                f"{structure.jet.dimension}. Use space=Fourier()."
            )
        if not has_constant_K(structure):
            raise InputError(
                f"{space!r} in space needs constant K and K̃, and in this model they depend on the fields, "
                "on x or t, or on the modes of a noise. Use space=Fourier()."
            )
        self.structure, self.space, self.stages = structure, space, stages
        self.cell = cell = Cell(structure, space, stages)
        samples = Samples(structure)
        samples.values |= {PER_DT: np.full(COUNT, 7.3), PER_DX: np.full(COUNT, 2.9)}
        for i, value in enumerate(cell.hessian):
            values = samples.generic(value)
            # Small beside 1/Δt, as in a step that resolves the solution.
            for j, m in np.ndindex(stages.count, space.stages):
                samples.values[entry("hessian", j, m, i)] = values / (1 + np.abs(values).max())
        self.samples = samples
        self.sweep = plan_sweep(cell, samples.values)
        self.gauges = self._pins()

    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        cell, z = self.cell, sp.Matrix(self.structure.jet.z)
        force, hessian = ([profiles.extract(e) for e in group] for group in (cell.force, cell.hessian))
        constants = {
            "nodes": self.space.c.tolist(),
            "edge": cell.edge,
            "width": cell.width,
            "component_of": cell.components,
            "watched": cell.watched(),
            "gauges": self.gauges,
            "sweep": self.sweep,
            "linear_update": not (self.stages.drift[-1].any() or self.stages.noise[-1].any()),
        }
        functions = {
            "forces": printer.body(common=True, force=force, hessian=hessian),
            "end_values": printer.body(values=[list(matrix * z) for matrix in cell.at_ends]),
            "stage_values": printer.body(stage=cell.stage(), slope=cell.slope()),
            "changes": printer.body(change=cell.change()),
            "cell_equations": printer.body(residual=cell.residual, jacobian=cell.jacobian),
            "next_state": printer.body(state=cell.next_state()),
        }
        return {"constants": constants, "functions": functions, **functions}

    def doubles_per_lane(self, shape: Sequence[int]) -> int:
        cell = self.cell
        return shape[0] // self.space.stages * cell.width * (cell.width + 2 * cell.edge + 8)

    def suits(self, parameters: dict[sp.Symbol, float]) -> bool:
        """Whether K keeps its rank, and the same columns span it, at these values of the parameters."""
        values = self.samples.values | {symbol: np.full(COUNT, value) for symbol, value in parameters.items()}
        slopes = [entry("slope", j, 0, b) for j, b in np.ndindex(self.stages.count, len(self.cell.nodal))]
        rows = [dict(enumerate(residual.diff(slope) for slope in slopes)) for residual in self.cell.residual]
        finite = all(np.isfinite(evaluate(e, values)).all() for matrix in self.cell.at_ends for e in matrix)
        return finite and nullity(matrices(rows, len(slopes), values)[0][1]) == 0

    def check(self, shape: Sequence[int], parameters: dict[sp.Symbol, float], dirichlet: Any) -> None:
        """Refuse boundary conditions that do not fit K, and a step whose equations are singular."""
        cells = shape[0] // self.space.stages
        if dirichlet is not None:
            self._check_conditions(parameters, dirichlet)
        elif floating := [a for a in floating_potentials(self.structure) if a in self.cell.nodal]:
            raise InputError(
                f"On a periodic grid the equations of a step of {self.space!r} are singular: nothing fixes "
                f"the mean of {self.structure.names[floating[0]]}. No number of cells helps. Use "
                "space=Fourier(), which sets that mean to zero, or Dirichlet conditions."
            )
        # Whether the step is singular depends on the number of cells through its parity alone.
        if not self._deficiency(min(cells, 2 + cells % 2), self.gauges, dirichlet):
            return
        if not self._deficiency(2 + (cells + 1) % 2, self.gauges, dirichlet):
            remedy = f"Use {cells + 1} cells."
        elif dirichlet is not None:
            remedy = "No number of cells helps: these Dirichlet conditions leave a field free. Choose others."
        else:
            odd = "an odd number of stages in space on an odd number of cells, or "
            remedy = f"No number of cells helps. Use {'' if self.space.stages % 2 else odd}space=Fourier()."
        raise InputError(f"On {cells} cells the equations of a step of {self.space!r} are singular. {remedy}")

    def _pins(self) -> list[tuple[int, int]]:
        """For each gauge and time stage: a periodicity that the others imply, and a value to pin."""
        cell, found = self.cell, gauges(self.structure)
        if not found or not cell.nodal:
            return []
        quiet = cell.at_ends[0].xreplace(dict.fromkeys(rates(self.structure), 0))
        order = np.argsort(
            [a not in [g.component for g in found] for a in cell.nodal], kind="stable"
        ).tolist()
        moved = sp.Matrix.hstack(*(quiet * gauge.vector for gauge in found)).T
        pinned = [order[pivot] for pivot in echelon(moved[:, order])[1]]
        count, pins = len(cell.nodal), list[tuple[int, int]]()
        for column in pinned:
            trials = [
                [(j * count + row, j * count + column) for j in range(self.stages.count)]
                for row in sorted(range(count), key=lambda row: row != column)
            ]
            pins += min(trials, key=lambda trial: self._deficiency(3, pins + trial))
        return pins

    def _check_conditions(self, parameters: dict[sp.Symbol, float], dirichlet: Any) -> None:
        cell, names = self.cell, self.structure.names
        mixing = cell.at_ends[0].xreplace(parameters)
        usable = [a for b, a in enumerate(cell.nodal) if sum(not e.is_zero for e in mixing[b, :]) == 1]
        choices = ", ".join(names[a] for a in usable) or "none"
        for a in (a for a, _, _ in dirichlet if a not in usable):
            raise InputError(
                f"{names[a]} cannot take a Dirichlet value: the equations do not differentiate it in x, "
                f"or only in a combination with other fields. The fields that can: {choices}."
            )
        if len(dirichlet) != len(cell.nodal):
            raise InputError(
                f"This model takes {len(cell.nodal)} boundary conditions, counting both ends, and Dirichlet "
                f"gives {len(dirichlet)}. Choose among {choices}; None in a pair (left, right) frees an end."
            )

    def _deficiency(self, cells: int, pins: list[tuple[int, int]], dirichlet: Any = None) -> int:
        """The nullity of a whole step on a few cells, in whichever units of time and space suit the model."""
        least = cells * self.cell.width
        conditions = end_conditions(self.cell.nodal, self.stages.count, pins, dirichlet)
        for per_dt, per_dx in _UNITS:
            block = np.tensordot([1, per_dt, per_dx], self._pencil, 1)
            least = min(least, nullity(_whole_step(block, cells, conditions)))
            if not least:
                break
        return least

    @cached_property
    def _pencil(self) -> NDArray:
        """A cell's Jacobian with moderate noise: its terms in 1, in 1/Δt and in 1/Δx."""
        cell, values = self.cell, self.samples.values
        strength = sum((np.abs(values[rate]) for rate in rates(self.structure)), np.zeros(COUNT))
        parts = [
            lambda value: value.xreplace({PER_DT: 0, PER_DX: 0}),
            lambda value: value.diff(PER_DT),
            lambda value: value.diff(PER_DX),
        ]
        rows = [{j: part(value) for j, value in row.items()} for part in parts for row in cell.jacobian]
        matrix, size = (
            a[np.abs(strength - 1).argmin()] for a in matrices(rows, cell.width + cell.edge, values)
        )
        return np.where(np.abs(matrix) > 1e-12 * size, matrix, 0).reshape(3, cell.width, -1)


def _whole_step(block: NDArray, cells: int, conditions: NDArray) -> NDArray:
    width, edge = len(block), len(conditions)
    matrix = np.zeros((cells * width + edge,) * 2)
    for n in range(cells):
        matrix[n * width : (n + 1) * width, n * width : (n + 1) * width + edge] = block
    matrix[cells * width :, :edge] = conditions[:, :edge]
    matrix[cells * width :, cells * width :] += conditions[:, edge:]
    return matrix
