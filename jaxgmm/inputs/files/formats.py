"""Open a file, recognise its format by its first bytes, and hand it to that format's reader."""

import gzip
from contextlib import ExitStack
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Literal, cast

import pandas as pd

from jaxgmm.errors import InputError
from jaxgmm.inputs.files.header import Wanted
from jaxgmm.inputs.files.parquet import read_parquet
from jaxgmm.inputs.files.size import REMEDY, Allowance, size_of
from jaxgmm.inputs.files.stata import read_stata
from jaxgmm.inputs.files.text import read_text
from jaxgmm.inputs.files.workbook import read_workbook

_BLOCK = 2**20
_SMALL = 2**24  # bytes of a copy that stay in memory, and not in a temporary file
_SAMPLE_BLOCKS = 64  # that show how tightly a gzip is packed


def _start(source: IO[bytes]) -> bytes:
    source.seek(0)
    start = source.read(16)
    source.seek(0)
    return start


def _kind(start: bytes, path: Path) -> Literal["workbook", "parquet", "stata", "text"]:
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    if start.startswith(b"PAR1"):
        return "parquet"
    if start.startswith(b"<stata_dta>") or path.name.lower().endswith((".dta", ".dta.gz")):
        return "stata"
    return "text"


def _copied(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """What is left of a stream, as a file that can be read in any order."""
    allowance, copy = Allowance(), stack.enter_context(SpooledTemporaryFile(_SMALL))  # noqa: SIM115
    while block := stream.read(_BLOCK):
        copy.write(block)
        allowance.check(copy.tell(), "The file")
    return copy


def _unpacked(packed: IO[bytes], stack: ExitStack) -> tuple[IO[bytes], int]:
    """A gzip's content, and its size as the start foretells it. The stated one wraps at 4 GB."""
    packed_size = size_of(packed)
    stream = stack.enter_context(gzip.GzipFile(fileobj=packed, mode="rb"))
    sample = sum(len(stream.read(_BLOCK)) for _ in range(_SAMPLE_BLOCKS))
    size = sample * packed_size // packed.tell()
    Allowance().check(size, "The unpacked file")
    return cast(IO[bytes], stream), size


def read(
    path: Path,
    words: str,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    labels: str = "",
    categories: str = "",
) -> pd.DataFrame:
    """A file's table, with each row's number in the file as its index.

    `words` is text that holds the names of the columns that will be used. They help to find the
    header, and only those columns are read: the others keep their names, but are empty and sparse.
    `labels` holds those that name groups, and `categories` those whose groups name coefficients.
    """
    wanted = Wanted(words, f"{labels} {categories}", categories)
    with path.open("rb") as file, ExitStack() as stack:
        try:
            source = file if file.seekable() else _copied(file, stack)
            is_packed = _start(source).startswith(b"\x1f\x8b")
            source, size = _unpacked(source, stack) if is_packed else (source, size_of(source))
            kind = _kind(_start(source), path)
            if kind == "text":
                return read_text(source, size, wanted, encoding, separator, decimal)
            if is_packed:  # the other readers jump about, which is slow in a gzip
                source = _copied(source, stack)
                source.seek(0)
            if kind == "workbook":
                return read_workbook(source, wanted, sheet, decimal)
            return read_parquet(source, wanted) if kind == "parquet" else read_stata(source, wanted)
        except (InputError, Warning):  # the caller may have turned warnings into errors
            raise
        except ImportError:
            raise InputError('This kind of file needs the "files" extra: install it.') from None
        except MemoryError:
            raise InputError(f"{path} does not fit in memory: {REMEDY}.") from None
        except Exception as error:  # each library has errors of its own for a damaged file
            raise InputError(f"Cannot read {path}: {error}") from None
