"""Files, however they were packed and encoded."""

import bz2
import codecs
import gzip
import lzma
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from io import TextIOWrapper
from pathlib import Path
from typing import IO, Any

from .._runtime.memory import scratch_folder
from .._runtime.messages import warn

_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
#: The longer marks come first, since UTF-32's starts like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def unpacked_name(path: Path) -> str:
    """Return a file's name in lower case, without the ending of its compression."""
    return re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())


def _packer(path: Path) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        head = file.read(8)
    return next((opener for magic, opener in _PACKERS.items() if head.startswith(magic)), None)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yield a file's unpacked bytes, and the file itself."""
    packer = _packer(path)
    with path.open("rb") as file:
        try:
            yield packer(file) if packer else file, file
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            if getattr(error, "errno", None):  # the system's, such as a full disk
                raise
            raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from error
        except UnicodeError as error:
            raise ValueError(
                f"{path} is cut short or in another encoding ({error}). Copy it again, or name "
                "that with `encoding=`."
            ) from error


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield the file or, since archives compress even HDF5 and Parquet, an unpacked copy."""
    if path.is_dir() or _packer(path) is None:
        yield path
        return
    with tempfile.TemporaryDirectory(dir=scratch_folder(), ignore_cleanup_errors=True) as folder:
        copy = Path(folder, unpacked_name(path))
        with _opened(path) as (source, _), copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        yield copy


def read_bytes(path: Path) -> bytes:
    """Unpack a file."""
    with _opened(path) as (source, _):
        return source.read()


def read_text(path: Path, encoding: str | None = None) -> str:
    """Unpack and decode a file, and end its lines with a line feed."""
    with _opened(path) as (source, _):
        data = source.read()
        found = _encoding(data, path, encoding)
        text = data.decode(found, _errors(found)).lstrip("\ufeff")
    return _checked(text, path).replace("\r\n", "\n").replace("\r", "\n")


def text_blocks(
    path: Path, encoding: str | None, size: int, *, quiet: bool = False
) -> Generator[tuple[str, int], None, None]:
    """Yield whole lines, about `size` characters at a time, and the file's bytes read so far."""
    with _opened(path) as (source, _):
        head = source.read(2**20)
    with _opened(path) as (source, file):
        found = _encoding(head, path, encoding, quiet=quiet)
        with TextIOWrapper(source, found, _errors(found)) as stream:
            while block := stream.read(size):
                yield _checked((block + stream.readline()).lstrip("\ufeff"), path), file.tell()


def check_ending(path: Path) -> None:
    """Warn of a program's output that stops within a line. A compressed one has its own check."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        ending = file.read().rstrip(b"\0")
    if not ending.endswith((b"\n", b"\r")) and _packer(path) is None:
        warn(f"{path.name} stops without ending its last line, so it may be cut short.")


def _checked(text: str, path: Path) -> str:
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text


def _errors(encoding: str) -> str:
    return "replace" if encoding == "cp1252" else "strict"  # which leaves five bytes undefined


def _encoding(data: bytes, path: Path, given: str | None, *, quiet: bool = False) -> str:
    """Return the encoding that is given, or else that of a file that starts with `data`."""
    if given:
        try:
            "a".encode(given)
        except LookupError:
            raise ValueError(f"`encoding` must name a text encoding, not {given!r}.") from None
        return given
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    if head.count(0) > len(head) // 3:  # UTF-16 without a mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
        return "utf-8"
    except UnicodeDecodeError:
        odd = re.search(r"\w{0,12}[^\x00-\x7f]\w{0,12}", data.decode("cp1252", errors="replace"))
    if not quiet:
        warn(
            f"{path.name} is not UTF-8, so it is read as Western European text, as in "
            f"{odd[0] if odd else ''!r}. If that is wrong, save it as UTF-8 or pass `encoding=`."
        )
    return "cp1252"
