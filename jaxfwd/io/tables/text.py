"""Reading a file as text, in whichever encoding it was saved."""

import codecs
import contextlib
import contextvars
import hashlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from jaxfwd.errors import InputError
from jaxfwd.io.tables.compressed import unpacked

notes = logging.getLogger("jaxfwd")

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


_digests: contextvars.ContextVar[list[tuple[str, str]] | None] = contextvars.ContextVar("digests", default=None)


@contextlib.contextmanager
def without_repeated_notes() -> Iterator[None]:
    """For reading one file several times."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        found = record.getMessage() not in seen
        seen.add(record.getMessage())
        return found

    notes.addFilter(is_new)
    try:
        yield
    finally:
        notes.removeFilter(is_new)


@contextlib.contextmanager
def digests_of_files(is_wanted: bool) -> Iterator[list[tuple[str, str]]]:
    """A list that gains the name and the digest of each file that is read in this context."""
    found: list[tuple[str, str]] = []
    token = _digests.set(found if is_wanted else None)
    try:
        yield found
    finally:
        _digests.reset(token)


def read_bytes(path: str | os.PathLike, limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            content = (
                b"" if (size := os.fstat(file.fileno()).st_size) > limit else file.read(size + 1 if size else limit + 1)
            )
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if max(size, len(content)) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit >> 20:,} MB; split it")
    if (digests := _digests.get()) is not None:
        digests.append((Path(path).name, hashlib.blake2b(content).hexdigest()))
    return unpacked(content, str(path), limit)


def encoding_of(content: bytes, path: str | os.PathLike, stated: str | None = None) -> str:
    """An encoding in which all of `content` decodes."""
    head = content[:4096]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None) or stated
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding {stated!r}; try utf-8 or cp1252") from None
    except UnicodeError:
        if encoding or 0 in head or any(byte in content for byte in b"\x81\x8d\x8f\x90\x9d"):
            raise InputError(
                f"{path}: is not {encoding or 'UTF-8'} text; save it as UTF-8, or give --encoding"
            ) from None
        notes.warning("%s: is not UTF-8, so it is read as Windows-1252; give --encoding if its text looks wrong", path)
        return "cp1252"
    return "utf-8-sig" if codecs.lookup(encoding or "utf-8").name == "utf-8" else str(encoding)
