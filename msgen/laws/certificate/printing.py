"""Formulas as the Python of a certificate. No text that a user chose becomes code."""

import json
import keyword
import re
import textwrap
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

from msgen.algebra.jet import locate, path_of
from msgen.algebra.means import VOLUME, mean_factor
from msgen.algebra.operators import WAVENUMBERS, Multiplier, on_constants, shown, unguarded
from msgen.algebra.polynomial import exact
from msgen.algebra.solenoidal import plain_name
from msgen.algebra.tables import Tabulated
from msgen.symbolic.integrals import integral
from msgen.symbolic.notation import Increment, dt
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import vocabulary_of
from msgen.symbolic.vocabulary import distinct

_WIDTH = 110
_OURS = "§"  # marks the names that the script defines. All others are SymPy's.


class Printer(StrPrinter):
    """It takes the user's symbols and the jet's alike. The jet's further fields are the tangents a and b."""

    printmethod = "_never"

    def __init__(self, structure: Structure, reserved: set[str]) -> None:
        super().__init__()
        self.structure = structure
        self.user = vocabulary_of(structure)
        self._taken = set(reserved)
        self.time, *self.space = (self.name(s.name) for s in (structure.time, *structure.coords))
        self.parameters = {p.symbol: self.name(p.name) for p in structure.parameters}
        self.components = [self.name(name) for name in structure.names]
        self.complex = {f.components: self.name(f.name) for f in structure.fields if len(f.components) == 2}
        self.paths = [self.name(noise.label) for noise in structure.noises]
        self.differentials = [self.name(f"d{path}") for path in self.paths]
        self.mode_paths = [self.name(f"{path}_modes") for path in self.paths]
        self.tangents = [[self.name(f"{letter}_{name}") for name in self.components] for letter in "ab"]
        self.wavenumbers = [self.name(f"k_{x}") for x in self.space]
        self._tables: dict[Any, int] = {}
        self._as_differentials = False

    def name(self, wish: str) -> str:
        word = re.sub(r"[^A-Za-z0-9_]+", "_", wish).strip("_") or "s"
        word = "s" * word[0].isdigit() + word + "_" * keyword.iskeyword(word)
        (word,) = distinct([word], self._taken)
        self._taken.add(word)
        return word

    def __call__(self, expression: Any) -> str:
        text = self.doprint(sp.sympify(expression))
        text = re.sub(rf"(?<![\w{_OURS}.])(?!True\b|False\b)([A-Za-z]\w*)", r"sp.\1", text)
        return text.replace(_OURS, "")

    def typed(self, expression: sp.Expr) -> str:
        """Return the text with each time derivative written as d(), which Itô's calculus can read anew."""
        self._as_differentials = True
        text = self(expression)
        self._as_differentials = False
        return text

    def _derivative(self, text: str, axes: list[str]) -> str:
        if self._as_differentials and self.time in axes:
            others = list(axes)
            others.remove(self.time)
            return f"{_OURS}d({self._derivative(text, others)})"
        return f"{_OURS}D({text}, {', '.join(_OURS + axis for axis in axes)})" if axes else text

    def _print_Symbol(self, s: sp.Symbol) -> str:
        jet = self.structure.jet
        axes = [*self.space, self.time]
        if s in WAVENUMBERS[len(self.space) :]:  # a multiplier on a noise may have been given spare ones
            return "0"
        if s in WAVENUMBERS:
            return _OURS + self.wavenumbers[WAVENUMBERS.index(s)]
        if not s.name.startswith("_") or any(s == p.user for p in self.structure.parameters):
            s = self.user.symbol(s)
        place = locate(s)
        if place:
            names = [*self.components, *self.tangents[0], *self.tangents[1]]
            return self._derivative(_OURS + names[place[0]], [axes[i] for i in place[1]])
        path = path_of(s)
        if path:
            return self._path(*path)
        return _OURS + (self.parameters | dict(zip((*jet.x, jet.t), axes, strict=True)))[s]

    def _path(self, noise: int, mode: int | None) -> str:
        return _OURS + (self.paths[noise] if mode is None else f"{self.mode_paths[noise]}[{mode}]")

    def _print_Increment(self, n: Increment) -> str:
        if n == dt:
            return f"{_OURS}dt"
        if n.filter is not None:
            return self._print(Multiplier(n.filter, n.unfiltered))
        plain = n.noise.changed(wavenumbers=None)
        index = [noise.differential for noise in self.structure.noises].index(plain)
        axes = dict(zip((x.name for x in self.structure.coords), self.space, strict=True))
        return self._derivative(_OURS + self.differentials[index], [axes[x] for x in n.slopes])

    def _print_Function(self, f: sp.Function) -> str:
        if isinstance(f, integral):
            return f"({self._print(VOLUME)}*{_OURS}Mean({self._print(f.args[0])}))"
        if isinstance(f, Multiplier) and mean_factor(f.symbol) is not None:
            return f"{_OURS}Mean({self._print(on_constants(f.symbol) * f.argument)})"
        if isinstance(f, Multiplier):
            return f"{_OURS}multiplier({self._print(_certified(f.symbol))}, {self._print(f.argument)})"
        if isinstance(f, Tabulated):
            number = self._tables.setdefault(f.table.data.rank, len(self._tables))
            pairs = (f"{self._print(a)}, {n}" for a, n in zip(f.arguments, f.table.orders, strict=True))
            return f"{_OURS}Table({number}, {', '.join(pairs)})"
        if isinstance(f, sp.sign | sp.arg) and self._is_complex(f.args[0]):
            text = self._print(f.args[0])  # SymPy cannot differentiate these two at a complex value
            return f"(({text})/Abs({text}))" if isinstance(f, sp.sign) else f"atan2(im({text}), re({text}))"
        if f.func == _Guarded:
            return f"{_OURS}Guarded({', '.join(map(self._print, f.args))})"
        if not isinstance(f, AppliedUndef):
            return _OURS * (f.func.__name__ == "d") + super()._print_Function(f)
        path = path_of(sp.Symbol(plain_name(f)))
        if path:
            return self._path(*path)
        if re.fullmatch(r"_[EC]\d+", f.name):
            return f"{_OURS}{f.name[1]}[{f.name[2:]}]"
        ours = self.user.read(f)
        components = tuple(sorted(place[0] for s in ours.free_symbols if (place := locate(s))))
        return _OURS + self.complex[components] if len(components) == 2 else self._print(ours)

    def _is_complex(self, e: sp.Expr) -> bool:
        return e.has(*(field.user for field in self.structure.fields if len(field.components) == 2))

    def _print_Derivative(self, e: sp.Derivative) -> str:
        text = self._print(e.expr)
        axes = [self._print(v) for v in e.variables]
        if not all(axis[1:] in (self.time, *self.space) for axis in axes):
            return f"diff({text}, {', '.join(axes)})"
        if text[1:] in self.paths and _OURS + self.time in axes:
            axes.remove(_OURS + self.time)
            text = _OURS + self.differentials[self.paths.index(text[1:])]
        return self._derivative(text, [axis[1:] for axis in axes])

    def _print_Float(self, number: sp.Float) -> str:
        return self._print(exact(number))

    def _print_Rational(self, number: sp.Rational) -> str:
        return str(number.p) if number.q == 1 else f"Rational({number.p}, {number.q})"

    def _print_Mul(self, e: sp.Mul) -> str:
        if e.args[0].is_Float:
            e = sp.Mul(exact(e.args[0]), *e.args[1:])
        return super()._print_Mul(e) if e.is_Mul else f"({self._print(e)})"


_Guarded = sp.Function("Guarded")


def _certified(symbol: sp.Expr) -> sp.Expr:
    """Return a symbol for the script: its bare formula, with those cases at k = 0 that say more than that."""

    def written(*cases: Any) -> sp.Expr:
        whole = sp.Piecewise(*cases)
        formula = unguarded(whole)
        guards = [case for case in cases if unguarded(sp.Piecewise((1, case.cond), (0, True))) == 0]
        drops_a_pole = on_constants(formula).has(sp.nan, sp.zoo) and all(case.expr == 0 for case in guards)
        if shown(whole) == formula or drops_a_pole:
            return formula
        for value, condition in reversed(guards):
            for alternative in sp.Or.make_args(condition):
                level = sum(k**2 for k in WAVENUMBERS if alternative.has(k))
                formula = _Guarded(formula, value, level)
        return formula

    return symbol.replace(sp.Piecewise, written)


def wrapped(text: str, indent: int = 0) -> str:
    """Return a formula that is broken between its terms, within brackets that the caller has opened."""
    glued = re.sub(r" ([-+]) ", "\0\\1 ", text).replace(" ", "\1").replace("\0", " ")
    lines = textwrap.wrap(glued, _WIDTH - indent, break_long_words=False, break_on_hyphens=False)
    return "\n".join(" " * indent + line.replace("\1", " ") for line in lines)


def assigned(name: str, text: str) -> str:
    line = f"{name} = {text}"
    return line if len(line) <= _WIDTH else f"{name} = (\n{wrapped(text, 4)}\n)"


def called(start: str, arguments: list[str]) -> str:
    """Return a call such as `E = f(a, b)`, with one argument to a line if it is long."""
    line = f"{start}({', '.join(arguments)})"
    entries = "".join(f"{wrapped(text, 4)},\n" for text in arguments)
    return line if len(line) <= _WIDTH else f"{start}(\n{entries})"


def quoted(sentences: str, indent: int) -> str:
    """Return the text as string literals that follow each other, one to a line."""
    width = _WIDTH - indent - 4
    lines = textwrap.wrap(sentences, width, drop_whitespace=False, break_on_hyphens=False)
    return "\n".join(" " * indent + json.dumps(line, ensure_ascii=False) for line in lines)


def listed(name: str, texts: list[str], brackets: str = "[]") -> str:
    line = f"{name} = {brackets[0]}{', '.join(texts)}{brackets[1]}"
    entries = "".join(f"{wrapped(text, 4)},\n" for text in texts)
    return line if len(line) <= _WIDTH else f"{name} = {brackets[0]}\n{entries}{brackets[1]}"
