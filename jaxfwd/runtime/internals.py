"""The one way to JAX's private and experimental names. Each caller does without the name if a release drops it."""

import importlib
from typing import Any


def optional(module: str, name: str) -> Any:
    """`None` if it is missing."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None
