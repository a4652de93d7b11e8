"""A Problem made ready for one model on one grid: the stepper's arguments, and the way back from its state."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.auxiliary import PLAINLY, Auxiliaries, Frame
from msgen.runtime.boundary import make_boundary
from msgen.runtime.constraints import complete, held, reduce_constraints
from msgen.runtime.data import InitialData
from msgen.runtime.doubts import boundary_doubts, jump_doubts, unresolved
from msgen.runtime.evaluate import Values
from msgen.runtime.exact import make_exact
from msgen.runtime.grid import Grid, make_grid
from msgen.runtime.observe import Observer, reduced_density
from msgen.runtime.problem import Problem
from msgen.runtime.sample import finite, on_grid, real_parts
from msgen.runtime.scope import Scope
from msgen.schemes.equations import carried
from msgen.schemes.gauge import gauges
from msgen.schemes.tableau import Fourier, Tableau
from msgen.symbolic.structure import Structure

_gauges = lru_cache(maxsize=32)(gauges)
_carried = lru_cache(maxsize=32)(carried)


@dataclass(frozen=True, eq=False)
class Setup:
    steps: int
    dt: float
    grid: Grid
    parameters: dict[str, float]  # the model's, in order
    stepper_arguments: dict[str, Any]
    observe: Observer
    gauges: NDArray  # (components, gauges): the directions in which any function of t may be added

    @property
    def warnings(self) -> Sequence[str]:
        """What is doubtful before the first step. The snapshot at t = 0 repeats it."""
        return self.observe.doubts


@np.errstate(all="ignore")
def prepare(
    structure: Structure, space: Tableau | Fourier, problem: Problem, integrands: Mapping[str, sp.Expr]
) -> Setup:
    """`integrands` are densities in the jet's symbols."""
    scope = Scope(structure, problem)
    grid, parameters = (
        make_grid(scope, space, problem),
        {p.name: scope.values[p.symbol] for p in structure.parameters},
    )
    reduction = reduce_constraints(structure, _zeros(scope))
    boundary = make_boundary(scope, grid, reduction, problem)
    data = InitialData(scope, grid, boundary, problem)
    to_mu = np.zeros((structure.jet.size,) * 2)
    to_mu[list(structure.evolving)] = _matrix(scope, _carried(structure))

    z = np.array([data.components.get(a, np.zeros(grid.shape)) for a in range(structure.jet.size)])
    raw = Auxiliaries(reduction, grid, scope.values, structure.names, boundary, boundary.jumps, z)
    _fill_in(scope, raw, set(data.components), np.flatnonzero(to_mu.any(axis=0)).tolist())
    # What is stored from now on is μ, beside the auxiliary components.
    to_stored = to_mu + np.diag([a in structure.auxiliary for a in range(len(z))])
    stored = np.tensordot(to_stored, z, 1)
    # Only unknowns that the constraints leave to a differential equation can hide a gauge.
    found = (
        _gauges(structure) if grid.periodic and any(block.potentials for block in reduction.blocks) else []
    )
    shared = replace(
        raw, jumps=boundary.jumps @ to_stored.T, guess=stored, gauged=[g.component for g in found]
    )
    pins = [
        (g.component, to_mu @ _matrix(scope, g.direction)[:, 0])
        for g in found
        if g.component in structure.evolving
    ]
    freedom = np.hstack(
        [np.zeros((len(z), 0)), *(_matrix(scope, g.vector, rate) for g in found for rate in (0, 1, 2))]
    )

    frame = Frame(shared, stored[None], 0.0)
    values = frame.values()
    computed = np.array(
        [np.broadcast_to(values(component), (1, *grid.shape))[0] for component in reduction.z]
    )
    initial = np.where(np.isfinite(computed[list(structure.auxiliary)]).all(axis=0), computed, z)
    free = [
        f for f in structure.fields if f.components[0] in data.components or not f.lifted or not grid.periodic
    ]
    doubts = [
        *boundary_doubts(scope, grid, boundary, initial, _checked(structure, free, grid), data.formulas),
        *jump_doubts(scope, grid, boundary, initial),
        *_constraint_doubts(structure, shared, frame, data.components, computed),
    ]
    watched = {
        a: field.name for field in structure.fields for a in field.components if a in structure.evolving
    }
    if rough := unresolved(frame, grid, list(watched), shared.jumps):
        names = ", ".join(dict.fromkeys(watched[a] for a in rough))
        doubts.append(
            f"The grid does not resolve the initial data: over 1% of the variation of {names} lies in the finest "
            "scales that it can hold. Use more cells, or smoother data."
        )
        watched = {}

    modes = [
        None if noise.modes is None else _modes(scope, grid, noise.name, noise.modes)
        for noise in structure.noises
    ]
    exact = None if problem.exact is None else make_exact(scope, problem.exact, modes, freedom)
    observer = Observer(
        shared,
        {field.name: field.components for field in structure.fields if not field.lifted},
        {name: reduced_density(reduction, density) for name, density in integrands.items()},
        exact,
        watched,
        pins,
        doubts,
    )
    if exact is not None:  # refuse a formula that cannot be used before the first step
        exact.at(grid, frame.values(), np.zeros((1, sum(noise.channels for noise in structure.noises))))
    arguments = {
        "initial": initial,
        "domain": list(grid.domain),
        "dt": problem.dt,
        "parameters": list(parameters.values()),
        "jumps": boundary.jumps,
        "dirichlet": boundary.dirichlet,
        "modes": modes,
    }
    return Setup(problem.steps, problem.dt, grid, parameters, arguments, observer, freedom)


def _checked(structure: Structure, fields: list[Any], grid: Grid) -> list[Any]:
    """On a periodic box, a fault in the evolving fields would be reported again for those that follow from them."""
    return [f for f in fields if not grid.periodic or any(a in structure.evolving for a in f.components)]


def _zeros(scope: Scope) -> frozenset[sp.Symbol]:
    return frozenset(p.symbol for p in scope.structure.parameters if scope.values[p.symbol] == 0)


def _matrix(scope: Scope, matrix: sp.Matrix, other: float = 0.0) -> NDArray:
    """At the parameters' values, with `other` for any other symbol."""
    values = Values(scope.values, lambda symbol: np.float64(other))
    return np.array([[values(entry) for entry in row] for row in matrix.tolist()], dtype=float)


def _fill_in(scope: Scope, raw: Auxiliaries, given: set[int], needed: list[int]) -> None:
    """Put into `raw.guess` the needed components that were not given, where the constraints fix them."""
    structure, absent = scope.structure, [a for a in needed if a not in given]
    if not absent:
        return
    missing = tuple(a for a in range(structure.jet.size) if a not in given)
    reduction = complete(structure, _zeros(scope), missing)
    loose = set(reduction.undetermined)
    for block in reduction.blocks:
        holds = set(block.unknowns).union(*(held(structure.jet, equation) for equation in block.equations))
        if block.potentials or len(block.equations) < len(block.unknowns) or holds & loose:
            loose |= set(block.unknowns)
    values = Frame(replace(raw, reduction=reduction, _methods={}), raw.guess[None].copy(), 0.0).values()
    lacking = [a for a in absent if held(structure.jet, reduction.z[a]) & loose]
    if lacking:
        names = [
            field.name
            for field in structure.fields
            if set(field.components) & set(lacking) and not field.lifted
        ]
        raise InputError(
            f"initial has no value for {', '.join(names or (structure.names[a] for a in lacking))}. Every field "
            "that evolves needs one, and 0 will do; only those that the constraints fix may be left out."
        )
    for a in absent:
        value = np.broadcast_to(values(reduction.z[a]), (1, *raw.grid.shape))[0]
        raw.guess[a] = finite(
            scope, raw.grid, f"The initial value that the constraints give {structure.names[a]}", value
        )


def _constraint_doubts(
    structure: Structure, shared: Auxiliaries, frame: Frame, given: Mapping[int, NDArray], computed: NDArray
) -> Iterator[str]:
    grid, reduction = shared.grid, shared.reduction
    potentials = {block.unknowns[place] for block in reduction.blocks for place in block.potentials}
    for a in (a for a in structure.auxiliary if a in given):
        difference = given[a] - computed[a]
        if a in potentials:
            difference = difference - grid.mean(difference)
        size = grid.mean(np.maximum(abs(given[a]), abs(computed[a]))) + 1e-9 * abs(shared.guess).max()
        if (misfit := (grid.mean(abs(difference)) / size).item()) > PLAINLY:
            yield (
                f"The initial value given for {structure.names[a]} contradicts the constraints, by {misfit:.0%}. It "
                "is an auxiliary field, so the run takes it from the constraints and the other fields. Leave it "
                "out, or correct those."
            )
    for restriction in reduction.restrictions:
        if (misfit := frame.misfit(restriction)) > PLAINLY:
            names = ", ".join(structure.names[a] for a in sorted(held(structure.jet, restriction)))
            yield (
                f"The initial data of {names} break a constraint of the model, by {misfit:.0%}, and the solution "
                "will oscillate from step to step. Make them satisfy model.constraints, with the jump of any "
                "potential."
            )
            return


def _modes(scope: Scope, grid: Grid, name: str, modes: Sequence[sp.Expr]) -> NDArray:
    table = np.empty((len(modes), *grid.shape))
    for k, mode in enumerate(modes):
        what = f"Mode {k} of the noise {name}"
        table[k] = real_parts(what, finite(scope, grid, what, on_grid(scope, grid)(mode)), 1)[0]
    return table
