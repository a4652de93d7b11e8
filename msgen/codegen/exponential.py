"""What the template needs for an exponential step: the matrices of a mode, and the terms at a point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.jet import symbol as jet_symbol
from msgen.codegen.areas import commuting_source
from msgen.codegen.plan import Plan
from msgen.codegen.printer import Printer, literal
from msgen.codegen.profiles import Profiles
from msgen.codegen.symbols import SymbolTable
from msgen.errors import InputError, NoiseWarning, Notice
from msgen.schemes.analysis.matrices import Parts
from msgen.schemes.exponential.semilinear import Form, Level, semilinear_system
from msgen.schemes.exponential.terms import DERIVATIVES
from msgen.schemes.exponential.variance import wrong_variances
from msgen.schemes.fourier.exponents import exponents
from msgen.schemes.fourier.highest_mode import static_directions
from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.fourier.variances import Variances
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.symbols import entry, rates
from msgen.schemes.time_step import TimeStages
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user

_RESOLVED = 1.0  # the largest |λΔt| of a mode that a step counts as following


class ExponentialPlan(Plan):
    """The plan of Exponential() in time on a Fourier grid."""

    template = "exponential.py.j2"

    def __init__(self, structure: Structure, space: Fourier, stages: TimeStages) -> None:
        self.structure = structure
        self.space = space
        self.stages = stages
        self.system = semilinear_system(structure, dealiased=space.dealias)
        self._divisors = self.system.elimination.divisors
        self.sensitive = sp.Tuple(*self._divisors).free_symbols & self.system.terms.parameters
        self._symbols = SymbolTable()

    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        """Return the variables of the template. kernels/exponential/mathematics.py explains them."""
        system = self.system
        averaged = [(entry("at.mean_speed", system.speed_place(d.speed)), d.matrix) for d in system.averaged]
        factored = [(entry("at.span", system.speed_place(d.speed)), d.matrix) for d in system.factored]
        facts = {
            "rows": system.stepped,
            "antiderivatives": [astuple(each) for each in system.elimination.antiderivatives],
            "moving": sorted(system.elimination.moving_slopes),
            "dropped": self._dropped_directions(),
            "blocks": system.blocks,
            "speed_count": len(system.speeds),
            "averages": bool(averaged),
            "factor_is_skew": all(driver.is_skew for driver in system.factored),
            "source_slots": [slot for _, slot in system.sources],
        }
        context = {
            "facts": {name: literal(value) for name, value in facts.items()},
            "speeds": printer.body(speed=system.speeds),
            "linear": printer.body(matrix=self._by_block([(sp.S.One, system.drift), *averaged])),
            "factor": printer.body(matrix=self._by_block(factored)),
            "projector": None,
            "input_forms": printer.body(forms=[self._printable(form) for form in system.input_forms]),
            "rate_forms": printer.body(forms=[self._printable(form) for form in system.rate_forms]),
            "levels": [self._level(level, printer, profiles) for level in system.levels],
            "sources": printer.body(common=True, source=[profiles.extract(s) for s, _ in system.sources]),
            "kicks": self._kicks(printer, profiles),
            "commuting": commuting_source(self.structure, self.stages, printer),
        }
        if system.projector is not None:
            entries = {place: [(sp.S.One, symbol)] for place, symbol in system.projector.todok().items()}
            context["projector"] = printer.body(matrix=self._printable(entries))
        # The symbols come last, since printing the rest collects them.
        context["symbols"] = printer.body(common=True, symbol=self._symbols.formulas())
        return context

    def doubles_per_lane(self, shape: Sequence[int]) -> int:
        system = self.system
        rows = len(system.stepped)
        matrices = 9 * sum(len(block) ** 2 for block in system.blocks)
        transformed = len(system.transforms.inputs) + len(system.transforms.outputs.expressions)
        kicks = len(system.kick_columns) * (2 + 4 * rows)
        tables = len(system.sources) + len(self._symbols) + 2 * len(shape)
        return math.prod(shape) * (6 * rows + matrices + 2 * transformed + kicks + tables)

    def suits(self, parameters: dict[sp.Symbol, float]) -> bool:
        """Tell whether no constraint was solved by dividing by what is zero at these values."""
        return all(sp.cancel(divisor.xreplace(parameters)) != 0 for divisor in self._divisors)

    def check(self, shape: Sequence[int], parameters: dict[sp.Symbol, float], dirichlet: Any) -> None:
        if dirichlet is not None:
            raise InputError(
                "Exponential() takes walls, at which fields vanish. For other values use Gauss(s) in space, "
                "with Gauss(r) in time."
            )

    def check_inputs(self, inputs: StepperInputs) -> None:
        """Refuse a linear term that has the wrong parity about the walls once it stands by itself.

        That is the constant share of a coefficient that vanishes on the walls, as in (1 − x²) uₓ.
        """
        walls = inputs.walls
        if walls is None:
            return
        structure = self.structure
        terms = self.system.terms
        members = [inputs.parameter_values(structure, member) for member in range(len(inputs.parameter_rows))]
        for matrix, i in product(terms.linear.values(), walls.directions):
            for (row, a), operator in matrix.xreplace(dict.fromkeys(terms.multipliers, 0)).todok().items():
                parities = walls.components if row in structure.evolving else walls.equations
                for powers, coefficient in sp.Poly(operator, *DERIVATIVES).terms():
                    fits = parities[row][i] == walls.components[a][i] * (-1) ** powers[i]
                    if not fits and any(values(coefficient) != 0 for values in members):
                        directions = [j for j, power in enumerate(powers) for _ in range(power)]
                        term = to_user(structure, coefficient * jet_symbol(a, *directions))
                        raise InputError(
                            f"Exponential() would take the term {term} by itself, and it has the wrong "
                            f"parity about the walls in {structure.coords[i]}. Write its coefficient "
                            "without a constant term, as sin(x)**2 is for (1 - cos(2*x))/2, or use "
                            "Gauss(s) in space."
                        )

    def doubts(self, inputs: StepperInputs, steps: int, final: NDArray | None = None) -> list[str]:
        if final is not None and inputs.parameters.ndim < 2:
            return []  # the start has shown all members
        doubts = self._about_highest_mode(inputs)
        doubts += wrong_variances(self.structure, self.system, inputs, steps, self.stages.tableau.area)
        if final is None:
            doubts += self._about_multiplicative_white_noise(inputs)
        return doubts

    def _about_highest_mode(self, inputs: StepperInputs) -> list[str]:
        """Warn if an additive noise misses that mode. To Galerkin's method it is no mode of the grid."""
        if self.space.dealias:
            return []
        variances = Variances(self.structure, None, self.stages)
        return list(variances.missed_by_odd_derivatives(inputs, self._dropped_directions()))

    def _about_multiplicative_white_noise(self, inputs: StepperInputs) -> list[str]:
        """Warn of a white noise that multiplies a field, unless the step resolves the highest mode."""
        structure = self.structure
        pointwise = sp.Tuple(*self.system.terms.nonlinear.values())
        pairs = zip(structure.noises, rates(structure), strict=True)
        names = [noise.name for noise, rate in pairs if noise.white and pointwise.has(rate)]
        if not names:
            return []
        k = inputs.fourier_space().wavenumbers.reshape(inputs.dimension, -1)
        highest = k[:, [np.argmax((k**2).sum(axis=0))]]
        turns = np.abs(exponents(structure, inputs.parameter_rows, inputs.dt, highest))
        fastest = np.nan_to_num(turns).max(initial=0)
        if fastest <= _RESOLVED:
            return []
        message = (
            f"The white noise {names[0]} multiplies a field, and the highest modes turn or decay within a "
            "step. Exponential() then gives them too little of that noise, and of its Stratonovich drift. "
            f"Use a dt below {0.9 * _RESOLVED * inputs.dt / fastest:.2g}, fewer cells, or a noise with modes."
        )
        return [Notice(NoiseWarning, message)]

    def _dropped_directions(self) -> list[int]:
        """Return the directions whose highest mode stays zero.

        Galerkin's method has no such mode. And a projection cannot act on one, which has no first derivative.
        """
        if self.system.projector is not None:
            return list(range(self.structure.jet.dimension))
        return static_directions(self.structure, self.space) if self.space.dealias else []

    def _printable(self, form: Mapping[Any, Sequence[tuple[sp.Expr, sp.Expr]]]) -> dict[Any, Parts]:
        """Return the real and the imaginary part of each weight, in entries of the table of symbols."""
        weights = {}
        for key, summands in form.items():
            real = sp.S.Zero
            imag = sp.S.Zero
            for factor, symbol in summands:
                parts = self._symbols.parts(symbol)
                real += factor * parts[0]
                imag += factor * parts[1]
            weights[key] = (real, imag)
        return weights

    def _by_block(self, summands: Sequence[tuple[sp.Expr, sp.Matrix]]) -> list[dict[Any, Parts]]:
        """Return Σ factor × matrix, block by block."""
        blocks = []
        for block in self.system.blocks:
            entries: Form = {}
            for factor, matrix in summands:
                for place, symbol in sorted(matrix[block, block].todok().items()):
                    entries.setdefault(place, []).append((factor, symbol))
            blocks.append(self._printable(entries))
        return blocks

    def _level(self, level: Level, printer: Printer, profiles: Profiles) -> dict[str, str]:
        transforms = self.system.transforms
        inputs = {}
        for n in level.inputs:
            inputs[n] = [(a, directions, float(w)) for (a, directions), w in transforms.inputs[n].items()]
        values = [profiles.extract(self._gathered(transforms.outputs.expressions[o])) for o in level.outputs]
        return {
            "inputs": literal(inputs),
            "outputs": literal({o: transforms.outputs.slots[o] for o in level.outputs}),
            "body": printer.body(common=True, output=values),
        }

    def _gathered(self, expression: sp.Expr) -> sp.Expr:
        """Return a sum with its terms gathered by what they multiply, so that each has one profile."""
        fixed = {*self.structure.jet.x, *self.system.terms.parameters}
        coefficients: dict[sp.Expr, sp.Expr] = {}
        for term in sp.Add.make_args(expression):
            coefficient, rest = term.as_independent(*(term.free_symbols - fixed), as_Add=False)
            coefficients[rest] = coefficients.get(rest, sp.S.Zero) + coefficient
        return sp.Add(*(coefficient * rest for rest, coefficient in coefficients.items()))

    def _kicks(self, printer: Printer, profiles: Profiles) -> dict[str, Any] | None:
        system = self.system
        terms = system.terms
        kicks = system.kicks.expressions
        if not kicks:
            return None
        columns = []
        for column in system.kick_columns:
            columns.append(self._printable({e: [(sp.S.One, b)] for e, b in enumerate(column) if b != 0}))
        has_white = any(noise.white for noise in self.structure.noises)
        elsewhere = terms.noises_in(sp.Tuple(*system.transforms.spelling.values()))
        return {
            "slots": system.kicks.slots,
            "rates": printer.body(
                common=True, kick=[profiles.extract(self._gathered(kick)) for kick in kicks]
            ),
            "columns": printer.body(columns=columns),
            "steady": not has_white and not sp.Tuple(*kicks).has(self.structure.jet.t),
            "white": has_white,
            "alone": not any(map(terms.varies_in_space, elsewhere)),
        }
