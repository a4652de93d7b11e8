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
from msgen.kernels.system import STEP, At, StepWork, System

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
        *,
        t_start: float = 0.0,
        tables: Sequence[Callable[..., Any]] = (),
        walls: ArrayLike | None = None,
        moving_jumps: ArrayLike | None = None,
        alone: bool = False,
        without_factor: ArrayLike = False,
    ) -> None:
        """Up to BATCH members. `initial` and `parameters` may have a first axis with a row for each.

        initial     (components, *points): every component, at the collocation points
        domain      (low, high) for each direction
        parameters  values, in the order of PARAMETERS
        jumps       (directions, components): right minus left, on a periodic domain
        dirichlet   if not periodic: a list of (component, side 0 or 1, function of an array of times)
        modes       for each noise None, or if it is correlated an array (modes, *points), or a dict as
                    allocate_noise describes it
        tolerance   of each step's iteration, relative to the size of the solution
        threads     how many threads share one member, where the lanes hold points
        t_start     the time at step 0
        tables      for each of TABLES, a function of arrays of the coordinates, or of an array of times
        walls       on a Fourier grid, (2, directions, components): the parity of each component, and of its
                    equation, about the walls; 0 in a periodic direction
        moving_jumps  as the method of that name returns them, if they are not those of `jumps`
        alone       whether this is the only member of its run, so that the lanes may hold its points
        without_factor  for each row of `parameters`, whether collocation steps uniform damping like any other
                    force, which gives the fast modes that an additive noise drives their stationary variance
        """
        system = self.system
        size = len(self.system.components)
        self.initial = np.array(initial, dtype=float)
        self.parameters = np.array(system.defaults if parameters is None else parameters, dtype=float)
        # These two always have the axis of members, with one row if all are alike.
        self.starts = self.initial if self.initial.ndim == system.dimension + 2 else self.initial[None]
        self.values = np.atleast_2d(self.parameters)
        self.shape = self.starts.shape[2:]
        self.domain = np.array(domain, dtype=float).reshape(system.dimension, 2)
        self.jumps = np.zeros((system.dimension, size)) if jumps is None else np.array(jumps, dtype=float)
        self.initial_jumps = None if moving_jumps is None else np.array(moving_jumps, dtype=float)
        self.walls = None if walls is None else np.array(walls, dtype=int)
        modes = modes or [None] * len(system.correlated)
        require(len(self.shape) == system.dimension and self.starts.shape[1] == size, "initial", "shape")
        require(len(self.starts) in (1, members), "initial", "number of rows")
        require(self.values.shape in [(n, len(system.defaults)) for n in (1, members)], "parameters", "shape")
        if system.volume is not None:
            self.values[:, system.volume] = np.prod(np.diff(self.domain))
        if system.delta is not None and np.isnan(self.values[:, system.delta]).all():
            self.values[:, system.delta] = math.prod(self.shape) / np.prod(np.diff(self.domain))
        require(None not in system.defaults or not np.isnan(self.values).any(), "parameters", "value")
        require(self.jumps.shape == (system.dimension, size), "jumps", "shape")
        require([table is not None for table in modes] == system.correlated, "modes", "entries")
        require(walls is None or np.shape(walls) == (2, system.dimension, size), "walls", "shape")
        require(len(tables) == len(system.tables), "tables", "length")
        require(1 <= members <= self.batch(), "members", "value")
        self.members = members
        self.dt = float(dt)
        self.t_start = float(t_start)
        self.tables = tables
        self._without_factor = np.asarray(without_factor, dtype=bool)
        require(self._without_factor.shape in [(), (len(self.values),)], "without_factor", "shape")
        self.step = self.rescued = 0  # the steps taken, and those of them that needed the slow fallback
        self.failed_at = np.full(members, -1)
        self.member_of_lane = np.minimum(np.arange(LANES), members - 1)
        self.layout = self._choose_layout(alone and members == 1)
        self.team = self.layout.team(self.shape, threads)
        self.method: Any = self._method(self.layout, *self._options())
        mesh = np.array(np.meshgrid(*self.force_points(), indexing="ij"))
        x = self.layout.on_points(mesh)
        self.work: Any = self.work_class(
            parameters=self._on_lanes(self.values),
            settings=np.array([dt, tolerance or 1e-15, t_start, 1], dtype=float),
            counters=np.array([0, x.shape[1], self.team], dtype=np.int64),
            arrivals=np.zeros(1, np.int64),
            clock=aligned(1 + 2 * len(system.correlated), LANES),
            now=aligned(len(tables), len(system.time_nodes), LANES),
            x=x,
            profiles=aligned(system.profile_count, x.shape[1], LANES),
            progress=aligned(ENVELOPE + 1, LANES),
        )
        values = self._sample("x", *mesh.reshape(len(mesh), -1))
        self.work.tables = (
            self.layout.on_points(values[0])
            if tables and not self.layout.by_member
            else self._on_lanes(values)
        )
        allocate_noise(
            self.work, self.layout, system, self._noise_modes(modes), self.force_points(), self.domain
        )
        self._allocate(dirichlet)
        self._mark_alive()

    @classmethod
    def batch(cls) -> int:
        return Layout(cls.system.dimension == 1).batch

    def advance(self, increments: ArrayLike, areas: ArrayLike | None = None) -> None:
        """Take the steps whose increments, of shape (members, steps, Brownian motions), are given.

        A scheme that uses the space-time Lévy areas takes them in that shape too. Left out, they are zero.
        """
        increments = np.asarray(increments, dtype=float)
        work = self.work
        before = self.step, self.failed_at.copy(), [getattr(work, name).copy() for name in self.remembered]
        self._load(increments, areas)
        k = 0
        steps = increments.shape[1]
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
                self.advance(
                    increments[:, k : k + 1], None if areas is None else np.asarray(areas)[:, k : k + 1]
                )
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

    def was_unstable(self, member: int) -> bool:
        """Tell whether a member failed since explicit steps were unstable, which spoilt its last states."""
        return False

    def moving_jumps(self) -> NDArray:
        """(members, potentials, *points): the jumps that move, along the line through each point."""
        return np.zeros((self.members, 0, *self.shape))

    def checkpoint(self) -> dict[str, NDArray]:
        """The step, and for each member its failure, its state, and the guess that starts its next step."""
        views = {"step": np.array(self.step), "failed_at": self.failed_at, **self._views()}
        return {name: view.copy() for name, view in views.items()}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """A guess that does not fit this solver is replaced by one made from the state."""
        views = self._views()
        require(np.shape(checkpoint["state"]) == views["state"].shape, "checkpoint", "shape")
        self.step = int(checkpoint["step"])
        self.failed_at = np.array(checkpoint["failed_at"])
        given = [name for name, view in views.items() if np.shape(checkpoint.get(name, 0)) == view.shape]
        for name in given:
            views[name][...] = checkpoint[name]
        if "guess" in views and "guess" not in given:
            self._guess_from_state()
        for name in self.remembered if self.layout.by_member else ():
            getattr(self.work, name)[...] = getattr(self.work, name)[..., self.member_of_lane]
        self._mark_alive()

    def linearised_step(
        self, increment: Any, tangents: Sequence[NDArray], area: Any = None
    ) -> tuple[Any, list[Any]]:
        """Take one step of one member, and carry tangent vectors of μ, each (evolving, *points), through it.

        Returns the stages, and for each tangent its image and its values at the cells' ends.
        """
        self._load(np.reshape(increment, (1, 1, -1)), None if area is None else np.reshape(area, (1, 1, -1)))
        self._launch(self.method.run_steps, 0, 1, SOLVE)
        self._recover(0)
        stages = self._stages()
        images = [self._tangent(tangent[None]) for tangent in tangents]
        self._launch(self.method.run_steps, 0, 1, FINISH)
        self.step += 1
        return stages, images

    @abstractmethod
    def points(self) -> list[NDArray]:
        """The collocation points of each direction."""

    def force_points(self) -> list[NDArray]:
        """Return the points of each direction at which the forces are evaluated."""
        return self.points()

    def _noise_modes(self, modes: Sequence[Any]) -> Sequence[Any]:
        """Return the given modes of each noise at the points of the forces."""
        return modes

    @abstractmethod
    def _allocate(self, dirichlet: Conditions | None) -> None:
        """Add the method's own arrays to self.work."""

    @abstractmethod
    def _read_state(self, state: NDArray) -> NDArray:
        """μ, as (members, evolving, *points)."""

    @abstractmethod
    def _views(self) -> dict[str, NDArray]:
        """The arrays of a checkpoint, such as "state" and "guess", by member, as views of the work."""

    def _guess_from_state(self) -> None:  # noqa: B027
        """Make a first guess for an iteration, if there is one."""

    def _rescue(self, k: int, stuck: NDArray) -> None:  # noqa: B027
        """Try a stronger method on the stuck lanes of step k, and leave STUCK those on which it fails."""

    def _tangent(self, tangent: NDArray) -> tuple[NDArray, Any]:
        """Return a tangent's image under the latest step. Only a scheme with a 2-form law needs to."""
        raise NotImplementedError("This scheme is not symplectic, and carries no tangent vectors.")

    def _stages(self) -> Any:
        return None

    def _options(self) -> tuple[Any, ...]:
        """What else the method is compiled for."""
        return ()

    def _choose_layout(self, alone: bool) -> Layout:
        return Layout(by_member=self.system.dimension == 1)

    @classmethod
    @functools.cache
    def _method(cls, layout: Layout, *options: Any) -> Method:
        return cls.method_class(cls.system, cls.mathematics, layout, *options)

    def _load(self, increments: NDArray, areas: Any = None) -> None:
        """Hand compiled code what it needs of the coming steps."""
        work = self.work
        system = self.system
        expected = (self.members, work.channels[-1])
        require(increments.ndim == 3 and increments.shape[::2] == expected, "increments", "shape")
        require(areas is None or (system.area and np.shape(areas) == increments.shape), "areas", "value")
        # Beside so large an increment, round-off would swallow the rest of the step. NaN fails the member.
        bound = 1e10 * math.sqrt(abs(self.dt))
        if not -bound < increments.min(initial=0) <= increments.max(initial=0) < bound:
            increments = np.where(np.abs(increments) < bound, increments, np.nan)
        if areas is None:
            areas = np.zeros_like(increments if system.area else increments[:, :0])
        work.increments, work.areas = (
            self._on_lanes(values) if self.layout.by_member else np.ascontiguousarray(values[0], dtype=float)
            for values in (increments, np.asarray(areas))
        )
        steps = self.step + np.arange(increments.shape[1] if self.tables else 0)
        times = self.t_start + (steps[:, None] + system.time_nodes) * self.dt
        work.series = self._on_lanes(self._sample("t", times).swapaxes(1, 2))
        work.counters[STEP] = self.step

    def _sample(self, kind: str, *where: NDArray) -> NDArray:
        """The tables in x or in t, as (members, tables, ...), with zeros for the others."""
        values = np.zeros((self.members, len(self.tables), *where[0].shape))
        for i, table in enumerate(self.tables):
            if self.system.tables[i] == kind and values.size:
                values[:, i] = table(*where)
        return values

    @functools.cached_property
    def constants(self) -> At:
        """What generated functions of the parameters alone take, as arrays over the rows of `parameters`."""
        tables = self._sample("t", np.array([self.t_start]))  # among them those of a parameter
        return At(parameters=self.values.T, table=tables[: len(self.values), :, 0].T)

    @functools.cached_property
    def forgoes_factor(self) -> NDArray:
        """For each row of `parameters`, whether additive noise rules out the factor of uniform damping."""
        damping = getattr(self.mathematics, "damping", None)
        if not damping:
            return np.zeros(len(self.values), bool)
        return damping.has_white_noise(self.constants) | self._without_factor

    def _on_lanes(self, rows: NDArray) -> NDArray:
        """(members or 1, ...) -> (..., LANES)."""
        return self.layout.on_members(rows)

    def _recover(self, k: int) -> None:
        stuck = self.work.progress[STATUS] < 0
        if stuck.any():
            self.rescued += 1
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
