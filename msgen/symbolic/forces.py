"""Forces that no action gives, brought to first order in the fields of the lifted action.

By the Lagrange–d'Alembert principle a force F joins the variation of the action by its field:

    M dz + Σ (Kⁱ z_{,i} − ∇H) d(part) + F = 0.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import places, total_derivative
from msgen.algebra.chain import partial
from msgen.algebra.expressions import collect, shortest, tidy
from msgen.algebra.jet import Jet, Place, place_of, symbol
from msgen.algebra.linear import echelon
from msgen.algebra.operators import Multiplier, gathered, is_constant, linear_terms, nodes
from msgen.algebra.totals import with_joined_means
from msgen.algebra.zero import is_zero
from msgen.errors import InputError, ModelWarning, warn
from msgen.symbolic.action import Action, velocities_in
from msgen.symbolic.arguments import as_expression
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.constraints import space_terms
from msgen.symbolic.limits import check_components, check_size
from msgen.symbolic.notation import dt
from msgen.symbolic.structure import Part
from msgen.symbolic.vocabulary import Vocabulary


def checked(forces: Any) -> dict[Any, sp.Expr]:
    if not isinstance(forces, Mapping):
        raise InputError(f"`forces` must be like {{u: -gamma * d(u)}}, but got {forces!r}.")
    given = {key: as_expression(force, f"The force on {key}") for key, force in forces.items()}
    for force in given.values():
        check_size(force)
    return {key: force for key, force in given.items() if force != 0}


def read_forces(forces: Mapping[Any, sp.Expr], vocabulary: Vocabulary) -> list[sp.Expr]:
    """Return the force on each real component, with its differentials.

    That on a complex ψ = p + iq joins δ/δψ̄ = (δ/δp + i δ/δq)/2, which is the equation of ψ.
    """
    column = [sp.S.Zero] * vocabulary.jet.size
    for key, force in forces.items():
        components = vocabulary.components(key.args[0] if isinstance(key, sp.conjugate) else key)
        parts = real_parts(vocabulary.read(force))
        if len(components) == 1 and parts[1] != 0:
            raise InputError(f"{key} is real, but its force {force} is not. Give a real force.")
        bar = sp.conjugate(key) if len(components) == 2 and isinstance(key, AppliedUndef) else None
        if bar is not None and force.has(bar) and not force.subs(bar, 1).has(key):
            warn(
                ModelWarning,
                f"The force on {key} holds only its conjugate. It joins the equation of {key}, which is the "
                f"variation by {bar}, so with I*{bar}*d({key}) in the action, loss is I*gamma*{key}*dt.",
            )
        for a, part in zip(components, parts, strict=False):
            column[a] += len(components) * part
    return column


def applied_forces(
    action: Action, velocities: Mapping[int, sp.Expr], M: sp.Matrix, parts: Sequence[Part], user: Vocabulary
) -> list[sp.Matrix]:
    """Return −F for each part, with the time derivatives that it holds taken from the equations."""
    jet = user.jet

    def at_an_instant(force: sp.Expr) -> sp.Expr:
        known = ((s, *place_of(s)) for s in velocities_in(force, jet) if place_of(s)[0] in velocities)
        return force.xreplace({s: total_derivative(velocities[a], jet, *J[:-1]) for s, a, J in known})

    padding = [0] * (jet.size - len(action.forces[0]))
    columns = [-sp.Matrix([*map(at_an_instant, F), *padding]) for F in action.forces]
    rates = jet.slopes(jet.dimension)
    C = -sp.Matrix([[partial(f, rate) for rate in rates] for f in columns[0]])
    columns[0] = columns[0].xreplace(dict.fromkeys(rates, sp.S.Zero)) if any(C) else columns[0]
    for column, F, differential in zip(columns, action.forces, (dt, *action.noises), strict=True):
        for a, force in enumerate(F):
            hidden = velocities_in(sp.Tuple(*nodes(at_an_instant(force))), jet)
            if hidden or velocities_in(sp.Tuple(column[a], *C[a, :]), jet):
                raise InputError(
                    f"The force {user.write(force * differential)} cannot be used. It may hold the velocity "
                    "of a field of second order in any way, but must be linear in any other d(field), with "
                    "no derivative or multiplier on it. Solve the equation for d(field), with a multiplier "
                    "for the inverse of an operator, and give that to Model.from_equations."
                )
    if not any(C):
        return columns

    # The equations are (M + C) dz = R, and the force's share of R is C dz = X R.
    X = _share(M, C, user)
    for index, (column, part) in enumerate(zip(columns, parts, strict=True)):
        if any(action.varies(index, x) and any(X * L) for x, L in zip(jet.x, part.L, strict=True)):
            raise InputError(
                f"A force in d() would hold the slopes of the modes of {action.noises[index - 1]}. Solve "
                "the equation for d(field), and give that to Model.from_equations."
            )
        column -= X * (column - space_terms(part, jet))
        columns[index] = column.applyfunc(shortest)
    return columns


def _share(M: sp.Matrix, C: sp.Matrix, user: Vocabulary) -> sp.Matrix:
    """Return X with C = X (M + C), such that the equations M dz = (1 − X) R say all that they did."""
    size = M.rows
    reduced, pivots = echelon(sp.Matrix.hstack((M + C).T, C.T))
    X = sp.zeros(size)
    if max(pivots, default=0) < size:
        for row, pivot in enumerate(pivots):
            X[:, pivot] = reduced[row, size:].T
        if len(echelon(sp.eye(size) - X)[1]) == size:
            return X
    names = ", ".join(f"d({name})" for b, name in enumerate(user.names) if any(C[:, b]))
    raise InputError(
        f"A force holds {names}, and so changes which fields evolve. Give the whole equation to "
        "Model.from_equations instead."
    )


class FirstOrder:
    """Forces in the fields, their first slopes, and multipliers of bare fields with constant coefficients.

    Whatever else they hold becomes a new auxiliary field, unless the lift has made it one already.
    """

    def __init__(self, definitions: Mapping[int, sp.Expr], M: sp.Matrix) -> None:
        self.size = M.rows
        self.values: list[sp.Expr] = []  # of the new fields, in first-order form
        self.definitions: list[sp.Expr] = []  # the same, as the force had them
        self._fields = {definition: symbol(a) for a, definition in definitions.items()}
        # A slope that evolves, as φₓ does in KdV, is used throughout: it is periodic where φ is not.
        self._evolving = {s: symbol(a) for a, s in definitions.items() if s.is_Symbol and any(M[a, :])}

    def __call__(self, force: sp.Expr, uniform: bool = True) -> sp.Expr:
        """Unless its differential is `uniform` in space, no coefficient of the force is constant."""
        force = with_joined_means(force.xreplace(self._evolving))
        masks = {node: sp.Dummy() for node in nodes(force)}
        terms = collect(force.xreplace(masks), masks.values()) if masks else {1: force}
        linear = []
        for node, mask in masks.items():
            if uniform and mask in terms and is_constant(terms[mask]):
                c = terms.pop(mask)
                linear += [(c * node.symbol * value, z) for value, z in self._linear(node.argument)]
        rest = sp.Add(*(monomial * c for monomial, c in terms.items()))
        fields = {mask: self._field(node) for node, mask in masks.items() if rest.has(mask)}
        slopes = {s: self._slope(place) for s, place in places(rest).items() if len(place[1]) > 1}
        return rest.xreplace(fields | slopes) + gathered(linear)

    def _linear(self, argument: sp.Expr) -> list[tuple[sp.Expr, sp.Symbol]]:
        return linear_terms(argument) or [(sp.S.One, self._field(argument))]

    def _slope(self, place: Place) -> sp.Symbol:
        a, J = place
        options = [(symbol(a, *J[:k], *J[k + 1 :]), i) for k, i in reversed(list(enumerate(J)))]
        lower, i = next((option for option in options if option[0] in self._fields), options[0])
        return symbol(place_of(self._field(lower))[0], i)

    def _field(self, definition: sp.Expr) -> sp.Symbol:
        if definition not in self._fields:
            value = self(definition)
            self._fields[definition] = symbol(self.size + len(self.values))
            self.values.append(value)
            self.definitions.append(definition)
            check_components(self.size + len(self.values))
        return self._fields[definition]


def damping(M: sp.Matrix, parts: Sequence[Part], jet: Jet) -> sp.Expr | None:
    """Return the constant γ ≠ 0 for which applied + γMz, and each noise's applied force, are gradients."""
    everything = sp.Tuple(*(entry for part in parts for entry in part.applied))
    moves = M.has(jet.t, *jet.z)
    if everything.has(Multiplier) or any(J for _, J in places(everything).values()) or moves:
        return None
    jacobians = [sp.Matrix([[partial(f, s) for s in jet.z] for f in part.applied]) for part in parts]
    drift, *noises = ((jacobian.T - jacobian) / 2 for jacobian in jacobians)
    rate = next((tidy(curl / entry) for curl, entry in zip(drift, M, strict=True) if entry != 0), sp.S.Zero)
    conformal = all(is_zero(entry) for matrix in (drift - rate * M, *noises) for entry in matrix)
    return rate if conformal and rate != 0 and is_constant(rate) else None
