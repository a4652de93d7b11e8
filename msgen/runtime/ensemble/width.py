"""Stepping a batch on a processor whose vectors are narrower than the batch.

A client cuts a run into batches by the lanes of its own processor. A worker of its cluster may have fewer,
and then spreads the batch over several steppers. Checkpoints have a row for each member and know nothing of
lanes, so the next turn of the batch may run on any other worker.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from msgen.schemes.inputs import StepperInputs

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


def stepper_for(kernel: "Kernel", members: int, inputs: StepperInputs, **options: Any) -> Any:
    """Return a stepper for any number of members, on the processor that this process runs on."""
    width = kernel.module.BATCH  # `kernel.batch` is that of the client, which pickled the kernel
    if members <= width:
        return kernel.stepper(members, inputs, **options)
    return SideBySide(kernel, members, width, inputs, **options)


class SideBySide:
    """Several steppers of consecutive members, with the methods that a batch needs of one."""

    def __init__(
        self, kernel: "Kernel", members: int, width: int, inputs: StepperInputs, **options: Any
    ) -> None:
        self._parts: list[tuple[slice, Any]] = []
        for first in range(0, members, width):
            rows = slice(first, min(members, first + width))
            stepper = kernel.stepper(rows.stop - first, inputs.of_members(rows), **options)
            self._parts.append((rows, stepper))
        self.initial = inputs.initial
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

    def was_unstable(self, member: int) -> bool:
        rows, stepper = next(part for part in self._parts if member < part[0].stop)
        return stepper.was_unstable(member - rows.start)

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
