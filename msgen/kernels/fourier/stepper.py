"""The Python side of Fourier collocation."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.convergence import SETTLED, STATUS, STUCK
from msgen.kernels.fourier.gmres import gmres, norms
from msgen.kernels.fourier.mathematics import Collocation, FourierWork
from msgen.kernels.fourier.method import COMPLETE, REFACTOR, TANGENT, FourierMethod
from msgen.kernels.fourier.points import DERIVATIVES
from msgen.kernels.internals import LANES
from msgen.kernels.method import FINISH
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.stepper import BaseStepper, Conditions, require
from msgen.kernels.system import TOLERANCE, At


class FourierStepper(BaseStepper):
    """μ is a periodic part, which moves, and a static part.

    The static part is the ramps that carry the jumps, and the highest mode of an even grid. That mode has no
    real derivative, so left free it would feel no dispersion and the other forces would drive it.
    """

    mathematics: Collocation
    method_class, work_class, remembered = FourierMethod, FourierWork, ("state", "stage")

    @cached_property
    def space(self) -> FourierSpace:
        return FourierSpace(self.shape, self.domain)

    def points(self) -> list[NDArray]:
        return self.space.points()

    def _allocate(self, dirichlet: Conditions | None) -> None:
        require(dirichlet is None, "dirichlet", "value")
        m, work, space, layout = self.mathematics, self.work, self.space, self.layout
        self.static_modes = space.highest[m.differentiated].any(axis=0)
        work.k, work.static = layout.on_points(space.k), layout.on_points(1.0 * self.static_modes[None])
        work.mean, work.mirrors = (
            layout.on_points(1.0 * ~space.wavenumbers.any(axis=0)[None]),
            space.mirrors(),
        )
        if layout.by_member:
            work.mirrors = (work.mirrors[:, None] * LANES + np.arange(LANES)[:, None]).reshape(-1, 2)

        work.slopes = work.drive = self.jumps / space.lengths[:, None]
        ramp = np.array(np.meshgrid(*(x - x[0] for x in self.points()), indexing="ij"))
        work.ramp, ramps = layout.on_points(ramp), np.tensordot(work.slopes.T, ramp, 1)
        at, self.periodic = At(parameters=self.parameters), self.initial - ramps
        mu = np.array(self.system.carried(self.periodic, at))
        work.state = self._write_state(mu[None])
        self.static = np.array(self.system.carried(ramps, at)) + self._multiply(self.static_modes, mu)

        count, modes, points = work.x.shape[1], work.k.shape[1], math.prod(self.shape)
        work.on_grid = 1.0 * (np.arange(count * LANES) < points).reshape(count, LANES)
        work.per_point = np.array([1 / points])
        rows = max(len(m.inputs) * m.stages, len(m.outputs) * m.mixtures) + 1
        work.stage, work.direction = (layout.rows(len(m.inputs) * m.stages, count) for _ in range(2))
        work.physical, work.guess = layout.rows(rows, count), layout.rows(len(m.inputs), count)
        for row, values in enumerate(self._inputs(self.periodic)):
            work.stage[row, :count] = layout.on_points(values[None]).reshape(count, -1)
        work.spectrum, work.response = (
            layout.rows(2 * rows, modes),
            aligned(modes, len(m.responses), 2, LANES),
        )
        work.frozen = aligned(self.team, len(m.frozen) + 2, LANES)
        work.partial = aligned(self.team, DERIVATIVES + 3 * len(m.frozen) + 2, LANES)
        for name, array in self.method.transform.allocate(space, self.team, rows).items():
            setattr(work, name, array)

    def _inputs(self, z: NDArray) -> list[NDArray]:
        """The rows of work.stage for one periodic state."""
        m, k = self.mathematics, self.space.k
        inputs = [z[a] if i is None else self._multiply(1j * k[i], z[a]) for a, i in m.inputs]
        return [values for values in inputs for _ in range(m.stages)]

    def _multiply(self, symbol: NDArray, values: NDArray) -> NDArray:
        return self.space.inverse(symbol * self.space.forward(values))

    def _views(self) -> dict[str, NDArray]:
        """The state is the half spectrum of the moving part of μ: real and imaginary rows in turn."""
        state, guess = self._by_member(self.work.state, self.space.modes), self._by_member(self.work.stage)
        return {"state": state, "guess": guess}

    def _guess_from_state(self) -> None:
        z = self.periodic.copy()
        for rows, mu in zip(self._views()["guess"], self._moving_part(self.work.state), strict=True):
            z[self.system.evolving] = mu
            rows[...] = np.reshape(self._inputs(z), rows.shape)

    def _write_state(self, mu: NDArray) -> NDArray:
        spectrum = self.space.forward(mu) * ~self.static_modes
        state = self.layout.rows(2 * mu.shape[1], self.work.k.shape[1])
        parts = self._by_member(state, self.space.modes)
        parts[:, 0::2], parts[:, 1::2] = spectrum.real, spectrum.imag
        if self.layout.by_member:
            state[...] = state[..., self.member_of_lane]
        return state

    def _read_state(self, state: NDArray) -> NDArray:
        return self._moving_part(state) + self.static

    def _moving_part(self, state: NDArray) -> NDArray:
        parts = self._by_member(state, self.space.modes)
        return self.space.inverse(parts[:, 0::2] + 1j * parts[:, 1::2])

    def _by_member(self, rows: NDArray, shape: tuple[int, ...] = ()) -> NDArray:
        """(rows, vectors, LANES) -> (members, rows, *points or *shape), as a view."""
        shape = shape or self.shape
        if self.layout.by_member:
            return rows[:, : shape[0], : self.members].transpose(2, 0, 1)
        return rows.reshape(len(rows), rows.shape[1] * LANES)[:, : math.prod(shape)].reshape(
            1, len(rows), *shape
        )

    def _sweep(self, work: FourierWork, options: int, direction: NDArray | None = None) -> NDArray:
        """One sweep, or its linearisation, from the inputs at the stages to new ones."""
        if direction is not None:
            self._by_member(work.direction)[...] = direction
        self._launch(self.method.sweep_once, options | COMPLETE, work=work)
        m, mixtures = self.mathematics, self._by_member(work.physical[: len(work.stage)])
        by_stage = mixtures.reshape(self.members, len(m.inputs), m.stages, math.prod(self.shape))
        return (np.array(m.from_mixtures) @ by_stage).reshape(mixtures.shape)

    def _solve_linearised(self, right: NDArray, accuracy: float) -> tuple[NDArray, NDArray]:
        """Solve (1 − G′) d = right, where G is the sweep, which thus serves as the preconditioner."""
        work = self.work.replace(state=np.zeros_like(self.work.state), drive=np.zeros_like(self.work.drive))
        self._launch(self.method.sweep_once, REFACTOR, work=work)
        return gmres(lambda d: d - self._sweep(work, TANGENT, d), right, accuracy)

    def _rescue(self, k: int, stuck: NDArray) -> None:
        """Newton–Krylov, from the same first guess."""
        work, busy = self.work, self._of_members(stuck).copy()
        stage, settled, last = self._by_member(work.stage), np.zeros_like(busy), np.array(np.inf)
        stage[busy] = np.repeat(self._by_member(work.guess)[busy], self.mathematics.stages, axis=1)
        with np.errstate(all="ignore"):
            for _ in range(30):
                residual = self._sweep(work, REFACTOR) - stage
                busy &= np.isfinite(norms(residual))
                residual[~busy] = 0
                correction, gain = self._solve_linearised(residual, 1e-6)
                stage[busy] += correction[busy]
                change = np.maximum(norms(correction), norms(residual)) / norms(stage)
                left = change * np.maximum(gain, change / last if last.ndim else 1)
                stalled = (change > last / 2) & (change < 1e-11)
                settled |= busy & ((left <= work.settings[TOLERANCE]) | stalled)
                busy, last = busy & ~settled & (change < 1e3), change
                if not busy.any():
                    break
        self._launch(self.method.sweep_once, REFACTOR)
        work.progress[STATUS] = np.where(stuck & ~settled[self.member_of_lane], STUCK, SETTLED)

    def _tangent(self, tangent: NDArray) -> tuple[NDArray, Any]:
        work = self.work.replace(state=self._write_state(tangent), drive=np.zeros_like(self.work.drive))
        direction = np.zeros_like(self._by_member(work.stage))
        for _ in range(4 if self.mathematics.inputs else 0):
            residual = self._sweep(work, REFACTOR | TANGENT, direction) - direction
            direction += self._solve_linearised(residual, 1e-6)[0]
        self._by_member(work.direction)[...] = direction
        self._launch(self.method.sweep_once, REFACTOR | TANGENT, work=work)
        self._launch(self.method.run_steps, 0, 1, FINISH, work=work)
        self._launch(self.method.sweep_once, REFACTOR)
        return self._moving_part(work.state)[0] + self._multiply(self.static_modes, tangent[0]), None
