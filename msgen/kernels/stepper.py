"""The Python side of a solver: its arrays, its failures and its checkpoints."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.convergence import ALIVE, ENVELOPE, STATUS
from msgen.kernels.internals import LANES
from msgen.kernels.layout import Layout
from msgen.kernels.method import FINISH, SOLVE, Method
from msgen.kernels.noise import allocate_noise
from msgen.kernels.system import STEP, StepWork, System

Conditions = Sequence[tuple[Any, int, Callable[[NDArray], Any]]]


class BaseStepper(ABC):
    system: System  # this and the next are generated
    mathematics: Any
    method_class: type[Method]
    work_class: type[StepWork]
    remembered: tuple[str, ...]  # the arrays that one step hands to the next

    def __init__(
        self,
        initial: ArrayLike,
        domain: ArrayLike,
        dt: float,
        parameters: ArrayLike | None = None,
        members: int = 1,
        jumps: ArrayLike | None = None,
        dirichlet: Conditions | None = None,
        modes: Sequence[Any] | None = None,
        tolerance: float | None = None,
        threads: int = 1,
    ) -> None:
        """Up to BATCH members that start from one state.

        initial     (components, *points): every component, at the collocation points
        domain      (low, high) for each direction
        parameters  values, in the order of PARAMETERS
        jumps       (directions, components): right minus left, on a periodic domain
        dirichlet   if not periodic: a list of (component, side 0 or 1, function of an array of times)
        modes       for each noise None, or if it is correlated an array (modes, *points)
        tolerance   of each step's iteration, relative to the size of the solution
        threads     how many threads share one member, in two or three dimensions
        """
        system, size = self.system, len(self.system.components)
        self.initial = np.array(initial, dtype=float)
        self.shape = self.initial.shape[1:]
        self.domain = np.array(domain, dtype=float).reshape(system.dimension, 2)
        self.jumps = np.zeros((system.dimension, size)) if jumps is None else np.array(jumps, dtype=float)
        self.parameters = np.array(system.defaults if parameters is None else parameters, dtype=float)
        modes = modes or [None] * len(system.correlated)
        tables = [np.ones((1, *self.shape)) if table is None else np.asarray(table, float) for table in modes]
        require(len(self.shape) == system.dimension and len(self.initial) == size, "initial", "shape")
        require(self.jumps.shape == (system.dimension, size), "jumps", "shape")
        require(len(self.parameters) == len(system.defaults), "parameters", "length")
        require([table is not None for table in modes] == system.correlated, "modes", "entries")
        require(all(table.shape[1:] == self.shape for table in tables), "modes", "shape")
        require(1 <= members <= self.batch(), "members", "value")
        self.members, self.dt, self.step = members, float(dt), 0
        self.failed_at = np.full(members, -1)
        self.member_of_lane = np.minimum(np.arange(LANES), members - 1)
        self.layout = self._choose_layout()
        self.team = self.layout.team(self.shape, threads)
        self.method: Any = self._method(self.layout)
        x = self.layout.on_points(np.array(np.meshgrid(*self.points(), indexing="ij")))
        self.work: Any = self.work_class(
            parameters=self.parameters,
            settings=np.array([dt, tolerance or 1e-15], dtype=float),
            counters=np.array([0, x.shape[1], self.team], dtype=np.int64),
            arrivals=np.zeros(1, np.int64),
            increments=aligned(0, 0, LANES),
            clock=aligned(1 + len(system.correlated), LANES),
            x=x,
            profiles=aligned(system.profile_count, x.shape[1], LANES),
            progress=aligned(ENVELOPE + 1, LANES),
        )
        allocate_noise(self.work, self.layout, tables, system.correlated)
        self._allocate(dirichlet)
        self._mark_alive()

    @classmethod
    def batch(cls) -> int:
        return Layout(cls.system.dimension == 1).batch

    @classmethod
    def solve(
        cls,
        initial: Any,
        increments: Any,
        domain: Any,
        dt: float,
        save_every: int | None = None,
        **options: Any,
    ) -> NDArray:
        """Run an ensemble, and return its states with shape (members, saved times, components, *points).

        `increments` has shape (members, steps, Brownian motions). The first and the last state are always
        saved. The other arguments are Stepper's. A member whose iteration fails raises ArithmeticError.
        """
        increments = np.asarray(increments, dtype=float)
        every, runs = save_every or max(increments.shape[1], 1), []
        for first in range(0, len(increments), cls.batch()):
            batch = increments[first : first + cls.batch()]
            stepper = cls(initial, domain, dt, members=len(batch), **options)
            states = [stepper.state()]
            for step in range(0, batch.shape[1], every):
                stepper.advance(batch[:, step : step + every])
                states.append(stepper.state())
            for member in np.flatnonzero(stepper.failed_at >= 0):
                raise ArithmeticError(
                    f"Member {first + member} failed at step {stepper.failed_at[member]}: reduce dt."
                )
            runs.append(np.stack(states, axis=1))
        return np.concatenate(runs)

    def advance(self, increments: ArrayLike) -> None:
        """Take the steps whose increments, of shape (members, steps, Brownian motions), are given."""
        increments, work = np.asarray(increments, dtype=float), self.work
        before = self.step, self.failed_at.copy(), [getattr(work, name).copy() for name in self.remembered]
        self._load(increments)
        k, steps = 0, increments.shape[1]
        while k < steps and (self.failed_at < 0).any():
            k = self._launch(self.method.run_steps, k, steps, SOLVE | FINISH)
            if k < steps:
                self._recover(k)
                self._launch(self.method.run_steps, k, k + 1, FINISH)
                k += 1
        self.step += steps
        # The update can overflow although the stages did not. Single steps then tell when.
        broken = self._of_members(~np.isfinite(work.state).reshape(-1, LANES).all(axis=0)) & (
            self.failed_at < 0
        )
        if broken.any() and steps > 1:
            self.step, self.failed_at, arrays = before
            for name, array in zip(self.remembered, arrays, strict=True):
                getattr(work, name)[...] = array
            self._mark_alive()
            for k in range(steps):
                self.advance(increments[:, k : k + 1])
        elif broken.any():
            self.failed_at[broken] = self.step
            self._mark_alive()

    def state(self) -> NDArray:
        """(members, components, *points): μ where it evolves, 0 in the other components, NaN once failed."""
        z = np.zeros((self.members, len(self.system.components), *self.shape))
        with np.errstate(all="ignore"):
            z[:, self.system.evolving] = self._read_state(self.work.state)
        z[self.failed_at >= 0] = np.nan
        return z

    def checkpoint(self) -> dict[str, NDArray]:
        """The step, and for each member its failure, its state, and the guess that starts its next step."""
        views = {"step": np.array(self.step), "failed_at": self.failed_at, **self._views()}
        return {name: view.copy() for name, view in views.items()}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """A guess that does not fit this solver is replaced by one made from the state."""
        views = self._views()
        require(np.shape(checkpoint["state"]) == views["state"].shape, "checkpoint", "shape")
        self.step, self.failed_at = int(checkpoint["step"]), np.array(checkpoint["failed_at"])
        views["state"][...] = checkpoint["state"]
        if np.shape(checkpoint.get("guess", ())) == views["guess"].shape:
            views["guess"][...] = checkpoint["guess"]
        else:
            self._guess_from_state()
        for name in self.remembered if self.layout.by_member else ():
            getattr(self.work, name)[...] = getattr(self.work, name)[..., self.member_of_lane]
        self._mark_alive()

    def linearised_step(self, increment: ArrayLike, tangents: Sequence[NDArray]) -> tuple[Any, list[Any]]:
        """Take one step of one member, and carry tangent vectors of μ, each (evolving, *points), through it.

        Returns the stages, and for each tangent its image and its values at the cells' ends.
        """
        self._load(np.array(increment, dtype=float).reshape(1, 1, -1))
        self._launch(self.method.run_steps, 0, 1, SOLVE)
        self._recover(0)
        stages, images = self._stages(), [self._tangent(tangent[None]) for tangent in tangents]
        self._launch(self.method.run_steps, 0, 1, FINISH)
        self.step += 1
        return stages, images

    @abstractmethod
    def points(self) -> list[NDArray]:
        """The collocation points of each direction."""

    @abstractmethod
    def _allocate(self, dirichlet: Conditions | None) -> None:
        """Add the method's own arrays to self.work."""

    @abstractmethod
    def _read_state(self, state: NDArray) -> NDArray:
        """μ, as (members, evolving, *points)."""

    @abstractmethod
    def _views(self) -> dict[str, NDArray]:
        """The "state" and the "guess" of a checkpoint, by member, as views of the work."""

    @abstractmethod
    def _guess_from_state(self) -> None: ...

    @abstractmethod
    def _rescue(self, k: int, stuck: NDArray) -> None:
        """Try a stronger method on the stuck lanes of step k, and leave STUCK those on which it fails."""

    @abstractmethod
    def _tangent(self, tangent: NDArray) -> tuple[NDArray, Any]: ...

    def _stages(self) -> Any:
        return None

    def _choose_layout(self) -> Layout:
        return Layout(by_member=self.system.dimension == 1)

    @classmethod
    @functools.cache
    def _method(cls, layout: Layout, *options: Any) -> Method:
        return cls.method_class(cls.system, cls.mathematics, layout, *options)

    def _load(self, increments: NDArray) -> None:
        expected = (self.members, self.work.channels[-1])
        require(increments.ndim == 3 and increments.shape[::2] == expected, "increments", "shape")
        # Beside so large an increment, round-off would swallow the rest of the step. NaN fails the member.
        increments = np.where(np.abs(increments) < 1e10 * math.sqrt(abs(self.dt)), increments, np.nan)
        self.work.increments = np.ascontiguousarray(increments[self.member_of_lane].transpose(1, 2, 0))
        self.work.counters[STEP] = self.step

    def _recover(self, k: int) -> None:
        if (stuck := self.work.progress[STATUS] < 0).any():
            self._rescue(k, stuck)
            self.failed_at[self._of_members(self.work.progress[STATUS] < 0)] = self.step + k + 1
            self._mark_alive()

    def _mark_alive(self) -> None:
        self.work.progress[ALIVE] = self.failed_at[self.member_of_lane] < 0

    def _of_members(self, flags: NDArray) -> NDArray:
        return self.layout.of_members(flags, self.members)

    def _launch(self, function: Callable[..., int], *arguments: int, work: StepWork | None = None) -> int:
        """Call a compiled function(work, rank, ...) from each thread of the team."""
        if self.team == 1:
            return function(work or self.work, 0, *arguments)
        with ThreadPoolExecutor(self.team) as pool:
            return max(pool.map(lambda rank: function(work or self.work, rank, *arguments), range(self.team)))


def require(condition: Any, argument: str, aspect: str) -> None:
    if not condition:
        raise ValueError(
            f"Wrong {aspect} of `{argument}` for this solver: see the docstrings of Stepper and solve."
        )
