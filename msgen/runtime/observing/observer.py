"""From a stepper's state to what a result holds: fields, integrals and the error."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in, places
from msgen.algebra.evaluate import Values
from msgen.errors import ConstraintWarning, FailureWarning, Notice
from msgen.runtime.auxiliary.auxiliaries import Auxiliaries
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.inputs.noises import PathSymbols
from msgen.runtime.observing.drift import Drift
from msgen.runtime.observing.exact import Exact
from msgen.runtime.observing.measures import AtPoints, Measure, parity_of
from msgen.runtime.observing.resolution import Resolution
from msgen.runtime.observing.restrictions import Restrictions

_STACKED = 15_000  # values of one component; larger temporaries cost page faults


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What is observed at one saved time.

    Every array has the members on its first axis. Those that have failed are NaN.
    """

    fields: dict[str, NDArray]
    integrals: dict[str, NDArray]  # with the profiles and the spectra
    error: NDArray | None
    warnings: list[Notice]


@dataclass(frozen=True, eq=False)
class Observer:
    """Turns a stepper's state into a Snapshot, and checks the solution on the way."""

    auxiliaries: Auxiliaries
    fields: Mapping[str, Sequence[sp.Expr]]  # the real parts of each that is saved, reduced
    densities: Mapping[str, tuple[sp.Expr, bool]]  # reduced, and whether each takes the tableau's derivative
    paths: PathSymbols  # those in the densities
    exact: Exact | None
    pins: Sequence[tuple[int, NDArray]]  # each gauge's component, and what adding 1 to that adds to the state
    restrictions: Restrictions
    resolution: Resolution
    drift: Drift
    consistent: bool  # whether the initial data meet the restrictions; if not, that has been said
    uniform: Collection[str] = ()  # the fields that depend on t alone, beside others in space

    def times_at_once(self, members: int) -> int:
        """Return how many times may be stacked as if they were members, which is cheaper for small states."""
        shared = self.auxiliaries
        # Solvers and boundary data take one time.
        if shared.reduction.blocks or shared.reduction.restrictions or shared.boundary.conditions:
            return 1
        return max(1, _STACKED // (members * shared.grid.weights.size))

    def rough_fields(self) -> list[str]:
        """Return the names of the saved fields that are rough on purpose."""
        return [name for name, parts in self.fields.items() if fields_in(*parts) & self.resolution.on_purpose]

    def __call__(
        self, state: NDArray, time: float | NDArray, W: NDArray, measures: Mapping[str, Measure] | None = None
    ) -> Snapshot:
        """Observe a stepper's state. `W` is (members, channels), and `time` may be (members, 1, ...).

        A density is integrated, unless it is named in `measures`.
        """
        measures = measures or {}
        alive: Any = np.isfinite(state[self._first_point]).reshape(len(state), -1).all(axis=1)
        with np.errstate(all="ignore"):
            if alive.all():
                return self._observe(state, time, W, alive, measures)
            # The initial data stand in, so that no NaN reaches a solver or passes for a new fault.
            stand_in = Frame(self.auxiliaries, state, time).by_member(self.auxiliaries.guess)
            state = np.where(alive.reshape(-1, *[1] * (state.ndim - 1)), state, stand_in)
            snapshot = self._observe(state, time, W, alive, measures)
        for values in [*snapshot.fields.values(), *snapshot.integrals.values(), snapshot.error]:
            if values is not None:
                values[~alive] = np.nan
        if not alive.any():
            snapshot.warnings.clear()
        return snapshot

    @property
    def _first_point(self) -> Any:
        """The index at which a gauge is pinned. A member that has failed is NaN there, as everywhere."""
        return (..., *[slice(1)] * len(self.auxiliaries.grid.shape))

    def _observe(
        self,
        state: NDArray,
        time: float | NDArray,
        W: NDArray,
        alive: NDArray,
        measures: Mapping[str, Measure],
    ) -> Snapshot:
        """Observe a state that is finite in every member."""
        grid = self.auxiliaries.grid
        state = self.restrictions.projected(self._pinned(state), time)
        frame = Frame(self.auxiliaries, state, time, self.paths.at(grid, W))
        by_tableau = frame.values(own=True) if grid.has_own_derivative else frame.smooth
        of_fields = by_tableau if grid.own_derivative_is_determined else frame.smooth

        def at_points(expression: sp.Expr) -> NDArray:
            return grid.spread(of_fields(expression), frame.members)

        fields = {name: _joined([*map(at_points, parts)]) for name, parts in self.fields.items()}
        for name in self.uniform:
            fields[name] = grid.mean(fields[name]).ravel()
        integrals = {}
        arrays = {
            name: self._measured(name, measure, frame, by_tableau) for name, measure in measures.items()
        }
        for name, (density, takes_tableau) in self.densities.items():
            if name not in measures:
                integrals[name] = frame.integral(density, by_tableau if takes_tableau else frame.smooth)
        warnings = _undefined(fields, _FIELD) + _undefined(integrals, _INTEGRAL)
        warnings += _undefined(arrays, _ARRAY)

        error = None
        if self.exact is not None:
            z = self.auxiliaries.reduction.z
            computed = np.stack([at_points(z[a]) for a in self.exact.components], axis=1)
            error = self.exact.error(grid, computed, frame.values, W)
            if not warnings:  # otherwise the fault may be the solution's
                warnings += _undefined({"error": error}, _ERROR)
        warnings += self._checks(frame, integrals, alive)
        return Snapshot(fields, integrals | arrays, error, warnings)

    def _measured(self, name: str, measure: Measure, frame: Frame, by_tableau: Values) -> NDArray:
        """Return a profile or a spectrum, with the derivatives that the integral of e or |e|² would take."""
        grid = frame.grid
        expression, takes_tableau = self.densities[name]
        if isinstance(measure, AtPoints):
            values = by_tableau(expression) if takes_tableau else frame.smooth(expression)
            return measure(grid.spread(values, frame.members), grid)
        has_slopes = any(directions for _, directions in places(expression).values())
        values = by_tableau(expression) if has_slopes else frame.smooth(expression)
        parity = parity_of(expression, self.auxiliaries.boundary, grid)
        return measure(grid.spread(values, frame.members), grid, parity)

    def _pinned(self, state: NDArray) -> NDArray:
        """Return the state in the gauge in which each pinned component has its first value at one point."""
        initial = self.auxiliaries.guess
        for a, direction in self.pins:
            shift = initial[:, a][self._first_point] - state[:, a][self._first_point]
            state = state + np.einsum("a,m...->ma...", direction, shift)
        return state

    def _checks(self, frame: Frame, integrals: Mapping[str, NDArray], alive: NDArray) -> list[Notice]:
        """Return the warnings about the constraints, the resolution and the conservation laws."""
        warnings = list(self.restrictions.unsolvable(frame))
        warnings += self.resolution.later(frame)
        if self.consistent:
            warnings += self.restrictions.later(frame)
        of_living = {name: np.where(alive, values, np.nan) for name, values in integrals.items()}
        warnings += self.drift.broken(frame, of_living)
        return warnings + sorted(frame.warnings)


def _joined(parts: Sequence[NDArray]) -> NDArray:
    """Return a new array of a field, from its values or from their real and imaginary parts."""
    if len(parts) == 1:
        return np.array(parts[0])
    return parts[0] + 1j * parts[1]


def _undefined(arrays: Mapping[str, Any], message: Notice) -> list[Notice]:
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
_ARRAY = Notice(
    FailureWarning,
    "The observable {} is not finite everywhere, and so neither is its mean. Its expression may overflow, "
    "divide by zero, or take a root or logarithm of a negative number.",
)
_ERROR = Notice(FailureWarning, "The exact solution is not finite at some saved times, so neither is the {}.")
