"""The `msgen` command. Each command imports what it needs when it runs, so that help comes at once."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from msgen._version import __version__
from msgen.cli import models, runs, terminal
from msgen.errors import InputError, MsgenError

app = typer.Typer(
    help="From a stochastic action in SymPy to proved conservation laws and fast multisymplectic solvers.",
    epilog="Exit status: 0 done, 1 a law or a run failed, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("list")(models.list_models)
for _command in (models.derive, models.verify, models.generate, runs.run, runs.converge, runs.plot):
    app.command()(_command)


@app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False) -> None:
    if version:
        print(f"msgen {__version__}")
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run one command and exit. Only a bug in msgen ends in a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # What is piped is read as UTF-8. A terminal that lacks a character shows its escape.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.note(f"Warning: {message}")
            app(arguments, prog_name="msgen")
    except MsgenError as error:
        terminal.note(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        terminal.note("Error: The memory ran out. Use fewer cells or members, or stream to a .zarr store.")
        sys.exit(1)
    sys.exit(0)
