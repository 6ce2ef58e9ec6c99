"""Parts that the package has never seen get a matching simulation and optimum."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import aoi_jax
from aoi_jax.model.identity import named_values, system_key
from aoi_jax.policies.psdpp import PsDPP
from tests import toys  # noqa: F401 (defining the parts is what adds them)
from tests.systems import aoi, assert_agrees, config, deadline, small, system_of
from tests.toys import ALL_TOYS, FADING

VIDEO = deadline(3, 2, 0.8, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (config(4, 6, aoi(1.0, periodic=True)), 2.5),  # ages run 1, 2, 3, 4
        (config(4, 8, FADING, VIDEO), 3.669196),  # from a separate linear program
        (config(1, 40, aoi(0.7, losses=0.12)), 2.388571),  # the best threshold for 0.4 tries a slot
    ],
)
def test_the_optimum_of_each_toy(given, expected):
    assert aoi_jax.optimum(given)["aoi"] == pytest.approx(expected, abs=2e-6)


@pytest.mark.slow
def test_all_toys_together_simulate_to_their_optimum():
    run = {
        "policies": ["optimal", "pfdpp"],
        "V": 1,
        "slots": 30_000,
        "replicas": 8,
        "optimum": True,
    }
    results = aoi_jax.run(ALL_TOYS | run)
    best = results.sel(policy="optimal")
    assert_agrees(best["aoi"], best["aoi_optimal"].item())
    assert_agrees(best["throughput"], 0.7)
    assert_agrees(best["usage"].sel(constraint="losses.b"), 0.2)
    pfdpp = aoi_jax.summary(results).iloc[1]
    assert pfdpp["status"] == "ok"
    assert pfdpp["losses.b"] == pytest.approx(0.2, rel=0.005)
    assert 0 < pfdpp["gap"] < 0.1


@pytest.mark.slow
def test_a_toy_constraint_can_make_a_target_infeasible():
    """At p = 0.8, each loss comes with 4 deliveries."""
    given = config(4, 3, aoi(0.9), deadline(3, 2, 0.8, losses=0.25), policies=["pfdpp"], slots=400)
    with pytest.warns(aoi_jax.SweepWarning, match="largest feasible target is 1.$"):
        assert aoi_jax.run(given)["status"].item() == "infeasible"


def test_a_policy_that_would_overlook_a_part_is_refused():
    with pytest.raises(aoi_jax.InputError, match=r"whittle does not take account.*pfdpp"):
        aoi_jax.run(ALL_TOYS | {"policies": ["whittle"]})


@pytest.mark.parametrize("given", [small(), ALL_TOYS])
def test_every_number_in_a_system_changes_its_key(given):
    system = system_of(given)
    leaves, structure = jax.tree.flatten_with_path(system)
    arrays = [leaf for _, leaf in leaves]
    for position, (path, leaf) in enumerate(leaves):
        name = jax.tree_util.keystr(path)
        if not name.endswith(("thresholds", "rate", "unit", "start.mass")):  # these follow
            changed = jax.tree.unflatten(
                structure, [*arrays[:position], leaf / 2, *arrays[position + 1 :]]
            )
            assert system_key(changed) != system_key(system), name


def test_a_new_key_changes_the_key_unless_it_is_at_its_default():
    def key(**more):
        return system_key(system_of(config(2, 3, aoi(0.5, **more))))

    assert key() == key(periodic=False)
    assert len({key(), key(periodic=True), key(losses=0.1), key(losses=0.2)}) == 4


def test_a_new_field_of_a_policy_changes_its_key():
    class Tuned(PsDPP):
        first: int | None = None
        second: int | None = None
        mode: str = eqx.field(default="a", static=True)

    variants = Tuned(), Tuned(first=1), Tuned(second=1), Tuned(mode="b")
    assert len({policy.identity(system_of(small())) for policy in variants}) == 4


def test_only_a_declared_field_is_left_out():
    @dataclasses.dataclass
    class PytreeDataclass:
        size: np.ndarray
        double: np.ndarray = dataclasses.field(metadata={"follows": "size"})

    found = dict(named_values(PytreeDataclass(1, 2)))
    assert found.pop("") != "Part"  # a class from outside may be edited, so its name is no key
    assert found == {".size": 1}
