"""The Riccati system: lanes in, the log transform and its Jacobian out. It knows no strike."""

import functools
import importlib
from types import ModuleType

from jaxfwd.runtime.arrays import outside_transformations


@functools.cache
def on_demand(name: str) -> ModuleType:
    """Diffrax takes a second to import, which a process that finds its programs in the cache is spared."""
    return outside_transformations(lambda: importlib.import_module(name))
