"""Fourier multipliers: the operators that take exp(ik·x) to symbol(k) exp(ik·x).

In a Structure each is a real operator, so its symbol is even and real or odd and imaginary, and it is finite
at every k. It commutes with derivatives, and its adjoint has the symbol s(−k).
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import lru_cache
from typing import Any

import sympy as sp

from msgen.algebra.jet import locate, place_of, symbol
from msgen.algebra.precise import agree, continued_value, precise_limit, precise_value
from msgen.errors import InputError

WAVENUMBERS = sp.symbols("_k:8", real=True)
_ORIGIN = dict.fromkeys(WAVENUMBERS, sp.S.Zero)
_MEROMORPHIC = (sp.exp, sp.sin, sp.cos, sp.tan, sp.cot, sp.sinh, sp.cosh, sp.tanh, sp.coth, sp.sech, sp.csch)


class _Cases(sp.Function):
    """A Piecewise within a symbol. SymPy would fold a true one out of its node, wavenumbers and all."""

    @classmethod
    def _should_evalf(cls, argument: sp.Basic) -> int:
        return -1


class Multiplier(sp.Function):
    """Multiplier(symbol, argument). The wavenumbers are bound, and so are not among its free symbols."""

    nargs = 2

    @classmethod
    def eval(cls, symbol: sp.Expr, argument: sp.Expr) -> sp.Expr | None:
        if argument == 0:
            return argument
        if not symbol.has(*WAVENUMBERS):
            return _with_cases(symbol) * argument
        if symbol.has(sp.Piecewise):
            return cls(symbol.replace(sp.Piecewise, lambda *pairs: _Cases(*sp.flatten(pairs))), argument)
        return None

    @property
    def symbol(self) -> sp.Expr:
        return _with_cases(self.args[0])

    @property
    def argument(self) -> sp.Expr:
        return self.args[1]

    @property
    def odd(self) -> bool:
        return bool(self.symbol.has(sp.I))

    @property
    def free_symbols(self) -> set[sp.Basic]:
        return (self.args[0].free_symbols - set(WAVENUMBERS)) | self.argument.free_symbols

    @property
    def is_number(self) -> bool:
        return False

    def _eval_derivative(self, s: sp.Symbol) -> sp.Expr:
        return Multiplier(self.symbol.diff(s), self.argument) + Multiplier(self.symbol, self.argument.diff(s))

    def _eval_conjugate(self) -> sp.Expr:
        return Multiplier(conjugate(self.symbol), sp.conjugate(self.argument))

    def _eval_is_extended_real(self) -> bool | None:
        return True if self.argument.is_extended_real and conjugate(self.symbol) == self.symbol else None

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        return (
            f"{symbol_text(self.symbol, self.free_symbols, printer._print)}({printer._print(self.argument)})"
        )

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        value = printer._print(shown(self.symbol).xreplace(_usual_names(self.symbol, self.free_symbols)))
        text = rf"\mathcal{{M}}_{{{value}}}\left[{printer._print(self.argument)}\right]"
        return text if exp is None else f"{text}^{{{exp}}}"


def symbol_text(symbol: sp.Expr, beside: Iterable[sp.Basic] = (), write: Callable[[Any], str] = str) -> str:
    """Return the multiplier as a user would type it, avoiding the names of the symbols beside it."""
    return _text(shown(symbol), _usual_names(symbol, beside), write)


def with_former_symbols(text: str, expressions: Iterable[sp.Basic]) -> str:
    """Return a text with the expressions' multipliers as earlier releases printed them: without cases."""
    for node in sp.Tuple(*expressions).atoms(Multiplier):
        former = _text(generic(node.symbol), _usual_names(node.symbol, node.free_symbols), str)
        text = text.replace(symbol_text(node.symbol, node.free_symbols), former)
    return text


def _text(symbol: sp.Expr, names: dict[sp.Symbol, sp.Symbol], write: Callable[[Any], str]) -> str:
    return f"multiplier(lambda {', '.join(map(str, names.values()))}: {write(symbol.xreplace(names))})"


def _usual_names(symbol: sp.Expr, beside: Iterable[sp.Basic]) -> dict[sp.Symbol, sp.Symbol]:
    count = 1 + max((i for i, k in enumerate(WAVENUMBERS) if symbol.has(k)), default=0)
    labels = ["k"] if count == 1 else [f"k_{axis}" for axis in "xyz45678"[:count]]
    taken = set(map(str, beside))
    names = [sp.Symbol(f"{label}_" if label in taken else label, real=True) for label in labels]
    return dict(zip(WAVENUMBERS, names, strict=False))


@lru_cache(1024)
def shown(symbol: sp.Expr) -> sp.Expr:
    """Return the symbol without its cases at k = 0, if the bare formula gets the same values there."""
    formula = unguarded(symbol)
    if formula == symbol:
        return symbol
    wavenumbers = [k for k in WAVENUMBERS if symbol.has(k)]
    names = sorted(symbol.free_symbols - set(wavenumbers), key=str)
    usual = {p: 0.73 + 0.11 * i for i, p in enumerate(names)}
    exponents = sp.Tuple(*(power.exp for power in formula.atoms(sp.Pow))).free_symbols & set(names)
    for parameters in [usual, *(usual | {p: 0.0} for p in exponents)]:
        for zeros in itertools.islice(sp.subsets(wavenumbers), 1, None):
            wave = {k: 0.0 if k in zeros else 0.41 + 0.17 * i for i, k in enumerate(wavenumbers)}
            try:
                if not agree(
                    continued_value(symbol, wave, parameters), continued_value(formula, wave, parameters)
                ):
                    return symbol
            except InputError:  # a table that does not reach so far
                return symbol
    return formula


def unguarded(symbol: sp.Expr, nonzero: Iterable[sp.Symbol] = WAVENUMBERS) -> sp.Expr:
    """Return the symbol without the cases that cannot hold where the given wavenumbers are not 0."""
    values = {k: sp.Dummy(real=True, nonzero=True) for k in nonzero}

    def without(*cases: Any) -> sp.Expr:
        return sp.Piecewise(*(case for case in cases if case.cond.xreplace(values) is not sp.false))

    return symbol.replace(sp.Piecewise, without)


@lru_cache(1024)
def _with_cases(symbol: sp.Expr) -> sp.Expr:
    return symbol.replace(_Cases, lambda *flat: sp.Piecewise(*zip(flat[::2], flat[1::2], strict=True)))


def adjoint(symbol: sp.Expr) -> sp.Expr:
    """Return s(−k)."""
    mirror = {k: -k for k in WAVENUMBERS}
    fixed = {zero: zero for zero in symbol.atoms(sp.Eq) if zero.lhs.xreplace(mirror) in (zero.lhs, -zero.lhs)}
    return symbol.xreplace(mirror | fixed).replace(lambda e: isinstance(e, sp.Piecewise), _sign_outside)


def _sign_outside(guarded: sp.Piecewise) -> sp.Expr:
    if not guarded.args[-1].expr.could_extract_minus_sign():
        return guarded
    return -sp.Piecewise(*((-value, condition) for value, condition in guarded.args))


def conjugate(symbol: sp.Expr) -> sp.Expr:
    """Return the symbol of f ↦ conj N(conj f). It is the symbol itself if N is a real operator."""
    return adjoint(symbol).xreplace({sp.I: -sp.I})


def generic(symbol: sp.Expr) -> sp.Expr:
    """Return the symbol away from the points at which it was given a value of its own."""

    def is_guard(e: sp.Basic) -> bool:
        return isinstance(e, sp.Piecewise) and all(condition.has(sp.Eq) for _, condition in e.args[:-1])

    return symbol.replace(is_guard, lambda guarded: guarded.args[-1].expr)


def on_constants(symbol: sp.Expr) -> sp.Expr:
    return symbol.xreplace(_ORIGIN)


def is_removable(symbol: sp.Expr) -> bool:
    """Tell whether a symbol of one wavenumber is smooth at k = 0 once it has its case, as k coth k − 1 is."""
    formula = unguarded(symbol)
    wavenumbers = [k for k in WAVENUMBERS if formula.has(k)]
    functions = (f for f in formula.atoms(sp.Function) if f.has(*wavenumbers))
    is_meromorphic = all(
        isinstance(f, _MEROMORPHIC) and f.args[0].is_polynomial(*wavenumbers) for f in functions
    )
    has_roots = any(not power.exp.is_Integer for power in formula.atoms(sp.Pow) if power.has(*wavenumbers))
    if len(wavenumbers) != 1 or has_roots or not is_meromorphic:
        return False
    names = sorted(symbol.free_symbols - set(wavenumbers), key=str)
    point = {p: 0.73 + 0.11 * i for i, p in enumerate(names)} | {wavenumbers[0]: 0.0}
    return agree(precise_limit(formula, point, wavenumbers), precise_value(symbol, point))


def sparing_limits(values: Mapping[sp.Symbol, sp.Expr], expression: sp.Basic) -> dict[sp.Basic, sp.Basic]:
    """Return a substitution of parameters that leaves alone each multiplier's symbol that it would spoil.

    A symbol such as tanh(hk)/h must keep its h, so that a run can take its limit at h = 0.
    """
    spared = {}
    for node in expression.atoms(Multiplier):
        symbol = node.symbol.xreplace(values)
        if symbol != node.symbol and sp.Tuple(symbol, on_constants(symbol)).has(sp.nan, sp.zoo):
            spared[node.args[0]] = node.args[0]
    return {**values, **spared}


def nodes(expression: sp.Basic) -> list[Multiplier]:
    """Return the outermost multipliers, in a fixed order."""
    if isinstance(expression, Multiplier):
        return [expression]
    if not expression.has(Multiplier):
        return []
    return sorted({node for argument in expression.args for node in nodes(argument)}, key=sp.default_sort_key)


@lru_cache(1024)
def factored(symbol: sp.Expr) -> list[tuple[sp.Expr, tuple[int, ...], sp.Expr]]:
    """Return the operator as Σ constant · core ∘ D_J, where each core is a real operator or 1,
    in a normal form.
    """
    symbol = adjoint(adjoint(symbol))  # takes signs out of the branches
    opaque = _opaque(symbol)
    whole = {dummy: f for f, dummy in opaque.items()}
    terms = []
    mixed = sp.S.Zero
    for term in sp.Add.make_args(sp.expand(symbol.xreplace(opaque)).xreplace(whole)):
        constant, core = term.as_independent(*WAVENUMBERS, as_Add=False)
        directions: list[int] = []
        powers = dict(core.as_powers_dict())
        for i, k in enumerate(WAVENUMBERS):
            if powers.get(sp.Abs(k)) == 1:  # |k| = k sign k
                del powers[sp.Abs(k)]
                powers |= {factor: powers.get(factor, 0) + 1 for factor in (k, sp.sign(k))}
            n = sp.sympify(powers.get(k, 0))
            if n.is_Integer and n > 0:
                directions += [i] * int(powers.pop(k))
                powers[sp.sign(k)] = powers.get(sp.sign(k), 0) % 2
        core = sp.Mul(*(base**exponent for base, exponent in powers.items()))
        if adjoint(core) not in (core, -core):
            mixed += term
            continue
        unit = sp.S.One if adjoint(core) == core else -sp.I
        terms.append((constant / unit / sp.I ** len(directions), tuple(directions), unit * core))
    return terms + [(sp.S.One, (), mixed)] * (mixed != 0)


def _opaque(symbol: sp.Expr) -> dict[sp.Expr, sp.Dummy]:
    """Return a stand-in for each function or root of the wavenumbers, which is not to be expanded."""
    factors = (f for f in symbol.atoms(sp.Function, sp.Pow) if not f.is_polynomial(*WAVENUMBERS))
    return {f: sp.Dummy() for f in factors if f.has(*WAVENUMBERS)}


@lru_cache(1024)
def normalised(node: Multiplier) -> sp.Expr:
    """Return the node with one form of each factor, as 2√(1 + ak² + al²) for √(4 + 4a(k² + l²))."""
    forms = {
        f: sp.Mul(*sp.expand_mul(sp.factor_terms(f)).as_content_primitive()) for f in _opaque(node.symbol)
    }
    return Multiplier(node.symbol.xreplace(forms), node.argument)


def extracted(expression: sp.Expr, constants: Collection[sp.Symbol]) -> sp.Expr:
    """Return the expression with factors in these symbols, which must not vary in space, moved
    out of the multipliers.
    """

    def move(symbol: sp.Expr, argument: sp.Expr) -> sp.Expr:
        terms = sp.Add.make_args(sp.expand_mul(argument))
        pairs = (term.as_independent(*constants, as_Add=False) for term in terms)
        return sp.Add(*(factor * Multiplier(symbol, rest) for rest, factor in pairs))

    return expression.replace(Multiplier, move) if constants else expression


def is_constant(expression: sp.Basic) -> bool:
    """Tell whether it holds no field and no coordinate."""
    return not any(locate(s) or s.name == "_t" or s.name[:2] == "_x" for s in expression.free_symbols)


def linear_terms(expression: sp.Expr) -> list[tuple[sp.Expr, sp.Symbol]] | None:
    """Return each term of Σ c D_J z, with constant c and J in space, as a symbol c (ik)^J and its field."""
    terms = []
    for term in sp.Add.make_args(sp.expand_mul(expression)):
        c, s = term.as_independent(*filter(locate, term.free_symbols), as_Add=False)
        if not s.is_Symbol or not is_constant(c):
            return None
        field, J = place_of(s)
        terms.append((c * sp.Mul(*(sp.I * WAVENUMBERS[i] for i in J)), symbol(field)))
    return terms


def gathered(terms: Iterable[tuple[sp.Expr, sp.Symbol]]) -> sp.Expr:
    """Return Σ N(z) for pairs of a symbol and a bare field, with one node for each field and parity."""
    symbols: dict[tuple[sp.Symbol, bool], sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for value, z in terms:
        value = sp.expand_mul(value).subs({k * sp.sign(k): sp.Abs(k) for k in WAVENUMBERS[:3]})
        symbols[z, value.has(sp.I)] += value
    return sp.Add(*(Multiplier(sp.factor_terms(value), z) for (z, _), value in symbols.items()))
