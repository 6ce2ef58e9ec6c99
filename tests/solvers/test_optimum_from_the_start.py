"""The exact solvers on users whose long-run cost may depend on their start."""

import jax.numpy as jnp
import numpy as np
import pytest

import aoi_jax
from aoi_jax.errors import NotConverged
from aoi_jax.model.action_space import count_actions, joint_actions
from aoi_jax.solvers import joint_mdp
from aoi_jax.solvers.feasibility import verdict
from aoi_jax.solvers.optimum.state_space import StateSpace
from tests.systems import aoi, assert_agrees, config, deadline, system_of

ONE_POWER = [
    {"energy": 1, "success": 1}
]  # This changes nothing, but makes the model a general one.


def chain(cost, idle, send, **keys):
    """Return a config of one chain, on a perfect link."""
    actions = {"idle": {"next": idle}, "send": {"next": send}}
    return {"users": {"m": {"kind": "chain", "cost": cost, "actions": actions, **keys}}}


def from_state_0(*row):
    """Return a matrix in which the other three states are absorbing."""
    return [list(row), *np.eye(4)[1:].tolist()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        ([4, 0, 10, -7], 2.5),  # The gamble beats waiting. No run reaches the cost of -7.
        ([1, 0, 10, -7], 1),  # Waiting beats the gamble, though the best class is better.
        ([-1, -4, 0, -7], -3),
        ([3, -1, 3, -7], 0),
    ],
)
def test_a_gamble_between_recurrent_classes_has_its_value_from_the_start(cost, expected):
    best = aoi_jax.optimum(chain(cost, from_state_0(1, 0, 0, 0), from_state_0(0, 0.75, 0.25, 0)))
    assert best["aoi_lower"] <= expected + 1e-12
    assert best["aoi_upper"] >= expected - 1e-12
    assert float(best["aoi"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_recurrent_classes_are_refused_if_too_large_for_direct_solves(monkeypatch):
    monkeypatch.setattr(StateSpace, "has_direct_solves", property(lambda space: False))
    gamble = chain([5, 0, 10, 0], from_state_0(1, 0, 0, 0), from_state_0(0, 0.75, 0.25, 0))
    with pytest.raises(NotConverged, match="recurrent classes with different long-run costs"):
        aoi_jax.optimum(gamble)


@pytest.mark.slow
def test_a_slow_leak_into_a_worse_class_is_not_missed():
    leak = from_state_0(1 - 1e-12, 1e-12, 0, 0)
    assert float(aoi_jax.optimum(chain([1, 5, 0, 0], leak, leak))["aoi"]) == pytest.approx(5)


@pytest.mark.slow
def test_a_periodic_channel_is_in_step_with_a_periodic_source_half_of_the_time():
    # In step, the ages alternate between 1 and 2. Otherwise no update ever gets through.
    best = aoi_jax.optimum(config(1, 6, aoi(0, 1, period=2, buffer="none")))
    assert float(best["aoi"]) == pytest.approx((1.5 + 6) / 2, rel=1e-6)


@pytest.mark.slow
def test_a_long_cycle():
    best = aoi_jax.optimum(config(1, 120, aoi(1, powers=ONE_POWER, budget=1 / 100)))
    assert float(best["aoi"]) == pytest.approx(50.5, rel=1e-6)


def least_energy(limit, **keys):
    """On a perfect link, sending in every n-th slot has a mean age of (n + 1) / 2."""
    return config(1, 6, aoi(1, aoi_limit=limit), minimize="energy", **keys)


@pytest.mark.slow
def test_the_least_energy_under_a_limit_on_the_age():
    best = aoi_jax.optimum(least_energy(2, budget=0.5))
    assert "aoi" not in best
    assert float(best["objective"]) == pytest.approx(1 / 3)
    assert float(aoi_jax.optimum(least_energy(6, budget=0.5))["objective"]) == pytest.approx(
        0, abs=1e-9
    )


@pytest.mark.slow
def test_a_limit_that_the_shared_budget_does_not_allow():
    too_tight = least_energy(1.2, budget=0.5)
    system = system_of(too_tight)
    assert verdict.headroom(system) == pytest.approx((-0.25, -0.25))
    assert verdict.attainable(system, system.bounds) == pytest.approx([1.5, 0.5])
    assert not verdict.headroom(system_of(least_energy(1.5, budget=0.5))).infeasible
    with pytest.raises(aoi_jax.InputError, match=r"Raise them to at least: a 1\.5"):
        aoi_jax.optimum(too_tight)


@pytest.mark.slow
def test_a_limit_takes_slots_from_a_target():
    # A mean age of 2 needs every third slot, which leaves 2/3 for the target.
    system = system_of(config(1, 6, aoi(1, aoi_limit=2), deadline(1, 0.8, 1)))
    assert verdict.headroom(system, precise=True) == pytest.approx((5 / 6, 5 / 6))
    assert verdict.attainable(system, system.bounds) == pytest.approx([2 / 3, 2])


@pytest.mark.slow
def test_iteration_alone_finds_the_optimum(monkeypatch):
    monkeypatch.setattr(StateSpace, "has_direct_solves", property(lambda space: False))
    best = aoi_jax.optimum(least_energy(2.25, budget=0.5))
    assert float(best["objective"]) == pytest.approx(7 / 24)  # between every 3rd and 4th slot
    assert best["policy_is_stationary"]


@pytest.mark.slow
def test_a_negative_limit_across_recurrent_classes():
    stay, gamble = from_state_0(1, 0, 0, 0), from_state_0(0, 0.75, 0.25, 0)
    system = system_of(chain([-1, -4, 0, -7], stay, gamble, aoi_limit=-3.5))
    assert verdict.attainable(system, system.bounds) == pytest.approx([-3], rel=1e-6)
    assert verdict.headroom(system).limits_unmet


@pytest.mark.slow
def test_a_limit_that_leaves_no_slot_for_a_target():
    system = system_of(config(1, 6, aoi(1, aoi_limit=1), deadline(1, 0.8, 1)))
    assert verdict.headroom(system) == pytest.approx((0, 0), abs=1e-9)


def with_and_without_models():
    video = deadline({1: 0.4, 2: 0.6}, 1.1, 0.8)
    return [
        config({2: 0.5, 3: 0.5}, 4, aoi(0.9, 0.6, **keys), video)
        for keys in ({"powers": ONE_POWER}, {})
    ]


@pytest.mark.slow
def test_a_frame_of_models_has_the_values_of_the_basic_model():
    models, basic = (aoi_jax.solve_frame(c, V=2, Z=[0.5, 7]) for c in with_and_without_models())
    np.testing.assert_allclose(models["value"], basic["value"].transpose(*models["value"].dims))


HARQ = config(1, 8, aoi(0.9, harq=[0.3, 0.95], budget=0.5), V=30)


@pytest.mark.slow
def test_results_name_the_way_to_send():
    state = {"slot": 0, "age.a": 8, "failures.a": 1}
    table = aoi_jax.action_table(HARQ, "pfdpp", Z=1)
    assert table.sel(state).item() == "a:again"
    assert table.sel(state | {"age.a": 1}).item() == "(unreachable)"
    best = aoi_jax.optimum(HARQ).sel(state)
    assert float(best["policy_by_action"].sel(action="a:again")) == pytest.approx(1)
    assert float(best["policy"].sel(user="a")) == pytest.approx(1)


@pytest.mark.slow
def test_the_optimal_policy_attains_the_optimum():
    run = aoi_jax.run(HARQ | {"policies": ["optimal"], "slots": 20_000, "replicas": 16})
    assert_agrees(run["aoi"], float(aoi_jax.optimum(HARQ)["aoi"]))


class Refreshed(aoi_jax.UserModel):
    """Each frame starts at a cost of 9, which a delivery clears."""

    def variables(self):
        return {"level": range(10)}

    def outcomes(self, state, action, delivered):
        return {"level": 0} if delivered else [(jnp.full(8, 1 / 8), {"level": jnp.arange(8)})]

    def frame_start(self, state):
        return {"level": 9}

    def cost(self, state):
        return state["level"]


REFRESHED = config(2, 2, {"kind": Refreshed, "channel": {"p": 0.5}})


@pytest.mark.slow
def test_a_cost_that_the_start_of_a_frame_changes():
    assert float(aoi_jax.optimum(REFRESHED)["aoi"]) == pytest.approx((9 + 0.5 * 3.5) / 2)


def test_a_large_model_is_refused_before_it_is_tabulated(monkeypatch):
    monkeypatch.setattr(joint_mdp, "tabulate", None)
    huge = config(1, 1000, *[aoi(0.5, harq=[0.5] * 10)] * 3)
    with pytest.raises(aoi_jax.InputError, match="states"):
        aoi_jax.optimum(huge)


def test_a_model_with_too_many_outcomes_is_refused(monkeypatch):
    joint_mdp._mdps.clear()
    monkeypatch.setattr(joint_mdp, "_MAX_TABLE_ENTRIES", 100)
    with pytest.raises(NotConverged, match="10 states have too many outcomes"):
        aoi_jax.solve_frame(REFRESHED)


def test_joint_actions_are_counted_without_listing_them():
    users = aoi(0.5, harq=[0.5, 1]), aoi(0.5), aoi(0.5, harq=[0.5, 1])
    shape = system_of(config(1, 3, *users, transmissions=2)).shape
    # The second user never gains by idling, so no other sends alone.
    assert count_actions(shape) == len(np.unique(joint_actions(shape), axis=0)) - 1 == 1 + 8
