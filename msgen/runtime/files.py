"""Writing files safely: checked beforehand, whole or not at all, and over an old one only on request."""

import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from msgen.errors import InputError, RunError

OVERWRITE = "pass overwrite=True (--overwrite on the command line)"


def import_extra(module: str, purpose: str, requirement: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f'{purpose}: pip install "{requirement}".') from error


def as_path(value: object, argument: str) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in str(value):
        raise InputError(f"{argument} must be a path, but got {value!r}.")
    return Path(value).expanduser()


def check_file(path: Path, overwrite: bool, size: int = 0) -> None:
    """Refuse now what would stop a file of about this size from being written later."""
    check_folder(path, size)
    if path.is_dir():
        raise InputError(f"{path} is a folder, so no file can be written there. Choose another name.")
    if path.exists() and not path.is_file():
        raise InputError(
            f"{path} is not an ordinary file, so msgen will not replace it. Choose another name."
        )
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or {OVERWRITE} to replace it.")


def check_folder(path: Path, size: int = 0) -> None:
    """Check that `path` can be made. Its missing folders are made only when it is."""
    try:
        with suppress(FileNotFoundError):
            path.stat()  # a name that is too long fails here
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        with tempfile.TemporaryFile(dir=folder):
            free = shutil.disk_usage(folder).free
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot write {path}: {_reason(error)}. Choose another place.") from error
    if size > free:
        raise InputError(
            f"{path} needs about {in_units(size)}, but its disk has {in_units(free)} free. Choose another "
            "place, or save less: raise save_every, or set keep to 'integrals' or 'statistics'."
        )


@contextmanager
def writing(path: Path, advice: str = "") -> Iterator[None]:
    """Turn a failure of the disk into one message."""
    try:
        yield
    except OSError as error:
        raise RunError(f"Could not write {path}: {_reason(error)}. {advice}".strip()) from error


@contextmanager
def atomic(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` if the block ends well and is removed if not."""
    target = path.resolve()  # write through a link, not over it
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = scratch_name(target)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if not overwrite and target.exists():
            raise FileExistsError(errno.EEXIST, "another program made that file in the meantime")
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, content: bytes, overwrite: bool) -> None:
    """Write a whole file, unless it is already there with this very content."""
    with suppress(OSError):
        if path.is_file() and path.read_bytes() == content:
            return
    check_file(path, overwrite)
    with writing(path), atomic(path, overwrite) as temporary:
        temporary.write_bytes(content)


def scratch_name(path: Path) -> Path:
    return path.with_name(f".msgen-{secrets.token_hex(6)}.partial")


def in_units(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5 or unit == "PB":
            break
        size /= 1000
    return f"{size:.3g} {unit}"


def _reason(error: Exception) -> str:
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return "the disk is full"
    reason = getattr(error, "strerror", None) or str(error)
    return reason[:1].lower() + reason[1:]
