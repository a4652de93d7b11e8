"""Walls on a Fourier grid: whether each component is even or odd about them.

A solution between walls, reflected about them, must solve the same equations in the doubled box. So what
vanishes there is odd, a derivative across the wall flips parity, and all the terms of an equation have one
parity. These are linear equations for one bit of each component and of each equation.

A coefficient that varies in space is reflected too. That makes it even, or whichever is needed if it vanishes
on the walls. One with a simple pole on a wall, which is then an axis, may be odd too.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import xor
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import places
from msgen.algebra.evaluate import Values
from msgen.algebra.means import has_mean, is_mean
from msgen.algebra.modes import data_of
from msgen.algebra.operators import WAVENUMBERS, Multiplier, generic, nodes
from msgen.algebra.tables import tables_in
from msgen.algebra.zero import is_zero
from msgen.errors import GridWarning, InputError, Notice
from msgen.schemes.analysis.equations import carried, forces
from msgen.schemes.cells.nodal import obstacle
from msgen.schemes.symbols import rates
from msgen.symbolic.structure import Directions, Field, Structure
from msgen.symbolic.translate import to_user

Signs = tuple[int, ...]  # one for each direction
Bits = int  # a sum modulo 2: bit 0 is the constant, then come the components, and then their equations
_EVEN = 0
_ODD = 1
_SPLINE_SLOPE = 1e-3  # the relative size up to which a table's slope at its end counts as zero
_SAMPLES = np.arange(1, 14) * (5**0.5 - 1) / 2 % 1  # fractions of a side that no simple function singles out


@dataclass(frozen=True)
class _Term:
    """coefficient × fields in one equation, under a derivative in the directions `flux`."""

    row: int
    flux: Directions
    noise: int | None
    coefficient: sp.Expr
    fields: sp.Expr


@dataclass(frozen=True)
class Box:
    """Where coefficients are examined. `values` are the parameters': numbers, or arrays by member."""

    domain: Sequence[tuple[float, float]]
    times: tuple[float, float]
    values: Mapping[Any, Any]


@dataclass(frozen=True)
class Walls:
    """The parities about the walls of a Fourier grid: +1 if even, −1 if odd, and 0 in a periodic direction.

    Both tables have a row for each component, and a column for each direction.
    """

    components: tuple[Signs, ...]
    equations: tuple[Signs, ...]  # of each component's row in `forces`

    @classmethod
    def from_array(cls, array: NDArray) -> "Walls":
        """Return the walls that `as_array` would give as this array."""
        components, equations = array.transpose(0, 2, 1).tolist()
        return cls(tuple(map(tuple, components)), tuple(map(tuple, equations)))

    def as_array(self) -> NDArray:
        """Return both tables as a written solver takes them: (2, directions, components)."""
        return np.array([self.components, self.equations]).transpose(0, 2, 1)

    @property
    def walled(self) -> tuple[bool, ...]:
        """For each direction, whether it has walls."""
        return tuple(sign != 0 for sign in self.components[0])

    @property
    def directions(self) -> list[int]:
        """The directions that have walls."""
        return [i for i, walled in enumerate(self.walled) if walled]

    def flipped(self, signs: Sequence[int]) -> "Walls":
        """Return the walls with the opposite parities in each direction whose sign is −1."""
        return Walls.from_array(self.as_array() * np.array(signs)[:, None])

    def parity(self, expression: sp.Expr) -> Signs:
        """Return the parity of a multiplier's argument. Functions of the coordinates count as even."""
        return _parity_of_expression(self, expression)


@lru_cache(maxsize=256)
def _parity_of_expression(walls: Walls, expression: sp.Expr) -> Signs:
    parity = [0] * len(walls.walled)
    for i in walls.directions:
        signs: dict[sp.Expr, int] = {}
        for variable, (a, directions) in places(expression).items():
            signs[variable] = walls.components[a][i] * (-1) ** directions.count(i)
        for node in nodes(expression):
            if not is_mean(node):
                signs[node] = walls.parity(node.argument)[i] * symbol_parity(node.symbol)[i]
            else:
                signs[node] = 1
        mirrored = expression.xreplace({part: sign * part for part, sign in signs.items()})
        parity[i] = _sign_between(expression, mirrored)
        if parity[i] == 0:
            raise InputError(
                "Between walls, a multiplier acts on a series of sines or of cosines, but here its argument "
                "is neither even nor odd about them. Apply it to the even and the odd terms separately."
            )
    return tuple(parity)


def symmetry(expression: sp.Expr, variable: sp.Symbol) -> int:
    """Return +1 if the expression is even in the variable, −1 if it is odd, and 0 if it is neither."""
    return _sign_between(expression, expression.xreplace({variable: -variable}))


def _sign_between(expression: sp.Expr, mirrored: sp.Expr) -> int:
    """Return the s with mirrored = s · expression, or 0 if neither sign is shown to fit."""
    for sign in (1, -1):
        if sp.expand(sp.piecewise_fold(mirrored - sign * expression)) == 0:
            return sign
    for sign in (1, -1):  # the zero test sees more, at a higher cost
        if is_zero(mirrored - sign * expression):
            return sign
    return 0


@lru_cache(maxsize=256)
def symbol_parity(symbol: sp.Expr) -> Signs:
    """Return, by direction, −1 if the multiplier with this symbol turns even functions odd, and else +1."""
    plain = generic(symbol)
    return tuple(symmetry(plain, k) or 1 for k in WAVENUMBERS[:3])


def find_walls(structure: Structure, conditions: Sequence[tuple[int, sp.Expr]], box: Box) -> Walls:
    """Return the parities that the equations and the conditions imply.

    Each condition is a direction, and an expression that vanishes on its two walls.
    """
    signs = np.zeros((2, structure.jet.dimension, structure.jet.size), np.int64)
    for i in sorted({direction for direction, _ in conditions}):
        vanishing = [expression for direction, expression in conditions if direction == i]
        signs[:, i] = _Reflection(structure, i, box).solve(vanishing)
    return Walls.from_array(signs)


def wall_doubts(structure: Structure, walls: Walls, box: Box) -> Iterator[Notice]:
    """Warn of each source in an odd equation that is not 0 on the walls, since its reflection jumps there."""
    for i in walls.directions:
        reflection = _Reflection(structure, i, box)
        for term in _terms(structure):
            noise = None if term.noise is None else structure.noises[term.noise]
            is_expanded = noise is not None and (noise.white or noise.filter is not None)
            is_odd = walls.equations[term.row][i] * (-1) ** term.flux.count(i) < 0
            if term.fields == 1 and is_odd and not is_expanded and not reflection.vanishes(term):
                yield Notice(
                    GridWarning,
                    f"{reflection.named(term)} does not vanish on the walls in {structure.coords[i]}, "
                    "although the rest of that equation does. The sine series then converges slowly. "
                    "Check the result with more cells, or give the term a profile that vanishes there.",
                )


def parities_of_filter(structure: Structure, walls: Walls, view: int) -> tuple[Signs, Signs]:
    """Return the parity in which a filtered noise is expanded, and that which the filter leaves it with.

    An additive noise ends with the parity of its equation. One that multiplies a field ends even.
    """
    noise = structure.noises[view]
    symbol = generic(noise.filter)
    before = [0] * len(walls.walled)
    after = [0] * len(walls.walled)
    for i in walls.directions:
        signs = {
            walls.equations[term.row][i] * (-1) ** term.flux.count(i) if term.fields == 1 else 1
            for term in _terms(structure)
            if term.noise == view
        }
        flip = symmetry(symbol, WAVENUMBERS[i])
        if len(signs) > 1 or flip == 0:
            raise InputError(
                f"Between the walls in {structure.coords[i]}, {noise.differential} is neither a series of "
                "sines nor one of cosines. Give the multiplier a symbol that is even across the walls, and "
                "equations of different parity a noise each."
            )
        after[i] = min(signs, default=1)
        before[i] = after[i] * flip
    return tuple(before), tuple(after)


@lru_cache(maxsize=32)
def _terms(structure: Structure) -> list[_Term]:
    """Return the terms of the equations, the surest first, so that a contradiction falls on the doubtful."""
    noises = rates(structure)
    coefficients: dict[Any, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for force in forces(structure):
        for flux, expression in force.terms:
            expanded = sp.expand(expression, power_base=False, power_exp=False, log=False)
            for term in sp.Add.make_args(expanded):
                noise = next((k for k, rate in enumerate(noises) if term.has(rate)), None)
                term = term.xreplace(dict.fromkeys(noises, sp.S.One))
                coefficient, fields = term.as_independent(*places(term), as_Add=False)
                coefficients[force.row, flux, noise, fields] += coefficient

    def doubtfulness(term: _Term) -> tuple[bool, ...]:
        is_nonlinear = not term.fields.is_Symbol
        varies = term.coefficient.has(*structure.jet.x)
        evolves = term.row in structure.evolving
        has_derivative = bool(term.flux) or any(directions for _, directions in places(term.fields).values())
        return is_nonlinear, term.noise is not None, varies, evolves, has_derivative

    terms = [
        _Term(row, flux, noise, coefficient, fields)
        for (row, flux, noise, fields), coefficient in coefficients.items()
        if coefficient != 0
    ]
    return sorted(terms, key=doubtfulness)


class _Reflection:
    """The linear equations modulo 2 for the parities about the walls of one direction."""

    def __init__(self, structure: Structure, direction: int, box: Box) -> None:
        self.structure = structure
        self.jet = structure.jet
        self.i = direction
        self.x = structure.coords[direction]
        self.box = box
        self.known: dict[int, Bits] = {}  # sums that are zero, each by its highest bit

    def solve(self, conditions: Sequence[sp.Expr]) -> NDArray:
        """Return the signs of the components and of their equations, if these expressions vanish."""
        structure = self.structure
        for a, row in zip(structure.evolving, carried(structure).tolist(), strict=True):
            in_mu = [b for b, entry in enumerate(row) if entry != 0]
            self._impose([self._equation_bit(a) ^ _component_bit(b) for b in in_mu])

        # The linear drift goes before the conditions: a model that no reflection suits is at fault first.
        terms = [term for term in _terms(structure) if term.fields != 1 and not self.vanishes(term)]
        linear = [term for term in terms if term.fields.is_Symbol and term.noise is None]
        misfits = self._impose_terms(linear)
        for condition in conditions:
            self._impose_condition(condition, conditions)
        misfits += self._impose_terms([term for term in terms if term not in linear])
        self._check_determined()

        components = range(self.jet.size)
        unknowns = [*map(_component_bit, components), *map(self._equation_bit, components)]
        for bit in unknowns:
            self._impose([bit])  # what nothing decides is even
        signs = np.array([-1 if self._reduced(bit) == _ODD else 1 for bit in unknowns]).reshape(2, -1)
        for term in misfits:
            if not (self._is_radial(term) or self._cancels(term, misfits, signs)):
                raise InputError(self._refusal(term))
        return signs

    def vanishes(self, term: _Term) -> bool:
        """Tell whether the term's coefficient is zero on both walls, or else each mode of its noise is."""
        modes = None if term.noise is None else self.structure.noises[term.noise].modes
        fractions = self._scattered()
        # The three rows are the lower wall, the upper wall and the interior.
        fractions[self.i] = np.array([0 * _SAMPLES, 0 * _SAMPLES + 1, _SAMPLES])
        values = self._values(fractions)

        def is_zero_on_walls(f: sp.Expr) -> bool:
            sizes = abs(values(f) * np.ones((1, 3, len(_SAMPLES)))).max(axis=2)
            has_slope_of_table = any(any(node.table.orders) or data_of([node]) for node in tables_in(f))
            tolerance = _SPLINE_SLOPE if has_slope_of_table else 1e-8
            return bool((sizes[:, :2] <= tolerance * sizes[:, 2:]).all())

        with np.errstate(all="ignore"):
            try:
                return is_zero_on_walls(term.coefficient) or bool(modes and all(map(is_zero_on_walls, modes)))
            except InputError:  # a table that stops short of the walls
                return False

    def named(self, term: _Term) -> str:
        """Return the words with which a message names the term."""
        structure = self.structure
        shown = to_user(structure, term.coefficient * term.fields)
        if term.flux:
            shown = sp.Derivative(shown, *(structure.coords[i] for i in term.flux))
        shown = shown.subs({f.user: f.definition for f in structure.fields if f.definition is not None})
        differential = "dt" if term.noise is None else structure.noises[term.noise].differential
        return f"The term ({shown}) {differential} in the equation of {self._field(term.row).name}"

    def _equation_bit(self, row: int) -> Bits:
        return _component_bit(self.jet.size + row)

    def _impose_terms(self, terms: Sequence[_Term]) -> list[_Term]:
        """Give each term in turn the parity of its equation, and return those that cannot have it."""
        misfits = []
        for term in terms:
            if not self._impose(self._needs(term)):
                misfits.append(term)
        return misfits

    def _check_determined(self) -> None:
        """Refuse a field that is differentiated across the walls, and whose parity is still open."""
        for a in sorted(self._differentiated(), key=lambda a: self._field(a).lifted):
            if self._reduced(_component_bit(a)) not in (_EVEN, _ODD):
                name = self._field(a).name
                raise InputError(
                    f"Dirichlet does not say what {name} does at the walls in {self.x}. Add "
                    f"{name}: {{{self.x}: 0}} if it vanishes there, or {name}.diff({self.x}): "
                    f"{{{self.x}: 0}} if its slope does."
                )

    def _is_radial(self, term: _Term) -> bool:
        """Tell whether the term fits once its coefficient is odd, as 1/r in uᵣ/r is about a wall at r = 0."""
        *needs, balance = map(self._reduced, self._needs(term))
        if any(needs) or balance != _ODD or term.flux:
            return False
        fractions = self._scattered()
        fractions[self.i] = np.array([[1e-8], [2e-8], [1 - 1e-8], [1 - 2e-8]])
        with np.errstate(all="ignore"):
            try:
                values = self._values(fractions)(term.coefficient) * np.ones((1, 4, 1))
            except InputError:  # a table that stops short of the walls
                return False
        has_pole = np.isclose(values[:, 0::2], 2 * values[:, 1::2], rtol=1e-4, atol=0)
        return bool(has_pole.all(axis=(0, 2)).any())

    def _scattered(self) -> list[NDArray]:
        """Return scattered points, as fractions of each side of the box and of the run."""
        return [np.roll(_SAMPLES, j) for j in range(self.jet.dimension + 1)]

    def _values(self, fractions: Sequence[NDArray], lookup: Any = None) -> Values:
        """Return what evaluates an expression at these fractions, with the members on a first axis."""
        known = {symbol: np.reshape(value, (-1, 1, 1)) for symbol, value in self.box.values.items()}
        spans = [*self.box.domain, self.box.times]
        for symbol, (low, high), fraction in zip((*self.jet.x, self.jet.t), spans, fractions, strict=True):
            known[symbol] = low * (1 - fraction) + high * fraction
        return Values(known, lookup)

    def _impose_condition(self, condition: sp.Expr, conditions: Sequence[sp.Expr]) -> None:
        """Make odd what a condition makes vanish, or refuse it in the light of those before it."""
        shown = to_user(self.structure, condition)
        _, quantity = condition.as_independent(*places(condition), as_Add=False)
        if not quantity.is_Symbol:
            raise InputError(
                f"On a Fourier grid a wall makes a field or a derivative vanish, but {shown} is a "
                "combination. Give a condition for each field, or in one dimension use space=Gauss(s)."
            )
        if self._impose([self._parity(quantity, []) ^ _ODD]):
            return
        earlier = [str(to_user(self.structure, c)) for c in conditions[: conditions.index(condition)]]
        because = f" if {', '.join(earlier)} must vanish" if earlier else ""
        raise InputError(
            f"{shown} cannot vanish on the walls in {self.x}: the equations make it even about "
            f"them{because}. Leave one condition out, or name the direction of each, as in "
            f"{{u: {{{self.x}: 0}}}}. In one dimension space=Gauss(s) takes conditions that no reflection "
            "meets."
        )

    def _needs(self, term: _Term) -> list[Bits]:
        """Return the sums that must vanish for the term to have a parity, and last for it to be its row's."""
        needs: list[Bits] = []
        parity = self._parity(term.fields, needs) ^ self._flips(term.flux)
        return [*needs, parity ^ self._equation_bit(term.row)]

    def _flips(self, directions: Directions) -> Bits:
        """Return _ODD if a derivative in these directions changes the parity."""
        return _ODD if directions.count(self.i) % 2 else _EVEN

    def _parity(self, expression: sp.Basic, needs: list[Bits]) -> Bits:
        """Return the parity that the expression has if the sums that this adds to `needs` are zero."""
        if not places(expression):
            return _EVEN
        if expression.is_Symbol:
            a, directions = places(expression)[expression]
            return _component_bit(a) ^ self._flips(directions)
        if isinstance(expression, Multiplier) and has_mean(expression):  # a sine series has no mode k = 0
            needs.append(self._parity(expression.argument, needs))
        if isinstance(expression, Multiplier):
            sign = symmetry(expression.symbol, WAVENUMBERS[self.i])
            if sign == 0:
                needs.append(_ODD)  # which cannot be met
            return self._parity(expression.argument, needs) ^ (_ODD if sign < 0 else _EVEN)

        if isinstance(expression, sp.Piecewise):
            needs += [self._parity(condition, needs) for _, condition in expression.args]
            parts = [self._parity(value, needs) for value, _ in expression.args if value != 0]
        else:
            parts = [self._parity(argument, needs) for argument in expression.args]
        if expression.is_Mul:
            return reduce(xor, parts)
        if expression.is_Pow and expression.exp.is_Integer:
            return parts[0] if expression.exp.is_odd else _EVEN
        if isinstance(expression, sp.Eq | sp.Ne) and expression.rhs == 0:
            return _EVEN
        if expression.is_Add or isinstance(expression, sp.Piecewise):
            needs += [part ^ parts[0] for part in parts]
            return parts[0] if parts else _EVEN
        if isinstance(expression, sp.Function) and len(parts) == 1:
            u = sp.Dummy(real=True)
            sign = symmetry(expression.func(u), u)
            if sign != 0:
                return parts[0] if sign < 0 else _EVEN
        needs += parts  # any other function has a parity only if its arguments are even
        return _EVEN

    def _reduced(self, bits: Bits) -> Bits:
        """Return the sum with every bit eliminated that the known sums determine."""
        for highest in sorted(self.known, reverse=True):
            if bits & (1 << highest):
                bits ^= self.known[highest]
        return bits

    def _impose(self, needs: Sequence[Bits]) -> bool:
        """Make all these sums zero. If that contradicts what is known, change nothing and return False."""
        before = dict(self.known)
        for need in needs:
            rest = self._reduced(need)
            if rest == _ODD:
                self.known = before
                return False
            if rest != _EVEN:
                self.known[rest.bit_length() - 1] = rest
        return True

    def _differentiated(self) -> set[int]:
        """Return the components on which a derivative or a multiplier acts across the walls."""
        components = set()
        for term in _terms(self.structure):
            acts_on_all = self.i in term.flux or term.fields.has(WAVENUMBERS[self.i])
            for a, directions in places(term.fields).values():
                if acts_on_all or self.i in directions:
                    components.add(a)
        return components

    def _cancels(self, term: _Term, misfits: Sequence[_Term], signs: NDArray) -> bool:
        """Tell whether terms without a parity have one together, as exp(u) − exp(−u) has."""
        alike = [t for t in misfits if (t.row, t.flux, t.noise) == (term.row, term.flux, term.noise)]
        total = sp.Add(*(t.coefficient * t.fields for t in alike))
        if (len(alike) == 1 and term.fields.is_Symbol) or total.has(Multiplier):
            return False
        random = np.random.default_rng(0)
        sizes = np.logspace(-6, 6, 13)[:, None]
        state = {}
        mirrored = {}
        for variable, (a, directions) in places(total).items():
            state[variable] = random.normal(size=len(_SAMPLES)) * sizes
            mirrored[variable] = signs[0, a] * (-1) ** directions.count(self.i) * state[variable]
        needed = signs[1, term.row] * (-1) ** term.flux.count(self.i)
        with np.errstate(all="ignore"):
            here = self._values(self._scattered(), state.get)(total)
            there = self._values(self._scattered(), mirrored.get)(total)
            return bool(np.allclose(needed * here, there, rtol=1e-7, atol=0, equal_nan=True))

    def _refusal(self, term: _Term) -> str:
        derivatives = [term.flux, *(directions for _, directions in places(term.fields).values())]
        example = ""
        remedies = [f"Make {self.x} periodic"]
        if obstacle(self.structure) is None:
            remedies.append("use space=Gauss(s)")
        if any(self.i in directions for directions in derivatives):
            example = ", as it does transport across a wall"
            remedies.append("give the term a profile that vanishes on the walls")
        return (
            f"{self.named(term)} has no parity about the walls in {self.x}: reflecting the fields there "
            f"changes it{example}. So no sine or cosine series solves the problem. {', or '.join(remedies)}."
        )

    def _field(self, a: int) -> Field:
        return next(field for field in self.structure.fields if a in field.components)


def _component_bit(component: int) -> Bits:
    return 1 << (1 + component)
