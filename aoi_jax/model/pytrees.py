"""Pytrees: nested containers of arrays, which JAX's transformations treat as one argument."""

import dataclasses
from collections.abc import Sequence
from typing import Any, dataclass_transform

import jax
import numpy as np


def stack(trees: Sequence[Any]) -> Any:
    """Stack pytrees of one structure along a new first axis, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class PytreeDataclass:
    """Makes each subclass a frozen dataclass and a pytree.

    An Equinox module would do, but it takes 50 us to call a method of one, and a sweep has many.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
