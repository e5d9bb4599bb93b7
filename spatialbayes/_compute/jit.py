"""The one set of Numba options, and a cache that notices every change."""

import re
from collections.abc import Callable
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Kernels release the GIL and are threaded from Python: Numba's own thread pools compile
# slowly, and some of them abort when entered from several threads.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def _imported_files(path: Path) -> set[Path]:
    candidates = set()
    for dots, module, names in _RELATIVE_IMPORT.findall(path.read_text("utf-8")):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        for target in (base, *(base / name for name in re.findall(r"\w+", names))):
            candidates |= {target.with_suffix(".py"), target / "__init__.py"}
    return set(filter(Path.is_file, candidates))


@cache
def _source_stamp(path: Path) -> str:
    """Digest a module and all that it imports: a kernel freezes their helpers and constants."""
    files, waiting = set[Path](), {path}
    while waiting:
        files |= waiting
        waiting = set().union(*map(_imported_files, waiting)) - files
    return blake2b(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


def compiled(function: F) -> F:
    """Compile on the first call, and keep the machine code on disk."""
    try:
        kernel = numba.njit(cache=True, **_OPTIONS)(function)
        # Numba's own stamp covers only the kernel's file, and not whether bounds are checked.
        stamp = _source_stamp(Path(function.__code__.co_filename)), bool(numba.config.BOUNDSCHECK)
        kernel._cache._cache_file._source_stamp = stamp
    except (RuntimeError, AttributeError, OSError):  # no writable folder, no stamp, or no source
        kernel = numba.njit(**_OPTIONS)(function)
    return cast(F, kernel)


def inlined(function: F) -> F:
    """Compile a helper into each kernel that calls it."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))
