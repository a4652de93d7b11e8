"""Coordinates on the jet space: one real symbol for each field and each of its derivatives.

The directions of space are numbered from 0, and time is the direction `dimension`. So in one dimension `_z0`
is u, `_z0_0` is uₓ and `_z0_1` is uₜ. These are independent symbols, and calculus.py differentiates them.
"""

import re
from dataclasses import dataclass
from functools import cache
from typing import cast

import sympy as sp

Place = tuple[int, tuple[int, ...]]  # a field, and the directions in which it is differentiated
SPARE_FIELD = 10**6  # no model reaches this number, so from here on fields serve as temporary unknowns
_NAME = re.compile(r"_z(\d+)((?:_\d+)*)")
_PATH = re.compile(r"_W(\d+)(?:_(\d+))?")


def coordinate(direction: int) -> sp.Symbol:
    return sp.Symbol(f"_x{direction}", real=True)


def parameter_symbol(index: int) -> sp.Symbol:
    return sp.Symbol(f"_p{index}", real=True)


def is_parameter(s: sp.Symbol) -> bool:
    return s.name.startswith("_p")


def path_symbol(noise: int, mode: int | None = None) -> sp.Symbol:
    """Return the path W of a noise, which is Σₖ σₖ(x) Wₖ if it has modes, or one Wₖ."""
    return sp.Symbol(f"_W{noise}" + ("" if mode is None else f"_{mode}"), real=True)


def path_of(s: sp.Symbol) -> tuple[int, int | None] | None:
    """Return the noise and the mode of a path's symbol, or None for any other symbol."""
    match = _PATH.fullmatch(s.name)
    return (int(match[1]), int(match[2]) if match[2] else None) if match else None


@cache
def symbol(field: int, *directions: int) -> sp.Symbol:
    """Return the field differentiated once in each of the directions: symbol(2, 0, 0) is z²ₓₓ."""
    return sp.Symbol(f"_z{field}" + "".join(f"_{i}" for i in sorted(directions)), real=True)


@cache
def locate(s: sp.Symbol) -> Place | None:
    """Return the field and the directions of a jet symbol, or None for any other symbol."""
    match = _NAME.fullmatch(s.name)
    return (int(match[1]), tuple(int(i) for i in match[2].split("_")[1:])) if match else None


def place_of(s: sp.Symbol) -> Place:
    """Return the field and the directions of what is known to be a jet symbol."""
    return cast(Place, locate(s))


@dataclass(frozen=True)
class Jet:
    """The symbols in which a Structure is written. None of them carries a name that a user chose."""

    size: int  # the number of real components
    dimension: int  # of space
    symbol = staticmethod(symbol)
    locate = staticmethod(locate)

    @property
    def t(self) -> sp.Symbol:
        return sp.Symbol("_t", real=True)

    @property
    def x(self) -> tuple[sp.Symbol, ...]:
        return tuple(coordinate(i) for i in range(self.dimension))

    @property
    def z(self) -> tuple[sp.Symbol, ...]:
        return self.slopes()

    def slopes(self, *directions: int) -> tuple[sp.Symbol, ...]:
        """Return all the fields, differentiated once in each of the directions."""
        return tuple(self.symbol(field, *directions) for field in range(self.size))

    def variables(self, expression: sp.Basic) -> dict[sp.Symbol, Place]:
        """Return the jet symbols in an expression, in a fixed order, each with its field and directions."""
        return {s: place for s in sorted(expression.free_symbols, key=str) if (place := locate(s))}
