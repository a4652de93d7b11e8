"""Which form of a model a row of cells steps for a given problem.

It steps the action's form, which keeps a 2-form law in each cell, wherever that form takes the problem. Two
things can prevent that: a condition on a field that the action differentiates only through its potential, and
a value of a parameter by which the action divides or scales an equation. The user's own form has neither.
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
from msgen.schemes.cells.own_form import first_order_form
from msgen.symbolic.structure import Structure

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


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
            dirichlet = Ends(one, grid, problem).dirichlet
            variant.plan.check(grid.shape, parameters, dirichlet)
    except InputError:
        return False
    return not _has_surplus(kernel.structure, evolution)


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
