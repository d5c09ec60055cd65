"""A picture's file. A comment in it holds the digest of the rest, by which we know it again.

Our name alone would not do: a drawing that was edited keeps it, and so does a paper's PDF.
"""

import os
import re
import struct
import zlib
from collections.abc import Callable
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

from gpuqmc._errors import InputError
from gpuqmc._report.exports import exporting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOTS_PER_INCH = 130
_LARGEST = 2**28  # bytes: no larger file is read, as none is ours


def _png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


# By how a format begins: what its comment stands before, and how a comment is written.
_COMMENTS: dict[bytes, tuple[bytes, Callable[[bytes], bytes]]] = {
    b"\x89PNG": (_png_chunk(b"IEND", b""), lambda text: _png_chunk(b"tEXt", b"Comment\0" + text)),
    b"%PDF": (b"startxref", lambda text: b"%% %b\n" % text),
    b"%!PS": (b"showpage", lambda text: b"%% %b\n" % text),
    b"<?xm": (b"</svg>", lambda text: b"<!-- %b -->\n" % text),
}


def _sealed(image: bytes) -> bytes:
    if image[:4] not in _COMMENTS:
        return image
    end, comment = _COMMENTS[image[:4]]
    body, end, rest = image.rpartition(end)
    return body + comment(b"gpuqmc " + sha256(image).hexdigest().encode()) + end + rest


def _is_old_curve(path: Path, image: bytes) -> bool:
    """The folders of release 0.1 hold a picture with no digest, but of one size and resolution."""
    size, per_metre = struct.pack(">II", 910, 715), round(DOTS_PER_INCH / 0.0254)
    marks = b"IHDR" + size, b"pHYs" + struct.pack(">II", per_metre, per_metre), b"Matplotlib"
    is_in_place = path.name == "curve.png" and path.with_suffix(".json").exists()
    return is_in_place and all(mark in image[:200] for mark in marks)


def is_picture(path: Path) -> bool:
    """One of ours, as we wrote it."""
    image = path.read_bytes() if path.stat().st_size < _LARGEST else b""
    if image[:4] not in _COMMENTS:
        return False
    if not (seal := re.search(rb"gpuqmc [0-9a-f]{64}", image)):
        return _is_old_curve(path, image)
    _, comment = _COMMENTS[image[:4]]
    return _sealed(image.replace(comment(seal[0]), b"")) == image


def saved(figure: "Figure", path: str | os.PathLike[str] | None, overwrite: bool) -> "Figure":
    """A name with no suffix gets that of a PNG."""
    if path is not None:
        name, image = os.fspath(path), BytesIO()
        name = name if Path(name).suffix else f"{name.rstrip('.')}.png"
        try:
            figure.savefig(image, format=Path(name).suffix[1:], dpi=DOTS_PER_INCH)
        except ValueError as error:
            raise InputError(f"cannot write {name}: {error}") from None
        with exporting(name, is_picture, overwrite) as file:
            file.write(_sealed(image.getvalue()))
    return figure
