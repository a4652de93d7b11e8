"""Measured data in expressions. Algebra sees an unknown smooth function, and only a run sees the values."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy as sp

from msgen.errors import InputError

if TYPE_CHECKING:  # a model without tables is derived without loading NumPy
    from numpy.typing import ArrayLike, NDArray

    from msgen.algebra.interpolation import Interpolant

_SLACK = 1e-9  # of the range: by this much a grid's end may pass the table's through round-off
_HIGHEST_ORDERS = {"monotone": 2, "spline": 5}  # of the derivatives that these kinds always have
_SERIAL = itertools.count()


class Data:
    """Real values on a grid of ascending points, and the function of some `kind` through them."""

    def __init__(self, name: str, axes: dict[str, NDArray], values: NDArray, kind: str = "spline") -> None:
        self.name = name
        self.labels = tuple(axes)
        self.points = tuple(axes.values())
        self.values = values
        self.kind = kind
        self.serial = next(_SERIAL)  # orders tables without regard to their values
        content = [repr(values.shape).encode(), *(array.tobytes() for array in (*self.points, values))]
        if kind != "spline":  # stores hold the digests of splines from before there were other kinds
            content.append(kind.encode())
        self.digest = hashlib.sha256(b"".join(content)).hexdigest()

    @cached_property
    def interpolant(self) -> Interpolant:
        from msgen.algebra.interpolation import Interpolant

        return Interpolant(self.kind, self.points, self.values)

    @property
    def rank(self) -> str:
        """Text by which tables are ordered and told apart, and which their values cannot change."""
        return f"{self.serial:012}"

    def derivative(self, table: Table, axis: int, arguments: Sequence[sp.Expr]) -> sp.Expr:
        """Return the derivative along an axis of a table of these data, at the arguments."""
        orders = tuple(order + (i == axis) for i, order in enumerate(table.orders))
        return Tabulated(Table(self, orders), *arguments)

    def at(self, table: Table, coordinates: Sequence[ArrayLike]) -> NDArray:
        """Return the values of a table of these data, given an array for each coordinate."""
        import numpy as np

        where = np.stack(np.broadcast_arrays(*coordinates), axis=-1).astype(float)
        for axis, (label, points) in enumerate(zip(self.labels, self.points, strict=True)):
            slack = _SLACK * (points[-1] - points[0])
            asked = where[..., axis]
            if (asked < points[0] - slack).any() or (asked > points[-1] + slack).any():
                raise InputError(
                    f"The table {self.name} covers {label} from {points[0]:.9g} to {points[-1]:.9g}, but is "
                    f"needed from {np.nanmin(asked):.9g} to {np.nanmax(asked):.9g}, which is outside its "
                    "range. Tables are not extrapolated: add points at its ends, or shrink the problem."
                )
        table.check_orders()
        return self.interpolant(where, table.orders)


class Table(sp.AtomicExpr):
    """Data, or a derivative of them. Called with an array for each coordinate, it interpolates."""

    __slots__ = ("data", "orders")
    data: Data
    orders: tuple[int, ...]
    is_commutative = True

    def __new__(cls, data: Data, orders: tuple[int, ...]) -> Table:
        self = super().__new__(cls)
        self.data = data
        self.orders = orders
        return self

    def __getnewargs__(self) -> tuple[Data, tuple[int, ...]]:
        return self.data, self.orders

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.data.rank, self.orders, self.digest

    def sort_key(self, order: Any = None) -> tuple[Any, ...]:
        label = f"{self.data.rank} {self.orders}"
        return self.class_key(), (1, (label,)), sp.S.One.sort_key(), sp.S.One

    @property
    def digest(self) -> str:
        return self.data.digest

    @property
    def name(self) -> str:
        """Such as V_xx. Two tables may share it."""
        suffix = "".join(label * n for label, n in zip(self.data.labels, self.orders, strict=True))
        return f"{self.data.name}_{suffix}" if suffix else self.data.name

    def _sympystr(self, printer: Any) -> str:
        return self.name

    _sympyrepr = _sympystr

    def __call__(self, *coordinates: ArrayLike) -> NDArray:
        return self.data.at(self, coordinates)

    def check_orders(self) -> None:
        """Refuse a derivative that holds delta functions, which its values between the points leave out."""
        data = self.data
        for axis, (label, order) in enumerate(zip(data.labels, self.orders, strict=True)):
            if data.interpolant.has_derivative(axis, order):
                continue
            smoother = [f'kind="{kind}"' for kind, highest in _HIGHEST_ORDERS.items() if order <= highest]
            remedy = f"Use {' or '.join(smoother)}, or tabulate" if smoother else "Tabulate"
            raise InputError(
                f"{self.name} is needed, the derivative of order {order} of the table {data.name} by "
                f'{label}. With kind="{data.kind}" that of order {data.interpolant.first_jumps[axis]} jumps '
                f"at the table's points, so this one holds delta functions. {remedy} the derivative itself."
            )


class Tabulated(sp.Function):
    """Tabulated(table, *arguments): the table's value at those coordinates."""

    is_real = True

    @property
    def table(self) -> Table:
        return self.args[0]

    @property
    def arguments(self) -> tuple[sp.Expr, ...]:
        return self.args[1:]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self.table.data.derivative(self.table, argindex - 2, self.arguments)

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        if all(argument.is_number and argument.is_real for argument in self.arguments):
            return sp.Float(float(self.table(*map(float, self.arguments))))
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"{self.table.name}({', '.join(map(printer._print, self.arguments))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name = printer._print(sp.Symbol(self.table.name))
        arguments = map(printer._print, self.arguments)
        text = rf"{name}\left({', '.join(arguments)}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"


def tables_in(*expressions: sp.Basic) -> list[Tabulated]:
    """Return the distinct nodes, in an order that their values cannot change."""
    return sorted(sp.Tuple(*expressions).atoms(Tabulated), key=sp.default_sort_key)
