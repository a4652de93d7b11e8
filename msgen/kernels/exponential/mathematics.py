"""What is generated for an exponential step, and the arrays that the method works on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.lanes import Real
from msgen.kernels.system import At, StepWork

Entries = dict[Any, tuple[Real, Real]]  # the real and imaginary parts of what is not zero
Slot = tuple[int, tuple[int, ...]]  # an equation, and the directions of the derivative that acts on a term
Variables = list[tuple[int, tuple[int, ...], float]]  # a sum of terms (component, its directions, weight)


@dataclass(frozen=True, eq=False)
class Level:
    """Inputs that go to the points together, and the outputs that then come back. Both are numbered."""

    inputs: dict[int, Variables]
    outputs: dict[int, Slot]
    evaluate: Callable[[At], list[Real]]  # the outputs, from at.input


@dataclass(frozen=True, eq=False)
class AdditiveNoises:
    """The additive noises. Each is a function of x, and enters the rows of a mode by its column."""

    slots: list[Slot]
    evaluate: Callable[[At], list[Real]]
    columns: Callable[[At], list[Entries]]
    steady: bool  # whether each is a sum of fixed profiles, with a Brownian motion for each profile
    white: bool  # whether the model has a white noise
    alone: bool  # whether no other term holds a noise with modes


@dataclass(frozen=True, eq=False)
class Semilinear:
    """For each mode, dμ = (A μ + N) dt + kicks, as schemes/exponential/semilinear.py arranges it.

    The state has a complex row for each stepped component. A matrix comes block by block. A *form* is a sum
    over operands: ("state", row), ("output", number), ("source", number), or ("ramp", direction, component).
    """

    rows: list[int]  # the stepped components
    antiderivatives: list[tuple[int, int, int, float]]  # the other evolving ones: see RebuiltPotentials
    moving: list[tuple[int, int]]  # the components whose jump moves, each with its direction
    dropped: list[int]  # the directions whose highest mode stays zero
    blocks: list[list[int]]
    symbols: Callable[[Any, At], list[Real]]  # the functions of k that are tabulated as at.symbol
    speeds: Callable[[At], list[Real]]  # the functions of time that multiply terms, as at.speed
    speed_count: int
    linear: Callable[[At], list[Entries]]  # A
    averages: bool  # whether A holds at.mean_speed, and so changes from step to step
    factor: Callable[[At], list[Entries]]  # the integrating factor's exponent, from at.span = ∫speed dt
    factor_is_skew: bool
    projector: Callable[[At], Entries] | None  # over all rows
    levels: list[Level]
    input_forms: Callable[[At], list[Entries]]
    rate_forms: Callable[[At], list[Entries]]  # N
    source_slots: list[Slot]
    sources: Callable[[At], list[Real]]  # functions of x, whose spectra are computed once
    kicks: AdditiveNoises | None
    commuting: Any  # CommutingFlows, if some noises must do without their areas


class ExponentialWork(StepWork):
    """`state` holds the modes of the stepped components. A complex row takes two rows of an array."""

    first_rate: Buffer  # N at the first stage, like the state
    second_change: Buffer  # how much N at the second stage differs from it
    partial: Buffer  # the second stage, and later what is known of the new state
    stage: Buffer  # the latest stage, if N or a later level needs it
    physical: Buffer  # [input or output, point], level by level
    spectrum: Buffer  # the same by mode
    source_modes: Buffer
    weights: Buffer  # [mode, entry]: the matrices of the method
    factors: Buffer  # [mode, entry]: the integrating factor over the second half of the step
    speeds: Buffer  # [node, speed], and then their means over the step
    kick_modes: Buffer  # [kick and part, mode]: the mean of its rate over the step, and with areas its tilt
    kick_weights: Buffer  # [mode, entry]
    kick_entries: Buffer  # [entry]: a Brownian motion, and a row and a place of kick_modes
    kick_amplitudes: Buffer  # [entry]: what its increment adds there
    kick_reach: Buffer  # [0]: the kicks are zero from this mode on
    scatters: Buffer  # [0]: 1 if those entries give the kicks, which then need no transform
    sizes: Buffer  # [thread, measure]: its share of each sum over the modes
    strikes: Buffer  # [0]: how many steps have been found unstable
    k: Buffer  # [side and direction, mode]: the two wavevectors of each mode, which differ for the highest
    symbols: Buffer  # [symbol, mode]
    stepped: Buffer  # [0, mode]: 0 where the mode stays zero
    mean: Buffer  # [0, mode]: 1 at k = 0
    mirrors: Buffer  # see spectral/mirrors.py
    signs: Buffer
    slopes: Buffer  # [direction, component]: of the ramps that carry the jumps
    origin: Buffer  # [direction]: where those are 0
    per_point: Buffer  # [0]: one over the number of points
