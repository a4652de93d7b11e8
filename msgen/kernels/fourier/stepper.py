"""The Python side of Fourier collocation: its arrays, its checkpoints, and the fallback to Newton–Krylov."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.convergence import STATUS, STUCK
from msgen.kernels.fourier.krylov import KrylovMethod, KrylovWork, krylov_arrays
from msgen.kernels.fourier.mathematics import Collocation, Destination, FourierWork
from msgen.kernels.fourier.state import Parts, ramps_of
from msgen.kernels.internals import LANES
from msgen.kernels.method import FINISH
from msgen.kernels.spectral.mirrors import mirror_tables
from msgen.kernels.spectral.stepper import SpectralStepper
from msgen.kernels.stepper import Conditions, require


class FourierStepper(SpectralStepper):
    mathematics: Collocation
    method_class = KrylovMethod
    work_class = FourierWork
    remembered = ("state", "stage")

    def __init__(self, *arguments: Any, periodic_coefficients: bool = False, **options: Any) -> None:
        """The arguments are those of SpectralStepper, and one more.

        periodic_coefficients  whether the functions of x in `divergence_terms` fit a periodic box. Only then
                    is it known that those terms add nothing to the mean, which the step then makes sure of.
        """
        self._periodic_coefficients = periodic_coefficients
        super().__init__(*arguments, **options)

    def moving_jumps(self) -> NDArray:
        with np.errstate(all="ignore"):
            jumps = self.parts.jumps(self._spectrum(self.work.state))
        jumps[self.failed_at >= 0] = np.nan
        return jumps

    def checkpoint(self) -> dict[str, NDArray]:
        """Return the checkpoint. That of a model whose jumps move has a mark that its state holds them."""
        mark = {"has_slopes": np.ones(self.members)} if self.parts.moving else {}
        return super().checkpoint() | mark

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        if self.parts.moving and "has_slopes" not in checkpoint:  # the jumps are then still the initial ones
            state = np.array(checkpoint["state"])
            require(state.shape == self._views()["state"].shape, "checkpoint", "shape")
            first_state = self._by_member(self._state_of(self._start), self.space.modes)
            state = np.where(self.parts.sloped.repeat(2, axis=0), first_state, state)
            checkpoint = {**checkpoint, "state": state, "guess": ()}
        super().restore(checkpoint)

    @cached_property
    def parts(self) -> Parts:
        return Parts(self.system, self.mathematics, self.space, self.walls, self.jumps, self.constants)

    @cached_property
    def _parities(self) -> dict[str, NDArray]:
        """The parities about the walls of each kind of row, as (rows, directions)."""
        scheme = self.mathematics

        def of_term(entries: list[Destination]) -> NDArray:
            equation, directions, _ = entries[0]
            return self.parts.parity(equation, *directions, equation=True)

        parities = {
            "state": [self.parts.parity(a) for a in self.system.evolving],
            "inputs": [self.parts.parity(a, direction) for a, direction in scheme.inputs],
            "outputs": list(map(of_term, scheme.outputs)),
            "sources": list(map(of_term, scheme.sources)),
        }
        return {kind: np.reshape(rows, (-1, len(self.shape))) for kind, rows in parities.items()}

    def _options(self) -> tuple[Any, ...]:
        """Return the items of Collocation.imaginary, without which walls all round would cost twice."""
        if not all(self.space.walled) or self.mathematics.potentials:
            return ()
        return tuple(
            (kind, tuple(int(parity.prod() < 0) for parity in rows)) for kind, rows in self._parities.items()
        )

    def _allocate(self, dirichlet: Conditions | None) -> None:
        require(dirichlet is None, "dirichlet", "value")
        work = self.work
        parts = self.parts
        self._tabulate_modes()
        self._start, self._kept = parts.split(*parts.periodic(self.starts, self.initial_jumps))
        work.state = self._state_of(self._start)
        work.slopes = parts.slopes
        work.drive = parts.slopes
        work.ramp = self.layout.on_points(ramps_of(self.padded))
        factor = np.zeros((0, 1))
        if self.mathematics.damping:
            factor = np.vstack(self.mathematics.damping.factor(self.constants, self.dt, self.forgoes_factor))
        work.factor = self._on_lanes(factor.T)
        self._allocate_iteration()
        self._allocate_transforms()
        self._guess_from_state()

    def _load(self, increments: NDArray, areas: Any = None) -> None:
        commuting = self.mathematics.commuting
        if commuting:
            areas = commuting.needed_areas(areas, self.constants, self.channels)
        super()._load(increments, areas)

    def _allocate_iteration(self) -> None:
        scheme = self.method.mathematics
        work = self.work
        vectors = work.x.shape[1]
        points = math.prod(self.padded.shape)
        work.on_grid = 1.0 * (np.arange(vectors * LANES) < points).reshape(vectors, LANES)
        work.per_point = np.array([1 / points])
        work.stage = self.layout.rows(len(scheme.inputs) * scheme.stages, vectors)
        work.guess = self.layout.rows(len(scheme.inputs), vectors)
        work.response = aligned(work.k.shape[1], len(scheme.responses), 2, LANES)
        # Two spare vectors keep the threads off each other's lines of the cache.
        work.frozen = aligned(self.team, len(scheme.freezings) + 2, LANES)
        work.partial = aligned(self.team, len(scheme.columns) + 2, LANES)
        work.floor = aligned(self.team, len(scheme.groups) + 2, LANES)

        inputs = self._parities["inputs"]
        outputs = self._parities["outputs"]
        work.couples = np.array([(outputs[o] == inputs[v]).all() for o, v in scheme.frozen], dtype=float)
        work.has_no_mean = np.array(
            [self._has_no_mean(*divergence) for divergence in scheme.divergences], float
        )

    def _has_no_mean(self, output: int, holds_x: bool) -> bool:
        """Tell whether a divergence adds up to zero over the box. A flux with a jump does not."""
        if self.jumps.any() or self.mathematics.potentials or (self._parities["outputs"][output] < 0).any():
            return False
        return self._periodic_coefficients or not holds_x

    def _allocate_transforms(self) -> None:
        scheme = self.method.mathematics
        work = self.work
        transform = self.method.transform
        inputs = self._parities["inputs"].repeat(scheme.stages, axis=0)
        outputs = self._parities["outputs"].repeat(scheme.mixtures, axis=0)
        sources = self._parities["sources"].repeat(scheme.mixtures, axis=0)
        rows = max(len(inputs), len(outputs), len(sources), 1)
        work.physical = self.layout.rows(rows, work.x.shape[1])
        work.spectrum = self.layout.rows(2 * rows, work.k.shape[1])
        work.source_spectrum = self.layout.rows(2 * len(sources), work.k.shape[1])

        clears = not scheme.imaginary
        arrays = transform.allocate(
            self.space, self.team, rows, outputs, inputs, clears=clears, padded=self.padded
        )
        for name, array in arrays.items():
            setattr(work, name, array)
        routes = transform.routes(self.space, rows, sources, None)
        work.source_factors = routes["transform_factors"]
        work.source_rows = routes["transform_rows"]

    def _tabulate_modes(self) -> None:
        scheme = self.method.mathematics
        work = self.work
        space = self.space
        on_modes = self.layout.on_points
        k = space.k.copy()
        k[scheme.free] = space.wavenumbers[scheme.free]
        work.k = on_modes(k)
        work.static = on_modes(1.0 * np.array([self.parts.static]))
        work.mean = on_modes(1.0 * ~np.array([space.wavenumbers.any(axis=0)]))
        work.uniform = on_modes(1.0 * self.parts.uniform) if scheme.potentials else work.mean
        work.symbols = aligned(scheme.multiplier_count, work.k.shape[1], LANES)

        pairs = space.mirrors()
        if scheme.imaginary:  # each row has one part only, and so is that of real values
            pairs = pairs[:0]
        signs = self.parts.signs().reshape(len(self.system.evolving), -1).T[pairs[:, 0]]
        work.mirrors, work.signs = mirror_tables(self.layout, pairs, signs)

    def _views(self) -> dict[str, NDArray]:
        """The state is the half spectrum of the moving part of μ, with real and imaginary rows in turn."""
        state = self._by_member(self.work.state, self.space.modes)
        guess = self._by_member(self.work.stage, self.padded.shape)
        return {"state": state, "guess": guess}

    def _guess_from_state(self) -> None:
        inputs = self.parts.inputs(self._spectrum(self.work.state), self.starts)
        stages = self.mathematics.stages
        guess = self._views()["guess"]
        for v, parity in enumerate(self._parities["inputs"]):
            guess[:, v * stages : (v + 1) * stages] = self.at_force_points(inputs[:, v], parity)[:, None]
        self._fill_idle_lanes(self.work.stage)

    def _read_state(self, state: NDArray) -> NDArray:
        kept = self._kept * self._remaining(self.step)
        return self.parts.joined(self._spectrum(state), kept) + self.parts.ramps

    def _remaining(self, steps: int) -> Any:
        """Return what is left of the modes that are kept out of the step. Forces must not leave them be."""
        damping = self.mathematics.damping
        if not damping:
            return steps == 0 or not self.mathematics.dissipative
        with np.errstate(all="ignore"):
            rate = damping.rate(self.constants)
        return np.exp(-np.reshape(rate, (-1, 1, *[1] * len(self.shape))) * steps * self.dt)

    def _spectrum(self, state: NDArray) -> NDArray:
        """Return an array like work.state as complex numbers, of shape (members, evolving, *modes)."""
        rows = self._by_member(state, self.space.modes)
        return rows[:, 0::2] + 1j * rows[:, 1::2]

    def _state_of(self, spectrum: NDArray) -> NDArray:
        """Do the inverse of `_spectrum`."""
        state = self.layout.rows(2 * spectrum.shape[1], self.work.k.shape[1])
        rows = self._by_member(state, self.space.modes)
        rows[:, 0::2] = spectrum.real
        rows[:, 1::2] = spectrum.imag
        return self._fill_idle_lanes(state)

    def _fill_idle_lanes(self, rows: NDArray) -> NDArray:
        if self.layout.by_member and self.members < LANES:
            rows[...] = rows[..., self.member_of_lane]
        return rows

    @cached_property
    def _krylov_arrays(self) -> dict[str, NDArray]:
        return krylov_arrays(self.work.stage, self.team)

    def _rescue(self, k: int, stuck: NDArray) -> None:
        """Try Newton–Krylov from the end of the last step. Other lanes keep their result to the last bit."""
        work = KrylovWork(**vars(self.work), **self._krylov_arrays)
        work.unknown[...] = np.where(stuck, work.guess.repeat(self.mathematics.stages, axis=0), work.stage)
        settled_spectrum = work.spectrum[..., ~stuck]
        settled_response = work.response[..., ~stuck]
        self._launch(self.method.newton_krylov, 0, work=work)
        work.spectrum[..., ~stuck] = settled_spectrum
        work.response[..., ~stuck] = settled_response

    def _tangent(self, tangent: NDArray) -> tuple[NDArray, Any]:
        moving, kept = self.parts.split(tangent, 0.0)
        overwritten = "stage", "spectrum", "response", "frozen", "progress"
        copies = {name: getattr(self.work, name).copy() for name in overwritten}
        # The linearised equations have no ramps and no sources.
        zeros = {name: np.zeros_like(getattr(self.work, name)) for name in ("drive", "source_spectrum")}
        work = self.work.replace(**copies, **zeros, state=self._state_of(moving))
        work.progress[STATUS] = STUCK
        self._krylov_arrays["unknown"][...] = 0.0
        self._launch(self.method.newton_krylov, 1, work=KrylovWork(**vars(work), **self._krylov_arrays))
        self._launch(self.method.run_steps, 0, 1, FINISH, work=work)
        return self.parts.joined(self._spectrum(work.state), kept * self._remaining(1))[0], None
