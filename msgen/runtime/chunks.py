"""Which files a Zarr store has lost. Zarr itself reads a missing file as NaN."""

import json
import os
from collections.abc import Mapping
from functools import partial
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from msgen.runtime.compat import was_left_blank
from msgen.runtime.files import import_extra

JOURNAL = ".msgen"  # the folder that marks a store as one that msgen wrote
import_zarr = partial(import_extra, "zarr", "A .zarr store needs Zarr", "zarr>=3.1.3")


def read_metadata(store: Path) -> dict[str, Any]:
    """Return the consolidated metadata of one of our stores, or nothing if they cannot be read."""
    try:
        return json.loads((store / ".zmetadata").read_bytes())["metadata"]
    except (OSError, ValueError, KeyError):
        return {}


def lost_files(
    store: Path, written: Mapping[range, int] | None = None, name: str | None = None
) -> list[Path]:
    """Return the files of one of our stores, or of its variable `name`, that are missing or cut short.

    In an unfinished store, `written` says for some ranges of members how many times they have saved.
    """
    metadata = read_metadata(store)
    lost = []
    for key, array in metadata.items():
        variable, _, kind = key.rpartition("/")
        if kind != ".zarray" or name not in (None, variable):
            continue
        sizes = _file_sizes(store / variable)
        absent = _expected_files(metadata, variable, written or {}) - sizes.keys()
        missing = [file for file in absent if not was_left_blank(store, metadata, variable, file)]
        full_size = prod(array["chunks"]) * np.dtype(array["dtype"]).itemsize
        cut_short = [file for file, size in sizes.items() if size != full_size]
        lost += [store / variable / file for file in sorted(missing + cut_short)]
    return lost


def _expected_files(metadata: dict[str, Any], variable: str, written: Mapping[range, int]) -> set[str]:
    """Return the names, such as "0.2.0", of the chunks of a variable that have been written."""
    array = metadata[f"{variable}/.zarray"]
    whole = [range(length) for length in array["shape"]]
    boxes = [whole]
    if not metadata[".zattrs"].get("complete") and _is_streamed(metadata, variable):
        boxes = [[rows, range(saved), *whole[2:]] for rows, saved in written.items()]
    files = set()
    for box in boxes:
        chunks = [_chunks_of(indices, length) for indices, length in zip(box, array["chunks"], strict=True)]
        for position in product(*chunks):
            files.add(".".join(map(str, position)))
    return files


def _chunks_of(indices: range, length: int) -> range:
    """Return the numbers of the chunks of this length that hold some indices of an axis."""
    return range(indices.start // length, (indices.stop + length - 1) // length)


def _file_sizes(folder: Path) -> dict[str, int]:
    """Return the size in bytes of each chunk in a variable's folder."""
    try:
        with os.scandir(folder) as entries:
            chunks = [entry for entry in entries if entry.name.replace(".", "").isdecimal()]
        return {entry.name: entry.stat().st_size for entry in chunks}
    except OSError:
        return {}


def _is_streamed(metadata: dict[str, Any], variable: str) -> bool:
    """Tell whether a variable is written bit by bit as the run goes on."""
    return metadata[f"{variable}/.zattrs"]["_ARRAY_DIMENSIONS"][:2] == ["member", "time"]


def never_nan(result: xr.Dataset) -> set[str]:
    """Return the names of the variables that cannot hold NaN.

    In a copy that xarray wrote, a chunk that is all NaN has no file. So only these can be seen to lack one.
    """
    if result.attrs.get("warnings") or "status" not in result or result.variables["status"].values.any():
        return set()
    return {
        str(name)
        for name, variable in result.data_vars.items()
        if variable.attrs.get("role") in ("field", "integral", "observable", "profile", "spectrum")
        and variable.attrs.get("statistic") != "stderr"
    }


def lost_in_copy(store: Path, names: set[str], name: str) -> list[Path]:
    """Return a variable's folder if it has lost a file. Only the variables in `names` can be judged."""
    if name not in names:
        return []
    zarr = import_zarr()
    array = zarr.open_array(zarr.storage.LocalStore(store / name, read_only=True), mode="r")
    if array.nchunks_initialized < array.nchunks and array.fill_value != 0:
        return [store / name]
    return []
