"""A Problem made ready for one model on one grid: the stepper's arguments, and how to observe its state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in
from msgen.algebra.evaluate import Values
from msgen.errors import InputError
from msgen.runtime.inputs.boundary import make_boundary
from msgen.runtime.inputs.fields import saved_fields
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.initial import InitialData
from msgen.runtime.inputs.sample import finite, on_grid, real_parts
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.observing.auxiliary import Auxiliaries, Frame
from msgen.runtime.observing.doubts import boundary_doubts, constraint_doubts, jump_doubts, parameter_doubts
from msgen.runtime.observing.exact import make_exact
from msgen.runtime.observing.observer import Observer
from msgen.runtime.observing.resolution import Resolution
from msgen.runtime.problem import Problem
from msgen.schemes.constraints import complete, reduce_constraints, reduced_density
from msgen.schemes.equations import carried
from msgen.schemes.gauge import Gauge, gauges
from msgen.schemes.grid import Grid
from msgen.schemes.tableau import Fourier, Tableau
from msgen.symbolic.structure import Noise, Structure

_carried = lru_cache(maxsize=32)(carried)


@dataclass(frozen=True, eq=False)
class Setup:
    steps: int
    dt: float
    grid: Grid
    parameters: dict[str, float]  # the model's, in order
    stepper_arguments: dict[str, Any]
    observe: Observer
    gauges: NDArray  # columns that span the directions in which a function of t may be added to z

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
    grid, reduction = make_grid(scope, space, problem), reduce_constraints(structure, _zeros(scope))
    data = InitialData(scope, grid, problem)
    boundary = make_boundary(scope, grid, reduction, problem, data.components)
    data.define_lifted(boundary.jumps)
    modes = [_modes(scope, grid, noise) for noise in structure.noises]

    z = np.array([data.components.get(a, np.zeros(grid.shape)) for a in range(structure.jet.size)])
    given = Auxiliaries(reduction, grid, scope.values, structure.names, boundary, boundary.jumps, z)
    _fill_in(scope, given, set(data.components))
    # Only unknowns that the constraints leave to a differential equation can hide a gauge.
    found = gauges(structure) if grid.periodic and any(b.potentials for b in reduction.blocks) else ()
    shared, pins, freedom = _as_stored(scope, given, found)

    frame = Frame(shared, shared.guess[None], 0.0)
    values = frame.values()
    computed = np.array([grid.spread(values(component), 1)[0] for component in reduction.z])
    initial = np.where(np.isfinite(computed).all(axis=0), computed, z)
    resolution = Resolution.of(structure)
    doubts = [
        *parameter_doubts(scope, problem, integrands.values()),
        *boundary_doubts(scope, grid, boundary, initial, data.formulas),
        *jump_doubts(scope, grid, boundary, initial),
        *constraint_doubts(structure, frame, data.components, computed),
        *(coarse := resolution.at_start(frame)),
    ]
    exact = None if problem.exact is None else make_exact(scope, problem, modes, freedom)
    if exact is not None:  # refuse a formula that cannot be used before the first step
        exact.at(grid, values, np.zeros((1, sum(noise.channels for noise in structure.noises))))

    fields = {name: [*map(reduction.reduced, parts)] for name, parts in saved_fields(structure).items()}
    densities = {name: reduced_density(reduction, density) for name, density in integrands.items()}
    observer = Observer(shared, fields, densities, exact, None if coarse else resolution, pins, doubts)
    parameters = {parameter.name: scope.values[parameter.symbol] for parameter in structure.parameters}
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


def _zeros(scope: Scope) -> frozenset[sp.Symbol]:
    return frozenset(p.symbol for p in scope.structure.parameters if scope.values[p.symbol] == 0)


def _fill_in(scope: Scope, given: Auxiliaries, known: set[int]) -> None:
    """Put into `given.guess` what μ needs and the user left out, if the constraints fix it."""
    structure, jet = scope.structure, scope.structure.jet
    missing = tuple(a for a in range(jet.size) if a not in known)
    needed = [a for a in missing if any(_carried(structure)[:, a])]
    if not needed:
        return
    reduction = complete(structure, _zeros(scope), missing)
    loose = set(reduction.undetermined)
    for block in reduction.blocks:
        too_few = len(block.equations) < len(block.unknowns)
        if block.potentials or too_few or fields_in(*block.equations) & loose:
            loose |= set(block.unknowns)
    if lacking := {a for a in needed if fields_in(reduction.z[a]) & loose}:
        fields = [field for field in structure.fields if lacking & set(field.components)]
        names = [field.name for field in fields if not field.lifted] or [field.name for field in fields]
        raise InputError(
            f"initial has no value for {', '.join(names)}. Every field that evolves needs one, and 0 will "
            "do; only those that the constraints fix may be left out."
        )
    values = Frame(replace(given, reduction=reduction), given.guess[None].copy(), 0.0).values()
    for a in needed:
        what = f"The initial value that the constraints give {structure.names[a]}"
        given.guess[a] = finite(scope, given.grid, what, given.grid.spread(values(reduction.z[a]), 1)[0])


def _as_stored(
    scope: Scope, given: Auxiliaries, found: Sequence[Gauge]
) -> tuple[Auxiliaries, list[tuple[int, NDArray]], NDArray]:
    """The data with μ in place of the evolving components, and the gauges' pins and directions."""
    structure, size = scope.structure, scope.structure.jet.size
    to_mu = np.zeros((size, size))
    at_rate = [Values(scope.values, lambda _, rate=rate: rate) for rate in np.arange(3.0)]  # type: ignore[misc]
    to_mu[list(structure.evolving)] = at_rate[0].matrix(_carried(structure))
    to_stored = to_mu + np.diag([a in structure.auxiliary for a in range(size)])
    stored = replace(
        given,
        jumps=given.jumps @ to_stored.T,
        guess=np.tensordot(to_stored, given.guess, 1),
        gauged=[gauge.component for gauge in found],
    )
    moving = [gauge for gauge in found if gauge.component in structure.evolving]
    pins = [(gauge.component, to_mu @ at_rate[0].matrix(gauge.direction)[:, 0]) for gauge in moving]
    # A gauge adds v(d/dt) f(t), which lies in the span of v(λ) over all λ.
    vectors = [values.matrix(gauge.vector) for gauge in found for values in at_rate]
    return stored, pins, np.hstack([np.zeros((size, 0)), *vectors])


def _modes(scope: Scope, grid: Grid, noise: Noise) -> NDArray | None:
    if noise.modes is None:
        return None
    table = np.empty((len(noise.modes), *grid.shape))
    for k, mode in enumerate(noise.modes):
        what = f"Mode {k} of the noise {noise.name}"
        table[k] = real_parts(what, finite(scope, grid, what, on_grid(scope, grid)(mode)), 1)[0]
    return table
