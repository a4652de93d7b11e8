"""A limit on symbolic work. It counts factors, not seconds, so that every machine gives the same answer."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")
_LEFT: ContextVar[list[int] | None] = ContextVar("work left", default=None)


class _Exhausted(Exception):
    """The computation under way has used up its budget."""


def within(work: int, compute: Callable[[], Result]) -> Result | None:
    """Return the result, or None if it takes more work.

    Inside another limit, the work counts against that too.
    """
    outer = _LEFT.get()
    allowed = work if outer is None else min(work, outer[0])
    left = [allowed]
    token = _LEFT.set(left)
    try:
        return compute()
    except _Exhausted:
        return None
    finally:
        _LEFT.reset(token)
        if outer is not None:
            outer[0] -= allowed - left[0]


def spend(work: int) -> None:
    left = _LEFT.get()
    if left is not None:
        left[0] -= work
        if left[0] < 0:
            raise _Exhausted
