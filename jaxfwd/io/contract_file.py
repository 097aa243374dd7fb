"""A storage or a swing contract from a TOML file."""

import contextlib
import dataclasses
import difflib
import tomllib
from collections.abc import Iterator

from jaxfwd.contracts.flexible import AbstractFlexible, Storage, Swing
from jaxfwd.errors import InputError
from jaxfwd.io.tables.text import as_utf8, read_bytes
from jaxfwd.runtime.annotations import FilePath

_KINDS: dict[str, type[AbstractFlexible]] = {"storage": Storage, "swing": Swing}
_MAX_BYTES = 1 << 20


@contextlib.contextmanager
def located(path: FilePath | AbstractFlexible) -> Iterator[None]:
    """An error names the file, if there is one."""
    try:
        yield
    except InputError as error:
        raise error if isinstance(path, AbstractFlexible) else InputError(f"{path}: {error}") from None


def _contract(terms: dict[str, object]) -> AbstractFlexible:
    if not (isinstance(kind := terms.pop("kind", None), str) and kind in _KINDS):
        problem = "is missing" if kind is None else f"is {kind!r:.60}"
        raise InputError(f'kind {problem}; begin the file with kind = "storage" or kind = "swing"')
    fields = {each.name: each for each in dataclasses.fields(_KINDS[kind])}
    for key in (key for key in terms if key not in fields):
        near = difflib.get_close_matches(key.lower(), fields, 1)
        fix = f"did you mean {near[0]}?" if near else f"choose from {', '.join(fields)}"
        raise InputError(f"{key!r:.60} is no key of a {kind} contract; {fix}")
    for key in (key for key, each in fields.items() if each.default is dataclasses.MISSING and key not in terms):
        raise InputError(f"{key} is missing, and a {kind} contract needs it; add it above any [[ratchets]]")
    return _KINDS[kind](**terms)  # type: ignore[arg-type]


def read_contract(path: FilePath) -> AbstractFlexible:
    text = as_utf8(read_bytes(path, _MAX_BYTES), path).decode()
    with located(path):
        try:
            terms = tomllib.loads("\n".join(text.splitlines()))
        except (ValueError, RecursionError) as error:
            fix = 'write each term as capacity = 3000, start = 2026-04-01 or kind = "storage"'
            raise InputError(f"is not valid TOML: {error}; {fix}") from None
        return _contract(terms)
