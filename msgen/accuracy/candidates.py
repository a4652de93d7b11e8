"""The schemes that `solve` may use for a model, in the order in which it tries them.

All that is known of a scheme here is what it states about itself: see schemes/scheme.py and schemes/table.py.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from msgen.model import Model
from msgen.runtime.inputs.regrid import series_grid
from msgen.runtime.problem import Dirichlet, Problem
from msgen.schemes.advice import kind_of_noise
from msgen.schemes.fourier.invariants import is_quadratic
from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.scheme import NoiseKind, SpaceScheme, TimeScheme
from msgen.schemes.table import IN_SPACE, IN_TIME, offered_in_time
from msgen.solver import Solver, generate

_FOR_STRUCTURE = 1.4  # how many times as long a run may take, in order to keep the model's structure
_OF_DEALIASING = 1.6  # the cost of a step with exact products over that of one without, for each direction
_FEWEST_STEPS = 4  # of the guess; a high order saves nothing below them
_OF_NOISE = 0.03  # a typical error of one step over the whole span, by the noise alone


@dataclass(frozen=True)
class Candidate:
    """A pair of schemes, with its orders in time on one model."""

    space: SpaceScheme | None  # None for a model of t alone
    time: TimeScheme
    strong_order: float
    drift_order: float  # that it would have without the noise
    cost: float  # of a step at one point, in steps of Split()
    handicap: float  # a factor on its cost, if it would give up structure that the model has

    def guessed_cost(self, accuracy: float) -> float:
        """Return a figure for the cost of an accuracy, by which schemes are ranked before any has run."""
        steps = max(accuracy ** (-1 / self.drift_order), (accuracy / _OF_NOISE) ** (-1 / self.strong_order))
        return max(steps, _FEWEST_STEPS) * self.cost * self.handicap


@lru_cache(maxsize=32)
def solver_of(model: Model, space: SpaceScheme | None, time: TimeScheme) -> Solver:
    """Return what `generate` does, and keep it for the next call of `solve`."""
    return generate(model, space, time)


def spaces(model: Model, problem: Problem) -> list[SpaceScheme | None]:
    """Return the schemes in space to try, of which a later one serves only if the earlier ones cannot."""
    if not model.coords:
        return [None]
    fourier = [space for space in IN_SPACE if space.is_fourier]
    cells = [space for space in IN_SPACE if not space.is_fourier] if len(model.coords) == 1 else []
    if not any(map(is_array, problem.initial.values())):
        cells = cells[:1]  # an array fits only one number of stages
    has_weight = model._structure.M.has(*model._structure.jet.x)
    if has_weight and isinstance(problem.boundary, Dirichlet):
        return [*cells, *fourier]  # a Fourier grid would leave out the weight, and the structure with it
    return [*fourier, *cells]


def is_array(value: object) -> bool:
    """Tell whether an initial value is given at the points of one grid. A Fourier series fits any."""
    own = series_grid(value)
    if own is not None and own.space.is_fourier:
        return False
    return not (callable(value) or isinstance(value, sp.Basic)) and np.iterable(value)


def candidates(model: Model, space: SpaceScheme | None, accuracy: float) -> list[Candidate]:
    """Return the pairs with this scheme in space. The first keeps the model's structure, if any does."""
    ranked = sorted(_pairs(model, space), key=lambda candidate: candidate.guessed_cost(accuracy))
    first = next((candidate for candidate in ranked if candidate.handicap == 1), ranked[0])
    return [first, *(candidate for candidate in ranked if candidate is not first)]


@lru_cache(maxsize=32)
def _pairs(model: Model, space: SpaceScheme | None) -> list[Candidate]:
    form = model._evolution
    noise = kind_of_noise(form)
    on_modes = space is None or space.is_fourier
    densities = model._densities()
    invariants = [name for name in model._conserved() if is_quadratic(form, densities[name])]
    has_structure = bool(invariants) or not model.forces
    # One quadratic invariant that survives aliasing, such as a mass, keeps the solution bounded.
    needs_dealiasing = bool(invariants) and on_modes and set(invariants) <= set(model._needs_dealiasing())

    if on_modes:
        schemes = offered_in_time(form, noise)
    else:
        schemes = [time for time in IN_TIME if not time.needs_fourier]
        schemes = [time.with_area(noise is NoiseKind.COMMUTATIVE) or time for time in schemes]
    pairs = []
    for time in schemes:
        is_symplectic = not time.broken_in_time(None)
        # In one dimension aliasing does no harm to a resolved solution, so it is removed only to keep a law.
        dealias = needs_dealiasing and time.takes_dealiasing and (is_symplectic or len(model.coords) > 1)
        keeps_structure = is_symplectic and dealias == needs_dealiasing
        pairs.append(
            Candidate(
                space=Fourier(dealias=True) if dealias else space,
                time=time,
                strong_order=float(time.strong_order(form, noise) or 1),
                drift_order=float(time.strong_order(form, NoiseKind.ABSENT) or 1),
                cost=time.cost * (_OF_DEALIASING ** len(model.coords) if dealias else 1),
                handicap=_FOR_STRUCTURE if has_structure and not keeps_structure else 1,
            )
        )
    return pairs
