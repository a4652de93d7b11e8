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

_MOST_VALUES = 10**6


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
    str | None,
    option(
        "Scheme", "gauss1, gauss2, ..., split or exponential. Default: the model file's.", metavar="SCHEME"
    ),
]
Area = Annotated[
    bool | None,
    option(
        "Scheme",
        "Use each step's space-time Levy area too, with split, exponential, or gauss2 and up.",
        "--area/--no-area",
    ),
]
Dealias = Annotated[
    bool | None,
    option("Scheme", "Form products on a finer Fourier grid, free of aliasing.", "--dealias/--no-dealias"),
]
Lenient = Annotated[
    bool,
    option("Scheme", "Accept the model file's tableau though it is not symplectic.", "--allow-nonsymplectic"),
]
Tolerance = Annotated[float | None, option("Scheme", "Of the implicit solve. Default: round-off.")]
Settings = Annotated[
    list[str] | None,
    option(
        "Problem",
        "Set a parameter. May be repeated. A,B,C or FIRST:LAST:COUNT sweeps it.",
        "--set",
        metavar="NAME=VALUE",
    ),
]
Cells = Annotated[str | None, option("Problem", "Cells, for all directions or for each.", metavar="N[,N...]")]
Step = Annotated[float | None, option("Problem", "The time step.")]
Start = Annotated[float | None, option("Problem", "The initial time.")]
End = Annotated[float | None, option("Problem", "The final time.")]
Seed = Annotated[int | None, option("Ensemble", "Fixes every member's path. Default: drawn and recorded.")]
Threads = Annotated[int | None, option("Machine", "Default: one for each core.")]
Scheduler = Annotated[
    str | None, option("Machine", "Run on this Dask scheduler's cluster.", metavar="ADDRESS")
]
Overwrite = Annotated[bool, option("Output", "Replace what is there.", "--overwrite")]


def load(model: str) -> "ModelFile":
    return msgen.load(model)


def solver_of(
    file: "ModelFile",
    space: str | None,
    time: str | None,
    lenient: bool,
    area: bool | None = None,
    dealias: bool | None = None,
) -> "msgen.Solver":
    """A flag replaces the model file's scheme, and the file's other scheme gives way if the two clash."""
    in_space: Any = file.space if space is None else _scheme("--space", space)
    in_time: Any = (file.time or msgen.Gauss(1)) if time is None else _scheme("--time", time)
    if in_time.needs_fourier and in_space is not None and not in_space.is_fourier:
        if space is None and time is not None:
            in_space = msgen.Fourier()
        elif space is not None and time is None:
            in_time = msgen.Gauss(2)
    if dealias and space is not None and not in_space.is_fourier:
        raise InputError(
            f"--dealias is for a Fourier grid, and cannot go with --space {space}. Leave one out."
        )
    if dealias or (dealias is not None and in_space is not None and in_space.dealias):
        in_space = msgen.Fourier(dealias=dealias)
    if in_space is not None and in_space.dealias and not in_time.takes_dealiasing:
        if time is None:
            in_time = msgen.Gauss(2)
        elif space is None and dealias is None:
            in_space = msgen.Fourier()
    if area is not None and area != in_time.area:
        in_time = _with_area(in_time, area)
    return msgen.generate(file.model, in_space, in_time, allow_nonsymplectic=lenient)


def with_schemes(file: "ModelFile", described: str) -> "ModelFile":
    """The file with the schemes that a result's attribute `scheme` names, unless they are its own."""
    from msgen.schemes.table import recorded

    schemes = recorded(described)
    return file if schemes is None else dataclasses.replace(file, space=schemes[0], time=schemes[1])


def without_resolution(file: "ModelFile") -> "ModelFile":
    """Return the file with the cells and the step left out of its problem, so that they can be chosen."""
    if file.problem is None:
        return file
    return dataclasses.replace(file, problem=dataclasses.replace(file.problem, cells=None, dt=None))


def flags_of(result: Any) -> str:
    """Return the flags that set the schemes, the cells, the step and the seed of a checked result."""
    from msgen.schemes import table

    attrs = result.attrs
    schemes = table.recorded(attrs["scheme"])
    assert schemes is not None
    space, time = schemes
    flags = [f"--time {table.short_name(time)}", "--area" if time.area else "--no-area"]
    if space is not None:
        flags.insert(0, f"--space {table.short_name(space)}" + (" --dealias" if space.dealias else ""))
        cells = (points // getattr(space, "stages", 1) for points in result["weights"].shape)
        flags.append(f"--cells {','.join(map(str, cells))}")
    flags.append(f"--dt {float(attrs['dt'])!r}")
    if "seed" in attrs and attrs["channels"]:
        flags.append(f"--seed {attrs['seed']}")
    return " ".join([*flags, "--check"])


def _with_area(time: Any, area: bool) -> Any:
    variant = time.with_area(area)
    if variant is None:
        raise InputError(f"{time!r} cannot use areas. With --area, pass --time gauss2 or --time split.")
    return variant


def problem_of(
    file: "ModelFile",
    settings: Sequence[str] | None,
    cells: str | None,
    dt: float | None,
    t_end: float | None,
    t_start: float | None = None,
) -> "msgen.Problem":
    """The model file's problem, with what the command line changes."""
    if file.problem is None:
        raise InputError(
            "The model file defines no `problem`, so there is nothing to run. Add "
            "problem = msgen.Problem(domain, cells, initial, t_end, dt)."
        )
    changes: dict[str, Any] = {"dt": dt, "t_end": t_end, "cells": None if cells is None else _cells(cells)}
    changes["t_start"] = t_start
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


def _scheme(flag: str, text: str) -> Any:
    from msgen.schemes import table

    offered = table.IN_SPACE if flag == "--space" else table.IN_TIME
    scheme = table.named(text, offered)
    if scheme is None:
        raise InputError(
            f"{flag} must be {table.names(offered)}, but got {text!r}. A tableau of your own goes in the "
            "model file."
        )
    return scheme


def _cells(text: str) -> int | tuple[int, ...]:
    if not re.fullmatch(r"\d{1,18}([,x] ?\d{1,18})*", text):
        raise InputError(
            f"--cells must be a whole number, or one for each direction as in 64,32, but got {text!r}."
        )
    counts = tuple(map(int, re.findall(r"\d+", text)))
    return counts if len(counts) > 1 else counts[0]


def _parameters(file: "ModelFile", settings: Sequence[str]) -> dict[Any, Any]:
    assert file.problem is not None
    symbols = {p.name: p.user for p in file.model._structure.parameters if not p.of_grid}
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
            values[symbols[name]] = _values(text)
        except (ValueError, ArithmeticError):
            raise InputError(
                f"--set {setting}: the value must be a number, such as 2e-3 or 1/3. A sweep is a list, as in "
                f"1,2,4, or FIRST:LAST:COUNT with up to {_MOST_VALUES:,} values, as in 0:1:11."
            ) from None
    return values


def _values(text: str) -> Any:
    import numpy as np

    def number(word: str) -> float:
        return float(Fraction(word)) if "/" in word else float(word)

    if ":" not in text:
        return np.array([*map(number, text.split(","))]) if "," in text else number(text)
    first, last, count = text.split(":")
    if not 1 <= int(count) <= _MOST_VALUES:
        raise ValueError(count)
    # Rounded, so that 0:1:11 holds 0.3 itself.
    return np.array(
        [float(f"{value:.15g}") for value in np.linspace(number(first), number(last), int(count))]
    )
