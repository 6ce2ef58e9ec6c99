"""The basic kinds of user are instances of `UserModel`: as models, they take the very same path."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.simulation.own_policy.model_views import as_shown
from tests.systems import THREE_STATE, aoi, config, deadline, slow, system_of

# At-will users, both kinds of arrival, costs, budgets, random packets and random frame lengths.
EVERY_KIND = config(
    {2: 0.3, 4: 0.7},
    6,
    aoi(0.9, 0.6, weight=2),
    aoi(0.8, 0.3, arrival=0.4, cost="log", target=0.3),
    aoi(0, channel=THREE_STATE, arrival=0.6, buffer="none", cost={"power": 1.5}, budget=0.9),
    deadline({0: 0.2, 1: 0.3, 3: 0.5}, 0.6, 0.9, 0.3),
    deadline(1, 0.3, 0.7, budget=0.5),
    V=np.pi / 10,  # irrational, so that no priorities tie
)


class ReadsEverything(aoi_jax.Policy):
    """A rule that depends on each field of `seen`, and on what `system` says of the traffic."""

    def step(self, system, seen, memory):
        aoi = system.weight * system.cost(seen.age) * seen.aoi_success / system.arrival
        aoi += seen.has_update - 0.7 * seen.waited * system.buffered + 0.3 * seen.aoi_state
        aoi += seen.aoi_backlog - seen.aoi_overspent + 0.4 * seen.aoi_good + seen.aoi_picked
        aoi += 0.2 * seen.aoi_variables["update"] + seen.aoi_allowed[:, 0] + seen.coins[0]
        deadline = 3 * seen.backlog * seen.deadline_success + seen.queue / seen.slots_left
        deadline += seen.deadline_good - seen.deadline_overspent + seen.deadline_delivered
        deadline += jnp.asarray(system.packet_distribution)[:, 1] + seen.deadline_state
        return aoi_jax.Priorities(aoi, deadline), memory


@pytest.mark.parametrize(
    ("policy", "keys"),
    [
        ("psdpp", {}),
        slow(ReadsEverything(), {"transmissions": 2, "knowledge": "current"}),
    ],
)
def test_models_take_the_same_path(policy, keys, monkeypatch):
    fast = aoi_jax.trace(EVERY_KIND | keys, policy, slots=3000)
    monkeypatch.setattr(Scenario, "needs_models", lambda self: True)
    modelled = aoi_jax.trace(EVERY_KIND | keys, policy, slots=3000)
    assert "action" in modelled and "action" not in fast
    assert (fast["delivered"].sum("time") > 100).all()
    # A budget counts energy with models, and its virtual queue is named for that.
    modelled = modelled.assign_coords(constraint=fast["constraint"])
    xr.testing.assert_equal(modelled[list(fast)], fast)


def test_a_policy_is_shown_the_same_system(monkeypatch):
    fast = system_of(EVERY_KIND)
    monkeypatch.setattr(Scenario, "needs_models", lambda self: True)
    modelled = as_shown(system_of(EVERY_KIND))
    assert modelled.shape.has_models
    names = "weight arrival buffered packet_distribution target aoi_target aoi_budget".split()
    names += "deadline_budget aoi_channels deadline_channels aoi_actions deadline_actions".split()
    for name in names:
        np.testing.assert_array_equal(getattr(modelled, name), getattr(fast, name), name)
    np.testing.assert_equal(modelled.aoi_links, fast.aoi_links)
    np.testing.assert_array_equal(
        modelled.cost(np.array([2, 3, 4])), fast.cost(np.array([2, 3, 4]))
    )
