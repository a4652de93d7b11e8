"""The Python side of an exponential solver."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.exponential.kicks import kick_responses
from msgen.kernels.exponential.mathematics import ExponentialWork, Semilinear, Slot
from msgen.kernels.exponential.method import BEGIN, MEAN, MOST_STRIKES, NEW_STATE, PREPARE, ExponentialMethod
from msgen.kernels.exponential.weights import STORED_WEIGHTS
from msgen.kernels.internals import LANES
from msgen.kernels.spectral.mirrors import mirror_tables
from msgen.kernels.spectral.potentials import RebuiltPotentials
from msgen.kernels.spectral.stepper import SpectralStepper
from msgen.kernels.stepper import Conditions, require
from msgen.kernels.system import At

_MOST_SCATTERED = 64  # Brownian motions whose spectra are looked at, to spare the kicks their transforms
_ENTRIES_PER_VECTOR = 4  # up to which adding a kick's entries one by one is cheaper than a transform
_NEGLIGIBLE_MODE = 1e-14  # of a profile's largest mode


class ExponentialStepper(SpectralStepper):
    mathematics: Semilinear
    method_class = ExponentialMethod
    work_class = ExponentialWork
    remembered = ("state", "strikes")

    def __init__(self, *arguments: Any, **options: Any) -> None:
        """The arguments are those of SpectralStepper, whose table of symbols the weights need."""
        super().__init__(*arguments, **options)
        if self._shares_tables:
            self.work.symbols = self.work.symbols[..., 0].copy()
        self._load(np.zeros((self.members, 1, self.channels[-1])))
        self._launch(self.method.run_steps, 0, 1, PREPARE)
        kicks = self.mathematics.kicks
        if kicks:
            # The list is made in steps of its own, for which a table in t might have no values.
            if kicks.steady and self.channels[-1] <= _MOST_SCATTERED and "t" not in self.system.tables:
                self._list_kick_entries()
            self._weigh_kicks()

    def advance(self, increments: ArrayLike, areas: ArrayLike | None = None) -> None:
        """Take the steps. If the linear part changes from step to step, so do the weights of the kicks."""
        increments = np.asarray(increments, dtype=float)
        if not (self.mathematics.averages and self.mathematics.kicks):
            super().advance(increments, areas)
            return
        require(increments.ndim == 3, "increments", "shape")
        for k in range(increments.shape[1]):
            increment = increments[:, k : k + 1]
            area = None if areas is None else np.asarray(areas)[:, k : k + 1]
            self._load(increment, area)
            self._launch(self.method.run_steps, 0, 1, BEGIN)
            self._weigh_kicks()
            super().advance(increment, area)

    def was_unstable(self, member: int) -> bool:
        return bool(self.work.strikes[0, member] >= MOST_STRIKES)

    def moving_jumps(self) -> NDArray:
        if not self.mathematics.antiderivatives:
            return super().moving_jumps()
        return self._potentials.jumps(self.state())

    @property
    def _potentials(self) -> RebuiltPotentials:
        return RebuiltPotentials(self.mathematics.antiderivatives, self.space, self.walls)

    @cached_property
    def _slopes(self) -> NDArray:
        """(directions, components): the slopes of the ramps that carry the fixed jumps."""
        slopes = self.jumps / self.space.lengths[:, None]
        for component, direction in self.mathematics.moving:
            slopes[direction, component] = 0
        return slopes

    @cached_property
    def _ramps(self) -> Any:
        """The share of those ramps in the stepped components, as (members or 1, rows, *points), or 0."""
        if not self._slopes.any():
            return 0.0
        offsets = [x - low for x, (low, _) in zip(self.points(), self.domain, strict=True)]
        mesh = np.array(np.meshgrid(*offsets, indexing="ij"))
        return self._stepped_part(np.tensordot(self._slopes.T, mesh, 1)[None])

    @cached_property
    def _is_stepped(self) -> NDArray:
        """For each mode, whether it may differ from zero."""
        return self.space.highest[self.mathematics.dropped].sum(axis=0) == 0

    @cached_property
    def _shares_tables(self) -> bool:
        """Whether the lanes hold members with one linear part, so that a table needs no lanes."""
        are_alike = bool((self.values == self.values[0]).all())
        return self.layout.by_member and are_alike and not self.mathematics.averages

    def _table(self, entries: int) -> NDArray:
        """Return zeros for a table [mode, entry]."""
        modes = self.work.k.shape[1]
        return aligned(modes, entries) if self._shares_tables else aligned(modes, entries, LANES)

    def _options(self) -> tuple[Any, ...]:
        return (bool(self._slopes.any()),)

    def _load(self, increments: NDArray, areas: Any = None) -> None:
        commuting = self.mathematics.commuting
        if commuting:
            areas = commuting.needed_areas(areas, self.constants, self.channels)
        super()._load(increments, areas)

    # The arrays

    def _allocate(self, dirichlet: Conditions | None) -> None:
        require(dirichlet is None, "dirichlet", "value")
        work = self.work
        mathematics = self.mathematics
        arrangement = self.method.arrangement
        self._tabulate_modes()
        modes = work.k.shape[1]
        rows = 2 * len(mathematics.rows)
        work.state = self.layout.rows(rows, modes)
        self._set_state()
        work.first_rate = self.layout.rows(rows, modes)
        work.second_change = self.layout.rows(rows, modes)
        work.partial = self.layout.rows(rows, modes)
        work.stage = self.layout.rows(rows, modes) if arrangement.keeps_stage else work.partial[:0]
        work.weights = self._table(STORED_WEIGHTS * arrangement.weights.width)
        work.factors = aligned(modes, arrangement.factors.width, LANES)
        work.speeds = aligned(MEAN + 1, mathematics.speed_count, LANES)
        # Two spare vectors keep the threads off each other's lines of the cache.
        work.sizes = aligned(self.team, NEW_STATE + 3, LANES)
        work.strikes = aligned(1, LANES)
        work.slopes = self._slopes
        work.origin = self.domain[:, 0].copy()
        work.per_point = np.array([1 / math.prod(self.padded.shape)])

        work.kick_weights = self._table(2 * arrangement.kick_kinds * len(arrangement.kick_entries))
        work.kick_reach = np.array([modes], np.int64)
        work.scatters = np.zeros(1, np.int64)
        work.kick_entries = np.zeros((0, 3), np.int64)
        work.kick_amplitudes = aligned(0, LANES) if self.layout.by_member else aligned(0)
        self._allocate_transforms()

    def _tabulate_modes(self) -> None:
        """The highest mode of an even grid is both k and −k, and each symbol takes the mean of the two."""
        work = self.work
        space = self.space
        opposite = np.where(space.highest, -space.wavenumbers, space.wavenumbers)
        work.k = self.layout.on_points(np.concatenate([space.wavenumbers, opposite]))
        work.stepped = self.layout.on_points(1.0 * self._is_stepped[None])
        work.mean = self.layout.on_points(1.0 * (space.wavenumbers == 0).all(axis=0, keepdims=True))

        modes = work.k.shape[1]
        work.symbols = self.layout.rows(len(self.system.symbols), modes)
        sides = work.k.reshape(2, space.dimension, modes, -1)
        for side in sides:
            with np.errstate(all="ignore"):
                values = self.mathematics.symbols(side, self._by_lane())
            for row, value in zip(work.symbols, values, strict=True):
                row[:modes] += value / 2

        parities = [self._parity(a) for a in self.mathematics.rows]
        signs = np.array([np.prod(parity[parity != 0]) for parity in parities], dtype=float)
        pairs = space.mirrors()
        if all(space.walled) and not self.mathematics.kicks:
            pairs = pairs[:0]  # each row has only one part, and nothing puts round-off into the other
        work.mirrors, work.signs = mirror_tables(self.layout, pairs, np.tile(signs, (len(pairs), 1)))

    def _allocate_transforms(self) -> None:
        """Each group of rows has the parities with which it is transformed, forward and back."""
        work = self.work
        mathematics = self.mathematics
        arrangement = self.method.arrangement
        kick_slots = mathematics.kicks.slots if mathematics.kicks else []
        groups: dict[str, tuple[list[NDArray], list[NDArray]]] = {
            "sources": (self._slot_parities(mathematics.source_slots), []),
            "kicks": (self._slot_parities(s for s in kick_slots for _ in range(arrangement.kick_parts)), []),
        }
        for number, level in enumerate(mathematics.levels):
            inputs = [self._parity(*variables[0][:2]) for variables in level.inputs.values()]
            groups[f"level{number}"] = (self._slot_parities(level.outputs.values()), inputs)
        most = max(1, *(len(parities) for group in groups.values() for parities in group))

        transform = self.method.transform
        for name, array in transform.allocate(self.space, self.team, most, padded=self.padded).items():
            setattr(work, name, array)
        for group, parities in groups.items():
            for name, array in transform.routes(self.space, most, *parities).items():
                setattr(work, name.replace(transform.name, group), array)

        modes = work.k.shape[1]
        work.physical = self.layout.rows(arrangement.first_output_row + most, work.x.shape[1])
        work.spectrum = self.layout.rows(2 * arrangement.spectrum_starts[-1], modes)
        work.source_modes = self.layout.rows(2 * len(mathematics.source_slots), modes)
        work.kick_modes = self.layout.rows(2 * len(groups["kicks"][0]), modes)

    def _parity(self, component: int, directions: Iterable[int] = (), of_equation: bool = False) -> NDArray:
        """Return the parity of a component, or of the terms in its equation, once it is differentiated."""
        if self.walls is None:
            return np.zeros(self.system.dimension, int)
        is_constraint = of_equation and component not in self.system.evolving
        parity = self.walls[int(is_constraint), :, component].copy()
        for direction in directions:
            parity[direction] *= -1
        return parity

    def _slot_parities(self, slots: Iterable[Slot]) -> list[NDArray]:
        return [self._parity(row, directions, of_equation=True) for row, directions in slots]

    def _by_lane(self, lanes: int = LANES) -> At:
        """Return what generated functions need in order to run on arrays whose last axis is the lanes."""
        tables = np.reshape(self.constants.table, (-1, len(self.values)))
        return At(parameters=self.work.parameters[:, :lanes], table=self._on_lanes(tables.T)[:, :lanes])

    # The state

    def _stepped_part(self, z: NDArray) -> NDArray:
        """Return the stepped rows of μ, given all the components as (members or 1, components, *points)."""
        at_points = (..., *[None] * self.system.dimension)
        tables = np.asarray(self.constants.table)
        at = At(parameters=self.constants.parameters[at_points], table=tables[at_points])
        mu = np.broadcast_arrays(*self.system.carried(z.swapaxes(0, 1), at))
        return np.stack([mu[self.system.evolving.index(a)] for a in self.mathematics.rows], axis=1)

    def _set_state(self) -> None:
        periodic = self._stepped_part(self.starts) - self._ramps
        rows = self._by_member(self.work.state, self.space.modes)
        for row, component in enumerate(self.mathematics.rows):
            parity = self._parity(component)
            spectrum = self.space.forward(periodic[:, row], parity) * self._is_stepped
            rows[:, 2 * row] = spectrum.real
            rows[:, 2 * row + 1] = spectrum.imag
            if all(self.space.walled):
                idle_part = int(parity.prod() > 0)
                rows[:, 2 * row + idle_part] = 0
        if self.layout.by_member:
            self.work.state[...] = self.work.state[..., self.member_of_lane]

    def _read_state(self, state: NDArray) -> NDArray:
        rows = self._by_member(state, self.space.modes)
        spectrum = rows[:, 0::2] + 1j * rows[:, 1::2]
        components = self.mathematics.rows
        periodic = [self.space.inverse(spectrum[:, row], self._parity(a)) for row, a in enumerate(components)]
        values = np.stack(periodic, axis=1) + self._ramps
        z = dict(zip(components, values.swapaxes(0, 1), strict=True))
        z |= self._potentials.values(z)
        return np.stack([z[a] for a in self.system.evolving], axis=1)

    def _views(self) -> dict[str, NDArray]:
        """The state is the half spectrum of the stepped components: real and imaginary rows in turn."""
        state = self._by_member(self.work.state, self.space.modes)
        return {"state": state, "strikes": self.work.strikes[0, : self.members]}

    # The additive noises

    def _weigh_kicks(self) -> None:
        """Fill work.kick_weights for the linear part of the latest step."""
        work = self.work
        mathematics = self.mathematics
        arrangement = self.method.arrangement
        assert mathematics.kicks is not None
        modes = int(work.kick_reach[0])
        lanes = 1 if self._shares_tables else LANES
        at = self._by_lane(lanes)
        at.symbol = work.symbols[:, :modes].reshape(len(work.symbols), modes, lanes)
        at.mean_speed = work.speeds[MEAN, :, :lanes]
        with np.errstate(all="ignore"):
            linear = mathematics.linear(at)
            columns = mathematics.kicks.columns(at)

        weights = []
        for kick, b in arrangement.kicked if modes else []:
            block = mathematics.blocks[b]
            size = len(block)
            generators = np.zeros((modes, lanes, size, size), complex)
            for (i, j), (real, imag) in linear[b].items():
                generators[..., i, j] = self.dt * (real + 1j * imag)
            column = np.zeros((modes, lanes, size), complex)
            kicked = [i for i, row in enumerate(block) if row in columns[kick]]
            for i in kicked:
                real, imag = columns[kick][block[i]]
                column[..., i] = real + 1j * imag
            responses = kick_responses(
                generators.reshape(-1, size, size),
                column.reshape(-1, size),
                kicked[0],
                arrangement.kick_parts,
            )
            kinds = arrangement.kick_kinds
            weights.append(responses[:kinds].reshape(kinds, modes, lanes, -1))
        if weights:
            stepped = work.stepped[0, :modes].reshape(modes, -1, 1)
            by_entry = np.concatenate(weights, axis=3) * self.dt * stepped
            # From (kind, mode, lane, entry, real or imaginary) to the order of the table.
            parts = np.stack([by_entry.real, by_entry.imag], axis=-1).transpose(1, 0, 3, 4, 2)
            work.kick_weights[:modes] = parts.reshape(modes, *work.kick_weights.shape[1:])

    def _list_kick_entries(self) -> None:
        """Have each step add the kicks' spectra directly, if its Brownian motions reach only a few modes.

        Their spectra are found by taking the kicks of one unit increment after another.
        """
        work = self.work
        channels = int(self.channels[-1])
        self._load(np.tile(np.eye(channels), (self.members, 1, 1)))
        mean_rows = [
            row for row in range(len(work.kick_modes)) if row // 2 % self.method.arrangement.kick_parts == 0
        ]
        most = _ENTRIES_PER_VECTOR * len(mean_rows) * work.k.shape[1]
        entries = []
        amplitudes = []
        for channel in range(channels):
            self._launch(self.method.run_steps, channel, channel + 1, BEGIN)
            spectra = work.kick_modes[mean_rows].reshape(len(mean_rows) // 2, 2, -1, self.layout.batch)
            sizes = np.abs(spectra)
            largest = sizes.max(axis=(1, 2), keepdims=True)
            kicks, parts, places = np.nonzero(~(sizes <= _NEGLIGIBLE_MODE * largest).all(axis=3))
            rows = np.array(mean_rows)[2 * kicks + parts]
            entries.append(np.column_stack([np.full_like(rows, channel), rows, places]))
            amplitudes.append(spectra[kicks, parts, places])
            if sum(map(len, entries)) > most:
                return
        work.kick_entries = np.concatenate(entries).astype(np.int64)
        work.kick_amplitudes = np.concatenate(amplitudes).reshape(-1, *work.kick_amplitudes.shape[1:])
        work.kick_modes[...] = 0.0
        work.scatters[0] = 1
        work.kick_reach[0] = self.layout.vectors(work.kick_entries[:, 2].max(initial=-1) + 1)
