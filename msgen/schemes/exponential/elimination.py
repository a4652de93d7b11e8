"""The constraints of one Fourier mode, solved once and for all.

Write y for the mode of the pointwise terms, with one entry for each equation. The equations of a mode are
dμ/dt = A z + y and 0 = C z + y, which are linear in the components z. Three kinds of constraint occur.

- One that gives an auxiliary field, such as Δψ = ω, is solved for it. Where its determinant vanishes, as here
  in the mean mode, the field is set to 0.
- A *restriction* R μ = 0, such as div u = 0, holds no auxiliary field. Its Lagrange multiplier p enters the
  rates as G p, and removes from them what would break the restriction. That is the projection
  P = 1 − G (R G)⁻¹ R, which for the pressure is Leray's.
- The restriction φₓ = u is one of those. After the projection, φ is not stepped, since it follows from u.

Afterwards the components and the rates are linear in the *operands*: the stepped part of μ, and then y.
"""

from collections.abc import Collection
from typing import NoReturn

import sympy as sp

from msgen.algebra.calculus import fields_in
from msgen.algebra.operators import WAVENUMBERS
from msgen.schemes.analysis.equations import carried
from msgen.schemes.analysis.matrices import reciprocal
from msgen.schemes.analysis.potentials import potentials_of
from msgen.schemes.analysis.rates import Antiderivative
from msgen.schemes.exponential.terms import DERIVATIVES, NotSemilinear, Spelling, Terms
from msgen.symbolic.translate import to_user


class Elimination:
    """Its matrices are written as those of Terms are. `symbol` turns an entry into a function of k.

    stepped             the components of μ that are stepped
    antiderivatives     those that are not, since they follow from their slopes
    components          each component, as a row over the operands
    undetermined        the components that hold a Lagrange multiplier, for which those rows do not serve
    rates               by speed, the rate of each stepped component as a row over the operands
    projector           the matrix that makes the stepped components obey the restrictions, if they have any
    divisors            the expressions by which something was divided
    """

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._structure = terms.structure
        self._evolving = list(self._structure.evolving)
        self._auxiliary = list(self._structure.auxiliary)
        self._potentials = potentials_of(self._structure)
        self.divisors: list[sp.Expr] = []
        # A symbol stands for each 1/determinant that is 0 where the determinant vanishes. The jump of a
        # potential can meet its constraint in the mean mode too, so there the limit holds instead.
        self._guarded: dict[sp.Symbol, sp.Expr] = {}
        # For each such determinant, the components whose mean it leaves free, and the constraints' rows.
        self._singular_blocks: list[tuple[list[int], sp.Matrix]] = []

        # Until the end, rows are over the auxiliary fields, all of μ, and y.
        self._z = self._components_by_mu()
        self._constraints = {a: self._right_side(sp.S.One)[a, :] for a in self._auxiliary}
        self._unknowns = list(self._auxiliary)
        self._solve_constraints()

        self.antiderivatives = self._antiderivatives()
        rebuilt = {each.component for each in self.antiderivatives}
        self.stepped = [a for a in self._evolving if a not in rebuilt]
        self._to_operands = self._operand_matrix()
        self.components = _simplified(self._z * self._to_operands)
        self.undetermined = {a for a in range(self._z.rows) if self._unknowns_in(self._z[a, :])}

        projection = self._projection()
        rows = [self._evolving.index(a) for a in self.stepped]
        self._embedding = self._to_operands[self._mu_columns, : len(rows)]
        projector = _simplified(projection[rows, :] * self._embedding)
        self.projector = None if projector == sp.eye(len(rows)) else projector
        self.rates = {speed: self._projected(speed, projection, rows) for speed in terms.linear}

    def symbol(self, entry: sp.Expr) -> sp.Expr:
        """Return an entry of a matrix as a function of k. It is 0 where a denominator vanishes."""
        numerator, denominator = sp.fraction(sp.cancel(entry))
        operators = [*DERIVATIVES, *self._terms.multipliers, *self._guarded]
        constant, denominator = sp.factor_terms(denominator).as_independent(*operators, as_Add=False)
        return self._in_wavenumbers(numerator) * reciprocal(self._in_wavenumbers(denominator)) / constant

    def refuse_constraint(self, row: int, reason: str) -> NoReturn:
        constraint = to_user(self._structure, self._structure.constraints[self._auxiliary.index(row)])
        raise NotSemilinear(f"Its constraint {constraint} = 0 {reason}")

    def check_means(self, pointwise: Spelling) -> None:
        """Refuse a field whose mean only a hidden constraint fixes, given the terms that could move it.

        In uₓₜ = sin u, the mean of uₓ must stay 0, so the mean of u is whatever gives sin u the mean 0.
        """
        drift = self._terms.linear[sp.S.One].applyfunc(self._terms.at_origin)
        for unknowns, equations in self._singular_blocks:
            on_means = equations[:, self._mu_columns].applyfunc(self._terms.at_origin)
            for e, row in enumerate(self._evolving):
                source = pointwise.get((row, ()), sp.S.Zero)
                if not any(on_means[:, e]) or source == 0:
                    continue
                for a in unknowns:
                    if drift[row, a] != 0 or source.has(self._structure.jet.z[a]):
                        raise NotSemilinear(
                            f"Only a hidden constraint fixes the mean of {self._structure.names[a]}, which "
                            "an explicit step cannot solve"
                        )

    @property
    def moving_slopes(self) -> set[tuple[int, int]]:
        """The components whose jump moves, each with its direction. They have no fixed ramp in it."""
        return {(a, jump.direction) for jump in self._potentials.moving_jumps for a in jump.components}

    @property
    def _mu_columns(self) -> list[int]:
        return [len(self._auxiliary) + e for e in range(len(self._evolving))]

    def _components_by_mu(self) -> sp.Matrix:
        """Return z as rows over the auxiliary fields, μ and y. μ may hold auxiliary fields: see `carried`."""
        size = self._structure.jet.size
        z = sp.zeros(size, 2 * size)
        for column, a in enumerate([*self._auxiliary, *self._evolving]):
            z[a, column] = 1
        for e, a in enumerate(self._evolving):
            for column, b in enumerate(self._auxiliary):
                z[a, column] = -carried(self._structure)[e, b]
        return z

    def _right_side(self, speed: sp.Expr) -> sp.Matrix:
        """Return the terms of one speed in every equation. The pointwise terms y count as the speed 1's."""
        size = self._structure.jet.size
        pointwise = sp.Matrix.hstack(sp.zeros(size), sp.eye(size) * int(speed == 1))
        return _simplified(self._terms.linear[speed] * self._z + pointwise)

    def _unknowns_in(self, row: sp.Matrix) -> list[int]:
        return [a for a in self._unknowns if self._generic(row[self._auxiliary.index(a)]) != 0]

    def _solve_constraints(self) -> None:
        """Eliminate auxiliary fields until only restrictions are left."""
        while True:
            holding = {row: self._unknowns_in(equation) for row, equation in self._constraints.items()}
            holding = {row: unknowns for row, unknowns in holding.items() if unknowns}
            if not holding:
                return
            rows, unknowns = self._regular_pivot(holding) or self._smallest_block(holding)
            equations = sp.Matrix.vstack(*(self._constraints[row] for row in rows))
            columns = [self._auxiliary.index(a) for a in unknowns]
            inverse = self._inverse(equations[:, columns], unknowns, rows[0])
            if inverse.has(*self._guarded):
                self._singular_blocks.append((unknowns, equations))
            values = -inverse * equations
            for column in columns:
                values[:, column] = sp.zeros(len(rows), 1)

            self._unknowns = [a for a in self._unknowns if a not in unknowns]
            self._z = _substituted(self._z, columns, values)
            others = {row: equation for row, equation in self._constraints.items() if row not in rows}
            self._constraints = {
                row: _substituted(equation, columns, values) for row, equation in others.items()
            }

    def _regular_pivot(self, holding: dict[int, list[int]]) -> tuple[list[int], list[int]] | None:
        """Return the simplest constraint and unknown whose coefficient does not vanish in the mean mode."""
        options = []
        for row, unknowns in holding.items():
            for a in unknowns:
                pivot = self._constraints[row][self._auxiliary.index(a)]
                if self._is_regular(pivot):
                    options.append((not pivot.is_Number, len(unknowns), sp.count_ops(pivot), row, a))
        if not options:
            return None
        *_, row, a = min(options)
        return [row], [a]

    def _smallest_block(self, holding: dict[int, list[int]]) -> tuple[list[int], list[int]]:
        """Return the fewest constraints that hold only as many unknowns, or else all that are left."""
        for rows in sp.subsets(list(holding)):
            unknowns = sorted({a for row in rows for a in holding[row]})
            if rows and len(unknowns) == len(rows):
                break
        return list(rows), unknowns

    def _is_regular(self, entry: sp.Expr) -> bool:
        in_mean_mode = self._terms.at_origin(entry)
        return in_mean_mode != 0 and not in_mean_mode.has(sp.nan, sp.zoo, *self._guarded)

    def _inverse(self, matrix: sp.Matrix, unknowns: Collection[int], row: int) -> sp.Matrix:
        """Return the inverse of the matrix that these unknowns have in some constraints, `row` among them."""
        determinant = sp.cancel(matrix.det()) if matrix.is_square else sp.S.Zero
        if self._generic(determinant) == 0:
            self.refuse_constraint(
                row, "does not give its unknowns by an operator with constant coefficients"
            )
        self.divisors.append(determinant)
        adjugate = matrix.adjugate() if matrix.rows > 1 else sp.eye(1)
        has_moving_jump = any(set(unknowns) & set(jump.components) for jump in self._potentials.moving_jumps)
        if self._is_regular(determinant) or has_moving_jump:
            self.divisors.append(self._terms.at_origin(determinant) or sp.S.One)
            return adjugate / determinant
        name = sp.Symbol(f"_R{len(self._guarded)}")
        self._guarded[name] = determinant
        return adjugate * name

    def _generic(self, entry: sp.Expr) -> sp.Expr:
        """Return an entry as it is in a mode in which no determinant vanishes."""
        for name, determinant in reversed(self._guarded.items()):
            entry = entry.xreplace({name: 1 / determinant})
        return sp.cancel(entry)

    def _in_wavenumbers(self, entry: sp.Expr) -> sp.Expr:
        values = {D: sp.I * k for D, k in zip(DERIVATIVES, WAVENUMBERS, strict=False)}
        for name in entry.free_symbols & set(self._guarded):
            values[name] = reciprocal(self.symbol(self._guarded[name]))
        return entry.xreplace(values | self._terms.multipliers)

    def _antiderivatives(self) -> list[Antiderivative]:
        """Return the relation φₓ = c u of each evolving potential whose jump across the box moves."""
        relations = {(each.component, each.direction): each.value for each in self._potentials.slopes}
        antiderivatives = []
        for phi, i in self._potentials.moving_components:
            factor, variable = relations.get((phi, i), sp.S.Zero).as_coeff_Mul()
            slopes = [a for a in self._evolving if self._structure.jet.z[a] == variable]
            if not slopes:
                raise NotSemilinear(f"The jump of {self._structure.names[phi]} across the box is an unknown")
            antiderivatives.append(Antiderivative(phi, slopes[0], i, float(factor)))
        return antiderivatives

    def _operand_matrix(self) -> sp.Matrix:
        """Return the matrix that takes rows over the auxiliary fields, μ and y to rows over the operands."""
        size = self._structure.jet.size
        count = len(self.stepped)
        row_of = dict(zip(self._evolving, self._mu_columns, strict=True))
        matrix = sp.zeros(2 * size, count + size)
        matrix[size:, count:] = sp.eye(size)
        for column, a in enumerate(self.stepped):
            matrix[row_of[a], column] = 1
        for each in self.antiderivatives:
            integral = sp.nsimplify(each.factor) / DERIVATIVES[each.direction]
            matrix[row_of[each.component], self.stepped.index(each.of)] = integral
        return matrix

    def _projection(self) -> sp.Matrix:
        """Return P for all of μ, or refuse restrictions that it cannot keep."""
        identity = sp.eye(len(self._evolving))
        if not self._constraints:
            return identity
        size = self._structure.jet.size
        for row, restriction in self._constraints.items():
            for other in self._terms.rows_with_pointwise_terms():
                if restriction[size + other] != 0:
                    self._refuse_restriction(row)

        first = next(iter(self._constraints))
        columns = [self._auxiliary.index(a) for a in self._unknowns]
        restrictions = sp.Matrix.vstack(*self._constraints.values())
        R = restrictions[:, self._mu_columns]
        G = self._right_side(sp.S.One)[self._evolving, columns]
        inverse = self._inverse(R * G, self._unknowns, first)
        if inverse.has(*self._guarded):
            on_means = G.applyfunc(self._terms.at_origin)
            moved = [a for e, a in enumerate(self._evolving) if any(on_means[e, :])]
            self._singular_blocks.append((moved, restrictions))
        projection = _simplified(identity - G * inverse * R)
        for speed in self._terms.linear:
            left = projection * self._right_side(speed)[self._evolving, columns]
            if any(self._generic(entry) != 0 for entry in left):
                self.refuse_constraint(first, "has a Lagrange multiplier whose terms change with time")
        return projection

    def _refuse_restriction(self, row: int) -> NoReturn:
        """Refuse a constraint that is left over, although it is not linear and homogeneous in μ."""
        held = fields_in(self._structure.constraints[self._auxiliary.index(row)]) & set(self._unknowns)
        if held:
            name = self._structure.names[min(held)]
            self.refuse_constraint(row, f"is not linear in {name} with constant coefficients")
        self.refuse_constraint(
            row, "ties the evolving fields, and is not linear and homogeneous with constant coefficients"
        )

    def _projected(self, speed: sp.Expr, projection: sp.Matrix, rows: list[int]) -> sp.Matrix:
        """Return P times the rates of one speed. Linear terms that keep the restrictions stay as they are.

        So a viscosity does not couple the components of a velocity.
        """
        plain = self._right_side(speed)[self._evolving, :] * self._to_operands
        projected = _simplified(projection[rows, :] * plain)
        if self.projector is not None:
            count = len(rows)
            linear = _simplified(plain[rows, :count])
            difference = (projected[:, :count] - linear) * self.projector
            if all(self._generic(entry) == 0 for entry in difference):
                projected[:, :count] = linear
        return projected


def _substituted(matrix: sp.Matrix, columns: list[int], values: sp.Matrix) -> sp.Matrix:
    """Return the rows with the unknowns of these columns replaced by their values."""
    result = matrix + matrix[:, columns] * values
    for column in columns:
        result[:, column] = sp.zeros(matrix.rows, 1)
    return _simplified(result)


def _simplified(matrix: sp.Matrix) -> sp.Matrix:
    return sp.Matrix(matrix).applyfunc(lambda entry: entry if entry.is_Atom else sp.cancel(entry))
