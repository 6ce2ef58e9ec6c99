"""The package keeps its private names private, and its array annotations are checked."""

import ast
from pathlib import Path

import jax.numpy as jnp
import pytest

import aoi_jax
from aoi_jax.config.schema.channels import Bernoulli
from aoi_jax.model.action_space import picked_users
from aoi_jax.model.link import Link
from tests.systems import TINY_SYSTEMS, system_of

# Named tuples and `os` have these public names, which only look private.
PUBLIC_WITH_UNDERSCORE = {"_replace", "_make", "_fields", "_asdict", "_exit"}


def private_names_from_elsewhere(source):
    """List the private names that a module imports, or reads as attributes without defining."""
    imported = []
    attributes = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            imported += node.module.split(".")
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.Attribute):
            attributes.append(node.attr)

    def is_private(name):
        return name.startswith("_") and not name.startswith("__")

    def is_defined_here(name):
        return any(form in source for form in (f"def {name}(", f" {name}: ", f"self.{name}"))

    allowed = PUBLIC_WITH_UNDERSCORE | set(filter(is_defined_here, filter(is_private, attributes)))
    return [name for name in imported + attributes if is_private(name) and name not in allowed]


def test_no_module_uses_the_private_names_of_another():
    for path in Path(aoi_jax.__file__).parent.rglob("*.py"):
        assert not private_names_from_elsewhere(path.read_text()), path


def test_shapes_are_checked_while_the_tests_run():
    with pytest.raises(TypeError, match="action is not"):
        picked_users(system_of(TINY_SYSTEMS[1]).shape, jnp.zeros((), jnp.float32))
    link = Link.build([Bernoulli(p=0.5)])
    with pytest.raises(TypeError, match="draw is not"):
        link.step(jnp.zeros(2, jnp.int32), jnp.zeros(1, jnp.uint32))
