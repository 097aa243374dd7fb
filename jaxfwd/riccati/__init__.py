"""The Riccati system: lanes in, the log transform and its Jacobian out. It knows no strike."""

import importlib
from types import ModuleType

import jax


def on_demand(name: str) -> ModuleType:
    """Diffrax takes a second to import, which a process that finds its programs in the cache is spared."""
    with jax.core.eval_context():
        return importlib.import_module(name)
