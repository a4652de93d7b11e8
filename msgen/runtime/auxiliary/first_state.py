"""The first state: what the user gave, completed by the constraints, and as a stepper stores it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import Multiplier
from msgen.errors import InputError
from msgen.runtime.auxiliary.auxiliaries import Auxiliaries
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.inputs.boundary import make_boundary
from msgen.runtime.inputs.inflow import check_inflow
from msgen.runtime.inputs.initial import InitialData, Seed
from msgen.runtime.inputs.sample import finite, on_grid
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Problem
from msgen.schemes.analysis.constraints import Reduction, complete, reduce_constraints
from msgen.schemes.analysis.equations import carried
from msgen.schemes.analysis.potentials import Gauge, fixed_slopes, potentials_of
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.naming import invented_components, shown_name, shown_names
from msgen.symbolic.structure import Structure


def _zeros(scope: Scope) -> frozenset[sp.Symbol]:
    return frozenset(s for s in rank_changing_parameters(scope.structure) if np.all(scope.values[s] == 0))


@lru_cache(maxsize=32)
def rank_changing_parameters(structure: Structure) -> frozenset[sp.Symbol]:
    """The parameters whose vanishing may change how the constraints are solved."""
    reduction = reduce_constraints(structure, frozenset())
    held = sp.Tuple(*structure.constraints, *reduction.z, *(e for b in reduction.blocks for e in b.equations))
    return frozenset(p.symbol for p in structure.parameters if held.has(p.symbol))


def mixing(structure: Structure, grid: Grid) -> set[sp.Symbol]:
    """The symbols in the matrices that lead from z to what is stored."""
    found = _gauges(structure, grid, reduce_constraints(structure, frozenset()))
    return sp.Tuple(*carried(structure), *(entry for gauge in found for entry in gauge.vector)).free_symbols


def _gauges(structure: Structure, grid: Grid, reduction: Reduction) -> tuple[Gauge, ...]:
    """Only unknowns that the constraints leave to a differential equation can hide one."""
    return (
        potentials_of(structure).gauges
        if _has_no_ends(grid) and any(b.potentials for b in reduction.blocks)
        else ()
    )


def _has_no_ends(grid: Grid) -> bool:
    """The walls of a Fourier grid are mirrors in a periodic box."""
    return grid.periodic or grid.space.is_fourier


class FirstState:
    """Arrays are (members, rows, *points).

    given   every component, and 0 for an auxiliary one that was left out; then the jumps that move
    z       every component as the constraints make it
    shared  the given rows with μ in place of the evolving components, and what else an observer needs
    pins    each gauge's component, and what adding 1 to that adds to what is stored
    gauges  columns that span the directions in which a function of t may be added to z
    """

    def __init__(
        self, scope: Scope, grid: Grid, problem: Problem, entries: Sequence[int], seeds: Sequence[Seed]
    ) -> None:
        self.data = data = InitialData(scope, grid, problem, entries, seeds)
        one = {a: grid.spread(values, scope.members)[0] for a, values in data.components.items()}
        self.boundary = boundary = make_boundary(scope, grid, problem, one)
        data.define_lifted(boundary)
        structure, span = scope.structure, (problem.t_start, problem.t_end)
        reduction = reduce_constraints(structure, _zeros(scope), grid.space.dealias)
        self._scope, self._grid, self._structure = scope, grid, structure
        # Nothing can be added to a component that is odd about a wall.
        self._gauges = [
            g for g in _gauges(structure, grid, reduction) if min(boundary.parity(g.component) or [0]) >= 0
        ]
        found, moving = (
            (potentials_of(structure).moving_jumps, potentials_of(structure).moving_components)
            if _has_no_ends(grid)
            else ((), [])
        )

        self.given = np.zeros((scope.members, structure.jet.size + len(moving), *grid.shape))
        for a, values in data.components.items():
            self.given[:, a] = values
        for row, (a, i) in enumerate(moving, structure.jet.size):
            self.given[:, row] = data.jumps.get((a, i), boundary.jumps[i, a])
        self.jumps = boundary.jumps.copy()
        self._raw = Auxiliaries(
            reduction,
            grid,
            scope.values,
            [shown_name(structure, a) for a in range(structure.jet.size)],
            boundary,
            self.jumps,
            self.given,
            span,
            moving,
            found,
        )
        for node in (node for part in structure.parts for node in part.terms.atoms(Multiplier)):
            if jumping := [a for a in fields_in(node) if self.jumps[:, a].any()]:
                raise InputError(
                    f"{_names(structure, jumping)} has a jump, but stands under a multiplier, which acts "
                    "on periodic functions only. Apply it to the derivative, or leave the jump out."
                )
        self._complete(set(data.components))
        self._store()
        self.frame = Frame.first(self.shared)
        z = np.stack([grid.spread(self.frame.smooth(e), scope.members) for e in reduction.z], axis=1)
        self.z = np.where(np.isfinite(z).all(axis=1, keepdims=True), z, self.given[:, : len(reduction.z)])
        if boundary.dirichlet is not None:
            check_inflow(scope, grid, problem, boundary.dirichlet, self.z)

    def _complete(self, known: set[int]) -> None:
        """Fill in what μ needs and the user left out, if the constraints fix it."""
        structure = self._structure
        known = known | self._solve_for_slopes_of_potentials(known)
        slopes = fixed_slopes(self._raw.reduction)
        # The restrictions are in μ, which hides φₓ = u if an operator on u multiplies d(φ).
        for relation in potentials_of(structure).slopes:
            if relation.component in structure.evolving and fields_in(relation.value) <= known:
                slopes.setdefault((relation.component, relation.direction), relation.value)
        gauges = potentials_of(structure).gauges if slopes and self._grid.space.is_fourier else self._gauges
        free_gauges = {gauge.component for gauge in gauges} - known
        integrals = {a: (i, structure.jet.z[u]) for a, u, i in structure.potentials}
        for (a, i), slope in slopes.items():
            if a in free_gauges and fields_in(slope) <= known:
                integrals[a] = (i, slope)
        for a, (i, slope) in integrals.items():
            self._integrate(a, i, slope)

        # Any other hidden field that evolves is the partner of an equation with no action, and stays 0.
        idle = {a for f in structure.fields if f.hidden for a in f.components if a in structure.evolving}
        missing = set(range(structure.jet.size)) - known - integrals.keys() - idle
        self._solve_for(structure, missing, {a for a in missing if any(carried(structure)[:, a])})
        for (a, i), slope in slopes.items():
            if a not in integrals and (a, i) in self._raw.moving:
                self._match_jump(a, i, slope)

    def _solve_for_slopes_of_potentials(self, known: set[int]) -> set[int]:
        """Find each missing field that has a hidden potential, as u from m = u − uₓₓ, and return those.

        Only the constraints among the user's own fields can help, since the potential is yet to be made.
        """
        structure = self._structure
        needed = {u for _, u, _ in structure.potentials} - known
        if needed:
            invented = invented_components(structure)
            constraints = tuple(c for c in structure.constraints if not fields_in(c) & invented)
            missing = set(range(structure.jet.size)) - known - invented
            self._solve_for(replace(structure, constraints=constraints), missing, needed)
        return needed

    def _solve_for(self, structure: Structure, missing: set[int], needed: set[int]) -> None:
        """Solve a structure's constraints for the `missing` components, and store those that are `needed`."""
        if not needed:
            return
        reduction = complete(structure, _zeros(self._scope), tuple(sorted(missing)))
        auxiliaries = replace(self._raw, reduction=reduction, guess=self.given.copy())
        undetermined = set(reduction.undetermined)
        for block in reduction.blocks:
            is_short = (
                len(block.equations) < len(block.unknowns) or fields_in(*block.equations) & undetermined
            )
            # The constant of a potential is free, unless a wall or a condition at an end fixes it.
            if is_short or (block.potentials and auxiliaries.solver(block).floating()):
                undetermined |= set(block.unknowns)
        lacking = {a for a in needed if fields_in(reduction.z[a]) & undetermined}
        if lacking:
            raise _missing(structure, lacking)
        frame = Frame.first(auxiliaries)
        for a in sorted(needed):
            what = f"The initial value that the constraints give {shown_name(structure, a) or 'a field'}"
            self.given[:, a] = finite(self._scope, self._grid, what, frame.smooth(reduction.z[a]))

    def _slope(self, a: int, i: int, slope: sp.Expr) -> tuple[NDArray, NDArray]:
        """Its values, and the jump across the box that they add up to."""
        frame = Frame.first(self._raw)
        given = Values(zip(self._structure.jet.z, self.given.swapaxes(0, 1), strict=False), frame.smooth)
        values = self._grid.spread(given(slope), frame.members)
        along = next((p.uniform for p in self._raw.potentials if a in p.components), (i,))
        return values, frame.jump(a, i, values, along)

    def _row(self, a: int, i: int) -> int:
        return self._structure.jet.size + list(self._raw.moving).index((a, i))

    def _integrate(self, a: int, i: int, slope: sp.Expr) -> None:
        (values, jump), parity = self._slope(a, i, slope), self._raw.boundary.parity(a)
        self.given[:, a] = self._grid.antiderivative(
            values, i, parity and [p * (-1) ** (i == j) for j, p in enumerate(parity)]
        )
        if (a, i) in self._raw.moving:
            self.given[:, self._row(a, i)] = jump
        elif not self._grid.walls[i]:
            self.jumps[i, a] = jump.mean()

    def _match_jump(self, a: int, i: int, slope: sp.Expr) -> None:
        """The jump is ∫u, whatever was given: the scheme would split a misfit between φ and u.

        If φ suits the given jump better than that, as when they differ by the error of the quadrature, its
        ramp changes too.
        """
        (values, jump), row, grid = self._slope(a, i, slope), self._row(a, i), self._grid

        def misfit() -> NDArray:
            frame = Frame.first(self._raw)
            return frame.size(frame.sampled(a).derivative((i,)) - values).reshape(-1, *[1] * len(grid.shape))

        change, before = jump - self.given[:, row], misfit()
        self.given[:, row] = jump
        small = grid.mean(abs(change)) < 0.01 * grid.lengths[i] * grid.mean(abs(values))
        tilt = small & (misfit() > before)
        self.given[:, a] += grid.ramp([change * tilt * (j == i) for j in range(len(grid.shape))])

    def _store(self) -> None:
        scope, structure, size = self._scope, self._structure, self._structure.jet.size
        at_rate = [Values(scope.values, lambda _, rate=rate: rate) for rate in np.arange(3.0)]  # type: ignore[misc]
        to_mu = np.zeros((len(self.given[0]), size))
        to_mu[list(structure.evolving)] = at_rate[0].matrix(carried(structure))
        to_stored = to_mu[:size] + np.diag([a in structure.auxiliary for a in range(size)])
        stored, values = self.given, on_grid(scope, self._grid)
        for a, row in zip(structure.evolving, carried(structure).tolist(), strict=True):
            if mixed := [b for b in structure.auxiliary if row[b] != 0]:
                stored = stored.copy()
                stored[:, a] += sum(values(row[b]) * self.given[:, b] for b in mixed)
        gauged = [gauge.component for gauge in self._gauges]
        self.shared = replace(self._raw, jumps=self.jumps @ to_stored.T, guess=stored, gauged=gauged)
        self.shared.keeps_means = structure.multisymplectic is not None  # as suits a stream function
        self.pins = [
            (gauge.component, to_mu @ at_rate[0].matrix(gauge.direction)[:, 0])
            for gauge in self._gauges
            if gauge.component in structure.evolving
        ]
        # A gauge adds v(d/dt) f(t), which lies in the span of v(λ) over all λ.
        vectors = [at.matrix(gauge.vector) for gauge in self._gauges for at in at_rate]
        self.gauges = np.hstack([np.zeros((size, 0)), *vectors])


def _missing(structure: Structure, components: Collection[int]) -> InputError:
    return InputError(
        f"initial has no value for {_names(structure, components)}. Every field that evolves needs one, even "
        "if it is 0. Only those that the constraints fix, with their means, may be left out."
    )


def _names(structure: Structure, components: Collection[int]) -> str:
    """Return the user's own fields among the components, or else what the others stand for."""
    own = [f.name for f in structure.fields if not f.lifted and not set(components).isdisjoint(f.components)]
    return ", ".join(own) or shown_names(structure, sorted(components)) or "some field"
