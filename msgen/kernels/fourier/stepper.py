"""The Python side of Fourier collocation."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.convergence import STATUS, STUCK
from msgen.kernels.fourier.krylov import KrylovMethod, KrylovWork, krylov_arrays
from msgen.kernels.fourier.mathematics import Collocation, FourierWork
from msgen.kernels.fourier.state import Parts, ramps_of
from msgen.kernels.internals import LANES
from msgen.kernels.method import FINISH
from msgen.kernels.spectral.stepper import SpectralStepper
from msgen.kernels.stepper import Conditions, require


class FourierStepper(SpectralStepper):
    mathematics: Collocation
    method_class, work_class, remembered = KrylovMethod, FourierWork, ("state", "stage")

    def moving_jumps(self) -> NDArray:
        with np.errstate(all="ignore"):
            jumps = self.parts.jumps(self._spectrum(self.work.state))
        jumps[self.failed_at >= 0] = np.nan
        return jumps

    def checkpoint(self) -> dict[str, NDArray]:
        """A model whose jumps move marks that its state holds them."""
        return super().checkpoint() | ({"has_slopes": np.ones(self.members)} if self.parts.moving else {})

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        if self.parts.moving and "has_slopes" not in checkpoint:  # the jumps are then still the initial ones
            state, sloped = np.array(checkpoint["state"]), self.parts.sloped.repeat(2, axis=0)
            require(state.shape == self._views()["state"].shape, "checkpoint", "shape")
            state = np.where(sloped, self._by_member(self._state_of(self._start), self.space.modes), state)
            checkpoint = {**checkpoint, "state": state, "guess": ()}
        super().restore(checkpoint)

    @cached_property
    def parts(self) -> Parts:
        return Parts(self.system, self.mathematics, self.space, self.walls, self.jumps, self.constants)

    def _options(self) -> tuple[Any, ...]:
        """Collocation.imaginary. Without it, twice the modes of a periodic box would cost twice."""
        m, parity = self.mathematics, self.parts.parity
        if not all(self.space.walled) or m.potentials:
            return ()
        parities = {
            "state": [parity(a) for a in self.system.evolving],
            "inputs": [parity(a, i) for a, i in m.inputs],
            "outputs": [parity(a, *J, equation=True) for a, J in m.outputs],
        }
        return tuple((kind, tuple(int(p.prod() < 0) for p in rows)) for kind, rows in parities.items())

    def _allocate(self, dirichlet: Conditions | None) -> None:
        require(dirichlet is None, "dirichlet", "value")
        work, parts, damping = self.work, self.parts, self.mathematics.damping
        self._tabulate_modes()
        self._start, self._kept = parts.split(*parts.periodic(self.starts, self.initial_jumps))
        work.state = self._state_of(self._start)
        work.slopes = work.drive = parts.slopes
        work.ramp = self.layout.on_points(ramps_of(self.padded))
        factor = np.zeros((0, 1))
        if damping:
            factor = np.vstack(damping.factor(self.constants, self.dt, self.forgoes_factor))
        work.factor = self._on_lanes(factor.T)
        self._allocate_sweeps()
        self._guess_from_state()

    def _load(self, increments: NDArray, areas: Any = None) -> None:
        commuting = self.mathematics.commuting
        if commuting:
            areas = commuting.needed_areas(areas, self.constants, self.channels)
        super()._load(increments, areas)

    def _allocate_sweeps(self) -> None:
        m, work, layout, parity = self.method.mathematics, self.work, self.layout, self.parts.parity
        count, modes, points = work.x.shape[1], work.k.shape[1], math.prod(self.padded.shape)
        work.on_grid = 1.0 * (np.arange(count * LANES) < points).reshape(count, LANES)
        work.per_point = np.array([1 / points])
        rows = max(len(m.inputs) * m.stages, len(m.outputs) * m.mixtures, 1)
        work.stage = layout.rows(len(m.inputs) * m.stages, count)
        work.guess = layout.rows(len(m.inputs), count)
        work.physical, work.spectrum = layout.rows(rows, count), layout.rows(2 * rows, modes)
        work.response = aligned(modes, len(m.responses), 2, LANES)
        # Two spare vectors keep the threads off each other's lines of the cache.
        work.frozen, work.partial, work.floor = (
            aligned(self.team, len(names) + 2, LANES) for names in (m.freezings, m.columns, m.groups)
        )
        inputs = np.reshape([parity(a, i) for a, i in m.inputs], (-1, len(self.shape)))
        outputs = np.reshape([parity(a, *J, equation=True) for a, J in m.outputs], (-1, len(self.shape)))
        work.couples = np.array([(outputs[o] == inputs[v]).all() for o, v in m.frozen], dtype=float)
        parities = outputs.repeat(m.mixtures, axis=0), inputs.repeat(m.stages, axis=0)
        arrays = self.method.transform.allocate(
            self.space, self.team, rows, *parities, clears=not m.imaginary, padded=self.padded
        )
        for name, array in arrays.items():
            setattr(work, name, array)

    def _tabulate_modes(self) -> None:
        work, space, on_points = self.work, self.space, self.layout.on_points
        k = space.k.copy()
        k[self.mathematics.free] = space.wavenumbers[self.mathematics.free]
        work.k = on_points(k)
        work.static = on_points(1.0 * np.array([self.parts.static]))
        work.mean = on_points(1.0 * ~np.array([space.wavenumbers.any(axis=0)]))
        work.uniform = on_points(1.0 * self.parts.uniform) if self.mathematics.potentials else work.mean
        work.symbols = aligned(self.mathematics.multiplier_count, work.k.shape[1], LANES)
        mirrors = space.mirrors()[: 0 if self.method.mathematics.imaginary else None]
        signs = self.parts.signs().reshape(len(self.system.evolving), -1).T[mirrors[:, 0]]
        if self.layout.by_member:
            mirrors = (mirrors[:, None] * LANES + np.arange(LANES)[:, None]).reshape(-1, 2)
            signs = signs.repeat(LANES, axis=0)
        work.mirrors, work.signs = mirrors, np.ascontiguousarray(signs, dtype=float)

    def _views(self) -> dict[str, NDArray]:
        """The state is the half spectrum of the moving part of μ: real and imaginary rows in turn."""
        state = self._by_member(self.work.state, self.space.modes)
        guess = self._by_member(self.work.stage, self.padded.shape)
        return {"state": state, "guess": guess}

    def _guess_from_state(self) -> None:
        inputs = self.parts.inputs(self._spectrum(self.work.state), self.starts)
        m = self.mathematics
        guess = self._views()["guess"]
        for v, (a, direction) in enumerate(m.inputs):
            values = self.at_force_points(inputs[:, v], self.parts.parity(a, direction))
            guess[:, v * m.stages : (v + 1) * m.stages] = values[:, None]
        self._fill_idle_lanes(self.work.stage)

    def _read_state(self, state: NDArray) -> NDArray:
        kept = self._kept * self._remaining(self.step)
        return self.parts.joined(self._spectrum(state), kept) + self.parts.ramps

    def _remaining(self, steps: int) -> Any:
        """What is left of the modes that are kept out of the step. Forces must not leave them standing."""
        if damping := self.mathematics.damping:
            with np.errstate(all="ignore"):
                rate = damping.rate(self.constants)
            return np.exp(-np.reshape(rate, (-1, 1, *[1] * len(self.shape))) * steps * self.dt)
        return steps == 0 or not self.mathematics.dissipative

    def _spectrum(self, state: NDArray) -> NDArray:
        rows = self._by_member(state, self.space.modes)
        return rows[:, 0::2] + 1j * rows[:, 1::2]

    def _state_of(self, spectrum: NDArray) -> NDArray:
        state = self.layout.rows(2 * spectrum.shape[1], self.work.k.shape[1])
        rows = self._by_member(state, self.space.modes)
        rows[:, 0::2], rows[:, 1::2] = spectrum.real, spectrum.imag
        return self._fill_idle_lanes(state)

    def _fill_idle_lanes(self, rows: NDArray) -> NDArray:
        if self.layout.by_member and self.members < LANES:
            rows[...] = rows[..., self.member_of_lane]
        return rows

    @cached_property
    def _krylov_arrays(self) -> dict[str, NDArray]:
        return krylov_arrays(self.work.stage, self.team)

    def _rescue(self, k: int, stuck: NDArray) -> None:
        """Newton–Krylov, from the end of the last step. The other lanes keep their result to the last bit."""
        work = KrylovWork(**vars(self.work), **self._krylov_arrays)
        work.unknown[...] = np.where(stuck, work.guess.repeat(self.mathematics.stages, axis=0), work.stage)
        settled = work.spectrum[..., ~stuck], work.response[..., ~stuck]
        self._launch(self.method.newton_krylov, 0, work=work)
        work.spectrum[..., ~stuck], work.response[..., ~stuck] = settled

    def _tangent(self, tangent: NDArray) -> tuple[NDArray, Any]:
        moving, kept = self.parts.split(tangent, 0.0)
        overwritten = "stage", "spectrum", "response", "frozen", "progress"
        own = {name: getattr(self.work, name).copy() for name in overwritten}
        work = self.work.replace(**own, state=self._state_of(moving), drive=np.zeros_like(self.work.drive))
        work.progress[STATUS], self._krylov_arrays["unknown"][...] = STUCK, 0.0
        self._launch(self.method.newton_krylov, 1, work=KrylovWork(**vars(work), **self._krylov_arrays))
        self._launch(self.method.run_steps, 0, 1, FINISH, work=work)
        return self.parts.joined(self._spectrum(work.state), kept * self._remaining(1))[0], None
