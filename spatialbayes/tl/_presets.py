"""Presets: sets of arguments over one implementation."""

from collections.abc import Mapping
from typing import Any, Literal

from .._runtime.messages import check_choice

Preset = Literal["default", "published"]


def apply_preset(
    presets: Mapping[str, Mapping[str, Any]], preset: str, **given: Any
) -> dict[str, Any]:
    """Return a preset's settings, overridden by each argument that is not None."""
    check_choice("preset", preset, presets)
    return {
        **presets[preset],
        **{name: value for name, value in given.items() if value is not None},
    }
