"""`round_robin` and `greedy` on user models, and the refusal of policies that ignore such keys."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.errors import InputError
from aoi_jax.policies import built_in_names, built_in_policy
from tests.systems import aoi, config, deadline, system_of, table_of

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
ASSUME_PLAIN_AGES = ["debt_first", "learned", "max_weight", "randomized"]


@pytest.mark.parametrize("key", NEW_KEYS)
def test_just_the_policies_that_assume_plain_ages_decline_a_new_key(key):
    shape = system_of(NEW_KEYS[key]).shape
    declining = [
        name for name in built_in_names() if built_in_policy(name, {}).unsupported_feature(shape)
    ]
    has_several_ways = key in ("harq", "size")
    assert sorted(declining) == ASSUME_PLAIN_AGES + ["whittle", "whittle_exact"] * has_several_ways


@pytest.mark.parametrize("policy", [*ASSUME_PLAIN_AGES, "whittle", "whittle_exact"])
def test_a_policy_that_cannot_run_a_model_is_refused_before_any_work(policy, monkeypatch):
    monkeypatch.delattr("aoi_jax.sweep.runner.compute_missing")
    with pytest.raises(InputError, match=policy):
        aoi_jax.run(NEW_KEYS["harq"] | {"policies": [policy]})


@pytest.mark.slow
def test_a_key_that_changes_nothing_leaves_the_baselines_and_their_counts_as_they_are():
    """The two kinds of user share neither their steps nor their counts, but only their draws."""
    users = aoi(0.9, 0.4, budget=0.8), aoi(0.5, weight=2), deadline(2, 1.2, 0.8, 0.5)
    settings = config({3: 0.5, 4: 0.5}, 6, *users, warmup=20, **BASELINES)
    plain, models = aoi_jax.run(settings), aoi_jax.run(settings | {"budget": 1000})
    for name in ("aoi", "mean_peak_age", "age_histogram", "drop_rate", "schedule_share"):
        np.testing.assert_allclose(models[name], plain[name], rtol=1e-12, err_msg=name)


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
