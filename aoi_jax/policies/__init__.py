"""The built-in policies, and how a policy's name leads to its class.

Every module or folder here, except `base`, holds the policy of that name: one public subclass of
`Policy`, whose fields are its options. So adding a file is all that it takes to add a policy.
`base/__init__.py` explains the interfaces, and `psdpp.py` is a short example.

Importing JAX is slow, so this module imports `base` only inside the functions that need it.
"""

import importlib
import pkgutil
import types
from collections.abc import Mapping
from typing import Any

from aoi_jax.config.schema.options import checked_options


def built_in_names() -> list[str]:
    """Return the names that a config can give as a policy, without importing any of them."""
    return [module.name for module in pkgutil.iter_modules(__path__) if module.name != "base"]


def policy_classes_in(module: types.ModuleType) -> dict[str, Any]:
    """Return a module's public `Policy` classes by name, except those imported from aoi_jax."""
    from aoi_jax.policies.base.policy import Policy

    classes = {}
    for name, member in vars(module).items():
        if isinstance(member, type) and issubclass(member, Policy) and not name.startswith("_"):
            is_defined_here = member.__module__ == module.__name__
            if is_defined_here or not member.__module__.startswith("aoi_jax."):
                classes[name] = member
    return classes


def built_in_class(name: str) -> Any:
    """Import the built-in policy of this name, and return its class."""
    (policy_class,) = policy_classes_in(importlib.import_module(f"{__name__}.{name}")).values()
    return policy_class


def built_in_policy(name: str, options: Mapping[str, Any]) -> Any:
    """Check the options of the built-in policy of this name, and return it as a `Planner`."""
    policy_class = built_in_class(name)
    return as_planner(policy_class(**checked_options(policy_class, options)))


def as_planner(policy: Any) -> Any:
    """Return a `Planner` as it is, and wrap any other `Policy` in one."""
    from aoi_jax.policies.base.planner import Planner, WrappedPolicy

    return policy if isinstance(policy, Planner) else WrappedPolicy(policy)
