"""The text of a certificate. msgen supplies the formulas, and the script does all the calculus on them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.resources import files

import sympy as sp

from msgen._version import __version__
from msgen.algebra.budget import within
from msgen.algebra.calculus import euler
from msgen.algebra.grouping import grouped
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.polynomial import Poly, poly
from msgen.laws.certificate.identities import Identities
from msgen.laws.certificate.printing import Printer, assigned, listed
from msgen.laws.certificate.statement import stated
from msgen.laws.results import Law
from msgen.symbolic.action import velocities_in
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.forces import read_forces
from msgen.symbolic.structure import Structure
from msgen.symbolic.vocabulary import PENDING

_WORK_FOR_ONE_IDENTITY = 20_000_000
_MOST_MODES = 64  # that are written out, for a law that holds for them but not for every profile
_ASSUMPTIONS = ("positive", "negative", "nonnegative", "nonpositive", "integer")
_RESERVED = (
    "sp sys reduce print zip len sum dict range all map str set sorted hasattr isinstance staticmethod "
    "classmethod test d dt space fields first second E C action forces first_order applied lift equation "
    "modes div tangent one_form two_form density flux source law combination"
)
_HEAD = '''"""A certificate for the model {name}, written by msgen {version}. It needs only SymPy.

It varies the action itself, checks every identity below, and exits with 0 only if all of them hold.
Stratonovich differentials obey the ordinary chain rule, so a path W is treated as a smooth function, d(f) as
the time derivative of f, dt as 1, and dW as d(W). A noise with modes is a function of space too.
"""
'''


def certificate(structure: Structure, laws: Mapping[str, Law]) -> tuple[str, list[str]]:
    """The script, and the claims that it leaves out since no identity was found for them."""
    script = _Script(structure)
    sections = [script.equations(), script.lift(), script.given(), script.forms()]
    sections += [script.law(name, law) for name, law in laws.items() if law or law.balance]
    body = "\n\n".join(text for section in sections if (text := "\n".join(section)))
    checker, tables, multipliers = _checker()
    checker += tables * ("Table(" in body) + multipliers * ("multiplier(" in body)
    head = _HEAD.format(name=re.sub(r"[^\w .-]", "_", structure.name), version=__version__)
    symbols = "\n".join(script.symbols(with_waves="multiplier(" in body))
    return (
        f"{head}\n{checker.rstrip()}\n\n\n{symbols}\n\n{body}\n\nfinish({script.omitted})\n",
        script.omitted,
    )


def _checker() -> list[str]:
    """The text of checker.py: what every script needs, and the sections for tables and for multipliers."""
    text = files("msgen.laws.certificate").joinpath("checker.py").read_text(encoding="utf-8")
    return re.split(r"(?m)^# (?:Tables|Multipliers)\n", text[text.index("import sys") :])


class _Script:
    def __init__(self, structure: Structure) -> None:
        self.structure, self.jet, self.omitted = structure, structure.jet, list[str]()
        defined = re.findall(r"(?m)^(?:def |class )?(\w+)[(:]", "".join(_checker()))
        self.show = Printer(structure, {*_RESERVED.split(), *defined})
        self.generic, self.by_mode = Identities(structure), Identities(structure, by_mode=True)
        typed = tuple(field for field in structure.fields if field.definition is None)
        self.typed = replace(self.generic.user, fields=typed)
        self.in_total = ", in_total=True" * structure.nonlocal_

    def symbols(self, with_waves: bool) -> Iterator[str]:
        structure, show = self.structure, self.show
        axes = ", ".join([show.time, *show.space])
        yield f"# Symbols\n{axes} = sp.symbols({axes!r}, real=True)\nspace = [{', '.join(show.space)}]"
        for p in structure.parameters:
            known = next((f", {word}=True" for word in _ASSUMPTIONS if getattr(p.user, f"is_{word}")), "")
            yield f"{show.parameters[p.symbol]} = sp.Symbol({show.parameters[p.symbol]!r}, real=True{known})"
        lists = {"fields": show.components, "first": show.tangents[0], "second": show.tangents[1]}
        for label, names in lists.items():
            note = "  # a tangent" * (label != "fields")
            yield f"{label} = [{', '.join(names)}] = unknowns({' '.join(names)!r}, {axes}){note}"
        for (real, imaginary), name in show.complex.items():
            yield f"{name} = {show.components[real]} + sp.I*{show.components[imaginary]}"
        yield f"dt, d = 1, lambda f: D(f, {show.time})"
        for noise, path, differential in zip(structure.noises, show.paths, show.differentials, strict=True):
            varying = [name for name, x in zip(show.space, self.jet.x, strict=True) if noise.varies(x)]
            yield f"[{path}] = unknowns({path!r}, {', '.join([show.time, *varying])})"
            yield f"{differential} = d({path})"
        if with_waves:
            for k, x in zip(show.wavenumbers, show.space, strict=True):
                yield f"{k} = sp.Symbol({k!r}, real=True)\nWAVES[{k}] = {x}"

    def equations(self) -> Iterator[str]:
        structure, show, jet, rates = self.structure, self.show, self.jet, self.generic.rates
        action = structure.L0.dot(jet.slopes(jet.dimension))
        applied = sp.zeros(jet.size, 1)
        for part, rate in zip(structure.parts, rates, strict=True):
            applied += part.applied * rate
            action += (sum(L.dot(jet.slopes(i)) for i, L in enumerate(part.L)) - part.H) * rate
        yield "# The action as it was typed"
        yield assigned("action", show(_carried_out(structure.origin.action)))
        yield "\n# The first-order action, and its equations E = 0 as the matrices of the solvers give them"
        yield assigned("first_order", show(action))
        yield listed("E", [show(row) for row in self.generic.rows])
        yield listed("applied", list(map(show, applied))) + "  # what forces add to the right"
        yield "equation = [euler(first_order, u) - F for u, F in zip(fields, applied)]"
        yield 'check("the equations", *(f - row for f, row in zip(equation, E)))'
        yield "\n# A combination of rows that holds no d() holds in its dt part and in each dW part: C = 0"
        yield listed("C", [show(c) for c in structure.constraints])
        for j, vector in enumerate(structure.null_vectors):
            index = structure.constraint_parts[j]
            row = show(vector.dot([self.generic.label("E", a) for a in range(jet.size)]))
            others = ", ".join(f"{path}: 0" for k, path in enumerate(show.paths, 1) if k != index)
            own = ("dt", *show.differentials)[index]
            yield f'check("constraint {j}", put({row}, {{{others}}}) - C[{j}]*{own})'
        if structure.inconsistencies:
            yield 'check("the parts of each constraint agree", 1)  # msgen found that they do not'

    def lift(self) -> Iterator[str]:
        """The typed action and forces have the same equations, once the added fields are eliminated."""
        structure, show, n = self.structure, self.show, self.typed.jet.size
        forces, given = [["0"] for _ in range(n)], self.typed
        for key, force in structure.origin.forces:
            own, text = given.components(key.args[0] if isinstance(key, sp.conjugate) else key), show(force)
            parts = [text] if len(own) == 1 else [f"2*real({text})", f"2*real(-sp.I*({text}))"]
            for a, part in zip(own, parts, strict=True):
                forces[a].append(part)
        yield "# With the added fields eliminated, these are the equations of the action as it was typed"
        definitions = self.generic.definitions(n).items()
        yield listed("lift", [f"{show.components[a]}: {show(value)}" for a, value in definitions], "{}")
        yield listed("forces", [" + ".join(terms[1:] or terms) for terms in forces])
        yield f"equation = [euler(action, u) + F for u, F in zip(fields[:{n}], forces)]"
        if n < self.jet.size:
            yield f'check("the added fields", *(put(row, lift) for row in E[{n}:]))'
        rows = read_forces(dict(structure.origin.forces), self.typed)
        moving = {place_of(s)[0] for s in velocities_in(sp.Tuple(*rows), self.jet)}
        if moving <= dict(structure.velocities).keys():
            yield 'check("the typed action", *(put(row, lift) - f for row, f in zip(E, equation)))'
            return
        # A force that holds d() mixes the rows.
        L = poly(real_parts(self.generic.read(structure.origin.action))[0])
        for a, force in enumerate(rows):
            row = euler(L, self.jet, a) + poly(self.generic.with_rates(force))
            yield from self._identity(f"the typed equation of {show.components[a]}", f"equation[{a}]", row)

    def given(self) -> Iterator[str]:
        if (found := self.structure.origin.found) is None:
            return
        typed = [] if found.ito else self._equations(found.equations)
        if typed and not self.omitted:
            yield "\n".join(["# The equations as they were typed", *typed])
            return
        self.omitted = [claim for claim in self.omitted if not claim.startswith("equation ")]
        yield "# The equations as they were solved: in Stratonovich's form, and with operators undone"
        yield from self._equations([equation.lhs for equation, _ in found.recovered])

    def _equations(self, sides: Sequence[sp.Expr]) -> list[str]:
        lines = []
        for k, side in enumerate(sides):
            lines.append(assigned("law", self.show(_carried_out(side))))
            real, imaginary = map(poly, real_parts(self.generic.read(side)))
            lines += self._identity(f"equation {k}", "real(law)" if imaginary else "law", real)
            if imaginary:
                lines += self._identity(f"equation {k}, imaginary part", "real(-sp.I*law)", imaginary)
        return lines

    def forms(self) -> Iterator[str]:
        """The paper's 1-form and 2-form laws, on the tangents a and b."""
        structure, show, jet = self.structure, self.show, self.jet
        a, b = (sp.Matrix([symbol(k * jet.size + c) for c in range(jet.size)]) for k in (1, 2))
        parts = list(zip(structure.parts, self.generic.rates, strict=True))
        thetas = [sum(part.L[i].dot(a) * rate for part, rate in parts) for i in range(jet.dimension)]
        kappas = [sum(a.dot(part.K[i] * b) * rate for part, rate in parts) for i in range(jet.dimension)]
        yield "# The 1-form law, on a tangent a"
        yield "div = lambda flux: sum(map(D, flux, space))"
        yield "tangent = lambda f, a: vary(f, dict(zip(fields, a)))"
        yield assigned("one_form", show(structure.L0.dot(a)))
        yield listed("flux", list(map(show, thetas)))
        yield "source = tangent(first_order, first) - sum(F*u for F, u in zip(applied, first))"
        yield "combination = lambda E, C: -sum(row*u for row, u in zip(E, first))"
        yield f'check_law("1-form law", d(one_form) + div(flux) - source, combination, E, C{self.in_total})'
        yield "\n# The 2-form law, on tangents a and b that solve the linearised equations"
        yield assigned("two_form", show(a.dot(structure.M * b)))
        yield listed("flux", list(map(show, kappas)))
        yield "combination = lambda E, C: sum("
        yield "    a*tangent(F, second) - b*tangent(F, first) for F, a, b in zip(E, first, second)\n)"
        if structure.damping is not None:
            yield assigned("source", f"-2*({show(structure.damping)})*two_form") + "  # the law is conformal"
        else:
            yield "source = combination(applied, C)" if structure.forced else "source = 0"
        yield f'check_law("2-form law", d(two_form) + div(flux) - source, combination, E, C{self.in_total})'

    def law(self, name: str, law: Law) -> Iterator[str]:
        few_modes = 0 < sum(len(noise.modes or ()) for noise in self.structure.noises) <= _MOST_MODES
        for identities in (self.generic, self.by_mode)[: 1 + few_modes]:
            found = within(_WORK_FOR_ONE_IDENTITY, partial(stated, law, identities))
            if found is not None:
                break
        else:
            self.omitted.append(name)
            return
        show, law_text, E = self.show, "d(density) + div(flux) - source", "E"
        yield f"# The law of {re.sub(r'[^A-Za-z0-9_]', '_', name)}"
        if identities is self.by_mode:
            yield from self._modes()
            law_text, E = f"put({law_text}, modes)", "[put(row, modes) for row in E]"
        yield assigned("density", show(found.density))
        yield listed("flux", list(map(show, found.flux)))
        yield assigned("source", show(found.source))
        yield assigned("combination", f"lambda E, C: {show(grouped(found.combination))}")
        yield f"check_law({name!r}, {law_text}, combination, {E}, C{', in_total=True' * (not found.flux)})"

    def _modes(self) -> Iterator[str]:
        show, sums = self.show, []
        for k, noise in enumerate(self.structure.noises):
            if noise.modes:
                names = " ".join(f"{show.paths[k]}[{m}]" for m in range(noise.channels))
                yield f"{show.mode_paths[k]} = unknowns({names!r}, {show.time})"
                sums.append(f"{show.paths[k]}: {show(self.by_mode.paths[k])}")
        yield listed("modes", sums, "{}")

    def _identity(self, claim: str, text: str, law: Poly) -> Iterator[str]:
        if (found := within(_WORK_FOR_ONE_IDENTITY, lambda: self.generic.combination(law))) is None:
            self.omitted.append(claim)
            return
        yield assigned("combination", f"lambda E, C: {self.show(grouped(found))}")
        yield f"check_law({claim!r}, {text}, combination, E, C)"


def _carried_out(expression: sp.Expr) -> sp.Expr:
    return expression.replace(lambda e: isinstance(e, PENDING), lambda e: e.doit())
