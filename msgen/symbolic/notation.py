"""What an action is written with: coordinates, fields and differentials."""

import re
from collections.abc import Iterable
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from msgen.errors import InputError, ModelWarning, warn

t, x, y, z = sp.symbols("t x y z", real=True)


class Increment(sp.Symbol):
    """dt, or the differential of a noise, or a slope of that. It never equals a plain Symbol of its name."""

    __slots__ = ("axes", "modes", "slopes", "white")
    modes: sp.Tuple  # empty unless the noise is correlated
    white: bool
    slopes: tuple[str, ...]  # the names of the coordinates by which it is differentiated
    axes: frozenset[sp.Symbol]  # the symbols that its modes hold
    _iterable = False  # tells SymPy that __getitem__ does not make this a container

    def __new__(
        cls, name: str, modes: Iterable[sp.Expr] = (), white: bool = False, slopes: tuple[str, ...] = ()
    ) -> "Increment":
        self = sp.Symbol.__xnew__(cls, name, real=True)
        self.modes, self.white, self.slopes = sp.Tuple(*modes), white, slopes
        self.axes = frozenset((x, y, z) if white else self.modes.free_symbols)
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.name, self.modes, self.white, self.slopes), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), self.modes, self.white, self.slopes)

    @property
    def free_symbols(self) -> set[sp.Basic]:
        """SymPy takes the derivative by any other symbol to be zero, without asking."""
        return {self, *self.axes}

    @property
    def noise(self) -> "Increment":
        """The differential of which this is a slope."""
        return Increment(self.name.rpartition("_")[0], self.modes, self.white) if self.slopes else self

    def varies(self, coordinate: sp.Symbol) -> bool:
        return self.white or any(axis.name == coordinate.name for axis in self.axes)

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        if symbol in (self, t) or not self.varies(symbol):
            return sp.Integer(symbol == self)
        slopes = tuple(sorted((*self.slopes, symbol.name)))
        return Increment(f"{self.noise.name}_{''.join(slopes)}", self.modes, self.white, slopes)

    def _eval_derivative_n_times(self, symbol: sp.Symbol, n: int) -> sp.Expr:
        return sp.Basic._eval_derivative_n_times(self, symbol, n)

    def __getitem__(self, index: int) -> "Increment":
        """Lets `(dB,) = wiener("B")` work too. With __iter__, a Matrix would not take dB for a scalar."""
        return (self,)[index]

    def _latex(self, printer: Any) -> str:
        return r"\mathrm{d}" + printer._print(sp.Symbol(self.name[1:]))


dt = Increment("dt")
dW = Increment("dW")


class d(sp.Function):
    """The Stratonovich differential in time of a field, or of an expression or a matrix of them.

    Example:
        >>> (u,) = msgen.fields("u")
        >>> heat = sp.Eq(d(u), u.diff(x, 2) * dt + dW)
        >>> wave = sp.Eq(d(u.diff(t)), u.diff(x, 2) * dt + dW)
    """

    nargs = 1

    @classmethod
    def eval(cls, f: sp.Expr) -> sp.Expr | None:
        if f.is_Matrix:
            return f.applyfunc(cls)
        if f.is_number:
            return sp.S.Zero
        return dt if f == t else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return d(self.args[0].diff(symbol))

    def _eval_conjugate(self) -> sp.Expr:
        return d(sp.conjugate(self.args[0]))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = printer._print(self.args[0])
        text = r"\mathrm{d}" + (text if self.args[0].is_Function else rf"\left({text}\right)")
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"


def fields(
    names: str | Iterable[str], coords: Iterable[sp.Symbol] = (x,), complex: bool = False
) -> tuple[sp.Expr, ...]:
    """A tuple of functions of t and the `coords`, real unless `complex` is true: `p, q = fields("p q")`.

    With `coords=()` they are functions of t alone, as the unknowns of a stochastic differential equation are.

    Example:
        >>> msgen.fields("u v")
        (u(t, x), v(t, x))
        >>> msgen.fields("psi", coords=(x, y), complex=True)
        (psi(t, x, y),)
    """
    space = tuple(coords) if isinstance(coords, Iterable) else (coords,)
    labels = {c.name for c in space if isinstance(c, sp.Symbol)} - {t.name}
    if len(labels) < len(space):
        raise InputError(f"coords must be distinct symbols of space, such as (x, y), but got {coords!r}.")
    kind = {"complex" if complex else "real": True}
    return tuple(
        UndefinedFunction(name, __dict__={"diff": _diff}, **kind)(t, *space) for name in _names(names)
    )


def wiener(names: str | Iterable[str], modes: Iterable[Any] | str | None = None) -> Any:
    """The differential of a Brownian motion, or a tuple of independent ones: `dA, dB = wiener("A B")`.

    With `modes`, expressions σₖ in the space coordinates and the parameters, it is Σₖ σₖ(x) dWₖ.
    With `modes="white"` it is space-time white noise.

    Example:
        >>> dA, dB = msgen.wiener("A B")
        >>> smooth = msgen.wiener("C", modes=[sp.sin(x), sp.cos(x)])
        >>> white = msgen.wiener("D", modes="white")
    """
    labels = _names(names)
    if t.name in labels:
        raise InputError("A noise cannot be named t, since dt is the differential of time. Name it W or B.")
    white = isinstance(modes, str) and modes == "white"
    profiles = () if modes is None or white else _modes(modes)
    differentials = tuple(Increment(f"d{label}", profiles, white) for label in labels)
    return differentials[0] if isinstance(names, str) and len(labels) == 1 else differentials


def _names(names: str | Iterable[str]) -> list[str]:
    found: list[Any] = []
    if isinstance(names, str):
        found = re.findall(r"(?:\{[^{}]*\}|[^\s,])+", names)  # the comma in u_{1,2} separates nothing
    elif isinstance(names, Iterable):
        found = list(names)
    if not found or not all(isinstance(name, str) and name for name in found):
        raise InputError(f'The names must be text such as "p q", but got {names!r}.')
    if repeated := [name for name in found if found.count(name) > 1]:
        raise InputError(f"The name {repeated[0]} is given twice. Give each one once.")
    return found


def _modes(modes: Iterable[Any]) -> list[sp.Expr]:
    try:
        profiles = [sp.sympify(mode, strict=True) for mode in modes]
    except (TypeError, sp.SympifyError):
        profiles = []
    if not profiles or not all(isinstance(mode, sp.Expr) and not mode.is_Matrix for mode in profiles):
        raise InputError(
            f'modes must be a list of expressions, such as [cos(x), sin(x)], or "white", but got {modes!r}.'
        )
    return profiles


def _diff(field: AppliedUndef, *symbols: Any, **options: Any) -> sp.Expr:
    """To SymPy, Symbol("x") and our real x are unrelated, and the derivative would silently be zero."""

    def own(symbol: Any) -> Any:
        if isinstance(symbol, tuple | sp.Tuple):
            return (own(symbol[0]), *symbol[1:])
        for coordinate in field.args:
            if type(symbol) is sp.Symbol and symbol != coordinate and symbol.name == str(coordinate):
                warn(
                    ModelWarning,
                    f"{field} depends on another symbol named {symbol}, which is used in place of yours. "
                    f"SymPy still takes the derivative of a larger expression by your {symbol} to be zero. "
                    "Import t and x from msgen, or pass your symbols as fields(..., coords=...).",
                )
                return coordinate
        return symbol

    return sp.Expr.diff(field, *map(own, symbols), **options)
