"""Unpacking gzip, bzip2, xz, zip and tar files, within a limit."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib

from jaxfwd.errors import InputError

MAX_UNPACKED = 512 << 20
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_FAULTS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def _one_stream(stream: bz2.BZ2Decompressor | lzma.LZMADecompressor, content: bytes, most: int) -> bytes:
    """Python's own readers would stop without a word at padding, or at a later stream that is damaged."""
    found = stream.decompress(content, most)
    if len(found) < most and (not stream.eof or stream.unused_data.strip(b"\0")):
        raise EOFError("it is not one whole stream of bzip2 or xz, and only that is read")
    return found


def _only_file(names: list[str], path: str) -> str:
    names = [name for name in names if not re.search(r"/$|(^|/)(\.[^/]|__MACOSX)", name)]
    if len(names) != 1:
        raise InputError(f"{path}: holds {len(names)} files ({', '.join(names)[:200]}); unpack the one to read")
    return names[0]


def _unpacked_once(content: bytes, path: str, most: int) -> bytes | None:
    """`None` for what is not packed, and for a workbook, which is a zip file too."""
    if content.startswith(b"\x1f\x8b"):
        return gzip.open(io.BytesIO(content)).read(most)
    if re.match(rb"BZh[1-9]1AY|\xfd7zXZ", content):
        return _one_stream(bz2.BZ2Decompressor() if content[0] == ord("B") else lzma.LZMADecompressor(), content, most)
    if content.startswith(b"PK\x03\x04"):
        names = (zipped := zipfile.ZipFile(io.BytesIO(content))).namelist()
        return None if _WORKBOOK_PARTS.intersection(names) else zipped.open(_only_file(names, path)).read(most)
    if content[257:263] in (b"ustar\0", b"ustar "):
        tar = tarfile.TarFile(fileobj=io.BytesIO(content))
        member = tar.extractfile(_only_file([each.name for each in tar if each.isfile()], path))
        return member.read(most) if member else None
    return None


def unpacked(content: bytes, path: str, limit: int) -> bytes:
    """Anything that is not packed comes back as it is. One packing may be inside another, as in a `.tar.gz`."""
    limit = min(limit, MAX_UNPACKED)
    for _ in range(2):
        if content.startswith((b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a")):
            raise InputError(f"{path}: is compressed, but not with gzip, bzip2, xz or zip; unpack it first")
        try:
            if (inner := _unpacked_once(content, path, limit + 1)) is None:
                break
        except _FAULTS as error:
            raise InputError(f"{path}: cannot be unpacked ({error}); unpack it yourself, or fetch it again") from None
        if len(content := inner) > limit:
            raise InputError(
                f"{path}: unpacks to more than the limit of {limit >> 20:,} MB; unpack it first, or split it"
            )
    return content
