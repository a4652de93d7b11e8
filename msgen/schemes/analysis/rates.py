"""The equations solved for dμ, with the auxiliary fields eliminated as far as the constraints give them."""

from dataclasses import dataclass, replace
from functools import lru_cache

import sympy as sp

from msgen.algebra.calculus import fields_in, places, total_derivative
from msgen.algebra.chain import partial
from msgen.algebra.jet import Jet
from msgen.algebra.operators import WAVENUMBERS, Multiplier, nodes
from msgen.schemes.analysis.constraints import reduce_constraints
from msgen.schemes.analysis.potentials import potentials
from msgen.symbolic.constraints import space_terms
from msgen.symbolic.structure import Directions, Part, Structure


@dataclass(frozen=True)
class Operator:
    """A Fourier multiplier on an argument."""

    symbol: sp.Expr
    argument: sp.Expr


@dataclass(frozen=True, order=True)
class Antiderivative:
    """A component φ that follows from another, as ∂ᵢφ = factor · u."""

    component: int
    of: int
    direction: int
    factor: float


def written_out(operator: Operator, jet: Jet) -> sp.Expr:
    for i in range(jet.dimension):
        if operator.symbol == sp.I * WAVENUMBERS[i]:
            return total_derivative(operator.argument, jet, i)
    return Multiplier(operator.symbol, operator.argument)


def _with_fields(structure: Structure, fields: dict[Multiplier, sp.Symbol]) -> Structure:
    """For the constraints' sake, a system in which these multipliers are further fields that are known."""
    if not fields:
        return structure
    count, drift = len(fields), structure.drift.xreplace(fields)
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


@lru_cache(maxsize=32)
def evolution(structure: Structure) -> "Evolution":
    return Evolution(structure)


class Evolution:
    """dμ = Σ_parts rate d(part), for the components in `stepped`.

    The rates hold μ, the unknowns of the reduction's blocks, and the `operators`, each of which counts as one
    more field of the jet. So no derivative is ever taken inside an operator's argument: on a grid the
    product rule fails, and the system would no longer be Hamiltonian.

    rates, applied      a column for the drift and for each noise; the share of it that no action gives
    antiderivatives     evolving components that are not stepped, since they follow from the others
    restrictions        the constraints on μ alone that remain
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, jet, evolving = structure, structure.jet, list(structure.evolving)
        found = nodes(sp.Tuple(*(part.terms for part in structure.parts), *structure.constraints))
        fields = {node: jet.symbol(jet.size + j) for j, node in enumerate(found)}
        self.reduction = reduce_constraints(_with_fields(structure, fields), frozenset())
        self.operators = {
            jet.size + j: Operator(node.symbol, self.reduction.reduced(node.argument))
            for j, node in enumerate(found)
        }
        self._inverse = structure.M[evolving, evolving].inv()
        self.stepped, self.restrictions = evolving, list(self.reduction.restrictions)
        self.antiderivatives: list[Antiderivative] = []
        columns = [self._rates(part.xreplace(fields)) for part in structure.parts]
        columns += [self.solved(part.applied.xreplace(fields)) for part in structure.parts]
        for potential in potentials(structure) if self.restrictions else ():
            columns = self._without_potential(potential.components, potential.direction, columns)
        self.rates, self.applied = columns[: len(structure.parts)], columns[len(structure.parts) :]

    def _rates(self, part: Part) -> sp.Matrix:
        """Return a part's share of dμ. The derivative of a flux that is not linear becomes an operator."""
        rates = self.solved(-space_terms(replace(part, fluxes=()), self.structure.jet))
        for J, column in part.fluxes:
            rates += sp.Matrix([self._derivative(flux, J, self.operators) for flux in self.solved(column)])
        return rates

    def solved(self, side: sp.Matrix) -> sp.Matrix:
        """M⁻¹ times a column of forces, for all the evolving components."""
        return self._inverse * sp.Matrix(side)[list(self.structure.evolving), :].applyfunc(
            self.reduction.reduced
        )

    def shown(self, expression: sp.Expr) -> sp.Expr:
        """With the operators written out, for a message."""
        jet, written = self.structure.jet, {}
        for variable, (a, directions) in places(expression).items():
            if a in self.operators:
                written[variable] = total_derivative(written_out(self.operators[a], jet), jet, *directions)
        return expression.xreplace(written)

    def _without_potential(
        self, components: tuple[int, ...], i: int, columns: list[sp.Matrix]
    ) -> list[sp.Matrix]:
        """Step u itself where φᵢ = u, as in KdV.

        The rate of u and Dᵢ of the rate of φ must agree. Both hold the constraint's multiplier w, and one
        weighted mean of them does not. If the equations are of any other form, they are left as they are.
        """
        jet, stepped = self.structure.jet, self.stepped
        own, multipliers = ([a for a in components if (a in stepped) == evolves] for evolves in (True, False))
        if len(own) != 1 or len(multipliers) != 1 or (found := self._definition(own[0], i)) is None:
            return columns
        restriction, definition = found
        phi, u, w = stepped.index(own[0]), stepped.index(definition.of), multipliers[0]
        factor = sp.nsimplify(definition.factor)
        alpha = partial(columns[0][phi], jet.z[w])
        beta = factor * partial(columns[0][u], jet.symbol(w, i))
        if fields_in(alpha, beta) or alpha == beta:
            return columns
        share, operators, changed = sp.cancel(alpha / (alpha - beta)), dict(self.operators), []
        for column in columns:
            slopes = {s: J for s, (a, J) in places(column).items() if a == own[0] and i in J}
            column = sp.Matrix(column).xreplace(
                {
                    s: factor * jet.symbol(stepped[u], *J[: J.index(i)], *J[J.index(i) + 1 :])
                    for s, J in slopes.items()
                }
            )
            column[u] = sp.expand_mul(
                share * column[u] + (1 - share) / factor * self._derivative(column[phi], (i,), operators)
            )
            changed.append(column[[row for row in range(len(stepped)) if row != phi], :])
        if fields_in(*changed, *(operator.argument for operator in operators.values())) & set(components):
            return columns
        self.operators, self.stepped = operators, [a for a in stepped if a != own[0]]
        self.restrictions.remove(restriction)
        self.antiderivatives.append(definition)
        return changed

    def _definition(self, phi: int, i: int) -> tuple[sp.Expr, Antiderivative] | None:
        jet = self.structure.jet
        for restriction in self.restrictions:
            for u in fields_in(restriction) - {phi}:
                top, bottom = (partial(restriction, s) for s in (jet.z[u], jet.symbol(phi, i)))
                rest = sp.expand(restriction - top * jet.z[u] - bottom * jet.symbol(phi, i))
                if rest == 0 and top != 0 and bottom != 0 and (top / bottom).is_Number:
                    return restriction, Antiderivative(phi, u, i, float(-top / bottom))
        return None

    def _derivative(self, expression: sp.Expr, J: Directions, operators: dict[int, Operator]) -> sp.Expr:
        """Return D_J of the expression. On all but the linear terms it becomes one more of the operators."""
        jet, terms = self.structure.jet, sp.Add.make_args(sp.expand_mul(expression))
        linear = [
            term for term in terms if term.as_independent(*places(term), *jet.x)[1] in (1, *places(term))
        ]
        result = total_derivative(sp.Add(*linear), jet, *J)
        if rest := [term for term in terms if term not in linear]:
            field = jet.size + len(operators)
            operators[field] = Operator(sp.Mul(*(sp.I * WAVENUMBERS[i] for i in J)), sp.Add(*rest))
            result += jet.symbol(field)
        return result
