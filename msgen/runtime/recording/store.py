"""Gathers a result in a Zarr store, a leg at a time, so that a run may be killed at any moment."""

import json
import shutil
import sys
import warnings
from collections.abc import Iterator
from itertools import product
from math import prod
from pathlib import Path
from time import perf_counter
from typing import IO, Any

import numpy as np
import xarray as xr

from msgen.errors import InputError
from msgen.runtime.ensemble.batch import Batch, Job, Leg
from msgen.runtime.ensemble.contents import frame_bytes
from msgen.runtime.ensemble.noise import Ensemble
from msgen.runtime.files import OVERWRITE, check_folder, scratch_name, writing
from msgen.runtime.recording.journal import Identity, Journal
from msgen.runtime.recording.memory import PENDING, STATUS_ATTRS, Tally, Variables
from msgen.runtime.results import ZARR_NAMES, import_zarr, open_result

_CHUNK_BYTES = 2**20
_RESUME = "What was stored is kept: put that right, and repeat the run with resume=True (--resume)."


def check_store(path: Path, overwrite: bool, resume: bool, size: int) -> None:
    """Refuse now what would stop the store from being made, or taken up again."""
    import_zarr()
    check_folder(path, 0 if resume and Journal(path).exists() else size)
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if resume:
        Journal(path).settings()
        return
    if not Journal(path).exists():
        raise InputError(
            f"{path} exists and is no store of msgen's, so it will not be replaced. Choose another name."
        )
    if not overwrite:
        raise InputError(
            f"{path} already exists. Choose another name, {OVERWRITE} to replace it, or resume=True "
            "(--resume) to finish it."
        )


class Store:
    """Has the methods of InMemory. Nothing on the disk changes before `begin`."""

    def __init__(
        self,
        job: Job,
        outline: Variables,
        attrs: dict[str, Any],
        identity: Identity,
        path: Path,
        overwrite: bool,
        resume: bool,
    ) -> None:
        self._path, self._job, self._outline, self._attrs = path.resolve(), job, outline, attrs
        self._identity, self._overwrite = identity, overwrite
        self._journal = Journal(self._path)
        self._keys: dict[str, str] = {}  # the variables that are stored under another name
        self._next_tally, self._tallied = 0.0, 0
        self._lock: IO[bytes] | None = None
        self._group: Any = None
        self._arrays: dict[str, Any] = {}
        self.tally = Tally(np.full(len(outline["member"][1]), PENDING))
        self.complete = False
        self._checkpointed: list[range] = []
        self._lost: list[Path] = []
        self._resumed = resume and self._journal.exists()
        if self._resumed:
            self._journal.check_identity(*identity)
            self.complete = bool(open_result(path, partial=True).attrs["complete"])
        if self._journal.exists() and not self.complete:
            self._take_lock()
        if self._resumed and not self.complete:
            self._take_up()

    def next_batch(self, rows: range, ensemble: Ensemble) -> Batch:
        """As many of these rows as share a checkpoint, moved on to it, or as many as have none."""
        covering = [old for old in self._checkpointed if rows.start in old]
        saved = [(old, arrays) for old in covering if (arrays := self._journal.read_checkpoint(old))]
        if not saved:
            later = (old.start for old in self._checkpointed if old.start > rows.start)
            return Batch(range(rows.start, min([rows.stop, *later])), ensemble)
        old, checkpoint = max(saved, key=lambda entry: entry[1]["position"].tolist())
        batch = Batch(range(rows.start, min(rows.stop, old.stop)), ensemble)
        batch.restore(self._job, checkpoint, old.start)
        return batch

    def begin(self) -> None:
        with writing(self._path):
            if not self._resumed:
                self._create()
                self._open()
            if self._lost:
                self._journal.tidy()
                for path in self._lost:
                    path.unlink(missing_ok=True)

    def record(self, leg: Leg) -> None:
        rows = leg.batch.rows
        with writing(self._path, _RESUME):
            for name, values in leg.values.items():
                if values.size:
                    self._arrays[name][rows.start : rows.stop, leg.times] = values
            if leg.status is None:
                self._journal.write_checkpoint(rows, leg.batch.checkpoint())
                return
            self.tally.add(leg)
            if (began := perf_counter()) >= self._next_tally:
                self._journal.write_tally(self.tally)
                new = slice(self._tallied, self.tally.done)
                self._arrays["status"][new], self._tallied = self.tally.status[new], self.tally.done
                # Batches may finish faster than a tally is written: give it a twentieth of the time at most.
                self._next_tally = began + 20 * (perf_counter() - began)

    def finish(self) -> xr.Dataset:
        with writing(self._path, _RESUME):
            variables = self.tally.variables(self._job.contents)
            self._arrays["status"][:] = variables.pop("status")[1]
            self._put(self._group, variables)
            self._group.attrs.update(self.tally.attrs())
            # Readers see only the consolidated metadata, so this one write completes the store.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Object at .* is not recognized")  # the journal
                import_zarr().consolidate_metadata(self._path, zarr_format=2)
            self._journal.tidy()
        return open_result(self._path)

    def close(self) -> None:
        if self._lock is not None:
            self._lock.close()

    def _key(self, name: str) -> str:
        return self._keys.get(name, name)

    def _open(self) -> None:
        self._group = import_zarr().open_group(self._path, mode="r+", zarr_format=2, use_consolidated=False)
        self._keys = {name: key for key, name in json.loads(self._group.attrs.get(ZARR_NAMES, "{}")).items()}
        names = ["status", *(quantity.name for quantity in self._job.contents.kept)]
        self._arrays = {name: self._group[self._key(name)] for name in names}

    def _take_up(self) -> None:
        """Believe the journal, unless a power cut or a careless copy lost values that it counts on."""
        try:
            self._open()
        except (OSError, KeyError, ValueError) as error:
            self.close()
            raise InputError(
                f"Cannot resume {self._path}, which is damaged. To start again, {OVERWRITE}."
            ) from error
        tally = self._journal.read_tally(len(self.tally.status), self._job.contents)
        written = {range(tally.done): len(self._job.saves)}
        for rows in (checkpointed := self._journal.checkpointed()):
            if rows.stop > tally.done and (checkpoint := self._journal.read_checkpoint(rows)):
                written[rows] = int(checkpoint["position"][1])
        self._lost = [path for q in self._job.contents.kept for path in self._lost_chunks(q.name, written)]
        if not self._lost:
            self.tally, self._checkpointed = tally, checkpointed

    def _lost_chunks(self, name: str, written: dict[range, int]) -> Iterator[Path]:
        """The files that are cut short, and those missing though these rows have saved so many times."""
        array, folder = self._arrays[name], self._path / self._key(name)
        (lanes, times), size = array.chunks[:2], prod(array.chunks) * array.dtype.itemsize
        present = {path.name: path for path in folder.glob("[0-9]*[0-9]")}
        yield from (path for path in present.values() if path.stat().st_size != size)
        for rows, saved in written.items() if array.size else ():
            for i, j in product(
                range(rows.start // lanes, -(-rows.stop // lanes)), range(-(-saved // times))
            ):
                if (chunk := f"{i}.{j}" + ".0" * (array.ndim - 2)) not in present:
                    yield folder / chunk

    def _create(self) -> None:
        """Make the empty store under another name, and then put it in place."""
        zarr, job, members = import_zarr(), self._job, len(self.tally.status)
        fresh, old = scratch_name(self._path), scratch_name(self._path)
        try:
            fresh.mkdir(parents=True)
            self._keys = _zarr_keys(job, self._outline, _ignores_case(fresh))
            renamed = {key: name for name, key in self._keys.items()}
            attrs = self._attrs | {"complete": 0} | ({ZARR_NAMES: json.dumps(renamed)} if renamed else {})
            group = zarr.open_group(fresh, mode="w-", zarr_format=2, attributes=attrs)
            self._put(group, self._outline | {"status": (("member",), self.tally.status, STATUS_ATTRS)})
            lanes, times = min(members, job.kernel.batch), len(job.saves)
            for q in job.contents.kept:
                chunks = (lanes, min(times, _CHUNK_BYTES // max(1, lanes * frame_bytes([q]))), *q.shape)
                dims, shape = ("member", "time", *q.dims), (members, times, *q.shape)
                self._make(group, q.name, dims, q.attrs, shape, chunks, q.dtype)
            zarr.consolidate_metadata(fresh, zarr_format=2)
            Journal(fresh).write_identity(*self._identity)
            if self._path.exists():  # perhaps only since the kernel began to compile
                check_store(self._path, self._overwrite, resume=False, size=0)
                if self._journal.exists():
                    self._take_lock()
                self._path.rename(old)
            fresh.rename(self._path)
            self._take_lock()
        finally:
            if old.exists() and not self._path.exists():
                old.rename(self._path)
            for folder in (fresh, old):
                shutil.rmtree(folder, ignore_errors=True)

    def _put(self, group: Any, variables: Variables) -> None:
        for name, (dims, values, attrs) in variables.items():
            rows = min(len(values), 16 * _CHUNK_BYTES // max(1, values[:1].nbytes))
            chunks = (rows, *values.shape[1:])
            array = self._make(group, name, dims, attrs, values.shape, chunks, values.dtype)
            if values.size:
                array[...] = values

    def _make(
        self, group: Any, name: str, dims: tuple, attrs: dict, shape: tuple, chunks: tuple, dtype: Any
    ) -> Any:
        # xarray reads the fill value as "missing", so only NaN can be one. Doubles hardly compress.
        return group.create_array(
            self._key(name),
            shape=shape,
            chunks=tuple(max(1, length) for length in chunks),
            dtype=np.dtype(dtype),
            fill_value=np.nan if np.dtype(dtype).kind in "fc" else None,
            attributes={**attrs, "_ARRAY_DIMENSIONS": [self._key(dim) for dim in dims]},
            compressors=None,
            overwrite=True,
            config={"write_empty_chunks": True},
        )

    def _take_lock(self) -> None:
        """Two runs in one store would undo each other's writes. The system drops the lock of a killed run."""
        if sys.platform == "win32":
            return
        import fcntl

        self.close()
        try:
            self._lock = (self._journal.folder / "lock").open("ab")
        except OSError as error:
            raise InputError(f"Cannot write in {self._path}: {error.strerror}. Copy it elsewhere.") from error
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            self.close()
            raise InputError(
                f"Another run is writing to {self._path}. Wait for it, or choose another name."
            ) from error
        except OSError:
            pass  # some network file systems have no locks


def _ignores_case(folder: Path) -> bool:
    return folder.with_name(folder.name.upper()).exists()


def _zarr_keys(job: Job, outline: Variables, ignore_case: bool) -> dict[str, str]:
    """Folder names for the variables that cannot have their own. Zarr reads a backslash as a slash."""
    names = ["status", "W", "step", *outline]
    names += [name for quantity in job.contents.quantities for name in (quantity.name, *quantity.statistics)]
    fold = str.casefold if ignore_case else str
    keys: dict[str, str] = {}
    for name in dict.fromkeys(names):
        key = name.replace("\\", "_")
        while fold(key) in map(fold, keys.values()) or (key != name and key in names):
            key += "_"
        keys[name] = key
    return {name: key for name, key in keys.items() if key != name}
