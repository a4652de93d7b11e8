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
from msgen.algebra.zero import is_zero
from msgen.codegen.plan import Plan
from msgen.codegen.printer import Printer
from msgen.codegen.profiles import Profiles
from msgen.errors import InputError
from msgen.schemes.analysis.equations import carried
from msgen.schemes.analysis.rates import Operator
from msgen.schemes.analysis.walls import Walls
from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.split.linear import Driver, reflected, vanishes
from msgen.schemes.split.resonance import resonance_at_end, resonance_at_start
from msgen.schemes.split.sampled import SampledRun
from msgen.schemes.split.splitting import splitting
from msgen.schemes.split.stiffness import stiff_losses, stiff_reactions
from msgen.schemes.split.terms import multiplied_out, parts_of
from msgen.schemes.split.variance import lacking_variances, pointwise_slopes
from msgen.schemes.symbols import DT, entry, rates
from msgen.schemes.time_step import TimeStages
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user


class SplitPlan(Plan):
    template = "split.py.j2"

    def __init__(self, structure: Structure, space: Fourier, stages: TimeStages) -> None:
        self.structure, self.splitting = structure, splitting(structure)
        self.nodes = stages.nodes.tolist()
        self.sensitive = sp.Tuple(*self.splitting.divisors).free_symbols
        self.linear, self.pointwise = self.splitting.linear, self.splitting.pointwise(self.nodes)
        self._symbols: list[sp.Expr] = []

    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        linear, potentials = self.linear, self.splitting.potentials.values()
        spans = [entry("at.span", j) for j in range(len(linear.drivers))]
        terms = [
            (DT, linear.drift),
            *((span, d.matrix) for span, d in zip(spans, linear.drivers, strict=True)),
        ]
        ramps = sum(
            (span * self.splitting.on_ramps(A)[0] for span, A in terms), sp.zeros(len(linear.rows), 1)
        )
        maps = [
            self._map(
                printer,
                profiles,
                f"pointwise_flow_{i}",
                "A vector field, for the midpoint rule." if flow.implicit else "The state after the time dt.",
                [flow.values[e] for e in linear.rows],
            )
            | {"implicit": flow.implicit, "first_try": list(flow.first_try)}
            for i, flow in enumerate(self.pointwise.flows)
        ]
        if sources := [potential.argument for potential in potentials]:
            maps.append(
                self._map(printer, profiles, "potential_sources", "What at.potential is made from.", sources)
            )
        context = {
            "drift": printer.body(matrix=self._blocks(terms[:1])),
            "driven": printer.body(matrix=self._blocks(terms[1:])),
            "speeds": printer.body(
                speed=[profiles.extract(self._speed(driver)) for driver in linear.drivers]
            ),
            "roughness": printer.body(
                variances=[profiles.extract(_variance(driver)) for driver in linear.drivers],
                offsets=[driver.offset for driver in linear.drivers],
            ),
            "on_ramps": printer.body(
                change=[ramps[e] for e in linear.rows], defects=list(self._jump_defects)
            ),
            "responses": printer.body(
                response=[tuple(map(self._tabulated, parts_of(p.symbol))) for p in potentials]
            ),
            "maps": maps,
            "kicked": self.splitting.kicks.fields,
            "rows": [self.splitting.stepped[e] for e in linear.rows],
            "antiderivatives": [astuple(found) for found in self.splitting.antiderivatives],
            "paired": linear.paired,
            "blocks": linear.blocks,
            "driver_count": len(linear.drivers),
            "commuting": linear.commuting,
            "stages": self.pointwise.stages,
            "parities": [self._parities(potential) for potential in potentials],
        }
        if (kicks := self.splitting.kicks).fields:
            context["kick_rates"] = printer.body(
                rate=[profiles.extract(rate) for rate in kicks.rates.values()]
            )
            context["kicked_drift"] = printer.body(matrix=self._blocks([terms[0], (DT, kicks.losses)]))
        k = {symbol: entry("k", i) for i, symbol in enumerate(WAVENUMBERS)}
        symbols = printer.body(common=True, symbol=[symbol.xreplace(k) for symbol in self._symbols])
        return context | {"symbols": symbols, "symbol_count": len(self._symbols)}

    def doubles_per_lane(self, shape: Sequence[int]) -> int:
        linear, tables = self.linear, (len(self.nodes) + 1) * (2 - self.linear.commuting)
        entries = tables * sum(len(block) ** 2 for block in linear.blocks) * (1 + linear.paired)
        fields = 5 * (len(linear.rows) + len(self.splitting.potentials))
        if kicked := len(self.splitting.kicks.fields):
            entries *= 2
            fields += kicked * (len(self.nodes) + 1) * (6 + 4 * len(linear.rows))
        return math.prod(shape) * (entries + fields + len(self._symbols) + 3 * len(shape))

    def suits(self, parameters: dict[sp.Symbol, float]) -> bool:
        """Whether no constraint was solved by dividing by what is zero at these values."""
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
        for operator in self.splitting.potentials.values():
            _, of_symbol = self._parities(operator)
            if any(of_symbol[i] == 0 for i in walls.directions):
                term = to_user(self.structure, Multiplier(operator.symbol, operator.argument))
                raise InputError(f"Split() finds no parity for {term} about the walls. Use Gauss(2) in time.")

    def doubts(self, inputs: StepperInputs, steps: int, final: NDArray | None = None) -> list[str]:
        parts, found = self.splitting, []
        run = SampledRun(parts, self.nodes, inputs, steps)
        with np.errstate(all="ignore"):
            if self.linear.blocks and parts.pointwise_drift.has(*parts.z):
                found += resonance_at_start(run) if final is None else resonance_at_end(run, final)
            if self.structure.forced:
                found += stiff_losses(run, run.starts if final is None else final)
                if final is not None:
                    found += stiff_reactions(run, final)
                # A nonlinear drift is judged where the fields have settled.
                if final is not None or not pointwise_slopes(parts).has(*parts.z):
                    found += lacking_variances(run, run.starts if final is None else final)
        return found

    def _check_linear_parities(self, walls: Walls, members: Sequence[Values]) -> None:
        """Refuse a constant that joins odd and even fields. A coefficient that is 0 on the walls may."""
        structure = self.structure
        stepped = self.splitting.stepped
        any_wavevector = dict(zip(WAVENUMBERS, np.sqrt(np.arange(2, 2 + len(WAVENUMBERS))), strict=True))
        for matrix in (self.linear.drift, *(driver.matrix for driver in self.linear.drivers)):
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
        return driver.factor * (1 if driver.noise is None else rates(self.structure)[driver.noise])

    def _blocks(self, terms: Sequence[tuple[sp.Symbol, sp.Matrix]]) -> list[dict[Any, tuple[sp.Expr, ...]]]:
        """Σ weight · matrix."""
        blocks: list[dict[Any, tuple[sp.Expr, ...]]] = [{} for _ in self.linear.blocks]
        for weight, matrix in terms:
            for block, entries in zip(blocks, self.linear.entries(matrix), strict=True):
                for place, parts in entries.items():
                    before = block.get(place, (0, 0))
                    block[place] = tuple(
                        b + weight * self._tabulated(p) for b, p in zip(before, parts, strict=True)
                    )
        return blocks

    def _tabulated(self, part: sp.Expr) -> sp.Expr:
        """The part as a constant times an entry of the table of symbols."""
        if not part.has(*WAVENUMBERS):
            return part
        constant, symbol = sp.factor_terms(part).as_independent(*WAVENUMBERS, as_Add=False)
        if symbol not in self._symbols:
            self._symbols.append(symbol)
        return constant * entry("at.symbol", self._symbols.index(symbol))

    def _map(
        self, printer: Printer, profiles: Profiles, name: str, meaning: str, values: list[sp.Expr]
    ) -> dict[str, Any]:
        values = [profiles.extract(value) for value in values]
        variables = [*(self.splitting.z[e] for e in self.linear.rows), *self.splitting.potentials]
        jacobian = [
            {j: derivative(value, v) for j, v in enumerate(variables) if value.has(v)} for value in values
        ]
        return {
            "name": name,
            "meaning": meaning,
            "body": printer.body(common=True, values=values),
            "jacobian": printer.body(common=True, jacobian=jacobian),
            "nonlocal_": sp.Tuple(*values).has(*self.splitting.potentials),
        }

    @cached_property
    def _jump_defects(self) -> dict[sp.Expr, str]:
        """What must vanish for the jumps to stay as they are, each with the reason why it may not."""
        structure, found = self.structure, {}
        for a in sorted(self.splitting.jumpless):
            for i in range(structure.jet.dimension):
                found[entry("jump", i, a)] = (
                    f"{structure.names[a]} enters a nonlocal term, so it must be periodic"
                )
        for matrix in (self.linear.drift, *(driver.matrix for driver in self.linear.drivers)):
            for a, row in zip(
                self.splitting.stepped, self.splitting.on_ramps(matrix)[1].tolist(), strict=True
            ):
                found |= {
                    rate: f"they would make the jump of {structure.names[a]} move"
                    for rate in row
                    if rate != 0
                }
        return found

    def _parities(self, potential: Operator) -> tuple[list[int], list[int]]:
        """The components in which the source is odd, and the symbol's parities, or 0 if either has none."""
        jet, symbol = self.structure.jet, sp.Matrix([potential.symbol])
        # All terms of the source have one parity, but that of a function of x is not for us to choose.
        terms = [term for term in multiplied_out(potential.argument) if not term.has(*jet.x)]
        signs = [{a: _sign(term, z) for a, z in enumerate(jet.z) if term.has(z)} for term in terms]
        if (found := next((sign for sign in signs if sign and all(sign.values())), None)) is None:
            return [], [0] * jet.dimension
        parities = [
            next((s for s in (1, -1) if vanishes(symbol - s * reflected(symbol, i))), 0)
            for i in range(jet.dimension)
        ]
        return [a for a, sign in found.items() if sign < 0], parities


def _sign(term: sp.Expr, z: sp.Symbol) -> int:
    """1 if the term is even in z, −1 if it is odd, and else 0."""
    return next((sign for sign in (1, -1) if is_zero(term - sign * term.xreplace({z: -z}))), 0)


def _variance(driver: Driver) -> sp.Expr:
    """What a Brownian path adds to the square of the gap, given its area A = tilt Δt/6: 4A²/5 + 4Δt/15."""
    if driver.noise is None or not driver.rough:
        return sp.S.Zero
    area = entry("at.tilt", driver.noise) * DT / 6
    return driver.factor**2 * (4 * area**2 / 5 + 4 * abs(DT) / 15)
