"""What is generated for Fourier collocation: above all, pivots that suit every mode."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.codegen.areas import commuting_source
from msgen.codegen.damping import damping_source
from msgen.codegen.pivots import choose_pivots, pivots_hold
from msgen.codegen.plan import Plan
from msgen.codegen.printer import Printer, literal
from msgen.codegen.profiles import Profiles
from msgen.codegen.sampling import COUNT, Samples, evaluate, matrices
from msgen.errors import InputError
from msgen.schemes.analysis.equations import carried
from msgen.schemes.fourier.highest_mode import free_directions
from msgen.schemes.fourier.mode import DAMPING, EIGENVALUE, Mode
from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.fourier.stiffness import stiffness_doubts
from msgen.schemes.fourier.variances import Variances
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.symbols import DT, PER_DT, entry, rates
from msgen.schemes.time_step import TimeStages
from msgen.symbolic.structure import Structure

_MAX_OPERATIONS = 20_000
Pivoting = tuple[list[int], list[tuple[int, int]]]  # the directions in which k = 0, and the pivots


class FourierPlan(Plan):
    template = "fourier.py.j2"

    def __init__(self, structure: Structure, space: Fourier, stages: TimeStages) -> None:
        self.structure, self.stages = structure, stages
        self.mode = mode = Mode(structure, stages)
        jet, self.values = structure.jet, self._sample()
        # The sets of directions in which k can vanish.
        self.flats = [list(flat) for flat in sp.subsets(range(jet.dimension))]
        self.plans = self._plan()
        self.sensitive = self._sensitive()
        self.static = [i for i in self._differentiated() if i not in free_directions(structure)]
        self._variances = Variances(structure, None, stages)

        mu = carried(structure)
        needed = sorted({a for a, _ in mode.inputs} | {a for a in range(jet.size) if any(mu[:, a])})
        self.needed = [
            stage * jet.size + a
            for stage in range(len(mode.blocks[0].stages))
            for a in (needed if stage < stages.count else structure.evolving)
        ]

    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        structure, mode, nodes = self.structure, self.mode, self.stages.nodes.tolist()
        plain = {(a, none) for a in structure.evolving for none in (None, ())}
        field = {a: n for n, field in enumerate(structure.fields) for a in field.components}
        units = [(field[a], direction) for a, direction in mode.inputs]
        collocation = {
            "size": structure.jet.size,
            "static": self.static,
            "free": list(free_directions(structure)),
            "dissipative": structure.forced,
            "inputs": mode.inputs,
            "groups": [[v for v, own in enumerate(units) if own == unit] for unit in dict.fromkeys(units)],
            "outputs": mode.outputs,
            "frozen": list(mode.derivatives),
            "centred": [
                i for i, (o, v) in enumerate(mode.derivatives) if {mode.outputs[o], mode.inputs[v]} <= plain
            ],
            "ties": mode.ties,
            "by_stage": mode.by_stage,
            "potentials": [(list(p.components), p.direction, list(p.uniform)) for p in mode.potentials],
            "multiplier_count": len(mode.multipliers),
            "to_mixtures": [weights.tolist() for weights in mode.to_mixtures],
            "mixing": mode.mixing.tolist(),
            "unmixing": mode.unmixing.tolist(),
            "update": mode.update.tolist(),
            "to_end": _extrapolation(nodes, 1),
            "to_next": [_extrapolation(nodes, 1 + node) for node in nodes],
            "blocks": [(block.eigenvalue, block.stages) for block in mode.blocks],
            "needed": self.needed,
            "plans": self.plans,
        }
        return {
            "collocation": {name: literal(value) for name, value in collocation.items()},
            "damping": damping_source(structure, self.stages, printer),
            "commuting": commuting_source(structure, self.stages, printer),
            "forces": printer.body(common=True, force=[profiles.extract(e) for e in mode.rest]),
            "force_derivatives": printer.body(
                common=True, derivative=[profiles.extract(e) for e in mode.derivatives.values()]
            ),
            "multipliers": printer.body(common=True, symbol=mode.multipliers),
            "mode_equations": printer.body(matrix=mode.matrix, driving=mode.driving, share=mode.share),
        }

    def doubles_per_lane(self, shape: Sequence[int]) -> int:
        mode, r = self.mode, self.stages.count
        sources = len(mode.blocks[0].stages) * len({a for a, _ in mode.outputs}) + 1
        rows = max(len(mode.inputs), len(mode.outputs)) * (r + 1)
        return math.prod(shape) * (
            len(mode.blocks) * len(self.needed) * sources + 5 * rows + 6 * len(self.needed)
        )

    def suits(self, parameters: Mapping[sp.Symbol, float]) -> bool:
        """Whether the pivots hold at these values of the parameters."""
        with np.errstate(all="ignore"):
            return all(
                pivots_hold(*self._matrices(f, parameters), _pivots(self.plans, f)) for f in self.flats
            )

    def check(self, shape: Sequence[int], parameters: dict[sp.Symbol, float], dirichlet: Any) -> None:
        if dirichlet is not None:
            raise InputError(
                "Fourier() takes only walls on which a value is 0. For other values use space=Gauss(s)."
            )

    def stepper_options(self, inputs: StepperInputs) -> dict[str, Any]:
        return self._variances.stepper_options(inputs)

    def doubts(self, inputs: StepperInputs, steps: int, final: NDArray | None = None) -> list[str]:
        """At the end only members that differ are looked at again, since the start showed just the first."""
        if final is not None and inputs.parameters.ndim < 2:
            return []
        stiffness = stiffness_doubts(self.structure, self.stages.tableau, inputs)
        return stiffness + self._variances.doubts(inputs, steps, self.static)

    def _sensitive(self) -> set[sp.Symbol]:
        """The parameters on which a pivot may rest. A sweep of any other needs no further check.

        Among the evolving fields the diagonal holds 1/Δt, which no parameter cancels.
        """
        mode, size, auxiliary = self.mode, self.structure.jet.size, self.structure.auxiliary
        entries = [(i % size, j % size, e) for i, row in enumerate(mode.matrix) for j, e in row.items()]
        anywhere = sp.Tuple(*(e for _, _, e in entries), *mode.multipliers).free_symbols
        tied = sp.Tuple(*(e for a, b, e in entries if a in auxiliary or b in auxiliary), *mode.multipliers)
        present = {parameter.symbol for parameter in self.structure.parameters} & anywhere
        loose = present - tied.free_symbols
        return present - loose if loose and self.suits(dict.fromkeys(loose, 0.0)) else present

    def _differentiated(self) -> list[int]:
        jet, parts = self.structure.jet, self.structure.parts
        held = sp.Tuple(*(part.terms for part in parts), *self.mode.multipliers).free_symbols
        outer = {i for part in parts for J, _ in part.fluxes for i in J}
        return [
            i
            for i in range(jet.dimension)
            if i in outer or any(any(part.L[i]) for part in parts) or held & {entry("k", i), *jet.slopes(i)}
        ]

    def _sample(self) -> dict[sp.Symbol, NDArray]:
        mode, samples = self.mode, Samples(self.structure)
        values = samples.values | {PER_DT: np.full(COUNT, 7.3), DT: np.full(COUNT, 1 / 7.3)}
        values |= {
            EIGENVALUE: np.resize([b.eigenvalue for b in mode.blocks], COUNT),
            DAMPING: np.zeros(COUNT),
        }
        values |= {entry("k", i): samples.spread(0.1, 30) for i in range(self.structure.jet.dimension)}
        # A mean may have either sign, and may be zero, as it is in the first sample.
        # That is when Newton–Krylov puts a value in the place of a tie.
        later = np.arange(COUNT) > 0
        signs, stages = samples.spread(0.1, 3) * later, self.stages.count if mode.by_stage else 1
        for n, value in enumerate([*mode.derivatives.values()] * stages):
            values[entry("frozen", n)] = 1.0 * ~later if value == 0 else signs * samples.generic(value)
        for j, (k, rate) in product(range(stages), enumerate(rates(self.structure))):
            values[entry("at.rates", j, k)] = values[rate] * samples.spread(0.3, 3)
        return values

    def _plan(self) -> list[Pivoting]:
        """Pivots for a general mode, and others for the modes with k = 0 in which one of those vanishes."""
        plans: list[Pivoting] = []
        size = self.structure.jet.size
        for flat in self.flats:
            matrix, sizes = self._matrices(flat, {})
            if plans and pivots_hold(matrix, sizes, _pivots(plans, flat)):
                continue
            columns = range(matrix.shape[2])
            elimination = choose_pivots(matrix, sizes, columns)
            if len(elimination.pivots) < len(columns):
                # A gauge. What is left over should be a constraint, which the other equations then preserve.
                constraints = [i % size in self.structure.auxiliary for i in columns for _ in columns]
                elimination = choose_pivots(matrix, sizes, columns, constraints)
            if elimination.operations * len(self.mode.blocks) > _MAX_OPERATIONS:
                remedy = "fewer stages, or no areas" if self.mode.by_stage else "Gauss(6) or fewer stages"
                raise InputError(
                    f"With {self.stages.count} stages in time and {size} real fields, the solve for one mode "
                    f"is too large to compile. Use {remedy}, so that the stages decouple."
                )
            plans.append((flat, elimination.pivots))
        return plans

    def _matrices(self, flat: list[int], parameters: Mapping[sp.Symbol, float]) -> tuple[NDArray, NDArray]:
        mode, wavenumbers = self.mode, [entry("k", i) for i in flat]
        values = {**self.values, **parameters, **dict.fromkeys(wavenumbers, np.zeros(COUNT))}
        values |= {entry("at.symbol", i): evaluate(e, values) for i, e in enumerate(mode.multipliers)}
        values |= {
            entry("at.uniform", n): 1.0 * ({*p.uniform} <= {*flat}) for n, p in enumerate(mode.potentials)
        }
        if len(flat) == self.structure.jet.dimension:
            # The mean of a potential is a gauge, although the frozen couplings of a source hide that.
            for i, (o, v) in enumerate([*mode.derivatives] * (self.stages.count if mode.by_stage else 1)):
                pair = {mode.outputs[o][0], mode.inputs[v][0]}
                rows = [sp.Tuple(*mode.matrix[a].values()) for a in pair if a in self.structure.auxiliary]
                if len(pair) == 2 and len(rows) == 1 and rows[0].has(*wavenumbers):
                    values[entry("frozen", i)] = np.zeros(COUNT)
        return matrices(mode.matrix, len(mode.matrix), values, complex)


def _pivots(plans: list[Pivoting], flat: list[int]) -> list[tuple[int, int]]:
    return next(pivots for directions, pivots in reversed(plans) if set(directions) <= set(flat))


def _extrapolation(nodes: list[float], target: float) -> list[float]:
    """The weights of the stages in the value at `target` of a polynomial through up to four of them."""
    distinct = sorted({round(node, 2): i for i, node in enumerate(nodes)}.values(), key=nodes.__getitem__)
    used = {distinct[round(i * (len(distinct) - 1) / 3)] for i in range(4)}
    return [
        float(math.prod((target - nodes[j]) / (node - nodes[j]) for j in sorted(used - {i})))
        if i in used
        else 0.0
        for i, node in enumerate(nodes)
    ]
