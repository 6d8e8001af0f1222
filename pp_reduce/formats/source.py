"""Open an input file: limits of size and nesting, and the encodings that people save text in."""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import FileError, ReductionError

MAX_BYTES = 500_000_000
MAX_NESTING = 40
MAX_CELLS = 50_000_000

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def check_size(size: int, what: str = "the file") -> None:
    """Refuse more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise FileError(f"{what} is larger than the limit of {MAX_BYTES // 10**6} MB.")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the name of the file on every `FileError` and `OSError` of the block."""
    try:
        yield
    except OSError as error:
        raise FileError(f"{path}: {error.strerror or error}.") from error
    except FileError as error:
        error.args = (f"{path}: {error}",)
        raise


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Check that `path` is a file within the size limit, and name it in the errors of the block."""
    with naming(path):
        if not path.is_file():
            raise FileError("this is a folder or a device, not a file." if path.exists() else "there is no such file.")
        size = path.stat().st_size
        if not size:
            raise FileError("the file is empty.")
        check_size(size)
        yield


@contextmanager
def as_file_error(fault: str) -> Iterator[None]:
    """Turn whatever another library raises on data that it cannot handle into a `FileError`."""
    try:
        yield
    except ReductionError:
        raise
    except Exception as error:
        raise FileError(f"{fault} ({type(error).__name__}: {str(error)[:300]}).") from error


def read_text(path: Path) -> str:
    return decode(path.read_bytes())


def decode(data: bytes) -> str:
    """Decode a text file, with every line ending turned into ``\\n``."""
    with suppress(UnicodeDecodeError):
        text = _decode(data).lstrip("\ufeff").rstrip("\x1a")
        if "\0" not in text:
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise FileError("this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _decode(data: bytes) -> str:
    if encoding := _marked_encoding(data):
        return data.decode(encoding)
    with suppress(UnicodeDecodeError):
        return data.decode()
    # Line by line, because one line pasted from elsewhere must not spoil the names in the others.
    return "".join(map(_decode_line, data.splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
