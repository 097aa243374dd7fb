"""The name under which a program is cached, and whether that name covers all the code in it."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxfwd.runtime import cache
from jaxfwd.runtime.bundles import Bundle, outline
from jaxfwd.runtime.settings import PACKAGE, hardware, library_versions, source_digest

# Their code is covered by a digest or a version.
_VERSIONED_PACKAGES = ("jaxfwd", "optax")
# No layer that is traced imports these, so an edit there leaves every trace as it is.
_NEVER_TRACED = ("io", "report", "cli")
# JAX's settings that say where things are kept or run, and change no trace.
_INCIDENTAL = re.compile("cache|jax_default_device|jax_platforms|traceback|preemption|log|most_optimizations")


class ProgramName(NamedTuple):
    """`text` names the compiled program, which JAX finds by its whole content. Its `trace` has only a name to go by.

    If the program `has_user_code`, the same `trace` may stand for other code tomorrow.
    """

    text: str
    trace: str
    has_user_code: bool


def is_user_code(function_or_class: object) -> bool:
    return str(function_or_class.__module__).partition(".")[0] not in _VERSIONED_PACKAGES


def _described(value: object, code: list[object]) -> object:
    """`value` without any address. Every function and class in it is added to `code`."""
    if value is None or isinstance(value, str | int | float | np.dtype) or value is int or value is float:
        return value
    if isinstance(value, PyTreeDef):
        return _described(outline(value), code)
    if isinstance(value, Bundle):
        return _described(value.contents.structure, code), value.contents.types
    if type(value) in (tuple, list, dict):
        parts = value.items() if isinstance(value, dict) else value
        return [type(value).__name__, *(_described(part, code) for part in parts)]  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _described(type(value), code), _described(fields, code)
    if hasattr(value, "__qualname__"):
        code.append(value)
        return value.__module__, value.__qualname__
    return _described(type(value), code), _described([*value], code) if isinstance(value, tuple) else repr(value)


@functools.cache
def _traced_source() -> str:
    return source_digest(PACKAGE, _NEVER_TRACED)


def _is_beyond_digest(function_or_class: object) -> bool:
    module = str(function_or_class.__module__)
    return is_user_code(function_or_class) or module.startswith(tuple(f"jaxfwd.{name}" for name in _NEVER_TRACED))


def program_name(function: Callable, identity: tuple, device: jax.Device) -> ProgramName:
    """`identity` holds the structure and types of the arguments, and the constants."""
    code: list[object] = []
    parts = _described((function, identity), code)
    settings = sorted((name, str(value)) for name, value in jax.config.values.items() if not _INCIDENTAL.search(name))
    digest = hashlib.blake2b(repr((parts, settings, library_versions(), hardware(device))).encode(), digest_size=16)
    text = f"{cache.PREFIX}{function.__name__.strip('_')}_{digest.hexdigest()}"
    return ProgramName(text, f"{text}_{_traced_source()}.trace", any(map(_is_beyond_digest, code)))
