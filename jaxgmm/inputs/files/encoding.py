"""From the bytes of a text file to its lines, a block at a time."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.files.size import Allowance

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLOCK = 2**18
_EVIDENCE_BLOCKS = 256  # 64 MB
_LONGEST_LINE = 2**24
_BYTES_PER_CHARACTER = 32  # of a line, once it is split into short cells

# The "surrogateescape" handler keeps a byte that it cannot decode as one of these code points.
_STRAY = re.compile("[\udc80-\udcff]+")
_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}


def _declared(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zeros of UTF-16."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _is_utf8(source: IO[bytes]) -> bool:
    """Whether, beyond ASCII, valid UTF-8 outweighs stray bytes. Windows text is seldom valid."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    valid = stray = 0
    source.seek(0)
    for _ in range(_EVIDENCE_BLOCKS):
        text = decoder.decode(source.read(_BLOCK))
        if not text.isascii():
            text, count = _STRAY.subn("", text)
            stray += count
            valid += len(text) - len(text.encode("ascii", "ignore"))
    return stray == 0 or valid > stray or valid == stray == 1


class Lines:
    """A file's lines, each ending in a line feed. Every loop over them starts from the top.

    In UTF-8, a stray byte is read as Windows-1252 and the text around it is left alone.
    """

    def __init__(self, source: IO[bytes], encoding: str | None) -> None:
        source.seek(0)
        found = encoding or _declared(source.read(2000))
        self._source = source
        self._guessed_windows = found is None and not _is_utf8(source)
        self._encoding = found or ("cp1252" if self._guessed_windows else "utf-8")
        self._longest = min(_LONGEST_LINE, max(Allowance().free // _BYTES_PER_CHARACTER, _BLOCK))
        self._first_odd_line: int | None = None

    def _blocks(self) -> Iterator[str]:
        self._source.seek(0)
        try:
            b"\0\0\0\0".decode(self._encoding, "ignore")  # refuses codecs that are not for text
            is_utf8 = codecs.lookup(self._encoding).name.startswith("utf-8")
            errors = "surrogateescape" if is_utf8 or self._guessed_windows else "strict"
            decoder = codecs.getincrementaldecoder(self._encoding)(errors)
            newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
            while block := self._source.read(_BLOCK):
                yield newlines.decode(block)
            yield newlines.decode(b"", final=True)
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"Cannot read the file as {self._encoding} ({error}): pass --encoding."
            ) from None

    def _mended(self, line: str, number: int) -> str:
        if "\0" in line:
            raise InputError(
                f"The file is not text, Excel, Stata or Parquet: line {number} has a zero byte."
            )
        if line.isascii():
            return line
        if self._guessed_windows or _STRAY.search(line):
            self._first_odd_line = self._first_odd_line or number
            line = line.translate(_AS_WINDOWS)
        return line.lstrip("\ufeff")

    def __iter__(self) -> Iterator[str]:
        number, rest = 0, ""
        for block in self._blocks():
            *lines, rest = (rest + block).split("\n")
            for line in lines:
                number += 1
                yield self._mended(line, number) + "\n"
            if len(rest) > self._longest:
                raise InputError(
                    f"Line {number + 1} has over {self._longest:,} characters, too many to hold "
                    "in memory: save the table with one row on each line, or with fewer columns."
                )
        if last := self._mended(rest.rstrip("\0\x1a"), number + 1):
            yield last

    def warn_of_guesses(self) -> None:
        """Say where the lines that were read were not UTF-8."""
        if self._first_odd_line is None:
            return
        if self._guessed_windows:
            warn(
                f"The file is not UTF-8 (see line {self._first_odd_line}), and is read as "
                "Windows-1252. If not, pass --encoding."
            )
        else:
            warn(
                f"The file is UTF-8 but for stray bytes, first in line {self._first_odd_line}. "
                "They are read as Windows-1252: check them, or pass --encoding."
            )
