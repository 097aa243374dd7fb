"""Unpacking gzip, bzip2, xz and zip files, within a limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import IO

from jaxfwd.errors import InputError

MAX_UNPACKED = 512 << 20
_BLOCK = 16 << 20
_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}


def _only_member(content: bytes, path: str) -> IO[bytes] | None:
    """`None` for a workbook, which is a zip file too."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        return None
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if len(names) != 1:
        raise InputError(f"{path}: holds {len(names)} files ({', '.join(names)[:200]}); unpack the one to read")
    return archive.open(names[0])


def unpacked(content: bytes, path: str, limit: int) -> bytes:
    """Anything that is not compressed comes back as it is."""
    if content.startswith((b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a")):
        raise InputError(f"{path}: is compressed, but not with gzip, bzip2, xz or zip; unpack it first")
    limit, whole = min(limit, MAX_UNPACKED), io.BytesIO()
    try:
        streams = (opened(io.BytesIO(content)) for mark, opened in _STREAMS.items() if re.match(mark, content))  # type: ignore[operator]
        stream = _only_member(content, path) if content.startswith(b"PK\x03\x04") else next(streams, None)
        if stream is None:
            return content
        while whole.tell() <= limit and (block := stream.read(_BLOCK)):
            whole.write(block)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: cannot be unpacked ({error}); fetch or save it again") from None
    if whole.tell() > limit:
        raise InputError(f"{path}: unpacks to more than the limit of {limit >> 20:,} MB; unpack it first, or split it")
    return whole.getvalue()
