"""The structure of a pytree as JSON. JAX has no such form for Equinox modules, and a pickle could run code."""

import dataclasses
import importlib
import json
from typing import Any

import jax
from jax.tree_util import PyTreeDef

from jaxfwd.runtime.bundles import Bundle, LeafType, contents_of

_PACKAGES = ("jaxfwd", "optax")


def _plain(node: Any) -> Any:
    kind = type(node)
    if kind is tuple:
        return {"tuple": [*map(_plain, node)]}
    if kind is list:
        return [*map(_plain, node)]
    if kind is dict:
        return {"dict": {key: _plain(value) for key, value in node.items()}}
    if kind is Bundle:
        held = node.contents
        return {"bundle": [_outline(held.structure), held.types, held.floats, len(node.buffers)]}
    if dataclasses.is_dataclass(node) or isinstance(node, tuple):
        fields = node._asdict() if isinstance(node, tuple) else vars(node)  # type: ignore[attr-defined]
        return {"module": kind.__module__, "class": kind.__name__, **_plain(dict(fields))}
    return node


def _outline(structure: PyTreeDef) -> Any:
    return _plain(structure.unflatten([0] * structure.num_leaves))


def _rebuilt(node: Any) -> Any:
    if not isinstance(node, dict):
        return [*map(_rebuilt, node)] if isinstance(node, list) else node
    if "tuple" in node:
        return tuple(map(_rebuilt, node["tuple"]))
    if "bundle" in node:
        outline, types, floats, buffers = node["bundle"]
        types = tuple(LeafType(tuple(shape), dtype) for shape, dtype in types)
        return Bundle(contents_of(jax.tree.structure(_rebuilt(outline)), types, floats), (0,) * buffers)
    fields = {key: _rebuilt(value) for key, value in node["dict"].items()}
    if "class" not in node:
        return fields
    if node["module"].partition(".")[0] not in _PACKAGES:
        raise TypeError(f"{node['module']} is not part of jaxfwd")
    kind = getattr(importlib.import_module(node["module"]), node["class"])
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    if not dataclasses.is_dataclass(kind):
        raise TypeError(f"{node['class']} is not a pytree")
    module = object.__new__(kind)  # type: ignore[arg-type]
    vars(module).update(fields)
    return module


def structure_of(text: str | bytes) -> PyTreeDef:
    return jax.tree.structure(_rebuilt(json.loads(text)))


def text_of(structure: PyTreeDef) -> str:
    """Raises `TypeError` unless it reads back the same."""
    text = json.dumps(_outline(structure))
    if structure_of(text) != structure:
        raise TypeError(f"{structure} cannot be kept as JSON")
    return text
