"""What a Zarr store keeps beside the result, so that a run can be recognised and taken up again.

A file is replaced whole, and only after the values that it speaks for are on the disk.
"""

import json
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from msgen.errors import InputError
from msgen.runtime.chunks import JOURNAL
from msgen.runtime.ensemble.batch import Arrays, Findings
from msgen.runtime.ensemble.contents import Quantity, frame_bytes
from msgen.runtime.ensemble.statistics import Moments
from msgen.runtime.files import atomic
from msgen.runtime.recording.memory import Tally

Identity = tuple[dict[str, Any], Arrays]  # the settings and the data that fix a result
_SHOWS_CASES = "multipliers show their cases"


class Journal:
    def __init__(self, store: Path) -> None:
        self._store, self.folder = store, store / JOURNAL
        self._appended: dict[range, tuple[int, int]] = {}  # for each batch, its saved times and their CRC

    def exists(self) -> bool:
        return os.path.isdir(self.folder)  # noqa: PTH112 (Path.is_dir raises on a name that is too long)

    def write_identity(self, settings: dict[str, Any], data: Arrays) -> None:
        marked = settings | {_SHOWS_CASES: True}
        self._write("identity", {"settings": np.array(json.dumps(marked)), **data})

    def settings(self) -> dict[str, Any]:
        return json.loads(str(self._identity()["settings"]))

    def check_identity(
        self, settings: dict[str, Any], data: Arrays, as_formerly: Callable[[str], str]
    ) -> None:
        """What one side lacks was not set there. Data may differ by round-off, as between machines.

        `as_formerly` prints the multipliers in a text as they stand in a store of an earlier release.
        """
        stored, differences = self._identity(), []
        theirs, ours = json.loads(str(stored.pop("settings"))), json.loads(json.dumps(settings))
        if not theirs.pop(_SHOWS_CASES, False):
            texts = [
                name for name, value in ours.items() if isinstance(value, str) and value != theirs.get(name)
            ]
            ours |= {name: as_formerly(ours[name]) for name in texts}
        for name in theirs | ours:
            if (old := theirs.get(name)) != (new := ours.get(name)):
                brief = len(f"{old}{new}") < 120
                differences.append(f"{name} ({old} there, {new} here)" if brief else name)
        for name in stored | data:
            old, new = (arrays.get(name, np.empty(0)) for arrays in (stored, data))
            slack = 1e-12 * np.abs(old).max(initial=0)
            if old.shape != new.shape or not np.allclose(old, new, rtol=0, atol=slack):
                differences.append(name)
        if differences:
            raise InputError(
                f"Cannot resume {self._store}, which was made by another run. These differ: "
                f"{'; '.join(differences)}. Repeat the run as it was started, or choose another store."
            )

    def write_tally(self, tally: Tally) -> None:
        arrays = {"status": tally.status[: tally.done], **tally.findings.arrays()}
        for quantity in tally.job.contents.averaged:
            groups = tally.by_group(quantity)
            arrays[_key("mean", quantity)] = tally.stacked([moments.mean for moments in groups])
            arrays[_key("squares", quantity)] = tally.stacked([moments.squares for moments in groups])
        self._write("tally", arrays)
        for rows in self.checkpointed():
            if rows.stop <= tally.done:
                self._appended.pop(rows, None)
                for suffix in (".npz", ".bin"):
                    (self.folder / f"{_name(rows)}{suffix}").unlink(missing_ok=True)

    def read_tally(self, tally: Tally) -> None:
        """Fill in an empty tally. If none was written that can be read, every member is run again."""
        if arrays := self._read("tally"):
            tally.done, tally.findings = len(arrays["status"]), tally.findings | Findings.of(arrays)
            tally.status[: tally.done] = arrays["status"]
            counts = tally.sweep.count(tally.status == 0).tolist()
            for quantity in tally.job.contents.averaged:
                parts = (arrays[_key(kind, quantity)] for kind in ("mean", "squares"))
                means, squares = (part if tally.sweep.values else part[None] for part in parts)
                for group, count in enumerate(counts):
                    tally.moments[quantity.name, group] = Moments(count, means[group], squares[group])

    def write_checkpoint(self, rows: range, checkpoint: Arrays, waiting: Arrays) -> None:
        """The values that wait to be averaged go to a file that only grows, so each is written once."""
        (first, check), saved = self._appended.get(rows, (0, 0)), int(checkpoint["position"][1])
        if saved > first and waiting:
            parts = [
                waiting[name][:, first:saved].reshape(len(rows), saved - first, -1)
                for name in sorted(waiting)
            ]
            frames = np.concatenate([part.view(float) for part in parts], axis=2).swapaxes(0, 1)
            frames = np.ascontiguousarray(frames, "<f8")
            (path := self.folder / f"{_name(rows)}.bin").touch()
            with path.open("rb+") as file:
                file.seek(first * frames[0].nbytes)
                file.write(frames.data)
                file.flush()
                os.fsync(file.fileno())
            check = zlib.crc32(frames.data, check)
            self._appended[rows] = saved, check
        self._write(_name(rows), checkpoint | {"crc": np.array(check)})

    def read_checkpoint(self, rows: range) -> Arrays:
        """The checkpoint of these rows. It is empty if it cannot be read."""
        return self._read(_name(rows))

    def read_waiting(self, rows: range, checkpoint: Arrays, averaged: Sequence[Quantity]) -> Arrays | None:
        """The values that waited to be averaged at this checkpoint, unless they are damaged."""
        if "crc" not in checkpoint:  # the first release kept them in the checkpoint itself
            return {q.name: checkpoint[_key("held", q)] for q in averaged}
        saved, width, data = int(checkpoint["position"][1]), frame_bytes(averaged) // 8, b""
        with suppress(OSError), (self.folder / f"{_name(rows)}.bin").open("rb") as file:
            data = file.read(8 * saved * len(rows) * width)
        if len(data) != 8 * saved * len(rows) * width or zlib.crc32(data) != checkpoint["crc"]:
            return None
        frames, values = np.frombuffer(data, "<f8").reshape(saved, len(rows), width).swapaxes(0, 1), Arrays()
        for q in sorted(averaged, key=lambda q: q.name):
            part, frames = np.split(frames, [frame_bytes([q]) // 8], axis=2)
            values[q.name] = part.astype(float, order="C").view(q.dtype).reshape(len(rows), saved, *q.shape)
        return values

    def checkpointed(self) -> list[range]:
        """The rows that have a checkpoint. Kernels with other batch sizes may have left some that overlap."""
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
        if arrays := self._read("identity"):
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


def _name(rows: range) -> str:
    return f"batch-{rows.start}-{rows.stop}"


def _key(kind: str, quantity: Quantity) -> str:
    """The name of an array, which must be fit for a file in an archive."""
    return f"{kind} {quote(quantity.name, safe='')}"
