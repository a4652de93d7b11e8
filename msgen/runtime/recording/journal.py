"""What a Zarr store keeps beside the result, so that a run can be recognised and taken up again.

Each file is replaced whole, and only after the values that it speaks for are in the store.
"""

import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.ensemble.batch import key
from msgen.runtime.ensemble.contents import Contents
from msgen.runtime.ensemble.statistics import Moments
from msgen.runtime.files import atomic
from msgen.runtime.recording.memory import PENDING, Tally

Arrays = dict[str, NDArray]
Identity = tuple[dict[str, Any], Arrays]  # the settings and the data that fix a result


class Journal:
    def __init__(self, store: Path) -> None:
        self._store, self.folder = store, store / ".msgen"

    def exists(self) -> bool:
        return os.path.isdir(self.folder)  # noqa: PTH112 (Path.is_dir raises on a name that is too long)

    def write_identity(self, settings: dict[str, Any], data: Arrays) -> None:
        self._write("identity", {"settings": np.array(json.dumps(settings)), **data})

    def settings(self) -> dict[str, Any]:
        return json.loads(str(self._identity()["settings"]))

    def check_identity(self, settings: dict[str, Any], data: Arrays) -> None:
        """Data are compared to round-off, since machines may evaluate one formula a little apart."""
        stored, differences = self._identity(), []
        for name, old in json.loads(str(stored.pop("settings"))).items():
            if old != (new := json.loads(json.dumps(settings.get(name)))):
                brief = len(f"{old}{new}") < 120
                differences.append(f"{name} ({old} there, {new} here)" if brief else name)
        for name, old in stored.items():
            new, slack = data.get(name, np.empty(0)), 1e-12 * np.abs(old).max(initial=0)
            if old.shape != new.shape or not np.allclose(old, new, rtol=0, atol=slack):
                differences.append(name)
        if differences:
            raise InputError(
                f"Cannot resume {self._store}, which was made by another run. These differ: "
                f"{'; '.join(differences)}. Repeat the run as it was started, or choose another store."
            )

    def write_tally(self, tally: Tally) -> None:
        arrays = {"status": tally.status[: tally.done], "warnings": np.array(sorted(tally.warnings), str)}
        for name, moments in tally.moments.items():
            arrays |= {key("mean", name): moments.mean, key("squares", name): moments.squares}
        self._write("tally", arrays)
        for rows in self.checkpointed():
            if rows.stop <= tally.done:
                (self.folder / f"batch-{rows.start}-{rows.stop}.npz").unlink()

    def read_tally(self, members: int, contents: Contents) -> Tally:
        """The tally that was last written. If there is none that can be read, every member is run again."""
        tally = Tally(np.full(members, PENDING))
        if arrays := self._read("tally"):
            tally.done, tally.warnings = len(arrays["status"]), set(arrays["warnings"].tolist())
            tally.status[: tally.done] = arrays["status"]
            count = int((tally.status == 0).sum())
            for name in (quantity.name for quantity in contents.averaged):
                tally.moments[name] = Moments(count, arrays[key("mean", name)], arrays[key("squares", name)])
        return tally

    def write_checkpoint(self, rows: range, checkpoint: Arrays) -> None:
        self._write(f"batch-{rows.start}-{rows.stop}", checkpoint)

    def read_checkpoint(self, rows: range) -> Arrays:
        """The checkpoint of these rows. It is empty if it cannot be read."""
        return self._read(f"batch-{rows.start}-{rows.stop}")

    def checkpointed(self) -> list[range]:
        """The rows that have a checkpoint. Kernels with other batch sizes may have left some that overlap."""
        matches = (re.fullmatch(r"batch-(\d+)-(\d+)\.npz", path.name) for path in self.folder.iterdir())
        return [range(int(match[1]), int(match[2])) for match in matches if match]

    def tidy(self) -> None:
        """Remove what only an unfinished run needs, and what a killed one left behind."""
        for pattern in ("batch-*.npz", "tally.npz"):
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
