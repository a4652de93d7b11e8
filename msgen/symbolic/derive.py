"""From an action to its Structure: read it, lift it to first order, and take its matrices apart.

The result is the stochastic multisymplectic system of section 2.2 of Hu and Peng.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from msgen.algebra.calculus import fields_in, slope, total_derivative
from msgen.algebra.chain import may_jump, partial
from msgen.algebra.expressions import collect
from msgen.algebra.jet import Jet, symbol
from msgen.algebra.polynomial import poly
from msgen.algebra.zero import is_zero, without_deltas
from msgen.errors import InputError, ModelWarning, warn
from msgen.symbolic.action import Action, read_action
from msgen.symbolic.additions import gradient
from msgen.symbolic.arguments import declare
from msgen.symbolic.constraints import find_constraints, inconsistencies
from msgen.symbolic.equivalence import Equivalence, prove_equivalent
from msgen.symbolic.forces import FirstOrder, applied_forces, checked, damping, read_forces
from msgen.symbolic.integrals import USER_VOLUME, as_density, check_is_uniform, check_uniform_rates
from msgen.symbolic.lift import Lifted, lift
from msgen.symbolic.limits import check_size
from msgen.symbolic.notation import Increment
from msgen.symbolic.structure import Directions, Origin, Parameter, Part, Structure
from msgen.symbolic.views import as_fluxes, as_noises, belongs_in_fluxes, directions_of, warn_of_divergence
from msgen.symbolic.vocabulary import Vocabulary

Side = dict[Directions, list[sp.Expr]]  # Σ_J D_J of a column. The empty J has the pointwise terms.


def derive_given(expression: sp.Expr, fields: Any, parameters: Any, name: str, forces: Any) -> Structure:
    """Return the multisymplectic form of the action that a user gave.

    That is a density, unless it is the same at all points, as integral(L) + p dq is. Then it is the action of
    the whole system, and so a force on a function of t alone is a force on the whole system too.
    """
    forces = checked({} if forces is None else forces)
    vocabulary = declare(sp.Tuple(expression, *forces.values()), fields, parameters)
    coords = vocabulary.coords
    density = as_density(expression, coords)
    if not vocabulary.uniform and density == expression:
        return derive(expression, fields, parameters, name, forces)

    check_uniform_rates(density, vocabulary.time, coords)
    as_densities = dict(forces)
    for key, force in forces.items():
        if vocabulary.uniform.issuperset(vocabulary.components(key)):
            check_is_uniform(force, f"The force on {key}", coords)
            as_densities[key] = force if density == expression else force / USER_VOLUME
    if USER_VOLUME not in expression.free_symbols:
        warn(
            ModelWarning,
            "The action is a density, so its terms in functions of t alone are integrated over the domain "
            "too. To count them once, put the other terms into msgen.integral, as in integral(L) + p*d(q).",
        )
    structure = derive(density, fields, parameters, name, as_densities)
    for a in sorted(vocabulary.uniform.intersection(structure.auxiliary)):
        raise InputError(
            f"{structure.z[a]} depends on t alone, but the action gives it no evolution. Write out its "
            "value with msgen.integral."
        )
    return structure


def derive(
    expression: sp.Expr,
    fields: Any,
    parameters: Any,
    name: str,
    forces: Any = None,
    momenta: bool = False,
    arbitrary: Collection[int] = (),
) -> Structure:
    """Return the multisymplectic form of an action and its forces.

    With `momenta`, the lift gives each velocity one momentum where it would make a chain of slopes. No
    equation is meant to determine the `arbitrary` components.
    """
    check_size(expression)
    forces = checked({} if forces is None else forces)
    vocabulary = declare(sp.Tuple(expression, *forces.values()), fields, parameters)
    written = read_action(expression, vocabulary, read_forces(forces, vocabulary) if forces else ())
    _check_fields_appear(written, vocabulary, arbitrary)
    origin = Origin(expression, vocabulary.write(written.dropped), forces=tuple(forces.items()))
    structure = _structure(name, written, vocabulary, origin, momenta)
    warn_of_divergence(structure.noises, structure.jet)
    # In a chain, the rows of φ and φₓₓ add up to a constraint, which a noise on φ would break.
    if structure.inconsistencies and structure.origin.proof and not momenta:
        other = _structure(name, written, vocabulary, origin, momenta=True)
        return structure if other.inconsistencies else other
    return structure


def _structure(
    name: str, written: Action, vocabulary: Vocabulary, origin: Origin, momenta: bool
) -> Structure:
    """Return the Structure of an action as it was written: lifted, varied, and with its forces added."""
    lifted, equivalence = _proved_lift(written, vocabulary, momenta)
    action = lifted.action
    size = vocabulary.jet.size  # of the user's own fields
    velocities = {a: value for a, value in lifted.velocities.items() if a < size}
    vocabulary = _extended(vocabulary, lifted.sources, equivalence.definitions)
    L0, M, parts = _variational(action, vocabulary.jet)
    _check_jumps(L0, parts, vocabulary)

    views = action.noises
    if action.forces:
        first_order = FirstOrder(dict(enumerate(equivalence.definitions, size)), M)
        applied = applied_forces(action, velocities, M, parts, vocabulary)
        sides = []
        for p, side in enumerate(_with_noise_fluxes(applied, views, vocabulary)):
            uniform = not any(action.varies(p, x) for x in vocabulary.jet.x)
            sides.append({J: [first_order(force, uniform) for force in column] for J, column in side.items()})
        if first_order.definitions:  # the forces need further fields, which the action does not hold
            vocabulary = _extended(vocabulary, first_order.definitions, first_order.definitions)
            L0, M, parts = _variational(action, vocabulary.jet)
        parts = _with_forces(parts, sides, first_order, vocabulary.jet)
        # A slope whose terms have all become fluxes is no view any more.
        kept = [k for k, view in enumerate(views) if not (view.slopes and parts[k + 1].is_empty)]
        views = tuple(views[k] for k in kept)
        parts = [parts[0], *(parts[k + 1] for k in kept)]
        action = replace(action, noises=views, modes=tuple(action.modes[k] for k in kept))

    jet = vocabulary.jet
    constraints = find_constraints(M, parts, jet)
    return Structure(
        name=name,
        jet=jet,
        time=vocabulary.time,
        coords=vocabulary.coords,
        z=tuple(vocabulary.component(a) for a in range(jet.size)),
        names=vocabulary.names,
        fields=vocabulary.fields,
        parameters=vocabulary.parameters,
        L0=L0,
        M=M,
        drift=parts[0],
        noises=as_noises(views, parts[1:], vocabulary),
        auxiliary=tuple(c.component for c in constraints),
        null_vectors=tuple(c.null_vector for c in constraints),
        constraint_parts=tuple(c.part for c in constraints),
        constraints=tuple(c.expression for c in constraints),
        inconsistencies=tuple(inconsistencies(constraints, parts, action, vocabulary)),
        origin=replace(origin, proof=equivalence.proof),
        velocities=tuple(velocities.items()),
        damping=damping(M, parts, jet) if action.forces else None,
    )


def _with_noise_fluxes(
    applied: list[sp.Matrix], views: Sequence[Increment], vocabulary: Vocabulary
) -> list[Side]:
    """Return the forces of each part, with fluxes in place of the slopes of a noise where they belong."""
    sides: list[Side] = [{(): list(column)} for column in applied]
    for p, noise in enumerate(views, 1):
        slopes = {q: view for q, view in enumerate(views, 1) if view.slopes and view.noise == noise}
        if not slopes:
            continue
        places = {(): p} | {tuple(directions_of(view, vocabulary)): q for q, view in slopes.items()}
        for a in range(applied[p].rows):
            coefficients = {J: poly(applied[q][a]) for J, q in places.items()}
            if not belongs_in_fluxes(noise, coefficients, vocabulary):
                continue
            for q in places.values():
                sides[q][()][a] = sp.S.Zero
            for J, flux in as_fluxes(coefficients, vocabulary.jet).items():
                sides[p].setdefault(J, [sp.S.Zero] * applied[p].rows)[a] = without_deltas(flux).expr()
    return sides


def _with_forces(parts: list[Part], sides: list[Side], first_order: FirstOrder, jet: Jet) -> list[Part]:
    """Return the parts with the forces added. The drift also gets the constraint of each further field."""
    constraints = [symbol(a) - value for a, value in enumerate(first_order.values, first_order.size)]
    zeros = [sp.S.Zero] * len(constraints)
    forced = []
    for p, (part, side) in enumerate(zip(parts, sides, strict=True)):
        pointwise = sp.ImmutableMatrix(side[()] + (constraints if p == 0 else zeros))
        fluxes = tuple((J, sp.ImmutableMatrix(side[J] + zeros)) for J in sorted(side) if J)
        applied = pointwise
        for J, column in fluxes:
            applied += sp.ImmutableMatrix([total_derivative(flux, jet, *J) for flux in column])
        forced.append(replace(part, force=part.force + pointwise, applied=applied, fluxes=fluxes))
    return forced


def _proved_lift(written: Action, vocabulary: Vocabulary, momenta: bool) -> tuple[Lifted, Equivalence]:
    """Return the first-order action, and the proof that it has the equations of the written one.

    The floats that remain are exponents. They stand as parameters here, so that nothing is rounded.
    """
    floats = sorted(sp.Tuple(*written.lagrangians).atoms(sp.Float))
    stand_ins = [
        Parameter("", sp.Symbol(f"_e{k}", real=True), value, value) for k, value in enumerate(floats)
    ]
    hide = {p.user: p.symbol for p in stand_ins}
    show = {p.symbol: p.user for p in stand_ins}
    vocabulary = replace(vocabulary, parameters=(*vocabulary.parameters, *stand_ins))
    written = written.xreplace(hide)
    lifted = lift(written, vocabulary, momenta)
    unchanged = lifted.action == written
    proved = Equivalence((), ()) if unchanged else prove_equivalent(written, lifted, vocabulary)
    velocities = {a: value.xreplace(show) for a, value in lifted.velocities.items()}
    return (
        replace(lifted, action=lifted.action.xreplace(show), velocities=velocities),
        replace(proved, definitions=tuple(value.xreplace(show) for value in proved.definitions)),
    )


def _check_fields_appear(action: Action, vocabulary: Vocabulary, arbitrary: Collection[int]) -> None:
    present = fields_in(*action.lagrangians)
    if not present:
        raise InputError(
            "The action holds none of the fields. It needs at least a term such as p*d(q). For an equation "
            "without an action, use Model.from_equations."
        )
    present |= {a for forces in action.forces for a, force in enumerate(forces) if force != 0}
    present.update(arbitrary)
    for field in vocabulary.fields:
        if not present & set(field.components):
            message = f"The field {field.name} is not in the action, so no equation determines it."
            warn(ModelWarning, f"{message} Remove it from `fields`.")


def _check_jumps(L0: sp.ImmutableMatrix, parts: list[Part], vocabulary: Vocabulary) -> None:
    """The force holds ∂Lⁱ/∂xⁱ. Where K varies too, solvers differentiate Lⁱ on the grid and see jumps."""
    jet = vocabulary.jet
    write = vocabulary.write
    faults = []
    for column, x in [(L0, jet.t), *(pair for part in parts for pair in zip(part.L, jet.x, strict=True))]:
        if may_jump(column, x) and not _curl(column, jet).has(x):
            culprit = write(next(entry for entry in column if may_jump(entry, x)))
            faults.append(f"{culprit} multiplies a derivative by {write(x)}. If it jumps")
    for term in (term for part in parts for term in sp.Add.make_args(part.H) if may_jump(term, *jet.z)):
        if any(slope(poly(term), z).expr().has(sp.DiracDelta) for z in jet.z):
            faults.append(f"The term {write(term)} may jump as a field changes. If it does")
    for fault in faults:
        message = (
            "the equations hold a delta function, which is left out. Smooth the jump, for example with tanh."
        )
        warn(ModelWarning, f"{fault}, {message}")


def _extended(
    vocabulary: Vocabulary, sources: Sequence[sp.Expr], definitions: Sequence[sp.Expr]
) -> Vocabulary:
    """Return the vocabulary with the fields that the lift added."""
    for source, definition in zip(sources, definitions, strict=True):
        vocabulary = vocabulary.with_lifted(source, definition)
    return vocabulary


def _variational(action: Action, jet: Jet) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix, list[Part]]:
    """Return L⁰, M, and the parts as the action alone gives them."""
    columns = [_columns(lagrangian, jet) for lagrangian in action.lagrangians]
    L0 = columns[0][0][jet.dimension]
    return L0, _curl(L0, jet), [_part(L, H, jet) for L, H in columns]


def _columns(lagrangian: sp.Expr, jet: Jet) -> tuple[list[sp.ImmutableMatrix], sp.Expr]:
    """Return the Lⁱ, with L⁰ last, and the H of a Lagrangian Lⁱ·z_{,i} − H."""
    terms = collect(lagrangian, [s for s, (_, J) in jet.variables(lagrangian).items() if J])
    L = [sp.ImmutableMatrix([terms.pop(s, 0) for s in jet.slopes(i)]) for i in range(jet.dimension + 1)]
    H = -terms.pop(sp.S.One, sp.S.Zero)
    assert not terms, "the lift leaves every Lagrangian affine in first derivatives"
    return L, H


def _part(L: list[sp.ImmutableMatrix], H: sp.Expr, jet: Jet) -> Part:
    axes = list(zip(L, (*jet.x, jet.t), strict=True))
    force = [g + sum(partial(column[a], x) for column, x in axes) for a, g in enumerate(gradient(H, jet))]
    space = tuple(L[: jet.dimension])
    K = tuple(_curl(column, jet) for column in space)
    return Part(space, H, K, sp.ImmutableMatrix(force), sp.ImmutableMatrix.zeros(jet.size, 1))


def _curl(L: sp.ImmutableMatrix, jet: Jet) -> sp.ImmutableMatrix:
    """Return ∂L_β/∂zᵅ − ∂L_α/∂zᵝ, which is how section 2.2 of the paper defines M, K and K̃."""
    jacobian = sp.ImmutableMatrix([[partial(entry, z) for z in jet.z] for entry in L])
    return (jacobian.T - jacobian).applyfunc(lambda entry: sp.S.Zero if is_zero(entry) else entry)
