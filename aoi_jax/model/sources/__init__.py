"""The built-in sources of traffic.

Defining a subclass of `Source` is what registers it, so every module in this folder is imported.
"""

import importlib
import pkgutil

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{module.name}")
