"""Generated modules on disk, where Numba keeps their machine code beside them."""

import hashlib
import importlib.util
import os
import sys
import tempfile
import threading
from functools import lru_cache
from pathlib import Path
from types import ModuleType

from msgen.errors import RunError, SpeedWarning, warn

_LOCK = threading.Lock()


def cache_folder() -> Path:
    if "MSGEN_CACHE" in os.environ:
        return Path(os.environ["MSGEN_CACHE"])
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "msgen"


def load(source: str) -> ModuleType:
    """Return the module with this text. Its name is the text's hash, so a stale one cannot be loaded."""
    name = _module_name(source)
    with _LOCK:
        if name not in sys.modules:
            path = cache_folder() / name / f"{name}.py"
            try:
                _store(path, source.encode())
            except OSError as error:
                warn(
                    SpeedWarning,
                    f"The cache {cache_folder()} cannot be written ({error.strerror}), so every process will "
                    "compile again. Set MSGEN_CACHE to a folder that can.",
                )
            module = ModuleType(name)
            module.__spec__ = importlib.util.spec_from_loader(name, None)
            module.__file__ = str(path)
            # What runs is the text in hand, never what happens to be in the file.
            sys.modules[name] = module  # where dataclasses look for it
            try:
                exec(compile(source, path, "exec"), module.__dict__)
            except BaseException as error:
                del sys.modules[name]
                if isinstance(error, ImportError):
                    raise RunError(str(error)) from error
                raise
        return sys.modules[name]


@lru_cache(maxsize=8)
def _module_name(source: str) -> str:
    return "msgen_" + hashlib.sha256(source.encode()).hexdigest()[:24]


def _store(path: Path, text: bytes) -> None:
    """Write the file and then rename it, so that no reader sees part of it."""
    if path.is_file() and path.read_bytes() == text:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
        draft.write(text)
    Path(draft.name).chmod(0o644)
    os.utime(draft.name, (1e9, 1e9))  # Numba's cache is tied to the stamp, and two cold starts must agree
    Path(draft.name).replace(path)
