"""What to solve: the box, the grid, the initial data, the boundary and the time span.

A Problem checks all that can be checked without a model. The rest is checked when it is run.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from math import inf, isfinite, ulp
from numbers import Integral, Number, Real
from typing import Any

import numpy as np
import sympy as sp

from msgen.errors import InputError
from msgen.symbolic.limits import check_tree

GROUND_STATE = "ground_state"  # the attribute that marks a result of ground_state
MAX_STEPS = 10**10  # at a microsecond each, three hours for the smallest problem


@dataclass(frozen=True)
class Periodic:
    """A periodic box. `jump` gives right minus left for potentials and labels.

    A jump is a number or an expression in the parameters. In two and three dimensions it is one of those for
    each direction: {l1: {x: 2 * pi}}, or {l1: (2 * pi, 0)}. A single one holds in the directions in which
    the initial data show it.

    Example:
        >>> (u,) = msgen.fields("u")
        >>> kink = {u: 4 * sp.atan(sp.exp(x)), u.diff(t): 0}
        >>> boundary = msgen.Periodic(jump={u: 2 * sp.pi})
        >>> problem = msgen.Problem({x: (-20, 20)}, 256, kink, t_end=1, dt=0.01, boundary=boundary)
    """

    jump: Mapping[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "jump", _mapping("jump", self.jump, "{phi: 2}"))


@dataclass(frozen=True)
class Dirichlet:
    """Values of fields at the walls of the box.

    A value is a number or an expression in t, x and the parameters, which holds on every face, or a pair
    (left, right) of those, in which None leaves that end free. A dict such as {x: 0} gives the value by
    direction, and a direction that no condition names is periodic.

    Example:
        >>> (u,) = msgen.fields("u")
        >>> fixed = msgen.Dirichlet({u: 0})
        >>> driven_and_free = msgen.Dirichlet({u: (sp.sin(t), None), u.diff(x): (None, 0)})
    """

    values: Mapping[Any, Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", _mapping("Dirichlet's argument", self.values, "{u: 0}"))


@dataclass(frozen=True)
class Problem:
    """An initial-boundary value problem, from `t_start` to `t_end` in steps of `dt`.

    domain: the interval of each coordinate, as in {x: (0, 40)}.
    cells: their number, for all directions or for each.
    initial: for each field an expression, a number, a function of the coordinates, or an array of its values
        at the collocation points. Auxiliary fields may be left out. An array may have a first dimension of
        members. A function with an argument `rng` is called for each member, with that member's generator.
    parameters: values that replace the model's defaults, by symbol or by name. An array gives each member
        its own.
    exact: for some fields, an expression in t, the coordinates, the parameters and the paths of the noises,
        each written as a symbol with its noise's name, or a function whose arguments have such names. Runs
        then report the relative L2 error.

    Only `initial` is always needed. `msgen.solve` chooses `cells` and `dt` if they are left out, and a model
    without a coordinate in space has neither `domain` nor `cells`. What is left out is None.

    Example:
        >>> import msgen, sympy
        >>> (u,) = msgen.fields("u")
        >>> problem = msgen.Problem({msgen.x: (-20, 20)}, initial={u: sympy.sech(msgen.x)}, t_end=10)
        >>> problem.dt is None
        True
    """

    # `Any` stands for None. Whatever needs one of these refuses a problem without it, and then relies on it.
    domain: Mapping[Any, Any] | Any = None
    cells: int | Sequence[int] | Mapping[Any, int] | Any = None
    initial: Mapping[Any, Any] | Any = None
    t_end: float | Any = None
    dt: float | Any = None
    boundary: Periodic | Dirichlet = field(default_factory=Periodic)
    parameters: Mapping[Any, Any] = field(default_factory=dict)
    exact: Mapping[Any, Any] | None = None
    t_start: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        for part in fields(self):
            for leaf, _ in leaves(getattr(self, part.name)):
                if isinstance(leaf, sp.Basic):
                    check_data(f"The problem's {part.name}", leaf)
        if self.initial is None:
            raise InputError(
                "A problem needs its initial data, as in initial={u: sin(x)}. If cells is left out, give "
                "them by that keyword."
            )
        parameters = _mapping("parameters", self.parameters, "{kappa: -1}")
        checked = {
            "domain": None if self.domain is None else _domain(self.domain),
            "initial": _initial(self.initial),
            "t_start": _time("t_start", self.t_start),
            "t_end": None if self.t_end is None else _time("t_end", self.t_end),
            "dt": None if self.dt is None else _time("dt", self.dt),
            "parameters": {key: _parameter(key, value) for key, value in parameters.items()},
            "exact": None if self.exact is None else _mapping("exact", self.exact, "{u: sin(x - t)}") or None,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.cells is not None:
            if self.domain is None:
                raise InputError("The problem has cells but no domain. Give one, as in {x: (0, 40)}.")
            object.__setattr__(self, "cells", _cells(self.cells, len(self.domain)))
        if not isinstance(self.boundary, Periodic | Dirichlet):
            raise InputError(
                f"boundary must be Periodic(), Periodic(jump={{...}}) or Dirichlet({{...}}), but got "
                f"{self.boundary!r}."
            )
        _check_steps(self.t_start, self.t_end, self.dt)

    @property
    def steps(self) -> int:
        """How many steps of `dt` lead from `t_start` to `t_end`."""
        require(self, "t_end", "dt")
        return round((self.t_end - self.t_start) / self.dt)


_REMEDIES = {
    "domain": "Give the interval of each coordinate, as in domain={x: (0, 40)}.",
    "cells": "Give their number, as in cells=256 (--cells), or let msgen.solve (--accuracy) choose it.",
    "t_end": "Give the final time, as in t_end=10 (--t-end).",
    "dt": "Give the step, as in dt=0.01 (--dt), or let msgen.solve (--accuracy) choose it.",
}


def require(problem: Problem, *names: str) -> None:
    """Refuse a problem that leaves out one of these arguments."""
    for name in names:
        if getattr(problem, name) is None:
            raise InputError(f"The problem has no {name}. {_REMEDIES[name]}")


def check_data(what: str, expression: sp.Basic) -> None:
    try:
        check_tree(expression)
    except InputError as error:
        raise InputError(
            f"{what} cannot be used. {error} A function or an array has no such limit."
        ) from None


def leaves(value: Any) -> Iterator[tuple[Any, bool]]:
    """All that a problem holds, in order, and for each item whether it only names or shapes the others."""
    if isinstance(value, Problem | Periodic | Dirichlet):
        value = {(type(value), f.name): getattr(value, f.name) for f in fields(value)}
    if isinstance(value, Mapping) or (isinstance(value, tuple | list) and len(value) <= 3):
        yield len(value), True
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield key, True
            yield from leaves(item)
    else:
        yield value, False


def real_number(what: str, value: Any) -> float:
    """The value as a finite float, or an error that starts with `what`."""
    if getattr(value, "ndim", None) == 0:  # as when it is picked from a result
        value = np.asarray(value)[()]
    try:
        if isinstance(value, Number | sp.Expr) and not isinstance(value, bool):
            number = complex(value)  # type: ignore[arg-type]
            if number.imag == 0 and isfinite(number.real):
                return number.real
    except (TypeError, OverflowError):
        pass
    raise InputError(f"{what} must be a finite real number, but got {value!r}.")


def _mapping(name: str, value: Any, example: str) -> dict[Any, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict, such as {example}, but got {value!r}.")
    return dict(value)


def _initial(value: Any) -> dict[Any, Any]:
    """Return the initial data as a dict. Of a ground state, those are its fields."""
    if isinstance(value, Mapping) and GROUND_STATE in getattr(value, "attrs", ()):
        return {v.attrs["long_name"]: v for v in value.values() if v.attrs.get("role") == "field"}
    return _mapping("initial", value, "{u: sin(x)}")


def _time(name: str, value: Any) -> float:
    # In single precision 0.1 does not divide 1, so take the decimal that was meant.
    return real_number(name, float(str(value)) if isinstance(value, np.float32) else value)


def _parameter(key: Any, value: Any) -> Any:
    """A value as it was given, or those of a sweep as an array that nothing can change."""
    what = f"The parameter {key}"
    if not (is_sequence(value) or isinstance(value, range) or getattr(value, "ndim", 0) > 0):
        if not (isinstance(value, sp.Expr) and value.free_symbols):
            real_number(what, value)
        return value
    if getattr(value, "ndim", 1) != 1 or not len(value):
        raise InputError(
            f"{what} must be a number, or a one-dimensional array with a value for each member, but has "
            f"shape {np.shape(value)}. For a grid of values, ravel the arrays of numpy.meshgrid."
        )
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    values = np.array([real_number(f"Each value of the parameter {key}", entry) for entry in entries])
    values.flags.writeable = False
    return values


def _domain(domain: Any) -> dict[Any, tuple[Any, Any]]:
    intervals = {}
    for coordinate, ends in _mapping("domain", domain, "{x: (0, 40)}").items():
        if not isinstance(coordinate, sp.Symbol | str):
            raise InputError(f"The keys of domain must be coordinates, such as x, but got {coordinate!r}.")
        if not is_sequence(ends) or len(ends) != 2:
            raise InputError(f"The domain of {coordinate} must be a pair (left, right), but got {ends!r}.")
        # Ends that hold parameters are checked once those have values.
        if not any(isinstance(end, sp.Expr) and end.free_symbols for end in ends):
            interval(coordinate, *ends)
        intervals[coordinate] = tuple(ends)
    if not intervals:
        raise InputError("domain is empty. Give the interval of each coordinate, as in {x: (0, 40)}.")
    return intervals


def interval(coordinate: Any, left: Any, right: Any) -> tuple[float, float]:
    low, high = (real_number(f"Each end of the domain of {coordinate}", end) for end in (left, right))
    if not low < high:
        raise InputError(f"The domain of {coordinate} must have left < right, but got ({left}, {right}).")
    return low, high


def is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list | sp.Tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def whole_number(name: str, value: Any) -> int:
    """A count of 1 or more. It may come from a division, as 0.3 / 0.1 does."""
    if isinstance(value, Real) and not isinstance(value, bool) and 0.5 < float(value) < inf:
        count = int(value) if isinstance(value, Integral) else round(float(value))
        if abs(float(value) - count) <= min(1e-11 * count, 0.01):
            return count
    raise InputError(f"{name} must be a whole number, 1 or more, but got {value!r}.")


def _cells(cells: Any, dimension: int) -> Any:
    if not (isinstance(cells, Mapping) or is_sequence(cells)):
        return whole_number("cells", cells)
    if len(cells) != dimension:
        raise InputError(
            f"cells has {len(cells)} entries, but the domain has {dimension} "
            f"direction{'s' * (dimension > 1)}. Give one number, or one for each direction."
        )
    if isinstance(cells, Mapping):
        return {coordinate: whole_number("cells", value) for coordinate, value in cells.items()}
    return tuple(whole_number("cells", value) for value in cells)


def _check_steps(t_start: float, t_end: float | None, dt: float | None) -> None:
    if dt is not None and dt <= 0:
        raise InputError(f"dt must be greater than 0, but got {dt:g}.")
    if t_end is not None and t_end <= t_start:
        raise InputError(
            f"t_end must be greater than {'t_start = ' * bool(t_start)}{t_start:g}, but got {t_end:g}."
        )
    if t_end is None or dt is None:
        return
    span, ratio = f"t_end{' - t_start' * bool(t_start)}", (t_end - t_start) / dt
    if ratio > MAX_STEPS + 0.5:
        raise InputError(
            f"{span} = {t_end - t_start:g} and dt = {dt:g} make too many steps: {ratio:.3g}, where the limit "
            f"is {MAX_STEPS:.0e}. Check their units, use a larger dt, or run in parts with t_start."
        )
    steps, grain = max(1, round(ratio)), ulp(max(abs(t_start), abs(t_end))) / dt
    if grain > 1e-3:
        raise InputError(
            f"Double precision cannot tell steps of dt = {dt:g} apart at t = {t_end:g}. Count the time from "
            "an origin near t_start."
        )
    # Decimal fractions miss by a few units in the last place, and quotients typed to 12 digits by more.
    if abs(ratio - steps) > min(1e-11 * max(steps, abs(t_start) / dt), 0.01):
        raise InputError(
            f"{span} = {t_end - t_start!r} is not a multiple of dt = {dt!r}: that makes {ratio:.12g} steps. "
            f"For {steps}, use dt = {(t_end - t_start) / steps:.15g} or t_end = {t_start + steps * dt:.15g}."
        )
