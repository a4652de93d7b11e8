"""The step on a row of cells, and its Python side."""

import itertools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.cells.ends import (
    cell_points,
    end_coefficients,
    extrapolation_weights,
    periodic_conditions,
    stage_conditions,
    target_components,
    target_terms,
    update_of_ends,
)
from msgen.kernels.cells.equations import CellEquations, CellMathematics, CellWork
from msgen.kernels.cells.orthogonal import orthogonal_sweep
from msgen.kernels.cells.riccati import riccati_sweep
from msgen.kernels.convergence import ALIVE, STATUS, any_busy, start_judging
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Mask
from msgen.kernels.method import FINISH
from msgen.kernels.stepper import BaseStepper, Conditions, require
from msgen.kernels.system import POINTS, At
from msgen.kernels.tracing import compiled, loop, while_
from msgen.kernels.units import natural_units

_PROBES = np.array([0.03, 0.31, 0.59, 0.97])  # the fractions of a step at which the ends are looked at


def _weighted_sum(weights: NDArray, functions: list[Callable[[NDArray], Any]]) -> Callable[[NDArray], Any]:
    return lambda steps: sum(weight * f(steps) for weight, f in zip(weights, functions, strict=True))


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

    @compiled
    def weigh_points(self, work: Any) -> None:
        """Turn work.z[component, point] into the nodal values, where those depend on x."""
        at = self.this_step(work)
        system = self.system
        for point in loop(0, work.counters[POINTS]):
            at.x = [work.x[0, point]]
            at.table = [work.tables[i, point] for i in range(len(system.tables))]
            at.profile = system.profiles(at)
            values = self.mathematics.nodal_values(
                [work.z[a, point] for a in range(len(system.components))], at
            )
            for a, value in zip(self.mathematics.nodal, values, strict=True):
                work.z[a, point] = value


class CellStepper(BaseStepper):
    mathematics: CellMathematics
    method_class = CellMethod
    work_class = CellWork
    remembered = ("state", "unknown", "moving", "end_state")

    def points(self) -> list[NDArray]:
        self.cells, left_over = divmod(self.shape[0], len(self.mathematics.nodes))
        require(not left_over, "initial", "shape")
        low, high = self.domain[0]
        return [cell_points(low, high, self.cells, self.mathematics.nodes)]

    def advance(self, increments: ArrayLike, areas: ArrayLike | None = None) -> None:
        """As BaseStepper.advance, with one call for each stretch in which the ends drive or rest."""
        increments = np.asarray(increments, dtype=float)
        require(increments.ndim == 3, "increments", "shape")
        require(areas is None or np.shape(areas) == increments.shape, "areas", "value")
        driven = self._driven_steps(increments.shape[1])
        switches = np.flatnonzero(driven[1:] != driven[:-1]) + 1
        for first, last in itertools.pairwise([0, *switches, len(driven)]):
            own_areas = None if areas is None else np.asarray(areas)[:, first:last]
            super().advance(increments[:, first:last], own_areas)

    def moving_jumps(self) -> NDArray:
        count = len(self.mathematics.moving) if self.work.periodic[0] else 0
        jumps = self.work.moving.T[: self.members, :count]
        return np.where(self.failed_at[:, None] < 0, jumps, np.nan)[..., None].repeat(self.shape[0], axis=2)

    def _allocate(self, dirichlet: Conditions | None) -> None:
        require(self.walls is None, "walls", "value")
        work = self.work
        cell = self.mathematics
        z = self._on_lanes(self.starts)
        self.at = At(
            parameters=work.parameters,
            table=self._on_lanes(np.transpose(self.constants.table)),
            rate=np.zeros(len(self.system.correlated)),
            t=np.float64(self.t_start),
            per_dt=np.float64(1 / abs(self.dt)),
        )
        work.spacing = np.ptp(self.domain, axis=1) / self.cells
        work.state = self._state_of(np.array(self.system.carried(z, self.at)))
        self._end_values = [function for *_, function in dirichlet or ()]
        self._has_end_rates = any(n for target, *_ in dirichlet or () for _, _, n in target_terms(target))
        self._set_factor(driven=bool(self._driven_steps(1)[0]))
        columns = cell.width + 2 * cell.edge + 1
        work.block = aligned(cell.width + cell.edge + 1, columns, LANES)
        work.front = aligned(columns, LANES)
        work.factors = aligned(self.cells * cell.width * columns, LANES)
        work.unknown = aligned(self.cells + 1, cell.width, LANES)
        work.unknown[...] = self._guess(z)
        self._set_jumps(z, periodic=dirichlet is None)
        work.end_state = aligned(len(cell.nodal), LANES)
        work.end_update = np.zeros((0, 2 * cell.edge))
        work.end_data = np.zeros((0, cell.edge, LANES))
        if dirichlet is None:
            self._close_periodically()
        else:
            self._set_ends(dirichlet, z)

    def _driven_steps(self, count: int) -> NDArray:
        """Return for each of the coming steps whether a value at an end is other than 0 within it.

        Such a drive is a source, and breaks the symmetries of the equations. Each step is judged by itself,
        so that nothing depends on where a run begins. It is probed only inside, since round-off in t would
        decide at an end of the step at which a drive is switched on. An end with an equation of its own
        counts as a drive throughout.
        """
        driven = np.full(count, self._has_end_rates)
        if count and (self.mathematics.damping or self.mathematics.commuting):
            times = self.t_start + (self.step + np.arange(count)[:, None] + _PROBES) * self.dt
            for function in self._end_values:
                values = np.broadcast_to(function(times.ravel()), times.size)
                driven |= values.reshape(times.shape).any(axis=1)
        return driven

    def _set_factor(self, driven: bool) -> None:
        """Set the integrating factor for steps in which the ends do or do not drive the fields."""
        damping = self.mathematics.damping
        if damping:
            factor = damping.factor(self.constants, self.dt, self.forgoes_factor, driven)
            self.work.factor = self._on_lanes(np.vstack(factor).T)
        else:
            self.work.factor = aligned(0, LANES)
        self.work.units = self._units()
        self._driven = driven

    def _units(self) -> NDArray:
        """Return the unit of each unknown. The integrating factor makes the later stages smaller."""
        cell = self.mathematics
        count = len(self.system.components)
        rows = []
        at = At(**vars(self.at), per_length=1 / self.work.spacing, extent=np.abs(self.domain).max(axis=1))
        for at.parameters, at.table in zip(self.values, np.transpose(self.constants.table), strict=True):
            with np.errstate(all="ignore"):
                sizes, weights = cell.tie_sizes(at)
            rows.append(natural_units(count, cell.ties, sizes) * weights)
        stage, component = np.transpose(cell.unknowns)
        units = self._on_lanes(np.array(rows))[component]
        return units / self.work.factor[3 + stage] if cell.damping else units

    def _set_jumps(self, z: NDArray, periodic: bool) -> None:
        """Unless it is given, a potential's jump is the integral of its slope."""
        cell = self.mathematics
        work = self.work
        work.periodic = np.array([float(periodic)])
        work.jumps = self.jumps[0] * periodic
        work.moving = self._on_lanes(work.jumps[None, cell.moving])
        if self.initial_jumps is not None and self.initial_jumps.size:
            require(self.initial_jumps.shape[-2:] == (len(cell.moving), *self.shape), "moving_jumps", "shape")
            work.moving = self._on_lanes(self.initial_jumps[..., 0].reshape(-1, len(cell.moving)))
        else:
            weights = np.tile(cell.quadrature, self.cells)[:, None] * work.spacing
            for e, slope in cell.potential_slopes(z, self.at).items():
                work.moving[e] = (weights * slope).sum(axis=0)
        work.jumps[cell.tied] = 0

    def _close_periodically(self) -> None:
        """Join the two ends. A gauge keeps its first value, and a jump that moves has its own equation."""
        cell = self.mathematics
        pinned = {row: self.work.unknown[0, j].copy() for row, j in cell.gauges}
        self.end_data: dict[int, Callable[[NDArray], Any]] = {
            row: lambda steps, value=value: value  # type: ignore[misc]
            for row, value in pinned.items()
        }
        self.work.ends = periodic_conditions(cell.edge, cell.gauges)
        tied = [j for j, (_, a) in enumerate(cell.unknowns[: cell.edge]) if a in cell.tied]
        self.work.ends[[j for j in tied if j not in pinned]] = 0

    def _set_ends(self, dirichlet: Conditions, z: NDArray) -> None:
        """Set up the equations of ends.py, with the functions that give their right sides by step."""
        cell = self.mathematics
        count = len(cell.nodal)
        named = {a for target, *_ in dirichlet for a in target_components(target)}
        require(len(dirichlet) == count and named <= set(cell.nodal), "dirichlet", "entries")
        # As with periodicity, each row belongs to the family of the nodal value of its number.
        by_family = sorted(dirichlet, key=lambda entry: cell.families[min(target_components(entry[0]))])
        ranks = np.argsort(np.argsort([cell.families[a] for a in cell.nodal], kind="stable"))
        dirichlet = [by_family[rank] for rank in ranks]

        alpha, beta = end_coefficients(cell.nodal, dirichlet)
        weights = self.dt * np.array(cell.time_weights)
        self.work.ends = stage_conditions(alpha, beta, weights[:-1])
        self.end_data = {}
        for i, (*_, function) in enumerate(dirichlet):
            by_stage = [self._at_stage(function, node) for node in self.system.time_nodes]
            if beta[:, i].any():  # the last row of weights gives the update of q
                by_stage = [_weighted_sum(row, by_stage) for row in weights]
            self.end_data |= {j * count + i: data for j, data in enumerate(by_stage)}
        if self._has_end_rates:
            self.work.end_update = update_of_ends(alpha, beta, weights[-1])
            self.work.end_state[...] = np.einsum("sib,sbl->il", beta, self._extrapolated_to_ends(z))

    def _extrapolated_to_ends(self, z: NDArray) -> NDArray:
        """Return the nodal values of a state at the two ends, as (side, nodal value, lanes)."""
        cell = self.mathematics
        values = self._with_nodal_values(z)[cell.nodal]
        (x,) = self.points()
        count = len(cell.nodes) + 3
        nearest = (slice(count), slice(-count, None))
        ends = []
        for points, end in zip(nearest, self.domain[0], strict=True):
            ends.append(np.einsum("p,bpl->bl", extrapolation_weights(x[points], end), values[:, points]))
        return np.array(ends)

    def _at_stage(self, function: Callable[[NDArray], Any], node: float) -> Callable[[NDArray], Any]:
        """Return boundary data by step, from the polynomial through their values at its Lobatto points.

        It errs as the stages inside the domain do. Exact values would not, and would excite a ripple.
        """
        inner = np.polynomial.Legendre.basis(len(self.system.time_nodes), [0, 1]).deriv().roots()
        points = [0.0, *inner, 1.0]
        weights = {p: math.prod((node - q) / (p - q) for q in points if q != p) for p in points}

        def data(steps: NDArray) -> NDArray:
            values = sum(w * function(self.t_start + (steps + p) * self.dt) for p, w in weights.items())
            return np.reshape(values, (-1, 1))

        return data

    def _load(self, increments: NDArray, areas: Any = None) -> None:
        driven = bool(self._driven_steps(increments.shape[1]).any())
        if driven != self._driven:
            self._set_factor(driven)
        commuting = self.mathematics.commuting
        if commuting and not driven:
            areas = commuting.needed_areas(areas, self.constants, self.work.channels)
        super()._load(increments, areas)
        steps = self.step + np.arange(increments.shape[1])
        rows = self.mathematics.edge + len(self.work.end_update)
        self.work.end_data = np.zeros((len(steps), rows, LANES))
        for row, function in self.end_data.items():
            self.work.end_data[:, row] = function(steps)

    def _with_nodal_values(self, z: NDArray) -> NDArray:
        """Return a state (components, points, lanes) with each nodal value in the place of its component."""
        cell = self.mathematics
        z = z.copy()
        if cell.weighted:
            self.method.weigh_points(self.work.replace(z=z))
        elif cell.nodal:
            z[cell.nodal] = cell.nodal_values(z, self.at)
        return z

    def _guess(self, z: NDArray) -> NDArray:
        """Return unknowns near a state (components, points, lanes), to start Newton's method."""
        cell = self.mathematics
        z = self._with_nodal_values(z)
        means = z.reshape(len(z), self.cells, -1, LANES).mean(axis=2)
        padded = np.concatenate([means[:, :1], means, means[:, -1:]], axis=1)
        ends = [(padded[a, 1:] + padded[a, :-1]) / 2 for _, a in cell.unknowns[: cell.edge]]
        inside = [padded[a, 1:] * (a not in cell.nodal) for _, a in cell.unknowns[cell.edge : cell.width]]
        guess = np.stack(ends + inside, axis=1)
        factor = self.work.factor
        stages = [3 + stage for stage, _ in cell.unknowns[: cell.width]]
        return guess / np.where(abs(factor[0] * self.dt) > 1, factor[stages], 1) if cell.damping else guess

    def _state_of(self, mu: NDArray) -> NDArray:
        """Return an array like work.state, from μ as (evolving, points, lanes)."""
        state = aligned(self.cells, len(mu) * len(self.mathematics.nodes), LANES)
        state[...] = mu.swapaxes(0, 1).reshape(state.shape)
        return state

    def _read_state(self, state: NDArray) -> NDArray:
        return state.reshape(-1, len(self.system.evolving), LANES).T[: self.members]

    def _views(self) -> dict[str, NDArray]:
        views = {"state": self._read_state(self.work.state), "guess": self.work.unknown.T[: self.members]}
        if self.mathematics.moving:
            views["jumps"] = self.work.moving.T[: self.members]
        if self._has_end_rates:
            views["ends"] = self.work.end_state.T[: self.members]
        return views

    def _guess_from_state(self, lanes: Any = slice(None), mixed: bool = True) -> None:
        """Unless it is `mixed`, the guess leaves out the components that have no values at the ends."""
        z = self._on_lanes(self.starts).copy()
        z[self.system.evolving] = self.work.state.reshape(self.shape[0], -1, LANES).transpose(1, 0, 2)
        if not mixed:
            z[[a for a in range(len(z)) if a not in self.mathematics.nodal]] = 0
        with np.errstate(all="ignore"):
            self.work.unknown[..., lanes] = self._guess(z)[..., lanes]

    def _rescue(self, k: int, stuck: NDArray) -> None:
        """Newton's method again, from the state itself, with the orthogonal sweep and more patience.

        Some increments mix the other components into the nodal values with huge coefficients, which ruins
        the first guess. The second is rougher, but the same for every increment.
        """
        for mixed in (True, False):
            self._guess_from_state(stuck, mixed)
            start_judging(self.work, stuck)
            while self.method.correct_once(self.work, k):
                pass
            stuck = self.work.progress[STATUS] < 0
            if not stuck.any():
                return

    def _stages(self) -> Any:
        """Return the first member's stages: the noises' rates, and the weight of a flux in the 2-form law.

        The nodal values at the ends and their slopes are (nodal value, time stage, place).
        """
        cell = self.mathematics
        work = self.work
        unknown = self.work.unknown[..., 0]
        slopes = np.array(
            cell.slopes([*unknown[:-1].T, *unknown[1:, : cell.edge].T], At(per_dx=1 / work.spacing))
        )
        slopes = slopes.reshape(len(slopes), len(cell.nodes), -1, self.cells).transpose(2, 0, 3, 1)
        rate, tilt = work.clock[1:, 0].reshape(2, -1)
        weights = 1.0
        if cell.damping:
            weights = work.factor[1, 0] * (work.factor[2, 0] * work.factor[3:, 0]) ** 2
        return SimpleNamespace(
            ends=self._ends(unknown),
            slopes=slopes.reshape(*slopes.shape[:2], *self.shape),
            rates=rate + np.outer(1 - 2 * np.array(self.system.time_nodes), tilt),
            weights=weights,
        )

    def _ends(self, unknown: NDArray) -> NDArray:
        at_ends = unknown[:, : self.mathematics.edge]
        return at_ends.reshape(len(unknown), len(self.system.time_nodes), -1).T.copy()

    def _tangent(self, tangent: NDArray) -> tuple[NDArray, Any]:
        """The residual is affine in μ₀, so one Newton correction from a solution is its derivative."""
        work = self.work
        direction = self._state_of(self._on_lanes(tangent))
        moved = work.replace(
            state=work.state + direction, unknown=work.unknown.copy(), progress=work.progress.copy()
        )
        start_judging(moved, work.progress[ALIVE])
        self.method.correct_once(moved, 0)
        stages = moved.unknown - work.unknown
        # The update is linear too, unless it evaluates forces.
        size = 1.0 if self.mathematics.linear_update else 1e-5
        sides = []
        for h in (size, -size):
            shifted = {"state": work.state + h * direction, "unknown": work.unknown + h * stages}
            sides.append(work.replace(**shifted, moving=work.moving.copy(), end_state=work.end_state.copy()))
            self.method.run_steps(sides[-1], 0, 0, 1, FINISH)
        image = self._read_state((sides[0].state - sides[1].state) / (2 * size))[0]
        return image, self._ends(stages[..., 0])
