"""Potentials: fields that the equations know only by their derivatives, as they know φ by φₓ = u.

The multisymplectic form of KdV has one, and a user may write one too. Three questions follow, and every
scheme and the runtime take their answers from here.

Which constraints give a slope?  `slope_relations` recognises φₓ = u.

What is free?  A *gauge* adds an arbitrary function of time to a solution. z + v(d/dt) f(t) solves the
equations for every f exactly when (λM − ∇²H) v(λ) = 0 for every λ and every z. A potential need not be one.

Which jumps move?  On a periodic box φ jumps by ∫u, which a source with a mean changes. The Lagrange
multiplier w of the constraint then jumps too. Both appear undifferentiated only in the equation
φₜ/2 − w + ... = 0, whose mean merely relates the means of φ and w, which are a gauge. Its *ramp*, the part
that is linear in x, gives the missing equation: the jump of w is half the rate of the jump of φ.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import sympy as sp

from msgen.algebra.calculus import places
from msgen.algebra.chain import derivative, partial
from msgen.algebra.jet import Jet
from msgen.algebra.linear import echelon, null_space
from msgen.algebra.operators import WAVENUMBERS, nodes, on_constants
from msgen.schemes.analysis.constraints import Reduction
from msgen.schemes.analysis.equations import carried, forces, varying_symbols
from msgen.schemes.symbols import rates
from msgen.symbolic.structure import Structure

_LAMBDA = sp.Dummy("lambda")  # stands for d/dt


@dataclass(frozen=True)
class SlopeRelation:
    """A constraint that reads ∂ᵢφ = value. The value holds other fields, and none of their derivatives."""

    component: int  # φ
    direction: int  # i
    value: sp.Expr
    constraint: sp.Expr


@dataclass(frozen=True)
class Gauge:
    """One way to add a function of time to a solution."""

    component: int  # the one to pin: an evolving component, unless the gauge moves none
    direction: sp.ImmutableMatrix  # v(0): what adding a constant does. It is 1 at the component.
    vector: sp.ImmutableMatrix  # v(λ)


@dataclass(frozen=True)
class MovingJump:
    """Components that gauges move together, and whose jumps in one direction are unknowns of a step."""

    components: tuple[int, ...]
    rows: tuple[int, ...]  # the equations of forces() that hold them undifferentiated
    direction: int
    uniform: tuple[int, ...]  # the directions along which the jumps are the same, `direction` among them


@lru_cache(maxsize=64)
def potentials_of(structure: Structure) -> "Potentials":
    return Potentials(structure)


class Potentials:
    """What is known of the potentials of one Structure. Each answer is derived once, when first asked for."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure

    @cached_property
    def slopes(self) -> list[SlopeRelation]:
        """The constraints that give a slope."""
        return slope_relations(self._structure.jet, self._structure.constraints)

    @cached_property
    def gauges(self) -> tuple[Gauge, ...]:
        """A basis of the gauges, in which no two pin the same component."""
        return _find_gauges(self._structure, with_couplings=True)

    @cached_property
    def floating(self) -> list[int]:
        """The auxiliary components whose mean enters only through nonlinear couplings to evolving fields.

        On a periodic box such a mean is a gauge too, but one that moves those fields, as by turning a phase.
        """
        pinned = [gauge.component for gauge in self.gauges]
        free = [gauge.component for gauge in _find_gauges(self._structure, with_couplings=False)]
        return [a for a in free if a in self._structure.auxiliary and a not in pinned]

    @cached_property
    def moving_jumps(self) -> tuple[MovingJump, ...]:
        """The jumps across the box that are unknowns, since with fixed ones the mean mode has no solution."""
        structure = self._structure
        sources = sp.Tuple(*(force.source for force in forces(structure)))
        # Most models need no search: only a force makes a gauge's first field appear undifferentiated.
        holds_every_field = sources.free_symbols >= set(structure.jet.z)
        if not structure.auxiliary or (holds_every_field and not structure.forced) or not self.gauges:
            return ()
        linearised = _Linearised(structure)
        jumps = [linearised.moving_jump(group) for group in linearised.groups(self.gauges)]
        return tuple(jump for jump in jumps if jump is not None)

    @cached_property
    def moving_components(self) -> list[tuple[int, int]]:
        """The components that evolve and whose jump moves, each with the direction of that jump."""
        pairs = [(a, jump.direction) for jump in self.moving_jumps for a in jump.components]
        return sorted((a, direction) for a, direction in pairs if a in self._structure.evolving)


def slope_relations(jet: Jet, constraints: Iterable[sp.Expr]) -> list[SlopeRelation]:
    """Return each constraint of the form c ∂ᵢφ + f(other fields) = 0 with a constant c, solved for ∂ᵢφ."""
    relations = []
    for constraint in constraints:
        if nodes(constraint):
            continue
        for slope, (a, directions) in places(constraint).items():
            if len(directions) != 1:
                continue
            factor = partial(constraint, slope)
            if places(factor) or factor.has(jet.t, *jet.x):
                continue
            rest = constraint.xreplace({slope: sp.S.Zero})
            if all(b != a and not J for b, J in places(rest).values()):
                relations.append(SlopeRelation(a, directions[0], -rest / factor, constraint))
    return relations


def fixed_slopes(reduction: Reduction) -> dict[tuple[int, int], sp.Expr]:
    """Return, by component and direction, the slopes that a reduction's restrictions give by other fields."""
    slopes: dict[tuple[int, int], sp.Expr] = {}
    for relation in slope_relations(reduction.jet, reduction.restrictions):
        slopes.setdefault((relation.component, relation.direction), relation.value)
    return slopes


def _find_gauges(structure: Structure, with_couplings: bool) -> tuple[Gauge, ...]:
    vectors = null_space(_gauge_conditions(structure, with_couplings)).values()
    if not vectors:
        return ()
    # Without a reduced basis two gauges could share a component.
    order = [*structure.evolving, *structure.auxiliary]
    basis, _ = echelon(sp.Matrix.hstack(*vectors).T[:, order])
    steady = dict.fromkeys([_LAMBDA, *rates(structure)], 0)
    gauges: list[Gauge] = []
    for row in basis.tolist():
        vector = sp.Matrix([row[order.index(a)] for a in range(len(order))])
        denominator = sp.lcm([sp.denom(entry) for entry in vector])
        vector = (vector * denominator).applyfunc(sp.cancel)
        direction = vector.xreplace(steady)
        pinned = [gauge.component for gauge in gauges]
        movable = [a for a in order if direction[a] != 0 and a not in pinned]
        if movable:
            direction = direction / direction[movable[0]]
            gauges.append(Gauge(movable[0], direction.as_immutable(), vector.as_immutable()))
    return tuple(gauges)


def _gauge_conditions(structure: Structure, with_couplings: bool) -> sp.Matrix:
    """Return constant rows that annihilate v: one for each equation and each function of the state in it.

    Without couplings, the nonlinear terms by which auxiliary fields drive evolving ones are left out.
    """
    jet = structure.jet
    varying = varying_symbols(structure)
    # A row belongs to an equation, to its source (0) or one of its fluxes, and to a function.
    rows: dict[tuple[int, int, sp.Expr], list[sp.Expr]] = defaultdict(lambda: [sp.S.Zero] * jet.size)
    for a, row in zip(structure.evolving, carried(structure).tolist(), strict=True):
        rows[a, 0, sp.S.One] = [-_LAMBDA * entry for entry in row]
    for force in forces(structure):
        expressions = [_on_uniform_fields(force.source), *force.fluxes.values()]
        for (place, expression), (b, z) in product(enumerate(expressions), enumerate(jet.z)):
            is_coupling = force.row in structure.evolving and b in structure.auxiliary
            for term in sp.Add.make_args(sp.expand_mul(derivative(expression, z))):
                coefficient, function = term.as_independent(*varying, as_Add=False)
                if is_coupling and not with_couplings and function.has(*jet.z):
                    continue
                is_constant_flux = place > 0 and function == 1  # whose derivative vanishes
                if term != 0 and not is_constant_flux:
                    rows[force.row, place, function][b] += coefficient
    return _shortened(list(rows.values()), jet.size)


def _shortened(rows: list[list[sp.Expr]], size: int) -> sp.Matrix:
    """Return rows with the same null space. Most say only that one component is 0, and become unit rows."""
    vanishing = set()
    for row in rows:
        columns = [b for b, entry in enumerate(row) if entry != 0]
        if len(columns) == 1:
            vanishing.add(columns[0])
    units = [[int(b == a) for b in range(size)] for a in sorted(vanishing)]
    rest = [[0 if b in vanishing else entry for b, entry in enumerate(row)] for row in rows]
    return sp.Matrix(units + [row for row in rest if any(entry != 0 for entry in row)])


def _on_uniform_fields(source: sp.Expr) -> sp.Expr:
    """Return the source with each Fourier multiplier as it acts on a field that is the same everywhere."""
    return source.xreplace({node: on_constants(node.symbol) * node.argument for node in nodes(source)})


class _Linearised:
    """The Jacobians of the equations.

    by_fields   the derivatives by the undifferentiated fields, with λ for d/dt
    by_slopes   for each direction, the derivatives by the slopes
    """

    def __init__(self, structure: Structure) -> None:
        jet = structure.jet
        self.structure = structure
        self.equations = forces(structure)
        sources = [_on_uniform_fields(force.source) for force in self.equations]
        in_time = _LAMBDA * sp.eye(jet.size)[:, list(structure.evolving)] * carried(structure)
        self.by_fields = _jacobian(sources, jet.z) - in_time
        self.by_slopes = [_jacobian(sources, jet.slopes(i)) for i in range(jet.dimension)]

    def groups(self, gauges: Iterable[Gauge]) -> list[list[int]]:
        """Return the components that each gauge moves, joined where two share a component or an equation."""
        groups: list[list[int]] = []
        for gauge in gauges:
            moved = [a for a, entry in enumerate(gauge.vector) if entry != 0]
            touching = [group for group in groups if self._touch(group, moved)]
            groups = [group for group in groups if group not in touching]
            groups.append(sorted(set(moved).union(*touching)))
        return groups

    def moving_jump(self, group: list[int]) -> MovingJump | None:
        """Return the jump of these components that must be an unknown, if there is one."""
        for components, direction, uniform in self._candidates(group):
            matrix = self._for_waves_across(uniform)
            rows = _rows_holding(matrix, components)
            jump = MovingJump(tuple(components), tuple(rows), direction, uniform)
            if self._has_ramp_equations(jump, matrix) and self._gains_rank(jump, matrix):
                return jump
        return None

    def _touch(self, first: list[int], second: list[int]) -> bool:
        shared_rows = set(_rows_holding(self.by_fields, first)) & set(_rows_holding(self.by_fields, second))
        return bool(set(first) & set(second) or shared_rows)

    def _candidates(self, group: list[int]) -> Iterator[tuple[list[int], int, tuple[int, ...]]]:
        """Yield components, direction and uniform directions. Those that vary by line come first."""
        directions = tuple(i for i, matrix in enumerate(self.by_slopes) if any(matrix[:, group]))
        for i in directions:
            yield self._with_cross_slopes(group, i), i, (i,)
        for i in directions:
            yield group, i, directions

    def _for_waves_across(self, uniform: tuple[int, ...]) -> sp.Matrix:
        """Return the Jacobian for fields that are constant in these directions, and waves in the others."""
        across = (WAVENUMBERS[i] * matrix for i, matrix in enumerate(self.by_slopes) if i not in uniform)
        return sum(across, sp.Matrix(self.by_fields))

    def _with_cross_slopes(self, group: list[int], direction: int) -> list[int]:
        """Add the auxiliary fields that stand for the group's slopes in other directions. They jump too."""
        auxiliary = self.structure.auxiliary
        across = [matrix for i, matrix in enumerate(self.by_slopes) if i != direction]
        components = set(group)
        for _ in auxiliary:  # each pass may add a slope of a slope
            for row in auxiliary:
                plain = [a for a, entry in enumerate(self.by_fields[row, :]) if entry != 0]
                holds_slope = any(matrix[row, a] for matrix in across for a in components)
                if len(plain) == 1 and plain[0] in auxiliary and holds_slope:
                    components.add(plain[0])
        return sorted(components)

    def _has_ramp_equations(self, jump: MovingJump, matrix: sp.Matrix) -> bool:
        """Tell whether the ramps enter their rows simply, and the potentials' means can meet those rows'."""
        structure = self.structure
        components = list(jump.components)
        if matrix[:, components].free_symbols & varying_symbols(structure):
            return False

        must_be_periodic: list[sp.Expr] = []
        for force in self.equations:
            must_be_periodic += force.fluxes.values()
            if force.row not in jump.rows:
                must_be_periodic += nodes(force.source)
        if sp.Tuple(*must_be_periodic).free_symbols & {structure.jet.z[a] for a in components}:
            return False

        others = [e for e, a in enumerate(structure.evolving) if a not in components]
        if any(carried(structure)[others, components]):
            return False
        return _rank(matrix[list(jump.rows), components]) == len(jump.rows)

    def _gains_rank(self, jump: MovingJump, matrix: sp.Matrix) -> bool:
        """Tell whether the mean mode's equations gain rank once slopes take the place of the means."""
        with_ramps = matrix.copy()
        for row, a in product(range(matrix.rows), range(matrix.cols)):
            if row in jump.rows and a not in jump.components:
                with_ramps[row, a] = 0
            elif row not in jump.rows and a in jump.components:
                with_ramps[row, a] = self.by_slopes[jump.direction][row, a]
        return _rank(with_ramps) > _rank(matrix)


def _jacobian(sources: list[sp.Expr], variables: tuple[sp.Symbol, ...]) -> sp.Matrix:
    return sp.Matrix([[derivative(f, z) if f.has(z) else 0 for z in variables] for f in sources])


def _rows_holding(matrix: sp.Matrix, columns: list[int]) -> list[int]:
    return [row for row in range(matrix.rows) if any(matrix[row, columns])]


def _rank(matrix: sp.Matrix) -> int:
    """Return the rank with a prime for each symbol and each function, which is exact whatever the units."""
    primes: dict[sp.Basic, sp.Expr] = defaultdict(lambda: sp.Integer(sp.prime(100 + 7 * len(primes))))

    def generic(expression: sp.Expr) -> sp.Expr:
        if expression.is_Add or expression.is_Mul:
            return expression.func(*map(generic, expression.args))
        if expression.is_Pow and expression.exp.is_Integer:
            return generic(expression.base) ** expression.exp
        return sp.Rational(expression) if expression.is_Number else primes[expression]

    return int(matrix.applyfunc(generic).to_DM(sp.QQ).rank())
