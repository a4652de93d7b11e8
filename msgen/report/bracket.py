"""The section of a report on a Lie–Poisson bracket: its states, Hamiltonians, momentum map and Casimirs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import sympy as sp

from msgen.algebra.grouping import grouped
from msgen.algebra.polynomial import Poly, poly
from msgen.laws.casimirs import casimirs, degree_in_fields, polynomial_casimirs, shown
from msgen.laws.display.document import EQUALS, Block, Heading, Line
from msgen.symbolic.inverse.writing import Writer
from msgen.symbolic.poisson.brackets import CrossProduct
from msgen.symbolic.poisson.clebsch import Clebsch
from msgen.symbolic.poisson.hamiltonian import Stream
from msgen.symbolic.poisson.search import LiePoisson

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel

_WHAT_RUNS_KEEP = (
    "A run steps the fields as they were typed, with no labels. A grid breaks the bracket's Jacobi "
    "identity, so no scheme keeps a 2-form. Of the Casimirs, Gauss in time keeps at most the linear and "
    "the quadratic ones."
)
_EXACT_PRODUCTS = "The quadratic ones need exact products: use space=Fourier(dealias=True)."
_POINTWISE = "On an odd number of points and without dealiasing, it keeps the length of the vector at each."


def what_runs_keep(system: LiePoisson) -> str:
    """Return what a run of Lie–Poisson equations keeps of their structure, in a few sentences."""
    if not system.equations.jet.dimension:
        return (
            "A run steps the fields as they were typed, with no labels, and keeps no 2-form. Gauss in time "
            "keeps the quadratic Casimirs."
        )
    is_pointwise = isinstance(system.bracket.family, CrossProduct)
    return f"{_WHAT_RUNS_KEEP} {_POINTWISE if is_pointwise else _EXACT_PRODUCTS}"


def kept_degree(system: LiePoisson, kernel: "Kernel") -> int:
    """Return the degree up to which a scheme keeps the integrals of the Casimirs on a periodic box."""
    is_pointwise = isinstance(system.bracket.family, CrossProduct)
    keeps_quadratics = kernel.is_symplectic and kernel.time.is_implicit
    if keeps_quadratics and (is_pointwise or kernel.space.dealias):
        return 2
    return 1 if kernel.space.is_fourier else 0


def what_is_kept(system: LiePoisson, kernel: "Kernel") -> str:
    """Return what one scheme keeps of the structure of Lie–Poisson equations, in a few sentences."""
    bracket = f"The equations have the Lie–Poisson bracket of {system.bracket.family.name}."
    scheme = "This scheme steps the typed fields and keeps no 2-form."
    degrees = {degree_in_fields(density) for density in polynomial_casimirs(system)}
    kept = kept_degree(system, kernel)
    kinds = " and ".join(word for n, word in ((1, "linear"), (2, "quadratic")) if n in degrees and n <= kept)
    if kinds:
        verdict = f"Of the Casimirs that the equations conserve, it keeps the {kinds} ones to round-off."
    else:
        verdict = "It keeps the Casimirs only to its order."
    if kinds and not isinstance(system.bracket.family, CrossProduct):
        verdict += " Between walls that is not claimed."
    if max(degrees, default=0) > kept:
        needs_products = not isinstance(system.bracket.family, CrossProduct)
        space = "Fourier(dealias=True) in space and " if needs_products else ""
        verdict += f" With {space}Gauss in time, all that are linear or quadratic are kept."
    return f"{bracket} {scheme} {verdict}"


@dataclass(frozen=True)
class Description:
    """A Lie–Poisson system in the user's symbols. Each list but the Casimirs has an entry for each block."""

    name: str
    formula: str
    momenta: list[list[sp.Expr]]
    densities: list[list[sp.Expr]]
    scalars: list[list[sp.Expr]]
    hamiltonian: sp.Expr  # the density of each part, times dt or its noise
    streams: list[tuple[sp.Symbol, sp.Expr, sp.Expr]]  # each stream function in that, and its vector noise
    momentum_map: list[sp.Eq]
    casimirs: list[sp.Expr]
    forces: dict[sp.Expr, sp.Expr]
    runs: str


def describe(clebsch: Clebsch) -> Description:
    system = clebsch.system
    vocabulary = clebsch.vocabulary
    writer = Writer(system.equations, vocabulary)
    states = [vocabulary.write(grouped(state)) for state in system.typed_states]
    blocks = system.bracket.blocks
    momentum_map = []
    for i, value in sorted(clebsch.momentum_map.items()):
        unscaled = vocabulary.write(grouped(value * system.scales[i] ** -1))
        momentum_map.append(sp.Eq(states[i], unscaled, evaluate=False))
    hamiltonian, streams = _hamiltonian(system, writer)
    assert clebsch.structure.origin.found is not None
    return Description(
        name=system.bracket.family.name,
        formula=system.bracket.family.formula,
        momenta=[[_scaled(states, system, i) for i in block.momenta] for block in blocks],
        densities=[[_scaled(states, system, i) for i in block.densities] for block in blocks],
        scalars=[[_scaled(states, system, i) for i in block.scalars] for block in blocks],
        hamiltonian=hamiltonian,
        streams=streams,
        momentum_map=momentum_map,
        casimirs=[shown(system, casimir) for casimir in casimirs(system.bracket)],
        forces=dict(clebsch.structure.origin.found.forces),
        runs=what_runs_keep(system),
    )


def _scaled(states: list[sp.Expr], system: LiePoisson, i: int) -> sp.Expr:
    return system.equations.vocabulary.write(system.scales[i].expr()) * states[i]


def _hamiltonian(
    system: LiePoisson, writer: Writer
) -> tuple[sp.Expr, list[tuple[sp.Symbol, sp.Expr, sp.Expr]]]:
    """Return the Hamiltonians with their differentials, and the stream functions that they name."""
    vocabulary = system.equations.vocabulary
    rest = system.typed_hamiltonian
    written = sp.S.Zero
    streams = []
    for k, stream in enumerate(sorted(rest.expr().atoms(Stream), key=str), 1):
        name = sp.Symbol(f"dS_{k}")
        factor: Poly = rest.collected(frozenset([(stream, 1)]).intersection)[frozenset([(stream, 1)])]
        rest -= factor * poly(stream)
        written += vocabulary.write(grouped(factor)) * name
        a, b = (writer.expression(poly(rate)) for rate in stream.args[2:])
        streams.append((name, a, b))
    return written + writer.expression(rest), streams


def section(clebsch: Clebsch) -> list[Block]:
    found = describe(clebsch)
    blocks: list[Block] = [Heading("Lie–Poisson bracket")]
    blocks.append(Line(f"The equations have the bracket of {found.name}: {found.formula}."))
    for momenta, densities, scalars in zip(found.momenta, found.densities, found.scalars, strict=True):
        pieces = ["It acts on ", *_commas(momenta)]
        for words, states in (("density", densities), ("scalar", scalars)):
            pieces += [piece for state in states for piece in (f", and advects the {words} ", state)]
        blocks.append(Line(*pieces, depth=1))
    blocks += [Line("The densities of the Hamiltonians, each with its differential:")]
    blocks += [Line(found.hamiltonian, depth=1)]
    for name, a, b in found.streams:
        blocks.append(Line(name, " is the stream function of the noise ", a, ", ", b, depth=1))
    blocks.append(Line("The momentum map of the Clebsch variables:"))
    blocks += [Line(equation.lhs, EQUALS, equation.rhs, depth=1) for equation in found.momentum_map]
    blocks += _casimirs(found, clebsch.system)
    if found.forces:
        blocks.append(Line("Forces beside the bracket, which may change the Casimirs:"))
        blocks += [Line(field, ": ", force, depth=1) for field, force in found.forces.items()]
        blocks.append(Line("In the action, each χ is any push that the momentum map takes to these forces."))
    return [*blocks, Line(found.runs)]


def _casimirs(found: Description, system: LiePoisson) -> list[Block]:
    if not found.casimirs:
        return [Line("No Casimir with a local density was found.")]
    blocks: list[Block] = [Line("Casimirs, which are proved for every Hamiltonian and every function:")]
    blocks += [Line(density, depth=1) for density in found.casimirs]
    if any(state.expr().has(*system.equations.jet.x) for state in system.typed_states):
        blocks.append(Line("Where one is not periodic, its integral over a periodic box may change."))
    return blocks


def _commas(items: list[sp.Expr]) -> list[Any]:
    return [piece for item in items for piece in (", ", item)][1:]
