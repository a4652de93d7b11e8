"""Result files: writing NetCDF, and opening NetCDF or Zarr."""

import json
import os
from pathlib import Path

import xarray as xr

from msgen.errors import InputError, RunError
from msgen.runtime.chunks import import_zarr
from msgen.runtime.files import as_path, atomic, writing
from msgen.runtime.reading import open_store

# A result is written in the first format that can hold it. The second gives means an axis for a sweep.
# The third lets a field do without the dimensions of space, and a result without `weights`. It also
# has profiles and spectra, with dimensions of their own.
FORMAT_VERSIONS = PLAIN, SWEPT, ANY_DIMENSIONS = 1, 2, 3
ZARR_NAMES = "zarr_names"  # the attribute that lists the variables that a store holds under another name


def open_result(path: str | os.PathLike[str], *, partial: bool = False) -> xr.Dataset:
    """The result in a .nc file or a .zarr store. Its values are read when they are first used.

    An unfinished store is refused unless `partial` is true. What is still to come is then NaN. A store
    that has lost files is refused too; with `partial`, only the values that were in them are.

    Example:
        >>> solver = msgen.generate(msgen.load("nls_transport").model)
        >>> problem = msgen.Problem({x: (-20, 20)}, 200, {"p": sp.sech(x), "q": 0}, t_end=1, dt=0.02)
        >>> result = solver.run(problem, members=4, seed=0, out="run.nc")
        >>> msgen.open_result("run.nc")["p"].shape
        (4, 2, 200)
    """
    path = as_path(path, "The result")
    if not path.exists():
        raise InputError(f"There is no result at {path}.")
    if path.is_dir():
        import_zarr()
    try:
        result = _open(path.resolve(), partial)
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} is not a NetCDF-4 file or a Zarr store that can be read ({error})."
        ) from error
    try:
        check_format(result, str(path))
        if not result.attrs.get("complete", 1) and not partial:
            raise InputError(
                f"The run in {path} is unfinished. Repeat it with resume=True (--resume), or look at what "
                "there is with msgen.open_result(path, partial=True)."
            )
    except InputError:
        result.close()
        raise
    return result


def _open(path: Path, partial: bool) -> xr.Dataset:
    if path.is_dir():
        return _renamed(open_store(path, partial))
    from msgen.runtime.netcdf import open_netcdf  # a run that stays in memory need not load HDF5

    return open_netcdf(path)


def check_format(result: xr.Dataset, source: str) -> None:
    version = result.attrs.get("format_version")
    if version is None or "action" not in result.attrs:
        raise InputError(
            f"{source} is not a result of msgen: it lacks the attributes format_version and action."
        )
    if str(version) not in map(str, FORMAT_VERSIONS):
        raise InputError(
            f"{source} has format version {version}, but this msgen reads up to version "
            f"{FORMAT_VERSIONS[-1]}. Upgrade msgen."
        )


def write_netcdf(result: xr.Dataset, path: Path, overwrite: bool) -> None:
    """If the disk fails, the error carries the result, so that the run is not lost."""
    from msgen.runtime.netcdf import netcdf_image  # a run that stays in memory need not load HDF5

    image = netcdf_image(result)
    try:
        with writing(path), atomic(path, overwrite) as temporary, image.getbuffer() as data:
            temporary.write_bytes(data)
    except RunError as error:
        error.result = result  # type: ignore[attr-defined]
        raise


def _renamed(result: xr.Dataset) -> xr.Dataset:
    names = json.loads(result.attrs.pop(ZARR_NAMES, "{}"))
    present = {stored: name for stored, name in names.items() if stored in result.variables}
    return result.rename(present)
