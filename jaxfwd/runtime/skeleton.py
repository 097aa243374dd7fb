"""The structure of a pytree as JSON. JAX has no such form for Equinox modules, and a pickle could run code."""

import importlib
import json
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef

_PACKAGES = ("jaxfwd", "optax")


def _plain(node: Any) -> Any:
    kind = type(node)
    if kind is tuple:
        return {"tuple": [*map(_plain, node)]}
    if kind is list:
        return [*map(_plain, node)]
    if kind is dict:
        return {"dict": {key: _plain(value) for key, value in node.items()}}
    if isinstance(node, eqx.Module | tuple):
        fields = vars(node) if isinstance(node, eqx.Module) else node._asdict()  # type: ignore[attr-defined]
        return {"module": kind.__module__, "class": kind.__name__, **_plain(dict(fields))}
    return node


def _rebuilt(node: Any) -> Any:
    if not isinstance(node, dict):
        return [*map(_rebuilt, node)] if isinstance(node, list) else node
    if "tuple" in node:
        return tuple(map(_rebuilt, node["tuple"]))
    fields = {key: _rebuilt(value) for key, value in node["dict"].items()}
    if "class" not in node:
        return fields
    if node["module"].partition(".")[0] not in _PACKAGES:
        raise TypeError(f"{node['module']} is not part of jaxfwd")
    kind = getattr(importlib.import_module(node["module"]), node["class"])
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    if not issubclass(kind, eqx.Module):
        raise TypeError(f"{node['class']} is not a pytree")
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def structure_of(text: str | bytes) -> PyTreeDef:
    return jax.tree.structure(_rebuilt(json.loads(text)))


def text_of(structure: PyTreeDef) -> str:
    """Raises `TypeError` unless it reads back the same."""
    text = json.dumps(_plain(structure.unflatten([0] * structure.num_leaves)))
    if structure_of(text) != structure:
        raise TypeError(f"{structure} cannot be kept as JSON")
    return text
