"""Files that appear whole or not at all."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import TypeAlias

FilePath: TypeAlias = str | PathLike[str]
#: Seconds between attempts. On Windows a virus scanner or OneDrive briefly holds each new file.
PAUSES = (0.02, 0.1, 0.4, 1.5, 3.0)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it there once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(temporary, path)
    finally:
        with suppress(OSError):  # a writer that failed may still hold it, and its error matters
            temporary.unlink()


def _replace(temporary: Path, path: Path) -> None:
    for pause in (*PAUSES, None):
        try:
            temporary.replace(path)
            return
        except PermissionError as error:
            if pause is None:
                raise PermissionError(
                    error.errno,
                    f"{path} could not be replaced ({error.strerror}). Close it in any program "
                    "that has it open, such as Excel or a notebook, or write to another place.",
                ) from error
            time.sleep(pause)
