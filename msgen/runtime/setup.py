"""A Problem made ready for one model on one grid: the stepper's inputs, and how to observe its state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product, takewhile
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.tables import Tabulated, tables_in
from msgen.errors import InputError
from msgen.runtime.inputs.fields import saved_fields
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.initial import InitialData, Key, Seed
from msgen.runtime.inputs.members import Variety, variety
from msgen.runtime.inputs.noises import PathSymbols, channel_counts, sample_modes
from msgen.runtime.inputs.sample import on_grid
from msgen.runtime.inputs.scope import Scope, atoms_of, without_idle_deltas
from msgen.runtime.inputs.state import FirstState, deciding, mixing
from msgen.runtime.observing.aliasing import Sight
from msgen.runtime.observing.doubts import Doubts, function_doubts, parameter_doubts
from msgen.runtime.observing.drift import Promise, watch_laws
from msgen.runtime.observing.exact import make_exact
from msgen.runtime.observing.observer import Observer
from msgen.runtime.observing.resolution import Resolution
from msgen.runtime.observing.restrictions import Restrictions, observable
from msgen.runtime.observing.roughness import judge_start
from msgen.runtime.problem import Problem, leaves
from msgen.schemes.analysis.walls import Box, wall_doubts
from msgen.schemes.grids.grid import Grid
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.scheme import SpaceScheme
from msgen.symbolic.structure import Structure

Verdict = tuple[Resolution, bool, list[str]]  # what to watch, whether the constraints hold, and the doubts
_MOST_KEPT = 2**18  # values in the states of the batches that are kept for another run


@dataclass(frozen=True, eq=False)
class Setup:
    """Of all members if they are alike. Otherwise of the first entry, and `of` gives that of a batch."""

    steps: int
    dt: float
    t_start: float
    grid: Grid
    parameters: dict[str, Any]  # the model's, in order: numbers, or arrays where they are swept
    inputs: StepperInputs
    observe: Observer
    gauges: NDArray  # columns that span the directions in which a function of t may be added to z
    warnings: Sequence[str]  # what is doubtful before the first step
    variety: Variety
    fingerprint: dict[str, NDArray]  # data, by name, that a resumed run must find unchanged
    recipe: "Recipe | None" = None

    def of(self, entries: Sequence[int], seeds: Sequence[Seed]) -> "Setup":
        """For the members that take these entries of the problem's arrays, and these generators."""
        return self if self.recipe is None else self.recipe.batch(entries, seeds)

    def together(self, entries: Sequence[int]) -> int:
        """How many of the leading entries can share a stepper."""
        return len(entries) if self.recipe is None else self.recipe.together(entries)


def prepare(
    structure: Structure,
    space: SpaceScheme,
    problem: Problem,
    integrands: Mapping[str, sp.Expr],
    promise: Promise | None = None,
) -> Setup:
    """`integrands` are densities in the jet's symbols."""
    recipe = Recipe(structure, space, problem, integrands, promise or Promise())
    first = recipe.first()
    return replace(first, recipe=recipe) if first.variety else first


class Recipe:
    """What all members share, from which the setup of any batch follows."""

    def __init__(
        self,
        structure: Structure,
        space: SpaceScheme,
        problem: Problem,
        integrands: Mapping[str, sp.Expr],
        promise: Promise,
    ) -> None:
        self._structure, self._problem = structure, problem
        self._integrands = {name: without_idle_deltas(density) for name, density in integrands.items()}
        self._promise = promise
        self._scope = Scope(structure, problem)
        self._grid, self._variety = make_grid(self._scope, space, problem), variety(structure, space, problem)
        self._batches: dict[tuple[int, ...], Setup] = {}
        self._modes: list[Any] | None = None
        self._judged: tuple[Any, Any, Any] = None, None, None  # the first modes, state and verdict
        self._in_conditions: frozenset[sp.Symbol] = frozenset()  # known once the first setup is made
        for name, density in self._integrands.items():
            if density.has(sp.DiracDelta):
                raise InputError(
                    f"The density of {name} holds a DiracDelta, which no grid can sample. Use a narrow "
                    "Gaussian, or take the value at a point from the saved field."
                )
            if density.has(Multiplier) and not self._grid.is_spectral:
                raise InputError(f"The density of {name} holds a multiplier, which needs Fourier() in space.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batches": {}}

    @cached_property
    def _alike(self) -> set[sp.Symbol]:
        """The swept parameters in what a stepper holds once for all its members."""
        scope, structure = self._scope, self._structure
        if not scope.swept:
            return set()
        data = [leaf for leaf, _ in leaves(self._problem.boundary) if isinstance(leaf, sp.Basic)]
        held: set[Any] = {scope.parameter(symbol) for symbol in sp.Tuple(*data).free_symbols}
        return (held | self._in_conditions | mixing(structure, self._grid)) & scope.swept.keys()

    def together(self, entries: Sequence[int]) -> int:
        swept = self._scope.swept
        vanishing = [swept[s] == 0 for s in deciding(self._structure) if s in swept]
        columns = [*(swept[s] for s in self._alike), *vanishing]
        return len(list(takewhile(lambda entry: all(c[entry] == c[entries[0]] for c in columns), entries)))

    def first(self) -> Setup:
        """With a generator of no member, so that it is the same for every seed."""
        setup, count = self._setup(self._scope, [0], [(0, 0)], batch=False), self._variety.count or 0
        chunk = max(1, _MOST_KEPT // self._grid.weights.size)
        for start in () if self._variety.random else range(1, count, chunk):
            entries = range(start, min(count, start + chunk))
            with np.errstate(all="ignore"):  # refuse a late member's data before the first step
                InitialData(self._scope.of(entries, ()), self._grid, self._problem, entries, [])
        return setup

    def batch(self, entries: Sequence[int], seeds: Sequence[Seed]) -> Setup:
        key = tuple(map(int, entries))
        if (found := self._batches.get(key)) is None:
            found = self._setup(self._scope.of(key, self._alike), key, seeds, batch=True)
            kept = (len(self._batches) + 1) * found.inputs.initial.size
            if kept <= _MOST_KEPT and not self._variety.random:
                self._batches[key] = found
        return found

    @np.errstate(all="ignore")
    def _setup(self, scope: Scope, entries: Sequence[int], seeds: Sequence[Seed], batch: bool) -> Setup:
        structure, grid, problem = self._structure, self._grid, self._problem
        for node, time in product(self._tables, (problem.t_start, problem.t_end)):
            if not node.has(*WAVENUMBERS):  # a range that is too short is refused now
                on_grid(scope, grid, {structure.jet.t: time})(node)
        first = FirstState(scope, grid, problem, entries, seeds)
        self._in_conditions |= first.boundary.parameters
        if self._modes is None or not atoms_of(structure).in_modes.isdisjoint(scope.swept):
            self._modes = [sample_modes(scope, grid, noise) for noise in structure.noises]
        observer, doubts = self._observer(scope, first, self._modes, seeds[0], batch)

        values = [
            np.broadcast_to(np.ravel(scope.values[p.symbol]), scope.members) for p in structure.parameters
        ]
        by_member = {"initial": first.z, "parameters": np.reshape(values, (-1, scope.members)).T}
        by_member |= {"moving_jumps": first.given[:, structure.jet.size :]} if first.shared.moving else {}
        inputs = StepperInputs(
            **{name: array if batch else array[0] for name, array in by_member.items()},
            domain=grid.domain,
            dt=problem.dt,
            t_start=problem.t_start,
            jumps=first.jumps,
            walls=first.boundary.walls,
            dirichlet=first.boundary.dirichlet,
            modes=self._modes,
        )
        swept = {s: v[list(entries)] if batch else v for s, v in scope.swept.items()}
        parameters = {p.name: swept.get(p.symbol, scope.values[p.symbol]) for p in structure.parameters}
        return Setup(
            problem.steps, problem.dt, problem.t_start, grid, parameters, inputs, observer, first.gauges,
            list(dict.fromkeys(doubts)), self._variety, self._fingerprint,
        )  # fmt: skip

    def _observer(
        self, scope: Scope, first: FirstState, modes: list[Any], seed: Seed, batch: bool
    ) -> tuple[Observer, list[str]]:
        """With the doubts about the start, which it will not repeat."""
        structure, grid, problem, integrands = self._structure, self._grid, self._problem, self._integrands
        shared, frame, reduction = first.shared, first.frame, first.shared.reduction
        sight = Sight(scope, grid, problem, self._promise.nodes, scope.swept if batch else None)
        restrictions = Restrictions(structure, shared)
        resolution, consistent, about_data = self._judge(
            scope, first, modes, sight.initial(first.data, seed), batch
        )
        doubts = [*(() if batch else parameter_doubts(scope, problem, integrands.values())), *about_data]
        doubts += function_doubts(scope, problem)
        doubts += [*sight.coefficients(integrands), *sight.ends(first.boundary)]
        doubts += [doubt for noise in structure.noises for doubt in sight.modes(noise)]
        if (walls := first.boundary.walls) is not None:
            doubts += wall_doubts(structure, walls, Box(grid.domain, shared.span, scope.values))

        exact = None if problem.exact is None else make_exact(scope, grid, problem, modes, first.gauges)
        if exact is not None:  # refuse a formula that cannot be used before the first step
            exact.at(grid, frame.values(), np.zeros((scope.members, sum(channel_counts(structure, grid)))))
        fields = {name: [*map(reduction.reduced, parts)] for name, parts in saved_fields(structure).items()}
        densities = {name: observable(reduction, density) for name, density in integrands.items()}
        paths = PathSymbols.of(integrands.values(), structure, grid, modes)
        rough = resolution != Resolution.of(structure)
        drift = watch_laws(structure, shared, densities, self._promise, problem.steps, rough)
        checks = restrictions, resolution, drift, consistent
        return Observer(shared, fields, densities, paths, exact, first.pins, *checks), doubts

    def _judge(
        self, scope: Scope, first: FirstState, modes: list[Any], aliased: Mapping[Key, str], batch: bool
    ) -> Verdict:
        """Most sweeps leave the first state as it is, and one verdict then serves for every batch."""
        plain = not (aliased or self._variety.random or self._alike) and modes is self._judged[0]
        if plain and (first.given == self._judged[1]).all():
            return self._judged[2]
        resolution, coarse = judge_start(self._structure, first.frame, first.data, aliased, modes)
        broken = list(Restrictions(self._structure, first.shared).at_start(first.frame, not self._variety))
        # The generator of the first setup is that of no member.
        real = batch or not self._variety.random
        doubts = [*Doubts(scope, first, not self._variety, resolution.on_purpose), *broken] if real else []
        verdict = resolution, not broken, doubts + coarse
        if scope.swept and not batch:
            self._judged = modes, first.given, verdict
        return verdict

    @cached_property
    def _tables(self) -> list[Tabulated]:
        """Those of the model and of the densities."""
        return atoms_of(self._structure).tables + tables_in(*self._integrands.values())

    @cached_property
    def _fingerprint(self) -> dict[str, NDArray]:
        held = [leaf for leaf, _ in leaves(self._problem) if isinstance(leaf, sp.Basic)]
        digests: dict[str, set[str]] = {}
        for node in tables_in(*held, *self._tables):
            digests.setdefault(f"table {node.table.data.name}", set()).add(node.table.digest)
        return {
            name: np.array([list(bytes.fromhex(d)) for d in sorted(found)], float)
            for name, found in digests.items()
        }
