"""`msgen.solve`: choose the settings, run the ensemble, and say how to repeat that."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp
import xarray as xr

from msgen.accuracy.candidates import solver_of, spaces
from msgen.accuracy.causes import Unreachable
from msgen.accuracy.goals import Goal
from msgen.accuracy.pilots import Pilot, Task
from msgen.accuracy.search import Search
from msgen.accuracy.steps import StepCounts
from msgen.errors import GridWarning, InputError, RunError, SpeedWarning, StepWarning, category_of
from msgen.model import Model
from msgen.report.progress import progress_of
from msgen.runtime.chunks import read_metadata
from msgen.runtime.convergence.breakdown import shown
from msgen.runtime.ensemble.diagnosis import SMALLER_STEP
from msgen.runtime.ensemble.noise import checked_seed
from msgen.runtime.observing.aliasing import tells_of_a_miss
from msgen.runtime.problem import Dirichlet, Problem, require
from msgen.runtime.request import Request
from msgen.runtime.results import check_format, open_result
from msgen.runtime.run import Warner, run
from msgen.schemes.table import recorded

_FINEST = 1e-13
_COARSEST = 0.2
_MOST_RUNS = 3  # of the whole ensemble, if members that no pilot had need a shorter step
_OPTIONS = [field.name for field in fields(Request) if field.name != "problem"]
# The options that the printed call repeats, by their values and by their names.
_BY_VALUE = ("members", "seed", "save_every", "tolerance", "truncate", "keep", "repeats", "shared_paths")
_BY_NAME = ("increments", "observables", "replay")


def solve(model: Model, problem: Problem, accuracy: float = 1e-3, **options: Any) -> xr.Dataset:
    """Solve a problem so that the relative L2 error is at most `accuracy`, and return the checked result.

    This chooses the schemes, and whichever of `cells` and `dt` the problem leaves out, on a few pilot
    members. It prints the call that repeats the run, which is also the result's attribute `call`. The options
    are those of `Solver.run`. With `increments`, the step is one that divides them.

    Where paths cannot converge, as with white noise or chaos, it warns and judges the means instead. An
    accuracy that cannot be had raises RunError, with the cause and the least error that was reached.

    Example:
        >>> model = msgen.load("damped_nls").model
        >>> problem = msgen.Problem({x: (-20, 20)}, initial={"psi": sp.sech(x)}, t_end=1)
        >>> result = msgen.solve(model, problem, accuracy=1e-3, members=4, seed=0)  # doctest: +ELLIPSIS
        # msgen.solve reached 0.001 ...
        >>> bool((result["step_error"] + result["grid_error"]).max() <= 1e-3)
        True
    """
    result = solved(model, problem, accuracy, options)
    print(result.attrs["call"], flush=True)
    return result


def solved(
    model: Model, problem: Problem, accuracy: Any, options: Mapping[str, Any], saves: int | None = None
) -> xr.Dataset:
    """Return what `solve` does, without printing. `saves` is about how many times to save."""
    _check_arguments(model, problem, accuracy, options)
    options = {name: value for name, value in options.items() if name != "check"}
    if options.get("observables") is None:
        options["observables"] = {}
    with progress_of(options.get("progress"), model.name) as progress:
        task = Task(model, problem, float(accuracy), options | {"progress": progress}, saves)
        request = task.request((), 1)
        stored = request.stored_settings()
        if stored is not None:
            return _resumed(task, request, stored)
        if request.replay is None:  # every pilot must meet the same members
            task = replace(task, options={**task.options, "seed": checked_seed(request.seed)})
        return _chosen_and_run(task, _step_counts(task))


def _check_arguments(model: object, problem: object, accuracy: object, options: Mapping[str, Any]) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"solve needs a msgen.Model, but got {model!r}. For a model file, use load(...).model."
        )
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a msgen.Problem, but got {problem!r}.")
    require(problem, "t_end", *(["domain"] if model.coords else []))
    is_number = isinstance(accuracy, Real | sp.Number) and not isinstance(accuracy, bool)
    if not (is_number and _FINEST <= float(accuracy) <= _COARSEST):  # type: ignore[arg-type]
        raise InputError(
            f"accuracy is a relative error, and must lie between {_FINEST:g} and {_COARSEST:g}, but got "
            f"{accuracy!r}."
        )
    for name in options:
        if name in ("space", "time", "noise"):
            raise InputError(
                f"solve chooses the schemes itself, so leave out `{name}`. To have the error of schemes of "
                "your own, use generate(...).run(problem, check=True)."
            )
        if name in ("cells", "dt", "t_end"):
            raise InputError(f"`{name}` is an argument of the Problem, and not of solve.")
        if name not in _OPTIONS:
            raise InputError(f"solve has no argument `{name}`. It takes those of run: {', '.join(_OPTIONS)}.")


def _step_counts(task: Task) -> StepCounts:
    """Return the numbers of steps among which to choose."""
    problem = task.problem
    increments = task.options.get("increments")
    replay = task.options.get("replay")
    has_paths = increments is not None or replay is not None
    if has_paths and task.has_white_noise and problem.cells is None:
        raise InputError("The paths of a white noise are for one grid. Give its cells.")
    if problem.dt is not None:
        return StepCounts([problem.steps])
    if replay is not None:
        return StepCounts([replace(problem, dt=_step_of(replay)).steps])
    # A bound on the increments is meant for steps below 1.
    least = int(task.span) + 1 if task.options.get("truncate") else 1
    least = max(least, task.saves or 1)
    if increments is None:
        return StepCounts(least=least)
    shape = np.shape(np.asarray(increments))
    if len(shape) != 3 or not shape[1]:
        raise InputError(f"increments must have the shape (members, steps, noises), but theirs is {shape}.")
    return StepCounts(sp.divisors(shape[1]), least)


def _step_of(replay: xr.Dataset | str | os.PathLike[str]) -> float:
    if isinstance(replay, xr.Dataset):
        check_format(replay, "replay")
        return replay.attrs["dt"]
    with open_result(replay) as result:
        return result.attrs["dt"]


def _chosen_and_run(task: Task, counts: StepCounts) -> xr.Dataset:
    """Run the ensemble. If members fail that a shorter step would carry, choose again."""
    for runs_left in reversed(range(_MOST_RUNS)):
        pilot, goal = _choose(task, counts)
        held = _HeldWarnings(goal)
        result = _run(task, pilot, goal, held)
        steps = pilot.settings.steps
        would_help = SMALLER_STEP in result.attrs.get("failures", "") and not goal.accepts_failures
        if not (would_help and runs_left) or counts.is_last(steps):
            break
        result.close()
        counts = replace(counts, least=2 * steps)
        task = replace(task, options={**task.options, "overwrite": True, "resume": False})
    Warner()(*held.messages, *goal.notices(pilot))
    return result


def _choose(task: Task, counts: StepCounts) -> tuple[Pilot, Goal]:
    """Return the pilot of the chosen settings, with the first scheme in space that reaches the accuracy."""
    in_order = spaces(task.model, task.problem)
    has_ends = isinstance(task.problem.boundary, Dirichlet)
    refusals: list[InputError] = []
    ends: list[tuple[Unreachable, Search]] = []
    for space in in_order:
        has_fallback = has_ends and space is not None and space.is_fourier and space is not in_order[-1]
        search = None
        try:
            search = Search(task, space, counts, has_fallback)
            return search.run(), search.goal
        except InputError as refusal:
            refusals.append(refusal)
        except Unreachable as end:
            assert search is not None
            ends.append((end, search))
            if end.is_final or not has_fallback or task.has_white_noise:
                break
    if ends:
        raise _out_of_reach(task, ends) from None
    # Cells take more kinds of ends than a Fourier grid does, and a Fourier grid more kinds of equations.
    on_cells = [
        refusal for space, refusal in zip(in_order, refusals, strict=True) if space and not space.is_fourier
    ]
    raise on_cells[0] if has_ends and on_cells else refusals[0]


def _out_of_reach(task: Task, ends: list[tuple[Unreachable, Search]]) -> RunError:
    """Return the error that gives the cause, and the least error of any pilot."""
    end, search = min(ends, key=lambda pair: pair[1].nearest[0] if pair[1].nearest else np.inf)
    text = f"The accuracy {task.accuracy:g} cannot be reached. {end}"
    if search.nearest is None:
        return RunError(f"{text} No pilot reached the end, so the best error is infinite.")
    error, pilot = search.nearest  # as the search judged it
    on_grid = f"{shown(pilot.settings.cells)} cells and " if pilot.settings.cells else ""
    judged = " in the means" if search.goal.of_means else ""
    return RunError(
        f"{text} The best error reached{judged} is {error:.1e}, with {on_grid}dt = "
        f"{pilot.plan.job.setup.dt:g}."
    )


class _HeldWarnings(Warner):
    """Keeps the warnings of a run that may yet be replaced, but for guesses that the pilots refute."""

    def __init__(self, goal: Goal) -> None:
        super().__init__()
        self._refuted: tuple[type, ...] = (SpeedWarning,)
        if not goal.of_means and goal.judges_grid:
            self._refuted += (GridWarning, StepWarning)
        self.messages: list[str] = []

    def __call__(self, *messages: str) -> None:
        for message in messages:
            is_guess = not (tells_of_a_miss(message) or message.startswith("grid_error"))
            if not (is_guess and category_of(message) in self._refuted):
                self.messages.append(message)


def _run(task: Task, pilot: Pilot, goal: Goal, warn: Warner) -> xr.Dataset:
    """Run the whole ensemble at a pilot's settings. The pilot is its check."""
    settings = pilot.settings
    request = task.request(settings.cells, settings.steps)
    solver = task.solver(settings.schemes, request)
    judged_by = goal.name if goal.notices(pilot) else "paths"
    record = {
        "accuracy": task.accuracy,
        "judged_by": judged_by,
        "call": _call(task, pilot, request, judged_by),
    }
    densities = solver._densities(request.observables)
    return run(solver._kernel, densities, solver._attrs | record, request, pilot.estimate_of_run, warn)


def _call(task: Task, pilot: Pilot, request: Request, judged_by: str) -> str:
    """Return the Python that repeats a run, given `msgen`, `model`, `problem` and arrays by name."""
    schemes = pilot.settings.schemes
    in_space = "" if schemes.space is None else f"space=msgen.{schemes.space!r}, "
    chosen = [f"dt={request.problem.dt!r}"]
    if pilot.settings.cells:
        chosen.insert(0, f"cells={request.problem.cells!r}")
    defaults = Request(problem=request.problem)
    arguments = [
        f"{n}={getattr(request, n)!r}" for n in _BY_VALUE if getattr(request, n) != getattr(defaults, n)
    ]
    if pilot.plan.ensemble.paths.seed is None or not (
        task.model.noises or pilot.plan.job.setup.varied.random
    ):
        arguments = [argument for argument in arguments if not argument.startswith("seed=")]
    for name in _BY_NAME:
        value = getattr(request, name)
        if value is not None and not (name == "observables" and not value):
            arguments.append(f"{name}={name}")
    return "\n".join(
        [
            f"# msgen.solve reached {task.accuracy:g} for the {judged_by}. To repeat the run:",
            "import dataclasses",
            f"solver = msgen.generate(model, {in_space}time=msgen.{schemes.time!r})",
            f"chosen = dataclasses.replace(problem, {', '.join(chosen)})",
            f"result = solver.run({', '.join(['chosen', *arguments, 'check=True'])})",
        ]
    )


def _resumed(task: Task, request: Request, stored: Mapping[str, Any]) -> xr.Dataset:
    """Finish a store with the settings that were chosen when it was begun."""
    assert request.store is not None
    attrs = read_metadata(request.store).get(".zattrs", {})
    schemes = recorded(stored["scheme"])
    if schemes is None or attrs.get("accuracy") != task.accuracy:
        raise InputError(
            f"Cannot resume {request.store}, which was not begun by solve with accuracy={task.accuracy:g}. "
            "Repeat the run as it was started, or choose another store."
        )
    space, time = schemes
    cells = tuple(points // getattr(space, "stages", 1) for points in stored["grid"])
    request = task.request(cells, stored["steps"])
    solver = solver_of(task.model, space, time)._solver_for(request.problem, stored)
    record = {name: attrs[name] for name in ("accuracy", "judged_by", "call")}
    held = _HeldWarnings(Goal(task.accuracy, judges_grid=attrs["judged_by"] == "paths"))
    result = run(
        solver._kernel, solver._densities(request.observables), solver._attrs | record, request, None, held
    )
    Warner()(*held.messages)
    return result
