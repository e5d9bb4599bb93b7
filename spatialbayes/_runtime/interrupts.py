"""Ctrl-C that cannot crash the interpreter.

Python handles a signal at its next instruction. After a kernel, that is in the code with which
Numba builds the returned objects, and Numba does not survive an exception there.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType
from typing import NoReturn


def _builds_a_result(frame: FrameType) -> bool:
    """Recognise Numba's unpickling of a type, and the constructor of a named tuple."""
    module = frame.f_globals.get("__name__", "")
    return bool(module == "numba.core.serialize" or module.startswith("namedtuple_"))


def _interrupt(*_: object) -> NoReturn:
    raise KeyboardInterrupt


def _handle(_: int, frame: FrameType | None) -> None:
    callers = [inner.f_back for inner, _ in walk_stack(frame) if _builds_a_result(inner)]
    if not callers or callers[-1] is None:
        _interrupt()
    # Raised at the next line of the kernel's caller, which also ends the tracing.
    callers[-1].f_trace = _interrupt
    sys.settrace(lambda *_: None)


@contextmanager
def interruptible() -> Iterator[None]:
    """Put Ctrl-C off until a kernel has returned, unless the program handles the signal itself."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
