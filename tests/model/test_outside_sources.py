"""A `Source` or `Constraint` from outside the package is refused where it would mislead."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.model.sampling import Categorical
from aoi_jax.model.transitions import Maybe, Reset, Shift
from tests.systems import aoi, config, deadline, system_of
from tests.toys import Periodic

RARELY = Categorical.of(np.array([1 - 1e-9, 1e-9]))


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ("after_no_delivery", [Shift("age", 1), Maybe(RARELY, [Reset("age", 1)])]),
        ("after_no_delivery", [Reset("age", 1)]),
        ("after_no_delivery", []),
        ("at_frame_start", [Reset("age", 1)]),
    ],
)
def test_a_source_whose_age_does_not_just_rise_is_refused(method, changes, monkeypatch):
    run_config = config(2, 4, aoi(1, periodic=True))
    system_of(run_config)
    monkeypatch.setattr(Periodic, method, lambda _: changes)
    with pytest.raises(aoi_jax.InputError, match=rf"Periodic\..*{method}.*UserModel"):
        system_of(run_config)


def test_the_built_in_sources_pass_the_same_check():
    users = aoi(1), aoi(1, arrival=0.5), aoi(1, arrival=0.5, buffer="none"), deadline(1, 1, 1)
    system = system_of(config(2, 4, *users))
    for group in system.groups:
        group.source.check_age(system.shape.members[group.users[0]].axes, 4)


@pytest.mark.parametrize("key", ["periodic", "losses"])
def test_an_outside_key_is_refused_in_a_system_with_models(key):
    with pytest.raises(aoi_jax.InputError, match=rf"users\.a\.{key}: .*would be ignored"):
        system_of(config(2, 4, aoi(1, **{key: 1}), aoi(1, period=2)))


def test_a_source_without_a_key_of_its_own_is_refused_too(monkeypatch):
    monkeypatch.setattr(Periodic, "describes", lambda user: user.weight == 7)
    with pytest.raises(aoi_jax.InputError, match=r"users\.a: Periodic applies to this user"):
        system_of(config(2, 4, aoi(1, weight=7), aoi(1, period=2)))
