"""Model files: Python that defines `model`, and `problem` if it is to be run. Loading one executes it."""

import ast
import codecs
import difflib
import io
import os
import sys
import tokenize
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from msgen.errors import InputError
from msgen.resources import MODELS

if TYPE_CHECKING:
    from msgen.model import Model
    from msgen.runtime.problem import Problem
    from msgen.schemes.scheme import SpaceScheme, TimeScheme

_MODULE = "__msgen_model__"
_MARKS = {  # UTF-32 first, since its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class ModelFile:
    """What a model file defines. `space` and `time` are the schemes that it suggests, if any."""

    model: "Model"
    problem: "Problem | None" = None
    description: str = ""
    space: "SpaceScheme | None" = None
    time: "TimeScheme | None" = None
    observables: Mapping[str, Any] = field(default_factory=dict)


def bundled() -> dict[str, str]:
    """The name of each bundled model, and the first line of its docstring."""
    paths = sorted(MODELS.glob("*.py"))
    return {path.stem: _summary(ast.get_docstring(ast.parse(path.read_bytes()))) for path in paths}


def load(name_or_path: str | os.PathLike[str]) -> ModelFile:
    """Execute a bundled model or a model file. The result has `.model` and `.problem`.

    Example:
        >>> file = msgen.load("nls_transport")
        >>> file.model.name, file.problem.steps
        ('nls_transport', 4000)
    """
    from msgen.model import Model
    from msgen.schemes.scheme import SpaceScheme, TimeScheme

    path = _locate(name_or_path)
    names = _execute(path, _read(path))
    if not isinstance(names.get("model"), Model):
        raise InputError(_missing(path, names, "model", Model))
    if names.get("problem") is not None:
        from msgen.runtime.problem import Problem

        if not isinstance(names["problem"], Problem):
            raise InputError(_missing(path, names, "problem", Problem))
    # These three are ordinary words: a file may well use `time` for a field or for the module.
    kinds = {"space": SpaceScheme, "time": TimeScheme, "observables": Mapping}
    time = names.get("time")
    if isinstance(time, SpaceScheme) and not isinstance(time, TimeScheme):
        raise InputError(f"{path} sets `time` to {time!r}, which is a scheme in space. Use Gauss(s).")
    optional = {name: names[name] for name, kind in kinds.items() if isinstance(names.get(name), kind)}
    return ModelFile(names["model"], names.get("problem"), _summary(names.get("__doc__")), **optional)


def _summary(docstring: object) -> str:
    return docstring.strip().partition("\n")[0] if isinstance(docstring, str) else ""


def _locate(name_or_path: str | os.PathLike[str]) -> Path:
    """A bare bundled name always means the bundled model, whatever is in the working folder."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"A model is a bundled name or the path of a file, but got {name_or_path!r}.")
    names = sorted(path.stem for path in MODELS.glob("*.py"))
    if name_or_path in names:
        return MODELS / f"{name_or_path}.py"
    path = Path(os.path.expanduser(name_or_path))  # noqa: PTH111 (Path's raises for an unknown user)
    if os.path.lexists(path):
        return path
    candidates = [*names, *(f"{path}.py",) * os.path.lexists(f"{path}.py")]
    close = difflib.get_close_matches(str(path), candidates, n=1)
    advice = f"Did you mean {close[0]}?" if close else f"The bundled models are {', '.join(names)}."
    raise InputError(f"There is no model file or bundled model named {os.fspath(name_or_path)!r}. {advice}")


def _read(path: Path) -> str:
    """The text, decoded as its byte-order mark or its coding line says, and otherwise as UTF-8."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}.") from error
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None:
        try:
            encoding, _ = tokenize.detect_encoding(io.BytesIO(data).readline)
        except SyntaxError:
            encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        message = f"{path}, line {line}: this is not {error.encoding} text. Save it as UTF-8."
        raise InputError(message) from error
    if "\0" in text:
        raise InputError(f"{path} is not Python source: it holds null bytes. Save the model as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _execute(path: Path, source: str) -> dict[str, Any]:
    """As Python would run a script, with its folder on the import path, but not as `__main__`."""
    module = sys.modules[_MODULE] = ModuleType(_MODULE)  # dataclasses and pickle look a module up by name
    module.__file__ = str(path)
    folder = str(path.resolve().parent)
    sys.path.append(folder)
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(_located(path, source, error)) from error
    finally:
        if folder in sys.path:
            sys.path.remove(folder)
    return vars(module)


def _located(path: Path, source: str, error: BaseException) -> str:
    """The error, with the line of the file that led to it."""
    numbers = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError) and error.filename == str(path):
        numbers, message = [error.lineno], f"{type(error).__name__}: {error.msg}"
    lines = source.split("\n")
    if not numbers or not numbers[-1] or numbers[-1] > len(lines):
        return f"{path}: {message}"
    return f"{path}, line {numbers[-1]}: {message}\n    {lines[numbers[-1] - 1].strip()}"


def _missing(path: Path, names: dict[str, Any], name: str, kind: type) -> str:
    given = type(names.get(name)).__name__
    found = f"its `{name}` is of type {given}" if name in names else f"it defines no `{name}`"
    others = [key for key, value in names.items() if isinstance(value, kind)]
    remedy = f"{name} = {others[0]}" if others else f"{name} = msgen.{kind.__name__}(...)"
    return f"{path} cannot be used: {found}. Write `{remedy}` at the top level of the file."
