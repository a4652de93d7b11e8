"""What an action is written with: coordinates, fields and differentials."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from msgen.algebra.operators import Multiplier
from msgen.errors import InputError, ModelWarning, warn

t, x, y, z = sp.symbols("t x y z", real=True)
_MOST_COMPONENTS = 16  # of a vector mode. A longer one is most likely a row of values at points.


class Increment(sp.Symbol):
    """dt, or the differential of a noise in one of its views. It never equals a plain Symbol of its name.

    A view is a component of the noise, perhaps behind a multiplier, perhaps differentiated: see views.py.
    """

    __slots__ = ("axes", "component", "filter", "modes", "slopes", "stem", "wavenumbers", "white")
    stem: str  # the name that all views of the noise share, such as dZ
    modes: sp.Tuple  # empty unless the noise is correlated. A vector mode is a Tuple itself.
    white: bool
    slopes: tuple[str, ...]  # the names of the coordinates by which it is differentiated
    component: int | None  # of vector modes
    filter: sp.Expr | None  # the symbol of a real multiplier, in the user's parameters
    wavenumbers: int | None  # how many a multiplier took that saw only this noise, for the model to check
    axes: frozenset[sp.Symbol]  # the symbols that the modes hold, in any component
    _iterable = False  # tells SymPy that __getitem__ does not make this a container

    def __new__(
        cls,
        stem: str,
        modes: Iterable[sp.Basic] = (),
        white: bool = False,
        slopes: tuple[str, ...] = (),
        component: int | None = None,
        filter: sp.Expr | None = None,
        wavenumbers: int | None = None,
    ) -> "Increment":
        pieces = [stem]
        if component is not None:
            pieces.append(str(component + 1))
        if filter is not None:
            pieces.append("filtered")
        if slopes:
            pieces.append("".join(slopes))
        self = sp.Symbol.__xnew__(cls, "_".join(pieces), real=True)
        self.stem = stem
        self.modes = modes if isinstance(modes, sp.Tuple) else sp.Tuple(*modes)
        self.white = white
        self.slopes = slopes
        self.component = component
        self.filter = filter
        self.wavenumbers = wavenumbers
        self.axes = frozenset((x, y, z)) if white else _symbols_of(self.modes)
        return self

    def _description(self) -> dict[str, Any]:
        names = ("stem", "modes", "white", "slopes", "component", "filter", "wavenumbers")
        return {name: getattr(self, name) for name in names}

    def changed(self, **changes: Any) -> "Increment":
        """Return another view of the same noise."""
        return Increment(**self._description() | changes)

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), self._description()

    def _hashable_content(self) -> tuple[Any, ...]:
        # SymPy orders symbols by comparing these entries, so none may be None. The name has the component.
        filters = sp.Tuple() if self.filter is None else sp.Tuple(self.filter)
        own = (self.stem, self.modes, self.white, self.slopes, filters, self.wavenumbers or 0)
        return (*super()._hashable_content(), *own)

    @property
    def free_symbols(self) -> set[sp.Basic]:
        """SymPy takes the derivative by any other symbol to be zero, without asking."""
        return {self, *self.axes}

    @property
    def noise(self) -> "Increment":
        """The differential of which this is a slope."""
        return self.changed(slopes=()) if self.slopes else self

    @property
    def unfiltered(self) -> "Increment":
        return self if self.filter is None else self.changed(filter=None)

    @property
    def components(self) -> tuple["Increment", ...]:
        """All the bare components of the noise. A scalar noise is its own only component."""
        numbers: Iterable[int | None] = [None] if self.component is None else range(len(self.modes[0]))
        return tuple(Increment(self.stem, self.modes, self.white, component=number) for number in numbers)

    @property
    def first_view(self) -> "Increment":
        """The view that stands for the noise as a whole."""
        return self.components[0]

    @property
    def own_modes(self) -> tuple[sp.Expr, ...]:
        """The modes of this component, without slopes or filter."""
        return tuple(mode if self.component is None else mode[self.component] for mode in self.modes)

    def varies(self, coordinate: sp.Symbol) -> bool:
        return self.white or any(axis.name == coordinate.name for axis in self.axes)

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        if symbol in (self, t) or not self.varies(symbol):
            return sp.Integer(symbol == self)
        return self.changed(slopes=tuple(sorted((*self.slopes, symbol.name))))

    def _eval_derivative_n_times(self, symbol: sp.Symbol, n: int) -> sp.Expr:
        return sp.Basic._eval_derivative_n_times(self, symbol, n)

    def __getitem__(self, index: int) -> "Increment":
        """Let `(dB,) = wiener("B")` work too. With __iter__, a Matrix would not take dB for a scalar."""
        return (self,)[index]

    def _sympystr(self, printer: Any) -> str:
        if self.filter is None:
            return str(self.name)
        return str(printer._print(Multiplier(self.filter, self.unfiltered)))

    def _latex(self, printer: Any) -> str:
        if self.filter is None:
            return r"\mathrm{d}" + printer._print(sp.Symbol(self.name[1:]))
        return str(printer._print(Multiplier(self.filter, self.unfiltered)))


@lru_cache(maxsize=64)
def _symbols_of(modes: sp.Tuple) -> frozenset[sp.Symbol]:
    return frozenset(modes.free_symbols)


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
    """Return a tuple of functions of t and the `coords`, real unless `complex` is true: `p, q =
    fields("p q")`.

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
    """Return the differential of a Brownian motion, or a tuple of independent ones: `dA, dB = wiener("A B")`.

    With `modes` it is Σₖ σₖ(x) dWₖ, and `.diff(x)` gives its slope. The modes σₖ may be

    - expressions in the space coordinates and the parameters;
    - vectors of those, as in `[(a1, b1), (a2, b2)]`. The noise is then a column, whose components share each
      mode's Brownian motion;
    - an xarray DataArray with a dimension `mode`, a dimension `component` if they are vectors, and its own
      points along the coordinates;
    - `"white"`, for space-time white noise.

    Example:
        >>> dA, dC = msgen.wiener("A C")
        >>> white = msgen.wiener("D", modes="white")
        >>> dB = msgen.wiener("B", modes=[sp.cos(x), sp.sin(x)])
        >>> dB.diff(x)
        dB_x
        >>> xi = msgen.wiener("Z", modes=[(sp.sin(y), 0), (0, sp.cos(x))])
        >>> xi.dot([x, y])
        dZ_1*x + dZ_2*y
    """
    labels = _names(names)
    if t.name in labels:
        raise InputError("A noise cannot be named t, since dt is the differential of time. Name it W or B.")
    if isinstance(modes, Iterator):
        modes = list(modes)
    differentials = tuple(_noise(label, modes) for label in labels)
    return differentials[0] if isinstance(names, str) and len(labels) == 1 else differentials


def _noise(name: str, modes: Any) -> Increment | sp.ImmutableMatrix:
    """Return the differential of one noise, or the column of its components."""
    if modes is None:
        return Increment(f"d{name}")
    if isinstance(modes, str) and modes == "white":
        return Increment(f"d{name}", white=True)
    if hasattr(modes, "dims"):
        from msgen.symbolic.mode_arrays import modes_of_array

        profiles = modes_of_array(modes, name)
    else:
        profiles = _modes(modes)
    if isinstance(profiles[0], sp.Tuple):
        return sp.ImmutableMatrix(Increment(f"d{name}", profiles, component=0).components)
    return Increment(f"d{name}", profiles)


def _names(names: str | Iterable[str]) -> list[str]:
    found: list[Any] = []
    if isinstance(names, str):
        found = re.findall(r"(?:\{[^{}]*\}|[^\s,])+", names)  # the comma in u_{1,2} separates nothing
    elif isinstance(names, Iterable):
        found = list(names)
    if not found or not all(isinstance(name, str) and name for name in found):
        raise InputError(f'The names must be text such as "p q", but got {names!r}.')
    repeated = [name for name in found if found.count(name) > 1]
    if repeated:
        raise InputError(f"The name {repeated[0]} is given twice. Give each one once.")
    return found


def _modes(modes: Iterable[Any]) -> list[sp.Basic]:
    """Return the modes as expressions, or all as Tuples of one length."""
    try:
        profiles = [_mode(mode) for mode in modes]
    except (TypeError, sp.SympifyError):
        profiles = []
    if not profiles:
        raise InputError(
            "modes must be a list of expressions, such as [cos(x), sin(x)], a list of vectors, a DataArray "
            f'or "white", but got {modes!r}.'
        )
    lengths = [len(mode) if isinstance(mode, sp.Tuple) else None for mode in profiles]
    for k, length in enumerate(lengths):
        if length != lengths[0]:
            raise InputError(
                f"Mode 0 is {profiles[0]}, but mode {k} is {profiles[k]}. Give all modes of one noise the "
                "same number of components, with 0 for those that they lack."
            )
    if (lengths[0] or 0) > _MOST_COMPONENTS:
        raise InputError(
            f"Each mode has {lengths[0]} components, and the limit is {_MOST_COMPONENTS}. For values at "
            'points, write xarray.DataArray(values, dims=("mode", "x"), coords={"x": points}).'
        )
    return profiles


def _mode(mode: Any) -> sp.Basic:
    """Return an expression, or a Tuple of them. Anything else raises TypeError."""
    is_matrix = isinstance(mode, sp.MatrixBase)
    is_vector = is_matrix or isinstance(mode, list | tuple | sp.Tuple) or getattr(mode, "ndim", 0) == 1
    entries = [sp.sympify(entry, strict=True) for entry in (mode if is_vector else [mode])]
    are_scalars = all(isinstance(entry, sp.Expr) and not entry.is_Matrix for entry in entries)
    if not entries or not are_scalars or (is_matrix and 1 not in mode.shape):
        raise TypeError
    return sp.Tuple(*entries) if is_vector else entries[0]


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
