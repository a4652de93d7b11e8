"""The equations solved for dμ, with the auxiliary fields eliminated as far as the constraints give them."""

from dataclasses import dataclass, replace
from functools import lru_cache

import sympy as sp

from msgen.algebra.calculus import fields_in, places, total_derivative
from msgen.algebra.chain import partial
from msgen.algebra.jet import Jet
from msgen.algebra.means import dimension_of_mean, mean_factor
from msgen.algebra.operators import WAVENUMBERS, Multiplier, nodes
from msgen.algebra.polynomial import multiplied, poly
from msgen.schemes.analysis.constraints import reduce_constraints
from msgen.schemes.analysis.potentials import MovingJump, potentials_of, slope_relations
from msgen.symbolic.constraints import space_terms
from msgen.symbolic.structure import Directions, Part, Structure


@dataclass(frozen=True)
class Operator:
    """A Fourier multiplier on an argument."""

    symbol: sp.Expr
    argument: sp.Expr

    @property
    def is_mean(self) -> bool:
        return dimension_of_mean(self.symbol) is not None


@dataclass(frozen=True, order=True)
class Antiderivative:
    """A component φ that follows from another, as ∂ᵢφ = factor · u."""

    component: int
    of: int
    direction: int
    factor: float


def derivative_symbol(directions: Directions) -> sp.Expr:
    """Return Π i k, the symbol of the derivative in these directions."""
    return sp.Mul(*(sp.I * WAVENUMBERS[i] for i in directions))


def written_out(operator: Operator, jet: Jet) -> sp.Expr:
    """Return the operator as an expression. A first derivative is carried out."""
    for i in range(jet.dimension):
        if operator.symbol == derivative_symbol((i,)):
            return total_derivative(operator.argument, jet, i)
    if mean_factor(operator.symbol) is not None:
        return multiplied(operator.symbol, poly(operator.argument)).expr()
    return Multiplier(operator.symbol, operator.argument)


@lru_cache(maxsize=32)
def explicit_system(structure: Structure) -> "ExplicitSystem":
    return ExplicitSystem(structure)


class ExplicitSystem:
    """dμ = Σ_parts rate d(part), for the components in `stepped`. Splitting and Lie brackets start from it.

    The rates hold μ, the unknowns of the reduction's blocks, and the `operators`, each of which counts as one
    more field of the jet. So no derivative is ever taken inside an operator's argument: on a grid the
    product rule fails, and the system would no longer be Hamiltonian.

    rates               a column for the drift, and one for each noise
    applied             the share of each column that no action gives
    antiderivatives     evolving components that are not stepped, since they follow from the others
    restrictions        the constraints on μ alone that remain
    """

    def __init__(self, structure: Structure) -> None:
        jet = structure.jet
        evolving = list(structure.evolving)
        self.structure = structure
        self._inverse_M = structure.M[evolving, evolving].inv()

        multipliers = nodes(sp.Tuple(*(part.terms for part in structure.parts), *structure.constraints))
        as_fields = {node: jet.symbol(jet.size + j) for j, node in enumerate(multipliers)}
        self.reduction = reduce_constraints(_with_fields(structure, as_fields), frozenset())
        self.operators = {
            jet.size + j: Operator(node.symbol, self.reduction.reduced(node.argument))
            for j, node in enumerate(multipliers)
        }

        self.stepped = evolving
        self.restrictions = list(self.reduction.restrictions)
        self.antiderivatives: list[Antiderivative] = []
        self.rates = [self._rates(part.xreplace(as_fields)) for part in structure.parts]
        self.applied = [self.solved(part.applied.xreplace(as_fields)) for part in structure.parts]
        if self.restrictions:
            for jump in potentials_of(structure).moving_jumps:
                self._eliminate_potential(jump)

    def solved(self, side: sp.Matrix) -> sp.Matrix:
        """Return M⁻¹ times a column of forces, for all the evolving components."""
        rows = sp.Matrix(side)[list(self.structure.evolving), :]
        return self._inverse_M * rows.applyfunc(self.reduction.reduced)

    def shown(self, expression: sp.Expr, within: tuple[int, ...] = ()) -> sp.Expr:
        """Return the expression with the operators written out, for a message."""
        jet = self.structure.jet
        written = {}
        for variable, (a, directions) in places(expression).items():
            if a in self.operators and a not in within:
                argument = self.shown(self.operators[a].argument, (*within, a))
                operator = replace(self.operators[a], argument=argument)
                written[variable] = total_derivative(written_out(operator, jet), jet, *directions)
        return expression.xreplace(written)

    def _rates(self, part: Part) -> sp.Matrix:
        """Return a part's share of dμ. The derivative of a flux that is not linear becomes an operator."""
        rates = self.solved(-space_terms(replace(part, fluxes=()), self.structure.jet))
        for J, column in part.fluxes:
            rates += sp.Matrix([self._derivative(flux, J, self.operators) for flux in self.solved(column)])
        return rates

    def _eliminate_potential(self, jump: MovingJump) -> None:
        """Step u itself where ∂ᵢφ = c u, as in an action of KdV.

        The rate of u and Dᵢ of the rate of φ must agree. Both hold the constraint's Lagrange multiplier w,
        and one weighted mean of them does not. Equations of any other form are left as they are.
        """
        jet = self.structure.jet
        i = jump.direction
        potentials = [a for a in jump.components if a in self.stepped]
        multipliers = [a for a in jump.components if a not in self.stepped]
        if len(potentials) != 1 or len(multipliers) != 1:
            return
        phi = potentials[0]
        w = multipliers[0]
        definition = self._definition(phi, i)
        if definition is None:
            return
        restriction, antiderivative = definition
        c = sp.nsimplify(antiderivative.factor)
        row_of_phi = self.stepped.index(phi)
        row_of_u = self.stepped.index(antiderivative.of)

        alpha = partial(self.rates[0][row_of_phi], jet.z[w])
        beta = c * partial(self.rates[0][row_of_u], jet.symbol(w, i))
        if fields_in(alpha, beta) or alpha == beta:
            return
        weight = sp.cancel(alpha / (alpha - beta))

        operators = dict(self.operators)
        columns = []
        for given in [*self.rates, *self.applied]:
            column = _with_slope_replaced(sp.Matrix(given), antiderivative, jet)
            from_phi = self._derivative(column[row_of_phi], (i,), operators)
            column[row_of_u] = sp.expand_mul(weight * column[row_of_u] + (1 - weight) / c * from_phi)
            column.row_del(row_of_phi)
            columns.append(column)
        arguments = [operator.argument for operator in operators.values()]
        if fields_in(*columns, *arguments) & {phi, w}:
            return

        parts = len(self.rates)
        self.rates = columns[:parts]
        self.applied = columns[parts:]
        self.operators = operators
        self.stepped = [a for a in self.stepped if a != phi]
        self.restrictions.remove(restriction)
        self.antiderivatives.append(antiderivative)

    def _definition(self, phi: int, i: int) -> tuple[sp.Expr, Antiderivative] | None:
        """Return the restriction that reads ∂ᵢφ = c u with a number c, and what it says."""
        jet = self.structure.jet
        for relation in slope_relations(jet, self.restrictions):
            if (relation.component, relation.direction) != (phi, i):
                continue
            for u in fields_in(relation.value):
                variable = jet.symbol(u)
                c = partial(relation.value, variable)
                if c.is_Number and sp.expand(relation.value - c * variable) == 0:
                    return relation.constraint, Antiderivative(phi, u, i, float(c))
        return None

    def _derivative(self, expression: sp.Expr, J: Directions, operators: dict[int, Operator]) -> sp.Expr:
        """Return D_J of the expression. On all but the linear terms it becomes one more of the operators."""
        jet = self.structure.jet
        linear = []
        others = []
        for term in sp.Add.make_args(sp.expand_mul(expression)):
            _, varying = term.as_independent(*places(term), *jet.x)
            if varying == 1 or varying in places(term):
                linear.append(term)
            else:
                others.append(term)
        result = total_derivative(sp.Add(*linear), jet, *J)
        if others:
            field = jet.size + len(operators)
            operators[field] = Operator(derivative_symbol(J), sp.Add(*others))
            result += jet.symbol(field)
        return result


def _with_slope_replaced(column: sp.Matrix, antiderivative: Antiderivative, jet: Jet) -> sp.Matrix:
    """Return the column with c u in place of ∂ᵢφ, and likewise for its further derivatives."""
    c = sp.nsimplify(antiderivative.factor)
    replacements = {}
    for variable, (a, directions) in places(column).items():
        if a == antiderivative.component and antiderivative.direction in directions:
            further = list(directions)
            further.remove(antiderivative.direction)
            replacements[variable] = c * jet.symbol(antiderivative.of, *further)
    return column.xreplace(replacements)


def _with_fields(structure: Structure, fields: dict[Multiplier, sp.Symbol]) -> Structure:
    """Return a system in which these multipliers are further known fields, for reducing the constraints."""
    if not fields:
        return structure
    count = len(fields)
    drift = structure.drift.xreplace(fields)
    K = tuple(sp.ImmutableMatrix(sp.diag(matrix, sp.zeros(count))) for matrix in drift.K)
    fluxes = tuple((J, column.col_join(sp.zeros(count, 1))) for J, column in drift.fluxes)
    return replace(
        structure,
        jet=Jet(structure.jet.size + count, structure.jet.dimension),
        M=sp.ImmutableMatrix(sp.diag(structure.M, sp.eye(count))),
        drift=replace(drift, K=K, force=drift.force.col_join(sp.zeros(count, 1)), fluxes=fluxes),
        noises=(),
        constraints=tuple(constraint.xreplace(fields) for constraint in structure.constraints),
    )
