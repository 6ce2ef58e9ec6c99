"""The key of a system: a hash under which the store and the caches keep its results.

Keys must not change between releases, or users' stored runs would not resume. There are two kinds.

- A system of the basic model is keyed by a fixed list of its arrays, as in version 0.1.0.
- A system that uses any other config key (a *feature*) is keyed by all its fields, whatever they
  are, together with the names of those fields and of their classes.

Two entries in the metadata of a dataclass field change how it is keyed:

- `"follows"` leaves the field out, because it is computed from others. Its value says which.
- `"keyed_as"` gives the name under which the field is keyed, so that it can be renamed.
"""

import dataclasses
import functools
import uuid
from collections.abc import Iterator
from typing import Any

from aoi_jax.model.system import System
from aoi_jax.storage.keys import digest
from aoi_jax.storage.source_version import is_built_in


def system_key(system: System, ignoring: tuple[str, ...] = ()) -> str:
    """Return a key that two systems share only if they differ at most in the ignored fields."""
    if not system.shape.features:
        return _basic_model_key(system, ignoring)
    # `parts` only repeats the classes and array sizes that the system's own fields give.
    shape = system.shape._replace(parts=None)
    return digest(list(named_values((shape, system), ignoring)))


def problem_key(system: System) -> str:
    """Return the key of the constrained problem, in which V and the discount play no part."""
    return system_key(system, ignoring=("V", "discount"))


def frame_table_key(system: System) -> str:
    """Return a key that is equal for systems that can share one of pfDPP's tables.

    The table is indexed by Z/V, so it is the same for every V and every bound of a constraint.
    """
    return system_key(system, ignoring=("V", "bound"))


def named_values(node: Any, ignoring: tuple[str, ...] = (), path: str = "") -> Iterator[Any]:
    """Yield `(path, value)` for everything inside nested dataclasses, tuples, lists and dicts.

    Static fields are included, and each dataclass also yields the name of its class. A field is
    left out if it is named in `ignoring`, if its metadata has `"follows"`, or if it is None. So
    adding a field that defaults to None does not change existing keys.
    """
    if dataclasses.is_dataclass(node):
        yield path, _keyed_class_name(type(node))  # type: ignore[arg-type]
        for field in dataclasses.fields(node):
            if field.name not in ignoring and "follows" not in field.metadata:
                keyed_name = field.metadata.get("keyed_as", field.name)
                yield from named_values(getattr(node, field.name), ignoring, f"{path}.{keyed_name}")
    elif isinstance(node, tuple | list | dict):
        children = node.items() if isinstance(node, dict) else enumerate(node)
        for key, child in children:
            yield from named_values(child, ignoring, f"{path}.{key}")
    elif node is not None:
        yield path, node


@functools.cache
def _keyed_class_name(part_class: type) -> str:
    """Return the name that stands for a class in keys.

    A class from outside the package could be edited without our noticing. It gets a random name,
    so that no other process reuses its results.
    """
    return part_class.__name__ if is_built_in(part_class) else uuid.uuid4().hex


def _basic_model_key(system: System, ignoring: tuple[str, ...]) -> str:
    """Return the key of a system without features. The text and the order must stay as they are."""
    shape = system.shape
    deadline = shape.members[: shape.deadline_users]
    aoi = shape.members[shape.deadline_users :]
    queues = [user.axes[0] for user in deadline]
    shape_text = (
        f"Shape(frame_length={shape.frame_length}, random_length={shape.random_length},"
        f" max_age={shape.max_age}, aoi_memory={tuple(user.channel_states > 1 for user in aoi)},"
        f" deadline_memory={tuple(user.channel_states > 1 for user in deadline)},"
        f" fewest_packets={tuple(queue.fewest for queue in queues)},"
        f" most_packets={tuple(queue.last for queue in queues)})"
    )
    ignorable = {
        "V": system.V,
        "discount": system.discount,
        "weight": system.weight,
        "bound": system.target,
    }
    kept = [array for name, array in ignorable.items() if name not in ignoring]
    channels = system.aoi_channels, system.deadline_channels
    return digest(shape_text, kept, channels, system.packet_distribution, system.length.mass)
