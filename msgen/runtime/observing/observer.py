"""From a stepper's state to what a result holds: fields, integrals and the error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.runtime.observing.auxiliary import Auxiliaries, Frame
from msgen.runtime.observing.exact import Exact
from msgen.runtime.observing.resolution import Resolution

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
    exact: Exact | None
    resolution: Resolution | None  # None if even the initial data are too rough
    pins: Sequence[tuple[int, NDArray]]  # each gauge's component, and what adding 1 to that adds to μ
    doubts: Sequence[str]  # about the initial data

    def times_at_once(self, members: int) -> int:
        """How many times may be stacked as if they were more members. Small states cost less that way."""
        shared = self.auxiliaries
        if shared.reduction.blocks or not shared.grid.periodic:  # solvers and boundary data take one time
            return 1
        return max(1, _STACKED // (members * shared.guess[0].size))

    def __call__(self, state: NDArray, time: float | NDArray, W: NDArray) -> Snapshot:
        """`state` is the stepper's, `W` is (members, channels), and `time` may be (members, 1, ...)."""
        alive = np.isfinite(state[(..., *[0] * (state.ndim - 2))]).all(axis=1)  # failure is NaN everywhere
        with np.errstate(all="ignore"):
            if alive.all():
                return self._observe(state, time, W)
            # The initial data stand in, so that no NaN reaches a solver or passes for a new fault.
            stand_in = state[alive][0] if alive.any() else self.auxiliaries.guess
            state = np.where(alive.reshape(-1, *[1] * (state.ndim - 1)), state, stand_in)
            snapshot = self._observe(state, time, W)
        for values in [*snapshot.fields.values(), *snapshot.integrals.values(), snapshot.error]:
            if values is not None:
                values[~alive] = np.nan
        if not alive.any():
            snapshot.warnings.clear()
        return snapshot

    def _observe(self, state: NDArray, time: float | NDArray, W: NDArray) -> Snapshot:
        shared, grid = self.auxiliaries, self.auxiliaries.grid
        first = (..., *[slice(1)] * len(grid.shape))
        for a, direction in self.pins:
            shift = (shared.guess[a] - state[:, a])[first]
            state = state + np.einsum("a,m...->ma...", direction, shift)
        frame = Frame(shared, state, time)
        views = {False: frame.values()}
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
        warnings += self.doubts if not np.any(time) else []
        warnings += self.resolution.later(frame) if self.resolution else []
        return Snapshot(fields, integrals, error, warnings + sorted(frame.warnings))


def _undefined(arrays: Mapping[str, Any], message: str) -> list[str]:
    return [message.format(name) for name, values in arrays.items() if not np.isfinite(values).all()]


_FIELD = (
    "The constraints could not be solved for {} at some saved times, where it is NaN. If they have several "
    "branches or none near 0, give its initial value, from which the search starts."
)
_INTEGRAL = (
    "The integral {} is not finite at some saved times, and so neither is its mean. Its density may "
    "overflow, divide by zero, or take a root or logarithm of a negative number."
)
_ERROR = "The exact solution is not finite at some saved times, so neither is the {}."
