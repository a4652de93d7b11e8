"""The Python side of a split solver."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.internals import LANES
from msgen.kernels.method import FINISH
from msgen.kernels.spectral.potentials import RebuiltPotentials
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.spectral.stepper import SpectralStepper
from msgen.kernels.split.linear import DRIVERS
from msgen.kernels.split.mathematics import SplitMathematics, SplitWork
from msgen.kernels.split.method import CLOSE, GENERATORS, SET_UP, SplitMethod
from msgen.kernels.stepper import Conditions, require
from msgen.kernels.system import At


class SplitStepper(SpectralStepper):
    mathematics: SplitMathematics
    method_class = SplitMethod
    work_class = SplitWork
    remembered: tuple[str, ...] = ("state", "pending")

    def __init__(self, *arguments: Any, **options: Any) -> None:
        """The arguments are those of SpectralStepper, whose table of symbols the kicks' weights need."""
        super().__init__(*arguments, **options)
        if self.mathematics.kicks.fields:
            work = self.work
            self._launch(self.method.run_steps, 0, 0, GENERATORS)
            work.filters[...], work.corrections[...] = self.method.weighting.tables(work.generators)
            work.generators = self.layout.rows(0, 0)

    def moving_jumps(self) -> NDArray:
        if not self.mathematics.antiderivatives:
            return super().moving_jumps()
        return self._potentials.jumps(self.state())

    @property
    def _potentials(self) -> RebuiltPotentials:
        return RebuiltPotentials(self.mathematics.antiderivatives, self.space, self.walls)

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        require(
            np.shape(checkpoint.get("pending", 0)) == self._views()["pending"].shape, "checkpoint", "shape"
        )
        if self.mathematics.kicks.fields:
            self.work.owed[...] = 0.0  # a checkpoint of a solver that did not weigh its kicks owes nothing
        super().restore(checkpoint)
        self.work.pending[...] = self.work.pending[:, self.member_of_lane]

    def _allocate(self, dirichlet: Conditions | None) -> None:
        require(dirichlet is None, "dirichlet", "value")
        work = self.work
        mathematics = self.mathematics
        at = At(parameters=self.values.T.reshape(-1, len(self.values), *[1] * len(self.shape)))
        mu = np.broadcast_arrays(*self.system.carried(self.starts.swapaxes(0, 1), at))
        work.state = self._rows_of(np.stack(mu, axis=1))
        work.pending = aligned(1 + mathematics.drivers.count, LANES)
        work.spans = aligned(len(mathematics.stages) + 1, DRIVERS + mathematics.drivers.count, LANES)
        work.per_point = np.array([1 / math.prod(self.shape)])
        work.inside = 1.0 * (np.arange(LANES) <= (math.prod(self.shape) - 1) % LANES)[None]
        self._allocate_linear()
        self._allocate_ramps()
        self._allocate_potentials()
        if mathematics.potentials.means or mathematics.uniform:
            self._allocate_means()
        jumping = work.slopes[:, mathematics.rows].any()
        work.sizes = np.array([work.k.shape[1], work.potential_k.shape[1], jumping], np.int64)
        self._load(np.zeros((self.members, 0, work.channels[-1])))
        self._launch(self.method.run_steps, 0, 0, SET_UP)

    def _allocate_linear(self) -> None:
        work = self.work
        mathematics = self.mathematics
        layout = self.layout
        space = self._space(real=not mathematics.paired)
        fields = mathematics.fields
        work.k = self._wavenumbers(space)
        modes = work.k.shape[1]
        tables = len(work.spans) * self.method.linear.tables
        if not mathematics.paired or self.walls is not None:
            work.spectrum = layout.rows(2 * fields, modes)
        work.symbols = layout.rows(mathematics.symbol_count, modes)
        work.propagators = layout.rows(tables * mathematics.block_starts[-1], modes)
        work.durations = np.full((self.team, tables, LANES), np.nan)
        parity = None
        if self.walls is not None:
            parity = self.walls[0].T[mathematics.rows[: fields * (1 + mathematics.paired)]]
            require(not mathematics.paired or np.array_equal(parity[::2], parity[1::2]), "walls", "value")
            parity = parity[:: 1 + mathematics.paired]
        if fields:
            self._add_to_work(self.method.linear.transform.allocate(space, self.team, fields, parity, parity))
        if mathematics.kicks.fields:
            self._allocate_kicks(space, parity)

    def _allocate_kicks(self, space: FourierSpace, parities: NDArray | None) -> None:
        """Between walls, a kick has the parity of the field that it drives."""
        work = self.work
        weighting = self.method.weighting
        kicked = list(self.mathematics.kicks.fields)
        stages = len(self.mathematics.stages)
        modes = work.k.shape[1]
        work.kicks = self.layout.rows(stages * len(weighting.rows_at(0)), work.x.shape[1])
        work.kicked_modes = self.layout.rows(2 * weighting.count, modes)
        work.filters = self.layout.rows(len(kicked), modes)
        work.corrections = self.layout.rows(2 * weighting.count * weighting.width, modes)
        work.generators = self.layout.rows(2 * len(kicked) * weighting.width**2, modes)
        work.owed = self.layout.rows(2 * self.mathematics.fields, modes)
        self.remembered = (*self.remembered, "owed")
        parity = None if parities is None else parities[kicked * stages]
        self._add_to_work(weighting.transform.allocate(space, self.team, weighting.count, parity, parity))

    def _allocate_ramps(self) -> None:
        system = self.system
        at = At(parameters=self.values.T)
        slopes = np.zeros((len(self.values), *self.jumps.shape))
        for i, slope in enumerate(self.jumps / self.space.lengths[:, None]):
            slopes[:, i] = slope
            for a, value in zip(system.evolving, system.carried(slope, at), strict=True):
                slopes[:, i, a] = value
        if self.jumps.any():
            at.dt = 0.0
            at.span = [0.0] * self.mathematics.drivers.count
            _, defects = self.mathematics.on_ramps(np.moveaxis(slopes, 0, -1), at)
            require(not any(np.any(defect) for defect in defects), "jumps", "value")
        self.work.slopes = self._on_lanes(slopes)
        self.work.origin = self.domain[:, 0].copy()

    def _allocate_potentials(self) -> None:
        work = self.work
        potentials = self.mathematics.potentials.parities
        work.potentials = self.layout.rows(len(potentials), work.x.shape[1])
        work.potential_k = self._wavenumbers(self.space) if potentials else work.k[:0]
        work.potential_spectrum = self.layout.rows(2 * len(potentials), work.potential_k.shape[1])
        work.potential_symbols = self.layout.rows(
            self.mathematics.symbol_count * bool(potentials), work.potential_k.shape[1]
        )
        if potentials:
            before = after = None
            if self.walls is not None:
                before = np.array([self.walls[0][:, odd].prod(axis=1) for odd, _ in potentials])
                after = before * [parity for _, parity in potentials]
                require(after[:, list(self.space.walled)].all(), "walls", "value")
            transform = self.method.potential_transform
            self._add_to_work(transform.allocate(self.space, self.team, len(potentials), before, after))

    def _allocate_means(self) -> None:
        work = self.work
        rows = len(self.mathematics.rows) + 1
        work.means = aligned(self.team, max(rows, len(self.mathematics.potentials)), LANES)
        work.mean_sizes = aligned(*work.means.shape)
        work.unsettled = aligned(*work.means.shape)
        work.halfway = self.layout.rows(rows, work.x.shape[1])

    def _add_to_work(self, arrays: dict[str, NDArray]) -> None:
        for name, array in arrays.items():
            setattr(self.work, name, array)

    def _wavenumbers(self, space: FourierSpace) -> NDArray:
        axes = range(space.dimension)
        k = [space.axis_wavenumbers(i) for i in axes]
        k += [np.where(space.axis_highest(i), -k[i], k[i]) for i in axes]
        return self.layout.on_points(np.array(np.broadcast_arrays(*k)))

    def _read_state(self, state: NDArray) -> NDArray:
        if self.work.pending.any():
            state = self._copy(state)
            self._launch(self.method.run_steps, 0, 0, CLOSE, work=self.work.replace(state=state))
        return self._mu_of(state)

    def _tangent(self, tangent: NDArray) -> tuple[NDArray, None]:
        """On a copy of the state that is brought to the start of the step, where the tangent is."""
        work = self.work.replace(state=self._copy(self.work.state))
        self._launch(self.method.run_steps, 0, 0, CLOSE, work=work)
        work.pending = aligned(*work.pending.shape)
        if self.mathematics.kicks.fields:
            work.owed = aligned(*work.owed.shape)
        work.tangent = self._rows_of(tangent)
        work.tangent_potentials = self._copy(work.potentials)
        self._launch(self.method.run_steps, 0, 1, FINISH | CLOSE, work=work)
        return self._mu_of(work.tangent)[0], None

    def _views(self) -> dict[str, NDArray]:
        """The state at the points, in the order of its rows, and the linear flow that it has yet to take."""
        views = {"state": self._by_member(self.work.state), "pending": self.work.pending.T[: self.members]}
        if self.mathematics.kicks.fields:
            views["owed"] = self._by_member(
                self.work.owed, self._space(real=not self.mathematics.paired).modes
            )
        return views

    def _rows_of(self, mu: NDArray) -> NDArray:
        """(members or 1, evolving, *points) -> an array like work.state."""
        rows = self.layout.rows(len(self.mathematics.rows), self.work.x.shape[1])
        self._by_member(rows)[...] = mu[:, [self.system.evolving.index(a) for a in self.mathematics.rows]]
        if self.layout.by_member:
            rows[...] = rows[..., self.member_of_lane]
        return rows

    def _mu_of(self, rows: NDArray) -> NDArray:
        z = dict(zip(self.mathematics.rows, self._by_member(rows).swapaxes(0, 1), strict=True))
        z |= self._potentials.values(z)
        return np.stack([z[a] for a in self.system.evolving], axis=1)

    @staticmethod
    def _copy(array: NDArray) -> NDArray:
        copy = aligned(*array.shape)
        copy[...] = array
        return copy
