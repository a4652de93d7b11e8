"""SymPy expressions as the bodies of generated functions.

Only what is listed here can be printed, and a user's name is used only if it is a harmless identifier.
"""

import builtins
import keyword
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from msgen.algebra.tables import Tabulated
from msgen.codegen.symbols import Symbols
from msgen.codegen.tables import Tables
from msgen.errors import InputError
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user

_CIRCULAR = [prefix + name + h for name in ("sin", "cos", "tan") for prefix in ("", "a") for h in ("", "h")]
# SymPy's name -> the C library's.
LIBRARY = {name: name for name in [*_CIRCULAR, "atan2", "exp", "log", "erf", "erfc", "floor"]}
LIBRARY |= {"ceiling": "ceil", "gamma": "tgamma", "loggamma": "lgamma", "power": "pow"}
VECTORISED = {"sin", "cos", "exp"}  # these have versions of our own, for all lanes at once
_REWRITES: dict[type, Callable[..., sp.Expr]] = {
    sp.sec: lambda a: 1 / sp.cos(a),
    sp.csc: lambda a: 1 / sp.sin(a),
    sp.cot: lambda a: sp.cos(a) / sp.sin(a),
    sp.sech: lambda a: 1 / sp.cosh(a),
    sp.csch: lambda a: 1 / sp.sinh(a),
    sp.coth: lambda a: 1 / sp.tanh(a),
    sp.asec: lambda a: sp.acos(1 / a),
    sp.acsc: lambda a: sp.asin(1 / a),
    sp.acot: lambda a: sp.atan(1 / a),
    sp.asech: lambda a: sp.acosh(1 / a),
    sp.acsch: lambda a: sp.asinh(1 / a),
    sp.acoth: lambda a: sp.atanh(1 / a),
    sp.Mod: lambda a, b: a - b * sp.floor(a / b),
    sp.frac: lambda a: a - sp.floor(a),
    sp.sinc: lambda a: sp.Piecewise((1, sp.Eq(a, 0)), (sp.sin(a) / a, True)),
}
_CONTEXT = ["t", "x", "dt", "per_dt", "per_dx", "rate", "profile", "table"]  # attributes of the argument `at`
_ARGUMENTS = (
    "at z z_x unknown stage state change slope force hessian k frozen jump eigenvalue tangent variances"
)
_HELPERS = "math sqrt where compare maximum minimum Complex"
_RESERVED = {*keyword.kwlist, *dir(builtins), *LIBRARY, *_CONTEXT, *_ARGUMENTS.split(), *_HELPERS.split()}
_WIDTH = 110
_NO_FORMULA = sp.Symbol("math.nan")


def identifiers(names: Iterable[str], fallback: str, taken: Iterable[str] = ()) -> list[str]:
    """Return a distinct Python identifier for each name, as near to it as is safe."""
    used = {*_RESERVED, *taken}
    result = []
    for index, name in enumerate(names):
        text = re.sub(r"[α-ωΑ-Ω]", lambda letter: unicodedata.name(letter[0], "").split()[-1].lower(), name)
        text = text.removeprefix("\\")
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,30}", text):
            text = f"{fallback}{index}"
        while text in used:
            text += "_"
        used.add(text)
        result.append(text)
    return result


class Printer(StrPrinter):
    """Prints for one model, and remembers which tables and functions of the C library that took."""

    printmethod = "_msgen_never"  # no object gets to print itself

    def __init__(self, structure: Structure) -> None:
        super().__init__({"order": "none"})
        self.structure = structure
        self.library: set[str] = set()
        self.tables = Tables(structure)
        self.symbols = Symbols(structure)
        jet = structure.jet
        self.components = identifiers(structure.names, "component")
        self.parameters = identifiers((p.name for p in structure.parameters), "parameter", self.components)
        self._groups = {
            "z": dict(zip(jet.z, self.components, strict=True)),
            "at.parameters": {
                p.symbol: name for p, name in zip(structure.parameters, self.parameters, strict=True)
            },
        }
        self._names = {jet.t: "t", **self._groups["z"], **self._groups["at.parameters"]}
        for i in range(jet.dimension):
            self._names[jet.x[i]] = f"x[{i}]"
            self._names |= {slope: f"z_x[{i}][{a}]" for a, slope in enumerate(jet.slopes(i))}

    def body(self, common: bool = False, **results: Any) -> str:
        """Return the body of a function that returns the results: expressions, in nested lists or dicts.

        With `common`, repeated subexpressions get names. Lifting one out of its Piecewise is harmless, since
        the lanes evaluate every branch and nothing raises. Results named `symbol` are those of multipliers.
        """
        if "symbol" in results:
            self.symbols.record(results["symbol"])
            results["symbol"] = [s if self._can_compile(s) else _NO_FORMULA for s in results["symbol"]]
        leaves = self.tables.replaced([sp.sympify(leaf) for leaf in _leaves(list(results.values()))])
        symbols = set().union(*(leaf.free_symbols for leaf in leaves))
        chosen = {symbol for group in self._groups.values() for symbol in group}  # named by the user
        stems = {re.split(r"[\[.]", self._names.get(s, s.name))[0] for s in symbols - chosen}
        self._name_locals(taken=stems | results.keys())

        # Unpack the arguments, name the common subexpressions, and then lay out the results.
        lines = []
        for source, group in self._groups.items():
            if symbols & group.keys():
                names = ", ".join(self._names[symbol] for symbol in group)
                lines.append(f"{names} = {source}" if len(group) > 1 else f"({names},) = {source}")
        context = [name for name in _CONTEXT if name in stems]
        if context:
            lines.append(f"{', '.join(context)} = {', '.join(f'at.{name}' for name in context)}")
        if common:
            temporaries, leaves = sp.cse(leaves, sp.numbered_symbols("_", real=True))
            lines += [f"{name} = {self._print(value)}" for name, value in temporaries]
        texts = map(self._print, leaves)
        if len(results) == 1:
            lines.append(f"return {_layout(next(iter(results.values())), texts)}")
        else:
            lines += [f"{name} = {_layout(value, texts)}" for name, value in results.items()]
            lines.append(f"return {', '.join(results)}")
        return "\n".join("    " + line for line in "\n".join(lines).splitlines())

    def _name_locals(self, taken: set[str]) -> None:
        """Name each component and parameter in the next body, so that none hides another name in it."""
        preferred = {symbol: name for group in self._groups.values() for symbol, name in group.items()}
        self._names |= dict(zip(preferred, identifiers(preferred.values(), "value", taken), strict=True))

    def _can_compile(self, symbol: sp.Expr) -> bool:
        """Tell whether a symbol holds neither a table nor a special function."""
        if symbol.has(Tabulated):
            return False
        try:
            Printer(self.structure)._print(symbol)
        except InputError:
            return False
        return True

    def _print(self, expr: Any, **settings: Any) -> str:
        if expr is sp.I:
            return "Complex(0.0, 1.0)"
        if isinstance(expr, sp.Expr) and not expr.is_Integer and not expr.free_symbols:
            return self._number(expr)
        if expr.func in _REWRITES:
            return f"({self._print(_REWRITES[expr.func](*expr.args))})"
        name = type(expr).__name__
        if name in LIBRARY and type(expr) is getattr(sp, name, None):
            return self._library(name, *expr.args)
        if expr.is_Integer or isinstance(expr, sp.Add):
            return super()._print(expr, **settings)
        method = getattr(self, "_code_" + ("Relational" if expr.is_Relational else name), None)
        if method is None:
            raise InputError(self._refusal(expr))
        return str(method(expr))

    def _refusal(self, expr: sp.Basic) -> str:
        jet = self.structure.jet
        message = (
            f"The solver needs {to_user(self.structure, expr)}, and cannot compile {type(expr).__name__}. "
            "Write the action with powers, exp, log, erf, trigonometric and hyperbolic functions, Abs, sign, "
            "Max, Min and Piecewise; a series or a rational approximation will do."
        )
        if expr.has(*jet.x, jet.t) and not expr.has(*jet.z):
            message += " So will its values at points, given to msgen.tabulated."
        return message

    def _number(self, expr: sp.Expr) -> str:
        value = expr if expr.is_Float else expr.evalf(30)
        if not (value.is_Number and abs(float(value)) < float("inf")):
            raise InputError(
                f"The equations hold the number {expr}, which is not a finite real double. Rescale it."
            )
        return repr(float(value))

    def _library(self, name: str, *arguments: sp.Expr) -> str:
        self.library.add(name)
        return f"{name}({self.stringify(arguments, ', ')})"

    def _code_Symbol(self, expr: sp.Symbol) -> str:
        return self._names.get(expr, expr.name)

    _code_OurGridSum = _code_Symbol

    def _code_Mul(self, expr: sp.Mul) -> str:
        coefficient, factors = expr.as_coeff_mul(rational=False)
        below = [factor.base**-factor.exp for factor in factors if _is_reciprocal(factor)]
        above = [factor for factor in factors if not _is_reciprocal(factor)]
        # What is the same in every cell goes first, so that the compiler multiplies it once.
        above.sort(key=_varies_by_cell)
        if abs(coefficient) != 1 or not above:
            above.insert(0, abs(coefficient))
        text = " * ".join(self.parenthesize(factor, PRECEDENCE["Mul"]) for factor in above)
        for factor in below:
            text += " / " + self.parenthesize(factor, PRECEDENCE["Mul"])
        return f"-{text}" if coefficient < 0 else text

    def _code_Pow(self, expr: sp.Pow) -> str:
        base, exponent = expr.args
        if exponent.is_Float and float(2 * exponent).is_integer():
            exponent = sp.Rational(exponent)
        if not (exponent.is_Rational and exponent.q <= 2):
            return self._library("power", base, exponent)
        text = f"sqrt({self._print(base)})" if exponent.q == 2 else self.parenthesize(base, PRECEDENCE["Pow"])
        if abs(exponent.p) != 1:
            text += f"**{abs(exponent.p)}"
        return f"(1 / {text})" if exponent < 0 else text

    def parenthesize(self, item: sp.Basic, level: int, strict: bool = False) -> str:
        text = self._print(item)
        compound = (
            item.is_Add or item.is_Mul or text.startswith("-") or (item.is_Pow and level > PRECEDENCE["Mul"])
        )
        return f"({text})" if compound and level >= PRECEDENCE["Mul"] else text

    def _code_Abs(self, expr: sp.Abs) -> str:
        return f"abs({self._print(expr.args[0])})"

    def _code_sign(self, expr: sp.sign) -> str:
        return self._step(expr.args[0], "-1.0", "0.0")

    def _code_Heaviside(self, expr: sp.Heaviside) -> str:
        return self._step(expr.args[0], "0.0", self._print(expr.args[1]))

    def _step(self, argument: sp.Expr, below: str, at_zero: str) -> str:
        a = self._print(argument)
        zero = f'where(compare({a}, "==", 0), {at_zero}, math.nan)'
        return f'where(compare({a}, ">", 0), 1.0, where(compare({a}, "<", 0), {below}, {zero}))'

    def _code_Max(self, expr: sp.Max | sp.Min) -> str:
        first, *others = map(self._print, expr.args)
        for other in others:
            first = f"{'maximum' if isinstance(expr, sp.Max) else 'minimum'}({first}, {other})"
        return first

    _code_Min = _code_Max

    def _code_Piecewise(self, expr: sp.Piecewise) -> str:
        text = "math.nan"
        for value, condition in reversed(expr.args):
            branch = "math.nan" if value is sp.nan else self._print(value)
            text = branch if condition is sp.true else f"where({self._print(condition)}, {branch}, {text})"
        return text

    def _code_Relational(self, expr: sp.Rel) -> str:
        return f'compare({self._print(expr.lhs)}, "{expr.rel_op}", {self._print(expr.rhs)})'

    def _code_And(self, expr: sp.And | sp.Or) -> str:
        return "(" + (" & " if isinstance(expr, sp.And) else " | ").join(map(self._print, expr.args)) + ")"

    _code_Or = _code_And

    def _code_Not(self, expr: sp.Not) -> str:
        return f"~{self._print(expr.args[0])}"

    def _code_ITE(self, expr: sp.ITE) -> str:
        return self._print(expr.to_nnf())


def _is_reciprocal(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)


def _varies_by_cell(factor: sp.Expr) -> bool:
    """Tell whether a factor holds an item of an array, other than the rate of a noise."""
    return any("[" in symbol.name and "rate" not in symbol.name for symbol in factor.free_symbols)


def literal(nested: Any) -> str:
    """Return nested lists, tuples and dicts of plain numbers as text, on several lines if need be."""
    return _layout(nested, map(repr, _leaves(nested)))


def _leaves(nested: Any) -> Iterator[Any]:
    if isinstance(nested, list | tuple | Mapping):
        items = nested.values() if isinstance(nested, Mapping) else nested
        for item in items:
            yield from _leaves(item)
    else:
        yield nested


def _layout(nested: Any, texts: Iterator[str]) -> str:
    """Return a literal of the same shape with the next texts as its leaves, on one line where it fits."""
    if isinstance(nested, Mapping):
        opening, closing = "{}"
        items = [f"{key}: {_layout(item, texts)}" for key, item in nested.items()]
    elif isinstance(nested, list | tuple):
        opening, closing = "[]" if isinstance(nested, list) else "()"
        items = [_layout(item, texts) for item in nested]
    else:
        return next(texts)
    is_single = isinstance(nested, tuple) and len(nested) == 1
    line = opening + ", ".join(items) + ("," if is_single else "") + closing
    if len(line) < _WIDTH - 20 and "\n" not in line:
        return line
    return "\n".join([opening, *("    " + row for item in items for row in f"{item},".splitlines()), closing])
