"""What must hold between the runs of a case. Each relation takes a Trial, and may raise a Finding."""

import tempfile
import traceback
from dataclasses import replace
from pathlib import Path

import numpy as np
from net.cases import Case
from net.draws import ENTRIES
from net.refinement import the_plain_solver_agrees
from net.trial import ROUND_OFF, Finding, Trial, require_close

import msgen


def by_member(result):
    """The names of the integrals, fields and paths that a result holds for each member."""
    return [name for name, variable in result.data_vars.items() if variable.dims[:2] == ("member", "time")]


def require_same_members(what, found, expected):
    for name in by_member(expected):
        require_close(f"{name} of {what}", found[name], expected[name])


def the_result_is_consistent(trial):
    """The times, the observable, its mean and the paths follow from the problem, fields and increments."""
    draws, result = trial.draws, trial.result
    require_close("the times", result["time"], draws.t_start + draws.dt * np.arange(draws.steps + 1))

    positions = trial.typed.family.positions(list(np.moveaxis(trial.states, 2, 0)))
    density = sum(np.abs(field) ** 2 for field in positions)
    size = np.tensordot(density, result["weights"].values, axes=trial.case.dimension)
    require_close("the observable", result["size"], size)
    if draws.swept:
        require_close("its mean", result["size_mean"], size.reshape(ENTRIES, draws.repeats, -1).mean(axis=1))
    else:
        require_close("its mean", result["size_mean"], size.mean(axis=0))
    if "increments" in trial.options:
        require_close("the paths' ends", result["W"][:, -1], trial.options["increments"].sum(axis=1))


def profiles_and_spectra_add_up(trial):
    """A profile is integrated by the weights, and a spectrum by its sum, to the same number."""
    field = trial.typed.model.fields[0]
    observables = {"n": msgen.profile(field**2), "S": msgen.spectrum(field, shells=True), "total": field**2}
    result = trial.run(observables=observables)
    by_points = np.tensordot(result["n"].values, result["weights"].values, axes=trial.case.dimension)
    require_close("the integral of a profile", by_points, result["total"])
    require_close("the sum of a spectrum", result["S"].values.sum(axis=-1), result["total"])


def a_check_changes_nothing_and_finds_finite_errors(trial):
    checked = trial.run(check=True)
    require_same_members("a checked run", checked, trial.result)
    for name in ("step_error", "grid_error", "size_bias"):
        if not np.isfinite(checked[name]).all():
            raise Finding(f"{name} is not finite")


def a_sweep_equals_its_single_runs(trial):
    draws, problem = trial.draws, trial.typed.problem
    if not draws.swept:
        return
    increments = trial.options.get("increments")
    first_paths = None if increments is None else increments[: draws.repeats]
    shared = trial.run(shared_paths=True, increments=first_paths)
    for entry in range(ENTRIES):
        values = {trial.typed.symbols[name]: values[entry] for name, values in draws.swept.items()}
        single = trial.run(
            replace(problem, parameters=problem.parameters | values), members=draws.members, repeats=None
        )
        rows = {"member": slice(entry * draws.repeats, (entry + 1) * draws.repeats)}
        first_rows = {"member": slice(draws.repeats)}
        for swept, alone in [
            (trial.result.isel(rows), single.isel(rows)),
            (shared.isel(rows), single.isel(first_rows)),
        ]:
            require_same_members(f"the entry {values}", alone, swept)


def a_member_does_not_depend_on_the_others(trial):
    """The last member, replayed alone on another number of threads, is what it was."""
    last = trial.result.isel(member=[-1])
    unset = dict.fromkeys(["seed", "members", "repeats", "increments", "truncate"])
    alone = trial.run(replay=last, threads=2, **unset)
    require_same_members("a replayed member", alone, last)


def a_continued_run_equals_the_unbroken_one(trial):
    draws, typed = trial.draws, trial.typed
    paused = trial.result.isel(time=draws.pause)
    swept = {typed.symbols[name]: np.repeat(values, draws.repeats) for name, values in draws.swept.items()}
    parameters = typed.problem.parameters | swept
    del parameters[typed.symbols["amplitude"]]
    later = replace(
        typed.problem, initial=typed.variables(paused), t_start=float(paused["time"]), parameters=parameters
    )

    increments = trial.options.get("increments")
    if increments is not None:
        parts = increments.shape[1] // draws.steps
        increments = increments[:, parts * draws.pause :]
    continued = trial.run(later, increments=increments, members=None, repeats=None)
    require_close("the continued state", typed.read(continued), trial.states[:, draws.pause :])


class Interruption(Exception):
    """Breaks a run off from its `progress` function."""


def _interrupt_halfway(done, total):
    if 2 * done >= total:
        raise Interruption


def saving_changes_nothing(trial):
    saving, draws = trial.case.saving, trial.draws
    options = {"save_every": draws.pause}
    if saving in ("integrals", "statistics"):
        options["keep"] = saving
    with tempfile.TemporaryDirectory() as folder:
        if saving in ("netcdf", "zarr", "resumed"):
            options["out"] = Path(folder, "run.nc" if saving == "netcdf" else "run.zarr")
        if saving == "resumed":
            try:
                trial.run(**options, checkpoint_seconds=0, progress=_interrupt_halfway)
            except Interruption:
                options |= {"resume": True, "threads": 2}
        saved = trial.run(**options)
        if "out" in options:
            with msgen.open_result(options["out"]) as stored:
                saved = stored.load()

    expected = trial.result.isel(time=[*range(0, draws.steps, draws.pause), draws.steps])
    require_close("the saved times", saved["time"], expected["time"])
    for name, variable in expected.data_vars.items():
        kept = name in saved or "keep" not in options or name == "size_mean"
        one_value = variable.attrs.get("statistic") == "stderr" and np.isnan(variable.values).all()
        if kept and not one_value:
            require_close(f"the saved {name}", saved[name], variable)
    if "keep" in options:
        for variable in trial.typed.variables(expected).values():
            groups = variable.values.reshape(ENTRIES if draws.swept else 1, -1, *variable.shape[1:])
            mean = saved[f"{variable.name}_mean"]
            require_close(f"the mean of {variable.name}", mean, groups.mean(axis=1).reshape(mean.shape))


def two_spellings_agree(trial):
    """The case gives the same states in its other spelling, and under its other names."""
    case = trial.case
    other = Trial(case, case.spelling, case.names)
    # A spline is not its formula, and Split may compose the same pointwise terms from other pieces.
    approximate = case.spelling == "formula" or (case.spelling == "mixed" and trial.scheme.kind == "split")
    tolerance = 1e-4 if approximate else ROUND_OFF
    require_close(f"the states of {other.typed.labels}", other.states, trial.states, tolerance)


RELATIONS = (
    the_result_is_consistent,
    profiles_and_spectra_add_up,
    a_check_changes_nothing_and_finds_finite_errors,
    a_sweep_equals_its_single_runs,
    a_member_does_not_depend_on_the_others,
    a_continued_run_equals_the_unbroken_one,
    saving_changes_nothing,
    two_spellings_agree,
    the_plain_solver_agrees,
)


def it_runs(trial):
    require_close("the number of members", len(trial.states), trial.draws.members)


def it_is_refused(trial):
    try:
        trial.run()
    except msgen.InputError:
        return
    raise Finding(f"it ran, although the manual says: {trial.case.refusals()}")


def findings(case):
    """A line of text for each relation that the case breaks."""
    trial = Trial(case)
    if case.refusals():
        return _failures(trial, [it_is_refused])
    lines = _failures(trial, [it_runs])
    if lines and case.grid != "odd" and f"Use {trial.draws.cells[0] + 1} cells" in lines[0]:
        # A system may be singular on an even number of cells (gauss.md). The remedy must then work.
        return findings(Case.parse(f"{case} grid=odd"))
    return lines or _failures(trial, RELATIONS)


def _failures(trial, relations):
    lines = []
    for relation in relations:
        try:
            relation(trial)
        except Finding as finding:
            lines.append(f"{relation.__name__}: {finding}")
        except msgen.InputError as error:
            lines.append(f"{relation.__name__}: a refusal that the manual does not predict: {error}")
        except Exception:
            lines.append(f"{relation.__name__}: {traceback.format_exc(limit=-4)}")
    return lines
