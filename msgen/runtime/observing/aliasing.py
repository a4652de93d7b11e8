"""What the grid or the step cannot see: in the initial data, the coefficients, the noise and the ends."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from math import ceil
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.utilities.lambdify import implemented_function

from msgen.algebra.calculus import places
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import nodes
from msgen.algebra.tables import Tabulated
from msgen.errors import GridWarning, InputError, Notice, StepWarning
from msgen.runtime.inputs.boundary import Boundary
from msgen.runtime.inputs.functions import takes_rng
from msgen.runtime.inputs.initial import InitialData, Key, Seed, generator
from msgen.runtime.inputs.sample import bound, takes_swept
from msgen.runtime.inputs.scope import Scope, atoms_of
from msgen.runtime.observing.between import is_missed, landmarks
from msgen.runtime.observing.resolution import is_noise
from msgen.runtime.problem import Problem
from msgen.schemes.grids.grid import Grid
from msgen.schemes.grids.noise_modes import plane_waves
from msgen.symbolic.structure import Noise, Structure
from msgen.symbolic.translate import to_user

_WINDOWS = 12  # a long run is probed in so many windows
_STEPS = 512  # in each window
_LOST = 1e-4  # the share of a noise's variance that may lie beyond the grid
_MODES = 24  # of those that are no plane waves, so many are probed
_MISSES = "oscillates or peaks between"


def tells_of_a_miss(warning: str) -> bool:
    """Tell whether a warning is one of these. Comparing two grids or two steps may not show such an error."""
    return _MISSES in warning


class SamplingCheck:
    """Checks that the points and the times at which a run samples its formulas miss nothing of them.

    With `only`, formulas that hold none of those symbols are taken to have been checked.
    """

    def __init__(
        self,
        scope: Scope,
        grid: Grid,
        problem: Problem,
        nodes: Sequence[float],
        only: Collection[sp.Symbol] | None,
    ) -> None:
        self._scope = scope
        self._grid = grid
        self._problem = problem
        self._only = only
        self._structure = scope.structure
        self._jet = scope.structure.jet
        self._nodes = np.unique(np.clip(nodes, 0, 1))

    def _space(self, formula: sp.Expr) -> dict[sp.Symbol, NDArray]:
        """Return the points of each coordinate. A periodic far face is one too, unless a table may end."""
        grid = self._grid
        samples = {}
        for i, x in enumerate(self._jet.x):
            points = grid.points[i]
            if not grid.walls[i] and not formula.has(Tabulated):
                points = np.append(points, grid.domain[i][1])
            samples[x] = np.unique(points)
        return samples

    def initial(self, data: InitialData, seed: Seed) -> dict[Key, Notice]:
        """Return a warning for each initial value that the points miss something of."""
        doubts: dict[Key, Notice] = {}
        if not self._jet.dimension:
            return doubts
        for key, values in data.arrays.items():
            with suppress(InputError):  # data need no value between the points
                parts = _sampled(data.formulas[key]) if key in data.formulas else []
                directions = list(map(self._direction, parts))
                for formula in self._as_formulas(data.functions.get(key), values, seed):
                    directions.append(self._direction(formula, always=True))
                x = next(filter(None, directions), None)
                if x is not None:
                    field, order = key
                    name = f"{field.name}_{self._structure.time}" if order else field.name
                    doubts[key] = Notice(
                        GridWarning,
                        f"The grid does not resolve the initial data: {name} {_MISSES} the points in {x}, so "
                        "the run starts from something else. Use more cells.",
                    )
        return doubts

    def _as_formulas(self, function: Any, values: NDArray, seed: Seed) -> Iterator[sp.Expr]:
        """Yield a Python function as a formula for each member, if it acts point by point.

        A random one is tried for the first setup only, with the same draws at every call.
        """
        if function is None or is_noise(self._grid, values):
            return
        if self._only is not None and (takes_rng(function) or not takes_swept(self._scope, function)):
            return
        some = tuple((np.array([2, 0, 5, 3]) * n) // 7 for n in self._grid.shape)
        points = {x: points[i] for x, points, i in zip(self._jet.x, self._grid.points, some, strict=True)}
        for member, sampled in enumerate(values):

            def at(*x: Any, member: int = member) -> Any:
                return bound(self._scope, "An initial value", function, member, generator(seed))(*x)

            formula = implemented_function("initial", at)(*self._jet.x)
            if np.allclose(Values(points)(formula), sampled[some], rtol=1e-9, atol=0):
                yield formula

    def coefficients(self, densities: Mapping[str, sp.Expr]) -> Iterator[Notice]:
        """Yield a warning for each coefficient of the equations, and each density, that is not resolved."""
        for formula in _coefficients(self._structure):
            x = self._direction(formula)
            if x is not None:
                yield Notice(
                    GridWarning,
                    f"The grid does not resolve {self._shown(formula)} in the equations, which "
                    f"{_MISSES} the points in {x}, so the run solves other equations. Use more cells.",
                )
            if self._is_missed_in_time(formula, self._scope.values):
                yield _too_fast(f"{self._shown(formula)} in the equations")
        for name, density in densities.items():
            directions = map(self._direction, _factors(density, self._jet.x))
            x = next(filter(None, directions), None)
            if x is not None:
                yield Notice(
                    GridWarning,
                    f"The grid does not resolve the density of {name}, which {_MISSES} the points in "
                    f"{x}, so its integral is wrong. Use more cells.",
                )

    def ends(self, boundary: Boundary) -> Iterator[Notice]:
        """Yield a warning for each boundary value that the step does not resolve."""
        for _, _, value in boundary.conditions:
            formula = value.source
            if not isinstance(formula, sp.Expr):
                formula = implemented_function("end", value)(self._jet.t)
            if self._is_missed_in_time(formula, value.known):
                yield _too_fast(value.what[0].lower() + value.what[1:])

    def modes(self, noise: Noise) -> Iterator[Notice]:
        """Yield a warning if the grid does not resolve some modes of a noise."""
        if not noise.modes or not self._is_new(sp.Tuple(*atoms_of(self._structure).in_modes)):
            return
        grid = self._grid
        waves = plane_waves(noise.modes, self._jet.x, self._scope.values)
        beyond = (abs(waves.k) * grid.lengths > (1 + 1e-9) * np.pi * np.array(grid.shape)).any(axis=1)
        power = (abs(waves.amplitude) / (abs(waves.amplitude).max(initial=0) or 1)) ** 2
        lost = set()
        if (power @ beyond > _LOST * power.sum(axis=1)).any():
            lost.update(waves.mode[beyond])
        probed = {*_at_most(waves.others, _MODES), *waves.others[-1:]}
        lost.update(j for j in probed if self._direction(noise.modes[j], always=True))
        if lost:
            others = ", as do others" if len(lost) > 1 else ""
            yield Notice(
                GridWarning,
                f"The grid does not resolve the noise {noise.name}: its mode {min(lost)} {_MISSES} the "
                f"points{others}, so the run feels another covariance. Use more cells, or fewer modes.",
            )

    def _is_new(self, formula: sp.Basic) -> bool:
        """Tell whether a formula has yet to be checked."""
        return self._only is None or formula.has(*self._only)

    def _direction(self, formula: sp.Expr, always: bool = False) -> sp.Symbol | None:
        """Return the user's coordinate in which the points miss something of a formula, if there is one."""
        if always or self._is_new(formula):
            times = np.linspace(self._problem.t_start, self._problem.t_end, 65)
            samples = {**self._space(formula), self._jet.t: times}
            for x, theirs in zip(self._jet.x, self._structure.coords, strict=True):
                if is_missed(formula, x, samples, self._scope.values):
                    return theirs
        return None

    def _is_missed_in_time(self, formula: sp.Expr, known: Any) -> bool:
        """Tell whether the times of the stages miss something of a formula."""
        problem = self._problem
        t = self._jet.t
        steps = problem.steps
        if not (formula.has(t) and self._is_new(formula)):
            return False
        space = {x: points for x, points in self._space(formula).items() if x not in known}
        windows = [(0, steps)]
        if steps > _STEPS * _WINDOWS:
            middle = {x: points[len(points) // 3] for x, points in space.items()}
            marks = landmarks(
                formula, t, np.linspace(problem.t_start, problem.t_end, 4097), {**known, **middle}
            )
            marks = _at_most(marks, _WINDOWS - 2)
            centres = {0, steps, *((marks - problem.t_start) / problem.dt).astype(int)}
            windows = [(max(0, k - _STEPS // 2), min(steps, k + _STEPS // 2)) for k in sorted(centres)]
        for first, last in windows:
            times = np.unique([first, *(np.arange(first, last)[:, None] + self._nodes).ravel(), last])
            if is_missed(formula, t, {**space, t: problem.t_start + problem.dt * times}, known):
                return True
        return False

    def _shown(self, formula: sp.Expr) -> str:
        text = str(to_user(self._structure, formula))
        return text if len(text) <= 120 else f"{text[:117]}..."


def _at_most(items: Any, count: int) -> Any:
    """Return evenly spaced items of a list or an array, no more than so many."""
    stride = max(1, ceil(len(items) / count))
    return items[::stride]


def _sampled(formula: sp.Expr) -> list[sp.Expr]:
    """Return what is sampled of a formula: itself, or the arguments of its multipliers."""
    return [part for node in nodes(formula) for part in _sampled(node.argument)] or [formula]


def _too_fast(what: str) -> Notice:
    return Notice(
        StepWarning,
        f"The step does not resolve {what}, which {_MISSES} the times at which it is evaluated, so the run "
        "feels it wrongly or not at all. Use a smaller dt.",
    )


@lru_cache(maxsize=32)
def _coefficients(structure: Structure) -> list[sp.Expr]:
    """Return the functions of t and x alone that stand in the equations."""
    jet = structure.jet
    matrices = [structure.M, *(matrix for part in structure.parts for matrix in (part.terms, *part.K))]
    entries = (entry for matrix in matrices for entry in matrix)
    factors = (factor for entry in entries for factor in _factors(entry, (jet.t, *jet.x)))
    return list(dict.fromkeys(factors))


@lru_cache(maxsize=1024)
def _factors(expression: sp.Expr, variables: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
    """Return the largest parts that hold the variables and no field.

    A function of both is taken with the fields at zero.
    """
    if not expression.has(*variables):
        return []
    fields = places(expression)
    if not fields and not nodes(expression):
        number, rest = expression.as_coeff_Mul()
        if not number.is_Rational:
            rest = expression
        return [rest] if all(s in variables or s.name.startswith("_p") for s in rest.free_symbols) else []
    parts = list(expression.args)
    if expression.is_Add or expression.is_Mul:
        plain, rest = expression.as_independent(*fields, as_Add=expression.is_Add)
        parts = [plain, *expression.func.make_args(rest)] if rest != 0 and plain != expression else []
    elif expression.is_Piecewise:
        where = [sp.Piecewise((1, holds), (0, True)) for _, holds in expression.args if not places(holds)]
        parts = [*(value for value, _ in expression.args), *where]
    elif not nodes(expression):
        frozen = expression.xreplace(dict.fromkeys(fields, sp.S.Zero))
        if not frozen.has(sp.nan, sp.zoo, sp.oo):
            parts.append(frozen)
    return [f for part in parts if isinstance(part, sp.Expr) for f in _factors(part, variables)]
