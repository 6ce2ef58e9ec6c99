"""Populations, lists of users, and the keys beyond the basic model, valid and invalid."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.model.building import build_system
from aoi_jax.model.identity import system_key
from aoi_jax.sweep.loading import read_sweep
from tests.systems import THREE_STATE, aoi, config, deadline, small, system_of

SPREAD = {"from": 0.2, "to": 1}


def key_of(*users, **keys):
    """Return the store key of a small system of these users. Equal keys mean equal systems."""
    return system_key(system_of(config(4, 9, *users, **keys)))


@pytest.mark.parametrize(
    ("population", "users"),
    [
        (aoi([0.9, 0.5], count=2, weight=[4, 2]), [aoi(0.9, weight=4), aoi(0.5, weight=2)]),
        (aoi(SPREAD, count=3), [aoi(0.2), aoi(0.6), aoi(1)]),
        (aoi(SPREAD, count=1), [aoi(0.2)]),
        (aoi(0.5, count=2, arrival=SPREAD), [aoi(0.5, arrival=0.2), aoi(0.5)]),
        (
            aoi(0.5, count=2, cost={"power": [2, 3]}, budget=[1, None]),
            [aoi(0.5, cost={"power": 2}, budget=1), aoi(0.5, cost={"power": 3})],
        ),
        (
            deadline({"from": 1, "to": 4}, SPREAD, 0.9, SPREAD, count=3),
            [deadline(1, 0.2, 0.9, 0.2), deadline(3, 0.6, 0.9, 0.6), deadline(4, 1, 0.9, 1)],
        ),
        *(
            (
                aoi(0, count=2, channel={"p11": 0.9, "p01": 0.5, "success": success}),
                [aoi(0, channel={"p11": 0.9, "p01": 0.5, "success": [0.1, p]}) for p in (0.2, 1)],
            )
            for success in (
                [0.1, SPREAD],
                [[0.1, 0.2], [0.1, 1]],
                {"from": [0.1, 0.2], "to": [0.1, 1]},
            )
        ),
    ],
)
def test_a_population_is_the_same_system_as_its_users_written_out(population, users):
    assert key_of(population) == key_of(*users)
    resolved = aoi_jax.load_config(config(4, 9, population)).to_dict()
    assert system_key(system_of(resolved)) == key_of(*users)


def test_spelling_out_the_defaults_gives_the_basic_model():
    spelt_out = aoi(
        0, channel={"p11": 0.9, "p01": 0.6, "success": [0, 1]}, arrival=1, buffer="none"
    )
    spelt_out["cost"] = "Linear"
    assert key_of(spelt_out, transmissions=1, knowledge="previous") == key_of(aoi(0.9, 0.6))


def test_users_can_be_a_list_with_names():
    as_mapping = small()
    users = [{"name": name, **user} for name, user in as_mapping["users"].items()]
    as_list = as_mapping | {"users": users}
    overrides = {"users.b.target": [1, 2]}
    expected = aoi_jax.load_config(as_mapping, overrides).to_dict()
    assert aoi_jax.load_config(as_list, overrides).to_dict() == expected


def test_an_error_in_a_list_of_users_gives_the_name_and_line(tmp_path):
    (tmp_path / "my.yaml").write_text(
        "max_age: 3\nusers:\n- name: a\n  kind: aoi\n  channel: {p: 2}\n"
    )
    with pytest.raises(aoi_jax.InputError, match=r"my.yaml:5: users.a.channel.p: 2 is not"):
        aoi_jax.load_config(tmp_path / "my.yaml")


def test_every_number_can_be_swept():
    users = aoi(SPREAD, cost={"power": 2}), aoi(0, channel=THREE_STATE)
    sweep = {
        "users.a.count": [5],
        "users.a.channel.p.to": [0.6],
        "users.a.cost.power": [3],
        "users.b.channel.success.0": [0.3],
        "transmissions": [2],
        "users.*.budget": [1],
    }
    (point,) = read_sweep(config(4, 9, *users, sweep=sweep)).points
    system = build_system(point.scenario)
    np.testing.assert_allclose(system.aoi_channels.p11[:5], [0.2, 0.3, 0.4, 0.5, 0.6])
    assert system.aoi_links.success[5, 0] == pytest.approx(0.7 * 0.3 + 0.3 * 0.6)
    assert system.cost(2).tolist() == [8] * 5 + [2]
    assert system.transmissions == 2
    assert system.aoi_budget.tolist() == [1] * 6


def test_a_star_gives_no_target_to_an_aoi_user_without_one():
    original = config(4, 9, aoi(0.5), aoi(0.5, target=0.1), deadline(2, 1, 0.5))
    for overrides in ({"users.*.target": 0.5}, {"sweep": {"users.*.target": [0.5]}}):
        users = aoi_jax.load_config(original, overrides).to_dict()["users"]
        assert [user.get("target") for user in users.values()] == [None, 0.5, 0.5]


def test_overriding_a_list_with_a_list_makes_no_axis():
    original = config(4, 9, aoi(0.9, 0.5, count=2, weight=[1, 2]))
    overrides = {"users.a.weight": [3, 4], "users.a.channel.success": [0.1, 0.9]}
    resolved = aoi_jax.load_config(original, overrides).to_dict()
    assert resolved["sweep"] == {}
    assert resolved["users"]["a"]["weight"] == [3, 4]


def markov(**changes):
    return aoi(0, channel=THREE_STATE | changes)


NEVER_CHANGES = {"transition": [[1, 0], [0, 1]], "success": [0.2, 1]}


@pytest.mark.parametrize(
    ("user", "message"),
    [
        (markov(transition=[[0.5, 0.4], [0, 1]]), "transition[0]: sums to 0.9. Make it sum to 1."),
        (
            markov(transition=[[1, 0, 0], [1, 0, 0]]),
            "has 3 entries, but the matrix has 2 rows. Make",
        ),
        (markov(transition=[0.5, 0.5]), "transition[0]: must be a list of numbers."),
        (markov(success=[0, 1]), "success: has 2 entries, but the channel has 3 states. Give"),
        (markov(success=[0, 1, 2]), "success[2]: 2 is not a probability."),
        (markov(transition=np.eye(17)), "has 17 states, and the limit is 16. Merge"),
        (
            markov(**NEVER_CHANGES),
            "several stationary distributions, since some states never reach each other.",
        ),
        (markov(start=[1, 0, 0]), "start: is not a stationary distribution of the matrix"),
        (markov(p=0.5), "has keys that do not go together"),
        (
            aoi(0.5, cost={"table": [1, 3, 2]}),
            "cost.table[2]: 2 makes the cost fall with age. Make",
        ),
        (aoi(0.5, cost={"power": -1}), "cost.power: -1 makes the cost fall with age."),
        (
            aoi(0.5, cost={"exponential": 0.5}),
            "0.5 makes the cost fall with age. Make it at least 1.",
        ),
        (aoi(0.5, cost={"exponential": 1e40}), "cost: overflows at max_age 9"),
        (aoi(0.5, cost={"power": 40}), "Lower max_age, or make the cost grow more slowly."),
        (aoi(0.5, cost="square"), "cost: 'square' is not a cost. Write linear, log, {power: 2}"),
        (aoi(0.5, cost={"power": 2, "above": 1}), "cost: needs exactly one form."),
        (aoi(0.5, buffer="lifo"), "buffer: 'lifo' cannot be used. Write latest, none or fifo."),
        (aoi(0.5, count=3, weight=[1, 2]), "weight: has 2 values, but count is 3. Give a value"),
        (aoi([0.5, 0.2]), "channel.p: has 2 values, but count is 1."),
        (
            aoi([0.5, 1.2], count=2),
            "channel.p: 1.2 is not a probability. Write a number from 0 to 1. (User 2 of 2.)",
        ),
        (aoi({"from": 0.2}, count=2), "channel.p.to: is missing. Write a spread like"),
        (aoi(0.5, arrival=0.1, target=0.5), "target: 0.5 is more than the 0.4 updates that arrive"),
        (deadline(1, 1, 0.5, arrival=0.5), "arrival: unknown key."),
    ],
)
def test_a_bad_user_is_refused_with_the_path_of_the_key(user, message):
    with pytest.raises(aoi_jax.InputError, match=r"^config: users\.a\.") as caught:
        aoi_jax.load_config(config(4, 9, user))
    assert message in str(caught.value)


def test_start_chooses_among_stationary_distributions():
    system = system_of(config(4, 9, markov(**NEVER_CHANGES, start=[0.25, 0.75])))
    assert system.mean_success == pytest.approx(0.25 * 0.2 + 0.75)


def test_too_many_actions_for_exact_dp_are_refused():
    twelve_users = config(1, 2, aoi(0.5, count=12), transmissions=4)
    with pytest.raises(aoi_jax.InputError, match=r"weigh 495 sets.* 120 sets.* fits: .*psdpp"):
        aoi_jax.run(twelve_users)
