"""From an action to its Structure: read it, lift it to first order, and take its matrices apart.

The result is the stochastic multisymplectic system of section 2.2 of Hu and Peng.
"""

import warnings
from dataclasses import replace
from typing import Any

import sympy as sp

from msgen.algebra.chain import may_jump, partial
from msgen.algebra.expressions import collect
from msgen.algebra.jet import Jet
from msgen.algebra.zero import is_zero
from msgen.errors import InputError, MsgenWarning
from msgen.symbolic.action import Action, read_action
from msgen.symbolic.arguments import declare
from msgen.symbolic.constraints import find_constraints, inconsistencies
from msgen.symbolic.equivalence import Equivalence, prove_equivalent
from msgen.symbolic.lift import Lifted, lift
from msgen.symbolic.limits import check_size
from msgen.symbolic.structure import Field, Noise, Origin, Parameter, Part, Structure
from msgen.symbolic.vocabulary import Vocabulary, distinct


def derive(expression: sp.Expr, fields: Any, parameters: Any, name: str) -> Structure:
    check_size(expression)
    vocabulary = declare(expression, fields, parameters)
    written = read_action(expression, vocabulary)
    _check_fields_appear(written, vocabulary)
    lifted, equivalence = _proved_lift(written, vocabulary)
    action, origin = lifted.action, Origin(expression, vocabulary.write(written.dropped), equivalence.proof)
    velocities = tuple((a, value) for a, value in lifted.velocities.items() if a < vocabulary.jet.size)
    vocabulary = _extended(vocabulary, lifted.sources, equivalence.definitions)

    jet = vocabulary.jet
    columns = [_columns(lagrangian, jet) for lagrangian in action.lagrangians]
    parts = [_part(L, H, jet) for L, H in columns]
    _check_jumps(columns, vocabulary)
    L0 = columns[0][0][jet.dimension]
    M = _curl(L0, jet)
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
        noises=tuple(
            Noise(noise.name[1:], noise, part, modes)
            for noise, part, modes in zip(action.noises, parts[1:], action.modes, strict=True)
        ),
        auxiliary=tuple(c.component for c in constraints),
        null_vectors=tuple(c.null_vector for c in constraints),
        constraint_parts=tuple(c.part for c in constraints),
        constraints=tuple(c.expression for c in constraints),
        inconsistencies=tuple(inconsistencies(constraints, parts, action, vocabulary)),
        origin=origin,
        velocities=velocities,
    )


def _proved_lift(written: Action, vocabulary: Vocabulary) -> tuple[Lifted, Equivalence]:
    """The floats that remain are exponents. They stand as parameters here, so that nothing is rounded."""
    floats = sorted(sp.Tuple(*written.lagrangians).atoms(sp.Float))
    stand_ins = [
        Parameter("", sp.Symbol(f"_e{k}", real=True), value, value) for k, value in enumerate(floats)
    ]
    hide, show = {p.user: p.symbol for p in stand_ins}, {p.symbol: p.user for p in stand_ins}
    vocabulary = replace(vocabulary, parameters=(*vocabulary.parameters, *stand_ins))
    written = written.xreplace(hide)
    lifted = lift(written, vocabulary)
    unchanged = lifted.action == written
    proved = Equivalence((), ()) if unchanged else prove_equivalent(written, lifted, vocabulary)
    velocities = {a: value.xreplace(show) for a, value in lifted.velocities.items()}
    return (
        replace(lifted, action=lifted.action.xreplace(show), velocities=velocities),
        replace(proved, definitions=tuple(value.xreplace(show) for value in proved.definitions)),
    )


def _check_fields_appear(action: Action, vocabulary: Vocabulary) -> None:
    present = {a for a, _ in vocabulary.jet.variables(sp.Tuple(*action.lagrangians)).values()}
    if not present:
        raise InputError("The action holds none of the fields. It needs at least a term such as p*d(q).")
    for field in vocabulary.fields:
        if not present & set(field.components):
            message = f"The field {field.name} is not in the action, so no equation determines it."
            warnings.warn(f"{message} Remove it from `fields`.", MsgenWarning, stacklevel=4)


def _check_jumps(columns: list[tuple[list[sp.ImmutableMatrix], sp.Expr]], vocabulary: Vocabulary) -> None:
    """The force holds ∂Lⁱ/∂xⁱ. Where K varies too, solvers differentiate Lⁱ on the grid and see jumps."""
    jet = vocabulary.jet
    for L, _ in columns:
        for column, x in zip(L, (*jet.x, jet.t), strict=True):
            if may_jump(column, x) and not _curl(column, jet).has(x):
                culprit = vocabulary.write(next(entry for entry in column if may_jump(entry, x)))
                message = (
                    f"{culprit} multiplies a derivative by {vocabulary.write(x)}. If it jumps, the equations "
                    "hold a delta function, which is left out. Smooth the jump, for example with tanh."
                )
                warnings.warn(message, MsgenWarning, stacklevel=4)


def _extended(
    vocabulary: Vocabulary, sources: tuple[sp.Symbol, ...], definitions: tuple[sp.Expr, ...]
) -> Vocabulary:
    """With the new fields. One that equals a derivative is named like u_x, and any other like pi_u_x."""
    jet, names, fields = vocabulary.jet, list(vocabulary.names), list(vocabulary.fields)
    axes = [symbol.name for symbol in (*vocabulary.coords, vocabulary.time)]
    taken = [field.name for field in fields] + [parameter.name for parameter in vocabulary.parameters] + axes
    for source, definition in zip(sources, definitions, strict=True):
        is_derivative = definition in jet.variables(definition)
        ((a, J),) = jet.variables(definition if is_derivative else source).values()
        name = ("" if is_derivative else "pi_") + f"{names[a]}_{''.join(axes[i] for i in J)}"
        (name,) = distinct([name], taken + names)
        user = sp.Function(name, real=True)(vocabulary.time, *vocabulary.coords)
        fields.append(Field(name, user, (len(names),), lifted=True, definition=vocabulary.write(definition)))
        names.append(name)
    return replace(vocabulary, fields=tuple(fields))


def _columns(lagrangian: sp.Expr, jet: Jet) -> tuple[list[sp.ImmutableMatrix], sp.Expr]:
    """The Lⁱ, with L⁰ last, and the H of a Lagrangian Lⁱ·z_{,i} − H."""
    terms = collect(lagrangian, [symbol for symbol, (_, J) in jet.variables(lagrangian).items() if J])
    L = [sp.ImmutableMatrix([terms.pop(s, 0) for s in jet.slopes(i)]) for i in range(jet.dimension + 1)]
    H = -terms.pop(sp.S.One, sp.S.Zero)
    assert not terms, "the lift leaves every Lagrangian affine in first derivatives"
    return L, H


def _part(L: list[sp.ImmutableMatrix], H: sp.Expr, jet: Jet) -> Part:
    axes = list(zip(L, (*jet.x, jet.t), strict=True))
    force = [partial(H, z) + sum(partial(column[a], x) for column, x in axes) for a, z in enumerate(jet.z)]
    space = tuple(L[: jet.dimension])
    K = tuple(_curl(column, jet) for column in space)
    return Part(space, H, K, sp.ImmutableMatrix(force), sp.ImmutableMatrix.zeros(jet.size, 1))


def _curl(L: sp.ImmutableMatrix, jet: Jet) -> sp.ImmutableMatrix:
    """∂L_β/∂zᵅ − ∂L_α/∂zᵝ, which is how section 2.2 of the paper defines M, K and K̃."""
    jacobian = sp.ImmutableMatrix([[partial(entry, z) for z in jet.z] for entry in L])
    return (jacobian.T - jacobian).applyfunc(lambda entry: sp.S.Zero if is_zero(entry) else entry)
