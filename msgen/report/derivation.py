"""The derivation of a model as terminal text, JSON, a LaTeX document, or Markdown for Jupyter."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress

import sympy as sp

from msgen.algebra.modes import data_of
from msgen.errors import InputError
from msgen.laws.display import document
from msgen.laws.display.document import EQUALS, Block, Grid, Heading, Label, Line
from msgen.laws.display.tex import name_parts, prose
from msgen.laws.eliminated import Eliminated, eliminated
from msgen.laws.results import Laws
from msgen.laws.search import conservation_laws
from msgen.laws.system import System
from msgen.laws.trace import broken_by_noise
from msgen.laws.translator import Translator
from msgen.laws.verify import verify, verify_clebsch
from msgen.report.bracket import describe, section
from msgen.report.record import record
from msgen.schemes.advice import advise
from msgen.schemes.fourier.invariants import needs_dealiasing
from msgen.symbolic.poisson.clebsch import Clebsch
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import (
    constraints,
    equations,
    first_order_action,
    gradient,
    hessian,
    real_form,
    shown_modes,
    to_user,
)

_MODES_SHOWN = 4
_DOCUMENT = r"""\documentclass[a4paper]{article}
\usepackage[margin=22mm]{geometry}
\usepackage{amsmath,amssymb}
\raggedright
\setlength{\parskip}{5pt}
\setlength{\lineskip}{4pt}
\setlength{\lineskiplimit}{4pt}
\newcommand{\entry}[2]{\par{\leftskip=\dimexpr#1\dimexpr2em\relax\relax\hangindent=1em #2\par}}
\begin{document}
{\LARGE\bfseries %s\par}
%s
\end{document}
"""


def render(
    form: Structure,
    format: str,
    named: Mapping[str, sp.Expr],
    order: int | None = None,
    degree: int | None = None,
    clebsch: Clebsch | None = None,
) -> str:
    """Return the report on the model with this evolution form.

    `named` holds the user's own densities. `order` and `degree` widen the search for laws. If the model
    has a `clebsch` action, that is shown in place of the one whose form is stepped.
    """
    stepped = form.multisymplectic or form
    structure = stepped if clebsch is None else clebsch.structure
    if format not in ("text", "json", "latex"):
        raise InputError(f"The format must be text, json or latex, but got {format!r}.")
    solved = eliminated(form)
    laws = conservation_laws(form, named, order, degree, None if clebsch is None else clebsch.system)
    mean_rates = broken_by_noise(form, laws)
    proofs = verify(structure) if clebsch is None else verify_clebsch(clebsch, stepped)
    advice = advise(stepped, _aliased(form, laws))
    if format == "json":
        bracket = None if clebsch is None else describe(clebsch)
        data = record(structure, solved, laws, mean_rates, proofs, advice, bracket)
        return json.dumps(data, indent=2) + "\n"
    blocks = _action(structure) + _bracket(clebsch)
    blocks += _matrices(structure) + _hamiltonians(structure) + _equations(structure)
    blocks += _solved(structure, solved)
    if advice:
        blocks += [Heading("Scheme"), *map(Line, advice.lines())]
    blocks += [Heading("Conservation laws"), *laws._blocks()]
    blocks += _mean_rates(mean_rates)
    blocks += [Heading("Proofs"), *proofs._blocks()]
    if format == "latex":
        return _DOCUMENT % (prose(structure.name), document.as_latex(structure, blocks))
    return document.as_text(structure, [Line(f"Model {structure.name}"), *blocks]) + "\n"


def notebook(structure: Structure, clebsch: Clebsch | None = None) -> str:
    """Return the model without its laws and proofs, which take longer and have reports of their own."""
    if clebsch is not None:
        structure = clebsch.structure
    blocks = [*_action(structure), *_bracket(clebsch), *_matrices(structure), *_equations(structure)]
    return document.as_markdown(structure, [Line(f"Model {structure.name}"), *blocks])


def _bracket(clebsch: Clebsch | None) -> list[Block]:
    return [] if clebsch is None else section(clebsch)


def _listed(title: str, items: list[sp.Basic]) -> list[Block]:
    return [Line(f"{title}: ", *_commas(items))] if items else []


def _commas(items: Sequence[sp.Basic]) -> list[str | sp.Basic]:
    return [piece for item in items for piece in (", ", item)][1:]


def _aliased(form: Structure, laws: Laws) -> list[str]:
    """Return the names of the laws that a Fourier grid keeps only if it removes aliasing."""
    densities = {}
    for name, law in laws.items():
        with suppress(InputError):  # it holds a path, or a field of the action alone
            densities[name] = real_form(form, law.density)
    return needs_dealiasing(form, densities)


def _action(structure: Structure) -> list[Block]:
    """Return what the user gave, with the action that was found and the lift, if there are those."""
    origin = structure.origin
    blocks: list[Block] = []
    if origin.found:
        blocks.append(
            Heading("Equations as given, with Itô noise" if origin.found.ito else "Equations as given")
        )
        given = (sp.Eq(side, 0, evaluate=False) for side in origin.found.equations)
        blocks += [Line(equation, depth=1, ito=origin.found.ito) for equation in given]
    blocks += [Heading("Action that was found" if origin.found else "Action"), Line(origin.action, depth=1)]
    if origin.forces:
        blocks.append(Line("Forces, each with the field whose variation it joins:"))
        blocks += [Line(field, ": ", force, depth=1) for field, force in origin.forces]
    blocks += _listed("Fields", [field.user for field in structure.fields if not field.lifted])
    blocks += _listed("Hidden fields", [field.user for field in structure.fields if field.hidden])
    blocks += _listed("Coordinates", [structure.time, *structure.coords])
    values = [sp.Eq(p.user, _short(p.default), evaluate=False) for p in structure.parameters if not p.of_grid]
    blocks += _listed("Parameters", values)
    return blocks + _noises(structure) + _lift(structure)


def _noises(structure: Structure) -> list[Block]:
    user = Translator(System(structure))
    blocks = _listed("Noises", [noise.differential for noise in structure.noises if not noise.slopes])
    for k, noise in enumerate(structure.independent):
        views = {structure.noises[view].differential: view for view in structure.views(k)}
        components = _commas(noise.differential.components)
        profiles = _commas([user.profile(views[view] + 1) for view in noise.differential.components])
        if noise.white:
            blocks.append(Line(*components, " is white in space, so its profile is any function ", *profiles))
        elif noise.modes is not None:
            words = f" is a sum of {noise.channels} independent modes, and "
            blocks.append(Line(*components, words, *profiles, " stands for the profile of each:"))
            modes = [_short(mode) for mode in shown_modes(structure, k, _MODES_SHOWN)]
            more = ", ..." if noise.channels > _MODES_SHOWN else ""
            blocks.append(Line(*_commas(modes), more, depth=1))
        if noise.solenoidal:
            precision = " to round-off" if data_of(noise.modes or ()) else ""
            blocks.append(Line(f"Each mode is free of divergence{precision}, which the laws use.", depth=1))
    return blocks


def _lift(structure: Structure) -> list[Block]:
    dropped = structure.origin.dropped
    lifted = [field for field in structure.fields if field.definition is not None]
    is_real = len(structure.z) == len(structure.fields)
    if is_real and not lifted and dropped == 0:
        return []
    blocks: list[Block] = [Heading("Lift to real first-order form")]
    if dropped != 0:
        blocks.append(Line("The imaginary part is a total derivative, and is dropped: ", dropped))
    if lifted:
        blocks.append(Line("New fields, shown in brackets:"))
    blocks += [Line(field.user, EQUALS, field.definition, depth=1) for field in lifted]
    return [*blocks, Line("The action becomes"), Line(first_order_action(structure), depth=1)]


def _short(e: sp.Expr) -> sp.Expr:
    return e.xreplace({number: sp.Float(f"{float(number):.6g}", 6) for number in e.atoms(sp.Float)})


def _label(
    structure: Structure, letter: str, part: int, direction: int | None = None, before: str = ""
) -> Label:
    """Return K, or K~ for a noise, with the noise and the direction wherever there is more than one."""
    noise = structure.noises[part - 1].label if part and len(structure.noises) > 1 else ""
    axis = structure.coords[direction].name if direction is not None and len(structure.coords) > 1 else ""
    tilde = "~" if part else ""
    text = f"{before} {letter}{tilde}" + "".join(f"[{name}]" for name in (noise, axis) if name)
    below, above = ("{{{}}}_{{{}}}".format(*name_parts(name)) if name else "" for name in (noise, axis))
    operator = {"": "", "grad": r"\nabla ", "hess": r"\nabla^2 "}[before]
    symbol = rf"\tilde {letter}" if part else letter
    return Label(text.strip(), f"{operator}{symbol}_{{{below}}}^{{{above}}}")


def _matrices(structure: Structure) -> list[Block]:
    z = sp.ImmutableMatrix(structure.z)
    blocks: list[Block] = [Heading("Matrices"), Line(Label("z", "z"), EQUALS, z)]
    blocks.append(Grid(Label("M", "M"), to_user(structure, structure.M)))
    for p, part in enumerate(structure.action_parts):
        blocks += [Grid(_label(structure, "K", p, i), to_user(structure, K)) for i, K in enumerate(part.K)]
    return blocks


def _hamiltonians(structure: Structure) -> list[Block]:
    blocks: list[Block] = [Heading("Hamiltonians")]
    for p, part in enumerate(structure.action_parts):
        blocks.append(Line(_label(structure, "H", p), EQUALS, to_user(structure, part.H)))
        if part.H != 0:
            blocks.append(Line(_label(structure, "H", p, before="grad"), EQUALS, gradient(structure, part)))
            blocks.append(Grid(_label(structure, "H", p, before="hess"), hessian(structure, part)))
    return blocks


def _equations(structure: Structure) -> list[Block]:
    rows = zip(structure.z, equations(structure), strict=True)
    blocks: list[Block] = [Heading("Equations"), Line("One for the variation of each field:")]
    blocks += [Line(z, ": ", equation, depth=1) for z, equation in rows]
    constraint_lines = [Line(constraint, depth=1) for constraint in constraints(structure)]
    if constraint_lines:
        blocks += [Line("Constraints:"), *constraint_lines]
    return blocks + [Line(message) for message in structure.inconsistencies]


def _solved(structure: Structure, solved: Eliminated | None) -> list[Block]:
    if solved is None:
        return [Line("The equations could not be solved for the differentials, so no Itô form is given.")]
    blocks: list[Block] = [Heading("Equations with the auxiliary fields eliminated")]
    blocks += [Line(equation, depth=1) for equation in solved.stratonovich]
    if solved.constraints:
        blocks += [Line("subject to"), *(Line(equation, depth=1) for equation in solved.constraints)]
    blocks += _listed("With no local formula for the differential", solved.undetermined)
    blocks += _listed("Eliminated", solved.formulas)
    if structure.noises:
        blocks.append(Heading("Itô form"))
        if solved.ito is None:
            blocks.append(Line("The correction has no local formula."))
        blocks += [Line(equation, depth=1, ito=True) for equation in solved.ito or ()]
    return blocks


def _mean_rates(rates: Mapping[str, sp.Expr | str]) -> list[Block]:
    """Return the section on the laws that a noise breaks. A text stands for a rate that cannot be given."""
    if not rates:
        return []
    formula = Label("d/dt E∫density = E∫r", r"\frac{d}{dt}\mathbb{E}\int \mathrm{density} = \mathbb{E}\int r")
    blocks: list[Block] = [Heading("Mean rates"), Line("The laws that a noise breaks obey ", formula, ":")]
    for name, rate in rates.items():
        pieces = (rate,) if isinstance(rate, str) else (Label("r", "r"), EQUALS, rate)
        blocks.append(Line(f"{name}: ", *pieces, depth=1))
    return blocks
