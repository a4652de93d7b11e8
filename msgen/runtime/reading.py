"""Values are read from disk when they are first used, and by then the path may mean something else.

So every read checks that the file is still the one that was opened, and that a store has lost nothing.
This file does so for Zarr stores, and netcdf.py for NetCDF files.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.core import indexing

from msgen.errors import InputError
from msgen.runtime.chunks import JOURNAL, import_zarr, lost_files, lost_in_copy, never_nan

Stamp = tuple[int, int, bytes] | None


def open_store(path: Path, damaged: bool) -> xr.Dataset:
    """Open a Zarr store. One that has lost files is refused, or with `damaged` only its lost values are."""
    # Ours are complete only as their consolidated metadata say. A copy that xarray wrote may have none.
    ours = (path / JOURNAL).exists()
    marks = (f"{JOURNAL}/identity.npz", ".zgroup", "zarr.json")  # each is written once, when a store is made
    mark = next((path / name for name in marks if (path / name).exists()), path)
    stamp = stamp_of(mark)
    store = import_zarr().storage.LocalStore(path, read_only=True)  # a bare path may be parsed as a URL
    options: Any = {"consolidated": ours, "zarr_format": 2 if ours else None}
    if ours and not damaged:  # before a coordinate is read
        lost = lost_files(path)
        if lost:
            raise _damaged(path, lost)
    result = xr.open_dataset(store, engine="zarr", chunks=None, cache=False, **options)
    if ours:
        # Members finish in order. What the others lack is still to come.
        done = 0 if lost_files(path, None, "status") else int((result.variables["status"].values >= 0).sum())
        lost_in = partial(lost_files, path, {range(done): result.sizes["time"]})
    else:
        lost_in = partial(lost_in_copy, path, never_nan(result))
    guard = _Guard(path, mark, stamp, lost_in)
    if damaged or not ours:  # otherwise all has been checked above
        needed = result.indexes if damaged else result.variables
        for name in needed:
            guard.check(str(name))
    return xr.open_dataset(path, engine=_Guarded, chunks=None, opened=(result, guard))


@dataclass(frozen=True)
class _Guard:
    store: Path
    mark: Path
    stamp: Stamp
    lost_in: Callable[[str], list[Path]]

    def check(self, name: str | None = None) -> None:
        """Check that the store is the one that was opened, and that a variable has all of its files."""
        if stamp_of(self.mark) != self.stamp:
            raise stale_error(self.store)
        lost = [] if name is None else self.lost_in(name)
        if lost:
            raise _damaged(self.store, lost)


class _GuardedArray(xr.backends.BackendArray):
    def __init__(self, name: str, variable: xr.Variable, guard: _Guard) -> None:
        self._name = name
        self._variable = variable
        self._guard = guard
        self.shape = variable.shape
        self.dtype = variable.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple) -> NDArray:
        try:
            values = self._variable[key].values
        except Exception:
            self._guard.check(self._name)
            raise
        # Listing the files is slow, and a lost one would have shown as NaN.
        self._guard.check(None if values.dtype.kind in "fc" and not np.isnan(values).any() else self._name)
        return values


class _Guarded(xr.backends.BackendEntrypoint):
    """Opens a dataset again with a guard on each read. xarray then keeps what has been read."""

    def open_dataset(self, path: Any, *, drop_variables: Any = None, opened: Any = None) -> xr.Dataset:
        result, guard = opened
        variables = {
            name: xr.Variable(v.dims, indexing.LazilyIndexedArray(_GuardedArray(name, v, guard)), v.attrs)
            for name, v in result.variables.items()
        }
        coordinates = {name: variables.pop(name) for name in result.coords}
        return xr.Dataset(variables, coordinates, result.attrs)


def stamp_of(file: Path) -> Stamp:
    """Return what tells a file from one that replaces it: its time, its size and its last bytes.

    Some disks keep times to a second only. An archive has its CRCs at its end.
    """
    with suppress(OSError), file.open("rb") as opened:
        modified, size = last_change(opened)
        opened.seek(max(0, size - 4096))
        return modified, size, opened.read()
    return None


def last_change(file: Any) -> tuple[int, int]:
    """Return the time at which an open file was last written, and its size."""
    status = os.fstat(file.fileno())
    return status.st_mtime_ns, status.st_size


def stale_error(path: Path) -> InputError:
    return InputError(
        f"{path} has been replaced, moved or removed since this result was opened, so its values are no "
        "longer there. Open it again with msgen.open_result. To keep a result whose file will change, call "
        "its .load() first."
    )


def _damaged(store: Path, lost: list[Path]) -> InputError:
    listed = ", ".join(str(file.relative_to(store)) for file in lost[:3])
    if len(lost) > 3:
        listed += ", ..."
    again = ""
    if (store / JOURNAL).exists():
        again = ", or repeat its run with resume=True (--resume) to compute them again"
    return InputError(
        f"The store {store} is damaged: files are missing or cut short ({listed}). Copy it again{again}. "
        "msgen.open_result(path, partial=True) reads the values that are left."
    )
