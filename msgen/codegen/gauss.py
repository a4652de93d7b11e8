"""What the template needs for a Runge–Kutta method in space, and the checks that come before a first step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.algebra.evaluate import Values
from msgen.algebra.linear import echelon
from msgen.codegen.areas import commuting_source
from msgen.codegen.damping import damping_source
from msgen.codegen.pivots import pivots_hold
from msgen.codegen.plan import Plan
from msgen.codegen.printer import Printer
from msgen.codegen.profiles import Profiles
from msgen.codegen.regularity import Regularity
from msgen.codegen.sampling import COUNT, Samples, evaluate, matrices, nullity
from msgen.codegen.sweep import plan_sweep
from msgen.errors import InputError
from msgen.schemes.analysis.equations import has_constant_K
from msgen.schemes.analysis.potentials import potentials_of
from msgen.schemes.analysis.units import families, magnitude, ties
from msgen.schemes.cells.cell import Cell
from msgen.schemes.cells.conditions import check_targets
from msgen.schemes.cells.nodal import obstacle
from msgen.schemes.cells.ramps import Ramps
from msgen.schemes.cells.waves import turning_doubts
from msgen.schemes.fourier.stiffness import stiffness_doubts
from msgen.schemes.fourier.variances import Variances
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.symbols import PER_DT, PER_DX, entry, rates
from msgen.schemes.tableau import Tableau
from msgen.schemes.time_step import TimeStages
from msgen.symbolic.naming import shown_name
from msgen.symbolic.structure import Structure


def _may_be_infinite(structure: Structure, expression: sp.Expr) -> bool:
    """Tell whether an expression divides by a function of the fields, or takes the logarithm of one."""
    poles = [power.base for power in expression.atoms(sp.Pow) if not power.exp.is_positive]
    return bool(structure.jet.variables(sp.Tuple(*poles, *expression.atoms(sp.log))))


class GaussPlan(Plan):
    """The step on a row of cells: one cell's equations, how to eliminate them, and how to close the row."""

    template = "cells.py.j2"

    def __init__(self, structure: Structure, space: Tableau, stages: TimeStages) -> None:
        reason = obstacle(structure)
        if reason:
            raise InputError(f"{space!r} in space needs {reason}. Use space=Fourier().")
        if not (has_constant_K(structure) or np.array_equal(stages.drift, stages.noise)):
            raise InputError(
                f"With a K that depends on x or t, {space!r} in space needs one tableau for the drift and "
                "the noise. Leave out `noise`."
            )
        self.structure = structure
        self.space = space
        self.stages = stages
        self.cell = cell = Cell(structure, space, stages)
        self.values, vacuum = self._samples()
        self._by_slope = [
            h for gradient in cell.gradients for v, h in gradient.items() if v in cell.nodal.slopes
        ]
        # Fixed pivots must know which way each wave runs. If speeds vary, only the data can tell.
        is_hyperbolic = structure.multisymplectic is not None and not structure.auxiliary
        self.sweep = None if is_hyperbolic and self._by_slope else plan_sweep(cell, self.values, vacuum)
        self.regularity = Regularity(cell, self.values)
        self._regularities = {frozenset[sp.Symbol](): self.regularity}  # by the parameters that are 0
        self.gauges = self.regularity.pins()
        self.ramps = Ramps(cell, self.gauges)
        self._variances = Variances(structure, space, stages)
        entries = [
            *(value for row in cell.jacobian for value in row.values()),
            *cell.nodal.matrix,
            *self._by_slope,
        ]
        self.sensitive = sp.Tuple(*entries).free_symbols & {p.symbol for p in structure.parameters}
        slopes = [entry("slope", j, 0, b) for j, b in np.ndindex(stages.count, len(cell.nodal.slopes))]
        self._K = [
            {b: derivative(row, s) for b, s in enumerate(slopes) if row.has(s)} for row in cell.residual
        ]

    def _samples(self) -> tuple[dict[sp.Symbol, Any], dict[sp.Symbol, Any]]:
        """Return samples of every symbol in a cell's Jacobian, and zeros for those that hold the fields."""
        cell = self.cell
        samples = Samples(self.structure)
        vacuum = {}
        found = {PER_DT: np.full(COUNT, 7.3), PER_DX: np.full(COUNT, 2.9)}
        found |= {symbol: evaluate(value, samples.values) for symbol, value in cell.step.stand_ins().items()}
        places = list(np.ndindex(self.stages.count, self.space.stages))
        for i, value in enumerate(cell.hessian):
            values = samples.generic(value)
            for symbol in (entry("hessian", *place, i) for place in places):
                found[symbol] = values / (1 + np.abs(values).max())  # small beside 1/Δt, as in a good step
                if self.structure.jet.variables(value):
                    vacuum[symbol] = np.zeros(COUNT)
        for i, values in enumerate(map(samples.generic, cell.weight)):
            found |= {entry("at.weight", *place, i): values for place in places}
        return samples.values | found, vacuum

    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        return {
            "constants": self._constants(),
            "functions": self._functions(printer, profiles),
            "damping": damping_source(self.structure, self.stages, printer),
            "commuting": commuting_source(self.structure, self.stages, printer),
        }

    def _constants(self) -> dict[str, Any]:
        """Return the data of kernels/cells/equations.py: CellMathematics."""
        structure = self.structure
        cell = self.cell
        nodal = cell.nodal
        ramps = self.ramps
        return {
            "nodes": self.space.c.tolist(),
            "quadrature": self.space.b.tolist(),
            "time_weights": [*self.stages.tableau.a.tolist(), self.stages.tableau.b.tolist()],
            "nodal": list(nodal.components),
            "weighted": nodal.varies,
            "unknowns": [(j, a) for j, _, a in cell.unknowns],
            "singular": [i for i, h in enumerate(cell.hessian) if _may_be_infinite(structure, h)],
            "watched": cell.watched(),
            "families": families(structure),
            "ties": f"[Tie(*tie) for tie in {[tuple(tie) for tie in ties(structure)]}]",
            "gauges": self.gauges,
            "moving": ramps.moving,
            "tied": ramps.tied,
            "sweep": self.sweep,
            "linear_update": not (self.stages.drift[-1].any() or self.stages.noise[-1].any()),
        }

    def _functions(self, printer: Printer, profiles: Profiles) -> dict[str, str]:
        """Return the body of each function in the template."""
        structure = self.structure
        cell = self.cell
        nodal = cell.nodal
        ramps = self.ramps
        force = [profiles.extract(e) for e in cell.force]
        hessian = [profiles.extract(e) for e in cell.hessian]
        weight = [profiles.extract(e) for e in cell.weight]
        values = [profiles.extract(e) for e in nodal.values]
        steady = nodal.matrix.applyfunc(lambda e: 0 if e.has(*structure.jet.x, structure.jet.t) else e)
        jumps = product(range(self.stages.count), steady * sp.Matrix(structure.jet.z))
        own = {a: magnitude(structure, nodal.quiet[b, a]) for b, a in enumerate(nodal.components)}
        return {
            "forces": printer.body(common=True, force=force, hessian=hessian),
            "nodal_values": printer.body(values=values),
            "nodal_jumps": printer.body(jumps=[cell.at_stage(jump, j) for j, jump in jumps]),
            "weights": printer.body(weight=weight),
            "stage_values": printer.body(stage=cell.stage()),
            "slopes": printer.body(slope=cell.slope()),
            "changes": printer.body(change=cell.change()),
            "cell_equations": printer.body(residual=cell.residual, jacobian=cell.jacobian),
            "next_state": printer.body(state=cell.next_state()),
            "ramp_equations": printer.body(residual=ramps.residual, jacobian=ramps.jacobian),
            "next_jumps": printer.body(jumps=ramps.next_jumps),
            "potential_slopes": printer.body(slopes=ramps.slopes()),
            "tie_sizes": printer.body(
                _sizes=list(ties(structure).values()),
                _own=[own.get(a) or 1 for a in range(structure.jet.size)],
            ),
        }

    def doubles_per_lane(self, shape: Sequence[int]) -> int:
        cell = self.cell
        return shape[0] // self.space.stages * cell.width * (cell.width + 2 * cell.edge + 8)

    @np.errstate(all="ignore")
    def suits(self, parameters: dict[sp.Symbol, float]) -> bool:
        """Tell whether K keeps its rank, the same columns span it, and no pivot vanishes at these values."""
        cell = self.cell
        zeros = {symbol: 0 for symbol in self.sensitive or () if parameters[symbol] == 0}
        if self._by_slope or cell.nodal.varies:  # samples show no rank here, but a lost term may change it
            terms = self._by_slope + [value for row in self._K for value in row.values()]
            return all(term.xreplace(zeros) not in (0, sp.zoo, sp.nan) for term in terms)
        known = Values({**parameters, **{rate: self.values[rate][1] for rate in rates(self.structure)}})
        if not np.isfinite([known(value) for value in cell.nodal.matrix.values()]).all():
            return False
        terms = [known(term) for term in self._minor]
        if not zeros and abs(sum(terms)) > 1e-8 * sum(map(abs, terms)):
            return True  # a sweep asks for each of its values, so the usual answer must be cheap
        values = self.values | {symbol: np.full(COUNT, value) for symbol, value in parameters.items()}
        if self.sweep and self.sweep.pivots:
            rows, columns = zip(*self.sweep.pivots, strict=True)
            matrix, size = matrices([cell.jacobian[i] for i in rows], len(cell.unknowns), values)
            if not pivots_hold(matrix, size, list(enumerate(columns))):
                return False
        return nullity(matrices(self._K, cell.edge, values)[0][1]) == 0

    @cached_property
    def _minor(self) -> tuple[sp.Expr, ...]:
        """The terms of one minor of K. Where it is not zero, K has its full rank."""
        count = len(self.cell.nodal.slopes)
        K = sp.Matrix(self.structure.jet.size, count, lambda a, b: self._K[a].get(b, 0))
        K = K.xreplace(self.cell.step.stand_ins())
        rows = list(echelon(K.T)[1]) if count else []
        return sp.Add.make_args(sp.expand(K[rows, :].det())) if len(rows) == count else ()

    def stepper_options(self, inputs: StepperInputs) -> dict[str, Any]:
        return self._variances.stepper_options(inputs)

    def doubts(self, inputs: StepperInputs, steps: int, final: NDArray | None = None) -> list[str]:
        """At the end only members that differ are looked at again, since the start showed just the first."""
        if final is not None and inputs.parameters.ndim < 2:
            return []
        turning = list(turning_doubts(self.structure, self.space, inputs))
        return turning + self._stiffness_doubts(inputs) + self._variances.doubts(inputs, steps)

    def _stiffness_doubts(self, inputs: StepperInputs) -> list[str]:
        """Stiff damping, judged on the cells' means. Between ends only that of a uniform state is."""
        structure = self.structure
        initial = inputs.initial
        if structure.M.has(*structure.jet.x) or self.cell.nodal.varies:
            return []
        means = initial.reshape(*initial.shape[:-1], -1, self.space.stages) @ self.space.b
        visible = means * (inputs.dirichlet is None)
        return stiffness_doubts(
            structure, self.stages.tableau, replace(inputs, initial=visible, dirichlet=None)
        )

    def check(self, shape: Sequence[int], parameters: dict[sp.Symbol, float], dirichlet: Any) -> None:
        """Refuse boundary conditions that do not fit K, and a step whose equations are singular."""
        if dirichlet is None:
            self._check_means_are_fixed()
        else:
            check_targets(self.structure, self.cell.nodal, parameters, [target for target, *_ in dirichlet])
        self._check_regular(self._regularity_at(parameters), shape[0] // self.space.stages, dirichlet)

    def _regularity_at(self, parameters: dict[sp.Symbol, float]) -> Regularity:
        """Return the regularity where the same parameters vanish. A lost term may leave a slope free."""
        zeros = frozenset(symbol for symbol in self.sensitive or () if parameters[symbol] == 0)
        if zeros not in self._regularities:
            values = self.values | dict.fromkeys(zeros, np.zeros(COUNT))
            self._regularities[zeros] = Regularity(self.cell, values)
        return self._regularities[zeros]

    def _check_means_are_fixed(self) -> None:
        """Refuse a periodic grid if the mean of a potential is free, but is no gauge that can be pinned."""
        for a in potentials_of(self.structure).floating:
            if a in self.cell.nodal.components:
                name = shown_name(self.structure, a) or "a potential"
                raise InputError(
                    f"On a periodic grid the equations of a step of {self.space!r} are singular: nothing "
                    f"fixes the mean of {name}. No number of cells helps. Use space=Fourier(), which sets "
                    "that mean to zero, or Dirichlet conditions."
                )

    def _check_regular(self, regularity: Regularity, cells: int, dirichlet: Any) -> None:
        """Refuse a singular step. That depends on the number of cells only through its parity."""
        if not regularity.deficiency(min(cells, 2 + cells % 2), self.gauges, dirichlet):
            return
        if not regularity.deficiency(2 + (cells + 1) % 2, self.gauges, dirichlet):
            remedy = f"Use {cells + 1} cells." if dirichlet else f"Use {cells + 1} cells, or space=Fourier()."
        elif dirichlet is not None:
            remedy = "No number of cells helps: these Dirichlet conditions leave a field free. Choose others."
        else:
            odd = "an odd number of stages in space on an odd number of cells, or "
            remedy = f"No number of cells helps. Use {'' if self.space.stages % 2 else odd}space=Fourier()."
        raise InputError(f"On {cells} cells the equations of a step of {self.space!r} are singular. {remedy}")
