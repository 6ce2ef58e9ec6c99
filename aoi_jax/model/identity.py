"""Keys for caches and for the store. Every field counts, unless it is declared not to.

Version 0.1.0 stored results under keys made from a fixed list of arrays. Systems of the basic
model keep those keys, so that stored runs resume. Any other config key that is in use makes a
system an extension, and then the key is made from all fields, whatever they are.
"""

import dataclasses
import functools
import uuid
from collections.abc import Iterator
from typing import Any

from aoi_jax.model.system import System
from aoi_jax.storage.keys import digest
from aoi_jax.storage.source_version import is_built_in


@functools.cache
def _name_of(part_class: type) -> str:
    """A class from outside the package may be edited, so its name holds for this process only."""
    return part_class.__name__ if is_built_in(part_class) else uuid.uuid4().hex


def named_values(node: Any, ignoring: tuple[str, ...] = (), path: str = "") -> Iterator[Any]:
    """The path and value of all that a module holds: static fields and classes too.

    Left out are fields that are None, that are named in `ignoring`, or whose metadata says that
    they `follow` from others. So a new field that defaults to None keeps the keys as they were.
    """
    if dataclasses.is_dataclass(node):
        yield path, _name_of(type(node))  # type: ignore[arg-type]
        for field in dataclasses.fields(node):
            if field.name not in ignoring and "follows" not in field.metadata:
                yield from named_values(getattr(node, field.name), ignoring, f"{path}.{field.name}")
    elif isinstance(node, tuple | list | dict):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from named_values(child, ignoring, f"{path}.{key}")
    elif node is not None:
        yield path, node


def system_key(system: System, ignoring: tuple[str, ...] = ()) -> str:
    """A key that is equal only for systems that differ at most in the named fields."""
    shape = system.shape
    if shape.features:
        return digest(list(named_values((shape._replace(parts=None), system), ignoring)))
    deadline, aoi = shape.members[: shape.deadline_users], shape.members[shape.deadline_users :]
    outline = (
        f"Shape(frame_length={shape.frame_length}, random_length={shape.random_length},"
        f" max_age={shape.max_age}, aoi_memory={tuple(user.channel_states > 1 for user in aoi)},"
        f" deadline_memory={tuple(user.channel_states > 1 for user in deadline)},"
        f" fewest_packets={tuple(user.axes[0].fewest for user in deadline)},"
        f" most_packets={tuple(user.axes[0].last for user in deadline)})"
    )
    numbers = {"V": system.V, "discount": system.discount, "weight": system.weight}
    numbers["bound"] = system.target
    kept = [array for name, array in numbers.items() if name not in ignoring]
    channels = system.aoi_channels, system.deadline_channels
    return digest(outline, kept, channels, system.packet_distribution, system.length.mass)


def problem_key(system: System) -> str:
    """The key of the constrained problem, in which V and the discount play no part."""
    return system_key(system, ignoring=("V", "discount"))
