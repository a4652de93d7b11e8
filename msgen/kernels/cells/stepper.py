"""The step on a row of cells, and its Python side."""

import itertools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.cells.ends import end_conditions
from msgen.kernels.cells.equations import CellEquations, CellMathematics, CellWork
from msgen.kernels.cells.orthogonal import orthogonal_sweep
from msgen.kernels.cells.riccati import riccati_sweep
from msgen.kernels.convergence import ALIVE, any_busy, start_judging
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Mask
from msgen.kernels.method import FINISH
from msgen.kernels.stepper import BaseStepper, Conditions, require
from msgen.kernels.system import At
from msgen.kernels.tracing import compiled, while_


class CellMethod(CellEquations):
    def solve_step(self, work: CellWork, rank: Index, k: Index) -> None:
        self.start_clock(work, k)
        self.tabulate(work, rank, k)
        for _ in while_(lambda: any_busy(work)):
            if self.mathematics.sweep:
                riccati_sweep(self, work, k)
            else:
                orthogonal_sweep(self, work, k, patience=30)

    @compiled
    def correct_once(self, work: CellWork, k: Index) -> Mask:
        orthogonal_sweep(self, work, k, patience=1e4)
        return any_busy(work)


class CellStepper(BaseStepper):
    mathematics: CellMathematics
    method_class, work_class, remembered = CellMethod, CellWork, ("state", "unknown")

    def points(self) -> list[NDArray]:
        """x₀ + (n + cₘ) Δx."""
        (low, high), nodes = self.domain[0], self.mathematics.nodes
        require(self.shape[0] % len(nodes) == 0, "initial", "shape")
        self.cells = self.shape[0] // len(nodes)
        return [low + (np.arange(self.cells)[:, None] + nodes).ravel() * (high - low) / self.cells]

    def _allocate(self, dirichlet: Conditions | None) -> None:
        work, width, edge = self.work, self.mathematics.width, self.mathematics.edge
        self.at = At(parameters=self.parameters, rate=[0.0] * len(self.system.correlated))
        work.spacing = np.ptp(self.domain, axis=1) / self.cells
        work.state = self._write_state(np.array(self.system.carried(self.initial, self.at))[None])
        work.unknown = aligned(self.cells + 1, width, LANES)
        work.unknown[...] = self._guess(self.initial[..., None])
        work.jumps, work.end_data = self.jumps[0] * (dirichlet is None), np.zeros((0, edge))
        times, pins = self.system.time_nodes, self.mathematics.gauges
        nodal = self.mathematics.component_of[: edge // len(times)]
        if dirichlet is None:
            self.end_data = {row: lambda steps, value=work.unknown[0, j, 0]: value for row, j in pins}
        else:
            fits = len(dirichlet) == len(nodal) and all(a in nodal for a, *_ in dirichlet)
            require(fits, "dirichlet", "entries")
            self.end_data = dict(enumerate(self._at_stage(f, node) for node in times for *_, f in dirichlet))
        work.ends = end_conditions(nodal, len(times), pins, dirichlet)
        columns = width + 2 * edge + 1
        work.block, work.front = aligned(width + edge + 1, columns, LANES), aligned(columns, LANES)
        work.factors = aligned(self.cells * width * columns, LANES)

    def _at_stage(self, function: Callable[[NDArray], Any], node: float) -> Callable[[NDArray], Any]:
        """Boundary data by step, from the polynomial through their values at the step's Lobatto points.

        It errs as the stages inside the domain do. Exact values would not, and would excite a ripple.
        """
        inner = np.polynomial.Legendre.basis(len(self.system.time_nodes), [0, 1]).deriv().roots()
        points = [0.0, *inner, 1.0]
        weights = {p: math.prod((node - q) / (p - q) for q in points if q != p) for p in points}
        return lambda steps: sum(weight * function((steps + p) * self.dt) for p, weight in weights.items())

    def _load(self, increments: NDArray, areas: Any = None) -> None:
        super()._load(increments, areas)
        steps = self.step + np.arange(increments.shape[1])
        self.work.end_data = np.zeros((len(steps), self.mathematics.edge))
        for row, function in self.end_data.items():
            self.work.end_data[:, row] = function(steps)

    def _guess(self, z: NDArray) -> NDArray:
        """Unknowns near a state (components, points, lanes). They need only start Newton's method."""
        cell, means = self.mathematics, z.reshape(len(z), self.cells, -1, z.shape[-1]).mean(axis=2)
        padded = np.concatenate([means[:, :1], means, means[:, -1:]], axis=1)
        ends = itertools.chain(*cell.end_values((padded[:, 1:] + padded[:, :-1]) / 2, self.at))
        nodal, inside = cell.component_of[: cell.edge], cell.component_of[cell.edge : cell.width]
        return np.stack([*ends, *(padded[a, 1:] * (a not in nodal) for a in inside)], axis=1)

    def _write_state(self, mu: NDArray) -> NDArray:
        state = aligned(self.cells, mu[0].size // self.cells, LANES)
        state[...] = mu[np.minimum(self.member_of_lane, len(mu) - 1)].T.reshape(state.shape)
        return state

    def _read_state(self, state: NDArray) -> NDArray:
        return state.reshape(-1, len(self.system.evolving), LANES).T[: self.members]

    def _views(self) -> dict[str, NDArray]:
        return {"state": self._read_state(self.work.state), "guess": self.work.unknown.T[: self.members]}

    def _guess_from_state(self, lanes: Any = slice(None)) -> None:
        z = np.repeat(self.initial[..., None], LANES, axis=2)
        z[self.system.evolving] = self.work.state.reshape(self.shape[0], -1, LANES).transpose(1, 0, 2)
        with np.errstate(all="ignore"):
            self.work.unknown[..., lanes] = self._guess(z)[..., lanes]

    def _rescue(self, k: int, stuck: NDArray) -> None:
        """Newton's method again, from the state itself, with the orthogonal sweep and more patience."""
        self._guess_from_state(stuck)
        start_judging(self.work, stuck)
        while self.method.correct_once(self.work, k):
            pass

    def _stages(self) -> Any:
        """The first member's values at the ends and their slopes, as (nodal value, time stage, place)."""
        cell, work, unknown = self.mathematics, self.work, self.work.unknown[..., 0]
        at = At(parameters=self.parameters, rate=work.clock[1:, 0], per_dx=1 / work.spacing[0])
        slopes = np.array(cell.stage_values([*unknown[:-1].T, *unknown[1:, : cell.edge].T], at)[1])
        slopes = slopes.reshape(len(slopes), len(cell.nodes), -1, self.cells).transpose(2, 0, 3, 1)
        return SimpleNamespace(
            ends=self._ends(unknown), slopes=slopes.reshape(*slopes.shape[:2], *self.shape)
        )

    def _ends(self, unknown: NDArray) -> NDArray:
        return (
            unknown[:, : self.mathematics.edge]
            .reshape(len(unknown), len(self.system.time_nodes), -1)
            .T.copy()
        )

    def _tangent(self, tangent: NDArray) -> tuple[NDArray, Any]:
        """The residual is affine in μ₀, so one Newton correction from a solution is its derivative."""
        work, direction = self.work, self._write_state(tangent)
        moved = work.replace(
            state=work.state + direction, unknown=work.unknown.copy(), progress=work.progress.copy()
        )
        start_judging(moved, work.progress[ALIVE])
        self.method.correct_once(moved, 0)
        stages = moved.unknown - work.unknown
        # The update is linear too, unless it evaluates forces.
        size, sides = 1.0 if self.mathematics.linear_update else 1e-5, []
        for h in (size, -size):
            sides.append(work.replace(state=work.state + h * direction, unknown=work.unknown + h * stages))
            self.method.run_steps(sides[-1], 0, 0, 1, FINISH)
        image = self._read_state((sides[0].state - sides[1].state) / (2 * size))[0]
        return image, self._ends(stages[..., 0])
