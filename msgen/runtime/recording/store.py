"""Gathers a result in a Zarr store, a leg at a time, so that a run may be killed at any moment."""

import json
import shutil
import sys
import warnings
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import IO, Any

import numpy as np
import xarray as xr

from msgen.errors import InputError
from msgen.runtime.chunks import import_zarr, lost_files, read_metadata
from msgen.runtime.ensemble.batch import Arrays, Batch, Findings, Job, Leg
from msgen.runtime.ensemble.contents import frame_bytes
from msgen.runtime.files import OVERWRITE, check_folder, scratch_name, writing
from msgen.runtime.recording.former import former_text
from msgen.runtime.recording.journal import Identity, Journal
from msgen.runtime.recording.memory import STATUS_ATTRS, Tally
from msgen.runtime.recording.outline import Outline, Variables
from msgen.runtime.results import ZARR_NAMES, open_result

_CHUNK_BYTES = 2**20
_SMALL = 16 * 2**20  # a result of this size is returned in memory, where no later run can replace it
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
        self, job: Job, outline: Outline, identity: Identity, path: Path, overwrite: bool, resume: bool
    ) -> None:
        self._path, self._job, self._outline = path.resolve(), job, outline
        self._identity, self._overwrite = identity, overwrite
        self._journal = Journal(self._path)
        self._keys: dict[str, str] = {}  # the variables that are stored under another name
        self._next_tally, self._tallied = 0.0, 0
        self._lock: IO[bytes] | None = None
        self._group: Any = None
        self._arrays: dict[str, Any] = {}
        self._checkpointed: list[range] = []
        self._found: tuple[range, Arrays, Arrays] | None = None  # the checkpoint of the next batch
        self._lost: list[Path] = []
        self.tally = self._empty_tally()
        self.complete = False
        self._resumed = resume and self._journal.exists()
        if self._resumed:
            self._journal.check_identity(*identity, partial(former_text, job.kernel.structure))
            finished = read_metadata(self._path).get(".zattrs", {}).get("complete")
            self.complete = bool(finished) and not lost_files(self._path)
        if self._journal.exists() and not self.complete:
            self._take_lock()
        if self._resumed and not self.complete:
            self._take_up()

    def together(self, rows: range) -> range:
        """As many of these rows as share their latest checkpoint, or as many as have none."""
        found = []
        for old in (old for old in self._checkpointed if rows.start in old):
            checkpoint, averaged = self._journal.read_checkpoint(old), self._job.contents.averaged
            if checkpoint and (waiting := self._journal.read_waiting(old, checkpoint, averaged)) is not None:
                found.append((old, checkpoint, waiting))
        self._found = max(found, key=lambda entry: entry[1]["position"].tolist(), default=None)
        later = [old.start for old in self._checkpointed if old.start > rows.start]
        return range(rows.start, min([rows.stop, *(later if self._found is None else [self._found[0].stop])]))

    def restore(self, batch: Batch) -> None:
        """Move the batch of the rows that `together` chose on to their checkpoint."""
        if self._found is not None:
            (old, checkpoint, waiting), self._found = self._found, None
            ours = slice(batch.rows.start - old.start, batch.rows.stop - old.start)
            batch.restore(checkpoint, ours)
            self.tally.keep(batch.rows, slice(batch.saved), {name: v[ours] for name, v in waiting.items()})

    def begin(self) -> None:
        with writing(self._path):
            if not self._resumed:
                self._create()
            elif self._lost:
                self._start_again()
            self._open()

    def record(self, leg: Leg) -> None:
        rows = leg.batch.rows
        with writing(self._path, _RESUME):
            for name in (q.name for q in self._job.contents.kept if leg.values[q.name].size):
                self._arrays[name][rows.start : rows.stop, leg.times] = leg.values[name]
            self.tally.add(leg)
            if leg.status is None:
                self._journal.write_checkpoint(rows, leg.batch.checkpoint(), self.tally.waiting[rows])
                return
            if (began := perf_counter()) >= self._next_tally:
                self._journal.write_tally(self.tally)
                new = slice(self._tallied, self.tally.done)
                self._arrays["status"][new], self._tallied = self.tally.status[new], self.tally.done
                # Batches may finish faster than a tally is written: give it a twentieth of the time at most.
                self._next_tally = began + 20 * (perf_counter() - began)

    def finish(self) -> xr.Dataset:
        with writing(self._path, _RESUME):
            variables = self.tally.variables()
            self._arrays["status"][:] = variables.pop("status")[1]
            self._put(self._group, variables)
            self._group.attrs.update(self.tally.attrs())
            # Readers see only the consolidated metadata, so this one write completes the store.
            _consolidate(self._path)
            self._journal.tidy()
        return self.result()

    def result(self) -> xr.Dataset:
        result = open_result(self._path)
        return result.load() if result.nbytes <= _SMALL else result

    def close(self) -> None:
        if self._lock is not None:
            self._lock.close()

    def _empty_tally(self) -> Tally:
        return Tally(self._job, self._outline.sweep, findings=Findings(self._outline.warnings))

    def _key(self, name: str) -> str:
        return self._keys.get(name, name)

    def _open(self) -> None:
        self._group = import_zarr().open_group(self._path, mode="r+", zarr_format=2, use_consolidated=False)
        self._keys = {name: key for key, name in json.loads(self._group.attrs.get(ZARR_NAMES, "{}")).items()}
        names = ["status", *(quantity.name for quantity in self._job.contents.kept)]
        # With a file for every chunk, one that is missing has been lost.
        with import_zarr().config.set({"array.write_empty_chunks": True}):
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
        self._journal.read_tally(tally := self._empty_tally())
        written = {range(tally.done): len(self._job.saves)}
        for rows in (checkpointed := self._journal.checkpointed()):
            if rows.stop > tally.done and (checkpoint := self._journal.read_checkpoint(rows)):
                written[rows] = int(checkpoint["position"][1])
        index = self._path / ".zmetadata"
        self._lost = lost_files(self._path, written) if read_metadata(self._path) else [index]
        if not self._lost:
            self.tally, self._checkpointed = tally, checkpointed

    def _start_again(self) -> None:
        """The values that are left stay until they are computed again."""
        self._journal.tidy()
        self._group.attrs["complete"] = 0
        for name in (name for quantity in self._job.contents.averaged for name in quantity.statistics):
            shutil.rmtree(self._path / self._key(name), ignore_errors=True)
        self._put(self._group, self._first_variables())
        _consolidate(self._path)
        for path in lost_files(self._path):
            path.unlink(missing_ok=True)

    def _first_variables(self) -> Variables:
        status: Variables = {"status": (("member",), self.tally.status, STATUS_ATTRS)}
        return self._outline.coordinates | self._outline.variables | status

    def _create(self) -> None:
        """Make the empty store under another name, and then put it in place."""
        zarr, job, members = import_zarr(), self._job, len(self.tally.status)
        fresh, old = scratch_name(self._path), scratch_name(self._path)
        try:
            fresh.mkdir(parents=True)
            self._keys = _zarr_keys(job, self._first_variables(), _ignores_case(fresh))
            labels = [name for name, (dims, _, _) in self._outline.coordinates.items() if dims != (name,)]
            optional = {
                ZARR_NAMES: self._keys and json.dumps({key: name for name, key in self._keys.items()}),
                "coordinates": " ".join(map(self._key, labels)),
            }
            attrs = self._outline.attrs | {"complete": 0} | {k: v for k, v in optional.items() if v}
            group = zarr.open_group(fresh, mode="w-", zarr_format=2, attributes=attrs)
            self._put(group, self._first_variables())
            lanes, times = min(members, job.kernel.batch), len(job.saves)
            for q in job.contents.kept:
                chunks = (lanes, min(times, _CHUNK_BYTES // max(1, lanes * frame_bytes([q]))), *q.shape)
                dims, shape = ("member", "time", *q.dims), (members, times, *q.shape)
                self._make(group, q.name, dims, q.attrs, shape, chunks, q.dtype)
            _consolidate(fresh)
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


def _consolidate(path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # the journal
        import_zarr().consolidate_metadata(path, zarr_format=2)


def _ignores_case(folder: Path) -> bool:
    return folder.with_name(folder.name.upper()).exists()


def _zarr_keys(job: Job, outline: Variables, ignore_case: bool) -> dict[str, str]:
    """Folder names for the variables that cannot have their own. Zarr reads a backslash as a slash."""
    names = ["status", "W", "step", job.contents.extra["averaged"], *outline]
    names += [name for quantity in job.contents.quantities for name in (quantity.name, *quantity.statistics)]
    fold = str.casefold if ignore_case else str
    keys: dict[str, str] = {}
    for name in dict.fromkeys(names):
        key = name.replace("\\", "_")
        while fold(key) in map(fold, keys.values()) or (key != name and key in names):
            key += "_"
        keys[name] = key
    return {name: key for name, key in keys.items() if key != name}
