"""Reading and writing NetCDF files through HDF5.

HDF5 is given Python file objects and never a path, so it takes no lock, which NFS may refuse. It then calls
back into Python for all that it does with the file, closing included. A file that HDF5 still holds when the
process ends would be closed after the interpreter has gone, which is a segmentation fault. So HDF5 holds a
file only for the length of one read or write. An open result keeps just the operating system's file.
"""

import atexit
import io
import os
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.core import indexing

from msgen.runtime.reading import Stamp, last_change, stale_error, stamp_of

# A thread holds this while HDF5 has a file. The end of the process waits for it, since a daemon thread would
# otherwise be stopped with its file open. So does a fork, or the child would inherit a lock with no owner.
_HDF5_IN_USE = threading.RLock()
atexit.register(_HDF5_IN_USE.acquire)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_HDF5_IN_USE.acquire,
        after_in_parent=_HDF5_IN_USE.release,
        after_in_child=_HDF5_IN_USE.release,
    )


@contextmanager
def _using_hdf5() -> Iterator[None]:
    """Hold the lock, and see that an error which the user keeps does not keep a half-opened file with it."""
    with _HDF5_IN_USE:
        try:
            yield
        except BaseException as error:
            traceback.clear_frames(error.__traceback__)
            raise


def netcdf_image(result: xr.Dataset) -> io.BytesIO:
    """Return the bytes of a result's file. HDF5 can crash after a failed write, so it never meets a disk."""
    image = io.BytesIO()
    with _using_hdf5():
        result.to_netcdf(image, engine="h5netcdf")
    return image


def open_netcdf(path: Path) -> xr.Dataset:
    """Open a file whose values are read when they are first used."""
    manager = xr.backends.CachingFileManager(_OpenFile, path, stamp_of(path))
    try:
        result = xr.open_dataset(_Contents(manager), engine="store")
    except BaseException:
        manager.close()
        raise
    result.encoding["source"] = str(path)
    return result


class _OpenFile(io.FileIO):
    """The file of a result. It keeps its values if another takes its name, but not if it is overwritten.

    xarray opens it again after the result was closed, and in a process that got the result pickled.
    """

    def __init__(self, path: Path, stamp: Stamp, mode: str = "r") -> None:
        if stamp_of(path) != stamp:
            raise stale_error(path)
        super().__init__(path)
        self.path = path
        self._change_at_opening = last_change(self)

    def read_at(self, position: int, buffer: Any) -> int:
        """Fill the buffer from this position on. Forked processes share the file's own position."""
        if hasattr(os, "preadv"):
            return os.preadv(self.fileno(), [buffer], position)
        self.seek(position)
        return self.readinto(buffer) or 0

    def check_unchanged(self) -> None:
        if last_change(self) != self._change_at_opening:
            raise stale_error(self.path)

    def __del__(self) -> None:
        """A result need not be closed, so there is no ResourceWarning."""
        self.close()


class _Cursor(io.RawIOBase):
    """Reads an open file from a position of its own."""

    def __init__(self, file: _OpenFile) -> None:
        self._file = file
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_CUR:
            offset += self._position
        elif whence == os.SEEK_END:
            offset += os.fstat(self._file.fileno()).st_size
        self._position = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        count = self._file.read_at(self._position, buffer)
        self._position += count
        return count


@contextmanager
def _lent_to_hdf5(manager: Any) -> Iterator[io.BufferedReader]:
    """Yield a stream for HDF5 to open and close again, and refuse what it read if the file has changed."""
    with _HDF5_IN_USE, manager.acquire_context() as file:
        file.check_unchanged()
        try:
            with _using_hdf5():
                yield io.BufferedReader(_Cursor(file))
        finally:
            file.check_unchanged()


class _StoredArray(xr.backends.BackendArray):
    """The numbers of one variable, left in the file."""

    def __init__(self, manager: Any, name: str, variable: xr.Variable) -> None:
        self._manager = manager
        self._name = name
        self.shape = variable.shape
        self.dtype = variable.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> NDArray:
        # h5py opens a file many times faster than h5netcdf, which looks at every variable.
        with _lent_to_hdf5(self._manager) as stream, h5py.File(stream, "r") as file:
            return np.asarray(file[self._name][key])


class _Contents(xr.backends.AbstractDataStore):
    """The variables and attributes of a file as they are stored, for xarray to decode."""

    def __init__(self, manager: Any) -> None:
        self._manager = manager

    def load(self) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
        with (
            _lent_to_hdf5(self._manager) as stream,
            h5netcdf.File(stream, "r", decode_vlen_strings=True) as file,
        ):
            stored, attrs = xr.backends.H5NetCDFStore(file, mode="r", lock=False).load()
            variables = {name: self._detached(name, stored[name], file.dimensions) for name in stored}
        return variables, dict(attrs)

    def _detached(self, name: str, variable: xr.Variable, dimensions: Any) -> xr.Variable:
        """Return the variable in a form that outlasts HDF5's file. Text and coordinates are read now."""
        data: Any
        if variable.dtype.kind in "iufc" and name not in dimensions:
            data = indexing.LazilyIndexedArray(_StoredArray(self._manager, name, variable))
        else:
            data = variable.values
        return xr.Variable(variable.dims, data, variable.attrs, variable.encoding)

    def close(self) -> None:
        with _HDF5_IN_USE:
            self._manager.close()
