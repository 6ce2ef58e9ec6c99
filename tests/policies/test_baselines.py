"""Each baseline takes the users for whom its rule has a meaning, and refuses the others."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.errors import InputError
from aoi_jax.policies import built_in_names, built_in_policy
from tests.systems import aoi, assert_agrees, config, deadline, slow, system_of, table_of

pytestmark = pytest.mark.filterwarnings("ignore::aoi_jax.errors.SweepWarning")

BASELINES = {"policies": ["round_robin", "greedy"], "slots": 6000, "replicas": 2}
WEAR = [[0.5, 0.5], [0, 1]]
REPAIR = {"idle": {"next": WEAR}, "repair": {"next": WEAR, "next_if_delivered": [[1, 0], [1, 0]]}}
NEW_KEYS = {
    "period": config(1, 4, aoi(0.8, period=2)),
    "harq": config(1, 4, aoi(0.8, harq=[0.5, 0.9])),
    "size": config(1, 4, aoi(0.8, size=2)),
    "tracks": config(1, 4, aoi(0.8, tracks={"states": 3, "stay": 0.7})),
    "powers": config(1, 4, aoi(0.8, powers=[{"energy": 2, "success": 0.5}])),
    "battery": config(1, 4, aoi(0.8, battery={"capacity": 1, "harvest": 0.5})),
    "aoi_limit": config(1, 4, aoi(0.8, aoi_limit=3)),
    "flow": config(1, 4, aoi(0.8), {"kind": "flow", "deadline": 1, "channel": {"p": 0.8}}),
    "chain": config(1, 4, {"kind": "chain", "cost": [0, 1], "actions": REPAIR}),
    "energy": config(1, 4, aoi(0.8, target=0.3), minimize="energy"),
    "drops": config(2, 4, deadline(1, 0, 0.8), minimize="drops"),
    "shared budget": config(1, 4, aoi(0.8), budget=0.5),
    "ack": config(1, 4, aoi(0.6, 0.5), knowledge="ack"),
}
# The policies that decline each key, besides `learned`, which declines all.
DECLINING = {
    "harq": "randomized whittle whittle_exact",
    "size": "randomized whittle whittle_exact",
    "tracks": "max_weight randomized",
    "powers": "randomized",
    "aoi_limit": "randomized",
    "flow": "randomized",
    "chain": "debt_first max_weight randomized",
    "energy": "max_weight randomized",
    "drops": "max_weight randomized",
    "shared budget": "randomized",
}


@pytest.mark.parametrize("key", NEW_KEYS)
def test_a_policy_declines_only_the_keys_for_which_its_rule_has_no_meaning(key):
    shape = system_of(NEW_KEYS[key]).shape
    declining = {
        name for name in built_in_names() if built_in_policy(name, {}).unsupported_feature(shape)
    }
    assert declining == {"learned", *DECLINING.get(key, "").split()}


@pytest.mark.parametrize(
    ("policy", "key"),
    [("debt_first", "chain"), ("max_weight", "tracks"), ("learned", "period"), ("whittle", "harq")],
)
def test_a_policy_that_cannot_run_a_model_is_refused_before_any_work(policy, key, monkeypatch):
    monkeypatch.delattr("aoi_jax.sweep.runner.compute_missing")
    with pytest.raises(InputError, match=policy):
        aoi_jax.run(NEW_KEYS[key] | {"policies": [policy]})


@pytest.mark.parametrize(
    "keys",
    [
        slow({"period": 1}),
        {"battery": {"capacity": 1, "harvest": 1}},
        slow({"powers": [{"energy": 1, "success": 1}]}),
    ],
)
@pytest.mark.parametrize("policy", ["max_weight", *map(slow, ["debt_first", "greedy", "psdpp"])])
def test_a_model_that_adds_nothing_gives_the_runs_of_a_plain_user(policy, keys):
    def run(**keys):
        users = aoi(0.9, 0.4, budget=0.8, **keys), aoi(0.5, weight=2), deadline(2, 1.2, 0.8, 0.5)
        settings = config({3: 0.5, 4: 0.5}, 6, *users, warmup=20, **BASELINES)
        return aoi_jax.run(settings, policies=[policy])

    plain, with_model = run(), run(**keys)
    for name in ("aoi", "mean_peak_age", "age_histogram", "drop_rate", "schedule_share"):
        np.testing.assert_allclose(with_model[name], plain[name], rtol=1e-12, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["max_weight", "whittle", "randomized", "debt_first"])
def test_a_lone_periodic_sensor_against_its_closed_form(policy):
    """Each period has one try, and the ages then run from 1 to the slots until the next success."""
    period, p = 3, 0.8
    settings = config(1, 60, aoi(p, period=period, buffer="none"), slots=30_000, replicas=16)
    results = aoi_jax.run(settings, policies=[policy])
    assert_agrees(results["aoi"], period * (2 - p) / (2 * p) + 0.5)


@pytest.mark.slow
def test_the_baselines_spend_their_budgets_whatever_the_unit_of_energy():
    users = aoi(1, powers=[{"energy": 1}], budget=0.1), aoi(1, powers=[{"energy": 1}])
    sweep = {
        "users.a.powers.0.energy": [0.001, 50],
        "users.b.powers.0.energy": [0.003, 150],
        "users.a.budget": [0.0001, 5],
        "budget": [0.0007, 35],
    }
    table = table_of(config(1, 20, *users, sweep={"zip": sweep}, **BASELINES))
    np.testing.assert_allclose(table["energy.(all)"], table["budget"], rtol=3e-3)
    assert (table["energy.a"] <= 1.005 * table["users.a.budget"]).all()
    assert (table["attempts.a"] > 0.05).all()


@pytest.mark.slow
def test_the_baselines_finish_an_update_of_several_packets():
    table = table_of(config(1, 20, aoi(1, size=3), warmup=30, **BASELINES))
    assert table["aoi"].tolist() == [4, 4]  # The ages are 3, 4 and 5 in turn.


@pytest.mark.slow
def test_greedy_serves_the_largest_cost_even_below_zero():
    users = [{"kind": "chain", "cost": [cost] * 2, "actions": REPAIR} for cost in (-5, -2, -3)]
    table = table_of(config(1, 1, *users, **BASELINES))
    assert table["attempts.b"].tolist() == [1 / 3, 1]
