"""A limit on symbolic work. It counts terms, not seconds, so that every machine gives the same answer."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LEFT: ContextVar[list[int] | None] = ContextVar("terms left", default=None)


class Exhausted(Exception):
    """The computation under way has used up its budget."""


@contextmanager
def limited(terms: int) -> Iterator[None]:
    token = _LEFT.set([terms])
    try:
        yield
    finally:
        _LEFT.reset(token)


def spend(terms: int) -> None:
    if (left := _LEFT.get()) is not None:
        left[0] -= terms
        if left[0] < 0:
            raise Exhausted
