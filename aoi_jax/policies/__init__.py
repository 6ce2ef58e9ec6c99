"""The built-in policies. Each module or folder here is the policy of that name."""

import importlib
import pkgutil
import types
from collections.abc import Mapping
from typing import Any

from aoi_jax.config.schema.options import checked_options


def built_in_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if module.name != "base"]


def classes_in(module: types.ModuleType) -> dict[str, Any]:
    """Its `Policy` classes by name, but for private ones and those that it imports from us."""
    from aoi_jax.policies.base.policy import Policy  # JAX is slow to import

    return {
        name: own
        for name, own in vars(module).items()
        if isinstance(own, type) and issubclass(own, Policy) and not name.startswith("_")
        if own.__module__ == module.__name__ or not own.__module__.startswith("aoi_jax.")
    }


def built_in_class(name: str) -> Any:
    (policy_class,) = classes_in(importlib.import_module(f"{__name__}.{name}")).values()
    return policy_class


def built_in_policy(name: str, options: Mapping[str, Any]) -> Any:
    """The built-in policy of a name, as a `Planner`. The fields of its class are its options."""
    return as_planner(built_in_class(name)(**checked_options(built_in_class(name), options)))


def as_planner(policy: Any) -> Any:
    from aoi_jax.policies.base.planner import Planner, WrappedPolicy

    return policy if isinstance(policy, Planner) else WrappedPolicy(policy)
