"""The spelling of the nonlinear terms that takes the fewest transforms.

Each stage transforms the *inputs* to the points, evaluates the *outputs* there, and transforms those back.
How many there are depends on how the terms are written. Cahn and Hilliard's 3u² uₓₓ + 6u uₓ² has three inputs
and an output, and the same term as D²(u³) has one of each. So a few spellings are tried: the given one, the
one with its outer derivatives carried out, and some that are integrated by parts. On a grid they differ by
aliasing, so the given one stays unless another is cheaper or keeps more means.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from msgen.algebra.calculus import field_part, fields_in, lowered, places, substitute, total_derivative
from msgen.algebra.jet import Place, symbol
from msgen.algebra.operators import WAVENUMBERS
from msgen.algebra.polynomial import Monomial, Poly, exact, poly, sort_key, term
from msgen.schemes.analysis.linear import multiplied_out
from msgen.schemes.exponential.terms import DERIVATIVES, Slot, Spelling, Terms, with_term
from msgen.schemes.symbols import entry
from msgen.symbolic.structure import Directions

Vector = Mapping[Hashable, sp.Rational]
Flux = tuple[Directions, Monomial]  # the term D_J(monomial)
_DEPTHS = (1, 2, 6)  # the most derivatives that a spelling takes outside its terms
_MOST_FLUXES = 400  # that are tried for one equation
_SMOOTH = (sp.sin, sp.cos, sp.exp, sp.log)


@dataclass(frozen=True)
class Outputs:
    """Expressions at the points, of which each slot of a spelling is a sum with constant weights."""

    expressions: list[sp.Expr]
    slots: list[Slot]  # the first in which each stands, which gives it its parity about walls
    weights: dict[tuple[Slot, int], sp.Expr]  # by slot and expression

    @classmethod
    def of(cls, terms: Terms, spelling: Spelling, family: Callable[[int], int] = int) -> "Outputs":
        """Return as few as possible. The constraints come first, since other terms may depend on theirs.

        Between walls a function of x takes the parity of the slot that it stands in. So slots share it only
        if their equations are of one `family`, within which all have the same parity.
        """
        slots = sorted(spelling, key=lambda slot: (slot[0] in terms.structure.evolving, slot))
        constants = []
        cores = []
        vectors = []
        for row, directions in slots:
            constant, core = _with_constant_outside(spelling[row, directions], terms.parameters)
            parity = (family(row), frozenset(i for i in directions if directions.count(i) % 2))
            vector: dict[Hashable, sp.Rational] = defaultdict(lambda: sp.S.Zero)
            for number, factors in map(_number_and_factors, multiplied_out(core)):
                is_definite = places(factors) and not _holds_coefficient(terms, factors)
                vector[factors, None if is_definite else parity] += number
            constants.append(constant)
            cores.append(core)
            vectors.append(vector)

        basis, coordinates = _basis(vectors)
        weights = {}
        for (n, j), weight in coordinates.items():
            weights[slots[j], n] = constants[j] * weight
        return cls([cores[j] for j in basis], [slots[j] for j in basis], weights)


@dataclass(frozen=True)
class Transforms:
    """What a stage transforms. The outputs are written in at.input[n], which stands for inputs[n]."""

    spelling: Spelling
    inputs: list[dict[Place, sp.Rational]]  # each a sum of derivatives of the components
    outputs: Outputs

    @classmethod
    def of(cls, terms: Terms, spelling: Spelling) -> "Transforms":
        """Variables that stand only in one combination, as vₓ and u_y in a vorticity, make one input.

        They are found as the constant directions along which no output changes.
        """
        outputs = Outputs.of(terms, spelling)
        variables = places(sp.Tuple(*outputs.expressions))
        basis, coordinates = _basis([_gradient(outputs.expressions, variable) for variable in variables])
        symbols = list(variables)
        inputs: list[dict[Place, sp.Rational]] = [{} for _ in basis]
        for (n, j), weight in coordinates.items():
            inputs[n][variables[symbols[j]]] = weight
        renamed = dict.fromkeys(symbols, sp.S.Zero)
        renamed |= {symbols[j]: entry("at.input", n) for n, j in enumerate(basis)}
        expressions = [expression.xreplace(renamed) for expression in outputs.expressions]
        return cls(spelling, inputs, Outputs(expressions, outputs.slots, outputs.weights))

    @property
    def cost(self) -> tuple[int, int]:
        """The number of transforms, and then the number of equations whose terms are no divergence."""
        sources = sum(not directions for _, directions in self.spelling)
        return len(self.inputs) + len(self.outputs.expressions), sources


def cheapest_spelling(terms: Terms) -> Spelling:
    """Return the nonlinear terms in the spelling that takes the fewest transforms."""
    if not terms.nonlinear:
        return {}
    constraints = _LinearConstraints(terms)
    given = constraints.written_out(terms.nonlinear, constraints.aliases)
    bases = [given]
    in_fewest_fields = constraints.written_out(given, constraints.definitions_for(given))
    if in_fewest_fields != given:
        bases.append(in_fewest_fields)

    spellings = list(bases)
    for base in bases:
        spellings.append(_carried_out(terms, base))
        spellings += [_integrated(terms, base, constraints.identities, depth) for depth in _DEPTHS]
    return min(spellings, key=lambda spelling: Transforms.of(terms, spelling).cost)


class _LinearConstraints:
    """What the constraints that are linear and homogeneous allow to be rewritten.

    aliases         the auxiliary components that merely name a derivative of another, as w = uₓ does
    definitions     the further components that are a linear operator on others, as ω = Δψ is
    identities      the constraints that are left and hold only derivatives, such as uₓ + v_y = 0
    """

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._jet = terms.structure.jet
        matrix = terms.linear[sp.S.One]
        homogeneous = sorted(set(terms.structure.auxiliary) - terms.rows_with_pointwise_terms())
        local = [row for row in homogeneous if not matrix[row, :].free_symbols & set(terms.multipliers)]
        self._equations = [self._in_jet(matrix[row, :]) for row in local]
        self.aliases = self._take_definitions(only_aliases=True)
        self.definitions = self._take_definitions(only_aliases=False)
        self.identities = []
        for equation in self._equations:
            holds_only_derivatives = all(directions for _, directions in places(equation).values())
            if holds_only_derivatives and not equation.free_symbols & terms.parameters:
                self.identities.append(poly(equation))

    def definitions_for(self, spelling: Spelling) -> dict[int, sp.Expr]:
        """Return the definitions that hold wherever these terms look.

        ω = Δψ does not hold for the mean of ω. So it is used only if the terms see ω through derivatives.
        """
        seen = sp.Tuple(*(_whole(self._terms, spelling, row) for row in {row for row, _ in spelling}))
        valid = {}
        for a, value in self.definitions.items():
            is_auxiliary = a in self._terms.structure.auxiliary
            misses_the_mean = all(directions for _, directions in places(value).values())
            mean_is_seen = seen.has(self._jet.z[a])
            if is_auxiliary or (self._is_elliptic(value) and not (misses_the_mean and mean_is_seen)):
                valid[a] = value
        return valid

    def written_out(self, spelling: Spelling, definitions: dict[int, sp.Expr]) -> Spelling:
        """Return the spelling with these components replaced by their values."""
        result: Spelling = {}
        for slot, expression in spelling.items():
            written = substitute(expression, self._jet, definitions)
            result = with_term(result, slot, sp.Add(*multiplied_out(written)))
        return result

    def _in_jet(self, row: sp.Matrix) -> sp.Expr:
        """Return a row of a linear matrix as an expression in the derivatives of the components."""
        summands = []
        for component, operator in enumerate(row):
            for powers, coefficient in sp.Poly(operator, *DERIVATIVES).terms():
                directions = [i for i, power in enumerate(powers) for _ in range(power)]
                summands.append(coefficient * symbol(component, *directions))
        return sp.Add(*summands)

    def _take_definitions(self, only_aliases: bool) -> dict[int, sp.Expr]:
        """Solve equations for components, for as long as one can be, and use those equations up."""
        definitions: dict[int, sp.Expr] = {}
        while True:
            definition = next(self._possible_definitions(only_aliases), None)
            if definition is None:
                return definitions
            definitions = {a: substitute(value, self._jet, definition) for a, value in definitions.items()}
            definitions |= definition
            reduced = [sp.expand(substitute(e, self._jet, definition)) for e in self._equations]
            self._equations = [equation for equation in reduced if equation != 0]

    def _possible_definitions(self, only_aliases: bool) -> Iterator[dict[int, sp.Expr]]:
        """Yield each component that an equation gives without dividing by a parameter, with its value."""
        structure = self._terms.structure
        components = structure.auxiliary if only_aliases else structure.auxiliary + structure.evolving
        for a, equation in product(components, self._equations):
            z = self._jet.z[a]
            if not equation.has(z) or (only_aliases and len(places(equation)) != 2):
                continue
            value = sp.cancel(z - equation / equation.coeff(z))
            if a not in fields_in(value) and sp.denom(value).is_Number:
                yield {a: sp.expand(value)}

    def _is_elliptic(self, value: sp.Expr) -> bool:
        """Tell whether an operator on one field vanishes in no mode but the mean, as Δ and 1 − α²Δ do."""
        if len(fields_in(value)) != 1:
            return False
        waves = {}
        for variable, (_, directions) in places(value).items():
            waves[variable] = sp.Mul(*(sp.I * WAVENUMBERS[i] for i in directions))
        positive = {p: sp.Dummy(positive=True) for p in self._terms.parameters}
        for i in range(self._jet.dimension):
            along = positive | {WAVENUMBERS[i]: sp.Dummy(real=True, nonzero=True)}
            operator = value.xreplace(waves).xreplace(along)
            if not (operator.is_positive or operator.is_negative):
                return False
        return True


def _can_differentiate(terms: Terms, summand: sp.Expr) -> bool:
    """Tell whether a term's derivative is known and smooth. A table's or a noise's is not."""
    if any(map(terms.varies_in_space, terms.noises_in(summand))):
        return False
    for function in summand.atoms(sp.Function):
        if terms.varies_in_space(function) and not isinstance(function, _SMOOTH):
            return False
    if any(terms.varies_in_space(power) and not power.exp.is_Integer for power in summand.atoms(sp.Pow)):
        return False
    # A coordinate itself jumps at the edge of a periodic box.
    without_waves = summand.xreplace({wave: sp.Dummy() for wave in summand.atoms(sp.sin, sp.cos)})
    return not without_waves.has(*terms.structure.jet.x)


def _whole(terms: Terms, spelling: Spelling, row: int) -> sp.Expr:
    """Return one equation's terms with their outer derivatives carried out, for a look at what they hold."""
    own = [(directions, value) for (other, directions), value in spelling.items() if other == row]
    carried = (total_derivative(value, terms.structure.jet, *directions) for directions, value in own)
    return sp.Add(*multiplied_out(sp.Add(*carried)))


def _carried_out(terms: Terms, spelling: Spelling) -> Spelling:
    """Return the spelling with the outer derivatives carried out, except where all terms are a divergence."""
    result: Spelling = {}
    for (row, directions), expression in spelling.items():
        for summand in multiplied_out(expression):
            if (row, ()) in spelling and _can_differentiate(terms, summand):
                carried = total_derivative(summand, terms.structure.jet, *directions)
                result = with_term(result, (row, ()), sp.Add(*multiplied_out(carried)))
            else:
                result = with_term(result, (row, directions), summand)
    return result


def _integrated(terms: Terms, spelling: Spelling, identities: list[Poly], depth: int) -> Spelling:
    """Return the spelling with up to `depth` derivatives outside each term with constant coefficients."""
    result: Spelling = {}
    movable: Spelling = {}
    for slot, expression in spelling.items():
        for summand in multiplied_out(expression):
            if _can_differentiate(terms, summand) and not _holds_coefficient(terms, summand):
                movable = with_term(movable, slot, summand)
            else:
                result = with_term(result, slot, summand)
    for row in sorted({row for row, _ in movable}):
        by_coefficient = poly(_whole(terms, movable, row)).collected(lambda m: m - field_part(m))
        for coefficient in sorted(by_coefficient, key=sort_key):
            fluxes = _as_divergence(terms, by_coefficient[coefficient], identities, depth)
            for (directions, monomial), weight in fluxes.items():
                summand = weight * term(coefficient | monomial).expr()
                result = with_term(result, (row, directions), summand)
    return result


def _as_divergence(terms: Terms, p: Poly, identities: list[Poly], depth: int) -> dict[Flux, sp.Rational]:
    """Write p as Σ weight D_J(monomial), with monomials of low order, up to multiples of the identities.

    That is a linear system for the weights. Its solution uses the earliest columns that it can, so the
    preferred fluxes stand first, and the monomials of p itself last.
    """
    jet = terms.structure.jet
    own: list[Flux] = [((), monomial) for monomial, _ in p.ordered()]
    fluxes = _lowered_fluxes(p, jet.dimension, depth)
    fluxes = [*fluxes, *own] if len(fluxes) <= _MOST_FLUXES else own
    columns = [total_derivative(term(monomial), jet, *directions) for directions, monomial in fluxes]

    multiples = []
    for identity in identities:
        monomials = {monomial for column in columns for monomial, _ in column}
        for monomial, variable in product(sorted(monomials, key=sort_key), places(identity)):
            if (variable, 1) in monomial:
                multiples.append(term(monomial - {(variable, 1)}) * identity)

    vectors = [{monomial: sp.Rational(c) for monomial, c in column} for column in (*multiples, *columns, p)]
    basis, coordinates = _basis(vectors)
    weights = {}
    for (n, j), weight in coordinates.items():
        if j == len(vectors) - 1 and basis[n] >= len(multiples):
            weights[fluxes[basis[n] - len(multiples)]] = weight
    return weights


def _lowered_fluxes(p: Poly, dimension: int, depth: int) -> list[Flux]:
    """Return the monomials of p with up to `depth` derivatives moved outside, the lowest orders first.

    A field that p holds only through its derivatives stays so, since it may jump across the box.
    """
    bare = {variable for variable, (_, directions) in places(p).items() if not directions}
    fluxes: set[Flux] = set()
    newest: set[Flux] = {((), monomial) for monomial, _ in p}
    for _ in range(depth):
        deeper = set()
        for (directions, monomial), i in product(newest, range(dimension)):
            for below in lowered(monomial, i):
                variables = places(term(below))
                if variables and all(J or variable in bare for variable, (_, J) in variables.items()):
                    deeper.add((tuple(sorted((*directions, i))), below))
        fluxes |= deeper
        newest = deeper

    def preference(flux: Flux) -> tuple:
        directions, monomial = flux
        order = max(len(J) for _, J in places(term(monomial)).values())
        return order, -len(directions), directions, sort_key(monomial)

    return sorted(fluxes, key=preference)


def _holds_coefficient(terms: Terms, expression: sp.Expr) -> bool:
    """Tell whether an expression varies in space other than through the fields."""
    return any(terms.varies_in_space(s) for s in expression.free_symbols - set(places(expression)))


def _with_constant_outside(expression: sp.Expr, parameters: set[sp.Symbol]) -> tuple[sp.Expr, sp.Expr]:
    """Return the function of the parameters that all terms of a sum share, and what it multiplies."""
    summands = multiplied_out(expression)
    constants = set()
    for summand in summands:
        constant, _ = summand.as_independent(*(summand.free_symbols - parameters), as_Add=False)
        constants.add(constant.as_coeff_Mul()[1])
    shared = constants.pop() if len(constants) == 1 else sp.S.One
    return shared, sp.Add(*(summand / shared for summand in summands))


def _number_and_factors(summand: sp.Expr) -> tuple[sp.Rational, sp.Expr]:
    number, factors = summand.as_coeff_Mul()
    return exact(number) if number.is_Float else number, factors


def _gradient(expressions: Sequence[sp.Expr], variable: sp.Symbol) -> Vector:
    """Return the derivatives by one variable, by expression and monomial.

    A variable that stands inside a function gets a coordinate of its own, which keeps it apart from the rest.
    """
    gradient: dict[Hashable, sp.Rational] = defaultdict(lambda: sp.S.Zero)
    for n, expression in enumerate(expressions):
        for number, factors in map(_number_and_factors, multiplied_out(expression)):
            others, power = factors.as_independent(variable, as_Add=False)
            base, exponent = power.as_base_exp()
            if base == variable and exponent.is_Integer and exponent > 0:
                gradient[n, others * variable ** (exponent - 1)] += number * exponent
            elif power != 1:
                gradient[variable] = sp.S.One
    return gradient


def _basis(vectors: Sequence[Vector]) -> tuple[list[int], dict[tuple[int, int], sp.Rational]]:
    """Return the places of the first independent vectors, and the weight of the n-th of those in vector j."""
    rows: dict[Hashable, dict[int, sp.Rational]] = defaultdict(dict)
    for j, vector in enumerate(vectors):
        for key, value in vector.items():
            if value != 0:
                rows[key][j] = sp.QQ.from_sympy(value)
    if not rows:
        return [], {}
    reduced, pivots = DomainMatrix(dict(enumerate(rows.values())), (len(rows), len(vectors)), sp.QQ).rref()
    return list(pivots), {place: sp.QQ.to_sympy(value) for place, value in sorted(reduced.to_dok().items())}
