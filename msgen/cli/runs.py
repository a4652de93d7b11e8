"""The commands that compute and draw: run, converge and plot."""

import json
import re
from functools import partial
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import msgen
from msgen.cli import options, terminal
from msgen.cli.options import option
from msgen.errors import InputError

if TYPE_CHECKING:
    from msgen.symbolic.structure import Structure

ensemble, output = partial(option, "Ensemble"), partial(option, "Output")
_SAVES = 100  # times that a run saves by default
_SAVES_OF_PICTURES = 12  # in two and three dimensions


def _out(help: str) -> Any:
    return output(help, "--out", "-o")


def run(
    model: options.Model,
    space: options.Space = None,
    time: options.Time = None,
    area: options.Area = None,
    dealias: options.Dealias = None,
    lenient: options.Lenient = False,
    tolerance: options.Tolerance = None,
    accuracy: Annotated[
        float | None,
        option("Scheme", "Choose the schemes, cells and dt for this relative error.", metavar="ERROR"),
    ] = None,
    check: Annotated[
        bool, option("Scheme", "Estimate the errors of the step and the grid.", "--check")
    ] = False,
    settings: options.Settings = None,
    cells: options.Cells = None,
    dt: options.Step = None,
    t_start: options.Start = None,
    t_end: options.End = None,
    members: Annotated[int | None, ensemble("Default: 32 in 1-D, 2 in 2-D and 3-D, 1 without noise.")] = None,
    seed: options.Seed = None,
    repeats: Annotated[int | None, ensemble("Paths for each value of a sweep. Default: 1.")] = None,
    shared_paths: Annotated[bool, ensemble("Give every value the same paths.", "--shared-paths")] = False,
    replay: Annotated[Path | None, ensemble("Follow this result's paths.", metavar="RESULT")] = None,
    truncate: Annotated[float | None, ensemble("Clip dW/sqrt(dt) at sqrt(2 K |ln dt|).", metavar="K")] = None,
    out: Annotated[Path | None, _out("A .nc file, or a .zarr store to stream to. Default: MODEL.nc.")] = None,
    save_every: Annotated[int | None, output("In steps. Default: 100 saves in 1-D, else 12.")] = None,
    keep: Annotated[str | None, output("For each member: fields (default), integrals or statistics.")] = None,
    plots: Annotated[bool, output("Draw the figures beside the result.", "--plots/--no-plots")] = True,
    overwrite: options.Overwrite = False,
    resume: Annotated[bool, output("Finish the store at --out.", "--resume")] = False,
    checkpoint_seconds: Annotated[float, output("Between a store's checkpoints. Default: 5.")] = 5.0,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run an ensemble, report its conservation errors, and write the result and its figures."""
    file = options.load(model)
    if accuracy is not None:
        _check_no_schemes({"--space": space, "--time": time, "--area": area, "--dealias": dealias})
        file = options.without_resolution(file)
    problem = options.problem_of(file, settings, cells, dt, t_end, t_start)
    structure = file.model._structure

    from msgen.accuracy.solve import solved
    from msgen.report import plots as drawing
    from msgen.report import summary
    from msgen.runtime.recording.journal import Journal
    from msgen.runtime.request import check_output

    out = out or Path(_file_name(structure.name) + ".nc")
    check_output(out, overwrite, resume)
    if plots:
        drawing.check_beside(out, overwrite)
    stored = Journal(out).settings() if resume and Journal(out).exists() else None
    file = options.with_schemes(file, stored["scheme"]) if stored else file
    chosen = _defaults(structure, problem, stored, replay is not None)
    given = {"members": members, "save_every": save_every, "keep": keep, "repeats": repeats}
    given["shared_paths"] = shared_paths or None
    chosen |= {key: value for key, value in given.items() if value is not None}
    saves = None if "save_every" in chosen else _SAVES if structure.jet.dimension <= 1 else _SAVES_OF_PICTURES
    chosen |= {
        "seed": seed,
        "tolerance": tolerance,
        "threads": threads,
        "truncate": truncate,
        "observables": file.observables,
        "replay": replay,
        "out": out,
        "overwrite": overwrite,
        "resume": resume,
        "checkpoint_seconds": checkpoint_seconds,
        "progress": True,
    }
    solver = options.solver_of(file, space, time, lenient, area, dealias) if accuracy is None else None
    try:
        with options.client_of(scheduler) as client:
            if solver is None:
                result = solved(file.model, problem, accuracy, chosen | {"client": client}, saves)
            else:
                if saves is not None:
                    chosen["save_every"] = ceil(problem.steps / saves)
                result = solver.run(problem, client=client, check=check, **chosen)
    except KeyboardInterrupt:
        if out.suffix.lower() == ".zarr":
            terminal.note(
                f"Interrupted. Repeat the command with --resume{' in place of --overwrite' * overwrite}."
            )
        else:
            terminal.note("Interrupted. With --out NAME.zarr a run can be resumed.")
        raise
    print(summary.heading(result))
    for rows in summary.tables(result):
        print()
        terminal.table(rows)
    if notes := summary.notes(result):
        print("", *notes, sep="\n")
    if accuracy is not None:
        print("\nThese flags repeat the run, in place of --accuracy:", options.flags_of(result))
    print(f"\nWrote {out}", flush=True)
    for path in drawing.write_beside(result, out, overwrite) if plots else ():
        print(f"Wrote {path}")
    if result["status"].values.any():
        raise typer.Exit(1)


def converge(
    model: options.Model,
    refine: Annotated[str, typer.Option(metavar="dt|cells", help="What each level refines twofold.")] = "dt",
    levels: Annotated[int, typer.Option(help="The first is the problem as it is given.")] = 4,
    reference: Annotated[
        str | None,
        typer.Option(metavar="exact|finest", help="What errors are measured from. Default: exact, if given."),
    ] = None,
    space: options.Space = None,
    time: options.Time = None,
    area: options.Area = None,
    dealias: options.Dealias = None,
    lenient: options.Lenient = False,
    tolerance: options.Tolerance = None,
    settings: options.Settings = None,
    cells: options.Cells = None,
    dt: options.Step = None,
    t_start: options.Start = None,
    t_end: options.End = None,
    members: Annotated[int | None, ensemble("Default: 32, or 1 without noise.")] = None,
    seed: options.Seed = None,
    out: Annotated[Path | None, _out("The plot: .png, .pdf or .svg. Default: MODEL-convergence.png.")] = None,
    plots: Annotated[bool, output("Draw the plot.", "--plots/--no-plots")] = True,
    as_json: Annotated[bool, output("Print JSON in place of the table.", "--json")] = False,
    overwrite: options.Overwrite = False,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Refine the step or the grid on shared Brownian paths, and report the errors and their orders."""
    from msgen.report.figures import check_figure, save
    from msgen.symbolic.observables import Profile, Spectrum

    file = options.load(model)
    problem, structure = options.problem_of(file, settings, cells, dt, t_end, t_start), file.model._structure
    out = out or Path(f"{_file_name(structure.name)}-convergence.png")
    if plots:
        check_figure(out, overwrite)
    solver = options.solver_of(file, space, time, lenient, area, dealias)
    integrals = {name: e for name, e in file.observables.items() if not isinstance(e, Profile | Spectrum)}
    with options.client_of(scheduler) as client:
        study = solver.converge(
            problem, refine=refine, levels=levels, members=members, seed=seed, reference=reference,
            observables=integrals or None, tolerance=tolerance, threads=threads, client=client,
            progress=True,
        )  # fmt: skip
    print(json.dumps(study.to_dict(), indent=2) if as_json else study, flush=True)
    if plots:
        (terminal.note if as_json else print)(f"Wrote {save(study.plot(), out, overwrite)}")
    if study.failed:
        raise typer.Exit(1)


def plot(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A .nc file or a .zarr store.")],
    member: Annotated[int | None, output("Default: the first that finished.")] = None,
    fields: Annotated[list[str] | None, output("Draw this field. May be repeated.", "--field")] = None,
    out: Annotated[
        Path | None, _out("A folder, one .png, .pdf or .svg, or a film. Default: beside RESULT.")
    ] = None,
    animate: Annotated[
        bool, output("Make a film of the fields: a .gif, .html or .mp4.", "--animate")
    ] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw a result's solution, its conservation errors and its ensemble statistics, or animate it."""
    from msgen.report import plots
    from msgen.report.figures import save

    with msgen.open_result(result) as data:
        one_file = out is not None and bool(out.suffix) and not out.is_dir()
        if animate or (out and one_file and out.suffix.lower() in (".gif", ".html", ".mp4")):
            written = [out if out and one_file else (out or result.parent) / f"{result.stem}.gif"]
            msgen.animate(data, member, fields, out=written[0], overwrite=overwrite)
        elif out and one_file:
            written = [save(plots.overview(data, member, fields), out, overwrite)]
        else:
            beside = (out or result.parent) / result.name
            written = plots.write_beside(data, beside, overwrite, member, fields)
    if not written:
        raise InputError(f"{result} holds nothing to draw: no member finished, and no fields were kept.")
    for path in written:
        print(f"Wrote {path}")


def _check_no_schemes(flags: dict[str, Any]) -> None:
    for flag, value in flags.items():
        if value is not None:
            raise InputError(
                f"--accuracy chooses the schemes, so leave out {flag}. For the error of your own, use "
                "--check."
            )


def _defaults(
    structure: "Structure", problem: "msgen.Problem", stored: Any, replayed: bool
) -> dict[str, Any]:
    """Enough members for the figures. A store that is resumed has its own settings."""
    from msgen.runtime.inputs.members import member_inputs

    varied = member_inputs(structure, None, problem)
    members = 32 if structure.jet.dimension <= 1 else 2
    chosen = {"members": members if structure.noises or varied.random else 1}
    if stored:
        chosen = {key: stored[key] for key in ("members", "save_every", "keep")}
        if varied.count and not replayed:
            chosen["repeats"] = max(1, stored["members"] // varied.count)
            chosen["shared_paths"] = stored.get("shared paths") is not None
    return chosen | ({"members": 1} if varied.count or replayed else {})


def _file_name(name: str) -> str:
    """A model's name may be any text, and must not lead out of the folder."""
    return re.sub(r"[^\w-]+", "_", name).strip("_-")[:50] or "model"
