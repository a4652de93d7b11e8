"""What is generated for Fourier collocation, and the arrays that the method works on.

A step solves the stage equations by simplified Newton. One *iteration* does four things:

1. It solves a small linear system in each mode, which gives the spectrum of the *inputs*.
2. It transforms the inputs to the points. They are the fields and slopes that the nonlinear terms hold.
3. It evaluates the *outputs* there. They are those terms, and the linear ones whose coefficients vary.
4. It transforms the outputs to the modes, where they drive the next linear solve.

The *sources* are terms that hold no field, such as an additive noise. They are transformed once in a step.
What is transformed is not the values at the stages, but real *mixtures* of those, in which the stages of the
linear system decouple into *blocks*. schemes/fourier/mode.py derives all this.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.damping import Damping
from msgen.kernels.elimination import ONE
from msgen.kernels.lanes import Real
from msgen.kernels.system import StepWork

# Where an output or a source enters: an equation, the derivative that acts on it there, and its factor.
Destination = tuple[int, tuple[int, ...], float]
BlockStages = list[dict[int, complex]]  # each stage of a block, as the weight of each mixture in it


@dataclass(frozen=True, eq=False)
class Collocation:
    """The stage equations of one model, under one tableau in time."""

    size: int  # the number of components
    static: list[int]  # the directions whose highest mode is kept out of the step
    free: list[int]  # those whose highest mode is stepped with its own wavenumber, for white noise's sake
    dissipative: bool  # whether there are forces that no action gives
    # Components whose jumps move, the jumps' direction, and the directions along which they are uniform.
    potentials: list[tuple[list[int], int, list[int]]]
    multiplier_count: int

    inputs: list[tuple[int, int | None]]  # a component, and the direction of its slope or None for its value
    groups: list[list[int]]  # the inputs that share their units, as the parts of a complex field do
    outputs: list[list[Destination]]
    sources: list[list[Destination]]
    # For each part of an output that is a divergence: that output, and whether the part holds x.
    divergences: list[tuple[int, bool]]

    frozen: list[tuple[int, int]]  # (output, input) of each derivative that is frozen into the linear part
    centred: list[int]  # those of them that are moved from their mean towards the middle of their range
    # Those of a wholly nonlinear constraint by its own Lagrange multiplier. They are 0, but Newton–Krylov
    # puts a value in their place.
    zero_diagonals: list[int]
    by_stage: bool  # whether the derivatives are frozen for each stage by itself

    output_mixing: list[list[list[float]]]  # for each output, from its stage values to its mixtures
    source_mixing: list[list[list[float]]]  # the same for each source
    mixing: list[list[float]]  # the same for any input
    unmixing: list[list[float]]  # from what the blocks give for an input to its stage values
    update: list[float]  # the weight of each mixture in μ₁ − μ₀
    to_end: list[float]  # extrapolates the stages to the end of the step
    to_next: list[list[float]]  # and to the stages of the next
    blocks: list[tuple[complex, BlockStages]]  # each with its eigenvalue
    needed: list[int]  # the unknowns of a block that are read
    # (the directions in which k = 0, pivots as (equation, unknown)). The last that applies to a mode is used.
    # An unknown without a pivot is a gauge, and is left as it is.
    pivots: list[tuple[list[int], list[tuple[int, int]]]]

    damping: Damping | None
    commuting: Any  # CommutingFlows, if some noises must do without their areas
    output_terms: Callable[..., list[Real]]
    output_derivatives: Callable[..., list[Real]]
    divergence_terms: Callable[..., list[Real]]
    source_terms: Callable[..., list[Real]]
    multipliers: Callable[..., list[Real]]
    mode_equations: Callable[..., Any]
    # With walls all round, each row's modes are real (0) or imaginary (1). This tells which, for the rows of
    # "state", "inputs", "outputs" and "sources". The stepper sets it.
    imaginary: dict[str, tuple[int, ...]] | None = None

    @property
    def stages(self) -> int:
        return len(self.mixing)

    @cached_property
    def mixtures(self) -> int:
        """How many an output has. That is one more than the stages if the update evaluates forces."""
        return sum(len(stages) for _, stages in self.blocks)

    @cached_property
    def solved_blocks(self) -> list[tuple[complex, BlockStages, int]]:
        """The blocks that must be solved, each with how often it counts.

        If a row's modes have only one part, the conjugate of a block adds to it what the block itself does.
        """
        if self.imaginary is None:
            return [(*block, 1) for block in self.blocks]
        mixtures = [stages[0].keys() for _, stages in self.blocks]
        firsts = [b for b, own in enumerate(mixtures) if mixtures.index(own) == b]
        return [(*self.blocks[b], mixtures.count(mixtures[b])) for b in firsts]

    @cached_property
    def forced(self) -> list[int]:
        """The equations of a block that outputs enter."""
        stages = range(len(self.blocks[0][1]))
        equations = {equation for entries in self.outputs for equation, _, _ in entries}
        return sorted(stage * self.size + equation for stage in stages for equation in equations)

    @cached_property
    def responses(self) -> list[tuple[int, int, Any]]:
        """What each entry of work.response holds: a block, an unknown, and what that responds to.

        That is a forced equation, or ONE for all that stays the same within a step.
        """
        causes = [*(("forcing", equation) for equation in self.forced), ONE]
        return list(itertools.product(range(len(self.solved_blocks)), self.needed, causes))

    @cached_property
    def freezings(self) -> list[tuple[int, int]]:
        """What each entry of work.frozen holds: the stage at which it is measured, and the derivative."""
        stages = range(self.stages) if self.by_stage else [self.stages // 2]
        return list(itertools.product(stages, range(len(self.frozen))))

    @cached_property
    def columns(self) -> dict[tuple[Any, ...], int]:
        """Where each sum or maximum over a member's points or modes is in work.partial.

        moved, moving       how far the inputs went from the first stage to the last, and would in this step
        change, size        of a group of inputs, in the latest iteration
        value, terms        the size of an output, and that of its derivatives times the inputs
        gain                how strongly a group of inputs responds to an output
        divergence          the sum of a mixture of a divergence, which is all aliasing
        sum, magnitude, highest, lowest     of a derivative that is to be frozen
        """
        groups = range(len(self.groups))
        outputs = range(len(self.outputs))
        names = [
            *itertools.product(["moved", "moving"]),
            *itertools.product(["change", "size"], groups),
            *itertools.product(["value", "terms"], outputs),
            *itertools.product(["gain"], groups, outputs),
            *itertools.product(["divergence"], range(len(self.divergences)), range(self.mixtures)),
            *itertools.product(["sum", "magnitude", "highest", "lowest"], range(len(self.freezings))),
        ]
        return {name: column for column, name in enumerate(names)}

    @cached_property
    def constraint_gradients(self) -> dict[int, tuple[list[int], list[int]]]:
        """For each zero diagonal, the other frozen values in its row and in its column.

        The first are its constraint's gradient, and the second the derivatives by its Lagrange multiplier.
        """
        places = {n: (stage, *self.frozen[i]) for n, (stage, i) in enumerate(self.freezings)}
        gradients = {}
        for diagonal, (stage, constraint, multiplier) in places.items():
            if self.freezings[diagonal][1] in self.zero_diagonals:
                others = {n: place for n, place in places.items() if n != diagonal and place[0] == stage}
                row = [n for n, (_, output, _) in others.items() if output == constraint]
                column = [n for n, (_, _, variable) in others.items() if variable == multiplier]
                gradients[diagonal] = (row, column)
        return gradients

    def potential_of(self, a: int, direction: int | None) -> int | None:
        """Return which potential holds this component, if the direction is that of its moving jump."""
        return next((n for n, (own, i, _) in enumerate(self.potentials) if a in own and i == direction), None)


DAMPING_RATE, STRETCH, DECAY, GROWTH = range(4)  # work.factor, in the order of a Factor


class FourierWork(StepWork):
    """`state` is the spectrum of μ less its static part. Complex rows take two rows of an array."""

    stage: Buffer  # [input and stage, point]
    guess: Buffer  # [input, point]: the last step's stages, extrapolated to its end
    physical: Buffer  # [input, output or source, and mixture; point]
    spectrum: Buffer  # the same by mode. After an iteration it holds the outputs.
    source_spectrum: Buffer  # [source and mixture, mode]
    source_factors: Buffer  # this and the next stand in for the transform's own, for the sources' parities
    source_rows: Buffer
    response: Buffer  # [mode, response]
    frozen: Buffer  # [thread, frozen value]
    couples: Buffer  # [derivative]: 0 if between walls it joins an odd row to an even one, else 1
    has_no_mean: Buffer  # [divergence]: 1 if nothing flows in or out of the box, else 0
    partial: Buffer  # [thread, column]: its part of each sum or maximum
    floor: Buffer  # [thread, group]: the size of the terms that an input is computed from
    factor: Buffer  # the integrating factor
    k: Buffer  # [direction, mode]
    symbols: Buffer  # [multiplier, mode]
    uniform: Buffer  # [potential, mode]: 1 where the unknown is its slope
    static: Buffer  # [0, mode]: 1 where the mode is kept out of the step
    mean: Buffer  # [0, mode]: 1 at k = 0
    mirrors: Buffer  # the places of k and −k
    signs: Buffer  # [pair of those, evolving component]: c(−k) over the conjugate of c(k)
    ramp: Buffer  # [direction, point]: x − x₀
    slopes: Buffer  # [direction, component]: of the ramps that carry the fixed jumps
    drive: Buffer  # the same, or 0 for a tangent
    on_grid: Buffer  # [point]: 0 in the lanes that pad the last vector
    per_point: Buffer  # [0]: one over the number of points
