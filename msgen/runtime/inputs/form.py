"""Which form of a model a row of cells steps for a given problem.

It steps the action's form, which keeps a 2-form law in each cell, wherever that form takes the problem. Two
things can prevent that: a condition on a field that the action differentiates only through its potential, and
a value of a parameter by which the action divides or scales an equation. The user's own form has neither.

A value of a parameter may also remove a highest derivative, as zero viscosity does. The ends then take fewer
conditions than either form asks for, so the model is derived anew with that value written into it. On a
periodic grid that is done only if the slopes that are no longer needed would make a step singular.
"""

from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from msgen.algebra.evaluate import Values
from msgen.errors import InputError
from msgen.runtime.inputs.ends import Ends
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Dirichlet, Problem
from msgen.schemes.cells.nodal import nodal_values
from msgen.schemes.cells.order import linear_terms_of, order_in_space
from msgen.schemes.cells.own_form import first_order_form
from msgen.symbolic.structure import Structure

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


def values_that_lower_order(
    kernel: "Kernel", evolution: Structure, problem: Problem
) -> dict[sp.Symbol, sp.Expr]:
    """Return the fewest values of the user's parameters that remove a derivative which the kernel needs.

    Usually there are none. Between ends, a sweep is refused unless the same values serve all of its members.
    """
    if not evolution.parameters:
        return {}
    scope = Scope(evolution, problem)
    cases = _cases_with_zeros(scope)
    if not cases:
        return {}
    generic = order_in_space(evolution, {})
    orders = [order_in_space(evolution, case) for case in cases]
    if generic is None or None in orders or set(orders) == {generic}:
        return {}
    has_ends = isinstance(problem.boundary, Dirichlet)
    if not has_ends and _has_step(kernel, Scope(kernel.structure, problem), problem):
        return {}

    lowest = min(order for order in orders if order is not None)
    needed = dict(cases[orders.index(lowest)])
    varying = [symbol for symbol, values in scope.swept.items() if np.ptp(values) > 0]
    for symbol in sorted(needed, key=lambda symbol: symbol not in varying):
        others = {other: value for other, value in needed.items() if other != symbol}
        if order_in_space(evolution, others) == lowest:
            needed = others
    values = {p.user: needed[p.symbol] for p in evolution.parameters if p.symbol in needed}
    if not needed.keys().isdisjoint(varying):
        if not has_ends:
            return {}  # the kernel's own refusal names a grid that serves all members
        given = " and ".join(f"{parameter} = {value}" for parameter, value in values.items())
        raise InputError(
            f"At {given} the equations lose a highest derivative in {evolution.coords[0]}, so their ends "
            "take fewer conditions there, but the members of a sweep share one Dirichlet. Take that member "
            "out of the sweep, and run it by itself with the conditions that it needs."
        )
    return values


def _cases_with_zeros(scope: Scope) -> list[dict[sp.Symbol, sp.Expr]]:
    """Return the exact parameters of one member for each set of parameters and coefficients that vanish."""
    structure = scope.structure
    symbols = [parameter.symbol for parameter in structure.parameters]
    constants = {sp.sympify(term.constant) for term in linear_terms_of(structure)}
    numbers = {symbol: np.atleast_1d(scope.swept.get(symbol, scope.values[symbol])) for symbol in symbols}
    values = Values(numbers)
    with np.errstate(all="ignore"):
        columns = np.broadcast_arrays(*(values(e) for e in [*symbols, *constants]))
    vanishing = np.array(columns) == 0
    cases = []
    for entry in np.unique(vanishing, axis=1, return_index=True)[1]:
        if vanishing[:, entry].any():
            decimals = [str(float(column[entry])) for column in columns[: len(symbols)]]
            cases.append(dict(zip(symbols, map(sp.Rational, decimals), strict=True)))
    return cases


def own_form_for(kernel: "Kernel", evolution: Structure, problem: Problem) -> Structure | None:
    """Return the form in the user's fields if the kernel cannot take the problem, and otherwise None."""
    action = kernel.structure
    # The own form has no weight, and so would not know of an axis.
    if evolution.multisymplectic is not action or action.M.has(*action.jet.x):
        return None
    scope = Scope(action, problem)
    if _is_regular(scope) and _takes_ends(kernel, evolution, scope, problem):
        return None
    return first_order_form(evolution)


def _is_regular(scope: Scope) -> bool:
    """Tell whether M keeps its rank, and the action stays finite, at the parameters of every member."""
    structure = scope.structure
    evolving = list(structure.evolving)
    mass = structure.M[evolving, evolving]
    divisors = [mass.det()] if mass.free_symbols else []
    expressions = sp.Tuple(structure.M, *(e for part in structure.parts for e in (part.K[0], part.force)))
    divisors += [power.base for power in expressions.atoms(sp.Pow) if power.exp.is_negative]
    parameters = scope.values | scope.swept
    values = Values(parameters)
    with np.errstate(all="ignore"):
        return all(np.all(values(d) != 0) for d in divisors if d.free_symbols <= parameters.keys())


def _takes_ends(kernel: "Kernel", evolution: Structure, scope: Scope, problem: Problem) -> bool:
    """Tell whether the conditions can be set, and determine a step, whichever parameters are 0."""
    if not isinstance(problem.boundary, Dirichlet):
        return True
    return _has_step(kernel, scope, problem) and not _has_surplus(kernel.structure, evolution)


def _has_step(kernel: "Kernel", scope: Scope, problem: Problem) -> bool:
    """Tell whether the kernel's step has one solution on this grid, whichever parameters are 0."""
    grid = make_grid(scope, kernel.space, problem)
    entries = [0]
    if scope.swept:
        vanishing = np.array([values == 0 for values in scope.swept.values()])
        entries = np.unique(vanishing, axis=1, return_index=True)[1].tolist()
    try:
        for entry in entries:
            one = scope.of([entry], scope.swept.keys())
            parameters = {p.symbol: one.values[p.symbol] for p in scope.structure.parameters}
            variant = kernel.for_parameters(list(parameters.values()))
            dirichlet = None
            if isinstance(problem.boundary, Dirichlet):
                dirichlet = Ends(one, grid, problem).dirichlet
            variant.plan.check(grid.shape, parameters, dirichlet)
    except InputError:
        return False
    return True


def _has_surplus(action: Structure, evolution: Structure) -> bool:
    """Tell whether the action takes more conditions than the equations do, apart from those of its gauges.

    The multiplier of a potential would then enforce a value where a flow leaves, with ripples upstream.
    """
    own = first_order_form(evolution) if action.potentials else None
    if own is None:
        return False
    nodal = nodal_values(action).components
    gauges = [a for a, _, _ in action.potentials if a in nodal]
    return len(nodal) - len(gauges) > len(nodal_values(own).components)
