"""From a stepper's state to what a result holds: fields, integrals and the error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in
from msgen.errors import ConstraintWarning, FailureWarning, Notice
from msgen.runtime.auxiliary.auxiliaries import Auxiliaries
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.inputs.noises import PathSymbols
from msgen.runtime.observing.drift import Drift
from msgen.runtime.observing.exact import Exact
from msgen.runtime.observing.resolution import Resolution
from msgen.runtime.observing.restrictions import Restrictions

_STACKED = 15_000  # values of one component; larger temporaries cost page faults


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Every array has the members on its first axis. Those that have failed are NaN."""

    fields: dict[str, NDArray]
    integrals: dict[str, NDArray]
    error: NDArray | None
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Observer:
    auxiliaries: Auxiliaries
    fields: Mapping[str, Sequence[sp.Expr]]  # the real parts of each that is saved, reduced
    densities: Mapping[str, tuple[sp.Expr, bool]]
    paths: PathSymbols  # those in the densities
    exact: Exact | None
    pins: Sequence[tuple[int, NDArray]]  # each gauge's component, and what adding 1 to that adds to the state
    restrictions: Restrictions
    resolution: Resolution
    drift: Drift
    consistent: bool  # whether the initial data meet the restrictions; if not, that has been said

    def times_at_once(self, members: int) -> int:
        """How many times may be stacked as if they were more members. Small states cost less that way."""
        shared = self.auxiliaries
        # Solvers and boundary data take one time.
        if shared.reduction.blocks or shared.reduction.restrictions or shared.boundary.conditions:
            return 1
        return max(1, _STACKED // (members * shared.grid.weights.size))

    def rough_fields(self) -> list[str]:
        """Return the names of the saved fields that are rough on purpose."""
        return [name for name, parts in self.fields.items() if fields_in(*parts) & self.resolution.on_purpose]

    def __call__(self, state: NDArray, time: float | NDArray, W: NDArray) -> Snapshot:
        """`state` is the stepper's, `W` is (members, channels), and `time` may be (members, 1, ...)."""
        alive: Any = np.isfinite(state[self._first_point]).reshape(len(state), -1).all(axis=1)
        with np.errstate(all="ignore"):
            if alive.all():
                return self._observe(state, time, W, alive)
            # The initial data stand in, so that no NaN reaches a solver or passes for a new fault.
            stand_in = Frame(self.auxiliaries, state, time).by_member(self.auxiliaries.guess)
            state = np.where(alive.reshape(-1, *[1] * (state.ndim - 1)), state, stand_in)
            snapshot = self._observe(state, time, W, alive)
        for values in [*snapshot.fields.values(), *snapshot.integrals.values(), snapshot.error]:
            if values is not None:
                values[~alive] = np.nan
        if not alive.any():
            snapshot.warnings.clear()
        return snapshot

    @property
    def _first_point(self) -> Any:
        """Where a gauge is pinned. A member that has failed is NaN there, as it is everywhere."""
        return (..., *[slice(1)] * len(self.auxiliaries.grid.shape))

    def _observe(self, state: NDArray, time: float | NDArray, W: NDArray, alive: NDArray) -> Snapshot:
        shared, grid = self.auxiliaries, self.auxiliaries.grid
        for a, direction in self.pins:
            shift = shared.guess[:, a][self._first_point] - state[:, a][self._first_point]
            state = state + np.einsum("a,m...->ma...", direction, shift)
        frame = Frame(shared, self.restrictions.projected(state, time), time, self.paths.at(grid, W))
        views = {False: frame.smooth}
        views[True] = frame.values(own=True) if grid.has_own_derivative else views[False]
        values = views[grid.own_derivative_is_determined]

        def array(expression: sp.Expr) -> NDArray:
            return grid.spread(values(expression), len(state))

        fields = {
            name: array(real) + 1j * array(*imaginary) if imaginary else np.array(array(real))
            for name, (real, *imaginary) in self.fields.items()
        }
        integrals = {
            name: grid.integral(views[own](density)).real + np.zeros(len(state))
            for name, (density, own) in self.densities.items()
        }
        warnings = [*_undefined(fields, _FIELD), *_undefined(integrals, _INTEGRAL)]
        error = None
        if self.exact is not None:
            computed = np.stack([array(shared.reduction.z[a]) for a in self.exact.components], axis=1)
            error = self.exact.error(grid, computed, frame.values, W)
            warnings += [] if warnings else _undefined({"error": error}, _ERROR)
        warnings += [*self.restrictions.unsolvable(frame), *self.resolution.later(frame)]
        warnings += [*self.restrictions.later(frame)] if self.consistent else []
        living = {name: np.where(alive, values, np.nan) for name, values in integrals.items()}
        warnings += self.drift.broken(frame, living)
        return Snapshot(fields, integrals, error, warnings + sorted(frame.warnings))


def _undefined(arrays: Mapping[str, Any], message: Notice) -> list[str]:
    """Return the notice, with the name filled in, for each array that is not finite."""
    names = [name for name, values in arrays.items() if not np.isfinite(values).all()]
    return [Notice(message.category, message.format(name)) for name in names]


_FIELD = Notice(
    ConstraintWarning,
    "The constraints could not be solved for {} at some saved times, where it is NaN. If they have several "
    "branches or none near 0, give its initial value, from which the search starts.",
)
_INTEGRAL = Notice(
    FailureWarning,
    "The integral {} is not finite at some saved times, and so neither is its mean. Its density may "
    "overflow, divide by zero, or take a root or logarithm of a negative number.",
)
_ERROR = Notice(FailureWarning, "The exact solution is not finite at some saved times, so neither is the {}.")
