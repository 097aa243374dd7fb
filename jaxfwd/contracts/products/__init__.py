"""Products: a payoff on an underlying. Each file here adds its own to those that a book can name."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
