"""What a Zarr store keeps beside the result, so that a run can be recognised and taken up again.

| File | Contents |
|---|---|
| `identity.npz` | The settings and the data that fix the result. |
| `tally.npz` | The status, the warnings and the running moments of the members that have finished. |
| `batch-START-STOP.npz` | The latest checkpoint of the members in those rows. |
| `batch-START-STOP.bin` | Their values that wait to be averaged, one saved time after another. |

A file is replaced whole, and only after the values that it speaks for are on the disk.
"""

import json
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime import compat
from msgen.runtime.chunks import JOURNAL
from msgen.runtime.ensemble.batch import Arrays, Findings
from msgen.runtime.ensemble.contents import Quantity, frame_bytes
from msgen.runtime.ensemble.statistics import Moments
from msgen.runtime.files import atomic
from msgen.runtime.recording.memory import RunningMoments
from msgen.symbolic.structure import Structure

Identity = tuple[dict[str, Any], Arrays]  # the settings and the data that fix a result


class Journal:
    """The folder of a store that holds the files listed above."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self.folder = store / JOURNAL
        self._appended: dict[range, tuple[int, int]] = {}  # for each batch, its saved times and their CRC

    def exists(self) -> bool:
        return os.path.isdir(self.folder)  # noqa: PTH112 (Path.is_dir raises on a name that is too long)

    def write_identity(self, settings: dict[str, Any], data: Arrays) -> None:
        marked = settings | {compat.SHOWS_CASES: True}
        self._write("identity", {"settings": np.array(json.dumps(marked)), **data})

    def settings(self) -> dict[str, Any]:
        """Return the settings of the run that began the store."""
        return json.loads(str(self._identity()["settings"]))

    def check_identity(self, settings: dict[str, Any], data: Arrays, structure: Structure) -> None:
        """Refuse to go on unless the store was begun by a run with these settings and data."""
        stored_data = self._identity()
        stored = json.loads(str(stored_data.pop("settings")))
        current = json.loads(json.dumps(settings))  # tuples become lists, as they did in the store
        differences = _different_settings(*compat.comparable_settings(stored, current, structure))
        differences += _different_data(stored_data, data)
        if differences:
            raise InputError(
                f"Cannot resume {self._store}, which was made by another run. These differ: "
                f"{'; '.join(differences)}. Repeat the run as it was started, or choose another store."
            )

    def write_totals(self, totals: RunningMoments) -> None:
        """Store what the finished members add up to, and remove their checkpoints."""
        arrays = {"status": totals.status[: totals.done], **totals.findings.arrays()}
        for quantity in totals.job.contents.averaged:
            groups = totals.by_group(quantity)
            arrays[_key("mean", quantity)] = totals.stacked([moments.mean for moments in groups])
            arrays[_key("squares", quantity)] = totals.stacked([moments.squares for moments in groups])
        self._write("tally", arrays)
        for rows in self.checkpointed():
            if rows.stop <= totals.done:
                self._appended.pop(rows, None)
                for suffix in (".npz", ".bin"):
                    (self.folder / f"{_name(rows)}{suffix}").unlink(missing_ok=True)

    def read_totals(self, totals: RunningMoments) -> None:
        """Fill in empty totals. If none were written that can be read, every member is run again."""
        arrays = self._read("tally")
        if not arrays:
            return
        totals.done = len(arrays["status"])
        totals.status[: totals.done] = arrays["status"]
        totals.findings |= Findings.of(arrays)
        counts = totals.sweep.count(totals.status == 0).tolist()
        for quantity in totals.job.contents.averaged:
            means = totals.unstacked(arrays[_key("mean", quantity)])
            squares = totals.unstacked(arrays[_key("squares", quantity)])
            for group, count in enumerate(counts):
                totals.moments[quantity.name, group] = Moments(count, means[group], squares[group])

    def write_checkpoint(self, rows: range, checkpoint: Arrays, waiting: Arrays) -> None:
        """Store the checkpoint of some rows, and their values that are `waiting` to be averaged.

        Those values go to a file that only grows, so each is written once. The checkpoint has its CRC.
        """
        appended, crc = self._appended.get(rows, (0, 0))
        saved = saved_times(checkpoint)
        if saved > appended and waiting:
            frames = _packed(waiting, slice(appended, saved))
            path = self.folder / f"{_name(rows)}.bin"
            path.touch()
            with path.open("rb+") as file:
                file.seek(appended * frames[0].nbytes)
                file.write(frames.data)
                file.flush()
                os.fsync(file.fileno())
            crc = zlib.crc32(frames.data, crc)
            self._appended[rows] = (saved, crc)
        self._write(_name(rows), checkpoint | {"crc": np.array(crc)})

    def read_checkpoint(self, rows: range) -> Arrays:
        """Return the checkpoint of these rows. It is empty if it cannot be read."""
        return self._read(_name(rows))

    def read_waiting(self, rows: range, checkpoint: Arrays, averaged: Sequence[Quantity]) -> Arrays | None:
        """Return the values that waited to be averaged at this checkpoint, or None if they are damaged."""
        values = compat.values_in_checkpoint(checkpoint, [quantity.name for quantity in averaged])
        if values is not None:
            return values
        shape = (saved_times(checkpoint), len(rows), frame_bytes(averaged) // 8)
        size = 8 * prod(shape)
        data = b""
        with suppress(OSError), (self.folder / f"{_name(rows)}.bin").open("rb") as file:
            data = file.read(size)
        if len(data) != size or zlib.crc32(data) != checkpoint["crc"]:
            return None
        return _unpacked(np.frombuffer(data, "<f8").reshape(shape), averaged)

    def checkpointed(self) -> list[range]:
        """Return the rows that have a checkpoint. Kernels with other batch sizes may have left overlaps."""
        matches = (re.fullmatch(r"batch-(\d+)-(\d+)\.npz", path.name) for path in self.folder.iterdir())
        return [range(int(match[1]), int(match[2])) for match in matches if match]

    def tidy(self) -> None:
        """Remove what only an unfinished run needs, and what a killed one left behind."""
        for pattern in ("batch-*", "tally.npz"):
            for path in self.folder.glob(pattern):
                path.unlink()
        for path in self._store.rglob("*.partial"):
            if path.is_file():
                path.unlink()

    def _identity(self) -> Arrays:
        arrays = self._read("identity")
        if arrays:
            return arrays
        raise InputError(
            f"Cannot resume {self._store}: it is not a store that msgen started, or it is damaged. "
            "Choose another name."
        )

    def _write(self, name: str, arrays: dict[str, Any]) -> None:
        with atomic(self.folder / f"{name}.npz") as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)

    def _read(self, name: str) -> Arrays:
        try:
            with (self.folder / f"{name}.npz").open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return {}


def saved_times(checkpoint: Arrays) -> int:
    """Return how many times a batch had saved at its checkpoint."""
    return int(checkpoint["position"][1])


def _different_settings(stored: compat.Settings, current: compat.Settings) -> list[str]:
    """Return a few words on each setting that differs. What one side lacks was not set there."""
    differences = []
    for name in {**stored, **current}:
        there = stored.get(name)
        here = current.get(name)
        if there != here:
            is_brief = len(f"{there}{here}") < 120
            differences.append(f"{name} ({there} there, {here} here)" if is_brief else name)
    return differences


def _different_data(stored: Arrays, current: Arrays) -> list[str]:
    """Return the names of the arrays that differ by more than they may between two machines."""
    differences = []
    for name in stored | current:
        there = stored.get(name, np.empty(0))
        here = current.get(name, np.empty(0))
        round_off = 1e-12 * np.abs(there).max(initial=0)
        if there.shape != here.shape or not np.allclose(there, here, rtol=0, atol=round_off):
            differences.append(name)
    return differences


def _packed(values: Arrays, times: slice) -> NDArray:
    """Return some times of the quantities as doubles (times, members, numbers), in the order of names."""
    parts = []
    for name in sorted(values):
        part = values[name][:, times]
        parts.append(part.reshape(*part.shape[:2], -1).view(float))
    return np.ascontiguousarray(np.concatenate(parts, axis=2).swapaxes(0, 1), "<f8")


def _unpacked(frames: NDArray, quantities: Sequence[Quantity]) -> Arrays:
    """Return the quantities that `_packed` laid side by side, each as (members, times, ...)."""
    by_member = frames.swapaxes(0, 1)
    values: Arrays = {}
    start = 0
    for quantity in sorted(quantities, key=lambda quantity: quantity.name):
        stop = start + frame_bytes([quantity]) // 8
        doubles = by_member[:, :, start:stop].astype(float, order="C")
        values[quantity.name] = doubles.view(quantity.dtype).reshape(*by_member.shape[:2], *quantity.shape)
        start = stop
    return values


def _name(rows: range) -> str:
    return f"batch-{rows.start}-{rows.stop}"


def _key(kind: str, quantity: Quantity) -> str:
    """Return the name of an array, which must be fit for a file in an archive."""
    return f"{kind} {quote(quantity.name, safe='')}"
