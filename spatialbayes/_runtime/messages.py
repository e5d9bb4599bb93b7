"""What the user is told, at scanpy's verbosity."""

import contextlib
import warnings
from collections.abc import Collection, Iterable
from inspect import currentframe
from itertools import islice
from math import inf
from numbers import Real
from pathlib import Path

_INTERNAL = str(Path(__file__).parent.parent), contextlib.__file__


class SpatialBayesWarning(UserWarning):
    """The result is valid, but something about it or its input needs attention."""


def info(message: str) -> None:
    """Log a message that shows at ``scanpy.settings.verbosity`` 2 and above."""
    from scanpy import logging

    logging.info(message)


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpatialBayesWarning, stacklevel=level)


def shows_progress() -> bool:
    """Say whether the verbosity allows progress bars."""
    from scanpy import settings

    return int(settings.verbosity) >= 1


def quote(names: Iterable[object], most: int = 5) -> str:
    """List the first few names for a message."""
    shown = [repr(str(name)) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "") or "none"


def one_line(error: object) -> str:
    """Return an error's or a warning's message, without line breaks."""
    # A KeyError prints its message in quotes.
    message = error.args[0] if isinstance(error, KeyError) and error.args else error
    return " ".join(str(message).split()) or type(error).__name__


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among an argument's choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{argument}` must be one of {quote(choices, 20)}, not {value!r}.")


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    index = getattr(value, "__index__", None)
    if index is None or isinstance(value, bool) or index() < least:
        raise ValueError(f"`{argument}` must be a whole number of at least {least}, not {value!r}.")


def check_probability(argument: str, value: object) -> None:
    """Refuse a value that is not strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"`{argument}` must be between 0 and 1, not {value!r}.")


def check_positive(argument: str, value: object, *, infinite: bool = False) -> None:
    """Refuse a value that is not a positive number."""
    if not isinstance(value, Real) or not float(value) > 0 or (value == inf and not infinite):
        raise ValueError(f"`{argument}` must be a positive number, not {value!r}.")
