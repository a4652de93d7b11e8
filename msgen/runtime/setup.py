"""A Problem made ready for one model on one grid: the stepper's inputs, and how to observe its state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.means import means_in
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.tables import Tabulated, tables_in
from msgen.errors import InputError, Notice
from msgen.runtime.auxiliary.first_state import FirstState, mixing, rank_changing_parameters
from msgen.runtime.inputs.fields import saved_fields, uniform_fields
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.initial import InitialData, Key, Seed
from msgen.runtime.inputs.members import MemberInputs, member_inputs
from msgen.runtime.inputs.noises import PathSymbols, channel_counts, sample_modes
from msgen.runtime.inputs.padding import padded_grid
from msgen.runtime.inputs.sample import on_grid
from msgen.runtime.inputs.scope import Scope, atoms_of, without_idle_deltas
from msgen.runtime.observing.aliasing import SamplingCheck
from msgen.runtime.observing.doubts import InitialDataChecks, function_doubts, parameter_doubts
from msgen.runtime.observing.drift import ExpectedInvariants, watch_laws
from msgen.runtime.observing.exact import Exact, make_exact
from msgen.runtime.observing.means import mean_doubts
from msgen.runtime.observing.observer import Observer
from msgen.runtime.observing.resolution import Resolution
from msgen.runtime.observing.restrictions import Restrictions, observable
from msgen.runtime.observing.roughness import judge_start
from msgen.runtime.problem import Problem, leaves
from msgen.schemes.analysis.walls import Box, wall_doubts
from msgen.schemes.grids.grid import Grid
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.scheme import SpaceScheme
from msgen.schemes.white import check_white_noise
from msgen.symbolic.structure import Structure

_MOST_KEPT = 2**18  # values in the states of the batches that are kept for another run


@dataclass(frozen=True, eq=False)
class Setup:
    """All that it takes to start a stepper and to observe its state.

    If the members are alike, one setup serves them all. They may also differ, by their *entry* in arrays of
    parameters or of initial data, or by a random start. The setup of a run is then that of the first entry,
    and `of` gives that of a batch.
    """

    steps: int
    dt: float
    t_start: float
    grid: Grid
    parameters: dict[str, Any]  # the model's, in order: numbers, or arrays where they are swept
    inputs: StepperInputs
    observe: Observer
    gauges: NDArray  # columns that span the directions in which a function of t may be added to z
    warnings: Sequence[str]  # what is doubtful before the first step
    varied: MemberInputs
    fingerprint: dict[str, NDArray]  # data, by name, that a resumed run must find unchanged
    factory: "SetupFactory | None" = None  # if the members differ

    def of(self, entries: Sequence[int], seeds: Sequence[Seed]) -> "Setup":
        """Return the setup of the members that take these entries and these random generators."""
        return self if self.factory is None else self.factory.batch(entries, seeds)

    def together(self, entries: Sequence[int]) -> int:
        """Return how many of the leading entries can share a stepper."""
        return len(entries) if self.factory is None else self.factory.together(entries)


def prepare(
    structure: Structure,
    space: SpaceScheme,
    problem: Problem,
    integrands: Mapping[str, sp.Expr],
    invariants: ExpectedInvariants | None = None,
) -> Setup:
    """Return the setup of a problem. `integrands` are the densities to observe, in the jet's symbols."""
    factory = SetupFactory(structure, space, problem, integrands, invariants or ExpectedInvariants())
    first = factory.first()
    return replace(first, factory=factory) if first.varied else first


class _Verdict(NamedTuple):
    """What the checks of the initial data have found."""

    resolution: Resolution  # the fields that are left to watch
    consistent: bool  # whether the constraints hold
    doubts: list[Notice]


class _Judged(NamedTuple):
    """A verdict, with the modes of the noise and the state on which it was given."""

    modes: list[Any]
    state: NDArray
    verdict: _Verdict


class SetupFactory:
    """Makes the setup of any batch, from what all members share."""

    def __init__(
        self,
        structure: Structure,
        space: SpaceScheme,
        problem: Problem,
        integrands: Mapping[str, sp.Expr],
        invariants: ExpectedInvariants,
    ) -> None:
        self._structure = structure
        self._problem = problem
        self._integrands = {name: without_idle_deltas(density) for name, density in integrands.items()}
        self._invariants = invariants
        self._scope = Scope(structure, problem)
        self._grid = make_grid(self._scope, space, problem)
        self._padded = padded_grid(self._scope, self._grid, problem) if space.dealias else None
        check_white_noise(structure, space, self._grid)
        self._scope.set_grid_sums(self._grid, self._integrands.values())
        self._varied = member_inputs(structure, space, problem)
        self._batches: dict[tuple[int, ...], Setup] = {}  # by their entries
        self._modes: list[Any] | None = None
        self._padded_modes: list[Any] = []  # the same at the points of `_padded`
        self._judged: _Judged | None = None  # in the first setup of a sweep
        self._in_conditions: frozenset[sp.Symbol] = frozenset()  # known once the first setup is made
        for name, density in self._integrands.items():
            if density.has(sp.DiracDelta):
                raise InputError(
                    f"The density of {name} holds a DiracDelta, which no grid can sample. Use a narrow "
                    "Gaussian, or take the value at a point from the saved field."
                )
            if density.atoms(Multiplier) - means_in(density) and not self._grid.is_spectral:
                raise InputError(f"The density of {name} holds a multiplier, which needs Fourier() in space.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batches": {}}

    @cached_property
    def _alike(self) -> set[sp.Symbol]:
        """The swept parameters on which a batch must agree, since its stepper has their effect only once.

        They are those in the boundary conditions, and those that mix the stored components.
        """
        scope = self._scope
        if not scope.swept:
            return set()
        formulas = [leaf for leaf, _ in leaves(self._problem.boundary) if isinstance(leaf, sp.Basic)]
        in_boundary: set[Any] = {scope.parameter(symbol) for symbol in sp.Tuple(*formulas).free_symbols}
        return (in_boundary | self._in_conditions | mixing(self._structure, self._grid)) & scope.swept.keys()

    def together(self, entries: Sequence[int]) -> int:
        """Return how many of the leading entries can share a stepper.

        They must agree in the parameters that are `_alike`, and in whether a rank-changing parameter is 0.
        """
        swept = self._scope.swept
        columns = [swept[symbol] for symbol in self._alike]
        columns += [
            swept[symbol] == 0 for symbol in rank_changing_parameters(self._structure) if symbol in swept
        ]
        for count, entry in enumerate(entries):
            if not all(column[entry] == column[entries[0]] for column in columns):
                return count
        return len(entries)

    def first(self) -> Setup:
        """Return the setup of the first entry.

        A random start draws from a generator that no member has, so this is the same for every seed.
        """
        setup = self._setup(self._scope, [0], [(0, 0)], for_batch=False)
        if not self._varied.random:
            self._check_later_entries()
        return setup

    def batch(self, entries: Sequence[int], seeds: Sequence[Seed]) -> Setup:
        """Return the setup of some members, and keep it for another run if there is room."""
        key = tuple(map(int, entries))
        if key in self._batches:
            return self._batches[key]
        setup = self._setup(self._scope.of(key, self._alike), key, seeds, for_batch=True)
        values_kept = (len(self._batches) + 1) * setup.inputs.initial.size
        if values_kept <= _MOST_KEPT and not self._varied.random:
            self._batches[key] = setup
        return setup

    @np.errstate(all="ignore")
    def _check_later_entries(self) -> None:
        """Sample the initial data of every entry, so that bad ones are refused before the first step."""
        count = self._varied.count or 0
        at_once = max(1, _MOST_KEPT // self._grid.weights.size)
        for start in range(1, count, at_once):
            entries = range(start, min(count, start + at_once))
            InitialData(self._scope.of(entries, ()), self._grid, self._problem, entries, [])

    @np.errstate(all="ignore")
    def _setup(self, scope: Scope, entries: Sequence[int], seeds: Sequence[Seed], for_batch: bool) -> Setup:
        """Return the setup of a batch, whose inputs have an axis of members, or else the first setup."""
        structure = self._structure
        problem = self._problem
        self._check_tables(scope)
        first = FirstState(scope, self._grid, problem, entries, seeds)
        first.shared.padded = self._padded
        self._in_conditions |= first.boundary.parameters
        if self._modes is None or not atoms_of(structure).in_modes.isdisjoint(scope.swept):
            walls = first.boundary.walls
            self._modes = [sample_modes(scope, self._grid, noise, walls) for noise in structure.noises]
            if self._padded is not None:  # white noise belongs to the grid, and the stepper interpolates it
                self._padded_modes = []
                for noise in structure.noises:
                    grid = self._grid if noise.white and noise.filter is None else self._padded
                    self._padded_modes.append(sample_modes(scope, grid, noise, walls))
        modes = self._modes

        sampling = SamplingCheck(
            scope, self._grid, problem, self._invariants.nodes, scope.swept if for_batch else None
        )
        verdict = self._judge(scope, first, modes, sampling.initial(first.data, seeds[0]), for_batch)
        doubts: list[str] = []
        if not for_batch:
            doubts += parameter_doubts(scope, problem, self._integrands.values())
        doubts += verdict.doubts
        doubts += self._formula_doubts(scope, first, sampling)
        observer = self._observer(scope, first, modes, verdict)

        swept = {s: values[list(entries)] if for_batch else values for s, values in scope.swept.items()}
        return Setup(
            steps=problem.steps,
            dt=problem.dt,
            t_start=problem.t_start,
            grid=self._grid,
            parameters={p.name: swept.get(p.symbol, scope.values[p.symbol]) for p in structure.parameters},
            inputs=self._inputs(scope, first, modes, for_batch),
            observe=observer,
            gauges=first.gauges,
            warnings=list(dict.fromkeys(doubts)),
            varied=self._varied,
            fingerprint=self._fingerprint,
        )

    def _check_tables(self, scope: Scope) -> None:
        """Evaluate each table at the first and the last time, so that one too short is refused now."""
        for node, time in product(self._tables, (self._problem.t_start, self._problem.t_end)):
            if not node.has(*WAVENUMBERS):
                on_grid(scope, self._grid, {self._structure.jet.t: time})(node)

    def _inputs(self, scope: Scope, first: FirstState, modes: list[Any], for_batch: bool) -> StepperInputs:
        """Return what a stepper starts from."""
        structure = self._structure
        values = [scope.values[parameter.symbol] for parameter in structure.parameters]
        columns = [np.broadcast_to(np.ravel(value), scope.members) for value in values]
        parameters = np.reshape(columns, (-1, scope.members)).T
        rows = slice(None) if for_batch else 0  # the first setup has no axis of members
        return StepperInputs(
            initial=first.z[rows],
            parameters=parameters[rows],
            moving_jumps=first.given[rows, structure.jet.size :] if first.shared.moving else None,
            domain=self._grid.domain,
            dt=self._problem.dt,
            t_start=self._problem.t_start,
            jumps=first.jumps,
            walls=first.boundary.walls,
            dirichlet=first.boundary.dirichlet,
            modes=modes,
            padded_shape=None if self._padded is None else self._padded.shape,
            padded_modes=self._padded_modes,
        )

    def _formula_doubts(self, scope: Scope, first: FirstState, sampling: SamplingCheck) -> list[str]:
        """Return the doubts about Python functions, coefficients, boundary values, modes and walls."""
        doubts: list[str] = list(function_doubts(scope, self._problem))
        doubts += sampling.coefficients(self._integrands)
        doubts += sampling.ends(first.boundary)
        for noise in self._structure.action_noises:
            doubts += sampling.modes(noise)
        if first.boundary.walls is not None:
            box = Box(self._grid.domain, first.shared.span, scope.values)
            doubts += wall_doubts(self._structure, first.boundary.walls, box)
        return doubts

    def _observer(self, scope: Scope, first: FirstState, modes: list[Any], verdict: _Verdict) -> Observer:
        """Return the observer, which does not repeat what the verdict has said about the start."""
        structure = self._structure
        shared = first.shared
        reduction = shared.reduction
        exact = self._exact(scope, first, modes)
        fields = {name: [*map(reduction.reduced, parts)] for name, parts in saved_fields(structure).items()}
        densities = {name: observable(reduction, density) for name, density in self._integrands.items()}
        is_rough = verdict.resolution != Resolution.of(structure)
        return Observer(
            auxiliaries=shared,
            fields=fields,
            densities=densities,
            paths=PathSymbols.of(self._integrands.values(), structure, self._grid, modes),
            exact=exact,
            pins=first.pins,
            restrictions=Restrictions(structure, shared),
            resolution=verdict.resolution,
            drift=watch_laws(
                structure,
                shared,
                self._integrands,
                densities,
                self._invariants,
                self._problem.steps,
                is_rough,
            ),
            consistent=verdict.consistent,
            uniform=uniform_fields(structure),
        )

    def _exact(self, scope: Scope, first: FirstState, modes: list[Any]) -> Exact | None:
        """Return the exact solution, if there is one. It is tried now, so that a bad one is refused early."""
        if self._problem.exact is None:
            return None
        exact = make_exact(scope, self._grid, self._problem, modes, first.gauges)
        W = np.zeros((scope.members, sum(channel_counts(self._structure, self._grid))))
        exact.at(self._grid, first.frame.values(), W)
        return exact

    def _judge(
        self,
        scope: Scope,
        first: FirstState,
        modes: list[Any],
        aliased: Mapping[Key, Notice],
        for_batch: bool,
    ) -> _Verdict:
        """Check the initial data, of which some are known to be `aliased`.

        Most sweeps leave the first state as it is, and one verdict then serves for every batch.
        """
        judged = self._judged
        may_reuse = not (aliased or self._varied.random or self._alike)
        if may_reuse and judged is not None and modes is judged.modes and (first.given == judged.state).all():
            return judged.verdict

        detailed = not self._varied  # figures would differ from batch to batch
        resolution, unresolved = judge_start(self._structure, first.frame, first.data, aliased, modes)
        broken = list(Restrictions(self._structure, first.shared).at_start(first.frame, detailed))
        doubts: list[Notice] = []
        if for_batch or not self._varied.random:  # the random start of the first setup is no member's
            doubts += InitialDataChecks(scope, first, detailed, resolution.on_purpose)
            doubts += broken
            doubts += mean_doubts(self._structure, first)
        verdict = _Verdict(resolution, not broken, doubts + unresolved)
        if scope.swept and not for_batch:
            self._judged = _Judged(modes, first.given, verdict)
        return verdict

    @cached_property
    def _tables(self) -> list[Tabulated]:
        """The tabulated functions in the model and in the densities."""
        return atoms_of(self._structure).tables + tables_in(*self._integrands.values())

    @cached_property
    def _fingerprint(self) -> dict[str, NDArray]:
        """The digests of the tables of each name, as numbers that a store can keep."""
        formulas = [leaf for leaf, _ in leaves(self._problem) if isinstance(leaf, sp.Basic)]
        digests: dict[str, set[str]] = {}
        for node in tables_in(*formulas, *self._tables):
            digests.setdefault(f"table {node.table.data.name}", set()).add(node.table.digest)
        return {
            name: np.array([list(bytes.fromhex(digest)) for digest in sorted(of_name)], float)
            for name, of_name in digests.items()
        }
