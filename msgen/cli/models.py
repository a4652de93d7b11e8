"""The commands about a model itself: list, derive, verify and generate."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from msgen.cli import options
from msgen.cli.options import option
from msgen.errors import InputError

_FORMATS = {".txt": "text", ".json": "json", ".tex": "latex"}
_FORMAT = option("Output", "Default: as the name of --out says, or text.", metavar="text|json|latex")
_FILE = option("Output", "Write to this file.", "--out", "-o", metavar="FILE")
_ORDER = option("Laws", "Also find the polynomial laws with derivatives up to this order.", metavar="N")
_DEGREE = option("Laws", "Their highest degree, with --order. Default: 4.", metavar="N")
_CERTIFICATE = option(
    "Output", "Also write a script in plain SymPy that checks the derivation and the laws.", metavar="FILE.py"
)
_PLACE = option(
    "Output", "A folder, a .py file, or - to print. Default: here.", "--out", "-o", metavar="PATH"
)


def list_models() -> None:
    """List the bundled models."""
    from msgen.modelfile import bundled

    descriptions = bundled()
    width = max(map(len, descriptions))
    for name, description in descriptions.items():
        print(f"{name:{width}}  {description}")


def derive(
    model: options.Model,
    format: Annotated[str | None, _FORMAT] = None,
    as_json: Annotated[bool, option("Output", "Short for --format json.", "--json")] = False,
    as_latex: Annotated[bool, option("Output", "Short for --format latex.", "--latex")] = False,
    out: Annotated[Path | None, _FILE] = None,
    overwrite: options.Overwrite = False,
    order: Annotated[int | None, _ORDER] = None,
    degree: Annotated[int | None, _DEGREE] = None,
) -> None:
    """Show the matrices, the equations and the conservation laws that follow from a model's action."""
    from msgen.runtime.files import check_file, write_bytes

    asked = {*["json"] * as_json, *["latex"] * as_latex, *([] if format is None else [format.lower()])}
    if len(asked) > 1 or not asked <= set(_FORMATS.values()):
        raise InputError(f"Choose one format of text, json and latex, not {' and '.join(sorted(asked))}.")
    format = asked.pop() if asked else _FORMATS.get(out.suffix.lower() if out else "", "text")
    if out is not None:
        _spare(model, out)
        check_file(out, overwrite)
    loaded = options.load(model).model

    from msgen.report.derivation import render

    text = render(loaded._evolution, format, loaded._named, order, degree, loaded._clebsch).rstrip("\n")
    if out is None:
        print(text)
    else:
        write_bytes(out, f"{text}\n".encode(), overwrite)
        print(f"Wrote {out}")


def verify(
    model: options.Model,
    discrete: Annotated[
        bool, typer.Option("--discrete", help="Also measure the discrete laws on the generated kernel.")
    ] = False,
    space: options.Space = None,
    time: options.Time = None,
    area: options.Area = None,
    dealias: options.Dealias = None,
    lenient: options.Lenient = False,
    settings: options.Settings = None,
    cells: options.Cells = None,
    dt: options.Step = None,
    steps: Annotated[int, typer.Option(help="How many steps --discrete measures.")] = 3,
    seed: Annotated[int, typer.Option(help="Of the path and the tangents of --discrete.")] = 0,
    certificate: Annotated[Path | None, _CERTIFICATE] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Prove a model's 1-form and 2-form conservation laws. The exit status is 1 if one fails."""
    if not discrete and any(
        value is not None for value in (space, time, area, dealias, settings or None, cells, dt)
    ):
        raise InputError(
            "The proofs hold for every scheme and problem. To measure one of them, add --discrete."
        )
    file = options.load(model)
    if discrete:
        problem = options.problem_of(file, settings, cells, dt, None if dt is None else dt * max(steps, 1))
    if certificate is not None:
        _spare(model, certificate, "--certificate")
    proof = file.model.verify(certificate=certificate, overwrite=overwrite)
    print(proof, flush=True)
    if certificate is not None:
        print(f"Wrote {certificate}")
    if not proof.ok:
        raise typer.Exit(1)
    if discrete:
        measured = options.solver_of(file, space, time, lenient, area, dealias).verify_discrete(
            problem, seed, steps
        )
        print(f"\n{measured}")
        if not measured.ok:
            raise typer.Exit(1)


def generate(
    model: options.Model,
    space: options.Space = None,
    time: options.Time = None,
    area: options.Area = None,
    dealias: options.Dealias = None,
    lenient: options.Lenient = False,
    out: Annotated[Path, _PLACE] = Path(),
    overwrite: options.Overwrite = False,
) -> None:
    """Write a model's solver: one Python file that needs only NumPy and Numba."""
    from msgen.runtime.files import write_bytes

    solver = options.solver_of(options.load(model), space, time, lenient, area, dealias)
    if str(out) == "-":
        print(solver.source, end="")
        return
    path = out if out.suffix == ".py" else out / f"{solver._kernel.name}.py"
    _spare(model, path)
    write_bytes(path, solver.source.encode(), overwrite)
    print(f"Wrote {path}")


def _spare(model: str, out: Path, flag: str = "--out") -> None:
    """A solver is named after its model, and so, very often, is the model file."""
    with suppress(OSError):
        if out.samefile(model):
            raise InputError(f"{out} is the model file itself. Choose another place with {flag}.")
