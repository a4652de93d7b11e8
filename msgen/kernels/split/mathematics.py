"""What is generated for a model that splits, and the arrays of its stepper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.lanes import Real
from msgen.kernels.system import At, StepWork

Blocks = list[dict[tuple[int, int], tuple[Real, Real]]]  # of a complex matrix, by row and column


@dataclass(frozen=True, eq=False)
class PointMap:
    """Functions of z at one point, and their derivatives by the state's rows and then by the potentials."""

    values: Callable[[list[Real], At], list[Real]]
    jacobian: Callable[[list[Real], At], list[dict[int, Real]]]
    implicit: bool = False  # a flow that is given as its vector field, and not as its result after at.dt
    nonlocal_: bool = False  # it holds at.potential, and if it is also implicit only those that are means
    # The flows, with their shares of the time, that stand for an implicit one wherever they are accurate.
    first_try: Sequence[tuple[int, float]] = ()


@dataclass(frozen=True, eq=False)
class Drivers:
    """The noises and functions of time that multiply linear terms Aⱼ."""

    count: int = 0
    matrix: Callable[[At], Blocks] = lambda at: []  # Σⱼ at.span[j] Aⱼ
    speeds: Callable[[At], list[Real]] = lambda at: []
    roughness: Callable[[At], tuple[list[Real], list[Real]]] = lambda at: ([], [])  # see `bent_path`
    commuting: bool = True  # whether A₀ commutes with every Aⱼ


@dataclass(frozen=True, eq=False)
class Potentials:
    """Operators with constant coefficients, applied to sources that the flows which hold them keep."""

    sources: PointMap = PointMap(lambda z, at: [], lambda z, at: [])
    responses: Callable[[At], list[tuple[Real, Real]]] = lambda at: []  # the operators' symbols
    # For each: the components in which its source is odd, and its symbol's parity by direction.
    parities: Sequence[tuple[list[int], list[int]]] = ()
    means: Sequence[int] = ()  # those that are means over the box. A flow need not keep their sources.

    def __len__(self) -> int:
        return len(self.parities)


@dataclass(frozen=True, eq=False)
class Kicks:
    """The additive noises on damped fields. The pointwise flows get them filtered, as at.kick."""

    fields: Sequence[int] = ()  # the transformed fields that they drive
    rates: Callable[[At], list[Real]] = lambda at: []  # in each row of those fields
    drift: Callable[[At], Blocks] = lambda at: []  # at.dt A₀, with the uniform losses of the pointwise part


@dataclass(frozen=True, eq=False)
class SplitMathematics:
    """In the linear flow, each mode obeys dμ̂ = (A₀ + Σⱼ speedⱼ Aⱼ) μ̂ dt."""

    rows: list[int]  # the component in each row of the state
    paired: bool  # rows 2r and 2r + 1 are transformed as one complex field
    blocks: list[list[int]]  # the transformed fields that the matrices couple
    symbol_count: int
    symbols: Callable[[list[Real], At], list[Real]]  # the real functions of k, which are tabulated once
    drift: Callable[[At], Blocks]  # at.dt A₀
    # What the linear flow adds to ramps with given slopes, and what must vanish for it to keep the slopes.
    on_ramps: Callable[[Any, At], tuple[list[Real], list[Real]]]
    flows: list[PointMap]
    stages: list[list[tuple[int, float]]]  # the flows of each, with their durations as fractions of a step
    drivers: Drivers = Drivers()
    potentials: Potentials = Potentials()
    kicks: Kicks = Kicks()
    # Evolving components that have no row, since ∂ᵢφ = c u gives them: φ, u, i and c.
    antiderivatives: Sequence[tuple[int, int, int, float]] = ()
    uniform: Sequence[int] = ()  # the rows of the functions of t alone

    @property
    def fields(self) -> int:
        """How many are transformed. They fill the first rows."""
        return sum(map(len, self.blocks))

    @property
    def block_starts(self) -> list[int]:
        """Where each block's entries start in a table of exp(τA₀), and where the last ones end."""
        return [sum(2 * len(block) ** 2 for block in self.blocks[:b]) for b in range(len(self.blocks) + 1)]


class SplitWork(StepWork):
    """work.state holds μ at the points, less the last linear flow of the step, which is still pending."""

    pending: Buffer  # that flow's duration, and the span of each driver
    spans: Buffer  # [stage]: the durations before and after the drivers act, and their spans
    spectrum: Buffer  # absent where the state can be transformed in place
    k: Buffer  # [direction, mode], and then the same with the highest wavenumbers negated
    symbols: Buffer  # [symbol, mode]
    propagators: Buffer  # [table and entry, mode]: exp(τA₀), over the number of points
    durations: Buffer  # [rank, table]: the τ of each, or NaN before it is made
    sizes: Buffer  # the vectors in a row of modes, the same for the potentials, and whether there are jumps
    per_point: Buffer  # one over the number of points
    inside: Buffer  # which lanes of the last vector of points are not padding
    origin: Buffer  # [direction]
    slopes: Buffer  # [direction, component]: of the ramps that carry the jumps
    potentials: Buffer  # [potential, point], and with the next four, what they are made with
    potential_spectrum: Buffer
    potential_k: Buffer
    potential_symbols: Buffer
    means: Buffer  # [rank, row]: this and the next three exist only with means or functions of t alone
    mean_sizes: Buffer  # [rank, potential]
    halfway: Buffer  # [row, point]: half of what a flow adds, and in one more row whether that is unsettled
    unsettled: Buffer  # [rank, row]: the mean of that row
    kicks: Buffer  # [stage and row, point]: this and the next five exist only if there are Kicks
    kicked_modes: Buffer  # their spectrum
    filters: Buffer  # [kicked field, mode]
    corrections: Buffer  # [stage, kicked field and field of its block, mode]
    generators: Buffer  # the matrices from which those two tables are made
    owed: Buffer  # [field, mode]: what the pending flow is to add at the end of its step
    tangent: Buffer  # and its potentials: only while a step is linearised
    tangent_potentials: Buffer
