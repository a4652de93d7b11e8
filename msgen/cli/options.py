"""The arguments that several commands share, and how they become a solver and a problem."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any

import typer

import msgen
from msgen.cli import terminal
from msgen.errors import InputError

if TYPE_CHECKING:
    from msgen.modelfile import ModelFile


def option(panel: str, help: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False, rich_help_panel=panel)


Model = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A bundled model's name, or a model file, which is Python and is executed."
    ),
]
Space = Annotated[
    str | None,
    option("Scheme", "gauss1, gauss2, ... or fourier. Default: the model file's.", metavar="SCHEME"),
]
Time = Annotated[
    str | None, option("Scheme", "gauss1, gauss2, ... Default: the model file's.", metavar="SCHEME")
]
Lenient = Annotated[
    bool,
    option("Scheme", "Accept the model file's tableau though it is not symplectic.", "--allow-nonsymplectic"),
]
Tolerance = Annotated[float | None, option("Scheme", "Of the implicit solve. Default: round-off.")]
Settings = Annotated[
    list[str] | None, option("Problem", "Set a parameter. May be repeated.", "--set", metavar="NAME=VALUE")
]
Cells = Annotated[str | None, option("Problem", "Cells, for all directions or for each.", metavar="N[,N...]")]
Step = Annotated[float | None, option("Problem", "The time step.")]
End = Annotated[float | None, option("Problem", "The final time.")]
Seed = Annotated[int | None, option("Ensemble", "Fixes every member's path. Default: drawn and recorded.")]
Threads = Annotated[int | None, option("Machine", "Default: one for each core.")]
Scheduler = Annotated[
    str | None, option("Machine", "Run on this Dask scheduler's cluster.", metavar="ADDRESS")
]
Overwrite = Annotated[bool, option("Output", "Replace what is there.", "--overwrite")]


def load(model: str) -> "ModelFile":
    return msgen.load(model)


def solver_of(file: "ModelFile", space: str | None, time: str | None, lenient: bool) -> "msgen.Solver":
    in_space: Any = file.space if space is None else _scheme("--space", space)
    in_time: Any = (file.time or msgen.Gauss(1)) if time is None else _scheme("--time", time)
    return msgen.generate(file.model, in_space, in_time, allow_nonsymplectic=lenient)


def problem_of(
    file: "ModelFile",
    settings: Sequence[str] | None,
    cells: str | None,
    dt: float | None,
    t_end: float | None,
) -> "msgen.Problem":
    """The model file's problem, with what the command line changes."""
    if file.problem is None:
        raise InputError(
            "The model file defines no `problem`, so there is nothing to run. Add "
            "problem = msgen.Problem(domain, cells, initial, t_end, dt)."
        )
    changes: dict[str, Any] = {"dt": dt, "t_end": t_end, "cells": None if cells is None else _cells(cells)}
    changes["parameters"] = _parameters(file, settings or ())
    return dataclasses.replace(file.problem, **{key: new for key, new in changes.items() if new is not None})


@contextmanager
def client_of(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    from msgen.runtime.ensemble.cluster import connect

    with closing(connect(scheduler)) as client:
        if not client.nthreads():
            terminal.note(f"Waiting for workers. Start some with: dask worker {scheduler}")
        yield client


def _scheme(flag: str, text: str) -> "msgen.Gauss | msgen.Fourier":
    if flag == "--space" and text.lower() in ("fourier", "fourier()"):
        return msgen.Fourier()
    if match := re.fullmatch(r"gauss(\d{1,6})|gauss\((\d{1,6})\)", text.lower()):
        return msgen.Gauss(int(match[1] or match[2]))
    choices = "gauss1, gauss2, ..." + " or fourier" * (flag == "--space")
    raise InputError(
        f"{flag} must be {choices}, but got {text!r}. A tableau of your own goes in the model file."
    )


def _cells(text: str) -> int | tuple[int, ...]:
    if not re.fullmatch(r"\d{1,18}([,x] ?\d{1,18})*", text):
        raise InputError(
            f"--cells must be a whole number, or one for each direction as in 64,32, but got {text!r}."
        )
    counts = tuple(map(int, re.findall(r"\d+", text)))
    return counts if len(counts) > 1 else counts[0]


def _parameters(file: "ModelFile", settings: Sequence[str]) -> dict[Any, Any]:
    assert file.problem is not None
    symbols = {parameter.name: parameter.user for parameter in file.model._structure.parameters}
    values = dict(file.problem.parameters)
    # The problem may have parameters of its own, and may name the model's in its own way.
    symbols |= {getattr(key, "name", key): key for key in values if key not in symbols.values()}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.rpartition("="))
        if not equals:
            raise InputError(f"--set needs NAME=VALUE, as in --set xi=0.2, but got {setting!r}.")
        if name not in symbols:
            known = f"Its parameters are {', '.join(symbols)}." if symbols else "It has none."
            raise InputError(f"--set {setting}: the model has no parameter {name!r}. {known}")
        try:
            value = float(Fraction(text)) if "/" in text else float(text)
        except (ValueError, ArithmeticError):
            raise InputError(f"--set {setting}: the value must be a number, such as 2e-3 or 1/3.") from None
        values[symbols[name]] = value
    return values
