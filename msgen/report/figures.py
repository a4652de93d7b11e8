"""Saving figures. One that msgen drew can be drawn again, so it is replaced freely; no other file is."""

import io
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.files import check_file, write_bytes
from msgen.runtime.results import open_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARK = "Drawn by msgen"
_METADATA = {".png": "Software", ".pdf": "Creator", ".svg": "Creator"}


def as_result(result: Any) -> xr.Dataset:
    if isinstance(result, str | os.PathLike):
        return open_result(result)
    if not isinstance(result, xr.Dataset):
        raise InputError(
            "Only a whole result of Solver.run, a selection of it that is still a Dataset, or its path is "
            f"drawn, and this {type(result).__name__} is none of them. For one variable, select with a list, "
            "as in result[[name]], or use xarray's own result[name].plot()."
        )
    return result


def check_figure(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _METADATA:
        raise InputError(f"The name of a figure must end in .png, .pdf or .svg, but got {path}.")
    check_file(path, overwrite or is_ours(path))


def save(figure: "Figure", path: Path, overwrite: bool = False) -> Path:
    check_figure(path, overwrite)
    suffix, image = path.suffix.lower(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format=suffix[1:], dpi=130, metadata={_METADATA[suffix]: _MARK})
    write_bytes(path, image.getvalue(), overwrite or is_ours(path))
    return path


def is_ours(path: Path) -> bool:
    with suppress(OSError):
        return path.is_file() and _MARK.encode() in path.read_bytes()
    return False


def time_labels(times: NDArray) -> list[str]:
    """Return texts such as "t = 0.25", with enough digits to tell the times apart."""
    if np.isnan(times).all():
        return ["reduced over time"] * len(times)
    for digits in range(4, 18):
        labels = [f"t = {time:.{digits}g}" for time in times]
        if len(set(labels)) == len(set(times)):
            break
    return labels


def plain(text: str) -> str:
    """A name as it is: Matplotlib would read what stands between two dollar signs as mathematics."""
    return text.replace("$", r"\$")
