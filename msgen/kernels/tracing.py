"""From Python functions on Lanes to machine code.

Python's own loops, lists and dicts leave no trace in a function marked @compiled or @routine. loop() and
when() emit real loops and branches.
"""

import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from msgen.kernels.arrays import Array, Work
from msgen.kernels.internals import DOUBLE, INT64, VOID, emit, entry_point
from msgen.kernels.lanes import Index, Lanes, Mask, Whole, as_integer, as_vector

ENTRY_POINTS: dict[Any, Any] = {}  # Numba's dispatchers


class Variable:
    """Lanes, or an Index, that carry over from one turn of a loop to the next."""

    kind: Any
    raw: Any

    def __init__(self, value: Any) -> None:
        self.kind, self.raw = (Index, as_integer) if isinstance(value, Index) else (Lanes, as_vector)
        self.type = self.raw(value).type
        with emit.goto_entry_block():
            self.place = emit.alloca(self.type)
        self.value = value

    @property
    def value(self) -> Any:
        return self.kind(emit.load(self.place, typ=self.type))

    @value.setter
    def value(self, value: Any) -> None:
        emit.store(self.raw(value), self.place)


def while_(condition: Callable[[], Mask]) -> Iterator[None]:
    """`for _ in while_(f)` emits a loop that turns while f() holds."""
    test, body, done = (emit.append_basic_block() for _ in range(3))
    emit.branch(test)
    emit.position_at_end(test)
    emit.cbranch(condition().value, body, done)
    emit.position_at_end(body)
    yield
    emit.branch(test)
    emit.position_at_end(done)


def loop(start: Whole, stop: Whole, step: Whole = 1) -> Iterator[Index]:
    counter = Variable(Index(as_integer(start)))
    for _ in while_(lambda: counter.value < stop):
        yield counter.value
        counter.value += step


def when(mask: Mask) -> Any:
    return emit.if_then(mask.value)


def _around_work(arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], Work, tuple[Whole, ...]]:
    place = next(i for i, argument in enumerate(arguments) if isinstance(argument, Work))
    return arguments[:place], arguments[place], arguments[place + 1 :]


def routine(function: Callable[..., None]) -> Callable[..., None]:
    """Trace function([self,] work, *indices, **constants) once, as a machine function for traced code."""

    @functools.wraps(function)
    def call(*arguments: Any, **constants: Any) -> None:
        owner, work, indices = _around_work(arguments)
        arrays = vars(work)
        values = [part for array in arrays.values() for part in (array.data, *map(as_integer, array.shape))]
        values += map(as_integer, indices)
        name = f"{__name__}.{function.__qualname__}{[*map(id, owner)]}{sorted(constants.items())}"
        target = emit.function(name, VOID, values)
        if target.is_declaration:
            target.linkage, target.owner = "internal", owner  # whose id must not be used again
            target.attributes.add("noinline")
            target.attributes.alignstack = 64  # or spilled vectors would straddle cache lines
            caller, given = emit.builder, iter(target.args)
            emit.enter(target)
            own = {
                n: Array(next(given), [Index(next(given)) for _ in a.shape], a.kind)
                for n, a in arrays.items()
            }
            for array in own.values():
                array.data.add_attribute("noalias")
            function(*owner, type(work)(**own), *map(Index, given), **constants)
            emit.ret_void()
            emit.builder = caller
        emit.call(target, values)

    return call


def compiled(function: Callable[..., Index | Mask | None]) -> Callable[..., int]:
    """Let Python call the traced function([self,] work, *integers), with NumPy arrays in `work`.

    Its machine code is cached under repr(self), which must tell apart the objects of one solver.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> int:
        owner, work, integers = _around_work(arguments)
        kinds = tuple((name, array.ndim, array.dtype.kind) for name, array in vars(work).items())
        if (key := (function, owner, kinds)) not in ENTRY_POINTS:
            trace = functools.partial(
                _trace, functools.partial(function, *owner), type(work), kinds, len(integers)
            )
            digest = hashlib.sha256(repr((function.__qualname__, owner, kinds)).encode()).hexdigest()[:12]
            ENTRY_POINTS.setdefault(key, entry_point(f"{function.__name__}_{digest}", trace))
        table = np.array([*itertools.chain(*work.addresses.values()), *integers], np.int64)
        return int(ENTRY_POINTS[key](table.ctypes.data))

    return call


def _trace(function: Callable[..., Any], work: type[Work], kinds: Any, integers: int, address: Any) -> Any:
    """The arguments come as one table of integers, which spares Numba the code to unpack each array."""
    table = Array.at(Index(address), [1], INT64)
    entries = (table[i] for i in itertools.count())
    arrays = {
        name: Array.at(next(entries), [*itertools.islice(entries, rank)], DOUBLE if kind == "f" else INT64)
        for name, rank, kind in kinds
    }
    result = function(work(**arrays), *itertools.islice(entries, integers))
    return emit.zext(result.value, INT64) if isinstance(result, Mask) else as_integer(result or 0)
