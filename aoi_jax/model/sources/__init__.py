"""Sources of traffic. Each module here holds one, and importing it is all that registers it."""

import importlib
import pkgutil

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{module.name}")
