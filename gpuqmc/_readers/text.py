"""The one place where a user's file becomes text, however it was compressed or encoded."""

import bz2
import gzip
import io
import json
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from gpuqmc._errors import InputError

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
# What pasting from a PDF or a web page leaves among numbers, and the DOS end-of-file mark.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2011", "-")
    | dict.fromkeys("\xa0\u2002\u2003\u2009\u202f\u3000\ufeff\u200b\x1a", " ")
)
_FORTRAN_REAL = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:(?:[edq]|\*\^)([+-]?\d+)|([+-]\d{3}))?", re.I | re.A
)
_FENCE = re.compile(r"^```\w*[ \t]*$", re.M)  # copied from Markdown with its code
_MAX_SMALL_FILE = 2_000_000
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_BINARY_KINDS = {
    rb"\x89HDF\r\n": "an HDF5 file, which cannot be compressed, piped or a job file",
    rb"PK\x03\x04": "a zip archive, as .npz, .xlsx and .docx files are too",
    rb"(?s:.{257})ustar[ \0]": "a tar archive: unpack it first",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it first",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
}


def fault(path: Path | str, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}")


def excerpt(text: str) -> str:
    """A piece of the file that is safe and short enough to show in a message."""
    if _CONTROL.search(text):
        return "binary data"
    text = " ".join(text.split())
    return repr(text if len(text) <= 70 else text[:67] + "...")


def plain(text: str) -> str:
    return text if text.isascii() and "\x1a" not in text else text.translate(_PLAIN)


def real_number(word: str) -> float | None:
    """Also Fortran's 1.5D-3 and 1.5-103 (a three-digit exponent), and Mathematica's 1.5*^-3."""
    parts = _FORTRAN_REAL.fullmatch(word)
    value = float(f"{parts[1]}e{parts[2] or parts[3] or 0}") if parts else math.nan
    return value if math.isfinite(value) else None


def _refuse_binary(path: Path, start: bytes, encoding: str) -> None:
    for mark, kind in _BINARY_KINDS.items():
        if re.match(mark, start):
            raise InputError(f"{path}: not a text file, but {kind}")
    text = start.decode(encoding, errors="replace")
    if len(_CONTROL.findall(text)) > 0.02 * len(text):
        raise InputError(f"{path}: not a text file, but binary data")


@contextmanager
def open_text(path: Path) -> Iterator[tuple[TextIO, Callable[[], float | None]]]:
    """The text, and a function for the share of the file that has been read, if it has a size.

    Bytes of another code page become U+FFFD: harmless in a comment, refused in a value.
    """
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            size = os.fstat(file.fileno()).st_size if file.seekable() else 0
            stream: Any = file
            for magic, module in _COMPRESSIONS.items():
                if stream.peek(8).startswith(magic):
                    stream = stack.enter_context(module.open(stream))
            start = stream.peek(512)[:512]
            encoding = json.detect_encoding(start)  # UTF-8, -16 or -32, with or without a mark
            _refuse_binary(path, start, encoding)
            text = stack.enter_context(io.TextIOWrapper(stream, encoding, errors="replace"))
            yield text, lambda: file.tell() / size if size else None
    except EOFError:
        raise InputError(f"{path}: the compressed file is cut off") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({cause})") from None


def read_small_text(path: Path) -> str:
    with open_text(path) as (stream, _):
        text = stream.read(_MAX_SMALL_FILE + 1)
    if len(text) > _MAX_SMALL_FILE:
        raise InputError(f"{path}: too large for a geometry or a job file")
    return _FENCE.sub("", text)
