"""Model files: JSON that holds every bit of every parameter."""

import dataclasses
import datetime
import difflib
import inspect
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.io.tables.text import as_utf8, read_bytes
from jaxfwd.models.clock import Clock
from jaxfwd.models.exponential import ExponentialLoadings
from jaxfwd.models.fitted import Fitted, RefitMemory
from jaxfwd.models.joint import AnyModel, Commodity, JointModel, commodities_of
from jaxfwd.models.jump import JumpCovariance
from jaxfwd.models.laguerre import LaguerreLoadings
from jaxfwd.models.marks import Marks
from jaxfwd.models.model import Model
from jaxfwd.models.stream import JumpStream
from jaxfwd.models.wishart import WishartCovariance
from jaxfwd.runtime.annotations import FilePath
from jaxfwd.runtime.files import write_atomically

FORMATS = (1, 2, 3)
MODEL_FILE = "model.json"
_MAX_BYTES = 16 << 20
_KINDS: dict[str, dict[str, type]] = {
    "loadings": {"laguerre": LaguerreLoadings, "exponential": ExponentialLoadings},
    "covariance": {"wishart": WishartCovariance, "jump": JumpCovariance},
}
_KIND_OF = {cls: kind for family in _KINDS.values() for kind, cls in family.items()}
_OBJECTS = {"marks": Marks, "fitted": Fitted, "clock": Clock, "refit": RefitMemory}
_WORDS = {"drift", "law", "correlation", "calendar", "commodity", "robust", "fits_clock"}
_DATES = {"date", "dates", "last_expiry", "last_delivery", "events", "filled"}
_DERIVED = {"days", "on_month_starts"}
_OMITTED_IF_EMPTY = {"shift", "commodities"}


def _choices(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(known), 1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def _require_numbers(value: Any, where: str) -> None:
    if isinstance(value, list):
        for entry in value:
            _require_numbers(entry, where)
    elif isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{where} must hold numbers, without quotes, but has {json.dumps(value)[:40]}")


def _built(cls: type, fields: Any, where: str) -> Any:
    if not isinstance(fields, dict):
        raise InputError(f"{where.rstrip('.')} must be an object in braces")
    parameters = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
    known = list(parameters)[1:]
    for key in fields:
        if key not in known:
            raise InputError(f"unknown key {where + key!r}; {_choices(key, known)}")
    fields = {key: value for key, value in fields.items() if value is not None}
    for key in known:
        if key not in fields and parameters[key].default is inspect.Parameter.empty:
            raise InputError(f"{where}{key} is missing")
    arguments = {key: _field(key, value, where + key) for key, value in fields.items()}
    try:
        return cls(**arguments)
    except InputError as error:
        raise InputError(f"{where}{error}") from None


def _field(key: str, value: Any, where: str) -> Any:
    if key in _KINDS:
        kind = value.get("kind") if isinstance(value, dict) else None
        if not isinstance(kind, str) or kind not in _KINDS[key]:
            raise InputError(f"{where}.kind is {json.dumps(kind)}; {_choices(str(kind), _KINDS[key])}")
        return _built(_KINDS[key][kind], {name: x for name, x in value.items() if name != "kind"}, f"{where}.")
    if key == "commodities":
        if not isinstance(value, dict):
            raise InputError(f"{where} must be an object in braces, with an entry for each name")
        return {
            name: _built(Commodity if where == key else Fitted, each, f"{where}.{name}.")
            for name, each in value.items()
        }
    if key in _OBJECTS:
        return _built(_OBJECTS[key], value, f"{where}.")
    if key in _DATES:
        for entry in value if isinstance(value, list) else [value]:
            if not isinstance(entry, str) or not re.fullmatch(r"\d{4}-\d\d-\d\d", entry):
                raise InputError(f'{where} must hold dates, such as "2026-03-27", but has {json.dumps(entry)[:40]}')
        return value
    if key == "slopes":
        if not isinstance(value, dict):
            raise InputError(f"{where} must be an object in braces")
        _require_numbers(list(value.values()), where)
        return value
    if where == "covariance.jumps":
        if not isinstance(value, list):
            raise InputError(f"{where} must be a list in brackets")
        return [_built(JumpStream, stream, f"{where}[{index}].") for index, stream in enumerate(value)]
    if key not in _WORDS:
        _require_numbers(value, where)
    return value


def _model_of(fields: dict[str, Any]) -> AnyModel:
    if "commodities" not in fields:
        return _built(Model, fields, "")
    for key in sorted(fields.keys() & {"loadings", "seasonality", "marks", "shift"}):
        raise InputError(f"{key} stands beside commodities; move it into each of them")
    return _built(JointModel, fields, "")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise InputError(f"the key {key!r} appears twice; keep one")
        fields[key] = value
    return fields


def load_model(path: FilePath) -> AnyModel:
    """Read a model file of any release so far.

    Args:
        path: A JSON file, as `save_model` writes, or the folder of a fit.

    Returns:
        A `JointModel` if the file has `commodities`, and otherwise a `Model`.

    Raises:
        InputError: For an unknown key, an inadmissible parameter or a newer format, each by name.

    Examples:
        >>> jaxfwd.save_model(jaxfwd.preset("bns", factors=2), "bns.json")
        >>> type(jaxfwd.load_model("bns.json").covariance).__name__
        'JumpCovariance'
    """
    path = Path(path, MODEL_FILE) if os.path.isdir(path) else path
    encoding = json.detect_encoding(content := read_bytes(path, _MAX_BYTES))
    text = (
        as_utf8(content, path, None if encoding.startswith("utf-8") else encoding).decode().strip("\ufeff\x1a\x00 \r\n")
    )
    try:
        fields = json.loads(text, object_pairs_hook=_without_repeats)
        if not isinstance(fields, dict) or "format" not in fields:
            raise InputError('is not a model file: it must be a JSON object with "format": 1, 2 or 3')
        version = fields.pop("format")
        _require_numbers(version, "format")
        if version not in FORMATS:
            raise InputError(f"has format {json.dumps(version)}, but this jaxfwd reads formats 1 to 3; upgrade jaxfwd")
        return _model_of(fields)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: is not valid JSON ({error.msg})"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be a model file") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def as_plain(value: Any) -> Any:
    """A model, or a gradient shaped like one, as dictionaries and lists."""
    if isinstance(value, eqx.Module | Fitted | RefitMemory):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if isinstance(value, Marks | Clock):
            fields = {"dates": value.dates} | {name: fields[name] for name in fields if name not in _DERIVED}
        if isinstance(value, WishartCovariance) and not value.jumps:
            del fields["jumps"]
        fields = {name: part for name, part in fields.items() if name not in _OMITTED_IF_EMPTY or part}
        kind = {"kind": _KIND_OF[type(value)]} if type(value) in _KIND_OF else {}
        return kind | {name: as_plain(part) for name, part in fields.items() if part is not None}
    if isinstance(value, dict):
        return {name: as_plain(part) for name, part in value.items()}
    if isinstance(value, tuple):
        return [as_plain(part) for part in value]
    if isinstance(value, datetime.date) or getattr(value, "dtype", None) == "datetime64[D]":
        return np.asarray(value, "datetime64[D]").astype(str).tolist()
    return value if isinstance(value, str | bool) else np.asarray(value, dtype=np.float64).tolist()


def json_text(plain: Any) -> str:
    """Indented JSON with each row of numbers on one line."""
    text = json.dumps(plain, indent=2)
    return re.sub(r"\[\n\s*([^][{}]*?)\s+\]", lambda row: f"[{' '.join(row[1].split())}]", text) + "\n"


def model_text(model: AnyModel) -> str:
    """The file's content. A model that could not be loaded again, such as one edited out of bounds, is refused."""
    if not isinstance(model, AnyModel):
        raise InputError(f"model must be a jaxfwd.Model, not {type(model).__name__}")
    for name, part in (
        *(("loadings", each.loadings) for each in commodities_of(model).models.values()),
        ("covariance", model.covariance),
    ):
        if type(part) not in _KIND_OF:
            raise InputError(
                f"a model file cannot hold {name} of your own class {type(part).__name__}; "
                "keep the model's arrays with equinox.tree_serialise_leaves"
            )
    plain = as_plain(model)
    _model_of(plain)
    return json_text({"format": FORMATS[-1]} | plain)


def save_model(model: AnyModel, path: FilePath) -> None:
    """Write a model file, atomically and without losing a bit, in the newest format.

    Args:
        model: A model of built-in loadings and covariance. A subclass of your own is refused by name.
        path: The JSON file to write or replace.

    Examples:
        >>> jaxfwd.save_model(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), "heston.json")
        >>> print(jaxfwd.load_model("heston.json").covariance.initial)
        [[0.04]]
    """
    write_atomically(path, model_text(model).encode())
