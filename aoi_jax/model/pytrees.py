"""Pytrees: nested containers of arrays, which JAX's transformations treat as one argument.

Tuples, lists and dicts are pytrees already. The arrays inside a pytree are called its leaves.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, dataclass_transform

import jax
import numpy as np
from jaxtyping import PyTree


def stack(trees: Sequence[Any]) -> Any:
    """Stack pytrees of the same structure, leaf by leaf, along a new first axis, with NumPy."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class PytreeDataclass:
    """A base class that makes each subclass a frozen dataclass and a pytree.

    A field is traced unless it is declared with `field(metadata={"static": True})`. The names of
    the class and its fields are part of store keys, so read `identity.py` before renaming one.

    An Equinox module would do the same job, but each call of one of its methods takes 50
    microseconds, and a sweep makes many such calls.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def take_rows(parts: PyTree, rows: Any) -> PyTree:
    """Index the first axis of every array in a pytree."""
    return jax.tree.map(lambda leaf: leaf[rows], parts)
