"""Gathers a result in a Zarr store, piece by piece, so that a run may be killed at any moment."""

import json
import shutil
import sys
import warnings
from pathlib import Path
from time import perf_counter
from typing import IO, Any, NamedTuple

import numpy as np
import xarray as xr

from msgen.errors import InputError
from msgen.runtime.chunks import import_zarr, lost_files, read_metadata
from msgen.runtime.ensemble.batch import Arrays, Batch, BatchOutput, Findings, Job
from msgen.runtime.ensemble.contents import Quantity, frame_bytes
from msgen.runtime.files import OVERWRITE, check_folder, scratch_name, writing
from msgen.runtime.recording.journal import Identity, Journal, saved_times
from msgen.runtime.recording.memory import STATUS_ATTRS, RunningMoments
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


class _Restart(NamedTuple):
    """A checkpoint from which some members can go on."""

    rows: range  # of the batch that wrote it
    checkpoint: Arrays
    waiting: Arrays  # its values that wait to be averaged


class Store:
    """Gathers a result on the disk, with the methods of InMemory. Nothing there changes before `begin`."""

    def __init__(
        self, job: Job, outline: Outline, identity: Identity, path: Path, overwrite: bool, resume: bool
    ) -> None:
        self._path = path.resolve()
        self._job = job
        self._outline = outline
        self._identity = identity
        self._overwrite = overwrite
        self._journal = Journal(self._path)
        self._keys: dict[str, str] = {}  # the variables that are stored under another name
        self._totals_due = 0.0  # the time on the clock from which the totals may be written again
        self._statuses_written = 0
        self._lock: IO[bytes] | None = None
        self._group: Any = None
        self._arrays: dict[str, Any] = {}
        self._checkpointed: list[range] = []
        self._restart: _Restart | None = None  # of the next batch
        self._lost: list[Path] = []
        self.totals = self._empty_totals()
        self.complete = False
        self._resumed = resume and self._journal.exists()
        if self._resumed:
            self._journal.check_identity(*identity, job.kernel.structure)
            finished = read_metadata(self._path).get(".zattrs", {}).get("complete")
            self.complete = bool(finished) and not lost_files(self._path)
        if self._journal.exists() and not self.complete:
            self._take_lock()
        if self._resumed and not self.complete:
            self._take_up()

    def together(self, rows: range) -> range:
        """Return the leading rows that share their latest checkpoint, or those that have none."""
        self._restart = self._latest_restart(rows.start)
        if self._restart is None:
            stops = [other.start for other in self._checkpointed if other.start > rows.start]
        else:
            stops = [self._restart.rows.stop]
        return range(rows.start, min([rows.stop, *stops]))

    def restore(self, batch: Batch) -> None:
        """Move the batch of the rows that `together` chose on to their checkpoint."""
        restart = self._restart
        if restart is None:
            return
        self._restart = None
        share = slice(batch.rows.start - restart.rows.start, batch.rows.stop - restart.rows.start)
        batch.restore(restart.checkpoint, share)
        waiting = {name: values[share] for name, values in restart.waiting.items()}
        self.totals.keep(batch.rows, slice(batch.saved), waiting)

    def begin(self) -> None:
        """Make the store, or mend one that is resumed, and open it for writing."""
        with writing(self._path):
            if not self._resumed:
                self._create()
            elif self._lost:
                self._start_again()
            self._open()

    def record(self, output: BatchOutput) -> None:
        """Write the values that a batch has produced, and only then the journal that speaks for them."""
        rows = output.batch.rows
        with writing(self._path, _RESUME):
            for quantity in self._job.contents.kept:
                values = output.values[quantity.name]
                if values.size:
                    self._arrays[quantity.name][rows.start : rows.stop, output.times] = values
            self.totals.add(output)
            if output.status is None:
                self._journal.write_checkpoint(rows, output.batch.checkpoint(), self.totals.waiting[rows])
            elif perf_counter() >= self._totals_due:
                self._write_totals()

    def finish(self, estimates: Variables) -> xr.Dataset:
        """Write the statistics and the check, mark the store as complete, and return the result."""
        with writing(self._path, _RESUME):
            variables = self.totals.variables()
            _, status, _ = variables.pop("status")
            self._arrays["status"][:] = status
            self._put(self._group, variables)
            self._put_estimates(estimates)
            self._group.attrs.update(self.totals.attrs())
            # Readers see only the consolidated metadata, so this one write completes the store.
            _consolidate(self._path)
            self._journal.tidy()
        return self.result()

    def amend(self, estimates: Variables) -> xr.Dataset:
        """Add the variables of a check to a complete store, and return the result."""
        self._take_lock()
        with writing(self._path, _RESUME):
            self._open()
            self._put_estimates(estimates)
            _consolidate(self._path)
        return self.result()

    def _put_estimates(self, estimates: Variables) -> None:
        """Write variables whose names were not known when the store was made."""
        if not estimates:
            return
        renamed = {key: name for name, key in self._keys.items()}
        present = [renamed.get(key, key) for key in self._stored_keys()]
        keys = _free_keys([*present, *estimates], _ignores_case(self._journal.folder), self._keys)
        if keys != self._keys:
            self._keys = keys
            self._group.attrs[ZARR_NAMES] = json.dumps({key: name for name, key in keys.items()})
        self._put(self._group, estimates)

    def result(self) -> xr.Dataset:
        """Return the result of a complete store. A large one stays on the disk until it is read."""
        result = open_result(self._path)
        return result.load() if result.nbytes <= _SMALL else result

    def close(self) -> None:
        """Let other runs write to the store."""
        if self._lock is not None:
            self._lock.close()

    def _latest_restart(self, row: int) -> _Restart | None:
        """Return the most advanced checkpoint of this row that is not damaged, if there is one."""
        restarts = []
        for rows in self._checkpointed:
            if row not in rows:
                continue
            checkpoint = self._journal.read_checkpoint(rows)
            if not checkpoint:
                continue
            waiting = self._journal.read_waiting(rows, checkpoint, self._job.contents.averaged)
            if waiting is not None:
                restarts.append(_Restart(rows, checkpoint, waiting))
        return max(restarts, key=lambda restart: restart.checkpoint["position"].tolist(), default=None)

    def _write_totals(self) -> None:
        began = perf_counter()
        self._journal.write_totals(self.totals)
        new_rows = slice(self._statuses_written, self.totals.done)
        self._arrays["status"][new_rows] = self.totals.status[new_rows]
        self._statuses_written = self.totals.done
        # Batches may finish faster than this is written, so it gets a twentieth of the time at most.
        self._totals_due = began + 20 * (perf_counter() - began)

    def _empty_totals(self) -> RunningMoments:
        return RunningMoments(self._job, self._outline.sweep, findings=Findings(self._outline.warnings))

    def _key(self, name: str) -> str:
        """Return the name of a variable's folder."""
        return self._keys.get(name, name)

    def _stored_keys(self) -> list[str]:
        """Return the folders of the variables. Zarr's own list would warn of the journal's."""
        return sorted(path.parent.name for path in self._path.glob("*/.zarray"))

    def _open(self) -> None:
        zarr = import_zarr()
        self._group = zarr.open_group(self._path, mode="r+", zarr_format=2, use_consolidated=False)
        renamed = json.loads(self._group.attrs.get(ZARR_NAMES, "{}"))
        self._keys = {name: key for key, name in renamed.items()}
        names = ["status", *(quantity.name for quantity in self._job.contents.kept)]
        # With a file for every chunk, one that is missing has been lost.
        with zarr.config.set({"array.write_empty_chunks": True}):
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
        totals = self._empty_totals()
        self._journal.read_totals(totals)
        checkpointed = self._journal.checkpointed()
        written = {range(totals.done): len(self._job.saves)}
        for rows in checkpointed:
            if rows.stop <= totals.done:
                continue
            checkpoint = self._journal.read_checkpoint(rows)
            if checkpoint:
                written[rows] = saved_times(checkpoint)
        if read_metadata(self._path):
            self._lost = lost_files(self._path, written)
        else:
            self._lost = [self._path / ".zmetadata"]
        if not self._lost:
            self.totals = totals
            self._checkpointed = checkpointed

    def _start_again(self) -> None:
        """Forget all progress. The values that are left stay until they are computed again."""
        self._journal.tidy()
        self._group.attrs["complete"] = 0
        for quantity in self._job.contents.averaged:
            for name in quantity.statistics:
                shutil.rmtree(self._path / self._key(name), ignore_errors=True)
        for key in self._stored_keys():
            if "statistic" in self._group[key].attrs:  # that of a check
                shutil.rmtree(self._path / key, ignore_errors=True)
        self._put(self._group, self._first_variables())
        _consolidate(self._path)
        for path in lost_files(self._path):
            path.unlink(missing_ok=True)

    def _first_variables(self) -> Variables:
        """Return the variables that are known before the first step."""
        status: Variables = {"status": (("member",), self.totals.status, STATUS_ATTRS)}
        return self._outline.coordinates | self._outline.variables | status

    def _create(self) -> None:
        """Make the empty store under another name, and then put it in place."""
        fresh = scratch_name(self._path)
        replaced = scratch_name(self._path)
        try:
            self._write_empty_store(fresh)
            if self._path.exists():  # perhaps only since the kernel began to compile
                check_store(self._path, self._overwrite, resume=False, size=0)
                if self._journal.exists():
                    self._take_lock()
                self._path.rename(replaced)
            fresh.rename(self._path)
            self._take_lock()
        finally:
            if replaced.exists() and not self._path.exists():
                replaced.rename(self._path)
            for folder in (fresh, replaced):
                shutil.rmtree(folder, ignore_errors=True)

    def _write_empty_store(self, folder: Path) -> None:
        folder.mkdir(parents=True)
        self._keys = _zarr_keys(self._job, self._first_variables(), _ignores_case(folder))
        group = import_zarr().open_group(folder, mode="w-", zarr_format=2, attributes=self._first_attrs())
        self._put(group, self._first_variables())
        for quantity in self._job.contents.kept:
            self._make_streamed(group, quantity)
        _consolidate(folder)
        Journal(folder).write_identity(*self._identity)

    def _first_attrs(self) -> dict[str, Any]:
        """Return the attributes of an unfinished store, with what a reader needs to name its variables."""
        attrs = self._outline.attrs | {"complete": 0}
        if self._keys:
            attrs[ZARR_NAMES] = json.dumps({key: name for name, key in self._keys.items()})
        labels = [name for name, (dims, _, _) in self._outline.coordinates.items() if dims != (name,)]
        if labels:
            attrs["coordinates"] = " ".join(map(self._key, labels))
        return attrs

    def _make_streamed(self, group: Any, quantity: Quantity) -> None:
        """Make the array of a quantity that every member saves. A chunk holds some times of one batch."""
        members = len(self.totals.status)
        times = len(self._job.saves)
        chunk_members = min(members, self._job.kernel.batch)
        chunk_times = min(times, _CHUNK_BYTES // max(1, chunk_members * frame_bytes([quantity])))
        dims = ("member", "time", *quantity.dims)
        shape = (members, times, *quantity.shape)
        chunks = (chunk_members, chunk_times, *quantity.shape)
        self._make(group, quantity.name, dims, quantity.attrs, shape, chunks, quantity.dtype)

    def _put(self, group: Any, variables: Variables) -> None:
        """Write whole variables."""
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
        """Keep other runs out, which would undo our writes. The system drops the lock of a killed run."""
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
    """Return folder names for the variables of a run that cannot have their own."""
    names = ["status", "W", "step", job.contents.extra["averaged"], *outline]
    names += [name for quantity in job.contents.quantities for name in (quantity.name, *quantity.statistics)]
    return _free_keys(names, ignore_case, {})


def _free_keys(names: list[str], ignore_case: bool, chosen: dict[str, str]) -> dict[str, str]:
    """Return the folder names that are `chosen` already, and those that other variables need.

    Zarr reads a backslash as a slash, and some file systems take u and U for one name.
    """
    fold = str.casefold if ignore_case else str
    keys = dict(chosen)
    for name in names:
        if name in keys:
            continue
        key = name.replace("\\", "_")
        while fold(key) in map(fold, keys.values()) or (key != name and key in names):
            key += "_"
        keys[name] = key
    return {name: key for name, key in keys.items() if key != name}
