"""Unpacking gzip, bzip2, xz, zip and tar files, within a limit."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO

from jaxfwd.errors import InputError

MAX_UNPACKED = 512 << 20
_BLOCK = 16 << 20
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_FAULTS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def _blocks_of(stream: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    return iter(lambda: stream.read(_BLOCK), b"")


def _every_stream(content: bytes, new: Callable[[], bz2.BZ2Decompressor | lzma.LZMADecompressor]) -> Iterator[bytes]:
    """Python's own readers stop without a word at padding, or at a later stream that is damaged."""
    while content := content.lstrip(b"\0"):
        stream = new()
        yield stream.decompress(content, _BLOCK)
        while not stream.eof:
            if stream.needs_input:
                raise EOFError("it ends in the middle of a stream")
            yield stream.decompress(b"", _BLOCK)
        content = stream.unused_data


def _only_file(names: list[str], path: str) -> str:
    names = [name for name in names if not re.search(r"/$|(^|/)(\.[^/]|__MACOSX)", name)]
    if len(names) != 1:
        raise InputError(f"{path}: holds {len(names)} files ({', '.join(names)[:200]}); unpack the one to read")
    return names[0]


def _unpacked_blocks(content: bytes, path: str) -> Iterator[bytes] | None:
    """`None` for what is not packed, and for a workbook, which is a zip file too."""
    if content.startswith(b"\x1f\x8b"):
        return _blocks_of(gzip.GzipFile(fileobj=io.BytesIO(content)))
    if re.match(rb"BZh[1-9]1AY", content):
        return _every_stream(content, bz2.BZ2Decompressor)
    if content.startswith(b"\xfd7zXZ"):
        return _every_stream(content, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ))
    if content.startswith(b"PK\x03\x04"):
        names = (zipped := zipfile.ZipFile(io.BytesIO(content))).namelist()
        return None if _WORKBOOK_PARTS.intersection(names) else _blocks_of(zipped.open(_only_file(names, path)))
    if content[257:263] in (b"ustar\0", b"ustar "):
        tar = tarfile.TarFile(fileobj=io.BytesIO(content))
        member = tar.extractfile(_only_file([each.name for each in tar if each.isfile()], path))
        return member and _blocks_of(member)
    return None


def unpacked(content: bytes, path: str, limit: int) -> bytes:
    """Anything that is not packed comes back as it is. One packing may be inside another, as in a `.tar.gz`."""
    limit = min(limit, MAX_UNPACKED)
    for _ in range(2):
        if content.startswith((b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a")):
            raise InputError(f"{path}: is compressed, but not with gzip, bzip2, xz or zip; unpack it first")
        whole = io.BytesIO()
        try:
            if (blocks := _unpacked_blocks(content, path)) is None:
                break
            for block in blocks:
                whole.write(block)
                if whole.tell() > limit:
                    raise InputError(
                        f"{path}: unpacks to more than the limit of {limit >> 20:,} MB; unpack it first, or split it"
                    )
        except _FAULTS as error:
            raise InputError(f"{path}: cannot be unpacked ({error}); fetch or save it again") from None
        content = whole.getvalue()
    return content
