"""The one relation that has a reference: finer and finer runs of a case reach the plain solver's solution."""

from dataclasses import replace

import numpy as np
import sympy as sp
from net.cases import has_grid_correction, has_values
from net.plain import POINTS, Arrays, PlainSolution
from net.terms import Equation
from net.trial import Finding, require_no_warning

import msgen

STEPS = (16, 64, 256)
TOLERANCE = 3e-4  # far below the effect of any one term
CUT = (0.4, 2.6)  # the part of the plain solver's box that is solved between driven or Robin ends

# A run that has been shown to be right must give none of these.
FALSE_ALARMS = ("DataWarning", "GridWarning", "ConstraintWarning")


def the_plain_solver_agrees(trial):
    """Compare the last states, on one path of two straight pieces."""
    case, draws = trial.case, trial.draws
    if has_grid_correction(case.family, case.noise, case.calculus):
        return  # δ(0) grows with the grid, so a smooth path has no limit. tests/statistics has its moments.
    equation = Equation(case, Arrays(case, draws.values))
    count = sum(len(equation.modes(noise)) for noise in equation.noises)
    rng = np.random.default_rng(case.seed)
    slopes = rng.uniform(1, 3, size=(2, count)) * rng.choice([-1, 1], size=count)
    plain = PlainSolution(case, draws, slopes)

    problem = _smooth_problem(trial, plain)
    for steps in STEPS:
        fine = replace(problem, dt=(draws.t_end - draws.t_start) / steps, cells=_cells(trial, steps))
        result = _run_along(trial, fine, slopes)
        errors = trial.typed.read(result)[0, -1] - plain.at(draws.t_end, _axes(trial, result))
        alarms = FALSE_ALARMS
        if np.max(np.abs(errors)) > TOLERANCE:
            alarms = [name for name in alarms if name != "GridWarning"]  # which tells the truth of a ripple
        if has_values(case.boundary):
            errors = trial.typed.family.positions(errors)  # moving ends leave a ripple in a velocity
        error = np.max(np.abs(errors))
        if error <= TOLERANCE:
            require_no_warning(result, alarms)
            return
    raise Finding(f"the difference from the plain solver is still {error:.2g} at {steps} steps")


def _smooth_problem(trial, plain):
    """The case's problem with no sweep and no random start. Ends that have values get the plain solver's."""
    typed, values = trial.typed, trial.draws.values
    defaults = {symbol: values[name] for name, symbol in typed.symbols.items()}
    parameters = {symbol: defaults[symbol] for symbol in typed.problem.parameters}
    problem = replace(typed.problem, initial=typed.initial("formula"), parameters=parameters)
    if not has_values(trial.case.boundary):
        return problem

    ends = {}
    for condition in typed.conditions():
        (field,) = typed.parts[condition.index]
        value = float(sp.sympify(condition.value).subs(defaults))
        traces = [plain.trace(condition.index, value, condition.slope, place) for place in CUT]
        ends[typed.key(condition, field)] = tuple(traces)
    if typed.calculus.boundary.ends == "driven":
        del parameters[typed.symbols["h"]]
    return replace(problem, domain={msgen.x: CUT}, boundary=msgen.Dirichlet(ends), parameters=parameters)


def _axes(trial, result):
    return [result[coord.name].values for coord in trial.typed.calculus.coords]


def _cells(trial, steps):
    """Cells that shrink with the step, or a Fourier grid as fine as the plain solver's."""
    extra = 1 if trial.case.grid == "odd" else 0
    if trial.scheme.kind == "cells":
        pairs = 8 + 2 * steps // trial.scheme.space.stages**2
        return 2 * pairs + extra
    periodic = POINTS[trial.case.dimension] + 1
    between_walls = 2 * (periodic // 4 + 1)
    walls = trial.typed.calculus.walls
    counts = [between_walls if direction in walls else periodic for direction in range(trial.case.dimension)]
    return tuple(count + extra for count in counts)


def _run_along(trial, problem, slopes):
    """Run one member on the path with these slopes."""
    options = dict.fromkeys(["seed", "members", "repeats", "truncate", "save_every", "increments"])
    noises = trial.typed.equation.noises
    if not noises:
        return trial.run(problem, **options)
    increments = np.repeat(slopes, problem.steps // 2, axis=0) * problem.dt
    if noises[0].shape == "white":
        # White noise is divided by √weight, so the increments √weight · mode make it that one smooth mode.
        one_step = replace(problem, t_end=problem.t_start + problem.dt)
        grid = trial.run(one_step, **options | {"seed": 0})
        calculus = Arrays(trial.case, trial.draws.values, _axes(trial, grid))
        (mode,) = Equation(trial.case, calculus).modes(noises[0])
        increments = increments * (np.sqrt(grid["weights"].values) * mode).ravel()
    return trial.run(problem, **options | {"increments": increments[np.newaxis]})
