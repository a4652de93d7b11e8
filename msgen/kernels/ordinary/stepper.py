"""The Python side of a solver for a model without space."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.internals import LANES
from msgen.kernels.ordinary.method import OrdinaryMethod, OrdinaryWork
from msgen.kernels.stepper import require
from msgen.kernels.system import At, System

_VALUES_IN_A_BATCH = 4096  # so many spread the cost of a call thinly, and still fit the processor's cache
_LARGEST_KICK = 1e10  # times √Δt. Beside a larger increment, round-off would swallow the rest of the step.


class OrdinaryStepper:
    system: System  # this and the next are generated
    method: OrdinaryMethod

    def __init__(
        self,
        initial: ArrayLike,
        dt: float,
        parameters: ArrayLike | None = None,
        members: int = 1,
        tolerance: float | None = None,
        *,
        t_start: float = 0.0,
        tables: Sequence[Callable[..., Any]] = (),
    ) -> None:
        """Any number of members. `initial` and `parameters` may have a first axis with a row for each.

        initial     the value of every component
        parameters  values, in the order of PARAMETERS
        tolerance   of each step's iteration, relative to the size of the solution
        t_start     the time at step 0
        tables      for each of TABLES, a function of an array of times
        """
        system = self.system
        self.initial = np.array(initial, dtype=float)
        self.parameters = np.array(system.defaults if parameters is None else parameters, dtype=float)
        # These two always have the axis of members, with one row if all are alike.
        self.starts = np.atleast_2d(self.initial)
        self.values = np.atleast_2d(self.parameters)
        require(members >= 1, "members", "value")
        require(self.starts.shape in [(n, len(system.components)) for n in (1, members)], "initial", "shape")
        require(self.values.shape in [(n, len(system.defaults)) for n in (1, members)], "parameters", "shape")
        require(len(tables) == len(system.tables), "tables", "length")
        self.members = members
        self.dt = float(dt)
        self.t_start = float(t_start)
        self.tables = tables
        self.step = 0
        self.rescued = 0  # no step has a fallback that is slow enough to report

        # What generated functions of the parameters alone take. Some tables are those of a parameter.
        first_tables = self._sample(np.array([self.t_start]))[: len(self.values), :, 0]
        self.constants = At(parameters=self.values.T, table=first_tables.T)
        state = self.starts.copy()
        if len(self.values) > len(state):
            state = state.repeat(members, axis=0)
        for a, mu in zip(system.evolving, system.carried(self.starts.T, self.constants), strict=True):
            state[:, a] = mu
        with np.errstate(all="ignore"):
            constants = self.method.constants(self.constants, self.dt)
        self.work = OrdinaryWork(
            settings=np.array([dt, tolerance or 1e-15, t_start, 1], dtype=float),
            parameters=self._in_vectors(self.values),
            constants=self._in_vectors(constants.T),
            state=self._in_vectors(state),
            largest=self._in_vectors(np.zeros(1)),
            failed_at=self._in_vectors(np.full(1, -1.0)),
            matrix=aligned(self.method.unknowns, self.method.unknowns + 1, LANES),
        )

    @classmethod
    def batch(cls) -> int:
        """Return how many members it is best to give one stepper."""
        return 64 * max(1, _VALUES_IN_A_BATCH // 64 // len(cls.system.components))

    @property
    def failed_at(self) -> NDArray:
        """For each member, the step at which it failed, or −1."""
        return self._by_member(self.work.failed_at).astype(np.int64)

    @property
    def forgoes_factor(self) -> NDArray:
        """For each row of `parameters`, whether additive noise rules out the factor of uniform damping."""
        damping = getattr(self.method, "damping", None)
        return damping.has_white_noise(self.constants) if damping else np.zeros(len(self.values), bool)

    def advance(self, increments: ArrayLike, areas: ArrayLike | None = None) -> None:
        """Take the steps whose increments, of shape (members, steps, Brownian motions), are given.

        A scheme that uses the space-time Lévy areas takes them in that shape too. Left out, they are zero.
        """
        steps = self._load(np.asarray(increments, dtype=float), areas)
        self.method.run_steps(self.work, self.step)
        self.step += steps

    def state(self) -> NDArray:
        """Return (members, components): μ where it evolves, 0 in the other components, NaN once failed."""
        evolving = self.system.evolving
        z = np.zeros((self.members, len(self.system.components)))
        z[:, evolving] = self._by_member(self.work.state)[:, evolving]
        z[self.failed_at >= 0] = np.nan
        return z

    def was_unstable(self, member: int) -> bool:
        """Return False, since without modes no instability can be told from the solution's own growth."""
        return False

    def moving_jumps(self) -> NDArray:
        """Return no jumps, since there is no box to jump across."""
        return np.zeros((self.members, 0))

    def checkpoint(self) -> dict[str, NDArray]:
        """Return the step, and for each member its failure, its state and the largest value that it had."""
        return {
            "step": np.array(self.step),
            "failed_at": self.failed_at,
            "state": self._by_member(self.work.state).copy(),
            "largest": self._by_member(self.work.largest).copy(),
        }

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Go on from a checkpoint of as many members."""
        state = np.asarray(checkpoint["state"])
        require(state.shape == (self.members, len(self.system.components)), "checkpoint", "shape")
        failed_at = np.asarray(checkpoint["failed_at"])
        self.step = int(checkpoint["step"])
        self.work.state = self._in_vectors(np.where(failed_at[:, None] < 0, state, np.nan))
        self.work.failed_at = self._in_vectors(failed_at)
        self.work.largest = self._in_vectors(np.asarray(checkpoint["largest"]))

    def linearised_step(
        self, increment: Any, tangents: Sequence[NDArray], area: Any = None
    ) -> tuple[None, list[tuple[NDArray, None]]]:
        """Take one step of one member, and return the images of tangent vectors of μ as other steppers do."""
        evolving = self.system.evolving
        increments = np.reshape(increment, (1, 1, -1))
        areas = None if area is None else np.reshape(area, (1, 1, -1))
        before = self.checkpoint()
        images = []
        for tangent in tangents:
            self._load(increments, areas)
            rows = np.zeros((1, len(self.system.components)))
            rows[0, evolving] = tangent
            work = self.work.replace(tangent=self._in_vectors(rows))
            self.method.run_steps(work, self.step)
            images.append((self._by_member(work.tangent)[0, evolving], None))
            self.restore(before)
        self.advance(increments, areas)
        return None, images

    def _load(self, increments: NDArray, areas: Any) -> int:
        """Hand compiled code what it needs of the coming steps, and return how many they are."""
        system = self.system
        expected = (self.members, len(system.correlated))
        require(increments.ndim == 3 and increments.shape[::2] == expected, "increments", "shape")
        require(areas is None or (system.area and np.shape(areas) == increments.shape), "areas", "value")
        bound = _LARGEST_KICK * math.sqrt(abs(self.dt))
        if not -bound < increments.min(initial=0) <= increments.max(initial=0) < bound:
            increments = np.where(np.abs(increments) < bound, increments, np.nan)  # which fails the member
        if areas is None:
            areas = np.zeros_like(increments if system.area else increments[:, :0])
        else:
            areas = self.method.needed_areas(np.asarray(areas, dtype=float), self.constants)
        self.work.increments = self._in_vectors(increments)
        self.work.areas = self._in_vectors(areas)

        steps = increments.shape[1]
        numbers = self.step + np.arange(steps if self.tables else 0)
        times = self.t_start + (numbers[:, None] + system.time_nodes) * self.dt
        self.work.series = self._in_vectors(self._sample(times).swapaxes(1, 2))
        return steps

    def _sample(self, times: NDArray) -> NDArray:
        """Return the tables at these times, as (members, tables, ...)."""
        values = np.zeros((self.members, len(self.tables), *times.shape))
        for i, table in enumerate(self.tables):
            if times.size:
                values[:, i] = table(times)
        return values

    def _in_vectors(self, rows: NDArray) -> NDArray:
        """Return (members or 1, ...) as (..., vectors, LANES). The idle lanes repeat the last member."""
        vectors = -(-self.members // LANES)
        result = aligned(*rows.shape[1:], vectors, LANES)
        lanes = result.reshape(*rows.shape[1:], vectors * LANES)
        members_last = np.moveaxis(rows, 0, -1)
        lanes[..., : self.members] = members_last
        lanes[..., self.members :] = members_last[..., -1:]
        return result

    def _by_member(self, vectors: NDArray) -> NDArray:
        """Return (..., vectors, LANES) as (members, ...), in the same memory."""
        lanes = vectors.reshape(*vectors.shape[:-2], -1)
        return np.moveaxis(lanes[..., : self.members], -1, 0)


def run_members(
    kind: type[OrdinaryStepper],
    initial: Any,
    increments: Any,
    dt: float,
    save_every: int | None,
    **options: Any,
) -> NDArray:
    """Run a whole ensemble in one call, for those who use a written solver by itself."""
    increments = np.asarray(increments, dtype=float)
    require(increments.ndim == 3, "increments", "shape")
    members, steps, _ = increments.shape
    areas = options.pop("areas", None)
    stepper = kind(initial, dt, members=members, **options)
    states = [stepper.state()]
    every = save_every or max(steps, 1)
    for first in range(0, steps, every):
        part = slice(first, first + every)
        stepper.advance(increments[:, part], None if areas is None else np.asarray(areas)[:, part])
        states.append(stepper.state())
    for member in np.flatnonzero(stepper.failed_at >= 0):
        raise ArithmeticError(
            f"Member {member} failed at step {stepper.failed_at[member]}. Either dt is too large, or the "
            "solution has blown up or left the domain of a function."
        )
    return np.stack(states, axis=1)
