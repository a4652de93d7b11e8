"""The integral of a density as a function of the unknowns, with its exact gradient on the grid."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in, places
from msgen.algebra.chain import partial
from msgen.algebra.evaluate import Values
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.operators import Multiplier, nodes
from msgen.runtime.ground.fourier import FourierSpace
from msgen.runtime.ground.space import Space, Stiffness
from msgen.symbolic.structure import Directions

# Gives, for some unknowns, the values of the symbols of the components that constraints determine.
Solved = Callable[[NDArray], Callable[[sp.Symbol], NDArray]]


class State(Values):
    """The values of expressions at one set of unknowns. Every subexpression is computed once."""

    def __init__(self, space: Space, unknowns: NDArray, solved: Solved | None = None) -> None:
        super().__init__(space.known)
        self.unknowns = unknowns
        self._space: Any = space
        self._auxiliary: Any = solved and solved(unknowns)

    def __call__(self, expression: sp.Basic) -> Any:
        if expression not in self:
            self[expression] = super().__call__(expression)
        return self[expression]

    def __missing__(self, expression: Any) -> Any:
        space = self._space
        if isinstance(expression, Multiplier):
            argument = expression.argument
            return space.multiplied(space.symbol_of(expression), self(argument), space.parity(argument))
        if not expression.is_Symbol:
            return super().__missing__(expression)
        a, directions = place_of(expression)
        if a in space.components:
            return space.sample(self.unknowns, a, directions)
        return self._auxiliary(expression)


class Integral(NamedTuple):
    """The value of a functional at a state."""

    value: float
    size: float  # the integral of the density's modulus, to which its round-off is in proportion
    gradient: NDArray


class Functional:
    """∫ density, on a space. Its coefficients are sampled once, and join what the space knows."""

    def __init__(self, density: sp.Expr, space: Space) -> None:
        self._space: Any = space
        constants = State(space, np.empty(0))
        coefficients: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for coefficient, fields in _terms(density):
            coefficients[fields] += coefficient

        self._squares: dict[sp.Symbol, float] = {}  # the constants c of the terms c (D_J z)²
        by_coefficient: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for fields, coefficient in coefficients.items():
            value = constants(coefficient)
            if not np.any(value):
                continue
            if np.ndim(value) == 0 and self._goes_by_its_symbol(fields):
                self._squares[fields.base] = float(value)
            else:
                by_coefficient[coefficient] += fields

        self._density = sp.S.Zero
        for coefficient, fields in by_coefficient.items():
            sampled = sp.Symbol(f"_c{len(space.known)}", real=True)
            space.known[sampled] = constants(coefficient)
            self._density += sampled * fields

        self._symbols: dict[int, Any] = defaultdict(float)  # of the gradient of the squares, by component
        for variable, constant in self._squares.items():
            assert isinstance(space, FourierSpace)
            a, directions = place_of(variable)
            self._symbols[a] = self._symbols[a] + 2 * constant * space.squared_symbol(directions)

    def _goes_by_its_symbol(self, fields: sp.Expr) -> bool:
        """Tell whether a term is the square of a derivative of a varied component, on a Fourier grid."""
        is_square = fields.is_Pow and fields.exp == 2 and fields.base.is_Symbol
        if not is_square or not isinstance(self._space, FourierSpace):
            return False
        a, directions = place_of(fields.base)
        return bool(directions) and a in self._space.components

    def blind_to_the_highest_mode(self) -> list[int]:
        """Return the components that are differentiated in a way that the squares do not account for."""
        charged = {(a, i) for a, directions in map(place_of, self._squares) for i in directions}
        needed = {(a, i) for a, directions in places(self._density).values() for i in directions}
        blind = {a for a, _ in needed - charged}
        for variable, (a, directions) in places(self._density).items():
            if directions and any(J for _, J in places(partial(self._density, variable)).values()):
                blind.add(a)
        return sorted(blind.intersection(self._space.components))

    def __call__(self, state: State) -> Integral:
        space = self._space
        density = state(self._density) * space.grid.weights
        value = float(density.sum())
        size = float(np.abs(density).sum())
        slopes: dict[tuple[int, Directions], Any] = {}
        self._pull_back(self._density, None, state, slopes)
        for a, factor in self._symbols.items():
            values = state(symbol(a))
            force = space.multiplied(factor, values, space.parity(symbol(a)))
            slopes[a, ()] = slopes[a, ()] + force if (a, ()) in slopes else force
            energy = space.dot(values.ravel(), force.ravel()) / 2
            value += energy
            size += abs(energy)
        return Integral(value, size, space.gradient(slopes))

    def _pull_back(self, expression: sp.Expr, factor: Any, state: State, slopes: dict[Any, Any]) -> None:
        """Add the derivatives of ∫ factor · expression to the slopes. A multiplier acts by its adjoint."""
        space = self._space
        varied = [variable for variable, (a, _) in places(expression).items() if a in space.components]
        for variable in [*varied, *nodes(expression)]:
            derivative = partial(expression, variable)
            if derivative == 0:
                continue
            slope = state(derivative) if factor is None else factor * state(derivative)
            if isinstance(variable, Multiplier):
                adjoint = np.conj(space.symbol_of(variable))
                inner = space.multiplied(adjoint, slope, space.parity(variable))
                self._pull_back(variable.argument, inner, state, slopes)
            else:
                place = place_of(variable)
                slopes[place] = slopes[place] + slope if place in slopes else slope

    def pointwise(self, state: State, a: int, b: int) -> Any:
        """Return the second derivative of the density by two components.

        A multiplier N(g) of a nonlinear g, as in a dipolar energy, counts as the number ⟨g, Ng⟩/⟨g, g⟩.
        """
        first = symbol(min(a, b))
        second = symbol(max(a, b))
        total = state(partial(partial(self._density, first), second))
        for node in nodes(self._density):
            inner = node.argument
            if inner.is_Symbol:
                continue
            outer = partial(self._density, node)
            adjoint = np.conj(self._space.symbol_of(node))
            pulled_back = self._space.multiplied(adjoint, state(outer), self._space.parity(node))
            total = total + pulled_back * state(partial(partial(inner, first), second))
            factor = np.sum(state(inner) * state(node)) / (np.sum(state(inner) ** 2) or 1)
            crossed = partial(outer, first) * partial(inner, second)
            crossed += partial(outer, second) * partial(inner, first)
            total = total + factor * state(crossed)
        return _finite(total)

    def stiffness(self, state: State, a: int) -> Stiffness:
        """Return the second derivatives of the density by the derivatives and multipliers of a component."""
        linear = [node for node in nodes(self._density) if node.argument.is_Symbol]
        variables = [v for v in [*places(self._density), *linear] if fields_in(v) == {a}]
        found = [(v, v, 2 * constant) for v, constant in self._squares.items() if place_of(v)[0] == a]
        for first in variables:
            for second in variables:
                derivative = partial(partial(self._density, first), second)
                if derivative != 0 and not first == second == symbol(a):
                    found.append((first, second, _finite(state(derivative))))
        return found


def _finite(values: Any) -> Any:
    """Return 0 where a second derivative has no value, as that of |ψ|³ where ψ = 0."""
    return np.where(np.isfinite(values), values, 0.0)


def _is_quadratic_in_slopes(fields: sp.Expr) -> bool:
    """Tell whether a product such as (uₓ − y v)² is worth writing out, to find the squares in it."""
    variables = places(fields)
    has_slopes = any(directions for _, directions in variables.values())
    if not has_slopes or fields.has(Multiplier) or not fields.is_polynomial(*variables):
        return False
    return sp.total_degree(fields, *variables) == 2


def _terms(expression: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Yield the terms of a sum, each as a coefficient and a factor that holds the fields."""
    for term in sp.Add.make_args(expression):
        coefficient, fields = term.as_independent(*places(term), as_Add=False)
        if _is_quadratic_in_slopes(fields):
            fields = sp.expand(fields, deep=False)
        if fields.is_Add:
            yield from ((coefficient * inner, rest) for inner, rest in _terms(fields))
        else:
            yield coefficient, fields
