"""What the templates need for a model without space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from msgen.algebra.chain import derivative
from msgen.codegen.areas import commuting_source
from msgen.codegen.damping import damping_source
from msgen.codegen.plan import Plan
from msgen.codegen.printer import Printer, literal
from msgen.codegen.profiles import Profiles
from msgen.errors import InputError
from msgen.schemes.analysis.equations import forces
from msgen.schemes.exponential.without_space import semilinear_equations
from msgen.schemes.no_space import NoSpace
from msgen.schemes.split.splitting import splitting
from msgen.schemes.time_step import TimeStages
from msgen.symbolic.structure import Structure


class OrdinaryPlan(Plan):
    """What the plans of a model without space share. There is no grid or boundary to refuse."""

    def __init__(self, structure: Structure, space: NoSpace, stages: TimeStages) -> None:
        for noise in structure.noises:
            if noise.modes is not None:
                raise InputError(
                    f"The noise {noise.name} has modes, but the model's fields depend on t alone. Leave out "
                    '`modes`. For several Brownian motions, write dA, dB = wiener("A B").'
                )
        self.structure = structure
        self.stages = stages
        self.sensitive: set[sp.Symbol] = set()

    def doubles_per_lane(self, shape: Sequence[int]) -> int:
        size = self.structure.jet.size
        return 4 * size + 6 * size**2

    def suits(self, parameters: dict[sp.Symbol, float]) -> bool:
        return True

    def check(self, shape: Sequence[int], parameters: dict[sp.Symbol, float], dirichlet: Any) -> None:
        """Refuse nothing."""


class OrdinaryCollocationPlan(OrdinaryPlan):
    """The plan of a Runge–Kutta method. Its pivots are chosen as it runs, so it suits all parameters."""

    template = "ordinary_collocation.py.j2"

    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        stages = self.stages
        terms = forces(self.structure, stages)
        sources = [force.source for force in terms]
        collocation = {
            "rows": [force.row for force in terms],
            "weights": [force.weights.tolist() for force in terms],
            "drift": stages.drift.tolist(),
            "difference": stages.difference.tolist(),
            "inverse_difference": _inverse_difference(stages).tolist(),
            "update": stages.update.tolist(),
        }
        return {
            "forces": printer.body(common=True, values=sources),
            "force_derivatives": printer.body(common=True, jacobian=_jacobian(sources, self.structure.jet.z)),
            "collocation": {name: literal(value) for name, value in collocation.items()},
            "damping": damping_source(self.structure, stages, printer),
            "commuting": commuting_source(self.structure, stages, printer),
        }


class OrdinarySplitPlan(OrdinaryPlan):
    """The plan of Split(), with the flows that a Fourier grid would take at each of its points."""

    template = "ordinary_split.py.j2"

    def __init__(self, structure: Structure, space: NoSpace, stages: TimeStages) -> None:
        super().__init__(structure, space, stages)
        self.splitting = splitting(structure)
        self.sensitive = sp.Tuple(*self.splitting.divisors).free_symbols

    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        pointwise = self.splitting.pointwise(self.stages.nodes.tolist())
        flows = [
            {
                "body": printer.body(common=True, values=flow.values),
                "jacobian": printer.body(
                    common=True, jacobian=_jacobian(flow.values, list(self.splitting.z))
                ),
                "implicit": flow.implicit,
                "first_try": list(flow.first_try),
            }
            for flow in pointwise.flows
        ]
        linear = _linear_context(self.splitting.linear.drift, printer)
        return linear | {"flows": flows, "programs": pointwise.stages}

    def suits(self, parameters: dict[sp.Symbol, float]) -> bool:
        """Tell whether no constraint was solved by dividing by what is zero at these values."""
        return all(divisor.xreplace(parameters) != 0 for divisor in self.splitting.divisors)


class OrdinaryExponentialPlan(OrdinaryPlan):
    """The plan of Exponential()."""

    template = "ordinary_exponential.py.j2"

    def __init__(self, structure: Structure, space: NoSpace, stages: TimeStages) -> None:
        super().__init__(structure, space, stages)
        self.equations = semilinear_equations(structure)
        self.sensitive = sp.Tuple(*self.equations.divisors).free_symbols

    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        equations = self.equations
        return _linear_context(equations.linear, printer) | {
            "rest": printer.body(common=True, values=list(equations.rest)),
            "kicked": list(equations.kicks),
            "kick_columns": printer.body(columns=[list(column) for column in equations.kicks.values()]),
        }

    def suits(self, parameters: dict[sp.Symbol, float]) -> bool:
        """Tell whether no constraint was solved by dividing by what is zero at these values."""
        return all(divisor.xreplace(parameters) != 0 for divisor in self.equations.divisors)


def barriers(structure: Structure) -> list[sp.Expr]:
    """Return the linear functions of the fields at whose zeros the equations have a pole, such as r for 1/r.

    No solution crosses such a zero, but a step may leap over it. Only a model without space is examined.
    """
    if structure.coords or structure.auxiliary:
        return []
    z = structure.jet.z
    found = set()
    for force in (force for part in structure.parts for force in part.terms if not force.has(sp.Piecewise)):
        for power in force.atoms(sp.Pow):
            base = power.base
            is_linear = base.has(*z) and base.is_polynomial(*z) and sp.total_degree(base, *z) == 1
            if is_linear and power.exp.is_Integer and power.exp < 0 and not base.has(structure.jet.t):
                numerator, denominator = sp.fraction(sp.together(force))
                if _vanishes_with(denominator, base, z) and not _vanishes_with(numerator, base, z):
                    found.add(base)
    return sorted(found, key=sp.default_sort_key)


def _vanishes_with(expression: sp.Expr, linear: sp.Expr, z: Sequence[sp.Symbol]) -> bool:
    """Tell whether an expression is zero, or has no value, wherever a linear function of z is zero."""
    variable = next(symbol for symbol in z if linear.has(symbol))
    there = expression.xreplace({variable: sp.expand(variable - linear / linear.diff(variable))})
    return there.has(sp.nan, sp.zoo) or sp.expand(there) == 0


def _inverse_difference(stages: TimeStages) -> np.ndarray:
    """Return the inverse of the difference, which is the tableau's matrix unless that is singular."""
    identity = np.eye(stages.count)
    return identity if np.array_equal(stages.difference, identity) else stages.tableau.a


def _jacobian(values: Sequence[sp.Expr], variables: Sequence[sp.Symbol]) -> list[dict[int, sp.Expr]]:
    return [{j: derivative(value, z) for j, z in enumerate(variables) if value.has(z)} for value in values]


def _linear_context(matrix: sp.Matrix, printer: Printer) -> dict[str, str]:
    """Return the entries of a matrix, and the places at which a polynomial of it may be nonzero."""
    entries = dict(sorted(matrix.todok().items()))
    reached = np.eye(matrix.rows, dtype=bool)
    for place in entries:
        reached[place] = True
    reached = np.linalg.matrix_power(reached, matrix.rows)
    pattern = [(i, j) for i, j in np.argwhere(reached).tolist()]
    return {"linear": printer.body(entries=entries), "pattern": literal(pattern)}
