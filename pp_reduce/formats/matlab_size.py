"""Count the numbers and terms of an ``.m`` file far faster than parsing would, to refuse one past a limit early."""

from __future__ import annotations

import re
import string

from ..errors import FileError
from .source import MAX_CELLS

MAX_TERMS = 2_000_000

_PORTION = re.compile(r"(?s).{1,1000000}[^\n]*")
_TEXT = re.compile(rb"'[^'\n]*'|\"[^\"\n]*\"|[%#][^\n]*|\.\.\.[^\n]*")
_PLAIN_ROWS = re.compile(rb"[;\n\[][-+0-9.eE \t;\n]*(?=[;\n\]])")
_OPERATORS = re.compile(rb"[-+](?:(?<=[\d.].)|(?=[ \t]))")
_IN_WORDS = (string.ascii_letters + string.digits + "_").encode()
_SHAPES = bytes(ord("w") if code in _IN_WORDS else ord(" ") for code in range(256))


def check_counts(text: str) -> None:
    """Rows of bare numbers are cheap, and all else counts as terms. The parser counts again, and may find more."""
    cells = terms = 0
    for portion in _PORTION.finditer(text) if len(text) > MAX_TERMS else ():
        code = _TEXT.sub(lambda found: b" x " * (found[0][0] in b"'\""), portion[0].encode(errors="replace"))
        rest = _PLAIN_ROWS.sub(b";", _OPERATORS.sub(b"*", code))
        words = _words(rest)
        cells += _words(code) - words
        terms += words + sum(map(rest.count, (b"(", b"[", b"{", b"^")))
        if terms > MAX_TERMS:
            raise FileError(f"the file has more than the limit of {MAX_TERMS:,} terms in expressions.")
        if cells > MAX_CELLS:
            raise FileError(f"the file has more than the limit of {MAX_CELLS:,} numbers.")


def _words(code: bytes) -> int:
    for exponent in (b"e-", b"e+", b"E-", b"E+"):
        code = code.replace(exponent, b"e")
    return code.translate(_SHAPES, b".").count(b" w")
