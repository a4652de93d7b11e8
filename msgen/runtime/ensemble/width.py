"""Stepping a batch on a processor whose vectors are narrower than the batch.

A client cuts a run into batches by the lanes of its own processor. A worker of its cluster may have fewer,
and then spreads the batch over several steppers. Checkpoints have a row for each member and know nothing of
lanes, so the next leg of the batch may run on any other worker.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


def stepper_for(kernel: "Kernel", members: int, arguments: Mapping[str, Any]) -> Any:
    """Return a stepper for any number of members, on the processor that this process runs on."""
    width = kernel.module.BATCH  # `kernel.batch` is that of the client, which pickled the kernel
    if members <= width:
        return kernel.stepper(members, **arguments)
    return SideBySide(kernel, members, width, arguments)


class SideBySide:
    """Several steppers of consecutive members, with the methods that a batch needs of one."""

    def __init__(self, kernel: "Kernel", members: int, width: int, arguments: Mapping[str, Any]) -> None:
        dimension = kernel.structure.jet.dimension
        self._parts: list[tuple[slice, Any]] = []
        for first in range(0, members, width):
            rows = slice(first, min(members, first + width))
            stepper = kernel.stepper(rows.stop - first, **_arguments_of(rows, arguments, dimension))
            self._parts.append((rows, stepper))
        self.initial = np.asarray(arguments["initial"])
        self.rescued = 0  # the steps that needed the slow fallback

    @property
    def failed_at(self) -> NDArray:
        return np.concatenate([stepper.failed_at for _, stepper in self._parts])

    def advance(self, *path: NDArray) -> None:
        """Take the steps of these increments, and of these areas if the scheme uses them."""
        for rows, stepper in self._parts:
            stepper.rescued = 0
            stepper.advance(*(values[rows] for values in path))
        self.rescued += max(stepper.rescued for _, stepper in self._parts)

    def state(self) -> NDArray:
        return np.concatenate([stepper.state() for _, stepper in self._parts])

    def moving_jumps(self) -> NDArray:
        return np.concatenate([stepper.moving_jumps() for _, stepper in self._parts])

    def checkpoint(self) -> dict[str, NDArray]:
        parts = [stepper.checkpoint() for _, stepper in self._parts]
        joined = {"step": parts[0]["step"]}
        for name in parts[0].keys() - {"step"}:
            joined[name] = np.concatenate([part[name] for part in parts])
        return joined

    def restore(self, checkpoint: Mapping[str, NDArray]) -> None:
        for rows, stepper in self._parts:
            part = {name: values[rows] for name, values in checkpoint.items() if name != "step"}
            stepper.restore(part | {"step": checkpoint["step"]})


def _arguments_of(rows: slice, arguments: Mapping[str, Any], dimension: int) -> dict[str, Any]:
    """Return the arguments of a stepper for some of its members."""
    part = dict(arguments)
    axes_of_one_member = {"initial": 1 + dimension, "moving_jumps": 1 + dimension, "parameters": 1}
    for name in axes_of_one_member.keys() & part.keys():
        part[name] = _rows_of(part[name], rows, axes_of_one_member[name])
    part["modes"] = [_modes_of(rows, modes, dimension) for modes in arguments["modes"]]
    return part


def _modes_of(rows: slice, modes: Mapping[str, Any] | None, dimension: int) -> dict[str, Any] | None:
    """The modes of a noise differ between members if they hold a swept parameter."""
    if modes is None:
        return None
    part = dict(modes)
    if "table" in modes:
        part["table"] = _rows_of(modes["table"], rows, 1 + dimension)
    if "waves" in modes:
        part["waves"] = modes["waves"] | {"amplitude": _rows_of(modes["waves"]["amplitude"], rows, 1)}
    return part


def _rows_of(values: NDArray, rows: slice, axes_of_one_member: int) -> NDArray:
    """An array that all the members share has no axis of members, or one of length 1."""
    if np.ndim(values) == axes_of_one_member or len(values) == 1:
        return values
    return values[rows]
