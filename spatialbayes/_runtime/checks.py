"""Checks of single arguments."""

import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from math import inf
from numbers import Real

from .messages import quote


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


def environment_number(name: str) -> float | None:
    """Return a setting from the environment, if it is there."""
    if not (given := os.environ.get(name)):
        return None
    with suppress(ValueError):
        if float(given) >= 0:
            return float(given)
    raise ValueError(f"{name} must be a number of at least 0, not {given!r}.")


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """Accept one name as well as several."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)
