"""Everything that can change a result changes its key, even in parts from outside the package."""

import dataclasses

import equinox as eqx
import jax
import pytest

from aoi_jax.model.identity import named_values, system_key
from aoi_jax.policies.psdpp import PsDPP
from tests.systems import aoi, config, small, system_of
from tests.toys import ALL_TOYS

# These arrays are computed from others, so they need not be in the key.
DERIVED_ARRAYS = ("thresholds", "rate", "unit", "start.mass")


@pytest.mark.parametrize("system_config", [small(), ALL_TOYS])
def test_every_number_in_a_system_changes_its_key(system_config):
    system = system_of(system_config)
    paths_and_arrays, structure = jax.tree.flatten_with_path(system)
    for position, (path, array) in enumerate(paths_and_arrays):
        name = jax.tree_util.keystr(path)
        if not name.endswith(DERIVED_ARRAYS):
            arrays = jax.tree.leaves(system)
            arrays[position] = array / 2
            assert system_key(jax.tree.unflatten(structure, arrays)) != system_key(system), name


def test_a_new_config_key_changes_the_key_unless_it_is_at_its_default():
    def key(**user_keys):
        return system_key(system_of(config(2, 3, aoi(0.5, **user_keys))))

    assert key() == key(arrival=1) == key(aoi_limit=1e9) == key(budget=1e9)
    assert len({key(), key(period=2), key(budget=0.1), key(budget=0.2)}) == 4


def test_a_new_field_of_a_policy_changes_its_key():
    class Tuned(PsDPP):
        first: int | None = None
        second: int | None = None
        mode: str = eqx.field(default="a", static=True)

    variants = Tuned(), Tuned(first=1), Tuned(second=1), Tuned(mode="b")
    assert len({policy.identity(system_of(small())) for policy in variants}) == 4


def test_only_a_field_that_is_declared_to_follow_is_left_out():
    @dataclasses.dataclass
    class Part:
        size: int
        double: int = dataclasses.field(metadata={"follows": "size"})

    values_by_path = dict(named_values(Part(1, 2)))
    # A class from outside the package may be edited, so its name must not serve as its key.
    assert values_by_path.pop("") != "Part"
    assert values_by_path == {".size": 1}
