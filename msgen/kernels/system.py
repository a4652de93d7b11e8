"""What every method knows of a model, and the arrays that every method has."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from msgen.kernels.arrays import Buffer, Work
from msgen.kernels.lanes import Real


class At(SimpleNamespace):
    """Where and when the generated mathematics is evaluated."""

    t: Real
    dt: Real
    per_dt: Real
    rate: list[Real]  # of each noise: ΔW/Δt for a step, and at a stage the slope of the path there
    tilt: list[Real]  # 6A/Δt, so that the slope at the fraction c of the step is ΔW/Δt + (1 − 2c) tilt
    table: list[Real]
    parameters: Any
    profile: list[Real]


@dataclass(frozen=True, eq=False)
class System:
    components: list[str]
    defaults: list[float | None]  # of the parameters. Those that depend on the grid have none.
    evolving: list[int]  # the components that M sees; the others follow from the constraints
    correlated: list[bool]  # for each noise, whether it varies in space
    dimension: int
    time_nodes: list[float]  # the fractions of a step at which forces are evaluated
    area: bool  # whether a step takes the space-time Lévy areas too
    tables: list[str]  # for each tabulated function, "x" or "t"
    profile_count: int
    profiles: Callable[[At], list[Real]]  # the functions of x alone
    carried: Callable[[Any, At], list[Real]]  # z -> μ, the part of it that one step hands to the next
    symbols: Sequence[str] = ()  # the formulas of the functions of the wavenumbers that are tabulated
    synthesis: Any = None  # the class Synthesis, which only a solver with correlated noise need hold
    padding: Any = None  # the Padding of Galerkin's method, if a Fourier scheme removes aliasing
    # Without space: the functions of z whose signs no solution changes, since their zeros are poles.
    barriers: Callable[[Any, At], list[Real]] = lambda z, at: []
    volume: int | None = None  # the parameter that is the size of the box, which a stepper takes from there
    delta: int | None = None  # the parameter δ(0) of Itô's white noise, which by default is points/volume
    # Several entries of `correlated` may be views of one noise: its components, slopes and filtered copies.
    views_of: Mapping[int, int] = field(default_factory=dict)  # the noise whose Brownian motions drive each
    idle: Sequence[int] = ()  # the noises that the equations hold only in other views
    filtered: Sequence[int] = ()  # the views of white noises that stand behind a multiplier
    filtering: Any = None  # the class Filtering, which only a solver with such views need hold


DT, TOLERANCE, T_START, STRICTNESS = range(4)  # work.settings
STEP, POINTS, TEAM = range(3)  # work.counters


class StepWork(Work):
    parameters: Buffer  # [parameter], by lane
    settings: Buffer
    counters: Buffer  # the first step of this call, the vectors in a row of points, and the threads
    arrivals: Buffer  # at the threads' barrier
    increments: Buffer  # [step, channel]
    areas: Buffer
    series: Buffer  # [step, table, stage]: the tables in t
    tables: Buffer  # [table, point]: those in x
    clock: Buffer  # t, then the rate of each noise, then its tilt
    now: Buffer  # [table, stage]: this step's part of the series
    x: Buffer  # [direction, point]
    profiles: Buffer  # [profile, point]
    progress: Buffer  # of each lane's iteration
    state: Buffer
    channels: Buffer  # the first Brownian motion of each noise
    noise: Buffer  # [noise, point]: its rate, if it is correlated. With areas, the tilts follow.
