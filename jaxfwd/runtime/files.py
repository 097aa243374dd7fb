"""Writing files so that a failure never leaves half of one, or a mixture of old and new ones."""

import contextlib
import os
import re
import shutil
import tempfile
import threading
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

_DESCRIPTOR = re.compile(r"/(?:dev|proc/[^/]+(?:/task/\d+)?)/fd/(\d+)")
_temporaries: set[Path] = set()
_renaming = threading.Lock()


def descriptor_of(path: str | os.PathLike) -> int | None:
    """The open file that a path such as /dev/stdout stands for."""
    link = os.path.abspath(path)
    for _ in range(40):
        link = os.path.join(os.path.realpath(os.path.dirname(link)), os.path.basename(link))
        if number := _DESCRIPTOR.fullmatch(link):
            return int(number[1])
        if not os.path.islink(link):
            break
        link = os.path.join(os.path.dirname(link), os.readlink(link))
    return None


def _is_stream(path: Path) -> bool:
    """A device, a pipe or a file that the shell opened cannot be replaced."""
    return descriptor_of(path) is not None or (path.exists() and not path.is_file())


def _temporary(folder: Path) -> Path:
    with _renaming:
        _temporaries.add(path := folder / f".{uuid.uuid4().hex}.tmp")
    return path


def _discard(paths: Sequence[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
        _temporaries.discard(path)


def abandon_writing() -> None:
    """For a process that is about to end at once, from another thread. Nothing is replaced after this."""
    _renaming.acquire()
    _discard(list(_temporaries))


def _put_in_place(new: dict[Path, Path]) -> None:
    """Every old file but the first is gone before a new one appears, and all come back after a failure."""
    old = {target: _temporary(target.parent) for target in new if target.exists() and len(new) > 1}
    first, moved = next(iter(new), None), []
    with _renaming:
        try:
            for target, backup in old.items():
                (shutil.copy2 if target == first else os.replace)(target, backup)
                moved.append(target)
            for target, temporary in new.items():
                temporary.replace(target)
                moved.append(target)
        except BaseException:
            for target in dict.fromkeys(moved):
                old[target].replace(target) if target in old else target.unlink()
            raise
        finally:
            _discard(list(old.values()))


@contextlib.contextmanager
def replacing_all(paths: Sequence[str | os.PathLike]) -> Iterator[list[Path]]:
    """Temporary files to write, which take the places of `paths` together, and only if the block succeeds."""
    streams = [path for path in map(Path, paths) if _is_stream(path)]
    targets = [path if path in streams else Path(os.path.realpath(path)) for path in map(Path, paths)]
    new = {path: _temporary(Path(tempfile.gettempdir()) if path in streams else path.parent) for path in targets}
    try:
        yield [new[target] for target in targets]
        for target, temporary in new.items():
            with temporary.open("rb+") as written:
                if target in streams:
                    number = descriptor_of(target)
                    with open(target if number is None else os.dup(number), "wb") as stream:
                        shutil.copyfileobj(written, stream)
                    continue
                os.fsync(written.fileno())
            if target.exists():
                temporary.chmod(target.stat().st_mode)
        _put_in_place({target: temporary for target, temporary in new.items() if target not in streams})
    finally:
        _discard(list(new.values()))


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    with replacing_all([path]) as (temporary,):
        yield temporary


def write_atomically(path: str | os.PathLike, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)
