"""Why an accuracy cannot be had, in words, with what can be done about it."""

from msgen.accuracy.cells import Grids
from msgen.accuracy.pilots import Pilot, Task
from msgen.accuracy.spectra import Kink, find_kink
from msgen.accuracy.steps import Track
from msgen.errors import RunError
from msgen.runtime.convergence.breakdown import shown

_ROUND_OFF = 1e-10  # an error below this that no longer falls is round-off
_VANISHED = 1e-6  # of the solution's largest norm


class Unreachable(RunError):
    """The search has ended without the accuracy. `is_final` says that no other scheme in space would help."""

    def __init__(self, cause: str, is_final: bool = False) -> None:
        super().__init__(cause)
        self.is_final = is_final


def of_given_cells(task: Task, pilot: Pilot, error: float) -> Unreachable:
    remedy = "Give more cells, or leave cells out so that they are chosen."
    if task.problem.cells is None:
        remedy = (
            "The initial data fix that grid. Give them on a finer one, or as an expression or a function."
        )
    amount = f"an error of {error:.1e}" if error < 0.2 else "too large an error"
    return Unreachable(f"The {shown(pilot.settings.cells)} cells alone cause {amount}. {remedy}")


def of_given_steps(task: Task, pilot: Pilot) -> Unreachable:
    remedy = "Give a smaller dt, or leave dt out so that it is chosen."
    if task.options.get("increments") is not None and task.problem.dt is None:
        remedy = "No step can be shorter than those of the increments. Give finer ones."
    elif task.options.get("replay") is not None:
        remedy = "The paths to replay have that step. Leave out replay, or give finer increments."
    return Unreachable(
        f"Even dt = {pilot.plan.job.setup.dt:g} is too long for every scheme that was tried. {remedy}"
    )


def of_slow_grid(task: Task, pilot: Pilot, grids: Grids, error: float) -> Unreachable:
    """Return why more cells hardly help."""
    cause = _roughness(task, pilot, grids) or _precision(task, pilot, error)
    if cause is None and task.has_white_noise:
        cause = (
            "With white noise neither the paths nor the means converge fast enough as the grid is refined. "
            "In two and three dimensions most have no limit at all. Give cells, which are then a part of "
            "the model, or give the noise a correlation length with fourier_modes."
        )
    if cause is None:
        cause = (
            "The error hardly falls as the grid is refined, so the solution is not smooth. Look for a kink "
            "in a coefficient, or for initial data that disagree with the boundary."
        )
    return Unreachable(cause)


def of_slow_steps(task: Task, pilot: Pilot, grids: Grids, track: Track, needed: float) -> Unreachable:
    """Return why more steps hardly help."""
    steps = pilot.settings.steps
    schemes = track.schemes
    order = track.measured_order(steps, 3.5)
    cost = f"about {needed:.0e} steps" if needed < 1e15 else "more steps than can be taken"
    is_expected = order is not None and order > 0.7 * schemes.strong_order
    cause = _precision(task, pilot, track.measured[steps]) or _roughness(task, pilot, grids)
    if schemes.strong_order < 2 and (is_expected or cause is None):
        commute = "with each other" if schemes.strong_order < 1 else "with the drift"
        return Unreachable(
            f"The noises do not commute {commute}, so the paths converge with order {schemes.strong_order:g} "
            f"only, and would need {cost}. Means converge faster: run(check=True) gives their bias. To take "
            "that many steps all the same, give dt.",
            is_final=True,
        )
    if cause is None:
        cause = (
            f"The error of the step falls so slowly that it would need {cost}. Look for a jump in time in a "
            "coefficient, or for initial data that disagree with the boundary. To try it all the same, "
            "give dt."
        )
    return Unreachable(cause)


def of_no_convergence(task: Task, pilot: Pilot, grids: Grids, time: float) -> Unreachable:
    """Return what is known when even the finest pilot says nothing from some time on."""
    cause = _precision(task, pilot, 1.0) or _roughness(task, pilot, grids)
    what = "the pilots still disagree altogether" if pilot.estimate.finished.all() else "members still fail"
    on_grid = f" on {shown(pilot.settings.cells)} cells" if pilot.settings.cells else ""
    return Unreachable(
        cause
        or f"With dt = {pilot.plan.job.setup.dt:g}{on_grid}, {what} by t = {time:.4g}. The solution may blow "
        "up or be unstable there. End the run earlier."
    )


def _precision(task: Task, pilot: Pilot, error: float) -> str | None:
    """Return the cause if double precision or the tolerance is the limit."""
    tolerance = task.options.get("tolerance")
    if tolerance and pilot.settings.schemes.time.is_implicit and error < tolerance * pilot.settings.steps:
        return f"Each step is solved only to tolerance={tolerance:g}. Leave the tolerance out."
    sizes = pilot.estimate.sizes
    if sizes[:, -1].max() < _VANISHED * sizes.max():
        return (
            "The solution has all but vanished by the end, so round-off is large beside what is left. End "
            "the run at another time."
        )
    if error < _ROUND_OFF:
        return "The rest is round-off, which finer runs only add to."
    return None


def _roughness(task: Task, pilot: Pilot, grids: Grids) -> str | None:
    """Return the cause if the initial data or the final solution have a kink."""
    if grids.kink is not None:
        return _of_kink(task, pilot, grids.kink, "The initial data have")
    grid = pilot.check.levels[-1].job.setup.grid
    if pilot.tails is None or task.has_white_noise or pilot.tails.beyond(pilot.settings.cells) < 1e-13:
        return None
    last = pilot.last[0]
    kink = find_kink(pilot.plan.job.kernel.structure, last.frames.setup, grid, last.values[-1])
    return None if kink is None else _of_kink(task, pilot, kink, "The solution has")


def _of_kink(task: Task, pilot: Pilot, kink: Kink, subject: str) -> str:
    coordinate = task.model.coords[kink.direction]
    slow = "so the error falls only as a low power of the cells and the step"
    if kink.position is not None:
        return f"{subject} a kink or a jump near {coordinate} = {kink.position:.3g}, {slow}. Smooth it."
    if pilot.plan.job.setup.grid.walls[kink.direction]:
        return (
            f"{subject} a kink in the mirror of a wall in {coordinate}, {slow}. Use data that vanish "
            "smoothly there, or a larger box."
        )
    return (
        f"The box is too small, or does not fit: {subject.lower()} a kink where its two edges in "
        f"{coordinate} meet, {slow}. Use a larger box, or data that are periodic in it."
    )
