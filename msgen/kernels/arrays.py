"""Arrays as traced code sees them, and the set of them that one stepper owns."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.internals import DOUBLE, INT64, LANES, VECTOR, emit, pointer_to
from msgen.kernels.lanes import Index, Lanes, Whole, as_integer, as_vector, pack

Buffer = Any  # a NumPy array on the Python side, and an Array while a method is traced


class Array:
    """A C-ordered array. Leaving out the last index reads or writes it as Lanes.

    A full index reads one entry, as an Index or in every lane.
    """

    def __init__(self, data: Any, shape: list[Whole], kind: Any = DOUBLE) -> None:
        self.data, self.shape, self.kind = data, shape, kind

    @staticmethod
    def at(address: Index, shape: list[Whole] | None = None, kind: Any = DOUBLE) -> "Array":
        """What lies from an address on: vectors, unless a shape is given."""
        return Array(emit.inttoptr(address.value, pointer_to(kind)), shape or [1, LANES], kind)

    def address(self, *index: Whole) -> Index:
        return Index(emit.ptrtoint(self._locate(index)[0], INT64))

    def _locate(self, index: Any) -> tuple[Any, Any]:
        """A pointer, and the type of what it points at."""
        index = index if isinstance(index, tuple) else (index,)
        offset = Index(INT64(0))
        for i, extent in zip(index, self.shape, strict=False):
            offset = offset * extent + i
        if as_lanes := len(index) < len(self.shape):
            offset *= LANES
        pointer = emit.gep(self.data, [offset.value], inbounds=True, source_etype=self.kind)
        return (emit.bitcast(pointer, pointer_to(VECTOR)), VECTOR) if as_lanes else (pointer, self.kind)

    def __getitem__(self, index: Any) -> Any:
        pointer, kind = self._locate(index)
        value = emit.load(pointer, align=8, typ=kind)
        return Index(value) if kind == INT64 else Lanes(value) if kind == VECTOR else pack([value] * LANES)

    def __setitem__(self, index: Any, value: Any) -> None:
        pointer, kind = self._locate(index)
        value = as_integer(value) if kind == INT64 else as_vector(value)
        emit.store(Lanes(value).scalars()[0] if kind == DOUBLE else value, pointer, align=8)


class Work:
    """All that compiled code reads and writes: each attribute is a C-ordered array of float64 or int64."""

    __slots__ = ("__dict__", "addresses")
    addresses: dict[str, tuple[int, ...]]  # of each NumPy array, followed by its shape

    def __init__(self, **arrays: Buffer) -> None:
        object.__setattr__(self, "addresses", {})
        for name, array in arrays.items():
            setattr(self, name, array)

    def __setattr__(self, name: str, array: Buffer) -> None:
        if not isinstance(array, Array):
            assert array.flags.c_contiguous and array.dtype in (np.float64, np.int64), name
            self.addresses[name] = (array.ctypes.data, *array.shape)
        object.__setattr__(self, name, array)

    def replace(self, **arrays: Buffer) -> Self:
        """A Work that shares all the other arrays."""
        return type(self)(**vars(self) | arrays)


def aligned(*shape: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + math.prod(shape)].reshape(shape)
