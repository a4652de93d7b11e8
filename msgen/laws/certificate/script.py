"""The text of a certificate. msgen supplies the formulas, and the script does all the calculus on them.

A script has its claims, then the text of calculus.py and checker.py, then the model as it was typed, and
last the formulas for each check. The checker reads the claims, so their sentences here are its sentences.
"""

import builtins
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.resources import files

import sympy as sp

from msgen._version import __version__
from msgen.algebra.budget import within
from msgen.algebra.calculus import Calculus, fields_in, variable
from msgen.algebra.grouping import grouped
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.modes import data_of
from msgen.algebra.polynomial import Poly, poly
from msgen.algebra.rules import Rules, complexity
from msgen.algebra.tables import tables_in
from msgen.errors import InputError
from msgen.laws.certificate.clebsch import recovery_of
from msgen.laws.certificate.identities import Identities
from msgen.laws.certificate.printing import Printer, assigned, called, listed, quoted
from msgen.laws.certificate.relations import (
    Paths,
    Relations,
    as_solved,
    as_typed,
    first_order,
    of_the_action,
    with_rate_slopes,
)
from msgen.laws.certificate.statement import Statement, constant_divisors, stated
from msgen.laws.results import Law
from msgen.symbolic.action import velocities_in
from msgen.symbolic.poisson.clebsch import Clebsch
from msgen.symbolic.structure import Structure
from msgen.symbolic.vocabulary import PENDING, distinct

_WORK_FOR_ONE_IDENTITY = 20_000_000
_MOST_MODES = 64  # that are written out, for a law that holds for them but not for every profile
_ASSUMPTIONS = ("positive", "negative", "nonnegative", "nonpositive", "integer")
_OWN_NAMES = (
    "ast builtins itertools re sys sp reduce Path "
    "CLAIMS NOT_CHECKED WITHOUT_IDENTITY fields first second E C action forces "
    "sides stratonovich typed typed_constraints solved solved_constraints solved_rows found first_order "
    "applied rows lift one_form two_form density flux source combination recovery found_recovery "
    "found_constraints"
)
_HEAD = '''"""A certificate for the model {name}, written by msgen {version}. It needs only SymPy.

It exits with 0 only if each of the claims below is checked and holds. To trust it, read the claims and the
section "The model as it was typed". Nothing after that section is taken on trust.

Stratonovich differentials obey the ordinary chain rule, so a path W is treated as a smooth function, d(f) as
the time derivative of f, dt as 1, and dW as d(W). A noise with modes is a function of space too.
"""
'''
_IMPORTS = """import ast
import builtins
import itertools
import re
import sys
from functools import reduce
from pathlib import Path

import sympy as sp
"""
_NOT_CHECKED = (
    "That solutions exist, that they are smooth in space, and that they avoid the zeros of whatever the "
    "equations or a density divide by.",
    "Boundary conditions. An integral is constant if the fields and the noise are periodic, or decay. "
    "A claim says so if its flux holds a coordinate or a potential.",
    "That a law is refuted, that no other law exists, or that a scheme keeps a law.",
    "A multiplier's symbol at the wavenumbers where it is singular, and a Piecewise where it changes case.",
)
_IN_TOTAL = " It holds for the integral alone."


def certificate(
    structure: Structure, laws: Mapping[str, Law], clebsch: Clebsch | None = None
) -> tuple[str, list[str]]:
    """Return the script, and the results that it leaves out since no identity was found for them.

    `structure` is the model's multisymplectic form, which is that of `clebsch` if it has a Clebsch
    action. The laws may belong to either form.
    """
    script = _Script(structure)
    _check_corrections(script)
    checks = [
        script.conversion(),
        script.solved_form(),
        script.first_order(),
        script.recovery(clebsch),
        script.forms(),
    ]
    law_sections = [script.law(name, law) for name, law in laws.items() if law or law.balance]
    sections = [script.model(), *checks, *law_sections]
    body = "\n\n".join("\n".join(section) for section in sections if section)
    symbols = "\n".join(script.symbols(with_waves="multiplier(" in body or script.solved is not None))
    head = _HEAD.format(name=re.sub(r"[^\w .-]", "_", structure.name), version=__version__)
    pieces = [head, script.lists(), _pasted(), f"{symbols}\n", f"{body}\n", "finish(WITHOUT_IDENTITY)\n"]
    return "\n".join(pieces), script.omitted


def _check_corrections(script: "_Script") -> None:
    """Refuse a model whose Itô correction holds numbers that a script cannot work out."""
    if script.found is None or not script.found.ito:
        return
    rows = sp.Tuple(*(row.expr() for row in script.typed.rows))
    filtered = [noise.part for noise in script.structure.noises if noise.filter is not None]
    if script.found.white:
        reason = "a sum over the points of a grid"
    elif any(data_of([node]) for node in tables_in(rows)):
        reason = "a sum over modes from data, or over too many to write out"
    elif any(fields_in(part.terms, *part.L) for part in filtered):
        reason = "a sum over filtered modes"
    else:
        return
    raise InputError(
        f"Itô's correction of this model is {reason}, which a certificate cannot check. Call verify() "
        "without one, or give the noise a few modes as formulas, with no multiplier."
    )


def _pasted() -> str:
    """Return the part that is the same in every certificate."""
    folder = files("msgen.laws.certificate")
    calculus = folder.joinpath("calculus.py").read_text(encoding="utf-8")
    checker = folder.joinpath("checker.py").read_text(encoding="utf-8")
    pieces = [
        _IMPORTS,
        calculus[calculus.index("# The calculus") :] + "\n",
        checker[checker.index("# The checks") :] + "\n",
        "audit()\n",
    ]
    return "\n".join(pieces)


class _Script:
    """Each public method returns the lines of one section, and enters its claims in `claims`."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.jet = structure.jet
        self.found = structure.origin.found
        self.claims: dict[str, str] = {}
        self.omitted: list[str] = []
        pasted_names = re.findall(r"(?m)^(?:def |class )?(\w+)(?:[(:]| =)", _pasted())
        self.show = Printer(structure, {*_OWN_NAMES.split(), *pasted_names, *vars(builtins)})
        self.paths = Paths(structure)
        self.typed = as_typed(self.paths)
        self.solved: Relations | None
        self.solved, self.operators = as_solved(self.paths, self.typed) or (None, [])
        self.varied = first_order(self.paths)
        self._identities: dict[tuple[int, bool], Identities] = {}
        self._needs_modes = bool(self.found and self.found.ito)

    def lists(self) -> str:
        """Return the claims, and what is not checked."""
        lines = ["CLAIMS = {"]
        for name, sentences in self.claims.items():
            short = f"    {name!r}: {quoted(sentences, 0)},"
            is_short = "\n" not in short and len(short) <= 110
            lines.append(short if is_short else f"    {name!r}: (\n{quoted(sentences, 8)}\n    ),")
        lines += ["}", "NOT_CHECKED = [", *(f"{quoted(text, 4)}," for text in _NOT_CHECKED), "]"]
        lines.append(f"WITHOUT_IDENTITY = {self.omitted}  # results of msgen that this script cannot check\n")
        return "\n".join(lines)

    # The model

    def symbols(self, with_waves: bool) -> list[str]:
        structure = self.structure
        show = self.show
        lines = ["# Symbols", _declared([show.time, *show.space], "coordinates")]
        if with_waves:
            lines.append(_declared(show.wavenumbers, "wavenumbers"))
        for parameter in structure.parameters:
            name = show.parameters[parameter.symbol]
            known = [f"{word}=True" for word in _ASSUMPTIONS if getattr(parameter.user, f"is_{word}")]
            lines.append(called(f"{name} = sp.Symbol", [repr(name), "real=True", *known[:1]]))
        partners = {b for a, b in structure.M.todok() if a in structure.uniform}
        of_time = sorted(structure.uniform | partners)
        lines.append("fields = " + _declared(show.components, "functions", of_time))
        lines.append("first = " + _declared(show.tangents[0], "functions", of_time) + "  # a tangent")
        lines.append("second = " + _declared(show.tangents[1], "functions", of_time) + "  # a tangent")
        for (real, imaginary), name in show.complex.items():
            lines.append(f"{name} = {show.components[real]} + sp.I*{show.components[imaginary]}")
        for noise, path, differential in zip(structure.noises, show.paths, show.differentials, strict=True):
            if noise.slopes or noise.filter is not None:
                continue
            space = [name for name, x in zip(show.space, self.jet.x, strict=True) if noise.varies(x)]
            lines += [called(f"{path} = path", [repr(path), *space]), f"{differential} = d({path})"]
        return lines

    def model(self) -> list[str]:
        """Return what was typed. It is written last, when it is known whether a law needs the modes."""
        show = self.show
        lines = ["# The model as it was typed"]
        for k in range(len(self.structure.independent)):
            lines += self._modes(k)
        if self.found is None:
            lines += self._action("typed = typed_action", self.typed)
        else:
            sides = ", ".join(show.typed(_carried_out(side)) for side in self.found.equations)
            lines.append(assigned("sides", f"lambda d: [{sides}]"))
            if self.found.ito:
                return lines
            lines.append(f"typed = typed_equations(sides, {self._fields(self.typed)})")
        return [*lines, self._constraints("typed_constraints", "typed", self.typed)]

    def _modes(self, k: int) -> list[str]:
        """Return the lines that give the modes of an independent noise, if a claim rests on them."""
        show = self.show
        noise = self.structure.noises[k]
        views = [view.differential for view in self.structure.noises]
        components = [views.index(component) for component in noise.differential.components]
        paths = ", ".join(show.paths[c] for c in components)
        is_data = data_of(noise.modes or ()) is not None
        lines = []
        if noise.modes and (self._needs_modes or (noise.solenoidal and not is_data)):
            shapes = [f"[{', '.join(map(show, self.structure.noises[c].modes or ()))}]" for c in components]
            arguments = [f"[{paths}]", f"[{', '.join(shapes)}]"] if noise.is_vector else [paths, *shapes]
            lines.append(called(f"{show.mode_paths[k]} = modes", arguments))
        if noise.solenoidal:
            claim = f"the divergence of {show.paths[k]}"
            if is_data:
                self.omitted.append(claim)
            else:
                self.claims[claim] = f"Each mode of the vector `({paths},)` is free of divergence."
                if noise.differential.modes.has(sp.Float):
                    self.claims[claim] += " Numbers agree to 12 digits."
            lines.append(called("without_divergence", [f"[{paths}]", "WITHOUT_IDENTITY"]))
        return lines

    def _fields(self, relations: Relations) -> str:
        return f"[{', '.join(self.show.components[: relations.jet.size])}]"

    def _action(self, call: str, relations: Relations) -> list[str]:
        """Return the lines that vary the action as it was typed or found."""
        show = self.show
        pairs = []
        for key, force in self.structure.origin.forces:
            components = self.paths.vocabulary.components(
                key.args[0] if isinstance(key, sp.conjugate) else key
            )
            field = show.complex[components] if len(components) == 2 else show.components[components[0]]
            pairs.append(f"({field}, {show(_carried_out(force))})")
        return [
            assigned("action", show(_carried_out(self.structure.origin.action))),
            listed("forces", pairs),
            called(call, ["action", "forces", self._fields(relations)]),
        ]

    def _constraints(self, name: str, equations: str, relations: Relations) -> str:
        calls = []
        for constraint in relations.constraints:
            weights = ", ".join(
                f"{r}: {self.show(weight.expr())}" for r, weight in constraint.weights.items()
            )
            differential = ("dt", *self.show.differentials)[constraint.part]
            calls.append(f"constraint({equations}, {{{weights}}}, {differential})")
        return listed(name, calls)

    def conversion(self) -> list[str]:
        if self.found is None or not self.found.ito:
            return []
        claim = (
            "The rows `stratonovich` are the typed equations, whose noise is Itô's, in Stratonovich's form."
        )
        modes = [mode for noise in self.structure.noises for mode in noise.differential.modes]
        if sp.Tuple(*self.found.equations, *modes).has(sp.Float):
            claim += " Numbers agree to 12 digits."
        self.claims["Itô's conversion"] = claim
        return [
            "# The same equations in Stratonovich's form",
            listed("stratonovich", [self._formula(row) for row in self.typed.rows]),
            f"typed = ito_equations(sides, {self._fields(self.typed)}, stratonovich)",
            self._constraints("typed_constraints", "typed", self.typed),
        ]

    def solved_form(self) -> list[str]:
        if self.solved is None:
            return []
        self.claims["the typed equations"] = (
            "Each is a derivative, or an inverse operator, applied to its row in `solved_rows`. A derivative "
            "loses the mean, so the solved form also fixes a constant of integration."
        )
        return [
            "# The equations in the form in which they are solved",
            listed("solved_rows", [self._formula(row) for row in self.solved.rows]),
            f"solved = solved_equations(solved_rows, [{', '.join(map(self.show, self.operators))}])",
            self._constraints("solved_constraints", "solved", self.solved),
        ]

    def _formula(self, p: Poly) -> str:
        return self.show(grouped(p))

    # The action

    def first_order(self) -> list[str]:
        structure = self.structure
        jet = self.jet
        action = structure.L0.dot(jet.slopes(jet.dimension))
        forces = sp.zeros(jet.size, 1)
        for part, rate in zip(structure.parts, self.paths.rates, strict=True):
            forces -= part.applied * rate + with_rate_slopes(part, rate, jet)
            action += (sum(L.dot(jet.slopes(i)) for i, L in enumerate(part.L)) - part.H) * rate
        pairs = [f"({self.show(z)}, {self.show(F)})" for z, F in zip(jet.z, forces, strict=True) if F != 0]
        self.claims["the equations"] = (
            "The matrices M, K and grad H give the variations of the first-order action."
        )
        if (
            structure.inconsistencies
        ):  # msgen found that this is false, so nothing checks it and the run fails
            self.claims["the constraints"] = (
                "Each constraint says the same in its dt part and in every dW part."
            )
        return [
            "# The first-order action, its equations E = 0 and its constraints C = 0",
            assigned("first_order", self.show(action)),
            listed("applied", pairs),
            "E = first_order_action(first_order, applied, fields)",
            self._constraints("C", "E", self.varied),
            listed("rows", [self._formula(row) for row in self.varied.rows]),
            "check_rows(rows)",
        ]

    def recovery(self, clebsch: Clebsch | None) -> list[str]:
        """Return the checks that the first-order action gives back what was typed."""
        if self.found is None:
            return ["# It gives back the typed action", *self._lift("the typed action", "typed", self.typed)]
        of_action = of_the_action(self.paths)
        equations = "typed" if self.solved is None else "solved"
        lines = [
            "# It gives back the action that was found, and the equations",
            *self._action("found = found_action", of_action),
            *self._lift("the found action", "found", of_action),
        ]
        if clebsch is not None:
            return lines + self._by_momentum_map(clebsch, equations)
        return lines + self._combinations(f"the {equations} equations", equations, self.solved or self.typed)

    def _by_momentum_map(self, clebsch: Clebsch, equations: str) -> list[str]:
        """Return the check that the typed or solved equations follow from those of a Clebsch action."""
        recovery = recovery_of(clebsch, self.paths)
        claim = "Each equation follows from those of the found action."
        if any(recovery.forces):
            forces = ", ".join(map(self._formula, recovery.forces))
            pushes = ", ".join(map(self._formula, recovery.pushes))
            claim += f" The forces `{forces},` act on its labels through pushes, and so equal `{pushes},`."
        self.claims[f"the {equations} equations"] = claim + self._where(recovery.nonzero)
        return [
            listed("found_constraints", [f"constraint(found, {{{a}: 1}}, dt)" for a in recovery.constrained]),
            listed("recovery", [f"lambda E, C: {self._formula(p)}" for p in recovery.combinations]),
            f"check_clebsch({equations}, recovery, found, found_constraints)",
        ]

    def _lift(self, claim: str, equations: str, relations: Relations) -> list[str]:
        forces = sp.Tuple(*(self.paths.read(force) for _, force in self.structure.origin.forces))
        moving = {place_of(s)[0] for s in velocities_in(forces, self.jet)}
        if moving - dict(self.structure.velocities).keys():  # a force that holds d() mixes the rows
            return self._combinations(claim, equations, relations)
        self.claims[claim] = "Its equations, with the forces, are the first-order ones less the added fields."
        definitions = self._definitions(relations.jet.size).items()
        lift = [f"{self.show.components[a]}: {self.show(value)}" for a, value in definitions]
        return [listed("lift", lift, "{}"), f"check_lift({equations}, lift)"]

    def _definitions(self, first: int) -> dict[int, sp.Expr]:
        """Return the fields from this one on in terms of those before it, as their own rows give them."""
        structure = self.structure
        added = range(first, self.jet.size)
        constraints = dict(zip(structure.auxiliary, structure.constraints, strict=True))
        own = [self.varied.rows[a] if any(structure.M[a, :]) else poly(constraints[a]) for a in added]
        rules = Rules(Calculus(self.jet), sorted(own, key=complexity), added, implicit=False)
        return {a: rules.reduce(variable(a)).expr() for a in added}

    def _combinations(self, claim: str, equations: str, relations: Relations) -> list[str]:
        """Return the check that each of these rows is a combination of the first-order equations."""
        identities = self._identities_of(self.varied, by_mode=False)
        combinations = []
        for row in relations.rows:
            found = within(_WORK_FOR_ONE_IDENTITY, partial(identities.combination, row))
            if found is not None:
                combinations.append(found[0])
        formulas = sp.Tuple(*(p.expr() for p in combinations))
        nonzero = constant_divisors(formulas, [self.varied, relations])
        if len(combinations) < len(relations.rows) or nonzero is None:
            self.omitted.append(claim)
            return []
        self.claims[claim] = "Each equation follows from those of the first-order action." + self._where(
            nonzero
        )
        name = "found_recovery" if equations == "found" else "recovery"
        texts = [f"lambda E, C: {self._formula(p)}" for p in combinations]
        return [listed(name, texts), f"check_recovery({equations}, {name}, C)"]

    def _where(self, nonzero: sp.Expr) -> str:
        return "" if nonzero == 1 else f" It holds where `{self.show(nonzero)}` is not zero."

    def _identities_of(self, relations: Relations, by_mode: bool) -> Identities:
        key = (id(relations), by_mode)
        if key not in self._identities:
            if by_mode:
                relations = replace(relations, rows=tuple(map(self.paths.by_mode, relations.rows)))
            self._identities[key] = Identities(relations)
        return self._identities[key]

    def forms(self) -> list[str]:
        """Return the paper's 1-form and 2-form laws, on the tangents a and b."""
        structure = self.structure
        show = self.show
        size = self.jet.size
        a = sp.Matrix([symbol(size + c) for c in range(size)])
        b = sp.Matrix([symbol(2 * size + c) for c in range(size)])
        parts = list(zip(structure.parts, self.paths.rates, strict=True))
        directions = range(0 if structure.nonlocal_ else self.jet.dimension)  # multipliers leave no flux
        thetas = [sum(part.L[i].dot(a) * rate for part, rate in parts) for i in directions]
        kappas = [sum(a.dot(part.K[i] * b) * rate for part, rate in parts) for i in directions]

        ending = _IN_TOTAL if structure.nonlocal_ else ""
        sources = "has the source that the forces give it" if structure.forced else "is conserved"
        self.claims["1-form law"] = (
            f"The 1-form changes as the action varies, with the work of any forces.{ending}"
        )
        self.claims["2-form law"] = f"The 2-form {sources}.{ending}"
        if structure.damping is not None:
            self.claims["conformal law"] = (
                f"The 2-form decays at the rate `{show(2 * structure.damping)}`.{ending}"
            )
        return [
            "# The 1-form law, on a tangent",
            assigned("one_form", show(structure.L0.dot(a))),
            listed("flux", list(map(show, thetas))),
            "check_one_form(one_form, flux, first)",
            "",
            "# The 2-form law, on two tangents that solve the linearised equations",
            assigned("two_form", show(a.dot(structure.M * b))),
            listed("flux", list(map(show, kappas))),
            "check_two_form(two_form, flux, first, second)",
        ]

    # The laws of densities

    def law(self, name: str, law: Law) -> list[str]:
        found = self._statement(law)
        if found is None:
            self.omitted.append(name)
            return []
        statement, equations, by_mode = found
        self._needs_modes |= by_mode
        (claim,) = distinct([name], [*self.claims, "conformal law"])
        self.claims[claim] = self._sentences(statement, by_mode, is_solved=equations == "solved")
        arguments = ["d(density) + div(flux) - source", "combination", equations, f"{equations}_constraints"]
        return [
            f"# The law of {re.sub(r'[^A-Za-z0-9_]', '_', name)}",
            assigned("density", self.show(statement.density)),
            listed("flux", list(map(self.show, statement.flux))),
            assigned("source", self.show(statement.source)),
            assigned("combination", f"lambda E, C: {self._formula(statement.combination)}"),
            called("check_law", [repr(claim), *arguments]),
        ]

    def _statement(self, law: Law) -> tuple[Statement, str, bool] | None:
        """Return the law under the fewest assumptions, the name of its equations, and `by_mode`."""
        modes = sum(len(noise.modes or ()) for noise in self.structure.independent)
        for equations, relations in (("typed", self.typed), ("solved", self.solved)):
            if relations is None:
                break
            for by_mode in (False, True) if 0 < modes <= _MOST_MODES else (False,):
                identities = self._identities_of(relations, by_mode)
                statement = within(_WORK_FOR_ONE_IDENTITY, partial(stated, law, identities, by_mode))
                if statement is not None:
                    return statement, equations, by_mode
        return None

    def _sentences(self, statement: Statement, by_mode: bool, is_solved: bool) -> str:
        show = self.show
        verdict = "is conserved" if statement.source == 0 else f"has the source `{show(statement.source)}`"
        text = f"The density `{show(statement.density)}` {verdict}."
        if not statement.flux:
            text += _IN_TOTAL
        if by_mode:
            text += " It needs the modes of the noise."
        if is_solved:
            text += " It takes the equations in their solved form."
        if statement.jumping:
            text += f" The flux holds `{', '.join(map(show, statement.jumping))}`, and need not be periodic."
        return text + self._where(statement.nonzero)


def _declared(names: Sequence[str], function: str, of_time: Sequence[int] = ()) -> str:
    options = f", of_time={list(of_time)}" if of_time else ""
    return f"[{', '.join(names)}] = {function}({' '.join(names)!r}{options})"


def _carried_out(expression: sp.Expr) -> sp.Expr:
    return expression.replace(lambda e: isinstance(e, PENDING), lambda e: e.doit())
