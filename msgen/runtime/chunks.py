"""Which files a Zarr store has lost. Zarr itself reads a missing file as NaN."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from msgen.runtime.files import import_extra

JOURNAL = ".msgen"  # the folder that marks a store as one that msgen wrote
import_zarr = partial(import_extra, "zarr", "A .zarr store needs Zarr", "zarr>=3.1.3")


def read_metadata(store: Path) -> dict[str, Any]:
    """The consolidated metadata of one of our stores, or nothing if they cannot be read."""
    try:
        return json.loads((store / ".zmetadata").read_bytes())["metadata"]
    except (OSError, ValueError, KeyError):
        return {}


def lost_files(
    store: Path, written: Mapping[range, int] | None = None, name: str | None = None
) -> list[Path]:
    """The files of one of our stores, or of one of its variables, that are missing or cut short.

    In an unfinished store, `written` says how many times some rows have saved.
    """
    metadata, lost = read_metadata(store), list[Path]()
    for key, array in metadata.items():
        folder, _, kind = key.rpartition("/")
        if kind != ".zarray" or name not in (None, folder):
            continue
        chunks, size = array["chunks"], prod(array["chunks"]) * np.dtype(array["dtype"]).itemsize
        boxes = [[range(length) for length in array["shape"]]]
        if not metadata[".zattrs"].get("complete") and _is_streamed(metadata, folder):
            boxes = [[rows, range(saved), *boxes[0][2:]] for rows, saved in (written or {}).items()]
        needed = {
            ".".join(map(str, index))
            for box in boxes
            for index in product(
                *(range(r.start // n, -(-r.stop // n)) for r, n in zip(box, chunks, strict=True))
            )
        }
        sizes = {}
        with suppress(OSError), os.scandir(store / folder) as entries:
            sizes = {e.name: e.stat().st_size for e in entries if e.name.replace(".", "").isdecimal()}
        missing = [file for file in needed - sizes.keys() if not _was_blank(store, metadata, folder, file)]
        lost += [
            store / folder / file for file in sorted([*missing, *(f for f in sizes if sizes[f] != size)])
        ]
    return lost


def _is_streamed(metadata: dict[str, Any], name: str) -> bool:
    return metadata[f"{name}/.zattrs"]["_ARRAY_DIMENSIONS"][:2] == ["member", "time"]


def _was_blank(store: Path, metadata: dict[str, Any], name: str, file: str) -> bool:
    """The first release wrote no file for a status that is 0 throughout, or for values that are all NaN."""
    attrs, about = metadata[".zattrs"], metadata[f"{name}/.zattrs"]
    if name == "status":
        return attrs.get("averaged") == attrs["members"]
    if not _is_streamed(metadata, name) or about["role"] == "path":
        return False
    undefined = (
        f"{about['long_name']} is not finite",
        f"for {about['long_name']} at some saved times",
        f"is the {name}.",
    )
    if any(words in attrs.get("warnings", "") for words in undefined):
        return True
    (row, time), (rows, times) = map(int, file.split(".")[:2]), metadata[f"{name}/.zarray"]["chunks"][:2]
    with suppress(OSError, ValueError):  # blank if all of these members had failed by then
        status = np.fromfile(store / "status" / "0", "<i8", rows, offset=8 * row * rows)
        return bool(status.size and ((status > 0) & (status <= time * times * attrs["save_every"])).all())
    return False


def never_nan(result: xr.Dataset) -> set[str]:
    """In a copy that xarray wrote, a part that is all NaN has no file. Only these can be seen to lack one."""
    if result.attrs.get("warnings") or "status" not in result or result.variables["status"].values.any():
        return set()
    return {
        str(name)
        for name, variable in result.data_vars.items()
        if variable.attrs.get("role") in ("field", "integral", "observable")
        and variable.attrs.get("statistic") != "stderr"
    }


def lost_in_copy(store: Path, names: set[str], name: str) -> list[Path]:
    if name not in names:
        return []
    zarr = import_zarr()
    array = zarr.open_array(zarr.storage.LocalStore(store / name, read_only=True), mode="r")
    return [store / name] * bool(array.nchunks_initialized < array.nchunks and array.fill_value != 0)
