"""What the template needs for splitting: the matrices of a mode, and the flows at a point."""

import math
from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.codegen.plan import Plan
from msgen.codegen.printer import Printer
from msgen.codegen.profiles import Profiles
from msgen.codegen.symbols import SymbolTable
from msgen.errors import InputError
from msgen.schemes.analysis.equations import carried
from msgen.schemes.analysis.linear import multiplied_out
from msgen.schemes.analysis.matrices import parts_of, reflected
from msgen.schemes.analysis.rates import Operator
from msgen.schemes.analysis.walls import Walls, symmetry
from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.split.linear import Driver, Entries
from msgen.schemes.split.resonance import resonance_at_end, resonance_at_start
from msgen.schemes.split.sampled import SampledRun
from msgen.schemes.split.splitting import splitting
from msgen.schemes.split.stiffness import stiff_losses, stiff_reactions
from msgen.schemes.split.variance import lacking_variances, pointwise_slopes
from msgen.schemes.symbols import DT, entry, rates
from msgen.schemes.time_step import TimeStages
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user


class SplitPlan(Plan):
    """The plan of Split() in time on a Fourier grid."""

    template = "split.py.j2"

    def __init__(self, structure: Structure, space: Fourier, stages: TimeStages) -> None:
        self.structure = structure
        self.nodes = stages.nodes.tolist()
        self.splitting = splitting(structure)
        self.linear = self.splitting.linear
        self.pointwise = self.splitting.pointwise(self.nodes)
        self.sensitive = sp.Tuple(*self.splitting.divisors).free_symbols
        self._symbols = SymbolTable()

    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        linear = self.linear
        operators = self.splitting.nonlocal_fields.values()
        kicks = self.splitting.kicks
        # Over a stretch of the step, the linear flow is exp(Δt A₀ + Σⱼ spanⱼ Aⱼ).
        drift = (DT, linear.drift)
        driven = [(entry("at.span", j), driver.matrix) for j, driver in enumerate(linear.drivers)]
        from_ramps = sp.zeros(len(linear.rows), 1)
        for span, matrix in (drift, *driven):
            constant, _ = self.splitting.on_ramps(matrix)
            from_ramps += span * constant

        context = {
            "maps": self._pointwise_maps(printer, profiles),
            "drift": printer.body(matrix=self._blocks([drift])),
            "driven": printer.body(matrix=self._blocks(driven)),
            "speeds": printer.body(
                speed=[profiles.extract(self._speed(driver)) for driver in linear.drivers]
            ),
            "roughness": printer.body(
                variances=[profiles.extract(_variance(driver)) for driver in linear.drivers],
                offsets=[driver.offset for driver in linear.drivers],
            ),
            "on_ramps": printer.body(
                change=[from_ramps[e] for e in linear.rows], defects=list(self._jump_defects)
            ),
            "responses": printer.body(
                response=[self._symbols.parts(operator.symbol) for operator in operators]
            ),
            "kicked": kicks.fields,
            "rows": [self.splitting.stepped[e] for e in linear.rows],
            "antiderivatives": [astuple(each) for each in self.splitting.antiderivatives],
            "paired": linear.paired,
            "blocks": linear.blocks,
            "driver_count": len(linear.drivers),
            "commuting": linear.commuting,
            "stages": self.pointwise.stages,
            "parities": [self._parities(operator) for operator in operators],
            "means": [j for j, operator in enumerate(operators) if operator.is_mean],
            "uniform": [
                row
                for row, e in enumerate(linear.rows)
                if self.splitting.stepped[e] in self.structure.uniform
            ],
        }
        if kicks.fields:
            kick_rates = [profiles.extract(rate) for rate in kicks.rates.values()]
            context["kick_rates"] = printer.body(rate=kick_rates)
            context["kicked_drift"] = printer.body(matrix=self._blocks([drift, (DT, kicks.losses)]))

        # The symbols come last, since printing the rest collects them.
        symbols = self._symbols.formulas()
        context["symbols"] = printer.body(common=True, symbol=symbols)
        context["symbol_count"] = len(symbols)
        return context

    def doubles_per_lane(self, shape: Sequence[int]) -> int:
        linear = self.linear
        stretches = len(self.nodes) + 1
        exponentials = stretches if linear.commuting else 2 * stretches
        entries = exponentials * sum(len(block) ** 2 for block in linear.blocks)
        if linear.paired:
            entries *= 2
        fields = 5 * (len(linear.rows) + len(self.splitting.nonlocal_fields))
        kicked = len(self.splitting.kicks.fields)
        if kicked:
            entries *= 2
            fields += kicked * stretches * (6 + 4 * len(linear.rows))
        return math.prod(shape) * (entries + fields + len(self._symbols) + 3 * len(shape))

    def suits(self, parameters: dict[sp.Symbol, float]) -> bool:
        """Tell whether no constraint was solved by dividing by what is zero at these values."""
        return all(divisor.xreplace(parameters) != 0 for divisor in self.splitting.divisors)

    def check(self, shape: Sequence[int], parameters: dict[sp.Symbol, float], dirichlet: Any) -> None:
        if dirichlet is not None:
            raise InputError(
                "Split() takes walls, at which fields vanish. For other values use Gauss(s) in space, "
                "with Gauss(r) in time."
            )

    def check_inputs(self, inputs: StepperInputs) -> None:
        """Refuse jumps or walls that the flows would not keep."""
        if not inputs.jumps.any() and inputs.walls is None:
            return
        count = len(inputs.parameter_rows)
        members = [inputs.parameter_values(self.structure, member) for member in range(count)]
        if inputs.jumps.any():
            slopes = inputs.jumps / np.ptp(inputs.domain, axis=1)[:, None]
            for values in members:
                self._check_jumps(slopes, values)
        if inputs.walls is not None:
            self._check_linear_parities(inputs.walls, members)
            self._check_nonlocal_parities(inputs.walls)

    def _check_jumps(self, slopes: NDArray, parameters: Values) -> None:
        """Refuse ramps that the linear flow would change. `slopes` is (directions, components)."""
        structure = self.structure
        to_mu = np.eye(structure.jet.size)
        to_mu[list(structure.evolving)] = parameters.matrix(carried(structure))
        values = Values(parameters)
        for (i, a), slope in np.ndenumerate(slopes @ to_mu.T):
            values[entry("jump", i, a)] = slope
        for defect, reason in self._jump_defects.items():
            if values(defect) != 0:
                raise InputError(f"Split() cannot keep these jumps: {reason}. Use Gauss(2) in time.")

    def _check_nonlocal_parities(self, walls: Walls) -> None:
        """Refuse a nonlocal term whose argument or whose symbol is neither even nor odd."""
        for operator in self.splitting.nonlocal_fields.values():
            _, of_symbol = self._parities(operator)
            if any(of_symbol[i] == 0 for i in walls.directions):
                term = to_user(self.structure, Multiplier(operator.symbol, operator.argument))
                raise InputError(f"Split() finds no parity for {term} about the walls. Use Gauss(2) in time.")

    def doubts(self, inputs: StepperInputs, steps: int, final: NDArray | None = None) -> list[str]:
        parts = self.splitting
        run = SampledRun(parts, self.nodes, inputs, steps)
        states = run.starts if final is None else final
        doubts: list[str] = []
        with np.errstate(all="ignore"):
            if self.linear.blocks and parts.pointwise_drift.has(*parts.z):
                doubts += resonance_at_start(run) if final is None else resonance_at_end(run, final)
            if self.structure.forced:
                doubts += stiff_losses(run, states)
                if final is not None:
                    doubts += stiff_reactions(run, final)
                # A nonlinear drift is judged where the fields have settled.
                if final is not None or not pointwise_slopes(parts).has(*parts.z):
                    doubts += lacking_variances(run, states)
        return doubts

    def _check_linear_parities(self, walls: Walls, members: Sequence[Values]) -> None:
        """Refuse a constant that joins odd and even fields. A coefficient that is 0 on the walls may."""
        structure = self.structure
        stepped = self.splitting.stepped
        any_wavevector = dict(zip(WAVENUMBERS, np.sqrt(np.arange(2, 2 + len(WAVENUMBERS))), strict=True))
        for matrix in self.linear.matrices:
            for ((row, column), symbol), i in product(matrix.todok().items(), walls.directions):
                a = stepped[row]
                b = stepped[column]
                needed = walls.components[a][i] * walls.components[b][i]
                misfit = symbol - needed * reflected(symbol, i)
                if any(Values(values | any_wavevector)(misfit) != 0 for values in members):
                    raise InputError(
                        f"Split() would take the constant part of the term that joins {structure.names[a]} "
                        f"to {structure.names[b]} by itself, and that part has no parity about the walls in "
                        f"{structure.coords[i]}. Use Gauss(2) in time."
                    )

    def _speed(self, driver: Driver) -> sp.Expr:
        """Return what multiplies a driver's matrix: its function of t, times ΔW/Δt if it is a noise."""
        if driver.noise is None:
            return driver.factor
        return driver.factor * rates(self.structure)[driver.noise]

    def _blocks(self, terms: Sequence[tuple[sp.Symbol, sp.Matrix]]) -> list[Entries]:
        """Return Σ weight · matrix, block by block."""
        sums: list[Entries] = [{} for _ in self.linear.blocks]
        for weight, matrix in terms:
            for total, entries in zip(sums, self.linear.entries(matrix), strict=True):
                for place, (real, imag) in entries.items():
                    real_so_far, imag_so_far = total.get(place, (0, 0))
                    total[place] = (
                        real_so_far + weight * self._symbols.looked_up(real),
                        imag_so_far + weight * self._symbols.looked_up(imag),
                    )
        return sums

    def _pointwise_maps(self, printer: Printer, profiles: Profiles) -> list[dict[str, Any]]:
        """Return the generated functions of the state at a point: each flow, and the nonlocal sources."""
        maps = []
        for i, flow in enumerate(self.pointwise.flows):
            meaning = "The state after the time dt."
            if flow.implicit:
                meaning = "A vector field, for the midpoint rule."
            values = [flow.values[e] for e in self.linear.rows]
            printed = self._map(printer, profiles, f"pointwise_flow_{i}", meaning, values)
            maps.append(printed | {"implicit": flow.implicit, "first_try": list(flow.first_try)})
        sources = [operator.argument for operator in self.splitting.nonlocal_fields.values()]
        if sources:
            meaning = "What at.potential is made from."
            maps.append(self._map(printer, profiles, "potential_sources", meaning, sources))
        return maps

    def _map(
        self, printer: Printer, profiles: Profiles, name: str, meaning: str, values: list[sp.Expr]
    ) -> dict[str, Any]:
        """Print one function of the state, and its Jacobian by the state and the nonlocal fields."""
        values = [profiles.extract(value) for value in values]
        variables = [*(self.splitting.z[e] for e in self.linear.rows), *self.splitting.nonlocal_fields]
        jacobian = [
            {j: derivative(value, v) for j, v in enumerate(variables) if value.has(v)} for value in values
        ]
        return {
            "name": name,
            "meaning": meaning,
            "body": printer.body(common=True, values=values),
            "jacobian": printer.body(common=True, jacobian=jacobian),
            "nonlocal_": sp.Tuple(*values).has(*self.splitting.nonlocal_fields),
        }

    @cached_property
    def _jump_defects(self) -> dict[sp.Expr, str]:
        """What must vanish for the jumps to stay as they are, each with the reason why it may not."""
        names = self.structure.names
        defects = {}
        for a, i in product(sorted(self.splitting.jumpless), range(self.structure.jet.dimension)):
            defects[entry("jump", i, a)] = f"{names[a]} enters a nonlocal term, so it must be periodic"
        for matrix in self.linear.matrices:
            _, slopes = self.splitting.on_ramps(matrix)
            for a, row in zip(self.splitting.stepped, slopes.tolist(), strict=True):
                reason = f"they would make the jump of {names[a]} move"
                defects |= {slope: reason for slope in row if slope != 0}
        return defects

    def _parities(self, operator: Operator) -> tuple[list[int], list[int]]:
        """Return the components in which a nonlocal field's source is odd, and its symbol's parities.

        A stepper finds the field's parity about any walls from these. The symbol's are 0 if it has none, or
        if the source has none.
        """
        jet = self.structure.jet
        if operator.is_mean:
            return [], [1] * jet.dimension
        # All terms of the source have one parity, but that of a function of x is not for us to choose.
        for term in multiplied_out(operator.argument):
            if term.has(*jet.x):
                continue
            signs = {a: symmetry(term, z) for a, z in enumerate(jet.z) if term.has(z)}
            if signs and all(signs.values()):
                odd_in = [a for a, sign in signs.items() if sign < 0]
                return odd_in, [_parity_of_symbol(operator.symbol, i) for i in range(jet.dimension)]
        return [], [0] * jet.dimension


def _parity_of_symbol(symbol: sp.Expr, direction: int) -> int:
    """Return +1 or −1 if the real and the imaginary part share that parity in the direction, and else 0."""
    signs = {symmetry(part, WAVENUMBERS[direction]) for part in parts_of(symbol) if part != 0}
    return signs.pop() if len(signs) == 1 else 0


def _variance(driver: Driver) -> sp.Expr:
    """Return what a Brownian path adds to the square of the gap between two stages: 4A²/5 + 4Δt/15.

    A = tilt Δt/6 is the area of the path.
    """
    if driver.noise is None or not driver.rough:
        return sp.S.Zero
    area = entry("at.tilt", driver.noise) * DT / 6
    return driver.factor**2 * (4 * area**2 / 5 + 4 * abs(DT) / 15)
