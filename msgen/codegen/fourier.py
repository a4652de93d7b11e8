"""What is generated for Fourier collocation: above all, pivots that suit every mode.

Each iteration of a step solves a small linear system for each mode: see schemes/fourier/mode.py. The kernel
eliminates in a fixed order, without searching for pivots. That order is chosen here, by evaluating the matrix
at samples of k, the parameters and the frozen derivatives. A pivot that holds k vanishes with it, so the
modes with k = 0 may get an order of their own.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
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
from msgen.schemes.fourier.divergences import aliased_divergences, fits_the_box
from msgen.schemes.fourier.highest_mode import free_directions, static_directions
from msgen.schemes.fourier.mode import DAMPING, EIGENVALUE, Mode, Transformed
from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.fourier.stiffness import stiffness_doubts
from msgen.schemes.fourier.variances import Variances
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.symbols import DT, PER_DT, entry, rates
from msgen.schemes.time_step import TimeStages
from msgen.symbolic.structure import Structure

_MAX_OPERATIONS = 20_000
_SAMPLE_PER_DT = 7.3  # any value that no coefficient happens to equal
Pivots = list[tuple[int, int]]  # the row and the column of each, in the order of elimination
Pivoting = tuple[list[int], Pivots]  # the directions in which k = 0, and the pivots for such modes


class FourierPlan(Plan):
    """The plan of a Runge–Kutta method in time on a Fourier grid.

    pivotings   the pivots of a general mode, and others for where those vanish with some wavenumbers
    static      the directions whose highest mode is not stepped
    needed      the unknowns of a block that a step uses, as places among its stages and components
    """

    template = "fourier.py.j2"

    def __init__(self, structure: Structure, space: Fourier, stages: TimeStages) -> None:
        self.structure = structure
        self.stages = stages
        self._dealias = space.dealias
        self.mode = Mode(structure, stages)
        # The array `frozen` holds each derivative once, or once for each stage.
        self._frozen_copies = stages.count if self.mode.by_stage else 1
        self._samples = self._sample()
        # Each set of directions in which the wavenumbers can vanish together.
        self._zero_axes = [list(axes) for axes in sp.subsets(range(structure.jet.dimension))]
        self.pivotings = self._choose_pivotings()
        self.sensitive = self._sensitive()
        self.static = static_directions(structure, space)
        self.needed = self._needed_unknowns()
        self._divergences = [
            (o, part)
            for o, output in enumerate(self.mode.outputs)
            if not output.first.directions
            for part in aliased_divergences(structure, output.first.row, output.first.value)
        ]
        self._variances = Variances(structure, None, stages)

    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        """Return the variables of the template. kernels/fourier/mathematics.py explains `collocation`."""
        structure = self.structure
        mode = self.mode
        nodes = self.stages.nodes.tolist()
        collocation = {
            "size": structure.jet.size,
            "static": self.static,
            "free": list(free_directions(structure)),
            "dissipative": structure.forced,
            "potentials": [
                (list(jump.components), jump.direction, list(jump.uniform)) for jump in mode.moving_jumps
            ],
            "multiplier_count": len(mode.multipliers),
            "inputs": mode.inputs,
            "groups": self._inputs_by_unit(),
            "outputs": list(map(_entries, mode.outputs)),
            "sources": list(map(_entries, mode.sources)),
            "divergences": [(o, bool(part.has(*structure.jet.x))) for o, part in self._divergences],
            "frozen": list(mode.derivatives),
            "centred": self._pointwise_derivatives(),
            "zero_diagonals": mode.zero_diagonals,
            "by_stage": mode.by_stage,
            "output_mixing": [mode.force_mixing[output.first.force].tolist() for output in mode.outputs],
            "source_mixing": [mode.force_mixing[source.first.force].tolist() for source in mode.sources],
            "mixing": mode.mixing.tolist(),
            "unmixing": mode.unmixing.tolist(),
            "update": mode.update.tolist(),
            "to_end": _extrapolation(nodes, 1),
            "to_next": [_extrapolation(nodes, 1 + node) for node in nodes],
            "blocks": [(block.eigenvalue, block.stages) for block in mode.blocks],
            "needed": self.needed,
            "pivots": self.pivotings,
        }

        def at_a_point(expressions: Iterable[sp.Expr]) -> str:
            return printer.body(common=True, value=[profiles.extract(each) for each in expressions])

        return {
            "collocation": {name: literal(value) for name, value in collocation.items()},
            "damping": damping_source(structure, self.stages, printer),
            "commuting": commuting_source(structure, self.stages, printer),
            "output_terms": at_a_point(output.first.value for output in mode.outputs),
            "output_derivatives": at_a_point(mode.derivatives.values()),
            "divergence_terms": at_a_point(part for _, part in self._divergences),
            "source_terms": at_a_point(source.first.value for source in mode.sources),
            "multipliers": printer.body(common=True, symbol=mode.multipliers),
            "mode_equations": printer.body(matrix=mode.matrix, driving=mode.driving, share=mode.share),
        }

    def doubles_per_lane(self, shape: Sequence[int]) -> int:
        mode = self.mode
        # A block keeps its solution for each equation that an output enters, and one for the old state.
        forced = {term.row for output in mode.outputs for term, _ in output.terms}
        solutions = len(mode.blocks) * len(self.needed) * (len(mode.blocks[0].stages) * len(forced) + 1)
        transformed = (max(len(mode.inputs), len(mode.outputs)) + len(mode.sources)) * (self.stages.count + 1)
        return math.prod(shape) * (solutions + 5 * transformed + 6 * len(self.needed))

    @np.errstate(all="ignore")
    def suits(self, parameters: Mapping[sp.Symbol, float]) -> bool:
        """Tell whether the pivots hold at these values of the parameters."""
        for axes in self._zero_axes:
            matrix, sizes = self._matrices(axes, parameters)
            if not pivots_hold(matrix, sizes, _pivots(self.pivotings, axes)):
                return False
        return True

    def check(self, shape: Sequence[int], parameters: dict[sp.Symbol, float], dirichlet: Any) -> None:
        if dirichlet is not None:
            raise InputError(
                "Fourier() takes only walls on which a value is 0. For other values use space=Gauss(s)."
            )

    def stepper_options(self, inputs: StepperInputs) -> dict[str, Any]:
        options = self._variances.stepper_options(inputs)
        with_x = [part for _, part in self._divergences if part.has(*self.structure.jet.x)]
        if with_x:
            options["periodic_coefficients"] = all(fits_the_box(self.structure, p, inputs) for p in with_x)
        return options

    def doubts(self, inputs: StepperInputs, steps: int, final: NDArray | None = None) -> list[str]:
        # At the end only members that differ are looked at again, since the start showed just the first.
        if final is not None and inputs.parameters.ndim < 2:
            return []
        stiffness = stiffness_doubts(self.structure, self.stages.tableau, inputs)
        # To Galerkin's method the highest mode is no mode of the grid, and so lacks nothing.
        unfilled = [] if self._dealias else self.static
        return [*stiffness, *self._variances.doubts(inputs, steps, unfilled)]

    def _needed_unknowns(self) -> list[int]:
        """Return the places of the inputs and of μ at each stage, and of the update's sum if there is one."""
        size = self.structure.jet.size
        to_mu = carried(self.structure)
        at_stage = sorted({a for a, _ in self.mode.inputs} | {a for a in range(size) if any(to_mu[:, a])})
        needed = []
        for stage in range(len(self.mode.blocks[0].stages)):
            components = at_stage if stage < self.stages.count else self.structure.evolving
            needed += [stage * size + a for a in components]
        return needed

    def _inputs_by_unit(self) -> list[list[int]]:
        """Return the groups of inputs that have one unit, as the parts of a complex field do."""
        field_of = {a: n for n, field in enumerate(self.structure.fields) for a in field.components}
        groups: dict[tuple[int, int | None], list[int]] = {}
        for v, (a, direction) in enumerate(self.mode.inputs):
            groups.setdefault((field_of[a], direction), []).append(v)
        return list(groups.values())

    def _pointwise_derivatives(self) -> list[int]:
        """Return the places in `frozen` that couple two evolving fields without a derivative in space."""
        evolving = self.structure.evolving
        places = []
        for place, (of_output, by_input) in enumerate(self.mode.derivatives):
            term = self.mode.outputs[of_output].first
            b, inner = self.mode.inputs[by_input]
            if term.row in evolving and b in evolving and not term.directions and inner is None:
                places.append(place)
        return places

    def _sensitive(self) -> set[sp.Symbol]:
        """Return the parameters on which a pivot may rest. A sweep of any other needs no further check.

        Among the evolving fields the diagonal holds 1/Δt, which no parameter cancels.
        """
        size = self.structure.jet.size
        auxiliary = self.structure.auxiliary
        anywhere = set(sp.Tuple(*self.mode.multipliers).free_symbols)
        in_constraints = set(anywhere)
        for i, row in enumerate(self.mode.matrix):
            for j, value in row.items():
                anywhere |= value.free_symbols
                if i % size in auxiliary or j % size in auxiliary:
                    in_constraints |= value.free_symbols
        present = {parameter.symbol for parameter in self.structure.parameters} & anywhere
        harmless = present - in_constraints
        if harmless and self.suits(dict.fromkeys(harmless, 0.0)):
            return present - harmless
        return present

    def _sample(self) -> dict[sp.Symbol, NDArray]:
        """Return plausible values of every symbol in a mode's matrix."""
        samples = Samples(self.structure)
        values = dict(samples.values)
        values[PER_DT] = np.full(COUNT, _SAMPLE_PER_DT)
        values[DT] = np.full(COUNT, 1 / _SAMPLE_PER_DT)
        values[EIGENVALUE] = np.resize([block.eigenvalue for block in self.mode.blocks], COUNT)
        values[DAMPING] = np.zeros(COUNT)
        for i in range(self.structure.jet.dimension):
            values[entry("k", i)] = samples.spread(0.1, 30)

        # A frozen derivative is a mean, which may have either sign, and may be zero. It is in the first
        # sample, and that is when Newton–Krylov puts a value in the place of a zero diagonal.
        is_first = np.arange(COUNT) == 0
        factors = samples.spread(0.1, 3) * ~is_first
        for n, value in enumerate(list(self.mode.derivatives.values()) * self._frozen_copies):
            if value == 0:
                values[entry("frozen", n)] = is_first.astype(float)
            else:
                values[entry("frozen", n)] = factors * samples.generic(value)
        for j, (k, rate) in product(range(self._frozen_copies), enumerate(rates(self.structure))):
            values[entry("at.rates", j, k)] = values[rate] * samples.spread(0.3, 3)
        return values

    def _choose_pivotings(self) -> list[Pivoting]:
        """Return pivots for a general mode, and others for the modes with k = 0 where one of those is 0."""
        pivotings: list[Pivoting] = []
        size = self.structure.jet.size
        for axes in self._zero_axes:
            matrix, sizes = self._matrices(axes, {})
            if pivotings and pivots_hold(matrix, sizes, _pivots(pivotings, axes)):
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
            pivotings.append((axes, elimination.pivots))
        return pivotings

    def _matrices(
        self, zero_axes: list[int], parameters: Mapping[sp.Symbol, float]
    ) -> tuple[NDArray, NDArray]:
        """Return a mode's matrix at each sample, and the sizes of its terms, with k = 0 along these axes."""
        mode = self.mode
        values = {**self._samples, **parameters}
        for i in zero_axes:
            values[entry("k", i)] = np.zeros(COUNT)
        for i, symbol in enumerate(mode.multipliers):
            values[entry("at.symbol", i)] = evaluate(symbol, values)
        for n, jump in enumerate(mode.moving_jumps):
            values[entry("at.uniform", n)] = float(set(jump.uniform) <= set(zero_axes))
        if len(zero_axes) == self.structure.jet.dimension:
            # The mean of a potential is a gauge, although the frozen couplings of a source hide that.
            for n, (of_output, by_input) in enumerate(list(mode.derivatives) * self._frozen_copies):
                component, _ = mode.inputs[by_input]
                if self._couples_a_potential(mode.outputs[of_output].first.row, component):
                    values[entry("frozen", n)] = np.zeros(COUNT)
        return matrices(mode.matrix, len(mode.matrix), values, complex)

    def _couples_a_potential(self, a: int, b: int) -> bool:
        """Tell whether one component evolves, and the other has a constraint that holds a derivative."""
        auxiliary = [component for component in (a, b) if component in self.structure.auxiliary]
        if len(auxiliary) != 1:
            return False
        wavenumbers = [entry("k", i) for i in range(self.structure.jet.dimension)]
        return bool(sp.Tuple(*self.mode.matrix[auxiliary[0]].values()).has(*wavenumbers))


def _entries(transformed: Transformed) -> list[tuple[int, tuple[int, ...], float]]:
    """Return each equation that a value enters, with the derivative and the factor that it has there."""
    return [(term.row, term.directions, float(factor)) for term, factor in transformed.terms]


def _pivots(pivotings: list[Pivoting], zero_axes: list[int]) -> Pivots:
    """Return the last pivots that were chosen for modes such as these."""
    return next(pivots for axes, pivots in reversed(pivotings) if set(axes) <= set(zero_axes))


def _extrapolation(nodes: list[float], target: float) -> list[float]:
    """Return the weights wᵢ for which Σ wᵢ Zᵢ extrapolates the stage values Zᵢ to the time `target`.

    They are Lagrange's, wᵢ = Πⱼ (target − cⱼ)/(cᵢ − cⱼ) over j ≠ i, for up to four distinct nodes c that are
    spread over the step. The other stages have the weight 0.
    """
    by_node = {round(node, 2): i for i, node in enumerate(nodes)}
    distinct = sorted(by_node.values(), key=lambda i: nodes[i])
    used = sorted({distinct[round(i * (len(distinct) - 1) / 3)] for i in range(4)})
    weights = [0.0] * len(nodes)
    for i in used:
        factors = [(target - nodes[j]) / (nodes[i] - nodes[j]) for j in used if j != i]
        weights[i] = float(math.prod(factors))
    return weights
