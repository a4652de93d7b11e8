"""A limit on symbolic work. It counts factors, not seconds, so that every machine gives the same answer."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LEFT: ContextVar[list[int] | None] = ContextVar("work left", default=None)


class Exhausted(Exception):
    """The computation under way has used up its budget."""


@contextmanager
def limited(work: int) -> Iterator[None]:
    """Inside another limit, the work counts against that one too."""
    outer = _LEFT.get()
    allowed = work if outer is None else min(work, outer[0])
    token = _LEFT.set(left := [allowed])
    try:
        yield
    finally:
        _LEFT.reset(token)
        if outer is not None:
            outer[0] -= allowed - left[0]


def spend(work: int) -> None:
    if (left := _LEFT.get()) is not None:
        left[0] -= work
        if left[0] < 0:
            raise Exhausted
