"""The modes of a noise as a tuple of expressions: their slopes, their divergence, and sums over them.

There may be thousands of modes, so nothing here asks SymPy to simplify one.
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING

import sympy as sp

from msgen.algebra.jet import coordinate
from msgen.algebra.operators import Multiplier
from msgen.algebra.polynomial import Poly, poly, total
from msgen.algebra.solenoidal import eliminated_direction, plain_name
from msgen.algebra.tables import Tabulated
from msgen.algebra.waves import as_single_waves
from msgen.algebra.zero import vanishes

if TYPE_CHECKING:  # a model without data is derived without loading NumPy
    from msgen.algebra.mode_data import ModeData

Modes = tuple[sp.Expr, ...]
ROUND_OFF_OF_DATA = 1e-10  # the relative divergence up to which data count as free of it
_ROUND_OFF = Fraction(1, 10**13)


@lru_cache(maxsize=128)
def slopes_of_modes(modes: Modes, directions: tuple[int, ...]) -> Modes:
    """Return the modes, differentiated once in each of the directions."""
    if not directions:
        return modes
    lower = slopes_of_modes(modes, directions[:-1])
    return tuple(_slope(mode, coordinate(directions[-1])) for mode in lower)


def _slope(f: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """Return f.diff(x), which for waves and tables takes SymPy many times as long."""
    if f.is_Atom:
        return sp.Integer(f == x)
    if f.is_Add:
        return sp.Add(*(_slope(term, x) for term in f.args))
    if f.is_Mul:
        terms = []
        for place, factor in enumerate(f.args):
            slope = _slope(factor, x)
            if slope != 0:
                terms.append(sp.Mul(*f.args[:place], slope, *f.args[place + 1 :]))
        return sp.Add(*terms)
    if isinstance(f, sp.sin):
        return _slope(f.args[0], x) * sp.cos(f.args[0], evaluate=False)
    if isinstance(f, sp.cos):
        return -_slope(f.args[0], x) * sp.sin(f.args[0], evaluate=False)
    if isinstance(f, Tabulated):
        inner = {place: _slope(argument, x) for place, argument in enumerate(f.arguments, 2)}
        return sp.Add(*(slope * f.fdiff(place) for place, slope in inner.items() if slope != 0))
    return f.diff(x) if f.has(x) else sp.S.Zero


@lru_cache(maxsize=32)
def filtered_modes(modes: Modes, symbol: sp.Expr | None) -> Modes:
    """Return the modes behind a multiplier. It is carried out on waves, and left standing on the others."""
    if symbol is None:
        return modes
    return tuple(as_single_waves(poly(Multiplier(symbol, mode))).expr() for mode in modes)


def data_of(modes: Sequence[sp.Expr]) -> "ModeData | None":
    """Return the data of which these are all the modes, or all the slopes of one kind."""
    first = modes[0] if modes else None
    if not isinstance(first, Tabulated):
        return None
    return getattr(first.table.data, "modes", None)


def axes_of_directions(node: Tabulated, dimension: int) -> list[int | None]:
    """Return for each direction the axis of a table that runs along it, or None."""
    arguments = node.arguments
    return [arguments.index(x) if x in arguments else None for x in map(coordinate, range(dimension))]


@lru_cache(maxsize=32)
def is_solenoidal(components: tuple[Modes, ...]) -> bool:
    """Tell whether each vector mode is free of divergence. Floats and data need be so only to round-off."""
    data = data_of(components[0])
    if data is not None:
        return data.divergence(axes_of_directions(components[0][0], len(components))) <= ROUND_OFF_OF_DATA
    for vector in zip(*components, strict=True):
        slopes = [_slope(entry, coordinate(i)) for i, entry in enumerate(vector)]
        terms = [poly(slope) for slope in slopes]
        divergence = total(terms)
        if divergence and sp.Tuple(*slopes).has(sp.Float):
            divergence = _without_round_off(divergence, terms)
        if divergence and not vanishes(divergence):
            return False
    return True


def _without_round_off(whole: Poly, terms: Sequence[Poly]) -> Poly:
    """Return the sum of the terms without what is left where their floats have all but cancelled."""
    return Poly(
        (monomial, c)
        for monomial, c in whole
        if abs(c) > _ROUND_OFF * max(abs(summand.terms.get(monomial, 0)) for summand in terms)
    )


def for_each_mode(product: sp.Expr, modes: Mapping[sp.Expr, Modes]) -> Iterator[sp.Expr]:
    """Yield terms whose sum is Σₖ of a product in which each function stands for mode k of its own modes.

    The functions may be differentiated. A product of two modes from data gives one table for the whole sum.
    """
    values = {function: own for function, own in modes.items() if product.has(function)}
    for slope in product.atoms(sp.Derivative):
        if slope.expr in modes:
            directions = tuple(int(x.name.removeprefix("_x")) for x in slope.variables)
            values[slope] = slopes_of_modes(modes[slope.expr], directions)
    factors = [base for base, power in product.as_powers_dict().items() for _ in range(_whole(power))]
    if len(factors) == 2 and all(data_of(values.get(factor, ())) for factor in factors):
        yield _sum_of_data([values[factor][0] for factor in factors], next(iter(values)))
        return
    for k in range(len(next(iter(modes.values())))):
        yield product.xreplace({function: own[k] for function, own in values.items()})


def _whole(power: sp.Expr) -> int:
    """Return how often a factor stands in a product, and 3 if that is no small whole number."""
    return int(power) if power in (1, 2) else 3


def _sum_of_data(first_modes: Sequence[Tabulated], function: sp.Expr) -> sp.Expr:
    """Return Σₖ of the product whose factors are these for k = 0. `function` stands for one component."""
    from msgen.algebra.mode_data import ModeSum, OneMode

    factors = []
    for node in first_modes:
        mode = node.table.data
        assert isinstance(mode, OneMode)
        factors.append((mode.component, node.table.orders))
    data = mode.modes
    divergence = []
    if plain_name(function) != function.name:
        dimension = data.values.shape[1]
        axes = axes_of_directions(node, dimension)
        first = eliminated_direction(node.arguments, dimension)
        order = sorted(range(dimension), key=lambda i: i != first)
        divergence = [(i, axis) for i in order if (axis := axes[i]) is not None]
    return Tabulated(ModeSum(data, factors, divergence).table, *node.arguments)
