"""What must be as small as the accuracy: the error of the paths, or where those cannot converge, of means."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from msgen.accuracy.pilots import SQUARE, Pilot
from msgen.errors import GridWarning, NoiseWarning, Notice, StepWarning
from msgen.runtime.convergence.check import Estimate, Integral
from msgen.runtime.ensemble.statistics import Moments
from msgen.runtime.observing.exact import norm

_SIGNIFICANT = 3  # standard errors; a smaller bias may be chance
_FEWEST = 64  # a bias is kept below half the standard error of so many members, even if a run has fewer
_DIVERGES = 0.5  # the relative bias of an integral that grows in proportion to the cells is over 1
_CONVERGES = 0.2
_FOR_DOUBTS = 64  # the factor by which the steps may grow in order to silence a scheme's warning
_PARTED = 1e9  # an amplification that is measured as this large may be any larger


class Errors(NamedTuple):
    """The errors of the step and of the grid, to be compared with the accuracy."""

    step: float
    grid: float

    @property
    def total(self) -> float:
        return self.step + self.grid


class Goal:
    """The relative L2 error of the paths, at every time that the run saves."""

    name = "paths"
    of_means = False

    def __init__(self, accuracy: float, judges_grid: bool = True) -> None:
        self.accuracy = accuracy
        self.judges_grid = judges_grid  # not if the user's grid is a part of the problem
        self.judges_velocities = False
        self.accepts_failures = False  # of a few members, as when a path touches the edge of a root's domain

    def along_time(self, pilot: Pilot) -> tuple[NDArray, NDArray]:
        """Return the errors of the step and of the grid. They are infinite once any member has failed."""
        of_step, of_grid = self._of_estimate(pilot.estimate)
        whole = pilot.estimate.with_velocities
        if whole is None or not self.judges_velocities:
            return of_step, of_grid
        with_step, with_grid = self._of_estimate(whole)
        return np.maximum(of_step, with_step), np.maximum(of_grid, with_grid)

    def _of_estimate(self, estimate: Estimate) -> tuple[NDArray, NDArray]:
        failed = ~np.isfinite(estimate.by_step).all(axis=0)
        of_grid = np.nan_to_num(estimate.grid_error, posinf=np.inf) if self.judges_grid else 0 * failed
        return np.where(failed, np.inf, estimate.step_error), np.where(failed, np.inf, of_grid)

    def judged(self, pilot: Pilot) -> NDArray:
        """Return the places of the pilot's times at which the errors count."""
        return pilot.saved

    def errors(self, pilot: Pilot) -> Errors:
        of_step, of_grid = self.along_time(pilot)
        judged = self.judged(pilot)
        return Errors(of_step[judged].max(), of_grid[judged].max())

    def is_informative(self, errors: Errors) -> bool:
        """Tell whether the errors are small enough to say how they will fall."""
        return max(errors) < max(0.2, self.accuracy)

    def notices(self, pilot: Pilot) -> list[Notice]:
        """Return what a user must know about how the accuracy was judged."""
        whole = pilot.estimate_of_run.with_velocities
        if self.judges_grid and whole is not None:
            error = (whole.step_error + whole.grid_error).max()
            text = (
                f"The fields have the accuracy {self.accuracy:g}, but their velocities converge too slowly: "
                f"together with those, the error is {error:.1e}."
            )
            return [Notice(GridWarning, text)] if error > 1.5 * self.accuracy else []
        if self.judges_grid:
            return []
        text = (
            "The initial data are rough on purpose, so no grid resolves them. The accuracy holds for the "
            f"step on the given cells. grid_error is {pilot.estimate.grid_error[-1]:.1e} at the end."
        )
        return [Notice(NoiseWarning, text)]


class WhiteNoise(Goal):
    """The biases of means. White noise drives modes beyond every grid, so paths converge too slowly."""

    name = "means"
    of_means = True
    _first_doubted = np.inf  # the fewest steps of which the scheme has warned

    def errors(self, pilot: Pilot) -> Errors:
        of_paths = super().errors(pilot)
        if not np.isfinite(of_paths.total) or self._paths_converge(pilot):
            return of_paths
        of_means = _of_means(pilot, self.accuracy, _divergent(pilot, True) if self.judges_grid else [])
        of_step = of_means.step
        # The scheme itself knows when a step gives fast modes the wrong variance, which few integrals show.
        steps = pilot.settings.steps
        if pilot.doubts_step:
            self._first_doubted = min(self._first_doubted, steps)
            if steps < _FOR_DOUBTS * self._first_doubted:
                of_step = max(of_step, 4 * self.accuracy)
        return Errors(of_step, of_means.grid if self.judges_grid else 0.0)

    def _paths_converge(self, pilot: Pilot) -> bool:
        return Goal(self.accuracy).errors(pilot).total <= self.accuracy

    def is_informative(self, errors: Errors) -> bool:
        return bool(np.isfinite(errors.total))

    def notices(self, pilot: Pilot) -> list[Notice]:
        if self._paths_converge(pilot):
            return []
        text = (
            f"With white noise the paths do not converge to {self.accuracy:g}: their error is "
            f"{Goal(self.accuracy).errors(pilot).total:.1e}. So the means were judged instead. "
            f"No pilot shows a bias beyond chance that exceeds both {self.accuracy:g} of its mean and half a "
            "standard error."
        )
        if not self.judges_grid:
            text += " Since the cells were given, that holds for the step alone: see NAME_step_bias."
        divergent = _divergent(pilot, self.judges_grid)
        if divergent:
            text += f" These grow with the cells and have no limit: {', '.join(divergent)}."
        if any(q.dims and q.role != "field" for q in pilot.plan.job.contents.averaged):
            text += " Profiles and spectra were not judged: compare them with those at half the step."
        return [Notice(NoiseWarning, text)]


class Chaos(Goal):
    """The errors of the paths until chaos has magnified them 10 or 100 times, and the biases of means."""

    name = "means"
    of_means = True

    def __init__(self, accuracy: float, judges_grid: bool, times: NDArray, amplification: NDArray) -> None:
        super().__init__(accuracy, judges_grid)
        self._times = times
        self._amplification = amplification

    def along_time(self, pilot: Pilot) -> tuple[NDArray, NDArray]:
        of_step, of_grid = super().along_time(pilot)
        amplification = np.exp(np.interp(pilot.estimate.times, self._times, np.log(self._amplification)))
        made_up_for = 100 if pilot.settings.schemes.strong_order >= 2 else 10
        factors = np.where(amplification < _PARTED, np.maximum(1, amplification / made_up_for), 1e30)
        return of_step / factors, of_grid / factors

    def judged(self, pilot: Pilot) -> NDArray:
        return np.arange(len(pilot.estimate.times))

    def errors(self, pilot: Pilot) -> Errors:
        of_paths = super().errors(pilot)
        if not np.isfinite(of_paths.total):
            return of_paths
        # The grid must also hold the scales that appear only after the paths have parted.
        beyond = pilot.tails.beyond(pilot.settings.cells) if pilot.tails and self.judges_grid else 0.0
        of_means = _of_means(pilot, self.accuracy, [])
        step = max(of_paths.step, min(of_means.step, 2 * self.accuracy))
        return Errors(step, max(of_paths.grid, beyond))

    def notices(self, pilot: Pilot) -> list[Notice]:
        of_step, of_grid = Goal(self.accuracy, self.judges_grid).along_time(pilot)
        beyond = np.flatnonzero(of_step + of_grid > self.accuracy)
        if not beyond.size:
            return []
        text = (
            f"The solution is chaotic: it magnifies a small change {self._amplification[-1]:.0e} times or "
            f"more, so its paths do not converge. They have the accuracy {self.accuracy:g} only until t = "
            f"{pilot.estimate.times[beyond[0] - 1]:.3g}. The errors are that small before they are "
            "magnified, and the means of the integrals show no bias beyond chance. Trust only statistics."
        )
        return [Notice(StepWarning, text)]


def _relative_grid_bias(integral: Integral) -> float:
    size = np.sqrt(np.mean(integral.values**2, axis=0)).max()
    excess = _beyond_chance(Moments.of(integral.by_grid)).max()
    return float(excess / size) if size > 0 else 0.0


def _divergent(pilot: Pilot, if_fields_converge: bool) -> list[str]:
    """Return the integrals that grow with the cells, as an energy may.

    On a grid that is still far too coarse all do, so it may be required that the fields have converged.
    """
    biases = {name: _relative_grid_bias(each) for name, each in pilot.estimate.integrals.items()}
    of_fields = [bias for name, bias in biases.items() if name.startswith(SQUARE)]
    if if_fields_converge and max(of_fields, default=0) > _CONVERGES:
        return []
    return [name for name, bias in biases.items() if bias > _DIVERGES and not name.startswith(SQUARE)]


def _beyond_chance(moments: Moments) -> NDArray:
    """Return by how much a mean is further from zero than chance explains. One member tells nothing."""
    return np.nan_to_num(np.maximum(abs(moments.mean) - _SIGNIFICANT * moments.standard_error, 0))


@np.errstate(all="ignore")
def _of_means(pilot: Pilot, accuracy: float, left_out: list[str]) -> Errors:
    """Return the largest biases of the mean fields and integrals, scaled so that `accuracy` is allowed.

    A bias is allowed if it is below the accuracy, relative to its quantity, or below half a standard error.
    The early times count too: the paths are still close then, so that a bias stands out from chance.
    """
    estimate = pilot.estimate
    in_mean = len(pilot.plan.ensemble) / len(pilot.plan.sweep)
    share_of_spread = 0.5 / np.sqrt(max(in_mean, _FEWEST))
    largest = _of_mean_fields(pilot, accuracy, share_of_spread)
    for name, integral in estimate.integrals.items():
        if name in left_out:
            continue
        values = integral.values
        size = np.sqrt((values**2).mean(axis=0)).max()
        spread = _spread_within_groups(values, estimate.groups).max()
        allowed = max(accuracy * size, share_of_spread * spread)
        if size <= 1e-10 * max(abs(each.values).max() for each in estimate.integrals.values()):
            continue  # it is zero but for round-off
        for place, errors in enumerate((integral.by_step, integral.by_grid)):
            excess = _beyond_chance(Moments.of(errors))
            largest[place] = max(largest[place], (excess / allowed)[1:].max())
    return Errors(*(accuracy * largest))


def _spread_within_groups(values: NDArray, groups: NDArray) -> NDArray:
    """Return the standard deviation of values (members, times) about the means of their groups."""
    squares = sum(Moments.of(values[groups == group]).squares for group in np.unique(groups))
    return np.sqrt(squares / max(1, len(groups) - len(np.unique(groups))))


def _of_mean_fields(pilot: Pilot, accuracy: float, share_of_spread: float) -> NDArray:
    """Return the biases of the mean fields at the last time, by the step and the grid, over what is allowed.

    Integrals may not notice an error of phase.
    """
    grids = [level.job.setup.grid for level in pilot.check.levels]
    values = np.concatenate([comparison.values[0] for comparison in pilot.last])
    biases = np.zeros(2)
    if len(values) < 2:
        return biases
    size = np.sqrt(np.mean(norm(grids[0], values) ** 2))
    spread = np.sqrt(np.mean(norm(grids[0], values - values.mean(axis=0)) ** 2))
    allowed = max(accuracy * size, share_of_spread * spread)
    for place, grid in enumerate(grids[:-1]):
        moments = Moments.of(np.concatenate([comparison.differences[place] for comparison in pilot.last]))
        bias, chance = norm(grid, np.stack([moments.mean, moments.standard_error]))
        biases[place] = 1.5 * np.sqrt(max(0, bias**2 - _SIGNIFICANT**2 * chance**2)) / allowed
    return np.nan_to_num(biases)
