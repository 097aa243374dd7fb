"""The folder of compiled programs. JAX's persistent cache fills it; `executables.py` adds their traces."""

import contextlib
import logging
import os
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

from jaxfwd.runtime import internals

PREFIX = "jaxfwd_"
UNREADABLE = f"Error reading persistent compilation cache entry for 'jit_({PREFIX}[^']*)'"
_MAX_BYTES = 512 << 20
_folder: Path | None = None
_notes = logging.getLogger("jaxfwd")


def cache_folder() -> Path | None:
    return _folder


def _is_private(folder: Path) -> bool:
    if not hasattr(os, "geteuid"):
        return True
    import grp
    import pwd

    status, is_own_group = folder.stat(), False
    with contextlib.suppress(KeyError):
        group = grp.getgrgid(status.st_gid)
        is_own_group = {group.gr_name, *group.gr_mem} == {pwd.getpwuid(status.st_uid).pw_name}
    others = stat.S_IWOTH | (0 if is_own_group else stat.S_IWGRP)
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & others


def _usable(given: str | os.PathLike | None) -> Path | None:
    try:
        folder = Path(given or platformdirs.user_cache_dir("jaxfwd"))
        if not (given or folder.is_absolute()):
            raise RuntimeError("there is no home folder")
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if _is_private(folder):
            return folder.absolute()
        _notes.warning("%s: others can write to it, so no programs are kept there; run chmod go-w on it", folder)
    except (OSError, RuntimeError, KeyError) as error:
        say = _notes.warning if given else _notes.info
        say("No programs are kept between runs (%s); set JAXFWD_CACHE to a folder of your own.", error)
    return None


def _keep_in(folder: Path | None, jax_folder: str | None) -> None:
    global _folder
    _folder = folder
    if jax_folder != jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", jax_folder)
        # Without this, a process that has already compiled something goes on using its first folder.
        if reset := internals.optional("jax.experimental.compilation_cache.compilation_cache", "reset_cache"):
            reset()


def enable_cache(folder: str | os.PathLike | None = None) -> Path | None:
    """Keep compiled programs between runs.

    This turns on JAX's persistent cache for the whole process, in that folder unless it has one already. The files
    hold executable code, so a folder that others can write to is not used, be it JAX's own.

    Args:
        folder: By default `$JAXFWD_CACHE`, or else `jaxfwd` in the user's cache folder.

    Returns:
        The folder, or `None` if none is used.

    Examples:
        >>> jaxfwd.enable_cache().is_dir()
        True
    """
    usable, theirs = _usable(folder or os.environ.get("JAXFWD_CACHE")), jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    theirs = None if _folder and theirs == str(_folder) else theirs
    # A remote store has no owner to check.
    theirs = theirs if not theirs or "://" in theirs or _usable(theirs) else None
    _keep_in(usable, theirs or (usable and str(usable)) or None)
    if usable:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # JAX would warn of a bad entry on every run, and never replace it.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
        warnings.filterwarnings("error", UNREADABLE)
    return usable


def disable_cache() -> None:
    _keep_in(None, None)


def entries(name: str) -> Iterator[Path]:
    """The compiled programs of this name, which may be a pattern."""
    theirs = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    return Path(theirs).glob(f"jit_{name}-*") if theirs else iter(())


def evict(folder: Path) -> None:
    """Down to the limit, from the least recently used."""
    kept = 0
    with contextlib.suppress(OSError):
        files = [
            (path.stat(), path) for pattern in (f"{PREFIX}*.trace", "jit_*-cache") for path in folder.glob(pattern)
        ]
        for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
            if (kept := kept + status.st_size) > _MAX_BYTES:
                path.unlink()
