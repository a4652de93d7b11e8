"""Gauge freedoms: ways to add an arbitrary function of time alone to a solution.

z + v(d/dt) f(t) solves the equations for every f exactly when (λM − ∇²H) v(λ) = 0 for every λ and every z. A
potential that appears only through its derivatives need not be one.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from msgen.algebra.chain import derivative
from msgen.algebra.linear import echelon, null_space
from msgen.algebra.operators import nodes, on_constants
from msgen.schemes.analysis.equations import carried, forces, rates, varying_symbols
from msgen.symbolic.structure import Structure

_RATE = sp.Dummy("lambda")


@dataclass(frozen=True)
class Gauge:
    component: int  # the one to pin: an evolving component, unless the gauge moves none
    direction: sp.ImmutableMatrix  # v(0): what adding a constant does. It is 1 at the component.
    vector: sp.ImmutableMatrix  # v(λ)


def gauges(structure: Structure) -> tuple[Gauge, ...]:
    return _gauges(structure, coupled=True)


def floating_potentials(structure: Structure) -> list[int]:
    """Auxiliary fields whose mean enters only through nonlinear couplings to the evolving fields.

    On a periodic domain such a mean is a gauge too, but one that moves those fields, as by turning a phase.
    """
    plain = [gauge.component for gauge in gauges(structure)]
    found = [gauge.component for gauge in _gauges(structure, coupled=False)]
    return [a for a in found if a in structure.auxiliary and a not in plain]


def on_uniform_fields(source: sp.Expr) -> sp.Expr:
    """With each multiplier as it acts on a field that is the same everywhere."""
    return source.xreplace({node: on_constants(node.symbol) * node.argument for node in nodes(source)})


@lru_cache(maxsize=64)
def _gauges(structure: Structure, coupled: bool) -> tuple[Gauge, ...]:
    order = [*structure.evolving, *structure.auxiliary]
    vectors = null_space(_conditions(structure, coupled)).values()
    if not vectors:
        return ()
    # Without a reduced basis two gauges could share a component.
    rows, _ = echelon(sp.Matrix.hstack(*vectors).T[:, order])
    found: list[Gauge] = []
    for row in rows.tolist():
        vector = sp.Matrix([row[order.index(a)] for a in range(len(order))])
        vector = (vector * sp.lcm([sp.denom(entry) for entry in vector])).applyfunc(sp.cancel)
        direction = vector.xreplace(dict.fromkeys([_RATE, *rates(structure)], 0))
        taken = [gauge.component for gauge in found]
        component = next((a for a in order if direction[a] != 0 and a not in taken), None)
        if component is not None:
            found.append(
                Gauge(component, (direction / direction[component]).as_immutable(), vector.as_immutable())
            )
    return tuple(found)


def _conditions(structure: Structure, coupled: bool) -> sp.Matrix:
    """Constant rows that annihilate v: one for each equation and each function of the state that it holds."""
    jet, varying = structure.jet, varying_symbols(structure)
    rows: dict[tuple[int, int, sp.Expr], list[sp.Expr]] = defaultdict(lambda: [sp.S.Zero] * jet.size)
    for a, row in zip(structure.evolving, carried(structure).tolist(), strict=True):
        rows[a, 0, sp.S.One] = [-_RATE * entry for entry in row]
    for force in forces(structure):
        for kind, expression in enumerate((on_uniform_fields(force.source), *force.fluxes.values())):
            for b, z in enumerate(jet.z):
                for term in sp.Add.make_args(sp.expand_mul(derivative(expression, z))):
                    coefficient, function = term.as_independent(*varying, as_Add=False)
                    crosses = force.row in structure.evolving and b in structure.auxiliary
                    if crosses and not coupled and function.has(*jet.z):
                        continue
                    if term != 0 and (kind == 0 or function != 1):
                        rows[force.row, kind, function][b] += coefficient
    # Most rows say only that one component is zero; writing them so keeps the elimination short.
    fixed = {
        row.index(entry)
        for row in rows.values()
        if row.count(0) == jet.size - 1
        for entry in row
        if entry != 0
    }
    rest = [[0 if b in fixed else entry for b, entry in enumerate(row)] for row in rows.values()]
    units = [[int(b == a) for b in range(jet.size)] for a in sorted(fixed)]
    return sp.Matrix(units + [row for row in rest if any(entry != 0 for entry in row)])
