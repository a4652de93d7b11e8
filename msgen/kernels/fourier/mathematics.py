"""What is generated for Fourier collocation, and the arrays that the method works on."""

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


@dataclass(frozen=True, eq=False)
class Collocation:
    """The stage equations, as schemes/fourier/mode.py arranges them.

    The pointwise forces take the inputs and give the outputs. An input is (component, direction of its slope
    or None). An output is (equation, directions of the derivative that acts on it). What is transformed is
    not their values at the stages but real mixtures of those, in which the stages decouple into blocks.
    """

    size: int  # the number of components
    static: list[int]  # the directions whose highest mode is kept out of the step
    free: list[int]  # those whose highest mode is stepped with its own wavenumber, for white noise's sake
    dissipative: bool  # whether there are forces that no action gives
    inputs: list[tuple[int, int | None]]
    groups: list[list[int]]  # the inputs that share their units, as the parts of a complex field do
    outputs: list[tuple[int, tuple[int, ...]]]
    frozen: list[tuple[int, int]]  # (output, input) of each derivative that is frozen into the linear part
    centred: list[int]  # those of them that are moved from their mean towards the middle of their range
    ties: list[int]  # those of a wholly nonlinear constraint by its own Lagrange multiplier, which are 0
    by_stage: bool  # whether they are frozen for each stage by itself
    # Components whose jumps move, the jumps' direction, and the directions along which they are uniform.
    potentials: list[tuple[list[int], int, list[int]]]
    multiplier_count: int
    to_mixtures: list[list[list[float]]]  # for each output
    mixing: list[list[float]]  # for an input
    unmixing: list[list[float]]
    update: list[float]  # the weight of each mixture in μ₁ − μ₀
    to_end: list[float]  # extrapolates the stages to the end of the step
    to_next: list[list[float]]  # and to the stages of the next
    blocks: list[tuple[complex, list[dict[int, complex]]]]  # its eigenvalue, and its stages in the mixtures
    needed: list[int]  # the unknowns of a block that are read
    # (the directions in which k = 0, pivots as (equation, unknown)). The last that applies to a mode is used.
    # An unknown without a pivot is a gauge, and is left as it is.
    plans: list[tuple[list[int], list[tuple[int, int]]]]
    damping: Damping | None
    commuting: Any  # CommutingFlows, if some noises must do without their areas
    forces: Callable[..., list[Real]]
    force_derivatives: Callable[..., list[Real]]
    multipliers: Callable[..., list[Real]]
    mode_equations: Callable[..., Any]
    # With walls all round, each row's modes are real (0) or imaginary (1): which, by "state", "inputs" and
    # "outputs". The stepper sets it.
    imaginary: dict[str, tuple[int, ...]] | None = None

    @property
    def stages(self) -> int:
        return len(self.mixing)

    @cached_property
    def mixtures(self) -> int:
        """Of an output. There is one more than the stages if the update evaluates forces."""
        return sum(len(stages) for _, stages in self.blocks)

    @cached_property
    def solved_blocks(self) -> list[tuple[complex, list[dict[int, complex]], int]]:
        """With how often each counts. In a row's one part, a block's conjugate adds what the block does."""
        if self.imaginary is None:
            return [(*block, 1) for block in self.blocks]
        mixtures = [stages[0].keys() for _, stages in self.blocks]
        firsts = [b for b, own in enumerate(mixtures) if mixtures.index(own) == b]
        return [(*self.blocks[b], mixtures.count(mixtures[b])) for b in firsts]

    @cached_property
    def forced(self) -> list[int]:
        """The equations of a block that outputs enter."""
        return sorted({i * self.size + a for i in range(len(self.blocks[0][1])) for a, _ in self.outputs})

    @cached_property
    def responses(self) -> list[tuple[int, int, Any]]:
        """(block, unknown, what it responds to): a forced equation, or ONE for the state."""
        sources = [*(("forcing", equation) for equation in self.forced), ONE]
        return list(itertools.product(range(len(self.solved_blocks)), self.needed, sources))

    @cached_property
    def freezings(self) -> list[tuple[int, int]]:
        """(the stage at which it is measured, derivative) for each frozen value."""
        stages = range(self.stages) if self.by_stage else [self.stages // 2]
        return list(itertools.product(stages, range(len(self.frozen))))

    @cached_property
    def columns(self) -> dict[tuple[Any, ...], int]:
        """Where each sum or maximum over a member's points or modes is in work.partial."""
        groups, outputs = range(len(self.groups)), range(len(self.outputs))
        names = [
            *itertools.product(["moved", "moving"]),
            *itertools.product(["change", "size"], groups),
            *itertools.product(["force", "terms"], outputs),
            *itertools.product(["gain"], groups, outputs),
            *itertools.product(["sum", "magnitude", "highest", "lowest"], range(len(self.freezings))),
        ]
        return {name: column for column, name in enumerate(names)}

    @cached_property
    def gradients(self) -> dict[int, tuple[list[int], list[int]]]:
        """For each tie, the frozen values of its constraint's derivatives, and of those by its multiplier."""
        places = {n: (j, *self.frozen[i]) for n, (j, i) in enumerate(self.freezings)}
        return {
            tie: (
                [n for n, (j, o, v) in places.items() if (j, o) == (stage, output) and v != multiplier],
                [n for n, (j, o, v) in places.items() if (j, v) == (stage, multiplier) and o != output],
            )
            for tie, (stage, output, multiplier) in places.items()
            if self.freezings[tie][1] in self.ties
        }

    def potential_of(self, a: int, direction: int | None) -> int | None:
        """Which potential holds this component, if the direction is that of its moving jump."""
        return next((n for n, (own, i, _) in enumerate(self.potentials) if a in own and i == direction), None)


DAMPING_RATE, STRETCH, DECAY, GROWTH = range(4)  # work.factor, in the order of a Factor


class FourierWork(StepWork):
    """`state` is the spectrum of μ less its static part. Complex rows take two rows of an array."""

    stage: Buffer  # [input and stage, point]
    guess: Buffer  # [input, point]: the last step's stages, extrapolated to its end
    physical: Buffer  # [input or output, and mixture; point]
    spectrum: Buffer  # the same by mode. After a sweep it holds the outputs.
    response: Buffer  # [mode, response]
    frozen: Buffer  # [thread, frozen value]
    couples: Buffer  # [derivative]: 0 if between walls it joins an odd row to an even one, else 1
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
