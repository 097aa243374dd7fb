"""Reading a file as text, in whichever encoding it was saved."""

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


def as_utf8(content: bytes, path: str | os.PathLike, stated: str | None = None) -> bytes:
    """From the encoding that is `stated` or that a byte-order mark gives, or else from UTF-8 or Windows-1252."""
    if content and (stated or not content.isascii()):
        from bs4.dammit import UnicodeDammit

        tried = [stated] if stated else ["utf-8", "windows-1252"]
        found = UnicodeDammit(content, user_encodings=tried)
        is_known = found.original_encoding in (*map(str.lower, tried), found.detector.sniffed_encoding)
        if found.unicode_markup is None or found.contains_replacement_characters or not is_known:
            raise InputError(f"{path}: is not {stated or 'UTF-8'} text; save it as UTF-8, or give its --encoding")
        if found.original_encoding == "windows-1252" and not stated:
            notes.warning(
                "%s: is not UTF-8, so it is read as Windows-1252; give --encoding if its text looks wrong", path
            )
        content = found.unicode_markup.encode()
    if 0 in content[:4]:
        raise InputError(f"{path}: is not UTF-8 text; save it as that, or give an --encoding such as utf-16-le")
    return content
