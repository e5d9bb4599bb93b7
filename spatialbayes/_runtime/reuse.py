"""Work that several tools would repeat, done once while their input is known not to change.

Between a user's own calls anything may change, so only the command makes that promise.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
#: By the identity of each unchanging object: the object, which keeps that identity taken, and what
#: has been derived from it.
_Derived = dict[int, tuple[object, dict[Hashable, Any]]]
_current = ContextVar[_Derived | None]("reuse", default=None)


@contextmanager
def unchanging(source: object) -> Iterator[None]:
    """Promise that the matrices, coordinates and sections of `source` stay as they are."""
    token = _current.set({id(source): (source, {})})
    try:
        yield
    finally:
        _current.reset(token)


def reused(source: object, key: Hashable, compute: Callable[[], T]) -> T:
    """Return ``compute()``, or its earlier value if `source` is unchanging. Never write to it.

    `key` must name all else that the value depends on. The value is itself an unchanging source.
    """
    known = _current.get()
    if known is None or id(source) not in known:
        return compute()
    derived = known[id(source)][1]
    if key not in derived:
        value = derived[key] = compute()
        known.setdefault(id(value), (value, {}))
    return derived[key]
